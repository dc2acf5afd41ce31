"""Neighbourhoods: square windows on fields of shape ``(B, C, *S)``, and voxels that touch."""

import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import max_pool2d, max_pool3d, pad

from curvnet.kernels import buffers
from curvnet.kernels.stages import holds_data, is_for_loops, on_cpu
from curvnet.kernels.tables import numbers
from curvnet.kernels.taps import dilate_into

# A GPU takes a window of up to this many voxels in one launch, and a larger one axis by axis.
LARGEST_POOL = 1000


def mean_within(field: Tensor, window: int) -> Tensor:
    return _axis_by_axis(torch.mean, field, [window] * (field.ndim - 2))


def largest_within(field: Tensor, window: int | Sequence[int]) -> Tensor:
    """The window is odd, and may have its own size along each axis."""
    sizes = [window] * (field.ndim - 2) if isinstance(window, int) else window
    is_plain = holds_data(field) and not (field.requires_grad and torch.is_grad_enabled())
    if is_plain and on_cpu(field) and field.numel():
        floats = field if field.is_floating_point() else field.float()
        if is_for_loops(floats):
            return dilated(floats, [[0.0] * size for size in sizes]).to(field.dtype)
    if (
        is_plain
        and not on_cpu(field)
        and field.is_floating_point()
        and len(sizes) > 1
        and math.prod(sizes) <= LARGEST_POOL
    ):
        pool = max_pool2d if len(sizes) == 2 else max_pool3d
        return pool(field, list(sizes), 1, [size // 2 for size in sizes])
    return _axis_by_axis(torch.amax, field, sizes)


def dilated(field: Tensor, heights: Sequence[Sequence[float]]) -> Tensor:
    """The largest of a voxel plus its heights along the axes. They must not rise outwards."""
    if is_for_loops(field):
        result = buffers.empty(tuple(field.shape), field.dtype)
        dilate_into(result.numpy(), field.detach().contiguous().numpy(), heights)
        return result
    for axis, own in enumerate(heights, 2):
        ends = [0, 0] * (field.ndim - 1 - axis) + [len(own) // 2] * 2
        near = pad(field, ends, value=-math.inf).unfold(axis, len(own), 1).movedim(-1, 0)
        field = (near + numbers(field, tuple(own)).view(-1, *[1] * field.ndim)).amax(0)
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
