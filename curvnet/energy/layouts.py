"""Lays out the pixels of a grid as the solver's flat list of sites, and back.

A layout also gives each site its neighbours, and a colour that none of them shares. The list is
padded with dead sites, which stand for no pixel and keep q = 0. The others are live.
"""

import itertools
import math
from collections.abc import Sequence
from functools import cache, reduce

import torch
from torch import Tensor
from torch.nn.functional import pad

from curvnet.kernels.neighbours import compact_table
from curvnet.kernels.pairs import LANES, GridPairs, ListPairs, padded_count, slots_of
from curvnet.kernels.stages import is_cpu_no_grad, is_for_loops
from curvnet.kernels.tables import grid_positions, numbers, remembered

# Looking up only this many neighbours of each site at a time bounds the memory for their indices.
NEIGHBOURS_PER_LOOKUP = 32


@cache
def steps_within(reach: float, dimensions: int) -> tuple[tuple[int, ...], ...]:
    """The steps from a pixel to its neighbours: the 8 or 26 adjacent pixels and all within reach.

    Of two opposite steps only one is given, so that each pair of neighbours is listed once.
    """
    span = range(-int(reach), int(reach) + 1)
    return tuple(
        step
        for step in itertools.product(span, repeat=dimensions)
        if step > (0,) * dimensions and (max(map(abs, step)) == 1 or math.hypot(*step) <= reach)
    )


def _strides(shape: Sequence[int]) -> tuple[int, ...]:
    return tuple(math.prod(shape[axis + 1 :]) for axis in range(len(shape)))


def _flat_offsets(shape: Sequence[int], reach: float) -> tuple[int, ...]:
    strides, steps = _strides(shape), steps_within(reach, len(shape))
    return tuple(sum(a * b for a, b in zip(step, strides, strict=True)) for step in steps)


class EveryPixel:
    """A layout in which every pixel is a site. It never makes the CPU wait for a GPU."""

    def __init__(self, shape: Sequence[int], reach: float) -> None:
        self._shape, self._period = tuple(shape), int(reach) + 1
        self._padded = tuple(size + int(reach) for size in shape)
        self.pairs = GridPairs(_flat_offsets(self._padded, reach))
        # Kernels load `LANES` neighbours at once. This margin keeps every such load in bounds.
        self._margin = max(self.pairs.offsets) + LANES
        self._count = padded_count(math.prod(self._padded) + 2 * self._margin)

    def take(self, field: Tensor) -> Tensor:
        """The sites' values of ``(B, C, *S)``, in the shape that `pack` takes."""
        return field

    def centres(self, like: Tensor, steps: Sequence[float]) -> Tensor:
        """The pixels' positions, in the shape that `pack` takes."""
        return grid_positions(like, self._shape, steps)

    def colours(self, like: Tensor) -> Tensor:
        """A colour for each pixel that no neighbour shares, in the shape that `pack` takes."""
        axes = zip(self._shape, _strides([self._period] * len(self._shape)), strict=True)
        cycles = [_cycle(like, size, self._period, weight) for size, weight in axes]
        return reduce(lambda total, cycle: total[..., None] + cycle, cycles)[None, None]

    def pack(self, field: Tensor, dead: float = 0.0) -> Tensor:
        """``(B, C, *S)`` to ``(B, C, N)``, with the value `dead` at the dead sites."""
        flat = field.new_full((*field.shape[:2], self._count), dead)
        self.unpack(flat).copy_(field)
        return flat

    def unpack(self, flat: Tensor) -> Tensor:
        """``(..., N)`` to ``(..., *S)``."""
        grid = flat.narrow(-1, self._margin, math.prod(self._padded)).unflatten(-1, self._padded)
        return grid[(..., *map(slice, self._shape))]  # type: ignore[index]


@remembered(64)
def _cycle(dtype: torch.dtype, device: torch.device, size: int, period: int, step: int) -> Tensor:
    return (torch.arange(size, device=device) % period * step).to(dtype)


