"""The beam search from one loose end, as compiled loops. Vectors have a z of 0 in a picture.

An end keeps its few cheapest paths, and each goes on in a few ways at every step. A path ends when
it meets a curve, or once no link could pay for it. Positions and radii count the finest spacing.
"""

import math
from typing import NamedTuple

import numpy as np

from curvnet.graph.arrays.marks import slot_of
from curvnet.graph.arrays.nearness import Cells, list_near
from curvnet.graph.arrays.reachability import Hops, is_within
from curvnet.graph.arrays.triples import Triple, along, dot_of, sides_of, triple_at, unit
from curvnet.graph.sampling import Boxes, frame_of
from curvnet.graph.topology.energy import (
    BEND,
    BLANK,
    DIP,
    END_DIP,
    FAINT,
    GAP,
    JOIN,
    LENGTH,
    OWN_WEIGHTS,
)
from curvnet.graph.topology.linking import FEWEST_LOOP_LINKS
from curvnet.graph.topology.surroundings import CORE, Grids, Scenery
from curvnet.graph.topology.visibility import ridge_and_level
from curvnet.kernels.loops import loop

# The default for the longest stretch of plain background that a link may cross.
MAX_GAP = 2.5
STEP = 1.5
# How many paths each end keeps, and by how much one may turn to its two sides, in 2D and 3D.
BEAM = {2: 8, 3: 10}
_SLIGHT = (0, 0), (0.15, 0), (-0.15, 0)
TURNS = {
    2: np.array([*_SLIGHT, (0.4, 0), (-0.4, 0)]),
    3: np.array(
        [*_SLIGHT, (0, 0.15), (0, -0.15), *((a, b) for b in (0.28, -0.28) for a in (0.28, -0.28))]
    ),
}
# The direction of a loose end is taken over this many of its last nodes.
HEADING_NODES = 5
# A path that meets a curve within this many nodes of a loose end meets that end.
TIP_NODES = 2
# A path meets only a node that lies ahead of it, by this cosine, and not one that it passes.
AHEAD_COSINE = 0.5
# A curve does not continue one that is so many times as thick. Otherwise a twig would run far along
# the inside of its trunk, to earn a loose end there.
MOST_WIDENING = 4.0
# The image's blur and noise leave the length of a gap unsure by about this much.
GAP_SLACK = 1.5
# A path is given up once it costs this much more than any link earns, for its q is then near 0.
HOPELESS = 3.0
# A path's row holds its sums for the features, and then these.
PLACE, WAY = OWN_WEIGHTS, OWN_WEIGHTS + 3
SHOWN, COST, VOXEL, IN_TUBE, PARENT, COLUMNS = range(WAY + 3, WAY + 9)


class Nodes(NamedTuple):
    """What a link needs of each node of the graph.

    Attributes:
        heading: The direction of a loose end, and 0 elsewhere.
        meets: The node that a link gets if it arrives here.
        branch, arc: As in `Branches`.
    """

    points: np.ndarray
    radius: np.ndarray
    heading: np.ndarray
    meets: np.ndarray
    branch: np.ndarray
    arc: np.ndarray


class Rules(NamedTuple):
    """`costs` are the `Weights` of the features. `thickest` is the graph's largest radius."""

    costs: np.ndarray
    loose_end: float
    junction: float
    max_gap: float
    thickest: float
    turns: np.ndarray
    beam: int
    dimensions: int


class Found(NamedTuple):
    """For each end: the node that its best link meets, or −1, and that link's features and path."""

    met: np.ndarray
    features: np.ndarray
    path: np.ndarray


