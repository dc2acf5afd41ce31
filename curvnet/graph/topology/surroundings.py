"""What a path from a loose end can see: λ, and the curves that exist.

Positions and radii count the finest spacing. They are held for one block of the scan at a time.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.special import logit

from curvnet.graph.arrays.marks import VoxelMarks
from curvnet.graph.arrays.nearness import kd_tree
from curvnet.graph.editing import without
from curvnet.graph.filling import Tubes
from curvnet.graph.graph import Graph
from curvnet.graph.sampling import ImageSampler
from curvnet.graph.topology.grouping import Points
from curvnet.kernels.blocks import Box
from curvnet.kernels.loops import loop

# Links can use the sites down to this q. Below it, λ counts as showing nothing.
FAINT_Q = 0.05
# Up to this radius, a tube is no wider than the voxels that its nodes mark.
THIN_RADIUS = 1.5
# A path meets a tube within this share of its radius. In a volume it would miss the axis itself.
CORE = 0.4


class Support(NamedTuple):
    """What a scan offers to follow.

    Attributes:
        sites: Those whose q is at least `FAINT_Q`, in voxels.
        image: With bright curves, if they are sure to be that.
        region: Gives a box of the mask outside which nothing may be found.
        body: Gives a box of the voxels that the detector takes to lie inside a vessel, as
            booleans or as shares from 0 to 1.
        owner: Gives a number for each of some positions in voxels. A node there gets it as its
            label, and passes it on to the points that are made from it.
    """

    sites: Points
    shape: tuple[int, ...]
    image: ImageSampler | None = None
    region: Callable[[Box], np.ndarray] | None = None
    body: Callable[[Box], np.ndarray] | None = None
    owner: Callable[[np.ndarray], np.ndarray] | None = None


class Scenery:
    """The sites and curves of a whole scan, indexed by their voxels."""

    def __init__(self, graph: Graph, support: Support, stretch: np.ndarray) -> None:
        self.support, self.stretch = support, stretch
        self._points, self._radius = graph.points.numpy(), graph.radius.numpy()
        seen = 1 - logit(support.sites.q.clip(FAINT_Q, 0.5)) / logit(FAINT_Q)
        self.seen = VoxelMarks(support.sites.position, seen, support.shape, True)
        numbers = 1.0 + np.arange(len(self._points))
        self.nodes = VoxelMarks(self._points / stretch, numbers, support.shape, False)
        thick = without(graph, self._radius <= THIN_RADIUS)
        self.tubes = Tubes(thick, support.shape, stretch.tolist())

    @cached_property
    def _point_tree(self) -> KDTree:
        return kd_tree(self._points)

    def core_at(self, places: np.ndarray) -> np.ndarray:
        """The number of the node in whose core each place lies, plus one, or 0."""
        distance, node = self._point_tree.query(places)
        return (node + 1) * (distance < CORE * self._radius[node])


class Grids:
    """A box of the scan, as flat arrays with one more entry for all that lies outside it.

    Attributes:
        in_tube: Whether the voxel lies in a thick curve.
        in_body: The same, or how surely it lies in what the detector takes for a vessel.
        allowed: Whether a path may enter it.
    """

    def __init__(self, scenery: Scenery, box: Box) -> None:
        support, stretch = scenery.support, scenery.stretch
        self._stretch, self._corner = stretch, np.array([span.start for span in box])
        self._sizes = np.array([span.stop for span in box]) - self._corner
        self._scenery = scenery
        self.in_body = self.in_tube = np.append(scenery.tubes[box], False)
        if support.body is not None:
            self.in_body = np.append(support.body(box), False)
            np.maximum(self.in_body, self.in_tube, out=self.in_body)
        self.allowed = np.ones(len(self.in_tube), bool)
        self.allowed[-1] = False
        if support.region is not None:
            self.allowed[:-1] = support.region(box).ravel()

    def index(self, places: np.ndarray) -> np.ndarray:
        rows = np.ascontiguousarray(places, float).reshape(-1, places.shape[-1])
        return _flat(rows, self._stretch, self._corner, self._sizes).reshape(places.shape[:-1])

    def seen(self, voxels: np.ndarray) -> np.ndarray:
        """How clearly λ shows a curve within a voxel of each, from 0 to 1."""
        return self._scenery.seen.at(voxels, self._corner, self._sizes)

    def node(self, voxels: np.ndarray) -> np.ndarray:
        """The number of a node within a voxel of each, plus one, or 0."""
        return self._scenery.nodes.at(voxels, self._corner, self._sizes).astype(int)

    def met(self, places: np.ndarray, voxels: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """The `node` at each wanted place, or else that of the tube in whose core it lies."""
        node = self.node(voxels) * wanted
        asked = wanted & self.in_tube[voxels] & (node == 0)
        if asked.any():
            node[asked] = self._scenery.core_at(places[asked])
        return node


@loop
def _flat(
    places: np.ndarray, stretch: np.ndarray, corner: np.ndarray, sizes: np.ndarray
) -> np.ndarray:
    flat = np.zeros(len(places), np.int64)
    for n in range(len(places)):
        for axis in range(len(sizes)):
            index = round(places[n, axis] / stretch[axis]) - corner[axis]
            if not 0 <= index < sizes[axis]:
                flat[n] = -1
                break
            flat[n] = flat[n] * sizes[axis] + index
    return flat