class ChosenPixels:
    """A layout in which only the pixels of a mask, shape ``(B, *S)``, are sites.

    Listing them makes the CPU wait for a GPU. The methods are those of `EveryPixel`.
    """

    def __init__(self, mask: Tensor, reach: float) -> None:
        found, self._period = mask.nonzero(), int(reach) + 1
        self._item, self._pixel = found[:, 0], _flat_index(found[:, 1:], mask.shape[1:])
        self._slot, most = slots_of(self._item, len(mask))
        self._size = len(mask), padded_count(most)
        self._place = self._spread(self._pixel, -1)
        self._is_dead, self._index = self._place < 0, self._spread(found[:, 1:], 0).mT
        self._place = self._place.clamp_(min=0)
        self.pairs = ListPairs(self._neighbours(found, mask.shape, reach), compact=reach >= 2)

    def _spread(self, values: Tensor, dead: int) -> Tensor:
        """Arrange one row for each live site as ``(B, N, ...)``, with `dead` at the dead sites."""
        if self._size[0] == 1:
            ends = [0, 0] * (values.ndim - 1) + [0, self._size[1] - len(values)]
            return pad(values, ends, value=dead)[None]
        spread = values.new_full((*self._size, *values.shape[1:]), dead)
        spread[self._item, self._slot] = values
        return spread

    def _neighbours(self, found: Tensor, shape: Sequence[int], reach: float) -> Tensor:
        """The table of `ListPairs`, read from a padded grid that holds each site's number."""
        padded = [shape[0], *(size + int(reach) for size in shape[1:])]
        half, dead = _flat_offsets(padded[1:], reach), self._size[1] - 1
        # Dead sites are placed in the margin, so far from any pixel that they find no neighbour.
        margin = 2 * max(half) + 1
        place = _flat_index(found, padded) + margin
        number = place.new_full((math.prod(padded) + 2 * margin,), dead, dtype=torch.int32)
        number[place] = self._slot.int()
        place = self._spread(place, max(half))[:, None]
        offsets = numbers(place, tuple(sign * offset for offset in half for sign in (1, -1)))
        if reach >= 2 and is_for_loops(place[..., :1].float()):
            return compact_table(number, place[:, 0], offsets, dead)
        groups = (number[place + some[:, None]] for some in offsets.split(NEIGHBOURS_PER_LOOKUP))
        if reach < 2:
            return next(groups)
        # In a wide neighbourhood most pixels are not sites, so move each site's real neighbours to
        # the front and cut the table short. Unused entries go to row 0, which is dropped.
        table = number.new_full((shape[0], 1 + len(offsets), dead + 1), dead)
        used = torch.zeros_like(place)
        for rows in groups:
            is_used = rows != dead
            counts = is_used.cumsum(1).add_(used)
            used = counts[:, -1:].clone()
            table.scatter_(1, counts.mul_(is_used), rows)
        return table[:, 1 : 1 + max(1, int(used.max()))]

    def take(self, field: Tensor) -> Tensor:
        if len(field) == 1 and is_cpu_no_grad(field):  # Flattening a part of a tile would copy it.
            return field[:, :, *self._index[0]]
        return field.flatten(2).gather(2, self._place[:, None].expand(-1, field.shape[1], -1))

    def centres(self, like: Tensor, steps: Sequence[float]) -> Tensor:
        return self._index.contiguous() * numbers(like, tuple(steps))[:, None]

    def colours(self, like: Tensor) -> Tensor:
        weights = numbers(like, _strides([self._period] * self._index.shape[1]))
        return (self._index % self._period * weights[:, None]).sum(1, keepdim=True)

    def pack(self, field: Tensor, dead: float = 0.0) -> Tensor:
        return field.masked_fill(self._is_dead[:, None], dead)

    def unpack(self, flat: Tensor) -> Tensor:
        return flat

    def put(self, values: Tensor, *backgrounds: Tensor) -> list[Tensor]:
        """The `backgrounds`, each ``(B, C, *S)``, with the sites' channels written into them."""
        results = [x.contiguous() for x in backgrounds]
        parts = values[self._item, :, self._slot].split([x.shape[1] for x in results], 1)
        for result, part in zip(results, parts, strict=True):
            result.flatten(2)[self._item, :, self._pixel] = part
        return results


def _flat_index(index: Tensor, shape: Sequence[int]) -> Tensor:
    return (index * numbers(index, _strides(shape))).sum(1)


Layout = EveryPixel | ChosenPixels
