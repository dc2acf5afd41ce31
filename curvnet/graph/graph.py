"""Points on centre-lines, and the edges that link them."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace

import numpy as np
import torch
from torch import Tensor

from curvnet.errors import check_count, check_number
from curvnet.fields import spacing_of
from curvnet.graph import editing, hierarchy, measure
from curvnet.graph.branches import Branches
from curvnet.graph.filling import Tubes
from curvnet.graph.walking import walk

# The `type` of a cell body, as in SWC.
SOMA = 1

Point = Tensor | np.ndarray | Sequence[float]


@dataclass(frozen=True, eq=False)
class Graph:
    """An undirected graph of centre-lines, held in CPU tensors.

    Attributes:
        points: Positions as index × spacing, in array order, shape ``(N, D)``.
        edges: Pairs of indices into ``points``, ``torch.long``, shape ``(M, 2)``.
        radius: The structure's radius in the units of ``points``, shape ``(N,)``.
        tangent: Unit vectors along the structure, without a sign, shape ``(N, D)``.
        q: The probability of each point, shape ``(N,)``.
        label: From `trace_mask`, the object that each point belongs to, shape ``(N,)``.
        root: Whether each point is a root, shape ``(N,)``. A soma is one, and `rooted` sets them.
        type: Each point's type in SWC, shape ``(N,)``: 1 for a soma, and 0 if it is unknown.
        intensity: The image's value at each point of a traced vessel, shape ``(N,)``.

    The last four may be None.
    """

    points: Tensor
    edges: Tensor
    radius: Tensor
    tangent: Tensor
    q: Tensor
    _: KW_ONLY
    label: Tensor | None = None
    root: Tensor | None = None
    type: Tensor | None = None
    intensity: Tensor | None = None

    def __post_init__(self) -> None:
        optional = "label", "root", "type", "intensity"
        fields = {k: x for k, x in vars(self).items() if x is not None or k not in optional}
        for name, value in fields.items():
            if not isinstance(value, Tensor):
                raise TypeError(f"{name} is a {type(value).__name__}: pass a torch.Tensor")
            if value.device.type != "cpu":
                raise ValueError(f"{name} is on {value.device}: pass {name}.cpu()")
        _check_skeleton(self.points, self.edges)
        n, d = self.points.shape
        for name in list(fields)[2:]:
            shape = (n, d) if name == "tangent" else (n,)
            if (actual := tuple(fields[name].shape)) != shape:
                raise ValueError(f"{name} has shape {actual}, but for these points pass {shape}")
        if self.root is not None and self.root.dtype != torch.bool:
            raise TypeError(f"root is {self.root.dtype}: pass a boolean for each point")

    def __repr__(self) -> str:
        n, d = self.points.shape
        return f"Graph({n} points in {d}D, {len(self.edges)} edges)"

    @classmethod
    def from_edges(cls, points: Tensor, edges: Tensor, radius: Tensor | float = 1.0) -> "Graph":
        """A graph known for certain, such as a tracing: q is 1 and tangents follow the edges."""
        _check_skeleton(points, edges)
        chords = points[edges[:, 1]] - points[edges[:, 0]]
        ends, chords = edges.flatten(), chords.repeat_interleave(2, dim=0)
        # Turn each point's chords to agree with its longest one before adding them up.
        by_length = chords.norm(dim=1).argsort()
        rank = torch.arange(len(ends))
        longest = torch.full((len(points),), -1).scatter_reduce(0, ends[by_length], rank, "amax")
        agrees = (chords * chords[by_length[longest[ends]]]).sum(1, keepdim=True) >= 0
        tangent = torch.zeros_like(points).index_add(0, ends, torch.where(agrees, chords, -chords))
        tangent[~tangent.any(1), -1] = 1
        tangent = tangent / tangent.norm(dim=1, keepdim=True)
        ones = points.new_ones(len(points))
        radius = radius if isinstance(radius, Tensor) else radius * ones
        return cls(points, edges, radius, tangent, ones)

    @property
    def degree(self) -> Tensor:
        """The number of edges at each point, shape ``(N,)``: 1 at an end, 3 or more at a fork."""
        return torch.bincount(self.edges.flatten(), minlength=len(self.points))

    def polylines(self, *, through_crossings: bool = False) -> list[Tensor]:
        """The ordered point indices of each curve between junctions, ends and roots.

        Every edge lies on exactly one polyline. A ring repeats its first index, and a lone point
        is a polyline of one.

        Args:
            through_crossings: Where exactly four branches meet, go straight on instead of stopping.
        """
        indices, sizes = walk(self, through_crossings=through_crossings)
        return list(torch.from_numpy(indices).split(sizes.tolist())) if len(sizes) else []

    def spanning_forest(self) -> "Graph":
        """The same points with the shortest set of edges that keeps each piece connected."""
        from scipy.sparse import csr_array
        from scipy.sparse.csgraph import minimum_spanning_tree

        n, points = len(self.points), self.points.detach().double().numpy()
        if not len(self.edges):
            return self
        low, high = np.sort(self.edges.numpy(), axis=1).T
        links = csr_array((np.ones(len(low)), (low, high)), shape=(n, n)).tocoo()  # merges repeats
        # SciPy reads a weight of 0 as no edge.
        lengths = np.linalg.norm(points[links.row] - points[links.col], axis=1).clip(min=1e-300)
        ends = links.row.astype(np.int32), links.col.astype(np.int32)
        forest = minimum_spanning_tree(csr_array((lengths, ends), shape=(n, n))).tocoo()
        return replace(self, edges=torch.from_numpy(np.stack([forest.row, forest.col], 1)).long())

    def branch_table(self, *, step: float | None = None) -> dict[str, Tensor]:
        """Columns with one row per branch, in the order of `polylines` and the units of ``points``.

        ==================  ==============================================================
        ``branch``          The branch's number.
        ``start``, ``end``  The indices of its first and last point.
        ``length``          Its length along the curve. Its gradient reaches the points.
        ``mean_radius``     Its radius, averaged over that length.
        ``tortuosity``      Length over the distance between its ends; infinite for a ring.
        ``mean_curvature``  Its turn in radians per unit length, 1 / r on a circle.
        ``min_radius``      Its least radius, and ``max_radius`` its greatest.
        ``volume``          That of its tube, or in 2D its area.
        ``kind``            0 for a tip, which has one loose end; 1 for an inner branch; 2 for a
                            ring; 3 for a lone one, with two loose ends.
        ``label``           If the graph has one.
        ``mean_intensity``  If the graph has an `intensity`.
        ``parent``          If it has a `root`: the branch that leads to this one, or −1.
        ``generation``      The number of branches between it and the root.
        ``strahler``        1 for a tip, and one more where two of the highest order join.
        ==================  ==============================================================

        Args:
            step: The length of the chords between which turns are measured. A longer one ignores
                more noise. By default three times the median edge.
        """
        return measure.branch_table(self, step)

    def junction_table(self, *, reach: float | None = None) -> dict[str, Tensor]:
        """Columns with one row per pair of branches at a junction, so three rows for a fork.

        ==========================  ======================================================
        ``junction``                The index of the junction's point.
        ``x``, ``y`` and ``z``      Its position. ``x`` is the last axis; 2D has no ``z``.
        ``branch_a``, ``branch_b``  The two branches, numbered as in `branch_table`.
        ``angle``                   The angle between them in degrees; 180 is straight on.
        ==========================  ======================================================

        Args:
            reach: The length of branch to which each direction is fitted. By default five times
                the median edge.
        """
        return measure.junction_table(self, reach)

    def summary(self) -> dict[str, float]:
        """The total ``length`` and ``volume``, the ``mean_radius`` over that length, and the number
        of ``branches``, ``junctions``, ``ends``, ``pieces`` and ``loops``."""
        totals = measure.summary(self, np.zeros(len(self.points), int), 1)
        return {name: column.item() for name, column in totals.items()}

    def prune(self, length: float) -> "Graph":
        """Without the side branches that are shorter than this, in the units of ``points``.

        It goes on until there is none. Pieces, loops and roots stay, and so does the longer prong
        of a forked tip.
        """
        check_number("length", length)
        before, graph = None, self
        while graph is not before:
            branches = Branches(graph)
            twigs = editing.twigs_of(graph, branches)
            worth = branches.length[twigs >> 1] - length
            before, graph = graph, editing.without_twigs(graph, branches, twigs, worth)
        return graph

    def rooted(self, point: Point) -> "Graph":
        """The same with a `root` in each piece, which orders `branch_table` and an SWC file.

        The graph's nearest point becomes one, or an end within a diameter of that, or a junction
        within a radius. Each other piece keeps its root, or gets its nearest end. Like all
        positions here, `point` is in the order and units of ``points``.
        """
        return hierarchy.rooted(self, point)

    def path(self, start: Point, end: Point) -> "Graph":
        """The shortest way between the graph's nearest points to these, with its points in order.

        Raises:
            ValueError: If they lie in different pieces.
        """
        return hierarchy.path(self, start, end)

    def sholl(self, centre: Point, radii: Point) -> Tensor:
        """How often the curves cross a sphere, or in 2D a circle, of each of these radii."""
        return torch.as_tensor(hierarchy.sholl(self, centre, radii))

    def fill(self, shape: Sequence[int], spacing: Sequence[float] | None = None) -> Tensor:
        """The tubes as a boolean mask of this shape, whose voxels lie at index × spacing."""
        if len(shape) != self.points.shape[1]:
            raise ValueError(f"shape is {shape}, but this is a {self}: pass one size per axis")
        box = tuple(slice(0, check_count("a size in shape", int(size), 1)) for size in shape)
        return torch.from_numpy(Tubes(self, shape, spacing_of(spacing, len(shape)))[box])


def _check_skeleton(points: Tensor, edges: Tensor) -> None:
    if points.ndim != 2 or points.shape[1] not in (2, 3) or not points.is_floating_point():
        raise ValueError(
            f"points is {points.dtype} of shape {tuple(points.shape)}: "
            "pass floats of shape (N, 2) or (N, 3)"
        )
    if edges.ndim != 2 or edges.shape[1] != 2 or edges.dtype != torch.long:
        raise ValueError(
            f"edges is {edges.dtype} of shape {tuple(edges.shape)}: pass torch.long of shape (M, 2)"
        )
    if len(named := edges.numpy(force=True)) and (named.min() < 0 or named.max() >= len(points)):
        raise ValueError(
            f"edges names points {int(edges.min())} to {int(edges.max())}, "
            f"but there are {len(points)}: pass indices into points, counted from 0"
        )
