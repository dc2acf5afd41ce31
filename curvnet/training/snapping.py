"""Rough labels for training, moved onto the images' axes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from torch import Tensor

from curvnet.errors import PathLike
from curvnet.labels.reading import Labelled
from curvnet.labels.snapping import SUPPORTED_Q
from curvnet.training.examples import example_of, on_curves
from curvnet.training.scores import picture
from curvnet.tuning.rough import guide_for, snap_to
from curvnet.tuning.run import load_per_polarity

# Only this many images are drawn before and after, and used to decide the polarity.
SAMPLE_IMAGES = 4


class Guide(NamedTuple):
    """The model whose axes the labels move onto. By default the shipped one, at either polarity."""

    model: PathLike | None = None
    polarity: str | None = None
    device: str = "cpu"


class Changes(NamedTuple):
    """What snapping did to the labels: a `line` of text for the user, and some pictures."""

    line: str
    pictures: list[Tensor]
    """The labels before in green and after in magenta, each of shape ``(3, H, W)``."""


def snap_all(
    given: Sequence[Labelled], reach: float, guide: Guide
) -> tuple[list[Labelled], Changes]:
    before = [x.as_graph() for x in given]
    models = load_per_polarity(guide.model, len(before[0].spacing), guide.polarity, guide.device)
    model = guide_for(before[:SAMPLE_IMAGES], reach, models)
    results = [snap_to(model, x, reach) for x in before]
    after = [x._replace(label=result.graph) for x, result in zip(before, results, strict=True)]
    moved = np.concatenate([x.moved for x in results])
    unsupported = np.concatenate([x.graph.q.numpy() for x in results]) < SUPPORTED_Q
    at_limit = np.concatenate([x.at_limit for x in results])
    line = (
        f"Snapped the labels by {np.median(moved) if len(moved) else 0:.2f} pixels (median); "
        f"{at_limit.sum() / max(len(at_limit), 1):.0%} met the limit of {reach:g}, and "
        f"{unsupported.sum() / max(len(unsupported), 1):.0%} have no support in the image"
    )
    pairs = zip(before[:SAMPLE_IMAGES], after, strict=False)
    examples = ([example_of(x, "vessels") for x in pair] for pair in pairs)
    pictures = [picture(x.image, x.targets, on_curves(y.targets).numpy()) for x, y in examples]
    return after, Changes(line, pictures)
