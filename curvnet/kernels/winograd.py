"""Convolutions of width 3 on a CPU by Winograd's method, with their ReLU and without gradients.

The grid is cut into patches of 4 voxels a side. A fixed matrix takes a patch with its rim, 6 a side,
to the values of a polynomial at 6 points. There a convolution is a plain product, and a second matrix
takes the result back. That needs 4 times fewer multiplications in 2D, and 8 times fewer in 3D.

Features are rows of channels, and a grid of row numbers says where each lies. So only some parts of
a volume need have any.
"""

import ctypes
import itertools
import math
from functools import lru_cache, reduce
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from curvnet.kernels import buffers
from curvnet.kernels.stages import is_cpu_no_grad, path_on
from curvnet.kernels.threads import on_threads
from curvnet.kernels.winograd_source import ARRAYS, CHANNELS, GROUP, at_points, source_for

# In a grid of row numbers, these stand for a row of zeros and for the `ground`.
BEYOND, GROUND = -1, -2

_transformed: WeakKeyDictionary[Any, tuple[Tensor, int, Tensor]] = WeakKeyDictionary()


class Patches(NamedTuple):
    """The patches of this `side` that hold any row, by their first place in the flat `grid`."""

    grid: Tensor
    corners: Tensor
    side: int

    @classmethod
    def of(cls, numbers: Tensor, side: int) -> "Patches":
        """`numbers` is ``(B, *S)``, in int32."""
        ends = [x for size in reversed(numbers.shape[1:]) for x in (1, 1 + -size % side)]
        grid = pad(numbers, ends, value=BEYOND).contiguous()
        firsts = grid[:, *[slice(1, -1, side)] * (grid.ndim - 1)]
        if (numbers < 0).any():
            firsts = grid[:, *[slice(1, -1)] * (grid.ndim - 1)]
            for axis in range(1, grid.ndim):
                firsts = reduce(torch.maximum, firsts.unflatten(axis, (-1, side)).unbind(axis + 1))
        steps = [grid.stride(0), *(side * x for x in grid.stride()[1:])]
        return cls(grid, ((firsts >= 0).nonzero() * torch.tensor(steps, device="cpu")).sum(1), side)


@lru_cache(8)
def dense_patches(shape: tuple[int, ...]) -> Patches:
    return Patches.of(torch.arange(math.prod(shape), dtype=torch.int32, device="cpu").view(shape), 4)


@lru_cache(64)
def _offsets(strides: tuple[int, ...], start: int, stop: int) -> Tensor:
    places = itertools.product(range(start, stop), repeat=len(strides))
    return torch.from_numpy(np.array(list(places), np.int64) @ strides)


def suits(layer: Any, x: Tensor) -> bool:
    """Whether `convolved` can run this convolution on features like `x`."""
    given, taken, width = layer.weight.shape[:3]
    is_plain = x.dtype == layer.weight.dtype == torch.float32 and (given, width) == (taken, 3)
    is_free = is_cpu_no_grad(x, layer.weight, layer.bias) and not torch.is_autocast_enabled("cpu")
    return is_plain and not given % CHANNELS and is_free and path_on(x.device) == "llvm"


def convolved(
    layer: Any, x: Tensor, patches: Patches, skip: Tensor | None, ground: Tensor | None = None
) -> Tensor:
    """``relu(layer(x) + skip)``, where the voxels of ``(B, C, *S)`` are the rows in their order."""
    from curvnet.kernels import jit

    side, dimensions, channels = patches.side, x.ndim - 2, x.shape[1]
    rows, threads = x.movedim(1, -1).contiguous(), torch.get_num_threads()
    # The kernel may write to the first of these, for voxels that have no row.
    spare, result = rows.new_zeros(3, channels), buffers.empty(tuple(rows.shape), rows.dtype)
    spare[GROUND] = 0 if ground is None else ground
    room = (side + 2) ** dimensions * (GROUP * (channels + CHANNELS) + 3 * CHANNELS)
    arrays = {
        "rows": rows,
        "skip": rows if skip is None else skip.movedim(1, -1).contiguous(),
        "spare": spare,
        "result": result,
        "grid": patches.grid,
        "corners": patches.corners,
        "taken": _offsets(patches.grid.stride()[1:], 0, side + 2),
        "given": _offsets(patches.grid.stride()[1:], 1, side + 1),
        "weights": _weights(layer, side),
        "bias": layer.bias.contiguous(),
        "scratch": buffers.empty((threads, room), rows.dtype),
    }
    numbers = 0, 0, (count := len(patches.corners)), channels, room, skip is not None
    words = [*numbers, *(arrays[name].data_ptr() for name in ARRAYS)]
    job = (ctypes.c_int64 * len(words))(*words)
    on_threads(jit.compiled(source_for(dimensions, side)), job, min(threads, count // GROUP))
    return result.movedim(-1, 1)


def _weights(layer: Any, side: int) -> Tensor:
    """At the points, as ``(C / CHANNELS, points, C, CHANNELS)``. They are kept until they change."""
    weight, known = layer.weight.detach(), _transformed.get(layer)
    if known is None or known[1] != side or not known[0].equal(weight):
        matrix = torch.from_numpy(reduce(np.kron, [at_points(side, 3)] * (weight.ndim - 2)))
        taps = weight.flatten(2).unflatten(0, (-1, CHANNELS)).permute(0, 3, 2, 1).flatten(2)
        # Torch may be set to drop digits in products of float32.
        known = _transformed[layer] = weight.clone(), side, (matrix @ taps.double()).float().contiguous()
    return known[2]


