"""Which points lie near each other, in space or along links."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from curvnet.graph.arrays.vectors import row_dot
from curvnet.kernels.loops import loop


def kd_tree(positions: np.ndarray) -> KDTree:
    """A k-d tree that is quick to build. For one search, balancing costs more than it saves.

    SciPy's balanced tree also crashes on many zeros, once `torch.set_flush_denormal` is on.
    """
    return KDTree(positions, leafsize=16, balanced_tree=False, compact_nodes=False)


def close_pairs(points: np.ndarray, reach: float) -> np.ndarray:
    """The pairs a < b of points within a small `reach`, shape ``(K, 2)``."""
    if not len(points):
        return np.zeros((0, 2), int)
    # Cells of that size are numbered row by row, with a spare one on every side.
    cells = np.floor(points / reach).astype(int)
    strides = np.r_[np.cumprod([np.ptp(x) + 3 for x in cells.T[:0:-1]])[::-1], 1]
    keys = row_dot(cells, strides)
    rows = np.array([*itertools.product((-1, 0, 1), repeat=len(strides) - 1)]) @ strides[:-1]
    order = keys.argsort(kind="stable")
    given = (
        points.take(order, 0).astype(float, copy=False),
        keys[order],
        order,
        rows[rows >= 0],
        reach,
    )
    pairs = np.empty((4 * len(points), 2), int)
    if (count := _list_close(*given, pairs)) > len(pairs):
        _list_close(*given, pairs := np.empty((count, 2), int))
    return pairs[:count]


@loop
def _list_close(
    points: np.ndarray,
    keys: np.ndarray,
    names: np.ndarray,
    rows: np.ndarray,
    reach: float,
    pairs: np.ndarray,
) -> int:
    """Fill `pairs` as far as it goes, and count them all."""
    count = 0
    for row in rows:
        first = 0
        for a in range(len(keys)):
            while first < len(keys) and (first <= a or keys[first] < keys[a] + row - 1):
                first += 1
            for b in range(first, len(keys)):
                if keys[b] > keys[a] + row + 1:
                    break
                square = 0.0
                for axis in range(points.shape[1]):
                    square += (points[a, axis] - points[b, axis]) ** 2
                if square <= reach * reach:
                    if count < len(pairs):
                        pairs[count, 0] = min(names[a], names[b])
                        pairs[count, 1] = max(names[a], names[b])
                    count += 1
    return count


def pairs_within(
    points: np.ndarray, centres: np.ndarray, reach: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """All pairs of a point and a centre within that centre's `reach`, as two arrays of indices."""
    found = [(np.zeros(0, int),) * 2]
    if not len(points) or not len(centres):
        return found[0][0], found[0][1]
    cell = max(float(reach.max()), 1.0)
    chosen, wanted = _roughly_near(points, centres, cell), _roughly_near(centres, points, cell)
    tree, size = kd_tree(points.take(chosen, 0)), np.log2(np.maximum(reach[wanted], 1)).astype(int)
    for members in (wanted[size == k] for k in np.flatnonzero(np.bincount(size))):
        others, limit = kd_tree(centres.take(members, 0)), reach[members].max()
        near = tree.sparse_distance_matrix(others, limit, output_type="ndarray")
        centre = members[near["j"]]
        inside = near["v"] <= reach[centre]
        found.append((chosen[near["i"][inside]], centre[inside]))
    first, second = map(np.concatenate, zip(*found, strict=True))
    return first, second


def _roughly_near(many: np.ndarray, few: np.ndarray, cell: float) -> np.ndarray:
    """The indices of those of `many` that may lie within `cell` of one of `few`.

    A hashed grid rules out most of the others, which is faster than building a k-d tree of all.
    """
    if len(many) < 8 * len(few):
        return np.arange(len(many))
    d, slots = many.shape[1], (1 << (4 * len(many)).bit_length()) - 1
    primes = np.array([73856093, 19349663, 83492791][:d])
    keys = [row_dot(np.floor(x / cell).astype(int), primes) for x in (many, few)]
    is_near = np.zeros(slots + 1, bool)
    is_near[(keys[1][:, None] + primes @ (np.indices((3,) * d).reshape(d, -1) - 1)) & slots] = True
    return np.flatnonzero(is_near[keys[0] & slots])


