"""Rough labels for training, moved onto the images' axes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from torch import Tensor

from curvnet.detectors.files import load
from curvnet.errors import PathLike
from curvnet.labels.example import Example, on_curves
from curvnet.labels.polarity import polarity_of
from curvnet.labels.snapping import SUPPORTED_Q
from curvnet.pipeline.rough_tracings import snap
from curvnet.pipeline.tiles.sizing import Tiling
from curvnet.training.scores import picture
from curvnet.tuning.search import scan_of, with_settings

# Only this many images are drawn before and after.
SAMPLE_IMAGES = 4


class Guide(NamedTuple):
    """The model whose axes the labels move onto. By default the shipped one."""

    model: PathLike | None = None
    polarity: str | None = None
    device: str = "cpu"


class Changes(NamedTuple):
    """What snapping did to the labels: a `line` of text for the user, and some pictures."""

    line: str
    pictures: list[Tensor]
    """The labels before in green and after in magenta, each of shape ``(3, H, W)``."""


def snap_all(
    before: Sequence[Example], reach: float, guide: Guide
) -> tuple[list[Example], Changes]:
    name = guide.model or f"vessels{len(before[0].spacing)}d"
    model = load(name, polarity=guide.polarity or polarity_of(before, reach))
    # A tuned model's higher threshold would hide the faint vessels that the labels vouch for.
    shift, tiling = min(model.settings.shift, 0.0), Tiling(device=guide.device, progress=False)
    results = []
    for x in before:
        own = with_settings(model, x.stretch, shift=shift)
        results.append(
            snap(x.graph, scan_of(x, model), own, tiling, reach, keep_radii=True).snapped
        )
    after = [x.with_graph(result.graph) for x, result in zip(before, results, strict=True)]
    moved = np.concatenate([x.moved for x in results])
    unsupported = np.concatenate([x.graph.q.numpy() for x in results]) < SUPPORTED_Q
    at_limit = np.concatenate([x.at_limit for x in results])
    line = (
        f"Snapped the labels by {np.median(moved) if len(moved) else 0:.2f} pixels (median); "
        f"{at_limit.sum() / max(len(at_limit), 1):.0%} met the limit of {reach:g}, and "
        f"{unsupported.sum() / max(len(unsupported), 1):.0%} have no support in the image"
    )
    pairs = zip(before[:SAMPLE_IMAGES], after, strict=False)
    pictures = [picture(x.image, x.targets, on_curves(y.targets).numpy()) for x, y in pairs]
    return after, Changes(line, pictures)
