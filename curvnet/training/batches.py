"""The batch of one training step, and how a model is set to that batch's spacing and levels.

Levels are the statistics of a whole image, such as its range and noise, by which a front-end scales
its input or its response.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor

from curvnet.detectors.model import Model
from curvnet.frontends.statistics.levels import Levels
from curvnet.labels.targets import Targets


class Batch(NamedTuple):
    """Images ``(B, C, *S)`` and their targets. A loader of your own may give just those two."""

    image: Tensor
    targets: Targets
    spacing: tuple[float, ...] | None = None
    """The spacing divided by its smallest value. The whole batch shares it."""
    levels: Levels | None = None
    """The intensity levels of the images from which the patches were cut."""


@contextmanager
def fitted_to(
    model: Model, spacing: tuple[float, ...] | None, levels: Levels | None = None
) -> Iterator[Any]:
    """Give the model's front-end a batch's spacing and levels for a while, and yield it."""
    front_end: Any = model.front_end
    before = getattr(front_end, "spacing", None)
    respaced = spacing is not None and hasattr(front_end, "spacing")
    if spacing is not None and respaced:
        # The front-end's radii depend on its finest spacing, so only the voxel's shape may change.
        front_end.spacing = tuple(step * min(before or [1]) for step in spacing)
    hook = front_end.register_forward_pre_hook(lambda _, x: (x[0], levels) if levels else None)
    try:
        yield front_end
    finally:
        hook.remove()
        if respaced:
            front_end.spacing = before


@torch.no_grad()
def whole_levels(model: Model, image: Tensor, spacing: tuple[float, ...]) -> Levels:
    """The levels of a whole image, shape ``(C, *S)``, for use with the patches cut from it.

    A patch's own levels would differ, and a model trained on those would not suit whole images.
    """
    with fitted_to(model, spacing) as front_end:
        return front_end.levels_of(image[None])
