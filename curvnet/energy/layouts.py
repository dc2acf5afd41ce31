"""From the pixels of a grid to flat sites with their neighbours and colours, and back."""

import itertools
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from curvnet.kernels.pairs import LANES, GridPairs, ListPairs, padded_count, slots_of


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
            torch.arange(size, device=device).view(
                1, *[1] * axis, -1, *[1] * (len(shape) - 1 - axis)
            )
            for axis, size in enumerate(shape)
        ]

    def take(self, field: Tensor) -> Tensor:
        """``(B, C, *S)`` to a shape whose channels broadcast with `index`."""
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
    """The pixels of a mask, shape ``(B, *S)``, are sites. Choosing them waits for the device."""

    def __init__(self, mask: Tensor, reach: float) -> None:
        self._item, *index = mask.nonzero(as_tuple=True)
        self._slot, most = slots_of(self._item, len(mask))
        self._pixel = _flat_index(index, mask.shape[1:])
        self._live = mask.new_zeros(len(mask), padded_count(most))
        self._live[self._item, self._slot] = True
        self.index = [self._spread(axis, 0) for axis in index]
        self._place = self._spread(self._pixel, 0)
        self.pairs = ListPairs(self._neighbours(index, mask.shape, reach), compact=reach >= 2)

    def _spread(self, values: Tensor, dead: int) -> Tensor:
        """``(B, N)`` from one value for each live site."""
        spread = values.new_full(self._live.shape, dead)
        spread[self._item, self._slot] = values
        return spread

    def _neighbours(self, index: Sequence[Tensor], shape: Sequence[int], reach: float) -> Tensor:
        padded = [shape[0], *(size + int(reach) for size in shape[1:])]
        half, dead = _flat_offsets(padded[1:], reach), self._live.shape[1] - 1
        # Dead sites look around a place in the margin, from where no pixel is in reach.
        margin = 2 * max(half) + 1
        place = _flat_index([self._item, *index], padded) + margin
        number = place.new_full((math.prod(padded) + 2 * margin,), dead, dtype=torch.int32)
        number[place] = self._slot.int()
        place = self._spread(place, max(half))
        rows = (number[place + sign * offset] for offset in half for sign in (1, -1))
        if reach < 2:
            return torch.stack(list(rows), 1)
        # Thin structures fill little of a wide neighbourhood, so close up the unused places.
        table = number.new_full((shape[0], 2 * len(half), dead + 1), dead)
        used = torch.zeros_like(place)[:, None]
        for row in rows:
            table.scatter_(1, used, row[:, None])
            used += row[:, None] != dead
        return table[:, : max(1, int(used.max()))].contiguous()

    def take(self, field: Tensor) -> Tensor:
        return field.flatten(2).gather(2, self._place[:, None].expand(-1, field.shape[1], -1))

    def pack(self, field: Tensor, dead: float = 0.0) -> Tensor:
        return field.where(self._live, dead)

    def unpack(self, flat: Tensor) -> Tensor:
        return flat

    def put(self, values: Tensor, background: Tensor) -> Tensor:
        """`background`, of shape ``(B, C, *S)``, with the values of the sites written into it."""
        result = background.contiguous()
        result.flatten(2)[self._item, :, self._pixel] = values[self._item, :, self._slot]
        return result


def _flat_index(index: Sequence[Tensor], shape: Sequence[int]) -> Tensor:
    place = index[0]
    for size, axis in zip(shape[1:], index[1:], strict=True):
        place = place * size + axis
    return place


Layout = EveryPixel | ChosenPixels
