"""From the pixels of a grid to flat sites with their neighbours and colours, and back."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from curvnet.energy.neighbourhoods import LANES, GridPairs, ListPairs, padded_count


def steps_within(reach: float, dimensions: int) -> list[tuple[int, ...]]:
    """One step of each opposite pair: to the 8 or 26 nearest pixels, and all others in reach."""
    span = range(-int(reach), int(reach) + 1)
    return [
        step
        for step in itertools.product(span, repeat=dimensions)
        if step > (0,) * dimensions and (max(map(abs, step)) == 1 or math.hypot(*step) <= reach)
    ]


def colour_of(index: Sequence[Tensor], reach: float) -> Tensor:
    """A colour that no two neighbours share: the parity of the index, at a reach of 1."""
    period = int(reach) + 1
    colour = index[0] % period
    for axis in index[1:]:
        colour = colour * period + axis % period
    return colour


def _flat_offsets(shape: Sequence[int], reach: float) -> tuple[int, ...]:
    strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    steps = steps_within(reach, len(shape))
    return tuple(sum(a * b for a, b in zip(step, strides, strict=True)) for step in steps)


class EveryPixel:
    """All pixels are sites. Nothing here waits for the device."""

    def __init__(self, shape: Sequence[int], reach: float, device: torch.device) -> None:
        self._shape = tuple(shape)
        self._padded = tuple(size + int(reach) for size in shape)
        self.pairs = GridPairs(_flat_offsets(self._padded, reach))
        # With this margin a whole vector of neighbours can be loaded from any live site.
        self._margin = max(self.pairs.offsets) + LANES
        self._count = padded_count(math.prod(self._padded) + 2 * self._margin)
        self.index = [
            torch.arange(size, device=device).view(-1, *[1] * (len(shape) - 1 - axis))
            for axis, size in enumerate(shape)
        ]

    def take(self, field: Tensor) -> Tensor:
        """``(..., *S)`` to a shape that broadcasts with `index`."""
        return field

    def pack(self, field: Tensor, dead: float = 0.0) -> Tensor:
        """``(B, *S)`` to ``(B, N)``."""
        flat = field.new_full((len(field), self._count), dead)
        self.unpack(flat).copy_(field)
        return flat

    def unpack(self, flat: Tensor) -> Tensor:
        """``(B, N)`` to ``(B, *S)``."""
        grid = flat.narrow(1, self._margin, math.prod(self._padded)).unflatten(1, self._padded)
        return grid[(slice(None), *map(slice, self._shape))]


class ChosenPixels:
    """The pixels of one item's mask, shape ``S``, are sites. Choosing them waits for the device."""

    def __init__(self, mask: Tensor, reach: float) -> None:
        self.index = list(mask.nonzero(as_tuple=True))
        self._where: Any = (..., *self.index)
        self._live = len(self.index[0])
        self._count = padded_count(self._live)
        self.pairs = ListPairs(self._neighbours(mask.shape, reach))

    def _neighbours(self, shape: Sequence[int], reach: float) -> Tensor:
        padded = [size + int(reach) for size in shape]
        half = _flat_offsets(padded, reach)
        place = self.index[0]
        for size, axis in zip(padded[1:], self.index[1:], strict=True):
            place = place * size + axis
        place = place + max(half)
        dead = self._count - 1
        number = place.new_full((math.prod(padded) + 2 * max(half),), dead, dtype=torch.int32)
        number[place] = torch.arange(self._live, dtype=torch.int32, device=place.device)
        table = torch.stack([number[place + sign * o] for o in half for sign in (1, -1)])
        if reach >= 2 and self._live:
            # Thin structures fill little of a wide neighbourhood, so drop the empty rows.
            table = table.sort(0).values[: max(1, int((table != dead).sum(0).max()))]
        return pad(table, (0, self._count - self._live), value=dead)

    def take(self, field: Tensor) -> Tensor:
        return field[self._where]

    def pack(self, field: Tensor, dead: float = 0.0) -> Tensor:
        return pad(field, (0, self._count - self._live), value=dead)

    def unpack(self, flat: Tensor) -> Tensor:
        return flat[:, : self._live]

    def put(self, values: Tensor, background: Tensor) -> Tensor:
        """Write the values of the sites into `background`, of shape ``(1, C, *S)``."""
        background[self._where] = values
        return background


Layout = EveryPixel | ChosenPixels
