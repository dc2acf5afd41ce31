"""Thick slices, and the fibres that a microscope smears over many of them."""

from collections.abc import Sequence

import torch
from torch import Tensor

# Slices are thick from so many pixels on.
THICK = 1.2


def slice_axis(spacing: Sequence[float]) -> int:
    """The axis along which the slices are thick, or else the first."""
    return spacing.index(max(spacing)) if max(spacing) > THICK * spacing[0] else 0


def pairing(spacing: Sequence[float]) -> list[int]:
    """The factors that average thick slices in pairs. All are 1 if there are none."""
    axis = slice_axis(spacing)
    return [1 + (a == axis and x > THICK * min(spacing)) for a, x in enumerate(spacing)]


def unpaired(unary: Tensor, axis: int, size: int, off_crest: float) -> Tensor:
    """The λ of pairs on the `size` single slices.

    It rises by `off_crest` times its excess over the next slice's, or an axis would be two slices
    thick. Torch's own interpolation has no deterministic gradient on CUDA.
    """
    halves = [unary.lerp(beside, 0.25) for beside in _neighbours(unary, axis)]
    unary = torch.stack(halves, axis + 1).flatten(axis, axis + 1).narrow(axis, 0, size)
    return unary + off_crest * (unary - torch.minimum(*_neighbours(unary, axis))).relu()


def _neighbours(field: Tensor, axis: int) -> tuple[Tensor, Tensor]:
    count = field.shape[axis]
    wide = torch.cat([field.narrow(axis, 0, 1), field, field.narrow(axis, count - 1, 1)], axis)
    return wide.narrow(axis, 0, count), wide.narrow(axis, 2, count)
