"""Training that starts from a shipped model: tuning before and after it, and its examples.

The shipped network sees an image as a pyramid: at full size, and shrunk to find thicker vessels.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from curvnet.detectors.model import Model
from curvnet.frontends.filters.resizing import shrunk
from curvnet.frontends.statistics.levels import Levels
from curvnet.labels.example import Example
from curvnet.labels.regions import cropped
from curvnet.training.batches import fitted_to, whole_levels
from curvnet.tuning.run import REQUIRED_LEAD, best_of, shipped_for
from curvnet.tuning.search import Scorer, with_settings

# The settings are tuned on at most this many images.
TUNING_IMAGES = 6
# How often a patch comes from the image itself, and from it at a half and a quarter the size.
PYRAMID_SHARES = 0.6, 0.3, 0.1
# A vessel with a radius of more voxels than this is left out of the loss, since the next level of
# the pyramid finds it.
MAX_TRAINED_RADIUS = 11.0
# Only this share of the change in the weights is kept. From a few images the network also learns
# their quirks, and forgets some of what it knew about other images.
KEPT_CHANGE = 0.6


def scorer_of(examples: Sequence[Example]) -> Scorer:
    step = -(-len(examples) // TUNING_IMAGES)
    return Scorer([cropped(x) for x in examples[::step]])


def tuned_start(scorer: Scorer, polarity: str | None, device: torch.device) -> Model:
    """The shipped model at the polarity and the scales that `tune` finds.

    Its threshold is not kept. That makes up for what the untrained network gets wrong, and once the
    network has learned, it would make the scores during training far too low.
    """
    default = shipped_for(scorer.examples, 0.0, polarity).to(device)
    return with_settings(best_of(scorer, [default]), shift=0.0).cpu()


def blend_and_retune(
    model: Model, start: Mapping[str, Tensor], training: Sequence[Example], held: Sequence[Example]
) -> Model:
    """Move the trained weights part of the way back to `start`, and tune the settings again.

    The weights stay as trained if they score clearly better on the `held` examples.
    """
    blend = with_settings(model)
    blend.load_state_dict({k: start[k].lerp(x, KEPT_CHANGE) for k, x in model.state_dict().items()})
    scorer, scales = scorer_of(held), [model.settings.coarseness]
    own, blended = (max(x.counts.f for x in scorer.trials(y, scales)) for y in (model, blend))
    return best_of(scorer_of(training), [model if own > blended + REQUIRED_LEAD else blend])


def pyramid_examples(
    model: Model, examples: Sequence[Example]
) -> tuple[list[Example], list[Levels], list[float]]:
    """Each example at each size of the pyramid, its intensity levels, and how often to draw it."""
    copies, levels, shares = [], [], []
    for example in examples:
        whole = whole_levels(model, example.image, example.stretch)
        with fitted_to(model, example.stretch) as front_end:
            pyramid = front_end.pyramid()
        for level, share in zip(pyramid, PYRAMID_SHARES, strict=False):
            factors, graph = torch.tensor(level.factors), example.graph
            stretch = torch.tensor(example.stretch)
            image, ignore = (
                shrunk(torch.as_tensor(x).float()[None], level.factors)[0]
                for x in (example.image, example.ignore[None])
            )
            moved = replace(graph, points=graph.points - stretch * (factors - 1) / 2)
            spacing = tuple((stretch * factors).tolist())
            copy = Example(example.name, image, spacing, moved, ignore[0].numpy() > 0.5)
            copy.targets.weight[copy.targets.radius > MAX_TRAINED_RADIUS] = 0
            copies.append(copy)
            levels.append(whole._replace(noise=whole.noise / level.shrink))
            shares.append(share)
    return copies, levels, shares
