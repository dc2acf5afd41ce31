"""A mask or a label image stored as runs, which takes little memory.

A *run* is an unbroken row of voxels of one label along the last axis. A picture counts as a volume
of one slice. Each voxel of each label has a whole-number *key*, its flat index in an array of
(label, z, y, x). That array has a spare voxel on every side, so a step to a neighbour never wraps
round into another row.
"""

import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from curvnet.graph.arrays.reachability import pieces_of
from curvnet.graph.arrays.vectors import expand_counts
from curvnet.kernels.blocks import Box, size_of
from curvnet.kernels.loops import loop


class Runs:
    """The runs of a mask, which can be given in parts.

    Args:
        parts: Boxes that cover the shape, each as its first corner and its array of labels.

    Attributes:
        start, stop: The keys of each run's first voxel and of the one after its last, in order.
        labels: The labels in ascending order. A label's *number* is its index in this array.
    """

    def __init__(
        self, shape: Sequence[int], parts: Iterable[tuple[Sequence[int], np.ndarray]]
    ) -> None:
        self.shape = (1, *shape)[-3:]
        self._padded_shape = tuple(size + 2 for size in self.shape)
        self.strides = np.array([math.prod(self._padded_shape[a:]) for a in range(4)])
        found = [self._runs_in_part(corner, values) for corner, values in parts]
        start, length, label = map(np.concatenate, zip(*found, strict=True))
        self.labels, number = np.unique(label, return_inverse=True)
        if len(self.labels) * int(self.strides[0]) >= 2**63:
            raise ValueError(f"{len(self.labels)} labels are too many at this size: trace parts")
        self._join(start + number * self.strides[0], length)

    def _runs_in_part(self, corner: Sequence[int], values: np.ndarray) -> tuple[np.ndarray, ...]:
        values = values.reshape((1, *values.shape)[-3:])
        starts, ends = values != 0, values != 0
        differs = values[..., 1:] != values[..., :-1]
        starts[..., 1:] &= differs
        ends[..., :-1] &= differs
        first, last = np.flatnonzero(starts), np.flatnonzero(ends)
        index = np.unravel_index(first, values.shape)
        keys = (np.stack(index, 1) + (0, *corner)[-3:] + 1) @ self.strides[1:]
        return keys, last - first + 1, values[index].astype(np.int64)

    def _join(self, start: np.ndarray, length: np.ndarray) -> None:
        """Store these runs in order, merging any that follow each other without a gap."""
        order = start.argsort()
        start, stop = start[order], (start + length)[order]
        apart = np.flatnonzero(start[1:] != stop[:-1])
        self.start, self.stop = np.r_[start[:1], start[apart + 1]], np.r_[stop[apart], stop[-1:]]

    def place(self, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The number of each key's label, and its index ``(N, 3)``."""
        number, *index = np.unravel_index(keys, (max(1, len(self.labels)), *self._padded_shape))
        return number, np.stack(index, 1) - 1

    def key(self, number: int, index: np.ndarray) -> np.ndarray:
        return number * self.strides[0] + (index + 1) @ self.strides[1:]

    def fill_cavities(self) -> None:
        """Fill each gap between two runs of a row, unless other gaps connect it to the outside."""
        row = self.start // self.strides[2]
        gap = np.flatnonzero(row[1:] == row[:-1])
        start, stop, outside = self.stop[gap], self.start[gap + 1], len(gap)
        links = []
        for step in (*self.strides[1:3], *-self.strides[1:3]):
            beside = row[gap] + step // self.strides[2]
            first, last = row.searchsorted(beside), row.searchsorted(beside, "right") - 1
            is_open = (first > last) | (start + step < self.start[first.clip(max=len(row) - 1)])
            is_open |= stop + step > self.stop[last]
            low = stop.searchsorted(start + step, "right")
            own, rank = expand_counts(start.searchsorted(stop + step) - low)
            opens = np.flatnonzero(is_open)
            links += [np.c_[own, low[own] + rank], np.c_[opens, np.full(len(opens), outside)]]
        piece = pieces_of(np.concatenate(links), outside + 1)
        is_enclosed = piece[:-1] != piece[-1]
        lengths = np.r_[self.stop - self.start, (stop - start)[is_enclosed]]
        self._join(np.r_[self.start, start[is_enclosed]], lengths)

    def paint(self, box: Box, number: int) -> np.ndarray:
        """A boolean array of this box, true at the voxels of the label with this number."""
        mask, (z, y, x) = np.zeros(size_of(box), bool), (span.start + 1 for span in box)
        label, slab, row, _ = self.strides.tolist()
        _paint(self.start, self.stop, number * label + z * slab + y * row + x, slab, row, mask)
        return mask

    def bounds(self) -> np.ndarray:
        """For each label, the corners ``(2, 3)`` of a box that is one voxel wider than it."""
        number, low = self.place(self.start)
        high = low + (self.stop - self.start - 1)[:, None] * [0, 0, 1]
        first = np.flatnonzero(np.diff(number, prepend=-1))
        return np.stack(
            [np.minimum.reduceat(low, first) - 1, np.maximum.reduceat(high, first) + 2], 1
        )

    def shadows(self, step: int) -> list[np.ndarray]:
        """The projections of all objects along z, y and x, shrunk by a factor of `step`."""
        low, sizes = self.place(self.start)[1], [-(-n // step) for n in self.shape]
        (z, y, x), end = (low // step).T, (low[:, 2] + self.stop - self.start - 1) // step + 1
        views = []
        for row, count in ((y, sizes[1]), (z, sizes[0])):
            changes = np.zeros((count, sizes[2] + 1), int)
            np.add.at(changes, (row, x), 1)
            np.add.at(changes, (row, end), -1)
            views.append((changes.cumsum(1)[:, :-1] > 0).astype(np.float32))
        views.append(np.zeros(sizes[:2], np.float32))
        views[2][z, y] = 1
        return views

    def boxes(self, edge: int) -> Iterator[tuple[int, Box]]:
        """Yield a label's number and its bounding box, within each block of side `edge`."""
        number, low = self.place(self.start)
        high = low + (self.stop - self.start - 1)[:, None] * [0, 0, 1]
        run, rank = expand_counts(high[:, 2] // edge - low[:, 2] // edge + 1)
        block = low[run] // edge + rank[:, None] * [0, 0, 1]
        keys = number[run] * self.strides[0] + block @ self.strides[1:]
        order = keys.argsort()
        run, block = run[order], block[order] * edge
        firsts = np.flatnonzero(np.diff(keys[order], prepend=-1))
        lows = np.minimum.reduceat(np.maximum(low[run], block), firsts)
        highs = np.maximum.reduceat(np.minimum(high[run] + 1, block + edge), firsts)
        for k, a, b in zip(number[run[firsts]].tolist(), lows, highs, strict=True):
            yield k, tuple(map(slice, a.tolist(), b.tolist()))


@loop
def _paint(
    start: np.ndarray, stop: np.ndarray, corner: int, slab: int, row: int, mask: np.ndarray
) -> None:
    for z in range(mask.shape[0]):
        for y in range(mask.shape[1]):
            left, run, beyond = corner + z * slab + y * row, 0, len(stop)
            while run < beyond:
                middle = (run + beyond) // 2
                run, beyond = (run, middle) if stop[middle] > left else (middle + 1, beyond)
            while run < len(start) and start[run] < left + mask.shape[2]:
                for x in range(max(start[run] - left, 0), min(stop[run] - left, mask.shape[2])):
                    mask[z, y, x] = True
                run += 1
