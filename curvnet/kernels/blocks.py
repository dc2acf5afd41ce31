"""Cut a grid into overlapping blocks, and join their results."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:  # Reading files must not load torch.
    from torch import Tensor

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


def widened(box: Box, margin: int | Sequence[int], shape: Sequence[int]) -> Box:
    """A box with a margin on every side, as far as the grid reaches."""
    margins = [margin] * len(box) if isinstance(margin, int) else margin
    ends = zip(box, margins, shape, strict=True)
    return tuple(slice(max(0, x.start - k), min(n, x.stop + k)) for x, k, n in ends)


def overlap(one: Box, other: Box) -> Box | None:
    ends = zip(one, other, strict=True)
    common = tuple(slice(max(a.start, b.start), min(a.stop, b.stop)) for a, b in ends)
    return common if min(size_of(common)) > 0 else None


def whole_of(shape: Sequence[int]) -> Box:
    return tuple(slice(0, size) for size in shape)


def corners_of(box: Box) -> np.ndarray:
    """Its start and its stop, shape ``(2, D)``."""
    return np.array([(span.start, span.stop) for span in box]).T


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
        cores = [slice(a, b) for a, b in itertools.pairwise(bounds)]
        starts = [max(0, a - margin) // multiple * multiple for a in bounds[:-1]]
        stops = [min(size, b + margin) for b in bounds[1:]]
        spans.append(zip(cores, map(slice, starts, stops), strict=True))
    return [Block(*zip(*axes, strict=True)) for axes in itertools.product(*spans)]


def stitched(
    work: Callable[[Box], Sequence["Tensor"]], blocks: Sequence[Block]
) -> tuple["Tensor", ...]:
    """Join the fields ``(B, C, *S)`` that `work` gives for each padded block of a `cut`."""
    shape = [span.stop for span in blocks[-1].core]
    grids: list[Tensor] = []
    for block in blocks:
        fields = work(block.padded)
        grids = grids or [x.new_empty(*x.shape[:2], *shape) for x in fields]
        for grid, field in zip(grids, fields, strict=True):
            grid[:, :, *block.core] = field[:, :, *block.inner]
    return tuple(grids)
