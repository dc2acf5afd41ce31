"""Scores for a traced graph against the true one. Distances are in the graphs' own units."""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.sparse import csr_array
from scipy.sparse.csgraph import min_weight_full_bipartite_matching

from curvnet.graph.arrays.nearness import kd_tree
from curvnet.graph.arrays.reachability import pieces_of
from curvnet.graph.arrays.vectors import norm
from curvnet.graph.graph import Graph
from curvnet.graph.measure import arms, resample
from curvnet.metrics.lines import LineCounts, match_lines


class TreeScore(NamedTuple):
    """How well traced centre-lines agree with the true ones, as `tree_score` gives it.

    Attributes:
        f: The F-measure, 2 × precision × recall / (precision + recall), from 0 to 1. It is high
            only if both are.
        precision: The share of the found length that lies near a true centre-line, from 0 to 1.
        recall: The share of the true length that lies near a found centre-line, from 0 to 1.
        distance: The mean distance to the truth of the found length that lies near it, in the
            graphs' units. It is NaN if there is none.

    Example:
        One of two equal lines is found, exactly.

        >>> import torch
        >>> import curvnet
        >>> points = torch.tensor([[0.0, 0.0], [0.0, 20.0], [9.0, 0.0], [9.0, 20.0]])
        >>> truth = curvnet.Graph.from_edges(points, torch.tensor([[0, 1], [2, 3]]))
        >>> found = curvnet.Graph.from_edges(points[:2], torch.tensor([[0, 1]]))
        >>> curvnet.metrics.tree_score(found, truth)
        TreeScore(f=0.666..., precision=1.0, recall=0.5, distance=0.0)
    """

    f: float
    precision: float
    recall: float
    distance: float


class JunctionScore(NamedTuple):
    """How well traced branch points agree with the true ones, as `junction_score` gives it.

    Attributes:
        f: The F-measure, 2 × precision × recall / (precision + recall), from 0 to 1. It is high
            only if both are.
        precision: The share of the found junctions that match a true one, from 0 to 1.
        recall: The share of the true junctions that match a found one, from 0 to 1.
        angle_error: The mean error in the angles between the branches of matched junctions, in
            degrees. It is NaN if none match.

    Example:
        A tracing that misses the side branch of a T has no junction.

        >>> import torch
        >>> import curvnet
        >>> points = torch.tensor([[0.0, 0.0], [0.0, -9.0], [0.0, 9.0], [9.0, 0.0]])
        >>> edges = torch.tensor([[0, 1], [0, 2], [0, 3]])
        >>> truth = curvnet.Graph.from_edges(points, edges)
        >>> found = curvnet.Graph.from_edges(points[:3], edges[:2])
        >>> curvnet.metrics.junction_score(found, truth)
        JunctionScore(f=0.0, precision=0.0, recall=0.0, angle_error=nan)
    """

    f: float
    precision: float
    recall: float
    angle_error: float


def tree_score(
    found: Graph, truth: Graph, *, tolerance: float = 1.5, step: float = 0.25
) -> TreeScore:
    """Score how much of the true centre-lines was traced, and how much of the tracing is true.

    Both graphs are sampled evenly along their branches. A sample counts as right if a sample of the
    other graph lies near it. How the branches are connected does not matter here. For that, see
    `junction_score` and `topology_errors`.

    Args:
        found: The traced graph.
        truth: The true graph, with the same dimensions and units.
        tolerance: How far apart two samples may be to count as near, in the graphs' units, finite
            and above 0. The defaults suit graphs in pixels.
        step: The distance between samples along a branch, in the graphs' units, finite and above 0.

    Returns:
        A `TreeScore`, with the precision, the recall, their harmonic mean F, and the mean distance
        from the right samples of `found` to the nearest true sample.

    Example:
        The traced line runs beside the true one at a distance of 1.

        >>> import torch
        >>> import curvnet
        >>> points, edges = torch.tensor([[0.0, 0.0], [0.0, 20.0]]), torch.tensor([[0, 1]])
        >>> truth = curvnet.Graph.from_edges(points, edges)
        >>> found = curvnet.Graph.from_edges(points + torch.tensor([1.0, 0.0]), edges)
        >>> curvnet.metrics.tree_score(found, truth)
        TreeScore(f=1.0, precision=1.0, recall=1.0, distance=1.0)
        >>> curvnet.metrics.tree_score(found, truth, tolerance=0.5).f
        0.0
    """
    _check(found, truth, tolerance=tolerance, step=step)
    ours, theirs = resample(found, step)[0], resample(truth, step)[0]
    correct, nearest, counts = match_lines(ours, theirs, tolerance)
    distance = float(norm(ours[correct] - theirs[nearest]).mean()) if len(correct) else math.nan
    return TreeScore(counts.f, counts.precision, counts.recall, distance)


