"""From the pixels of a grid to flat sites with their neighbours and colours, and back."""

import itertools
import math
from collections.abc import Sequence
from functools import cache, reduce

import torch
from torch import Tensor

from curvnet.kernels.pairs import LANES, GridPairs, ListPairs, padded_count, slots_of
from curvnet.kernels.tables import numbers, ramp, remembered

# So many neighbours are looked up at once, which bounds the memory that their places take.
AT_ONCE = 32


@cache
def steps_within(reach: float, dimensions: int) -> tuple[tuple[int, ...], ...]:
    """One step of each opposite pair: to the 8 or 26 nearest pixels, and all others in reach."""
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
    """All pixels are sites. Nothing here waits for the device."""

    def __init__(self, shape: Sequence[int], reach: float) -> None:
        self._shape, self._period = tuple(shape), int(reach) + 1
        self._padded = tuple(size + int(reach) for size in shape)
        self.pairs = GridPairs(_flat_offsets(self._padded, reach))
        # With this margin a whole vector of neighbours can be loaded from any live site.
        self._margin = max(self.pairs.offsets) + LANES
        self._count = padded_count(math.prod(self._padded) + 2 * self._margin)

    def take(self, field: Tensor) -> Tensor:
        """The sites' values of ``(B, C, *S)``, in the shape that `pack` takes."""
        return field

    def centres(self, like: Tensor, steps: Sequence[float]) -> Tensor:
        """The pixels' positions, as `take` would give them."""
        axes = [ramp(like, size, step) for size, step in zip(self._shape, steps, strict=True)]
        return torch.stack(torch.meshgrid(*axes, indexing="ij"))[None]

    def colours(self, like: Tensor) -> Tensor:
        """A colour that no two neighbours share, as `take` would give it."""
        weights = enumerate(_strides([self._period] * len(self._shape)))
        parts = (
            _cycle(like, self._shape[axis], self._period, weight).view(
                -1, *[1] * (len(self._shape) - 1 - axis)
            )
            for axis, weight in weights
        )
        return reduce(torch.add, parts)[None, None]

    def pack(self, field: Tensor, dead: float = 0.0) -> Tensor:
        """``(B, C, *S)`` to ``(B, C, N)``."""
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
    """The pixels of a mask, shape ``(B, *S)``, are sites. Choosing them waits for the device."""

    def __init__(self, mask: Tensor, reach: float) -> None:
        found, self._period = mask.nonzero(), int(reach) + 1
        self._item, self._pixel = found[:, 0], _flat_index(found[:, 1:], mask.shape[1:])
        self._slot, most = slots_of(self._item, len(mask))
        self._live = mask.new_zeros(len(mask), padded_count(most))
        self._live[self._item, self._slot] = True
        self._index, self._place = self._spread(found[:, 1:], 0).mT, self._spread(self._pixel, 0)
        self.pairs = ListPairs(self._neighbours(found, mask.shape, reach), compact=reach >= 2)

    def _spread(self, values: Tensor, dead: int) -> Tensor:
        """``(B, N, ...)`` from a row for each live site."""
        spread = values.new_full((*self._live.shape, *values.shape[1:]), dead)
        spread[self._item, self._slot] = values
        return spread

    def _neighbours(self, found: Tensor, shape: Sequence[int], reach: float) -> Tensor:
        padded = [shape[0], *(size + int(reach) for size in shape[1:])]
        half, dead = _flat_offsets(padded[1:], reach), self._live.shape[1] - 1
        # Dead sites look around a place in the margin, from where no pixel is in reach.
        margin = 2 * max(half) + 1
        place = _flat_index(found, padded) + margin
        number = place.new_full((math.prod(padded) + 2 * margin,), dead, dtype=torch.int32)
        number[place] = self._slot.int()
        place = self._spread(place, max(half))[:, None]
        offsets = numbers(place, tuple(sign * offset for offset in half for sign in (1, -1)))
        groups = (number.take(place + some[:, None]) for some in offsets.split(AT_ONCE))
        if reach < 2:
            return next(groups)
        # Thin structures fill little of a wide neighbourhood, so close up the unused places.
        # The first row takes what is unused.
        table = number.new_full((shape[0], 1 + len(offsets), dead + 1), dead)
        used = torch.zeros_like(place)
        for rows in groups:
            is_used = rows != dead
            counts = is_used.cumsum(1).add_(used)
            used = counts[:, -1:].clone()
            table.scatter_(1, counts.mul_(is_used), rows)
        return table[:, 1 : 1 + max(1, int(used.max()))]

    def take(self, field: Tensor) -> Tensor:
        return field.flatten(2).gather(2, self._place[:, None].expand(-1, field.shape[1], -1))

    def centres(self, like: Tensor, steps: Sequence[float]) -> Tensor:
        return self._index.contiguous() * numbers(like, tuple(steps))[:, None]

    def colours(self, like: Tensor) -> Tensor:
        weights = numbers(like, _strides([self._period] * self._index.shape[1]))
        return (self._index % self._period * weights[:, None]).sum(1, keepdim=True)

    def pack(self, field: Tensor, dead: float = 0.0) -> Tensor:
        return field.where(self._live[:, None], dead)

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
