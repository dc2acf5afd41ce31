"""Grids that are 0 but for a few voxels, and are never held whole."""

import numpy as np
import torch
from numpy.typing import DTypeLike

from curvnet.graph.graph import Graph
from curvnet.io.geometry import Geometry
from curvnet.kernels import blocks


class SparseMask:
    """An array that is 1 at the listed voxels and 0 elsewhere. Only the slab asked for is made."""

    def __init__(self, index: np.ndarray, shape: tuple[int, ...], dtype: DTypeLike) -> None:
        self.shape, self.dtype = shape, np.dtype(dtype)
        self._index = index[index[:, 0].argsort()]
        self._first = self._index[:, 0].copy()

    def __getitem__(self, box: blocks.Box) -> np.ndarray:
        start, stop = box[0].start, box[0].stop
        first, *rest = self._index[slice(*self._first.searchsorted([start, stop]))].T
        slab = np.zeros((stop - start, *self.shape[1:]), self.dtype)
        slab[(first - start, *rest)] = 1
        return slab[(slice(None), *box[1:])]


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
