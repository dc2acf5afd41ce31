"""The neighbourhood system of a point cloud, and its colours. All of it runs on the CPU."""

from typing import NamedTuple

import numpy as np
import torch
from scipy.spatial import KDTree

CHUNK = 1 << 14
# Points of a lattice lie at equal distances, and rounding must not decide between them.
TIE = 1e-4


class Nearest(NamedTuple):
    numbers: np.ndarray
    """Each point and its nearest others, nearest first, int32 of shape ``(N, K + 1)``."""
    mutual: np.ndarray
    """Those of the others that have the point among their own nearest, shape ``(N, K)``."""


def spatial_order(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct points, ordered so that near ones lie near in memory, and each point's place."""
    order = np.lexsort(points.T)
    is_new = np.r_[True, np.diff(points[order], axis=0).any(1)]
    distinct = order[is_new]
    leaves = KDTree(points[distinct]).indices
    place = np.empty(len(points), np.int64)
    place[order] = np.argsort(leaves)[is_new.cumsum() - 1]
    return distinct[leaves], place


def nearest(tree: KDTree, count: int) -> Nearest:
    """The `count` nearest neighbours of each of the tree's points, which are distinct."""
    index, length = np.empty((tree.n, count + 1), np.int32), np.empty((tree.n, count + 1), "f4")
    for start in range(0, tree.n, CHUNK):
        part = slice(start, start + CHUNK)
        found = tree.query(tree.data[part], range(1, count + 3), workers=torch.get_num_threads())
        length[part], index[part] = found[0][:, 1:], found[1][:, :-1]
    # Whatever is nearer than the first point left out is surely in the list.
    rim = length[:, -1] * np.float32(1 - TIE)
    return Nearest(index, length[:, :-1] < np.minimum(rim[:, None], rim[index[:, 1:]]))


def greedy_colours(rows: np.ndarray) -> np.ndarray:
    """Give each site the least colour that none of its neighbours has.

    Args:
        rows: A symmetric neighbourhood, shape ``(N, K)``. Unused places hold N or more.
    """
    count, width = rows.shape
    free, trying = width + 1, width + 2
    colour = np.full(max(count, rows.max(initial=0)) + 1, free, np.int16)
    waiting = np.arange(count)
    while len(waiting):
        # Sites far apart in the order are seldom neighbours, so many can choose at once.
        stride = min(4 * width + 1, len(waiting))
        for batch in (waiting[start::stride] for start in range(stride)):
            colour[batch] = trying
            around = colour[rows[batch]]
            taken = np.zeros((len(batch), width + 3), bool)
            np.put_along_axis(taken, around, True, 1)
            yields = ((around == trying) & (rows[batch] < batch[:, None])).any(1)
            colour[batch] = np.where(yields, free, taken.argmin(1))
        waiting = waiting[colour[waiting] == free]
    return colour[:count]
