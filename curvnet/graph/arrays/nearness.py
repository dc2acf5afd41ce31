"""Which points lie near each other."""

import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from curvnet.graph.arrays.triples import Triple, along, dot_of, triple_at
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


class Cells(NamedTuple):
    """Points in the order of the cubes that hold them, which are numbered row by row.

    Attributes:
        points: With three coordinates. `names` are their indices before they were sorted.
        low, counts: The corner of the first cube, and how many there are along each axis.
    """

    keys: np.ndarray
    points: np.ndarray
    names: np.ndarray
    low: np.ndarray
    counts: np.ndarray
    side: float

    @classmethod
    def of(cls, points: np.ndarray, side: float) -> "Cells":
        """A search is fastest if it reaches about one `side`."""
        columns = np.zeros((3, len(points)))
        columns[-points.shape[1] :] = points.T
        low, high = (columns.min(1), columns.max(1)) if len(points) else np.zeros((2, 3))
        if not np.isfinite(extent := high - low).all():
            raise ValueError("the points hold NaN or infinity: pass finite ones")
        side = float(max(min(side, extent.max()), extent.max() / 2**20, 1e-100))
        counts, cells = (extent / side).astype(int) + 1, ((columns.T - low) / side).astype(int)
        keys = (cells[:, 0] * counts[1] + cells[:, 1]) * counts[2] + cells[:, 2]
        order = keys.argsort(kind="stable")
        return cls(
            keys[order], np.ascontiguousarray(columns.take(order, 1).T), order, low, counts, side
        )


@loop
def list_near(cells: Cells, centre: Triple, reach: float, rows: np.ndarray) -> int:
    """Write the rows of `cells.points` that lie within reach into `rows`, and give their number."""
    keys, points, _, low, counts, side = cells
    (top, bottom), (upper, lower), (left, right) = (
        _span(centre[0] - low[0], reach, side, counts[0]),
        _span(centre[1] - low[1], reach, side, counts[1]),
        _span(centre[2] - low[2], reach, side, counts[2]),
    )
    count = row = 0
    for k in range(top, bottom):
        for j in range(upper, lower):
            first, size = (k * counts[1] + j) * counts[2], len(keys) - row
            while size > 1:
                row += size // 2 * (keys[row + size // 2] < first + left)
                size -= size // 2
            row += row < len(keys) and keys[row] < first + left
            while row < len(keys) and keys[row] < first + right:
                z, y, x = points[row, 0], points[row, 1], points[row, 2]
                rows[count], way = row, along((z, y, x), centre, -1.0)
                count, row = count + (math.sqrt(dot_of(way, way)) <= reach), row + 1
    return count


@loop
def _span(place: float, reach: float, side: float, count: int) -> tuple[int, int]:
    start, stop = (place - reach) / side - 1e-6, (place + reach) / side + 1 + 1e-6
    return int(min(start, count)) if start > 0 else 0, int(min(stop, count)) if stop > 0 else 0


def pairs_within(
    points: np.ndarray, centres: np.ndarray, reach: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """All pairs of a point and a centre within that centre's `reach`, as two arrays of indices."""
    if not len(points) or not len(centres):
        return np.zeros(0, int), np.zeros(0, int)
    balls = np.zeros((len(centres), 4))
    balls[:, -1 - centres.shape[1] : 3], balls[:, 3] = centres, reach
    cells, pairs = Cells.of(points, 1.5 * reach.mean()), np.empty((2, 16 * len(centres)), int)
    if (count := _list_pairs(cells, balls, pairs)) > pairs.shape[1]:
        _list_pairs(cells, balls, pairs := np.empty((2, count), int))
    return pairs[0, :count], pairs[1, :count]


@loop
def _list_pairs(cells: Cells, balls: np.ndarray, pairs: np.ndarray) -> int:
    """Fill `pairs` as far as it goes, and count them all."""
    rows, names, count = np.empty(len(cells.keys), np.int64), cells.names, 0
    for n in range(len(balls)):
        for k in range(list_near(cells, triple_at(balls[n], 0), balls[n, 3], rows)):
            if count < pairs.shape[1]:
                pairs[0, count], pairs[1, count] = names[rows[k]], n
            count += 1
    return count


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
