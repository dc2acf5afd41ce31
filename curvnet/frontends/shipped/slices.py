"""Thick slices, and the fibres that a microscope smears over many of them."""

from collections.abc import Sequence

import torch
from torch import Tensor

# Slices count as thick if their spacing is more than this many times the spacing within them.
THICK_SLICE_RATIO = 1.2


def slice_axis(spacing: Sequence[float]) -> int:
    """The axis along which the slices are thick, or else the first."""
    return spacing.index(max(spacing)) if max(spacing) > THICK_SLICE_RATIO * spacing[0] else 0


def pairing(spacing: Sequence[float]) -> list[int]:
    """How many voxels to average along each axis: 2 across thick slices, and otherwise 1."""
    axis = slice_axis(spacing)
    return [1 + (a == axis and x > THICK_SLICE_RATIO * min(spacing)) for a, x in enumerate(spacing)]


def unpaired(unary: Tensor, axis: int, size: int, off_crest: float) -> Tensor:
    """Interpolate the λ of slices that were averaged in pairs back onto the `size` single slices.

    An axis would then be two slices thick. So where a slice's λ exceeds a neighbouring slice's, it
    rises further, by `off_crest` times the difference.

    Torch's own interpolation is not used, since it has no deterministic gradient on CUDA.
    """
    halves = [unary.lerp(beside, 0.25) for beside in _neighbours(unary, axis)]
    unary = torch.stack(halves, axis + 1).flatten(axis, axis + 1).narrow(axis, 0, size)
    return unary + off_crest * (unary - torch.minimum(*_neighbours(unary, axis))).relu()


def _neighbours(field: Tensor, axis: int) -> tuple[Tensor, Tensor]:
    count = field.shape[axis]
    wide = torch.cat([field.narrow(axis, 0, 1), field, field.narrow(axis, count - 1, 1)], axis)
    return wide.narrow(axis, 0, count), wide.narrow(axis, 2, count)
