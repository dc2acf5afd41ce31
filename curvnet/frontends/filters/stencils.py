"""Finite differences, taken from shifted views of a flattened array.

In that form they can be fused into one kernel with the arithmetic that follows them.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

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
        return self._of(lambda step: flat[:, margin + step : flat.shape[1] - margin + step])

    def around_each(self, flats: Sequence[Tensor], chosen: Tensor) -> tuple[Around, ...]:
        """`around` for chosen pixels only, given as indices ``(B, N)`` into the unpadded grid."""
        centre = torch.zeros_like(chosen)
        for size, stride in zip([None, *self._rows][::-1], self._strides[::-1], strict=True):
            centre += stride * (1 + (chosen % (size - 2) if size else chosen))
            chosen = chosen // (size - 2) if size else chosen
        steps: list[int] = []
        self._of(steps.append)
        index = torch.cat([centre + step for step in steps], 1)
        taken = (x.gather(1, index).unflatten(1, (len(steps), -1)).unbind(1) for x in flats)
        return tuple(self._of(dict(zip(steps, x, strict=True)).get) for x in taken)

    def _of(self, at: Callable[[int], Any]) -> Around:
        pairs = [(s, t) for a, s in enumerate(self._strides) for t in self._strides[:a]]
        return Around(
            at(0),
            tuple((at(-s), at(s)) for s in self._strides),
            tuple((at(-s - t), at(s + t), at(t - s), at(s - t)) for s, t in pairs),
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
