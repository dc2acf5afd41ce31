"""Decide which nodes to link: along their tangents, around loops, and across gaps.

Points and tangents count voxels, whatever their size. Radii count the finest spacing.
"""

import numpy as np
from scipy.sparse.csgraph import minimum_spanning_tree

from curvnet.graph.arrays.branches import Branches
from curvnet.graph.arrays.nearness import cheapest_without_conflicts, close_pairs, pairs_within
from curvnet.graph.arrays.reachability import adjacency, within_hops
from curvnet.graph.arrays.vectors import norm, rank_in_group, row_dot
from curvnet.graph.editing import changed, with_links
from curvnet.graph.graph import Graph

# Two nodes may be linked if they are at most this many voxels apart, and one of them lies within
# MOST_OFF_TANGENT voxels of the other's tangent line.
LONGEST_LINK = 2.6
MOST_OFF_TANGENT = 0.9
# With thick slices, the sites of a slanted curve bunch up in each slice. So a link from one slice
# to the next may be up to this many voxels longer.
MOST_EXTRA_BETWEEN_SLICES = 1.4
# A cycle of fewer links only comes from nodes that lie close together. It is not a real loop.
FEWEST_LOOP_LINKS = 9
# A link of more voxels than this has skipped a site, so another curve may pass through it.
LONGEST_GAPLESS_LINK = 1.6
# Two curves of at least THICK_RADIUS are joined if they come within OVERLAP_IN_RADII of each other.
THICK_RADIUS, OVERLAP_IN_RADII = 4.0, 1.25


def linked(nodes: Graph, stretch: np.ndarray) -> Graph:
    """Link the nodes by a minimum spanning forest, then add the links that close a real loop.

    A link costs more the longer it is, and the more it departs from the tangents at its ends.
    """
    points, tangent, count = nodes.points.numpy(), nodes.tangent.numpy(), len(nodes.points)
    longest = LONGEST_LINK + min(stretch.max() - 1, MOST_EXTRA_BETWEEN_SLICES)
    pairs = close_pairs(points, longest)
    chord = points.take(pairs[:, 1], 0) - points.take(pairs[:, 0], 0)
    length2 = row_dot(chord, chord)
    first, second = (length2 - row_dot(chord, tangent.take(end, 0)) ** 2 for end in pairs.T)
    plausible = np.minimum(first, second) < MOST_OFF_TANGENT**2
    if longest > LONGEST_LINK:
        crosses = (abs(chord[:, stretch.argmax()]) > 0.5) & (first + second < MOST_OFF_TANGENT**2)
        plausible &= (length2 <= LONGEST_LINK**2) | crosses
    pairs, cost = pairs.compress(plausible, 0), (length2 + 2 * (first + second) + 1e-9)[plausible]
    forest = minimum_spanning_tree(adjacency(pairs, count, cost)).tocoo()
    graph = changed(nodes, edges=np.stack([forest.row, forest.col], 1).astype(int))
    hops = FEWEST_LOOP_LINKS + (2 * nodes.radius.numpy()[pairs[:, 0]]).astype(int)
    return _link_unless_connected(graph, pairs, cost, hops)


def join_overlaps(graph: Graph) -> Graph:
    """Join two thick curves where each runs within the other's tube.

    A detector sees one blob there, and finds no centre-line that would connect them.
    """
    radius = graph.radius.numpy()
    if not (radius >= THICK_RADIUS).any():
        return graph
    branches = Branches(graph)
    rows = np.flatnonzero((branches.radius >= THICK_RADIUS) & (branches.sizes > 1)[branches.branch])
    place, own = branches.points[rows], branches.radius[rows]
    a, b = pairs_within(place, place, OVERLAP_IN_RADII * own)
    apart = norm(place[a] - place[b])
    way = abs(branches.arc[rows[a]] - branches.arc[rows[b]])
    one, other = branches.branch[rows[a]], branches.branch[rows[b]]
    hops = FEWEST_LOOP_LINKS + (4 * own[a]).astype(int)
    usable = np.flatnonzero(
        (a < b) & (apart <= OVERLAP_IN_RADII * own[a]) & ((one != other) | (way > hops))
    )
    # For each short part of one branch, only the nearest point of the other branch is tried.
    key = (branches.arc[rows[a]] // FEWEST_LOOP_LINKS).astype(int) * len(branches.sizes) + other
    usable = usable[rank_in_group(key[usable], apart[usable]) == 0]
    pairs = branches.node[rows[np.c_[a, b][usable]]]
    return _link_unless_connected(graph, pairs, apart[usable], hops[usable])


def join_crossings(graph: Graph) -> Graph:
    """In 2D, join two curves where a long link of one crosses a link of the other."""
    points, links = graph.points.numpy(), graph.edges.numpy()
    if points.shape[1] != 2:
        return graph
    ends = points.take(links, 0)
    length, middle = norm(ends[:, 1] - ends[:, 0]), (ends[:, 0] + ends[:, 1]) / 2
    long = np.flatnonzero(length > LONGEST_GAPLESS_LINK)
    other, one = pairs_within(middle, middle[long], length[long] / 2 + LONGEST_GAPLESS_LINK)
    one = long[one]

    def separates(line: np.ndarray, points: np.ndarray) -> np.ndarray:
        way, offsets = line[:, 1:] - line[:, :1], points - line[:, :1]
        sides = way[..., 0] * offsets[..., 1] - way[..., 1] * offsets[..., 0]
        return sides[:, 0] * sides[:, 1] < 0

    first, second = ends.take(one, 0), ends.take(other, 0)
    crossed = separates(first, second) & separates(second, first)
    apart = norm(first[crossed, :, None] - second[crossed, None]).reshape(-1, 4)
    i, j = np.divmod(apart.argmin(1), 2)
    pairs = np.c_[links[one[crossed], i], links[other[crossed], j]]
    return _link_unless_connected(graph, pairs, apart.min(1), np.full(len(i), FEWEST_LOOP_LINKS))


def _link_unless_connected(
    graph: Graph, pairs: np.ndarray, cost: np.ndarray, hops: np.ndarray
) -> Graph:
    return with_links(graph, pairs[new_links(graph, pairs, cost, hops)])


def new_links(graph: Graph, pairs: np.ndarray, cost: np.ndarray, hops: np.ndarray) -> np.ndarray:
    """Which pairs to link: the cheapest first, unless a path of at most `hops` links joins it.

    A new link may give the pairs near it such a path, so they are tested again in the next round.
    """
    points, waiting, is_new = (
        graph.points.numpy(),
        np.arange(len(pairs)),
        np.zeros(len(pairs), bool),
    )
    while len(waiting):
        edges = np.concatenate([graph.edges.numpy(), pairs[is_new]])
        known = within_hops(edges, len(points), pairs.take(waiting, 0), hops[waiting])
        if not len(waiting := waiting[~known]):
            break
        ends = points[pairs[waiting]]
        reach = norm(ends[:, 0] - ends[:, 1]) + hops[waiting] / 3
        a, b = pairs_within(ends.mean(1), ends.mean(1), reach)
        rank = np.lexsort((*pairs[waiting].T, cost[waiting])).argsort()
        chosen = cheapest_without_conflicts(rank, a[a != b], b[a != b])
        is_new[waiting[chosen]], waiting = True, waiting[~chosen]
    return is_new
