"""The regions of a `within` that holds several labels, and a graph cut along their borders."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from curvnet.graph.arrays.nearness import kd_tree
from curvnet.graph.editing import selected
from curvnet.graph.graph import Graph
from curvnet.graph.sampling import ImageSampler
from curvnet.kernels.blocks import Box
from curvnet.pipeline.opening.images import Image
from curvnet.pipeline.opening.kinds import parts_of, values_in

# A value marks a region if this share of its voxels equal their next neighbours. The soft rim of
# a mask does not. In an image of labels, at least the second share of the values are regions.
SOLID_SHARE, REGION_SHARE = 0.25, 0.5


class Regions(NamedTuple):
    """The labels in rising order, and the number of voxels that each has."""

    image: Image
    labels: np.ndarray
    voxels: np.ndarray

    @classmethod
    def of(cls, image: Image | None) -> "Regions | None":
        """None for a plain mask."""
        if image is None:
            return None
        counts, solid = Counter[int](), Counter[int]()
        for box in parts_of(image.shape):
            values = np.nan_to_num(values_in(image, box))
            if values.dtype.kind == "f" and (values != values.round()).any():
                return None
            is_solid = values != 0
            for axis in range(values.ndim):
                line = values.swapaxes(0, axis)
                is_solid.swapaxes(0, axis)[:-1] &= line[1:] == line[:-1]
            for total, chosen in ((counts, values != 0), (solid, is_solid)):
                found, number = np.unique(values[chosen].astype(int), return_counts=True)
                total.update(dict(zip(found.tolist(), number.tolist(), strict=True)))
        regions = sum(solid[x] >= SOLID_SHARE * counts[x] for x in counts)
        if regions < max(2, REGION_SHARE * len(counts)):
            return None
        return cls(image, *np.array(sorted(counts.items())).T)

    def numbers(self, box: Box) -> np.ndarray:
        """Each voxel's place among the `labels`, or −1 where it has none."""
        values = np.nan_to_num(values_in(self.image, box))
        return np.where(values != 0, self.labels.searchsorted(values), -1)

    def at(self, voxels: np.ndarray) -> np.ndarray:
        """The same for positions. One that has strayed outside goes with its nearest fellow."""
        shape, found = self.image.shape, np.zeros(len(voxels), int)
        index = np.rint(voxels).astype(int).clip(0, np.array(shape) - 1)
        grid = ImageSampler.blank(shape, np.ones(len(shape)))
        for group, box in grid.boxes(index, np.zeros(len(index))):
            found[group] = self.numbers(box)[*(index[group] - [x.start for x in box]).T]
        if (found < 0).all():
            return 0 * found
        return found[found >= 0][kd_tree(voxels[found >= 0]).query(voxels)[1]]


def cut_between(graph: Graph, group: np.ndarray) -> tuple[Graph, np.ndarray]:
    """Each edge between two groups is cut in its middle. The new points come last."""
    count, edges = len(group), graph.edges.numpy()
    is_cut = group[edges[:, 0]] != group[edges[:, 1]]
    ends = edges[is_cut].ravel()
    index = np.r_[:count, ends]
    cut = selected(graph, index, np.r_[edges[~is_cut], np.c_[ends, count + np.arange(len(ends))]])
    cut.points[count:] = graph.points[edges[is_cut]].mean(1).repeat_interleave(2, 0)
    return cut, group[index]
