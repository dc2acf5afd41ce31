"""Training from a shipped model: what `tune` adds before and after, and the network's patches."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from curvnet.detectors.model import Model
from curvnet.frontends.pyramid import shrunk
from curvnet.graph.graph import Graph
from curvnet.training.batches import fitted_to, whole_levels
from curvnet.training.examples import Example, example_of, labelled_of
from curvnet.tuning.regions import cropped
from curvnet.tuning.run import LEAD, best_of, polarities
from curvnet.tuning.search import Bench, with_settings

# The settings are chosen on so many images.
TUNING_IMAGES = 6
# How often a patch comes from the image itself, and from it at a half and a quarter the size.
LEVEL_SHARES = 0.6, 0.3, 0.1
# The network is left free on vessels of more voxels in radius, since the next level finds those.
THICKEST = 11.0
# The share of the way from the first weights to the last that is kept. A few images teach the
# network their own quirks too, and it forgets what it knew of others.
LEARNED = 0.6


def bench_of(examples: Sequence[Example]) -> Bench:
    step = -(-len(examples) // TUNING_IMAGES)
    return Bench([cropped(labelled_of(x).as_graph()) for x in examples[::step]])


def tuned_start(bench: Bench, polarity: str | None, device: torch.device) -> Model:
    """The shipped model at the polarity and the scales that `tune` finds."""
    default = bench.best(polarities(None, len(bench.labelled[0].spacing), polarity, device))
    return best_of(bench, [default]).cpu()


def finished(
    model: Model, start: Mapping[str, Tensor], training: Sequence[Example], held: Sequence[Example]
) -> Model:
    """Moved back toward the `start` of its weights unless that clearly harms, and tuned again."""
    blend = with_settings(model)
    blend.load_state_dict({k: start[k].lerp(x, LEARNED) for k, x in model.state_dict().items()})
    bench, scales = bench_of(held), [model.settings.coarseness]
    own, blended = (max(x.counts.f for x in bench.trials(y, scales)) for y in (model, blend))
    return best_of(bench_of(training), [model if own > blended + LEAD else blend])


def on_levels(
    model: Model, examples: Sequence[Example]
) -> tuple[list[Example], list[Any], list[float]]:
    """Each example as the network meets it in the pyramid, with its levels and its share."""
    copies, levels, shares = [], [], []
    for example in examples:
        labelled = labelled_of(example).as_graph()
        whole = whole_levels(model, example.image, example.spacing)
        with fitted_to(model, example.spacing) as front_end:
            pyramid = front_end.pyramid()
        for level, share in zip(pyramid, LEVEL_SHARES, strict=False):
            factors, graph = torch.tensor(level.factors), labelled.label
            assert isinstance(graph, Graph)
            stretch = torch.tensor(labelled.stretch)
            image, ignore = (
                shrunk(torch.as_tensor(x).float()[None], level.factors)[0].numpy()
                for x in (labelled.image, labelled.ignore[None])
            )
            moved = replace(graph, points=graph.points - stretch * (factors - 1) / 2)
            spacing = tuple((stretch * factors).tolist())
            small = labelled._replace(
                image=image, spacing=spacing, label=moved, ignore=ignore[0] > 0.5
            )
            copy = example_of(small, "vessels")
            copy.targets.weight[copy.targets.radius > THICKEST] = 0
            copies.append(copy)
            levels.append(whole._replace(noise=whole.noise / level.shrink))
            shares.append(share)
    return copies, levels, shares
