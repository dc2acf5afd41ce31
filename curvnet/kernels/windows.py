"""The mean and the maximum over a square window, for fields of shape ``(B, C, *S)``."""

from typing import Any

from torch import Tensor
from torch.nn.functional import avg_pool2d, avg_pool3d, max_pool2d, max_pool3d, pad


def mean_within(field: Tensor, window: int) -> Tensor:
    return _axis_by_axis(avg_pool2d if field.ndim == 4 else avg_pool3d, field, window)


def largest_within(field: Tensor, window: int) -> Tensor:
    return _axis_by_axis(max_pool2d if field.ndim == 4 else max_pool3d, field, window)


def _axis_by_axis(pool: Any, field: Tensor, window: int) -> Tensor:
    axes = range(field.ndim - 2)
    field = pad(field, [window // 2] * 2 * len(axes), "replicate")
    for axis in axes:
        field = pool(field, [window if a == axis else 1 for a in axes], 1)
    return field
