"""Link nodes by tangent and proximity: a minimum spanning forest, its loops, and its gaps."""

import itertools

import numpy as np
from scipy.sparse import csr_array, eye_array
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial import KDTree

from curvnet.graph.grouping import Points, normalised, row_dot
from curvnet.graph.network import Network

# In voxels: the longest plain link, and how far it may stray from the nearer of its two tangents.
LINK_LENGTH = 2.6
LINK_STRAY = 0.9
# A cycle of fewer links is a knot of the sampling, not a loop of the structure.
LEAST_LOOP = 9
# An end heads as its last so many nodes do. It looks within a cone of this slope, and reaches so
# many radii further for a thick target.
HEAD, CONE, INTO = 5, 0.25, 1.5
# That reach is for a slanted way through the target. Its wall may be off by so many voxels at most.
WALL = 2.0
# A link of more voxels skips a site.
LEAP = 1.6


def link(nodes: Points, spacing: np.ndarray) -> Network:
    """The spanning forest of the plausible links, and those others that close a real loop."""
    count = len(nodes.q)
    pairs = KDTree(nodes.position).query_pairs(LINK_LENGTH, output_type="ndarray")
    chord = nodes.position[pairs[:, 1]] - nodes.position[pairs[:, 0]]
    length2 = row_dot(chord, chord)
    stray2 = length2[:, None] - row_dot(chord[:, None], nodes.tangent[pairs]) ** 2
    plausible = stray2.min(1) < LINK_STRAY**2
    pairs, cost = pairs[plausible], (length2 + 2 * stray2.sum(1) + 1e-9)[plausible]
    ends = tuple(pairs.T.astype(np.int32))
    forest = minimum_spanning_tree(csr_array((cost, ends), shape=(count, count))).tocoo()
    network = Network(nodes, np.stack([forest.row, forest.col], 1), spacing)
    if not len(pairs):
        return network
    # Most spare links merely skip a node. Ruling those out at once leaves few to search for.
    step = (forest + forest.T + eye_array(count)).astype(bool).tocsr()
    spare = ~(step @ step @ step)[ends]
    for a, b in pairs[spare][cost[spare].argsort()].tolist():
        if b not in network.around(a, LEAST_LOOP + int(2 * network.width(a))):
            network.link(a, b)
    return network


def bridge_gaps(network: Network, max_gap: float) -> None:
    """Extend each loose end along its heading, to another end or into the side of a curve.

    A branch fades out at the wall of the vessel that it joins, so that radius is added to the gap.
    """
    degree, position = network.degrees(), network.nodes.position
    ends, linked = np.flatnonzero(degree == 1), np.flatnonzero(degree > 0)
    if not len(ends):
        return
    heading = np.zeros_like(position)
    tails = [network.follow(end, network.near[end][0], HEAD)[-1] for end in ends.tolist()]
    travel, tangent = normalised(position[ends] - position[tails]), network.nodes.tangent[ends]
    heading[ends] = normalised(travel + tangent * row_dot(tangent, travel)[:, None])
    # Searching from the targets lets each have its own range.
    ranges = max_gap + 1 + INTO * network.width(linked)
    found = KDTree(position[ends]).query_ball_point(position[linked], ranges)
    target = np.repeat(linked, [len(x) for x in found])
    source = ends[np.concatenate(found).astype(int)]
    chord = position[target] - position[source]
    ahead = row_dot(chord, heading[source])
    aside = np.sqrt((row_dot(chord, chord) - ahead**2).clip(min=0))
    facing = -row_dot(normalised(chord), heading[target]) > 0.7
    cost = (ahead + 3 * aside) * np.where(facing, 0.6, 1.0)
    # Thick slices must not stretch the range.
    span = np.linalg.norm(chord * network.spacing / network.spacing.min(), axis=1)
    beyond, width = (
        span - max_gap - network.spacing.max() / network.spacing.min(),
        network.width(target),
    )
    is_thick = INTO * width > width + WALL
    at_a_wall = np.isin(source, source[is_thick & (ahead > 0) & (beyond <= width + WALL)])
    near = (beyond <= INTO * width) & (at_a_wall | ~is_thick)
    usable = np.flatnonzero(near & (ahead > 0) & (aside < 0.7 + CONE * ahead))
    usable = usable[cost[usable].argsort()]
    for a, b, gap in zip(*(x[usable].tolist() for x in (source, target, ahead)), strict=True):
        if len(network.near[a]) != 1:
            continue
        behind = set(network.around(a, LEAST_LOOP + int(gap)))
        # A crumb beside a thick vessel is no branch of it.
        if b not in behind and (gap <= max_gap + LEAST_LOOP or len(behind) > gap):
            network.link(a, b)


def join_crossings(network: Network) -> None:
    """In a plane, a link that leaps a gap meets the curve that runs through that gap."""
    position, links = network.nodes.position, network.links()
    if position.shape[1] != 2 or not len(links):
        return
    ends = position[links]
    length = np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1)
    long = np.flatnonzero(length > LEAP)
    found = KDTree(ends.mean(1)).query_ball_point(ends[long].mean(1), length[long] / 2 + LEAP)
    first = np.repeat(long, [len(x) for x in found])
    second = np.fromiter(itertools.chain(*found), int)

    def parts(line: np.ndarray, points: np.ndarray) -> np.ndarray:
        way, offsets = line[:, 1:] - line[:, :1], points - line[:, :1]
        return (way[..., 0] * offsets[..., 1] - way[..., 1] * offsets[..., 0]).prod(1) < 0

    crossed = parts(ends[first], ends[second]) & parts(ends[second], ends[first])
    for one, other in zip(first[crossed], second[crossed], strict=True):
        apart = np.linalg.norm(ends[one, :, None] - ends[other], axis=2)
        i, j = divmod(int(apart.argmin()), 2)
        a, b = int(links[one, i]), int(links[other, j])
        if b not in network.around(a, LEAST_LOOP):
            network.link(a, b)
