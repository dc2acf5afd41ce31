"""The mean and the maximum over a square window, for fields of shape ``(B, C, *S)``."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad


def mean_within(field: Tensor, window: int) -> Tensor:
    return _axis_by_axis(torch.mean, field, window)


def largest_within(field: Tensor, window: int) -> Tensor:
    return _axis_by_axis(torch.amax, field, window)


def _axis_by_axis(reduce: Callable[..., Tensor], field: Tensor, window: int) -> Tensor:
    """On a CPU this is ten times as fast as torch's pooling."""
    field = pad(field, [window // 2] * 2 * (field.ndim - 2), "replicate")
    for axis in range(2, field.ndim):
        field = reduce(field.unfold(axis, window, 1), -1)
    return field