@loop
def search(
    first: int,
    stop: int,
    starts: np.ndarray,
    radii: np.ndarray,
    levels: np.ndarray,
    image: Boxes,
    nodes: Nodes,
    hops: Hops,
    scenery: Scenery,
    grids: Grids,
    rules: Rules,
    found: Found,
) -> None:
    """`levels` are those of `Visibility`, or have no rows if there is no image."""
    steps, costs, features = found.path.shape[1], rules.costs, np.empty(OWN_WEIGHTS)
    paths, sizes = np.empty((steps + 1, rules.beam, COLUMNS)), np.ones(steps + 1, np.int64)
    tried, least_costs = np.empty((rules.beam * len(rules.turns), COLUMNS)), costs.copy()
    least_costs[DIP] = min(costs[DIP], costs[END_DIP])
    marks = np.zeros((2, len(nodes.arc)), np.int64)
    for end in range(first, stop):
        start, own, best = starts[end], radii[end], math.inf
        paths[0, 0] = 0
        for axis in range(3):
            paths[0, 0, PLACE + axis] = nodes.points[start, axis]
            paths[0, 0, WAY + axis] = nodes.heading[start, axis]
        paths[0, 0, SHOWN] = 1
        for step in range(steps):
            before = paths[step, : sizes[step]]
            count = _advance(
                before, tried, own, levels[end : end + 1], image, scenery, grids, rules
            )
            least, arrived, price, met = math.inf, -1, math.inf, -1
            for k in range(count):
                sums, cost = tried[k], math.inf
                _features(sums, own, rules.thickest, rules.max_gap, features)
                bound = _weighted(features, least_costs)
                if bound < 2 * rules.loose_end + HOPELESS:
                    node = _met(sums, before, start, nodes, scenery, rules.thickest, marks[1])
                    if node < 0:
                        cost, least = _weighted(sums, costs), min(least, bound)
                    else:
                        asked = link(sums, own, node, nodes, rules, features)
                        if asked < price:
                            arrived, price, met = k, asked, node
                sums[COST] = cost
            if price < best:
                chord = along(triple_at(nodes.points[met], 0), triple_at(paths[0, 0], PLACE), -1.0)
                most = hops_for(math.sqrt(dot_of(chord, chord)), step)
                if not is_within(hops, start, met, most, marks):
                    best, found.met[end], row = price, met, int(tried[arrived, PARENT])
                    link(tried[arrived], own, met, nodes, rules, found.features[end])
                    for back in range(step, 0, -1):
                        for axis in range(3):
                            found.path[end, back - 1, axis] = paths[back, row, PLACE + axis]
                        row = int(paths[back, row, PARENT])
            # A path only gets dearer.
            if least - rules.loose_end >= best:
                break
            sizes[step + 1] = _cheapest_apart(tried[:count], paths[step + 1])


@loop
def _advance(
    paths: np.ndarray,
    tried: np.ndarray,
    own: float,
    levels: np.ndarray,
    image: Boxes,
    scenery: Scenery,
    grids: Grids,
    rules: Rules,
) -> int:
    """Fill `tried` with each path's next steps that are not barred, and give their number."""
    frame, scale, count = frame_of(image.frames, 0), triple_at(image.scale, 0), 0
    (top, upper, left), (depth, height, width) = grids.corner, grids.in_tube.shape
    for parent in range(len(paths)):
        heading = triple_at(paths[parent], WAY)
        one, other = sides_of(heading, rules.dimensions)
        for turn in range(len(rules.turns)):
            a, b = rules.turns[turn, 0], rules.turns[turn, 1]
            way = unit(along(along(heading, one, a), other, b))
            place = along(triple_at(paths[parent], PLACE), way, STEP)
            z = round(place[0] * scale[0])
            y, x = round(place[1] * scale[1]), round(place[2] * scale[2])
            k, j, i = z - top, y - upper, x - left
            if not (0 <= k < depth and 0 <= j < height and 0 <= i < width):
                continue
            if grids.allowed.size and not grids.allowed[k, j, i]:
                continue
            for column in range(COLUMNS):
                tried[count, column] = paths[parent, column]
            voxel = (z * scenery.shape[1] + y) * scenery.shape[2] + x
            faint = flat = 1 - scenery.seen.values[slot_of(scenery.seen.keys, voxel)]
            dip, in_tube = 0.0, grids.in_tube[k, j, i]
            if len(levels):
                ridge, level = ridge_and_level(
                    image.values, frame, scale, place, way, own, rules.dimensions
                )
                # The mean over the last few steps, since a single one is mostly noise.
                ridge = min(max((ridge - levels[0, 0]) / levels[0, 1], -1.0), 2.0)
                tried[count, SHOWN] = shown = (paths[parent, SHOWN] + ridge) / 2
                flat = min(max(1 - shown, 0.0), 1.0)
                # A wide vessel may be dimmer than its branches, and shows no ridge of their width.
                dip = 0.0 if in_tube else min(max((levels[0, 2] - level) / levels[0, 3], 0.0), 1.0)
            outside = 0.0 if in_tube or (grids.body.size and grids.body[k, j, i]) else STEP
            outside *= 1 - grids.shares[k, j, i] if grids.shares.size else 1
            tried[count, FAINT] += outside * faint
            tried[count, BLANK] += outside * faint * flat
            tried[count, LENGTH] += STEP
            tried[count, BEND] += (a * a + b * b) / STEP
            tried[count, DIP] = max(tried[count, DIP], dip)
            tried[count, GAP] = max(tried[count, GAP], dip * flat)
            for axis in range(3):
                tried[count, PLACE + axis], tried[count, WAY + axis] = place[axis], way[axis]
            tried[count, VOXEL], tried[count, IN_TUBE] = voxel, in_tube
            tried[count, PARENT] = parent
            count += tried[count, BLANK] <= rules.max_gap + GAP_SLACK * len(levels)
    return count


