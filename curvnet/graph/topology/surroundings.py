"""What a path from a loose end can see: λ, and the curves that exist.

Positions and radii count the finest spacing. They are held for one block of the scan at a time.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import logit

from curvnet.graph.arrays.marks import VoxelMarks
from curvnet.graph.arrays.nearness import Cells
from curvnet.graph.editing import without
from curvnet.graph.filling import Tubes
from curvnet.graph.graph import Graph
from curvnet.graph.sampling import ImageSampler
from curvnet.graph.topology.grouping import Points
from curvnet.kernels.blocks import Box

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


class Scenery(NamedTuple):
    """The sites and curves of a whole scan, whose `shape` has three axes.

    Attributes:
        seen: How clearly λ shows a curve within a voxel, from 0 to 1.
        nodes: The number of a node within a voxel, plus one, or 0.
        cells: The nodes, if any is thick.
    """

    shape: tuple[int, ...]
    seen: VoxelMarks
    nodes: VoxelMarks
    cells: Cells

    @classmethod
    def of(cls, graph: Graph, support: Support, stretch: np.ndarray) -> "Scenery":
        points, thickest = graph.points.numpy(), graph.radius.numpy().max(initial=0)
        seen = 1 - logit(support.sites.q.clip(FAINT_Q, 0.5)) / logit(FAINT_Q)
        return cls(
            (1, *map(int, support.shape))[-3:],
            VoxelMarks.of(support.sites.position, seen, support.shape, True),
            VoxelMarks.of(points / stretch, 1 + np.arange(len(points)), support.shape, False),
            Cells.of(points[: len(points) * (thickest > THIN_RADIUS)], CORE * thickest),
        )


def thick_tubes(graph: Graph, shape: tuple[int, ...], stretch: np.ndarray) -> Tubes:
    return Tubes(without(graph, graph.radius.numpy() <= THIN_RADIUS), shape, stretch.tolist())


class Grids(NamedTuple):
    """A box of the scan, with three axes. An array that the scan does not offer is empty.

    Attributes:
        in_tube: Whether the voxel lies in a thick curve.
        body, shares: Whether it lies in what the detector takes for a vessel, or how surely.
        allowed: Whether a path may enter it.
    """

    corner: tuple[int, ...]
    in_tube: np.ndarray
    body: np.ndarray
    shares: np.ndarray
    allowed: np.ndarray

    @classmethod
    def of(cls, tubes: Tubes, support: Support, box: Box) -> "Grids":
        def grid(values: np.ndarray | None, dtype: type = bool) -> np.ndarray:
            given = np.zeros((0, 0, 0)) if values is None else values
            return np.require(given, dtype, ["C", "W"]).reshape((1, *given.shape)[-3:])

        body, region = (None if x is None else x(box) for x in (support.body, support.region))
        is_mask = body is None or body.dtype == bool
        inside = grid(body if is_mask else None), grid(None if is_mask else body, np.float32)
        return cls((0, *(int(x.start) for x in box))[-3:], grid(tubes[box]), *inside, grid(region))
