"""Cut a grid into overlapping blocks."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

Box = tuple[slice, ...]


class Block(NamedTuple):
    core: Box
    """The part of the grid whose result comes from this block. Each pixel is in one core."""
    padded: Box
    """The core with its overlap."""

    @property
    def inner(self) -> Box:
        """The core, counted from the start of the padded block."""
        return within(self.core, self.padded)


def within(box: Box, outer: Box) -> Box:
    """A box, counted from the start of another."""
    ends = zip(box, outer, strict=True)
    return tuple(slice(a.start - b.start, a.stop - b.start) for a, b in ends)


def size_of(box: Box) -> tuple[int, ...]:
    return tuple(span.stop - span.start for span in box)


def cut(
    shape: Sequence[int], edge: Sequence[int], overlap: Sequence[int], multiple: int = 2
) -> list[Block]:
    """Blocks of about equal size, whose cores are at most `edge` long along each axis.

    Each padded block starts at a multiple of `multiple`. A pattern with that period, such as the
    solver's colours or a network's coarser grids, then lies in a block as in the whole grid.
    """
    spans = []
    for size, longest, margin in zip(shape, edge, overlap, strict=True):
        count = math.ceil(size / longest)
        bounds = [size * k // count for k in range(count + 1)]
        spans.append(
            [
                (
                    slice(a, b),
                    slice(max(0, a - margin) // multiple * multiple, min(size, b + margin)),
                )
                for a, b in itertools.pairwise(bounds)
            ]
        )
    return [Block(*zip(*axes, strict=True)) for axes in itertools.product(*spans)]