@loop
def _met(
    path: np.ndarray,
    before: np.ndarray,
    start: int,
    nodes: Nodes,
    scenery: Scenery,
    thickest: float,
    spare: np.ndarray,
) -> int:
    """The node that a path has just met, or −1."""
    node = int(scenery.nodes.values[slot_of(scenery.nodes.keys, int(path[VOXEL]))]) - 1
    if node < 0 and path[IN_TUBE]:
        node = _core_at(scenery.cells, triple_at(path, PLACE), nodes.radius, thickest, spare)
    if node < 0 or is_behind(nodes.branch, nodes.arc, start, node, path[LENGTH]):
        return -1
    last = triple_at(before[int(path[PARENT])], PLACE)
    ahead = unit(along(triple_at(nodes.points[node], 0), last, -1.0))
    return nodes.meets[node] if dot_of(ahead, triple_at(path, WAY)) > AHEAD_COSINE else -1


@loop
def _core_at(
    cells: Cells, place: Triple, radius: np.ndarray, thickest: float, rows: np.ndarray
) -> int:
    """The nearest node if the place lies in its core, or else −1."""
    least, node, points, names = math.inf, -1, cells.points, cells.names
    for k in range(list_near(cells, place, CORE * thickest, rows)):
        way = along(triple_at(points[rows[k]], 0), place, -1.0)
        if dot_of(way, way) < least:
            least, node = dot_of(way, way), names[rows[k]]
    return node if node >= 0 and math.sqrt(least) < CORE * radius[node] else -1


@loop
def is_behind(branch: np.ndarray, arc: np.ndarray, start: int, met: int, way: float) -> bool:
    """Whether a path of this length has only brushed the curve that it comes from."""
    return branch[start] == branch[met] and abs(arc[start] - arc[met]) < 2 * way + FEWEST_LOOP_LINKS


@loop
def link(
    path: np.ndarray, own: float, met: int, nodes: Nodes, rules: Rules, features: np.ndarray
) -> float:
    """Fill in a link's features, and give what it would add to the energy if it were alone."""
    _features(path, own, nodes.radius[met], rules.max_gap, features)
    heading = triple_at(nodes.heading[met], 0)
    features[END_DIP] = 0
    if not dot_of(heading, heading) or nodes.radius[met] >= MOST_WIDENING * own:
        return _weighted(features, rules.costs) + rules.junction
    # The bend into a loose end counts as if it were spread over that end's last nodes.
    turn = along(triple_at(path, WAY), heading, 1.0)
    features[BEND] += dot_of(turn, turn) / HEADING_NODES
    features[DIP], features[END_DIP] = 0.0, features[DIP]
    return _weighted(features, rules.costs) - rules.loose_end


@loop
def _features(sums: np.ndarray, own: float, met: float, max_gap: float, into: np.ndarray) -> None:
    """`max_gap` is free, and a thicker curve may be lost for longer."""
    per_radius = 1 / math.sqrt(max(own, 1.0))
    into[:] = 0
    into[FAINT] = max(sums[FAINT] - max_gap, 0.0) * per_radius
    into[BLANK] = max(sums[BLANK] - max_gap, 0.0) * per_radius
    into[LENGTH] = max(sums[LENGTH] - max_gap, 0.0) / (1 + own + met)
    # Whoever raises `max_gap` expects a dark gap of that length to be bridged, but no longer.
    share = min(1.0, MAX_GAP / max_gap) ** 2 if sums[FAINT] <= max_gap + GAP_SLACK else 1.0
    into[DIP], into[GAP] = sums[DIP] * share, sums[GAP] * share
    into[BEND], into[JOIN] = sums[BEND], -1


@loop
def _weighted(features: np.ndarray, costs: np.ndarray) -> float:
    total = 0.0
    for k in range(OWN_WEIGHTS):
        total += features[k] * costs[k]
    return total


@loop
def hops_for(chord: float, places: int) -> int:
    """A link adds nothing if the graph joins its nodes already in so many edges."""
    return FEWEST_LOOP_LINKS + int(2 * max(places, chord / STEP))


@loop
def _cheapest_apart(tried: np.ndarray, kept: np.ndarray) -> int:
    """Keep the cheapest paths, but the best of each voxel before any other. Gives their number."""
    order, count, size = np.empty(len(tried), np.int64), 0, 0
    for row in range(len(tried)):
        if tried[row, COST] < math.inf:
            place, count = count, count + 1
            while place and tried[order[place - 1], COST] > tried[row, COST]:
                order[place], place = order[place - 1], place - 1
            order[place] = row
    for seconds in range(2):
        for place in range(count):
            row, is_wanted = order[place], order[place] >= 0 and size < len(kept)
            for k in range(size if is_wanted and not seconds else 0):
                is_wanted &= kept[k, VOXEL] != tried[row, VOXEL]
            if is_wanted:
                for column in range(COLUMNS):
                    kept[size, column] = tried[row, column]
                order[place], size = -1, size + 1
    return size
