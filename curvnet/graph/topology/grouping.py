"""Merge the many sites that land on one centre-line into nodes about a voxel apart."""

from typing import NamedTuple

import numpy as np

from curvnet.graph.arrays.nearness import cheapest_without_conflicts, close_pairs
from curvnet.graph.arrays.vectors import normalised, row_dot

# No two nodes are closer than about this many voxels.
NODE_GAP = 0.7


class Points(NamedTuple):
    """Sites or nodes. Positions and tangents count voxels, whatever their physical size."""

    position: np.ndarray
    tangent: np.ndarray
    q: np.ndarray
    radius: np.ndarray
    """In physical units."""

    def select(self, which: np.ndarray) -> "Points":
        if which.dtype == bool and which.all():
            return self
        rows = np.flatnonzero(which) if which.dtype == bool else which
        return Points(*(field.take(rows, 0) for field in self))


def group(sites: Points) -> Points:
    """Choose well-spaced seeds among the sites, likeliest first, and average the sites around each.

    A node is the mean of the sites nearest to its seed, weighted by q, and has their highest q.
    """
    position, q = sites.position, sites.q
    if not len(q):
        return sites
    # Sites of about equal q are ranked by a hash of their position. If they were ranked along the
    # curve, each would wait for the one before it, and choosing would take one round per node.
    tie_break = np.round(position) @ np.array([0.7548777, 0.5698403, 0.381966])[: position.shape[1]]
    a, b = close_pairs(position, NODE_GAP).T
    is_seed = cheapest_without_conflicts(tie_break - np.floor(tie_break) - np.round(10 * q), a, b)
    seeds, mixed = np.flatnonzero(is_seed), np.flatnonzero(is_seed[a] != is_seed[b])
    a, b = a[mixed], b[mixed]
    seed = np.where(is_seed[a], a, b)
    site, offset = a + b - seed, position.take(a, 0) - position.take(b, 0)
    distance, least, nearest = row_dot(offset, offset), np.full(len(q), np.inf), np.arange(len(q))
    np.minimum.at(least, site, distance)
    wins = distance == least[site]
    nearest[site[wins]] = seed[wins]
    owner = (is_seed.cumsum() - 1)[nearest]
    share = q / np.bincount(owner, q)[owner]

    def mean(values: np.ndarray, weight: np.ndarray) -> np.ndarray:
        return np.stack([np.bincount(owner, weight * x) for x in values.T], 1)

    agreeing = np.copysign(share, row_dot(sites.tangent, sites.tangent.take(nearest, 0)))
    best = np.zeros(len(seeds))
    np.maximum.at(best, owner, q)
    radius = np.bincount(owner, share * sites.radius)
    return Points(mean(position, share), normalised(mean(sites.tangent, agreeing)), best, radius)
