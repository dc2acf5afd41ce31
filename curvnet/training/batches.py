"""What one step sees, and how a model takes it."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor

from curvnet.detectors.model import Model
from curvnet.losses.targets import Targets


class Batch(NamedTuple):
    """Images ``(B, C, *S)`` and their targets. A loader of your own may give just those two."""

    image: Tensor
    targets: Targets
    spacing: tuple[float, ...] | None = None
    """Over the finest, for the whole batch."""
    levels: Any = None
    """The intensity levels of the images from which the patches were cut."""


@contextmanager
def fitted_to(model: Model, spacing: tuple[float, ...] | None, levels: Any = None) -> Iterator[Any]:
    """Give the model's front-end a batch's spacing and levels for a while, and yield it."""
    front_end: Any = model.front_end
    before = getattr(front_end, "spacing", None)
    respaced = spacing is not None and hasattr(front_end, "spacing")
    if spacing is not None and respaced:
        # The radii of the front-end are in units of its own finest spacing, so that must stay.
        front_end.spacing = tuple(step * min(before or [1]) for step in spacing)
    hook = front_end.register_forward_pre_hook(lambda _, x: (x[0], levels) if levels else None)
    try:
        yield front_end
    finally:
        hook.remove()
        if respaced:
            front_end.spacing = before


@torch.no_grad()
def whole_levels(model: Model, image: Tensor, spacing: tuple[float, ...]) -> Any:
    """The levels of an image, ``(C, *S)``, to which a classical front-end scales its response.

    A patch's own would differ, and a mapping trained on them would not fit whole images.
    """
    with fitted_to(model, spacing) as front_end:
        return front_end.levels_of(image[None])
