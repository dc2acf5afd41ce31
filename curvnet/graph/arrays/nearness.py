"""Which points lie near each other, in space or along links."""

import numpy as np
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import connected_components, dijkstra
from scipy.spatial import KDTree

from curvnet.graph.arrays.vectors import expand_counts, row_dot

MOST_WALKED_HOPS = 150


def kd_tree(positions: np.ndarray) -> KDTree:
    """A k-d tree that is quick to build. For one search, balancing costs more than it saves.

    SciPy's balanced tree also crashes on many zeros, once `torch.set_flush_denormal` is on.
    """
    return KDTree(positions, leafsize=16, balanced_tree=False, compact_nodes=False)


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


def within_hops(links: np.ndarray, count: int, pairs: np.ndarray, hops: np.ndarray) -> np.ndarray:
    """Whether a path of at most `hops` links joins the two points of each pair."""
    found = pairs[:, 0] == pairs[:, 1]
    if not len(pairs):
        return found
    matrix = adjacency(np.concatenate([links, links[:, ::-1]]), count)
    starts, others = matrix.indptr.astype(int), matrix.indices.astype(int)
    degree, (here, goal) = np.diff(starts), pairs.T
    # Walkers circle in loops as long as they may, so a long way is searched once from its start.
    is_long = hops > MOST_WALKED_HOPS
    for start in np.unique(here[is_long]):
        own = np.flatnonzero(is_long & (here == start))
        distance = dijkstra(matrix, indices=start, unweighted=True, limit=hops[own].max())
        found[own] = distance[goal[own]] <= hops[own]
    pair = np.flatnonzero(~is_long)
    here, behind = here[pair], np.full(len(pair), -1)
    for hop in range(1, int(hops.max()) + 1):
        walker, turn = expand_counts(degree[here])
        pair, ahead = pair[walker], others[starts[here][walker] + turn]
        found[pair[ahead == goal[pair]]] = True
        going = np.flatnonzero((ahead != behind[walker]) & ~found[pair] & (hops[pair] > hop))
        # Among many loops the number of paths explodes, so those that have met are merged.
        if hop % 8 == 0:
            going = going[np.unique(pair[going] * count + ahead[going], return_index=True)[1]]
        pair, behind, here = pair[going], here[walker[going]], ahead[going]
        if not len(pair):
            break
    return found