def cheapest_without_conflicts(cost: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Choose elements, cheapest first, skipping any that conflicts with one already chosen.

    Elements ``a[k]`` and ``b[k]`` conflict. The result is a mask of the chosen ones.
    """
    better = np.where(cost[a] > cost[b], b, a)
    worse, alive = a + b - better, np.ones(len(cost), bool)
    while len(better):
        beaten = np.zeros(len(cost), bool)
        beaten[worse] = True
        alive[worse[~beaten[better]]] = False
        undecided = np.flatnonzero(alive[better] & alive[worse])
        better, worse = better[undecided], worse[undecided]
    return alive


def adjacency(links: np.ndarray, count: int, weights: np.ndarray | None = None) -> csr_array:
    """The links as a sparse matrix, with one entry for each, in the direction that it is given."""
    weights = np.ones(len(links)) if weights is None else weights
    matrix = coo_array((weights, tuple(links.T.astype(np.int32))), shape=(count, count))
    matrix.has_canonical_format = True  # Repeated links stay apart, and nothing is sorted.
    return matrix.tocsr()


def pieces_of(links: np.ndarray, count: int) -> np.ndarray:
    """The number of each point's connected piece."""
    return connected_components(adjacency(links, count), directed=False)[1].astype(int)


class Hops(NamedTuple):
    """The links at each point, as lists of half-links that count from 1.

    `tail` holds the point that each half leaves, `last` each point's last half, and `before` the
    half before each.
    """

    tail: np.ndarray
    last: np.ndarray
    before: np.ndarray

    @classmethod
    def of(cls, links: np.ndarray, count: int) -> "Hops":
        hops = cls(
            np.array(links, int).ravel(), np.zeros(count, int), np.zeros(links.size + 1, int)
        )
        _chain(*hops)
        return hops


@loop
def _chain(tail: np.ndarray, last: np.ndarray, before: np.ndarray) -> None:
    for half in range(len(tail)):
        before[half + 1], last[tail[half]] = last[tail[half]], half + 1


def within_hops(links: np.ndarray, count: int, pairs: np.ndarray, hops: np.ndarray) -> np.ndarray:
    """Whether a path of at most `hops` links joins the two points of each pair."""
    asked = np.column_stack([pairs, hops]).astype(int, order="C")
    return _each_within(Hops.of(links, count), asked) if len(pairs) else np.zeros(0, bool)


@loop
def _each_within(hops: Hops, asked: np.ndarray) -> np.ndarray:
    marks, found = np.zeros((2, len(hops.last)), np.int64), np.empty(len(asked), np.bool_)
    for k in range(len(asked)):
        found[k] = is_within(hops, asked[k, 0], asked[k, 1], asked[k, 2], marks)
    return found


@loop
def is_within(hops: Hops, one: int, other: int, most: int, marks: np.ndarray) -> bool:
    """A search breadth first. Row 0 of `marks` is 0 before and after it, and row 1 is its queue."""
    marks[1, 0], marks[0, one], done, size = one, 1, 0, 1
    for _ in range(most):
        if done == size or marks[0, other]:
            break
        for k in range(done, size):
            done, half = k + 1, hops.last[marks[1, k]]
            while half:
                point = hops.tail[(half - 1) ^ 1]
                if not marks[0, point]:
                    marks[0, point], marks[1, size] = 1, point
                    size += 1
                half = hops.before[half]
    is_found = marks[0, other] > 0
    for k in range(size):
        marks[0, marks[1, k]] = 0
    return is_found
