"""A U-Net's convolutions on a CPU without gradients, each with its skip and its ReLU in one pass.

One of width 3 goes by Winograd's method. A fixed matrix takes a patch of 4 voxels a side, with its
rim, to the values of a polynomial at 6 points. There a convolution is a plain product, and a second
matrix takes the result back. That needs a quarter of the multiplications in 2D, and an eighth in
3D. Halving and doubling the resolution have the same form, with simpler matrices.

Features are rows of channels, and a grid of row numbers says where each lies. So only some parts of
a volume need have any.
"""

import ctypes
import itertools
import math
from collections.abc import Sequence
from functools import cache, lru_cache, reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from curvnet.kernels import buffers
from curvnet.kernels.convolution_source import ARRAYS, CHANNELS, GROUP, source_for
from curvnet.kernels.precision import exact_products
from curvnet.kernels.threads import on_threads

# In a grid of row numbers, these stand for a row of zeros and for the `ground`.
BEYOND, GROUND = -1, -2
# For each side of a patch, the points but for infinity. Whole numbers would lose more digits.
POINTS = {2: (0, 1, -1), 4: (0, 2 / 3, -2 / 3, 3 / 2, -3 / 2)}
HALVING, DOUBLING = -1, 0
# The weights of this many layers are kept in the kernel's form, under their first few values.
MOST_KNOWN = 64

_known_weights: dict[tuple[int, bytes], tuple[np.ndarray, np.ndarray]] = {}


