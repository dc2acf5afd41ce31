"""Scores for a traced graph against the true one. Distances are in the graphs' own units."""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components, min_weight_full_bipartite_matching
from scipy.spatial import KDTree

from curvnet.graph.graph import Graph
from curvnet.graph.measure import arms, resample


class TreeScore(NamedTuple):
    """How well centre-lines agree. ``distance`` is NaN if nothing found is near the truth."""

    f: float
    precision: float
    recall: float
    distance: float


class JunctionScore(NamedTuple):
    """How well junctions agree. ``angle_error`` is in degrees, and NaN if none match."""

    f: float
    precision: float
    recall: float
    angle_error: float


def tree_score(
    found: Graph, truth: Graph, *, tolerance: float = 1.5, step: float = 0.25
) -> TreeScore:
    """Sample both graphs every ``step``, and count the samples within ``tolerance`` of the other.

    The distance is the mean, over the found samples that count, to the nearest true sample.
    """
    _check(found, truth, tolerance=tolerance, step=step)
    ours, theirs = resample(found, step)[0], resample(truth, step)[0]
    distance = _nearest(ours, theirs, tolerance)[0]
    correct, recalled = np.isfinite(distance), np.isfinite(_nearest(theirs, ours, tolerance)[0])
    scores = _f(correct.sum(), len(ours), recalled.sum(), len(theirs))
    return TreeScore(*scores, float(distance[correct].mean()) if correct.any() else math.nan)


def junction_score(
    found: Graph, truth: Graph, *, tolerance: float = math.sqrt(3), reach: float = 5.0
) -> JunctionScore:
    """Match the points where three or more branches meet, one-to-one within ``tolerance``.

    The angle error is the mean difference in the angle between two branches, over the matched
    junctions. Each branch's direction is fitted over its first ``reach`` of length, and branches
    are paired by direction.
    """
    _check(found, truth, tolerance=tolerance, reach=reach)
    (ours, our_arms), (theirs, their_arms) = _junctions(found, reach), _junctions(truth, reach)
    pairs = _assign(ours, theirs, tolerance)
    errors = [_angle_error(our_arms[i], their_arms[j]) for i, j in pairs]
    scores = _f(len(pairs), len(ours), len(pairs), len(theirs))
    return JunctionScore(*scores, float(np.mean(errors)) if errors else math.nan)


def radius_error(
    found: Graph,
    truth: Graph,
    *,
    min_radius: float = 1.0,
    tolerance: float = 1.5,
    step: float = 0.25,
) -> float:
    """The median of |found − true| / true radius, or NaN if there is nothing to compare.

    It covers the found samples whose nearest true sample lies within ``tolerance`` and has a
    radius of ``min_radius`` or more.
    """
    _check(found, truth, tolerance=tolerance, step=step)
    (ours, radius), (theirs, true_radius) = resample(found, step), resample(truth, step)
    distance, nearest = _nearest(ours, theirs, tolerance)
    near = np.isfinite(distance)
    radius, true_radius = radius[near], true_radius[nearest[near]]
    wide = (true_radius >= min_radius) & (true_radius > 0)
    return float(np.median(abs(radius[wide] / true_radius[wide] - 1))) if wide.any() else math.nan


def count_pieces(graph: Graph) -> int:
    """The number of connected pieces. A lone point is one."""
    n, (i, j) = len(graph.points), graph.edges.numpy().T
    links = csr_array((np.ones(len(i)), (i, j)), shape=(n, n))
    return int(connected_components(links, directed=False, return_labels=False))


def _check(found: Graph, truth: Graph, **lengths: float) -> None:
    if found.points.shape[1] != truth.points.shape[1]:
        raise ValueError(f"found is {found} and truth is {truth}: pass two in 2D or two in 3D")
    for name, length in lengths.items():
        if not 0 < length < math.inf:
            raise ValueError(f"{name} is {length}: pass a positive length")


def _f(correct: int, found: int, recalled: int, true: int) -> tuple[float, float, float]:
    precision, recall = float(correct / max(found, 1)), float(recalled / max(true, 1))
    return 2 * precision * recall / max(precision + recall, 1e-12), precision, recall


def _nearest(points: np.ndarray, others: np.ndarray, limit: float) -> tuple[np.ndarray, np.ndarray]:
    """The distance to the nearest of the others, infinite beyond the limit, and its index."""
    return KDTree(others).query(points, distance_upper_bound=limit * (1 + 1e-9))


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
    near = KDTree(ours).sparse_distance_matrix(KDTree(theirs), limit, output_type="ndarray")
    # Each of ours may stay single, by taking a column of its own at a high price.
    rows, columns = np.r_[near["i"], :n], np.r_[near["j"], m : m + n]
    prices = np.r_[1 + np.rint(1000 * near["v"] / tolerance), np.full(n, 1e6)]
    costs = csr_array((prices, (rows.astype(np.int32), columns.astype(np.int32))), shape=(n, m + n))
    return [
        (i, j) for i, j in zip(*min_weight_full_bipartite_matching(costs), strict=True) if j < m
    ]


def _angle_error(ours: np.ndarray, theirs: np.ndarray) -> float:
    i, j = linear_sum_assignment(ours @ theirs.T, maximize=True)
    first, second = np.triu_indices(len(i), 1)
    a, b = (np.arccos((u[first] * u[second]).sum(1).clip(-1, 1)) for u in (ours[i], theirs[j]))
    return float(np.degrees(abs(a - b)).mean())
