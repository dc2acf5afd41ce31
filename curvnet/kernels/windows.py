"""Neighbourhoods: square windows on fields of shape ``(B, C, *S)``, and voxels that touch."""

import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import max_pool2d, max_pool3d, pad

from curvnet.kernels.stages import holds_data, on_cpu

# A GPU takes a window of up to this many voxels in one launch, and a larger one axis by axis.
LARGEST_POOL = 1000


def mean_within(field: Tensor, window: int) -> Tensor:
    return _axis_by_axis(torch.mean, field, [window] * (field.ndim - 2))


def largest_within(field: Tensor, window: int | Sequence[int]) -> Tensor:
    """The window is odd, and may have its own size along each axis."""
    sizes = [window] * (field.ndim - 2) if isinstance(window, int) else window
    is_plain = holds_data(field) and not (field.requires_grad and torch.is_grad_enabled())
    if is_plain and on_cpu(field):
        for axis, size in enumerate(sizes, 2):
            field = _running_largest(field, axis, size // 2)
        return field
    if (
        is_plain
        and field.is_floating_point()
        and len(sizes) > 1
        and math.prod(sizes) <= LARGEST_POOL
    ):
        pool = max_pool2d if len(sizes) == 2 else max_pool3d
        return pool(field, list(sizes), 1, [size // 2 for size in sizes])
    return _axis_by_axis(torch.amax, field, sizes)


def _running_largest(field: Tensor, axis: int, reach: int) -> Tensor:
    """Each round takes in the results on either side, so the window doubles."""
    size, covered = field.shape[axis], 0
    while covered < min(reach, size - 1):
        # Beyond the border there is no result, so a step must not skip what lies before it.
        shift, before = min(covered + 1, reach - covered, size - 1), field
        field, count = torch.empty_like(before), size - shift
        field.narrow(axis, count, shift).copy_(before.narrow(axis, count, shift))
        low, high = (before.narrow(axis, start, count) for start in (0, shift))
        torch.maximum(low, high, out=field.narrow(axis, 0, count))
        torch.maximum(part := field.narrow(axis, shift, count), low, out=part)
        covered += shift
    return field


def _axis_by_axis(reduce: Callable[..., Tensor], field: Tensor, sizes: Sequence[int]) -> Tensor:
    """On a CPU this is ten times as fast as torch's pooling."""
    field = pad(field, [size // 2 for size in reversed(sizes) for _ in "ab"], "replicate")
    for axis, size in enumerate(sizes, 2):
        field = reduce(field.unfold(axis, size, 1), -1)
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
