"""Link nodes by tangent and proximity: a minimum spanning forest, its loops, and its gaps.

Points and tangents count voxels, whatever their size. Radii count the finest spacing.
"""

import itertools

import numpy as np
from scipy.sparse.csgraph import minimum_spanning_tree

from curvnet.graph.branches import Branches
from curvnet.graph.editing import changed, with_links
from curvnet.graph.graph import Graph
from curvnet.graph.nearness import (
    adjacency,
    pairs_within,
    pieces_of,
    spread_out,
    tree_of,
    within_hops,
)
from curvnet.graph.vectors import norm, normalised, rank_in_group, row_dot

# In voxels: the longest plain link, and how far it may stray from the nearer of its two tangents.
LINK_LENGTH = 2.6
LINK_STRAY = 0.9
# The sites of a slanted curve bunch up at each thick slice, so a link between two may be longer.
BUNCHING = 1.4
# A cycle of fewer links is a knot of the sampling, not a loop of the structure.
LEAST_LOOP = 9
# An end heads as its last so many nodes do. It looks within a cone of this slope, and reaches so
# many radii further for a thick target.
HEAD, CONE, INTO = 5, 0.25, 1.5
# That reach is for a slanted way through the target. Its wall may be off by so many voxels at most.
WALL = 2.0
# A link of more voxels skips a site.
LEAP = 1.6
# From this radius, two axes are joined if they come within so many radii.
THICK, INSIDE = 4.0, 1.25


def linked(nodes: Graph, stretch: np.ndarray) -> Graph:
    """The spanning forest of the plausible links, and those others that close a real loop."""
    points, tangent, count = nodes.points.numpy(), nodes.tangent.numpy(), len(nodes.points)
    longest = LINK_LENGTH + min(stretch.max() - 1, BUNCHING)
    pairs = tree_of(points).query_pairs(longest, output_type="ndarray")
    chord = points.take(pairs[:, 1], 0) - points.take(pairs[:, 0], 0)
    length2 = row_dot(chord, chord)
    first, second = (length2 - row_dot(chord, tangent.take(end, 0)) ** 2 for end in pairs.T)
    plausible = np.minimum(first, second) < LINK_STRAY**2
    if longest > LINK_LENGTH:
        crosses = (abs(chord[:, stretch.argmax()]) > 0.5) & (first + second < LINK_STRAY**2)
        plausible &= (length2 <= LINK_LENGTH**2) | crosses
    pairs, cost = pairs.compress(plausible, 0), (length2 + 2 * (first + second) + 1e-9)[plausible]
    forest = minimum_spanning_tree(adjacency(pairs, count, cost)).tocoo()
    graph = changed(nodes, edges=np.stack([forest.row, forest.col], 1).astype(int))
    # Most pairs are linked already, or through one node. Two of each node's links tell that fast.
    tail, head = graph.edges.numpy().ravel(), graph.edges.numpy()[:, ::-1].ravel()
    one, other = np.arange(count), np.arange(count)
    one[tail], other[tail[::-1]] = head, head[::-1]
    (a, b), is_known = pairs.T, np.zeros(len(pairs), bool)
    for here, there in itertools.product((one[a], other[a]), (b, one[b], other[b])):
        is_known |= here == there
    pairs, cost = pairs.compress(~is_known, 0), cost[~is_known]
    hops = LEAST_LOOP + (2 * nodes.radius.numpy()[pairs[:, 0]]).astype(int)
    return _with_shortcuts(graph, pairs, cost, hops, from_ends=False)