class RowGrid:
    """Where the rows of features of this `shape`, ``(B, *S)``, lie in a grid.

    By default they are its voxels in their order. `side` is that of Winograd's patches.
    """

    def __init__(self, shape: Sequence[int], numbers: np.ndarray | None = None, side: int = 4):
        self.shape, self.side, self._is_full = tuple(shape), side, numbers is None
        if numbers is None:
            numbers = np.arange(math.prod(shape), dtype=np.int32).reshape(shape)
        sizes = (size + -size % side + 2 for size in numbers.shape[1:])
        self.grid = np.full((len(numbers), *sizes), BEYOND, np.int32)
        self._inner = self.grid[:, *(slice(1, 1 + size) for size in numbers.shape[1:])]
        self._inner[:] = numbers
        self._patches: dict[int, tuple[np.ndarray, ...]] = {}

    def patches(self, side: int) -> tuple[np.ndarray, ...]:
        """The indices of the patches of this side that hold any row."""
        if side not in self._patches:
            best = self._inner[:, *[slice(None, None, side)] * (self.grid.ndim - 1)]
            if side > 1 and not self._is_full:
                best = self.grid[:, *[slice(1, -1)] * (self.grid.ndim - 1)]
                for axis in range(1, best.ndim):
                    before = [slice(None)] * axis
                    best = reduce(np.maximum, (best[*before, k::side] for k in range(side)))
            self._patches[side] = np.nonzero(best >= 0)
        return self._patches[side]

    def places(self, patches: Sequence[np.ndarray], side: int, rim: int) -> list[np.ndarray]:
        """The grid, each patch's corner in it, and the offsets of a patch's voxels and rim."""
        item, *strides = (x // self.grid.itemsize for x in self.grid.strides)
        steps = (x * (side * k) for x, k in zip(patches[1:], strides, strict=True))
        return [self.grid, sum(steps, patches[0] * item), _offsets(tuple(strides), side, rim)]


@lru_cache(256)
def _offsets(strides: tuple[int, ...], side: int, rim: int) -> np.ndarray:
    places = itertools.product(range(1 - rim, 1 + side + rim), repeat=len(strides))
    return np.array(list(places), np.int64) @ strides


def suits(layer: Any) -> bool:
    """Whether the kernel can take a layer of width 3, or one that halves or doubles the size."""
    weight = layer.weight
    return weight.dtype == torch.float32 and not any(x % CHANNELS for x in weight.shape[:2])


def convolved(
    layer: Any,
    x: Tensor,
    taken: RowGrid,
    given: RowGrid,
    skip: Tensor | None,
    ground: Tensor | None = None,
) -> Tensor:
    """``relu(layer(x) + skip)``, in the place of `skip`. Rows in no grid are not written."""
    kind = DOUBLING if layer.transposed else HALVING if layer.stride[0] == 2 else given.side
    (inward, _, outward), dimensions, threads = _matrices(kind), x.ndim - 2, torch.get_num_threads()
    patches = (taken if kind == DOUBLING else given).patches(max(kind, 1))
    inputs, outputs = layer.in_channels, layer.out_channels
    if skip is None:
        result = buffers.empty((*given.shape, outputs), x.dtype)
    else:
        result = skip.movedim(1, -1).contiguous()
    spare = np.zeros((2, inputs), np.float32)
    spare[GROUND] = 0 if ground is None else ground.numpy()
    room = len(inward) ** dimensions * (GROUP * (inputs + CHANNELS) + 4 * CHANNELS)
    rim = int(kind > 0)
    arrays = [
        *taken.places(patches, inward.shape[1] - 2 * rim, rim),
        *given.places(patches, len(outward), 0),
        *(y.numpy(force=True) for y in (x.movedim(1, -1).contiguous(), result, layer.bias)),
        spare,
        _weights(layer, kind),
        buffers.empty((threads, room), x.dtype).numpy(),
    ]
    words = [0, 0, len(patches[0]), inputs, outputs, room, skip is not None]
    words += [array.ctypes.data for array, _ in zip(arrays, ARRAYS, strict=True)]
    job, most = (ctypes.c_int64 * len(words))(*words), len(patches[0]) // GROUP
    on_threads(_kernel(kind, dimensions), job, min(threads, most))
    return result.movedim(-1, 1)


@cache
def _matrices(kind: int) -> tuple[np.ndarray, ...]:
    """Along one axis: from a patch to the points, from the weights to them, and from them back.

    `kind` is `HALVING`, `DOUBLING` or the side of Winograd's patches.
    """
    if kind not in POINTS:
        same, both = np.eye(2), np.ones((1, 2))
        return (same, same, both) if kind == HALVING else (both.T, same, same)
    whole, taps, result = (
        np.vstack([np.vander(POINTS[kind], terms, increasing=True), np.eye(terms)[-1]])
        for terms in (kind + 2, 3, kind)
    )
    return np.linalg.inv(whole).T.round(12), taps, result.T


@cache
def _kernel(kind: int, dimensions: int) -> Any:
    from curvnet.kernels import jit

    inward, _, outward = _matrices(kind)
    if kind in POINTS:
        return jit.compiled(source_for(inward, outward, dimensions))
    # These are so simple that all axes are best taken at once.
    inward, outward = (reduce(np.kron, [x] * dimensions) for x in (inward, outward))
    return jit.compiled(source_for(inward, outward, 1))


def _weights(layer: Any, kind: int) -> np.ndarray:
    """As ``(blocks of outputs, points, inputs, CHANNELS)``. They outlive their model."""
    weight = layer.weight.numpy(force=True)
    known = _known_weights.get(key := (kind, weight.flat[:4].tobytes()))
    if known is None or not np.array_equal(known[0], weight):
        if len(_known_weights) >= MOST_KNOWN:
            _known_weights.clear()
        taps = layer.weight.detach().flatten(2).transpose(0, int(kind == DOUBLING))
        taps = taps.unflatten(0, (-1, CHANNELS)).permute(0, 3, 2, 1).flatten(2)
        if kind in POINTS:
            matrix = torch.from_numpy(reduce(np.kron, [_matrices(kind)[1]] * (weight.ndim - 2)))
            with exact_products():
                taps = matrix.float().expand(len(taps), -1, -1).bmm(taps)
        known = _known_weights[key] = weight.copy(), taps.contiguous().numpy()
    return known[1]
