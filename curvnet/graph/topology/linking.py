"""Decide which nodes to link: along their tangents, around loops, and across gaps.

Points and tangents count voxels, whatever their size. Radii count the finest spacing.
"""

import itertools

import numpy as np
from scipy.sparse.csgraph import minimum_spanning_tree

from curvnet.graph.arrays.branches import Branches
from curvnet.graph.arrays.nearness import (
    adjacency,
    cheapest_without_conflicts,
    kd_tree,
    pairs_within,
    pieces_of,
    within_hops,
)
from curvnet.graph.arrays.vectors import norm, normalised, rank_in_group, row_dot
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
# The direction in which a loose end points is taken over this many of its last nodes.
HEADING_NODES = 5
# An end looks for a curve to join within a cone, which widens by this much for each voxel ahead.
SEARCH_CONE_SLOPE = 0.25
# It reaches further by this many of the target's radii. That is more than one radius, because the
# way from a vessel's wall to its centre-line may be slanted.
EXTRA_REACH_IN_RADII = 1.5
# For a thick target that would be a long way. So the end must also lie within the allowed gap of
# its wall, give or take this many voxels.
WALL_TOLERANCE = 2.0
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
    pairs = kd_tree(points).query_pairs(longest, output_type="ndarray")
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
    # Most remaining pairs are only a few links apart in the forest. Looking at two neighbours of
    # each node rules those out much faster than a search would.
    tail, head = graph.edges.numpy().ravel(), graph.edges.numpy()[:, ::-1].ravel()
    one, other = np.arange(count), np.arange(count)
    one[tail], other[tail[::-1]] = head, head[::-1]
    (a, b), is_known = pairs.T, np.zeros(len(pairs), bool)
    for here, there in itertools.product((one[a], other[a]), (b, one[b], other[b])):
        is_known |= here == there
    pairs, cost = pairs.compress(~is_known, 0), cost[~is_known]
    hops = FEWEST_LOOP_LINKS + (2 * nodes.radius.numpy()[pairs[:, 0]]).astype(int)
    return _link_unless_connected(graph, pairs, cost, hops, from_ends=False)


def bridge_gaps(graph: Graph, stretch: np.ndarray, max_gap: float) -> Graph:
    """Extend each loose end straight ahead, to another end or into the side of a curve.

    A detector loses a branch at the wall of the vessel that it joins. So the gap may be longer than
    `max_gap` by that vessel's radius.
    """
    branches, points, radius = Branches(graph), graph.points.numpy(), graph.radius.numpy()
    arms, targets = np.flatnonzero(branches.degree == 1), np.flatnonzero(graph.degree.numpy())
    ends, heading = branches.end[arms], np.zeros_like(points)
    travel = normalised(points[ends] - branches.points[branches.row_after(arms, HEADING_NODES - 1)])
    tangent = graph.tangent.numpy()[ends]
    heading[ends] = normalised(travel + tangent * row_dot(tangent, travel)[:, None])
    ranges = max_gap + 1 + EXTRA_REACH_IN_RADII * radius[targets]
    source, target = pairs_within(points[ends], points.take(targets, 0), ranges)
    source, target = ends[source], targets[target]
    chord = points[target] - points[source]
    ahead, width = row_dot(chord, heading[source]), radius[target]
    aside = np.sqrt((row_dot(chord, chord) - ahead**2).clip(min=0))
    facing = -row_dot(normalised(chord), heading[target]) > 0.7
    cost = (ahead + 3 * aside) * np.where(facing, 0.6, 1.0)
    # The gap is measured in the finest spacing here. Counted in thick slices, it could be very
    # long.
    beyond = norm(chord * stretch) - max_gap - stretch.max()
    is_thick = EXTRA_REACH_IN_RADII * width > width + WALL_TOLERANCE
    at_a_wall = np.zeros(len(points), bool)
    at_a_wall[source[is_thick & (ahead > 0) & (beyond <= width + WALL_TOLERANCE)]] = True
    usable = (beyond <= EXTRA_REACH_IN_RADII * width) & (at_a_wall[source] | ~is_thick)
    usable &= (ahead > 0) & (aside < 0.7 + SEARCH_CONE_SLOPE * ahead)
    if (is_far := usable & (ahead > max_gap + FEWEST_LOOP_LINKS)).any():
        # A speck beside a thick vessel is not a branch of it. So a long bridge must start from a
        # piece that has more nodes than the bridge has voxels.
        piece = pieces_of(graph.edges.numpy(), len(points))
        usable &= ~is_far | (np.bincount(piece)[piece[source]] > ahead)
    pairs, hops = np.c_[source, target][usable], FEWEST_LOOP_LINKS + ahead[usable].astype(int)
    return _link_unless_connected(graph, pairs, cost[usable], hops, from_ends=True)


def join_overlaps(graph: Graph, stretch: np.ndarray) -> Graph:
    """Join two thick curves where each runs within the other's tube.

    A detector sees one blob there, and finds no centre-line that would connect them.
    """
    radius = graph.radius.numpy()
    if not (radius >= THICK_RADIUS).any():
        return graph
    branches = Branches(graph)
    rows = np.flatnonzero((branches.radius >= THICK_RADIUS) & (branches.sizes > 1)[branches.branch])
    place, own = branches.points[rows] * stretch, branches.radius[rows]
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
    return _link_unless_connected(graph, pairs, apart[usable], hops[usable], from_ends=False)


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
    return _link_unless_connected(
        graph, pairs, apart.min(1), np.full(len(i), FEWEST_LOOP_LINKS), from_ends=False
    )


def _link_unless_connected(
    graph: Graph, pairs: np.ndarray, cost: np.ndarray, hops: np.ndarray, from_ends: bool
) -> Graph:
    """Link each pair, cheapest first, unless a path of at most `hops` links already joins it.

    A new link may give the pairs near it such a path, so they are tested again in the next round.
    With `from_ends`, a pair is linked only while its first point is still a loose end.
    """
    points, waiting = graph.points.numpy(), np.arange(len(pairs))
    while len(waiting):
        if from_ends:
            waiting = waiting[graph.degree.numpy()[pairs[waiting, 0]] == 1]
        known = within_hops(graph.edges.numpy(), len(points), pairs.take(waiting, 0), hops[waiting])
        if not len(waiting := waiting[~known]):
            break
        ends = points[pairs[waiting]]
        reach = norm(ends[:, 0] - ends[:, 1]) + hops[waiting] / 3
        a, b = pairs_within(ends.mean(1), ends.mean(1), reach)
        rank = np.lexsort((*pairs[waiting].T, cost[waiting])).argsort()
        a, b = a[a != b], b[a != b]
        chosen = cheapest_without_conflicts(rank, a, b)
        graph, waiting = with_links(graph, pairs[waiting[chosen]]), waiting[~chosen]
    return graph
