"""Cut a grid into overlapping blocks."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

Box = tuple[slice, ...]


class Block(NamedTuple):
    core: Box
    """The part of the grid that this block answers for. The cores tile the grid."""
    padded: Box
    """The core with its overlap."""

    @property
    def inner(self) -> Box:
        """The core, counted from the start of the padded block."""
        ends = zip(self.core, self.padded, strict=True)
        return tuple(slice(c.start - p.start, c.stop - p.start) for c, p in ends)


def cut(shape: Sequence[int], edge: Sequence[int], overlap: Sequence[int]) -> list[Block]:
    """Blocks of about equal size, whose cores have at most these edges.

    Padded blocks start at even indices, so that the mean field's colours match the whole grid's.
    """
    spans = []
    for size, longest, margin in zip(shape, edge, overlap, strict=True):
        count = math.ceil(size / longest)
        bounds = [size * k // count for k in range(count + 1)]
        spans.append(
            [
                (slice(a, b), slice(max(0, a - margin) // 2 * 2, min(size, b + margin)))
                for a, b in itertools.pairwise(bounds)
            ]
        )
    return [Block(*zip(*axes, strict=True)) for axes in itertools.product(*spans)]