def junction_score(
    found: Graph, truth: Graph, *, tolerance: float = math.sqrt(3), reach: float = 5.0
) -> JunctionScore:
    """Score how well the branch points were found, and the angles between their branches.

    A junction is a point where three or more branches meet. Found and true junctions are matched
    one to one, in as many pairs as possible. In each pair, the branches are then matched by their
    direction, and the angle between every two found branches is compared with the true angle.

    Args:
        found: The traced graph.
        truth: The true graph, with the same dimensions and units.
        tolerance: How far apart two matching junctions may be, in the graphs' units, finite and
            above 0. The default, √3, is the diagonal of a voxel of size 1.
        reach: The length of each branch, from the junction on, to which its direction is fitted, in
            the graphs' units, finite and above 0.

    Returns:
        A `JunctionScore`, with the precision, the recall, their harmonic mean F, and the mean error
        of the angles in degrees. F is 0 if either graph has no junction.

    Example:
        The side branch of a T is traced 45° askew. Two of the three angles are then wrong by 45°,
        which is 30° on average.

        >>> import torch
        >>> import curvnet
        >>> bar = [[0.0, 0.0], [0.0, -9.0], [0.0, 9.0]]
        >>> edges = torch.tensor([[0, 1], [0, 2], [0, 3]])
        >>> truth = curvnet.Graph.from_edges(torch.tensor([*bar, [9.0, 0.0]]), edges)
        >>> found = curvnet.Graph.from_edges(torch.tensor([*bar, [9.0, 9.0]]), edges)
        >>> score = curvnet.metrics.junction_score(found, truth)
        >>> score.f, round(score.angle_error, 1)
        (1.0, 30.0)
    """
    _check(found, truth, tolerance=tolerance, reach=reach)
    (ours, our_arms), (theirs, their_arms) = _junctions(found, reach), _junctions(truth, reach)
    pairs = _assign(ours, theirs, tolerance)
    errors = [_angle_error(our_arms[i], their_arms[j]) for i, j in pairs]
    counts = LineCounts(len(pairs), len(ours), len(pairs), len(theirs))
    angle_error = float(np.mean(errors)) if errors else math.nan
    return JunctionScore(counts.f, counts.precision, counts.recall, angle_error)


