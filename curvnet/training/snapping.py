"""Rough labels for training, moved onto the images' axes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from torch import Tensor

from curvnet.errors import PathLike
from curvnet.graph.snapping import SUPPORTED
from curvnet.training.examples import example_of, on_curves
from curvnet.training.scores import picture
from curvnet.tuning.labelled import Labelled
from curvnet.tuning.rough import guide_for, snap_to
from curvnet.tuning.run import polarities

# So many images are drawn, and so many decide the polarity.
SHOWN = 4


class Guide(NamedTuple):
    """The model whose axes the labels move onto. By default the shipped one, at either polarity."""

    model: PathLike | None = None
    polarity: str | None = None
    device: str = "cpu"


class Changes(NamedTuple):
    line: str
    pictures: list[Tensor]
    """The labels before in green and after in magenta, each of shape ``(3, H, W)``."""


def snap_all(
    given: Sequence[Labelled], reach: float, guide: Guide
) -> tuple[list[Labelled], Changes]:
    before = [x.as_graph() for x in given]
    models = polarities(guide.model, len(before[0].spacing), guide.polarity, guide.device)
    model = guide_for(before[:SHOWN], reach, models)
    results = [snap_to(model, x, reach) for x in before]
    after = [x._replace(label=result.graph) for x, result in zip(before, results, strict=True)]
    moved = np.concatenate([x.moved for x in results])
    bare = np.concatenate([x.graph.q.numpy() for x in results]) < SUPPORTED
    held = np.concatenate([x.at_limit for x in results])
    line = (
        f"Snapped the labels by {np.median(moved) if len(moved) else 0:.2f} pixels (median); "
        f"{held.sum() / max(len(held), 1):.0%} met the limit of {reach:g}, and "
        f"{bare.sum() / max(len(bare), 1):.0%} have no support in the image"
    )
    pairs = zip(before[:SHOWN], after, strict=False)
    examples = ([example_of(x, "vessels") for x in pair] for pair in pairs)
    pictures = [picture(x.image, x.targets, on_curves(y.targets).numpy()) for x, y in examples]
    return after, Changes(line, pictures)
