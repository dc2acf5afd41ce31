"""Neighbourhoods: square windows on fields of shape ``(B, C, *S)``, and voxels that touch."""

import itertools
from collections.abc import Callable

import numpy as np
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


def adjacent_pairs(index: np.ndarray) -> np.ndarray:
    """The pairs of listed voxels that touch. `index` is ``(N, D)``, in the order of the array."""
    count, dimensions = index.shape
    # A spare voxel at the end of each row keeps neighbours from wrapping round.
    sizes = index.max(0, initial=0).astype(np.int64) + 2
    strides = np.r_[np.cumprod(sizes[:0:-1])[::-1], 1]
    place, pairs = index @ strides, []
    for offset in itertools.product((-1, 0, 1), repeat=dimensions):
        if (step := offset @ strides) > 0:
            other = place.searchsorted(place + step).clip(max=count - 1)
            found = np.flatnonzero(place[other] == place + step)
            pairs.append([found, other[found]])
    return np.concatenate(pairs, 1).T
