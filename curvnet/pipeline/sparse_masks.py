"""Masks that are never held whole: only the box that is asked for is made."""

import math
import zlib
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import DTypeLike

from curvnet.graph.graph import Graph
from curvnet.io.geometry import Geometry
from curvnet.kernels.blocks import Box, overlap, size_of, widened, within


class SparseMask:
    """An array that is 1 at the listed voxels and 0 elsewhere."""

    def __init__(self, index: np.ndarray, shape: tuple[int, ...], dtype: DTypeLike) -> None:
        self.shape, self.dtype = shape, np.dtype(dtype)
        self._index = index[index[:, 0].argsort()]
        self._first = self._index[:, 0].copy()

    def __getitem__(self, box: Box) -> np.ndarray:
        index = self._index[slice(*self._first.searchsorted([box[0].start, box[0].stop]))]
        index, part = index - [span.start for span in box], np.zeros(size_of(box), self.dtype)
        part[tuple(index[((index >= 0) & (index < part.shape)).all(1)].T)] = 1
        return part


class PackedMask:
    """The union of its `parts`, each a box with its `packed` voxels."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.shape, self.dtype = shape, np.dtype(bool)
        self.parts: list[tuple[Box, np.ndarray]] = []

    def __getitem__(self, box: Box) -> np.ndarray:
        mask = np.zeros(size_of(box), bool)
        for own, bits in self.parts:
            if (common := overlap(own, box)) is not None:
                (rows, *rest), sizes = within(common, own), size_of(own)[1:]
                start, stop = (x * math.prod(sizes) for x in (rows.start, rows.stop))
                part = np.frombuffer(zlib.decompress(bits.data), np.uint8)[start // 8 :]
                part = np.unpackbits(part, count=stop - start + start % 8)[start % 8 :]
                mask[within(common, box)] |= part.reshape(-1, *sizes)[:, *rest].view(bool)
        return mask

    def only(self, box: Box) -> "PackedMask":
        """A mask that is the same within the box, and may be empty elsewhere."""
        mask = PackedMask(self.shape)
        mask.parts = [part for part in self.parts if overlap(part[0], box)]
        return mask


def packed(mask: np.ndarray) -> np.ndarray:
    return np.frombuffer(zlib.compress(np.packbits(mask).data, 1), np.uint8)


def padded(
    read: Callable[[Box], np.ndarray], box: Box, shape: Sequence[int], mode: Any = "constant"
) -> np.ndarray:
    """A box with one more voxel on every side. `mode` says what lies beyond the scan."""
    wide = widened(box, 1, shape)
    ends = [(1 - a.start + b.start, 1 + a.stop - b.stop) for a, b in zip(box, wide, strict=True)]
    return np.ascontiguousarray(np.pad(read(wide), ends, mode))


def centre_line_mask(graph: Graph, geometry: Geometry, dtype: DTypeLike = bool) -> SparseMask:
    """The voxels of the graph's points, joined by lines one voxel thin."""
    voxels = (graph.points / torch.tensor(geometry.spacing)).round()
    start, end = voxels[graph.edges].unbind(1)
    steps = (end - start).abs().amax(1).long()
    edge = torch.repeat_interleave(steps)
    along = (torch.arange(len(edge)) - (steps.cumsum(0) - steps)[edge]) / steps[edge]
    index = torch.cat([voxels, start[edge].lerp(end[edge], along[:, None]).round()]).long()
    index = index.clamp(min=0).minimum(torch.tensor(geometry.shape) - 1)
    return SparseMask(index.numpy(), geometry.shape, dtype)
