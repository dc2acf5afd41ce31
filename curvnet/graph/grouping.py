"""Merge the many sites that land on one axis into nodes about a voxel apart."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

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
        return Points(*(field[which] for field in self))


def group(sites: Points) -> Points:
    """Each node is the weighted mean of the sites nearest to one seed."""
    if not len(sites.q):
        return sites
    seeds = _spread_out(sites)
    owner = tree_of(sites.position[seeds]).query(sites.position, distance_upper_bound=2 * NODE_GAP)[
        1
    ]

    def mean(values: np.ndarray) -> np.ndarray:
        sums = [np.bincount(owner, sites.q * x, len(seeds)) for x in np.atleast_2d(values.T)]
        return np.stack(sums, 1) / np.bincount(owner, sites.q, len(seeds))[:, None]

    agree = np.where(row_dot(sites.tangent, sites.tangent[seeds][owner]) < 0, -1.0, 1.0)
    q = np.zeros(len(seeds))
    np.maximum.at(q, owner, sites.q)
    tangent = normalised(mean(sites.tangent * agree[:, None]))
    return Points(mean(sites.position), tangent, q, mean(sites.radius)[:, 0])


def tree_of(positions: np.ndarray) -> KDTree:
    """A k-d tree for one search, which would not repay balancing it."""
    return KDTree(positions, balanced_tree=False, compact_nodes=False)


def row_dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("...d,...d->...", a, b)


def normalised(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True).clip(min=1e-12)


def _spread_out(sites: Points) -> np.ndarray:
    """Seeds such that every site is near one and no two are near each other, likeliest first."""
    # Ties go by a hash of the place: an order along the curve would take one round per node.
    scatter = (
        np.round(sites.position)
        @ np.array([0.7548777, 0.5698403, 0.381966])[: sites.position.shape[1]]
        % 1
    )
    rank = np.empty(len(scatter), int)
    rank[np.lexsort((scatter, -np.round(sites.q, 1)))] = np.arange(len(rank))
    pairs = tree_of(sites.position).query_pairs(NODE_GAP, output_type="ndarray")
    swap = rank[pairs[:, 0]] > rank[pairs[:, 1]]
    better, worse = np.where(swap[:, None], pairs[:, ::-1], pairs).T
    alive = np.ones(len(rank), bool)
    while len(better):
        beaten = np.zeros(len(rank), bool)
        beaten[worse] = True
        alive[worse[~beaten[better]]] = False
        open_pairs = alive[better] & alive[worse]
        better, worse = better[open_pairs], worse[open_pairs]
    return np.flatnonzero(alive)