def radius_error(
    found: Graph,
    truth: Graph,
    *,
    min_radius: float = 1.0,
    tolerance: float = 1.5,
    step: float = 0.25,
) -> float:
    """The typical error of the traced radii, as a fraction of the true radius.

    Both graphs are sampled evenly along their branches, and each found sample is compared with the
    nearest true one.

    Args:
        found: The traced graph.
        truth: The true graph, with the same dimensions and units.
        min_radius: Leave out the places where the true radius is under this, in the graphs' units.
            An image says little about a radius of less than a pixel.
        tolerance: Leave out the found samples that are farther than this from any true sample, in
            the graphs' units, finite and above 0.
        step: The distance between samples along a branch, as in `tree_score`.

    Returns:
        The median of ``|found − true| / true``, so 0.1 means 10 %. It is NaN if no sample is left.

    Example:
        A radius of 2.5 is 25 % more than the true radius of 2.

        >>> import torch
        >>> import curvnet
        >>> points, edges = torch.tensor([[0.0, 0.0], [0.0, 20.0]]), torch.tensor([[0, 1]])
        >>> truth = curvnet.Graph.from_edges(points, edges, radius=2.0)
        >>> found = curvnet.Graph.from_edges(points, edges, radius=2.5)
        >>> round(curvnet.metrics.radius_error(found, truth), 3)
        0.25
    """
    _check(found, truth, tolerance=tolerance, step=step)
    (ours, radius), (theirs, true_radius) = resample(found, step), resample(truth, step)
    correct, nearest, _ = match_lines(ours, theirs, tolerance)
    radius, true_radius = radius[correct], true_radius[nearest]
    wide = (true_radius >= min_radius) & (true_radius > 0)
    return float(np.median(abs(radius[wide] / true_radius[wide] - 1))) if wide.any() else math.nan


def count_pieces(graph: Graph) -> int:
    """Count the separate pieces of a graph.

    A tree that is traced without a break is one piece, and each break adds another.

    Args:
        graph: The graph, such as one from `trace`.

    Returns:
        The number of groups of points that edges connect. A point without an edge is one piece.

    Example:
        Three points form a chain, and the fourth is alone.

        >>> import torch
        >>> import curvnet
        >>> points = torch.tensor([[0.0, 0.0], [0.0, 1.0], [0.0, 2.0], [5.0, 5.0]])
        >>> graph = curvnet.Graph.from_edges(points, torch.tensor([[0, 1], [1, 2]]))
        >>> curvnet.metrics.count_pieces(graph)
        2
    """
    return len(np.unique(pieces_of(graph.edges.numpy(), len(graph.points))))


def _check(found: Graph, truth: Graph, **lengths: float) -> None:
    if found.points.shape[1] != truth.points.shape[1]:
        raise ValueError(f"found is {found} and truth is {truth}: pass two in 2D or two in 3D")
    for name, length in lengths.items():
        if not 0 < length < math.inf:
            raise ValueError(f"{name} is {length}: pass a positive length")


def _junctions(graph: Graph, reach: float) -> tuple[np.ndarray, list[np.ndarray]]:
    """The position of each junction, and the directions of its branches."""
    junction, _, direction = arms(graph, reach)
    points, first = np.unique(junction, return_index=True)
    return graph.points.detach().double().numpy()[points], np.split(direction, first[1:])


def _assign(ours: np.ndarray, theirs: np.ndarray, tolerance: float) -> list[tuple[int, int]]:
    """As many pairs within the tolerance as possible, and of those the closest."""
    n, m = len(ours), len(theirs)
    if not n or not m:
        return []
    limit = tolerance * (1 + 1e-9)
    near = kd_tree(ours).sparse_distance_matrix(kd_tree(theirs), limit, output_type="ndarray")
    # The solver must match every row. So each of our points gets an extra column with a very high
    # price, which stands for leaving it unmatched.
    rows, columns = np.r_[near["i"], :n], np.r_[near["j"], m : m + n]
    prices = np.r_[1 + np.rint(1000 * near["v"] / tolerance), np.full(n, 1e6)]
    costs = csr_array((prices, (rows.astype(np.int32), columns.astype(np.int32))), shape=(n, m + n))
    return [
        (i, j) for i, j in zip(*min_weight_full_bipartite_matching(costs), strict=True) if j < m
    ]


def _angle_error(ours: np.ndarray, theirs: np.ndarray) -> float:
    """The mean error in degrees of the angles between one junction's branches, given as vectors."""
    i, j = linear_sum_assignment(ours @ theirs.T, maximize=True)
    first, second = np.triu_indices(len(i), 1)
    a, b = (np.arccos((u[first] * u[second]).sum(1).clip(-1, 1)) for u in (ours[i], theirs[j]))
    return float(np.degrees(abs(a - b)).mean())
