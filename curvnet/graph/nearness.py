"""Which points lie near each other, in space or along links."""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from curvnet.graph.vectors import enumerated


def tree_of(positions: np.ndarray) -> KDTree:
    """A k-d tree for one search, which would not repay balancing it."""
    return KDTree(positions, leafsize=16, balanced_tree=False, compact_nodes=False)


def pairs_within(
    points: np.ndarray, centres: np.ndarray, reach: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The indices of each point and each centre that has it within its own reach."""
    tree, size = tree_of(points), np.floor(np.log2(np.maximum(reach, 1.0))).astype(int)
    found = [(np.zeros(0, int),) * 2]
    for members in (np.flatnonzero(size == k) for k in np.flatnonzero(np.bincount(size))):
        others, limit = tree_of(centres.take(members, 0)), reach[members].max()
        near = tree.sparse_distance_matrix(others, limit, output_type="ndarray")
        centre = members[near["j"]]
        inside = near["v"] <= reach[centre]
        found.append((near["i"][inside], centre[inside]))
    first, second = map(np.concatenate, zip(*found, strict=True))
    return first, second


def spread_out(cost: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Which elements stay if, cheapest first, each ousts those that it is paired with."""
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
    """Each link in the direction that it is given in."""
    weights = np.ones(len(links)) if weights is None else weights
    return csr_array((weights, tuple(links.T.astype(np.int32))), shape=(count, count))


def pieces_of(links: np.ndarray, count: int) -> np.ndarray:
    """The number of each point's connected piece."""
    return connected_components(adjacency(links, count), directed=False)[1].astype(int)


def within_hops(links: np.ndarray, count: int, pairs: np.ndarray, hops: np.ndarray) -> np.ndarray:
    """Whether so many links lead from the first point of each pair to the second."""
    found = pairs[:, 0] == pairs[:, 1]
    if not len(pairs):
        return found
    matrix = adjacency(np.concatenate([links, links[:, ::-1]]), count)
    starts, others = matrix.indptr.astype(int), matrix.indices.astype(int)
    degree, (here, goal) = np.diff(starts), pairs.T
    pair, behind = np.arange(len(pairs)), np.full(len(pairs), -1)
    for hop in range(1, int(hops.max()) + 1):
        walker, turn = enumerated(degree[here])
        pair, ahead = pair[walker], others[starts[here][walker] + turn]
        found[pair[ahead == goal[pair]]] = True
        going = np.flatnonzero((ahead != behind[walker]) & ~found[pair] & (hops[pair] > hop))
        if hop % 8 == 0:  # In a mesh the walkers would multiply.
            going = going[np.unique(pair[going] * count + ahead[going], return_index=True)[1]]
        pair, behind, here = pair[going], here[walker[going]], ahead[going]
        if not len(pair):
            break
    return found