def bridge_gaps(graph: Graph, stretch: np.ndarray, max_gap: float) -> Graph:
    """Extend each loose end along its heading, to another end or into the side of a curve.

    A branch fades out at the wall of the vessel that it joins, so that radius is added to the gap.
    `stretch` is the spacing over the finest.
    """
    branches, points, radius = Branches(graph), graph.points.numpy(), graph.radius.numpy()
    arms, targets = np.flatnonzero(branches.degree == 1), np.flatnonzero(graph.degree.numpy())
    ends, heading = branches.end[arms], np.zeros_like(points)
    travel = normalised(points[ends] - branches.points[branches.row_after(arms, HEAD - 1)])
    tangent = graph.tangent.numpy()[ends]
    heading[ends] = normalised(travel + tangent * row_dot(tangent, travel)[:, None])
    ranges = max_gap + 1 + INTO * radius[targets]
    source, target = pairs_within(points[ends], points.take(targets, 0), ranges)
    source, target = ends[source], targets[target]
    chord = points[target] - points[source]
    ahead, width = row_dot(chord, heading[source]), radius[target]
    aside = np.sqrt((row_dot(chord, chord) - ahead**2).clip(min=0))
    facing = -row_dot(normalised(chord), heading[target]) > 0.7
    cost = (ahead + 3 * aside) * np.where(facing, 0.6, 1.0)
    # Thick slices must not stretch the range.
    beyond, is_thick = norm(chord * stretch) - max_gap - stretch.max(), INTO * width > width + WALL
    at_a_wall = np.zeros(len(points), bool)
    at_a_wall[source[is_thick & (ahead > 0) & (beyond <= width + WALL)]] = True
    usable = (beyond <= INTO * width) & (at_a_wall[source] | ~is_thick)
    usable &= (ahead > 0) & (aside < 0.7 + CONE * ahead)
    if (is_far := usable & (ahead > max_gap + LEAST_LOOP)).any():
        # A crumb beside a thick vessel is no branch of it.
        piece = pieces_of(graph.edges.numpy(), len(points))
        usable &= ~is_far | (np.bincount(piece)[piece[source]] > ahead)
    pairs, hops = np.c_[source, target][usable], LEAST_LOOP + ahead[usable].astype(int)
    return _with_shortcuts(graph, pairs, cost[usable], hops, from_ends=True)


def join_overlaps(graph: Graph, stretch: np.ndarray) -> Graph:
    """Two thick curves meet if each runs within the other. A detector sees no axis in between."""
    radius = graph.radius.numpy()
    if not (radius >= THICK).any():
        return graph
    branches = Branches(graph)
    rows = np.flatnonzero((branches.radius >= THICK) & (branches.sizes > 1)[branches.branch])
    place, own = branches.points[rows] * stretch, branches.radius[rows]
    a, b = pairs_within(place, place, INSIDE * own)
    apart = norm(place[a] - place[b])
    way = abs(branches.arc[rows[a]] - branches.arc[rows[b]])
    one, other = branches.branch[rows[a]], branches.branch[rows[b]]
    hops = LEAST_LOOP + (4 * own[a]).astype(int)
    usable = np.flatnonzero((a < b) & (apart <= INSIDE * own[a]) & ((one != other) | (way > hops)))
    # Each stretch of one branch tries its nearest point of the other.
    key = (branches.arc[rows[a]] // LEAST_LOOP).astype(int) * len(branches.sizes) + other
    usable = usable[rank_in_group(key[usable], apart[usable]) == 0]
    pairs = branches.node[rows[np.c_[a, b][usable]]]
    return _with_shortcuts(graph, pairs, apart[usable], hops[usable], from_ends=False)


def join_crossings(graph: Graph) -> Graph:
    """In a plane, a link that leaps a gap meets the curve that runs through that gap."""
    points, links = graph.points.numpy(), graph.edges.numpy()
    if points.shape[1] != 2:
        return graph
    ends = points.take(links, 0)
    length, middle = norm(ends[:, 1] - ends[:, 0]), (ends[:, 0] + ends[:, 1]) / 2
    long = np.flatnonzero(length > LEAP)
    other, one = pairs_within(middle, middle[long], length[long] / 2 + LEAP)
    one = long[one]

    def parts(line: np.ndarray, points: np.ndarray) -> np.ndarray:
        way, offsets = line[:, 1:] - line[:, :1], points - line[:, :1]
        sides = way[..., 0] * offsets[..., 1] - way[..., 1] * offsets[..., 0]
        return sides[:, 0] * sides[:, 1] < 0

    first, second = ends.take(one, 0), ends.take(other, 0)
    crossed = parts(first, second) & parts(second, first)
    apart = norm(first[crossed, :, None] - second[crossed, None]).reshape(-1, 4)
    i, j = np.divmod(apart.argmin(1), 2)
    pairs = np.c_[links[one[crossed], i], links[other[crossed], j]]
    return _with_shortcuts(graph, pairs, apart.min(1), np.full(len(i), LEAST_LOOP), from_ends=False)


def _with_shortcuts(
    graph: Graph, pairs: np.ndarray, cost: np.ndarray, hops: np.ndarray, from_ends: bool
) -> Graph:
    """Link the pairs that lie more than so many links apart, cheapest first.

    A new link may spoil the pairs near it, so those wait for the next round.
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
        chosen = spread_out(rank, a, b)
        graph, waiting = with_links(graph, pairs[waiting[chosen]]), waiting[~chosen]
    return graph
