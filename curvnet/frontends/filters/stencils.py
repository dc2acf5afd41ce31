"""Finite differences, taken from shifted views of a flattened array.

In that form they can be fused into one kernel with the arithmetic that follows them.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from curvnet.kernels.components import Matrix, Vector
from curvnet.kernels.stages import holds_data


class Around(NamedTuple):
    """A field at each pixel and its nearest neighbours."""

    centre: Tensor
    sides: Matrix
    """For each axis, the values one step back and one step on."""
    corners: Matrix
    """For each pair of axes a > b, the values at (−, −), (+, +), (−, +) and (+, −)."""

    def slope(self) -> Vector:
        """Central differences, per pixel."""
        return tuple((after - before) * 0.5 for before, after in self.sides)

    def hessian(self) -> Matrix:
        """Second differences, per pixel squared."""
        size, corners = len(self.sides), iter(self.corners)
        entry = {}
        for a, (before, after) in enumerate(self.sides):
            entry[a, a] = (before - self.centre) + (after - self.centre)
            for b in range(a):
                low, high, one, other = next(corners)
                entry[a, b] = entry[b, a] = ((low + high) - (one + other)) * 0.25
        return tuple(tuple(entry[a, b] for b in range(size)) for a in range(size))


class Stencil:
    """Flat views into a padded grid. Each use of `around` consumes one pixel of the padding."""

    def __init__(self, padded_shape: Sequence[int]) -> None:
        self._rows = padded_shape[1:]
        self._strides = [math.prod(padded_shape[a + 1 :]) for a in range(len(padded_shape))]

    def around(self, flat: Tensor) -> Around:
        """Views of shape ``(B, N − 2 × the sum of the strides)`` into one of shape ``(B, N)``."""
        margin = sum(self._strides)

        def at(*offsets: int) -> Vector:
            return tuple(flat[:, margin + o : flat.shape[1] - margin + o] for o in offsets)

        pairs = [(s, t) for a, s in enumerate(self._strides) for t in self._strides[:a]]
        return Around(
            at(0)[0],
            tuple(at(-s, s) for s in self._strides),
            tuple(at(-s - t, s + t, t - s, s - t) for s, t in pairs),
        )

    def grid(self, flat: Tensor, shape: Sequence[int]) -> Tensor:
        """``(B, *shape)``, from a result whose padding is used up."""
        if holds_data(flat):
            flat = flat.contiguous()
            return flat.as_strided((len(flat), *shape), (flat.shape[1], *self._strides))
        # While torch traces or exports a model, strides cannot be set, so this reshapes instead.
        flat = pad(flat, (0, shape[0] * self._strides[0] - flat.shape[1]))
        return flat.unflatten(1, (shape[0], *self._rows))[(slice(None), *map(slice, shape))]

    def grids(self, fields: Sequence[Vector], shape: Sequence[int]) -> tuple[Tensor, ...]:
        """`grid` for several results of C components, each as ``(B, C, *shape)``."""
        return tuple(torch.stack([self.grid(x, shape) for x in field], 1) for field in fields)
