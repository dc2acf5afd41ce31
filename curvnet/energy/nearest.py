"""Finds the neighbours of each point of a cloud, and colours the points. It runs on the CPU."""

from typing import NamedTuple

import numpy as np
import torch
from scipy.spatial import KDTree

# The number of points that are worked on at a time, which bounds the memory.
CHUNK = 1 << 14
# Distances that differ by less than this fraction count as equal. On a regular grid many are equal,
# and rounding must not decide which of those points become neighbours.
TIE_TOLERANCE = 1e-4


class Nearest(NamedTuple):
    numbers: np.ndarray
    """Each point and its nearest others, nearest first, int32 of shape ``(N, K + 1)``."""
    mutual: np.ndarray
    """Whether each of those others has the point among its own nearest too, shape ``(N, K)``."""


def spatial_order(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Drop repeated points, and order the rest so that neighbours lie close together in memory.

    Returns:
        The indices of the distinct points in that order, and each given point's place among them.
    """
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
    # A point's list holds everything nearer than the first point that it leaves out. So two points
    # are in each other's lists if their distance is under that limit for both.
    limit = length[:, -1] * np.float32(1 - TIE_TOLERANCE)
    return Nearest(index, length[:, :-1] < np.minimum(limit[:, None], limit[index[:, 1:]]))


def greedy_colours(rows: np.ndarray) -> np.ndarray:
    """Give each site the least colour that none of its neighbours has.

    Args:
        rows: A symmetric neighbourhood, shape ``(N, K)``. Unused places hold N or more.
    """
    count, width = rows.shape
    uncoloured, choosing = width + 1, width + 2
    colour = np.full(max(count, rows.max(initial=0)) + 1, uncoloured, np.int16)
    waiting = np.arange(count)
    while len(waiting):
        # Sites far apart in the order are seldom neighbours, so many can choose at once.
        stride = min(4 * width + 1, len(waiting))
        for batch in (waiting[start::stride] for start in range(stride)):
            colour[batch] = choosing
            around = colour[rows[batch]]
            taken = np.zeros((len(batch), width + 3), bool)
            np.put_along_axis(taken, around, True, 1)
            # If two neighbours choose at once, the later one tries again in the next round.
            must_wait = ((around == choosing) & (rows[batch] < batch[:, None])).any(1)
            colour[batch] = np.where(must_wait, uncoloured, taken.argmin(1))
        waiting = waiting[colour[waiting] == uncoloured]
    return colour[:count]
