"""What a path from a loose end can see: λ, and the curves that exist.

Positions and radii count the finest spacing. They are held for one block of the scan at a time.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.special import logit

from curvnet.graph.arrays.nearness import kd_tree
from curvnet.graph.editing import without
from curvnet.graph.filling import Tubes
from curvnet.graph.graph import Graph
from curvnet.graph.sampling import ImageSampler
from curvnet.graph.topology.grouping import Points
from curvnet.kernels.blocks import Box, size_of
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
    """The sites and curves of a whole scan, sorted so that a box costs only the slab it lies in."""

    def __init__(self, graph: Graph, support: Support, stretch: np.ndarray) -> None:
        self.support, self.stretch = support, stretch
        self._points, self._radius = graph.points.numpy(), graph.radius.numpy()
        seen = 1 - logit(support.sites.q.clip(FAINT_Q, 0.5)) / logit(FAINT_Q)
        self.seen = _Marks(support.sites.position, seen.astype(np.float32))
        numbers = np.arange(1, len(self._points) + 1, dtype=np.int32)
        self.nodes = _Marks(self._points / stretch, numbers)
        thick = without(graph, self._radius <= THIN_RADIUS)
        self.tubes = Tubes(thick, support.shape, stretch.tolist())

    @cached_property
    def _point_tree(self) -> KDTree:
        return kd_tree(self._points)

    def core_at(self, places: np.ndarray) -> np.ndarray:
        """The number of the node in whose core each place lies, plus one, or 0."""
        distance, node = self._point_tree.query(places)
        return (node + 1) * (distance < CORE * self._radius[node])


class _Marks:
    """A value for each position, which marks the voxels that surround it."""

    def __init__(self, positions: np.ndarray, values: np.ndarray) -> None:
        self._low, self._values = np.floor(positions).astype(int), values
        self._order = self._low[:, 0].argsort(kind="stable")
        self._first = self._low[self._order, 0]

    def in_box(self, box: Box, is_largest: bool) -> np.ndarray:
        """A flat grid with one more entry. A voxel gets its largest value, or else its last."""
        slab = slice(*self._first.searchsorted([box[0].start - 1, box[0].stop]))
        corner, sizes = np.array([x.start for x in box]), np.array(size_of(box))
        grid = np.zeros(sizes.prod() + 1, self._values.dtype)
        _mark(self._low, self._values, np.sort(self._order[slab]), corner, sizes, is_largest, grid)
        return grid


@loop
def _mark(
    low: np.ndarray,
    values: np.ndarray,
    which: np.ndarray,
    corner: np.ndarray,
    sizes: np.ndarray,
    is_largest: bool,
    grid: np.ndarray,
) -> None:
    for steps in range(1 << len(sizes)):
        for n in which:
            flat = 0
            for axis in range(len(sizes)):
                index = low[n, axis] - corner[axis] + (steps >> len(sizes) - 1 - axis & 1)
                if not 0 <= index < sizes[axis]:
                    break
                flat = flat * sizes[axis] + index
            else:
                grid[flat] = max(grid[flat], values[n]) if is_largest else values[n]


class Grids:
    """A box of the scan, as flat arrays with one more entry for all that lies outside it.

    Attributes:
        seen: How clearly λ shows a curve within a voxel, from 0 to 1.
        node: The number of a node within a voxel, plus one, or 0.
        in_tube: Whether the voxel lies in a thick curve.
        in_body: The same, or how surely it lies in what the detector takes for a vessel.
        allowed: Whether a path may enter it.
    """

    def __init__(self, scenery: Scenery, box: Box) -> None:
        support, stretch = scenery.support, scenery.stretch
        self._stretch, self._corner = stretch, np.array([span.start for span in box])
        self._sizes = np.array([span.stop for span in box]) - self._corner
        self._core_at = scenery.core_at
        self.seen, self.node = scenery.seen.in_box(box, True), scenery.nodes.in_box(box, False)
        self.in_body = self.in_tube = np.append(scenery.tubes[box], False)
        if support.body is not None:
            self.in_body = np.maximum(self.in_tube, np.append(support.body(box), False))
        self.allowed = np.ones(len(self.node), bool)
        self.allowed[-1] = False
        if support.region is not None:
            self.allowed[:-1] = support.region(box).ravel()

    def index(self, places: np.ndarray) -> np.ndarray:
        rows = np.ascontiguousarray(places, float).reshape(-1, places.shape[-1])
        return _flat(rows, self._stretch, self._corner, self._sizes).reshape(places.shape[:-1])

    def met(self, places: np.ndarray, voxels: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """The `node` at each wanted place, or else that of the tube in whose core it lies."""
        node = self.node[voxels] * wanted
        asked = wanted & self.in_tube[voxels] & (node == 0)
        if asked.any():
            node[asked] = self._core_at(places[asked])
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
