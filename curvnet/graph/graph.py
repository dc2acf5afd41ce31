"""Points on centre-lines, and the edges that link them."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace

import numpy as np
import torch
from torch import Tensor

from curvnet.errors import check_count, check_number
from curvnet.fields import spacing_of
from curvnet.graph import editing, hierarchy, measure, profiles
from curvnet.graph.arrays.branches import Branches
from curvnet.graph.arrays.reachability import adjacency
from curvnet.graph.arrays.walking import walk
from curvnet.graph.fibres import corners, whole_fibres
from curvnet.graph.filling import Tubes
from curvnet.graph.hierarchy import Point

# The `type` of a cell body, as in SWC.
SOMA = 1


@dataclass(frozen=True, eq=False)
class Graph:
    """Centre-lines, as points and the edges that link them.

    `trace`, `trace_scan` and `trace_mask` give a graph, and `Graph.from_edges` makes one from your
    own tracing. Its methods measure it, or return a changed copy.

    An *end* is a point with one edge, and a *junction* is a point with three or more. A *branch* is
    the curve from one end, junction or root to the next. A *piece* is a set of points that edges
    connect, such as one whole tree.

    There are N points and M edges in D = 2 or 3 dimensions. All tensors lie on the CPU. The last
    four fields are passed by keyword, and are None where they are not known.

    Attributes:
        points: Positions, floats of shape ``(N, D)``, in array order, which is (y, x) or (z, y, x).
            A position is the voxel's index times the spacing, so it is in physical units if the
            scan has a spacing, and in pixels otherwise.
        edges: Pairs of valid indices into `points`, ``torch.long`` of shape ``(M, 2)``. An edge has
            no direction.
        radius: Half the structure's width at each point, in the units of `points`, shape ``(N,)``.
        tangent: The direction of the curve at each point, as unit vectors in array order, shape
            ``(N, D)``. A tangent and its negative mean the same.
        q: The probability, from 0 to 1, that each point lies on a real structure, shape ``(N,)``.
        label: The number of the object that each point belongs to, shape ``(N,)``. `trace_mask`
            gives it.
        root: Whether a tree starts at each point, booleans of shape ``(N,)``. A soma (a cell body)
            is a root, and `rooted` sets others.
        type: Each point's type as in an SWC file, shape ``(N,)``. It is 1 for a soma, and 0 if it
            is unknown.
        intensity: The scan's value at each point, shape ``(N,)``. `process_scan` gives it for
            vessels and masks.

    Example:
        A stem of length 4 that forks into two arms of length 5:

        >>> import torch
        >>> import curvnet
        >>> points = torch.tensor([[3.0, 0], [3, 4], [0, 8], [6, 8]])
        >>> graph = curvnet.Graph.from_edges(points, torch.tensor([[0, 1], [1, 2], [1, 3]]))
        >>> graph
        Graph(4 points in 2D, 3 edges)
        >>> graph.points[graph.degree == 3].tolist()  # The junction, as (y, x).
        [[3.0, 4.0]]
        >>> graph.summary()["length"]
        14.0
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
        _check_points_and_edges(self.points, self.edges)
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
        """Make a graph from points and edges alone, such as a tracing of your own.

        Args:
            points: Positions in array order, shape ``(N, 2)`` or ``(N, 3)``, as in `Graph`.
            edges: Pairs of indices into `points`, shape ``(M, 2)``, as in `Graph`.
            radius: Half the structure's width, in the units of `points`. Pass one number for all
                points, which must not be negative, or a tensor of shape ``(N,)``.

        Returns:
            A graph whose probability `q` is 1 everywhere, and whose `tangent` (the direction of the
            curve) follows the edges. A point without edges gets a tangent along x.

        Example:
            >>> import torch
            >>> import curvnet
            >>> points = torch.tensor([[0.0, 0], [5, 0]])  # A line along y.
            >>> line = curvnet.Graph.from_edges(points, torch.tensor([[0, 1]]), radius=2)
            >>> line.tangent.abs().tolist()
            [[1.0, 0.0], [1.0, 0.0]]
            >>> line.radius.tolist(), line.q.tolist()
            ([2.0, 2.0], [1.0, 1.0])
        """
        _check_points_and_edges(points, edges)
        chords = points[edges[:, 1]] - points[edges[:, 0]]
        ends, chords = edges.flatten(), chords.repeat_interleave(2, dim=0)
        # Two edges that point opposite ways would cancel. So each edge at a point is flipped to
        # agree with the longest one there, before they are added up.
        by_length = chords.norm(dim=1).argsort()
        rank = torch.arange(len(ends))
        longest = torch.full((len(points),), -1).scatter_reduce(0, ends[by_length], rank, "amax")
        agrees = (chords * chords[by_length[longest[ends]]]).sum(1, keepdim=True) >= 0
        tangent = torch.zeros_like(points).index_add(0, ends, torch.where(agrees, chords, -chords))
        tangent[~tangent.any(1), -1] = 1
        tangent = tangent / tangent.norm(dim=1, keepdim=True)
        ones = points.new_ones(len(points))
        radius = radius if isinstance(radius, Tensor) else check_number("radius", radius) * ones
        return cls(points, edges, radius, tangent, ones)

    @property
    def degree(self) -> Tensor:
        """The number of edges at each point, shape ``(N,)``.

        It is 0 at a lone point, 1 at an end, 2 along a curve, and 3 or more at a junction.
        """
        if self.edges.is_cpu:  # NumPy counts several times as fast.
            return torch.from_numpy(np.bincount(self.edges.numpy().ravel(), None, len(self.points)))
        return torch.bincount(self.edges.flatten(), minlength=len(self.points))

    def polylines(self, *, through_crossings: bool = False) -> list[Tensor]:
        """List the points of each branch in order, to draw the branch or to walk along it.

        Every edge lies on exactly one branch.

        Args:
            through_crossings: Where exactly four branches meet, join them into the two straightest
                curves instead of stopping. This suits fibres that cross in a picture.

        Returns:
            One tensor of indices into `points` for each branch. A junction appears in each of its
            branches. A closed ring repeats its first index at its end, and a point without edges is
            a branch of one index.

        Example:
            Four arms that meet at point 0, like a plus sign:

            >>> import torch
            >>> import curvnet
            >>> points = torch.tensor([[5.0, 5], [5, 0], [5, 10], [0, 5], [10, 5]])
            >>> edges = torch.tensor([[1, 0], [0, 2], [3, 0], [0, 4]])
            >>> cross = curvnet.Graph.from_edges(points, edges)
            >>> [line.tolist() for line in cross.polylines()]
            [[1, 0], [0, 2], [3, 0], [0, 4]]
            >>> [line.tolist() for line in cross.polylines(through_crossings=True)]
            [[1, 0, 2], [3, 0, 4]]
        """
        indices, sizes = walk(self, through_crossings=through_crossings)
        return list(torch.from_numpy(indices).split(sizes.tolist())) if len(sizes) else []

    def fibres(self) -> list[Tensor]:
        """List the points of each whole fibre in order, such as a filament, a worm or a root.

        A fibre is followed through crossings by its bend, its radius and its `intensity`. It may
        share a stretch with another, and it runs only along edges. Only stubs are left out:
        branches of a few widths that touch a fibre, and that none runs along.

        Returns:
            One tensor of indices into `points` for each fibre. As in `polylines`, a ring repeats
            its first index at its end, and a point without edges has one index.

        Example:
            Two lines that cross at a shallow angle share the edge from point 2 to point 3:

            >>> import torch
            >>> import curvnet
            >>> points = torch.tensor([[0.0, 0], [20, 0], [10, 50], [10, 60], [0, 110], [20, 110]])
            >>> edges = torch.tensor([[0, 2], [1, 2], [2, 3], [3, 4], [3, 5]])
            >>> [x.tolist() for x in curvnet.Graph.from_edges(points, edges).fibres()]
            [[0, 2, 3, 5], [1, 2, 3, 4]]
        """
        cut = replace(self, root=corners(replace(self, root=None)))
        return [torch.from_numpy(x) for x in whole_fibres(cut)]

    def spanning_forest(self) -> "Graph":
        """Open every loop at its least likely edge, so that only trees are left.

        Of edges with the same `q`, the thinnest goes, and of those the longest.

        Use it for structures that cannot have loops, such as neurons.

        Returns:
            A graph with the same points, and just enough of its edges to connect whatever
            was connected. The edges may come in a new order.

        Example:
            A triangle with sides of 3, 4 and 5 loses the side of 5:

            >>> import torch
            >>> import curvnet
            >>> points = torch.tensor([[0.0, 0], [3, 0], [0, 4]])
            >>> triangle = curvnet.Graph.from_edges(points, torch.tensor([[0, 1], [1, 2], [2, 0]]))
            >>> totals = triangle.spanning_forest().summary()
            >>> totals["loops"], totals["length"]
            (0, 7.0)
        """
        from scipy.sparse import csr_array
        from scipy.sparse.csgraph import minimum_spanning_tree

        n, points = len(self.points), self.points.detach().double().numpy()
        if not len(self.edges):
            return self
        low, high = np.sort(self.edges.numpy(), axis=1).T
        links = csr_array((np.ones(len(low)), (low, high)), shape=(n, n)).tocoo()  # merges repeats
        ends, q, radius = (
            np.c_[links.row, links.col],
            *(x.numpy(force=True) for x in (self.q, self.radius)),
        )
        lengths = np.linalg.norm(points[links.row] - points[links.col], axis=1)
        rank = np.lexsort((lengths, -radius[ends].min(1), -q[ends].mean(1))).argsort()
        forest = minimum_spanning_tree(adjacency(ends, n, 1.0 + rank)).tocoo()
        return replace(self, edges=torch.from_numpy(np.stack([forest.row, forest.col], 1)).long())

    def branch_table(self, *, step: float | None = None) -> dict[str, Tensor]:
        """Measure the length, radius and shape of each branch.

        Args:
            step: Curvature is measured from the turns between straight steps of about this length.
                It must be finite and above 0. A longer step ignores more noise. By default it is
                three times the median length of an edge.

        Returns:
            A dictionary of columns. Each is a tensor with one value for each branch, in the order
            of `polylines`. Lengths are in the units of `points`.

            - ``branch``: The branch's number, from 0.
            - ``start``, ``end``: The indices of its first and last point.
            - ``length``: Its length along the curve. This is the one column that passes gradients
              back to `points`.
            - ``mean_radius``: Its radius, averaged over its length.
            - ``tortuosity``: Its length divided by the distance between its ends. That is 1 for a
              straight branch, and infinite for a ring.
            - ``mean_curvature``: How much it turns, in radians per unit of length. On a circle of
              radius r that is 1 / r.
            - ``min_radius``, ``max_radius``: Its least and greatest radius.
            - ``volume``: The volume of its tube, or in 2D its area.
            - ``kind``: 0 for a tip, which has one loose end; 1 for an inner branch, which has none;
              2 for a ring; and 3 for a lone branch, which has two, or a lone point.

            A graph with a `label` also gives ``label``, and one with an `intensity` gives
            ``mean_intensity``. A graph with a `root` (see `rooted`) gives three more.

            - ``parent``: The number of the branch that leads to this one, or −1 at a root.
            - ``generation``: The number of branches between it and the root.
            - ``strahler``: Its Strahler order. That is 1 for a tip, and rises by one where two
              branches of the highest order join.

        Example:
            A stem of length 4 that forks into two arms of length 5, all 2 wide:

            >>> import torch
            >>> import curvnet
            >>> points = torch.tensor([[3.0, 0], [3, 4], [0, 8], [6, 8]])
            >>> edges = torch.tensor([[0, 1], [1, 2], [1, 3]])
            >>> table = curvnet.Graph.from_edges(points, edges, radius=1).branch_table()
            >>> table["length"].tolist()
            [4.0, 5.0, 5.0]
            >>> table["volume"].tolist()  # In 2D, the areas.
            [8.0, 10.0, 10.0]
        """
        return measure.branch_table(self, step)

    def junction_table(self, *, reach: float | None = None) -> dict[str, Tensor]:
        """Measure the angles between the branches at each junction.

        Each branch's direction is that of a straight line fitted to its first part.

        Args:
            reach: The length of that part, finite and above 0, in the units of `points`. A longer
                one ignores more noise. By default it is five times the median length of an edge.

        Returns:
            A dictionary of columns. Each is a tensor with one value for each pair of branches that
            meet, so a fork of three branches gives three rows.

            - ``junction``: The index of the junction's point.
            - ``x``, ``y``, ``z``: Its position. ``x`` is the last column of `points`, and a 2D
              graph has no ``z``.
            - ``branch_a``, ``branch_b``: The two branches, numbered as in `branch_table`.
            - ``angle``: The angle between them in degrees. 180 is straight on.

        Example:
            A junction in the shape of a T:

            >>> import torch
            >>> import curvnet
            >>> points = torch.tensor([[0.0, 0], [0, 5], [0, 10], [5, 5]])
            >>> graph = curvnet.Graph.from_edges(points, torch.tensor([[0, 1], [1, 2], [1, 3]]))
            >>> graph.junction_table()["angle"].round().tolist()
            [180.0, 90.0, 90.0]
        """
        return measure.junction_table(self, reach)

    def summary(self) -> dict[str, float]:
        """Measure the whole graph: its total length and volume, and how many parts it has.

        Returns:
            A dictionary of Python numbers, in the units of `points`.

            - ``length``: The total length of the curves.
            - ``volume``: The total volume of their tubes, or in 2D the area. Tubes overlap a little
              at junctions, and the overlap counts for each.
            - ``mean_radius``: The radius, averaged over the length.
            - ``branches``, ``junctions``, ``ends``, ``pieces``: How many there are of each, as
              `Graph` defines them. A point without edges counts as one branch.
            - ``loops``: The number of edges that must be cut to leave only trees.

        Example:
            A triangle with sides of 3, 4 and 5:

            >>> import torch
            >>> import curvnet
            >>> points = torch.tensor([[0.0, 0], [3, 0], [0, 4]])
            >>> triangle = curvnet.Graph.from_edges(points, torch.tensor([[0, 1], [1, 2], [2, 0]]))
            >>> totals = triangle.summary()
            >>> totals["length"], totals["pieces"], totals["loops"], totals["ends"]
            (12.0, 1, 1, 0)
        """
        totals = measure.summary(self, np.zeros(len(self.points), int), 1)
        return {name: column.item() for name, column in totals.items()}

    def prune(self, length: float) -> "Graph":
        """Remove short side branches, such as those that noise or a rough wall leaves.

        A side branch runs from a junction to a loose end. Removing some can turn an inner branch
        into a side branch, so pruning repeats until no short one is left. No separate piece, loop
        or root is ever removed. Where a curve ends in a fork of short prongs, the longest prong
        stays.

        Args:
            length: Side branches shorter than this are removed. It is finite, not negative, and in
                the units of `points`.

        Returns:
            The graph without those branches. The points that are left are numbered anew.

        Example:
            A line of length 20 with a side branch of length 2:

            >>> import torch
            >>> import curvnet
            >>> points = torch.tensor([[0.0, 0], [0, 10], [0, 20], [2, 10]])
            >>> graph = curvnet.Graph.from_edges(points, torch.tensor([[0, 1], [1, 2], [1, 3]]))
            >>> graph.summary()["length"], graph.prune(3).summary()["length"]
            (22.0, 20.0)
        """
        check_number("length", length)
        before, graph = None, self
        while graph is not before:
            branches = Branches(graph)
            twigs = editing.twigs_of(graph, branches)
            spare_length = branches.length[twigs >> 1] - length
            before, graph = graph, editing.without_twigs(graph, branches, twigs, spare_length)
        return graph

    def rooted(self, point: Point) -> "Graph":
        """Choose the root, the point at which a tree starts.

        With roots, `branch_table` gives each branch's parent, generation and Strahler order, and an
        SWC file starts from them.

        The graph's point nearest to `point` becomes the root. If an end lies within its own
        diameter of that point, or a junction or an earlier root within its own radius, it is taken
        instead, so that the root does not cut off a tiny branch. Every other piece keeps its root,
        or else gets its end that lies nearest to `point`.

        Args:
            point: A position of D finite numbers, in the order and units of `points`. It need not
                lie on the graph.

        Returns:
            The same graph with its `root` set, at exactly one point of each piece.

        Example:
            A stem that forks into two arms, rooted at the foot of the stem:

            >>> import torch
            >>> import curvnet
            >>> points = torch.tensor([[3.0, 0], [3, 4], [0, 8], [6, 8]])
            >>> graph = curvnet.Graph.from_edges(points, torch.tensor([[0, 1], [1, 2], [1, 3]]))
            >>> tree = graph.rooted((3, -1))
            >>> tree.root.tolist()
            [True, False, False, False]
            >>> table = tree.branch_table()
            >>> table["parent"].tolist(), table["strahler"].tolist()
            ([-1, 0, 0], [2, 1, 1])
        """
        return hierarchy.rooted(self, point)

    def path(self, start: Point, end: Point) -> "Graph":
        """Find the shortest way along the curves from one position to another.

        Args:
            start: A position of D finite numbers, in the order and units of `points`. The path
                starts at the graph's point that lies nearest to it.
            end: Likewise, where the path ends.

        Returns:
            A graph of the path alone, with its points in order from `start` to `end`.

        Raises:
            ValueError: If no edges connect the two points, or the graph is empty.

        Example:
            From the tip of one arm of a fork, through the junction, to the tip of the other:

            >>> import torch
            >>> import curvnet
            >>> points = torch.tensor([[3.0, 0], [3, 4], [0, 8], [6, 8]])
            >>> graph = curvnet.Graph.from_edges(points, torch.tensor([[0, 1], [1, 2], [1, 3]]))
            >>> path = graph.path((0, 8), (6, 8))
            >>> path.points.tolist()
            [[0.0, 8.0], [3.0, 4.0], [6.0, 8.0]]
        """
        return hierarchy.path(self, start, end)

    def profile(self) -> dict[str, Tensor]:
        """Measure a single path point by point, as `path` or `Result.path` gives it.

        Returns:
            A dictionary of columns, each a tensor with one value for each point. They run from the
            end that is a root, or else from the end that comes first in `points`.

            - ``distance``: The length along the path so far, in the units of `points`.
            - ``radius``, ``q``: As in the graph. So is ``intensity``, if the graph has one.
            - ``curvature``: How much it turns. On a circle of radius r that is 1 / r.
            - ``x``, ``y``, ``z``: The position. A 2D graph has no ``z``.

        Raises:
            ValueError: If the graph is empty, forks, or has several pieces.

        Example:
            >>> import torch
            >>> import curvnet
            >>> points = torch.tensor([[0.0, 0], [3, 4], [6, 8]])
            >>> line = curvnet.Graph.from_edges(points, torch.tensor([[0, 1], [1, 2]]))
            >>> line.profile()["distance"].tolist()
            [0.0, 5.0, 10.0]
        """
        columns = profiles.profile(self, self.q.numpy(force=True)).items()
        return {name: torch.from_numpy(x.copy()).to(self.points.dtype) for name, x in columns}

    def sholl(self, centre: Point, radii: Point) -> Tensor:
        """Count how often the curves cross spheres around a centre, or in 2D circles.

        This is Sholl analysis. It shows how a neuron branches with distance from its cell body.

        Args:
            centre: A position of D finite numbers, in the order and units of `points`.
            radii: The radii of the K spheres, finite and not negative, in the units of `points`.

        Returns:
            The number of crossings for each radius, integers of shape ``(K,)``.

        Example:
            A stem that forks at a distance of 4, into arms that end at about 8.5:

            >>> import torch
            >>> import curvnet
            >>> points = torch.tensor([[3.0, 0], [3, 4], [0, 8], [6, 8]])
            >>> graph = curvnet.Graph.from_edges(points, torch.tensor([[0, 1], [1, 2], [1, 3]]))
            >>> graph.sholl((3, 0), [2, 6, 10]).tolist()
            [1, 2, 0]
        """
        return torch.as_tensor(hierarchy.sholl(self, centre, radii))

    def fill(self, shape: Sequence[int], spacing: Sequence[float] | None = None) -> Tensor:
        """Draw the curves as solid tubes of their radius, which gives a segmentation mask.

        A tube has round ends. One that is thinner than a voxel is still drawn without gaps, and
        whatever lies outside the mask is cut off.

        Args:
            shape: The size of the mask, ``(H, W)`` or ``(Z, H, W)``. Usually it is the scan's.
            spacing: The size of a voxel along each axis, above 0, in the order and units of
                `points`. By default it is 1. A voxel's centre lies at its index times the spacing.

        Returns:
            A boolean tensor of that shape, true where a voxel's centre lies within a tube.

        Raises:
            ValueError: If a size in `shape` is not above 0, a point or a radius is not finite, or a
                radius is negative.

        Example:
            A tube of radius 1.5 along row 2 covers rows 1 to 3:

            >>> import torch
            >>> import curvnet
            >>> points = torch.tensor([[2.0, 0], [2, 5]])
            >>> line = curvnet.Graph.from_edges(points, torch.tensor([[0, 1]]), radius=1.5)
            >>> line.fill((5, 6)).sum(dim=1).tolist()
            [0, 6, 6, 6, 0]
        """
        if len(shape) != self.points.shape[1]:
            raise ValueError(f"shape is {shape}, but this is a {self}: pass one size per axis")
        box = tuple(slice(0, check_count("a size in shape", int(size), 1)) for size in shape)
        return torch.from_numpy(Tubes(self, shape, spacing_of(spacing, len(shape)))[box])


def _check_points_and_edges(points: Tensor, edges: Tensor) -> None:
    for name, value in (("points", points), ("edges", edges)):
        if not isinstance(value, Tensor):
            raise TypeError(f"{name} is a {type(value).__name__}: pass a tensor (torch.as_tensor)")
    if points.ndim != 2 or points.shape[1] not in (2, 3) or not points.is_floating_point():
        raise ValueError(
            f"points is {points.dtype} of shape {tuple(points.shape)}: "
            "pass floats of shape (N, 2) or (N, 3)"
        )
    if edges.ndim != 2 or edges.shape[1] != 2 or edges.dtype != torch.long:
        raise ValueError(
            f"edges is {edges.dtype} of shape {tuple(edges.shape)}: pass torch.long of shape (M, 2)"
        )
    indices = edges.numpy(force=True)
    if len(indices) and (indices.min() < 0 or indices.max() >= len(points)):
        raise ValueError(
            f"edges names points {int(edges.min())} to {int(edges.max())}, "
            f"but there are {len(points)}: pass indices into points, counted from 0"
        )
