"""Find somas, or cell bodies: round, solid, and far thicker than the fibres that leave them.

A *body* is a candidate for a soma. Its *core* is the ball around its centre that is solid in four
fifths of all directions. Lengths are in units of the finest spacing.
"""

import itertools

import numpy as np

from curvnet.graph.arrays.branches import Branches
from curvnet.graph.arrays.nearness import cheapest_without_conflicts, pairs_within
from curvnet.graph.arrays.reachability import pieces_of
from curvnet.graph.arrays.vectors import norm, normalised, rank_in_group, row_dot
from curvnet.graph.editing import changed, contracted, selected, with_links, without
from curvnet.graph.graph import SOMA, Graph
from curvnet.graph.sampling import Boxes, ImageSampler, frame_of, in_3d, value_at
from curvnet.kernels.loops import in_threads, loop

# The radii that a soma may have.
LEAST_RADIUS, GREATEST_RADIUS = 4.0, 40.0
# A soma's core must be this many times as thick as its fibres are, on average, where they leave it.
# With only one or two fibres it could be a swelling, so it must be thicker still.
CORE_RATIO_MANY_FIBRES, CORE_RATIO_FEW_FIBRES = 2.3, 2.8
# No fibre connected to it may, at any point, be thicker than this share of its core.
THICKEST_FIBRE_SHARE = 0.65
# It is round if most of its wall lies between these distances from its centre, in radii.
NEAREST_WALL, FARTHEST_WALL = 0.65, 1.5
# Unlike shading, such as a retina's fovea, it has a sharp wall: the image falls there by this share
# of its whole fall from the inside to the surroundings.
SHARP_WALL_SHARE = 0.55
# Unlike a knot of a mesh or a clod in soil, it stands free: its dimmer parts exceed the brighter
# parts of its surroundings by this share of its contrast. Chosen on the fields of real_fields.py.
FREE_SHARE = 0.6
# A curve counts as a fibre if it reaches beyond the wall by MARGIN_RADII radii plus MARGIN_PIXELS.
MARGIN_RADII, MARGIN_PIXELS = 0.25, 2.0
# So does a curve that points at the soma, and ends within this distance of its centre.
TIP_REACH_IN_RADII = 1.8
# The ring around a nucleus has branches no longer than this, and is this many times as thick as
# any fibre that leaves it.
LONGEST_RING_IN_RADII, RING_RATIO = 25.0, 1.3
# Unlike those of a mesh, its points lie at about one distance from its middle: within this share.
RING_SPREAD = 0.25


def with_somas(graph: Graph, view: ImageSampler) -> Graph:
    """Each soma becomes one point, the root of its fibres. A mask keeps its pieces and loops."""
    if not len(graph.edges):
        return graph
    centre, size, core, label = _bodies(graph, view)
    points, edges, radius = graph.points.numpy(), graph.edges.numpy(), graph.radius.numpy()
    if not len(centre):
        return graph
    node, body = pairs_within(points, centre, (1 + MARGIN_RADII) * size + MARGIN_PIXELS)
    own = _objects(graph, view)[node] == label[body]
    owner = np.full(len(points), -1)
    owner[node[own]] = body[own]
    # A stretch of a wide trunk looks round too, but its thick axis runs on through its wall.
    runs_on = (radius[node] > THICKEST_FIBRE_SHARE * core[body]) & (graph.degree.numpy()[node] > 0)
    is_beyond = norm(points[node] - centre[body]) > (1 + MARGIN_RADII / 2) * size[body]
    core[body[runs_on & is_beyond]] = 0
    if not view.is_mask:
        _attach_nearby_tips(graph, owner, centre, size)
    leaving = edges[(owner[edges] >= 0).sum(1) == 1]
    exits = np.where(owner[leaving[:, :1]] >= 0, leaving, leaving[:, ::-1])
    body = owner[exits[:, 0]]
    count = np.bincount(body, minlength=len(size))
    fibres = np.bincount(body, radius[exits[:, 1]].clip(min=1), len(size)) / count.clip(min=1)
    least_ratio = np.where(count > 2, CORE_RATIO_MANY_FIBRES, CORE_RATIO_FEW_FIBRES)
    is_soma = (count > 0) & (core > least_ratio * fibres)
    # A swelling or a tangle of vessels also looks like a body. Unlike a soma, it is connected to
    # vessels that are about as thick as it is.
    piece, outside = pieces_of(edges, len(points)), ~np.r_[is_soma, False][owner]
    thickest = np.zeros(len(points))
    np.maximum.at(thickest, piece[outside], radius[outside])
    is_soma[body[thickest[piece[exits[:, 1]]] > THICKEST_FIBRE_SHARE * core[body]]] = False
    # The end that sticks out of a coil is no fibre.
    is_soma &= np.bincount(body, np.bincount(piece, outside)[piece[exits[:, 1]]], len(size)) > size
    if not is_soma.any():
        return graph
    owner[~np.r_[is_soma, False][owner]] = -1
    join = _contracted_to_points if view.is_mask else _replaced_by_points
    # A point deep inside the body is not part of a fibre, so that fibre starts at the next point.
    is_deep = norm(points[exits[:, 0]] - centre[body]) < 0.7 * size[body]
    starts = np.c_[np.where(is_deep, exits[:, 1], exits[:, 0]), body][is_soma[body]]
    graph, nodes, body = join(graph, owner, starts, centre, size)
    is_root = np.zeros(len(graph.points), bool)
    is_root[nodes] = True
    points, radius = graph.points.numpy().copy(), graph.radius.numpy().copy()
    points[nodes], radius[nodes] = centre[body], size[body]
    return changed(graph, points=points, radius=radius, type=SOMA * is_root, root=is_root)


def _attach_nearby_tips(
    graph: Graph, owner: np.ndarray, centre: np.ndarray, size: np.ndarray
) -> None:
    """Assign to a body, in `owner`, the loose ends that point at it from nearby.

    A detector takes a ball for a tube of a larger radius, and misses the fibres within that radius.
    So they end some way before the wall.
    """
    branches = Branches(graph)
    tips = np.flatnonzero((branches.degree == 1) & (owner[branches.end] < 0))
    place = branches.points[branches.start[tips]]
    # The thicker a tip, the less sure its place, and the longer the way that gives its direction.
    way = np.maximum(5.0, 2 * branches.radius[branches.start[tips]])
    heading = normalised(place - branches.points[branches.row_at(tips, way)])
    tip, body = pairs_within(place, centre, TIP_REACH_IN_RADII * size)
    faces = row_dot(normalised(centre[body] - place[tip]), heading[tip]) > 0.9
    owner[branches.end[tips[tip[faces]]]] = body[faces]


def _replaced_by_points(
    graph: Graph, owner: np.ndarray, starts: np.ndarray, centre: np.ndarray, size: np.ndarray
) -> tuple[Graph, np.ndarray, np.ndarray]:
    """Replace whatever was traced within each soma by one new point.

    `starts` has a row for each fibre: its first point, and its soma. Gives the new graph, the
    indices of the new points, and the body that each stands for.
    """
    count, (exits, body) = len(owner), np.unique(starts, axis=0).T
    bodies, first, which = np.unique(body, return_index=True, return_inverse=True)
    edges = graph.edges.numpy()
    edges = edges[(owner[edges] < 0).any(1)]
    graph = selected(graph, np.r_[:count, exits[first]], edges)
    graph = with_links(graph, np.c_[exits, count + which])
    graph = without(graph, np.setdiff1d(np.flatnonzero(owner >= 0), exits))
    return graph, len(graph.points) - len(bodies) + np.arange(len(bodies)), bodies


def _contracted_to_points(
    graph: Graph, owner: np.ndarray, starts: np.ndarray, centre: np.ndarray, size: np.ndarray
) -> tuple[Graph, np.ndarray, np.ndarray]:
    """Merge the curves within each soma into its deepest point, unless they close a loop.

    This keeps a mask's pieces and loops. The arguments and results are as in `_replaced_by_points`.
    """
    edges, radius = graph.edges.numpy(), graph.radius.numpy()
    inside = np.flatnonzero(owner >= 0)
    inside = inside[
        norm(graph.points.numpy()[inside] - centre[owner[inside]]) < size[owner[inside]]
    ]
    nodes = inside[rank_in_group(owner[inside], -radius[inside]) == 0]
    inner = np.isin(edges, inside).all(1)
    piece = pieces_of(edges[inner], len(owner))
    is_tree = np.bincount(piece[edges[inner, 0]], minlength=piece.max() + 1) < np.bincount(piece)
    target = np.full(len(is_tree), -1)
    target[piece[nodes]] = nodes
    target = np.where(is_tree, target, -1)[piece]
    into = np.where(target < 0, np.arange(len(owner)), target)
    number = (into == np.arange(len(into))).cumsum() - 1
    return contracted(graph, into, inner & (target[edges[:, 0]] >= 0)), number[nodes], owner[nodes]


def _objects(graph: Graph, view: ImageSampler) -> np.ndarray:
    """The number of each point's object in a mask. An image is all one."""
    if graph.label is None or not view.is_mask:
        return np.zeros(len(graph.points), int)
    return graph.label.numpy()


def _bodies(graph: Graph, view: ImageSampler) -> tuple[np.ndarray, ...]:
    """The centre, radius, core's radius and label of each round body on the curves."""
    node, start, fibre, radius = _seeds(graph)
    label = _objects(graph, view)[node]
    rays = normalised(np.array(list(itertools.product((-1.0, 0, 1), repeat=start.shape[1]))))
    rays, level = rays[norm(rays) > 0], np.full(len(node), np.nan)
    if start.shape[1] == 2:
        rays = np.r_[rays, normalised(rays + rays[:, ::-1] * [0.414, -0.414])]
    widest = graph.radius.numpy()[node]
    for group, sample in view.around(start, norm(start - fibre) + 2 * widest + 6, label):
        around = sample(fibre[group, None] + rays * (2 * radius[group, None, None] + 4))
        # The background is a high quantile of the surroundings. A lower one might be the scan's
        # padding, against which all tissue would look like one bright body.
        ground = np.quantile(around, 0.65, axis=1)
        within = 0.4 * LEAST_RADIUS + radius[group, None, None].clip(max=2 * LEAST_RADIUS)
        # The body may have a dark nucleus, which is then narrower than the curve within it.
        shells = within, np.maximum(within, 0.8 * widest[group, None, None])
        inner = np.maximum(*(sample(start[group, None] + rays * x) for x in shells))
        half = (np.quantile(inner, 0.7, axis=1) + ground) / 2
        # A body must be solid, and have over half of the fibre's contrast.
        is_solid = ((inner > half[:, None]).mean(1) > 0.6) & (half > ground)
        likely = is_solid & (4 * (half - ground) > sample(fibre[group]) - ground)
        level[group[likely]] = half[likely]
    start, level, label = (x[np.isfinite(level)] for x in (start, level, label))
    if not view.is_mask:
        centre, half = _nuclei(graph, view, rays)
        start, level, label = (
            np.r_[start, centre],
            np.r_[level, half],
            np.r_[label, 0 * half.astype(int)],
        )
    # In a mask, the arms of a junction all give the same start and level.
    first = np.sort(np.unique(np.c_[start, level, label], axis=0, return_index=True)[1])
    start, level, label = start[first], level[first], label[first]
    size, core = np.zeros((2, len(start)))
    for group, sample in view.around(start, np.full(len(start), 2.5 * GREATEST_RADIUS), label):
        found = _fit_balls(sample, start[group], level[group], rays, not view.is_mask)
        start[group], size[group], core[group] = found
    is_in_view = ((start > -0.5) & (start / view.stretch < np.subtract(view.shape, 0.5))).all(1)
    is_body = is_in_view & (core >= LEAST_RADIUS)
    start, size, core, label = (x[is_body] for x in (start, size, core, label))
    a, b = pairs_within(start, start, 1.5 * size)
    rivals = (a != b) & (label[a] == label[b])
    best = cheapest_without_conflicts((-size).argsort().argsort(), a[rivals], b[rivals])
    return start[best], size[best], core[best], label[best]


def _nuclei(graph: Graph, view: ImageSampler, rays: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The middle of each knot of thick, short branches, and the image's value at a wall there.

    A body with a dark nucleus is traced as a ring, which is thicker than the fibres that leave it.
    """
    branches = Branches(graph)
    ends, radius = branches.end.reshape(-1, 2), branches.mean(branches.radius)
    is_inner = (branches.degree > 2).reshape(-1, 2).all(1)
    is_inner &= (branches.length < LONGEST_RING_IN_RADII * radius) & (radius > LEAST_RADIUS / 2.5)
    knot = pieces_of(ends[is_inner], len(graph.points))
    rows, arms = np.flatnonzero(is_inner[branches.branch]), np.flatnonzero(~is_inner.repeat(2))
    knots, own = np.unique(knot[ends[branches.branch[rows], 0]], return_inverse=True)
    count, thickest = np.bincount(own), np.zeros(len(knot))
    np.maximum.at(thickest, knot[branches.end[arms]], radius[arms >> 1])
    values = np.c_[branches.radius[rows], view.at(branches.points[rows]), branches.points[rows]]
    width, level, *centre = (np.bincount(own, x) / count for x in values.T)
    middle = np.stack(centre, 1)
    away = norm(branches.points[rows] - middle[own])
    mean, square = (np.bincount(own, x) / count for x in (away, away**2))
    size, fibre = mean + width, thickest[knots]
    is_ring = (fibre > 0) & (width > RING_RATIO * fibre) & (size < GREATEST_RADIUS)
    is_ring &= square <= (1 + RING_SPREAD**2) * mean**2
    middle, size, level = middle[is_ring], size[is_ring], level[is_ring]
    for group, sample in view.around(middle, 1.5 * size + 2, None):
        around = sample(middle[group, None] + rays * (1.5 * size[group, None, None] + 2))
        level[group] = (level[group] + np.median(around, 1)) / 2
    return middle, level


def _seeds(graph: Graph) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Where to look for bodies: at junctions, ahead of tips, on links, and where a branch swells.

    Returns:
        For each place, the index of the graph's point there, its position, the position of a point
        some way along the fibre, and the fibre's radius.
    """
    branches = Branches(graph)
    ends, own = np.flatnonzero(branches.degree > 0), branches.radius
    widest = np.flatnonzero(own == np.maximum.reduceat(own, branches.first)[branches.branch])
    swollen, first = np.unique(branches.branch[widest], return_index=True)
    linked = _near_ends_of_links(graph, branches)
    arms = np.r_[2 * branches.branch[linked], ends, 2 * swollen, 2 * swollen + 1]
    rows = np.r_[linked, branches.start[ends], widest[first], widest[first]]
    passed = abs(branches.arc[rows] - branches.arc[branches.start[arms]])
    back = branches.row_at(arms, passed + 3 * own[rows] + 6)
    radius, start, fibre = (
        np.minimum(own[rows], own[back]),
        branches.points[rows],
        branches.points[back],
    )
    is_tip = (branches.degree[arms] == 1) & (passed == 0)
    # We look ahead of a tip, unless it is thicker than its fibre. Then it is in the body already.
    ahead = is_tip * (own[rows] < np.minimum(1.5 * radius, 2 * LEAST_RADIUS)) * (radius + 3)
    start = start + normalised(start - fibre) * ahead[:, None]
    is_candidate = (passed == 0) | (own[rows] > 1.5 * radius)
    is_candidate[: len(linked)] = True
    return (
        branches.node[rows[is_candidate]],
        start[is_candidate],
        fibre[is_candidate],
        radius[is_candidate],
    )


def _near_ends_of_links(graph: Graph, branches: Branches, steps: int = 3) -> np.ndarray:
    """The row some steps before the end of each long link, which may have crossed a body.

    The points of a link all have its q, and the radius of the tip that it left.
    """
    q, radius = graph.q.numpy()[branches.node], branches.radius

    def is_like(rows: np.ndarray) -> np.ndarray:
        return (q[rows] == q) & (radius[rows] == radius) & (q < 1)

    before = branches.shifted(-steps)
    is_last = (
        is_like(before) & (np.arange(len(q)) - before == steps) & ~is_like(branches.shifted(1))
    )
    return before[is_last]


def _fit_balls(
    sample: Boxes, centre: np.ndarray, level: np.ndarray, rays: np.ndarray, may_be_hollow: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Fit a ball to the region brighter than `level` around each centre.

    Gives its centre, its radius, and its core's radius. The last is 0 unless the region is round,
    has a sharp wall and stands free.
    """
    # Each round moves the centre toward the middle of the walls. Early rounds allow long rays, as
    # the start may be far off. Later ones shorten them, so that a ray along a fibre does not pull.
    for farthest in (3, 3, 3, 1.5, 1.15, 1.15):
        wall, starts = np.empty((len(centre), len(rays))), in_3d(centre) * sample.scale
        arguments = *sample[:2], starts, in_3d(rays) * sample.scale, level, may_be_hollow, wall
        in_threads(_first_dark, len(centre), 32 * len(rays), *arguments)
        size = np.median(wall, 1).clip(max=GREATEST_RADIUS + 1)
        shift = np.minimum(wall, farthest * size[:, None]) @ rays * (rays.shape[1] / len(rays))
        centre = centre + shift
    share = wall / size[:, None]
    is_round = ((share > NEAREST_WALL) & (share < FARTHEST_WALL)).mean(1) > 0.65
    # Along each ray: deep inside, just inside the wall, just outside it, and far outside.
    shares, offsets = [0.3, 0.75, 1.25, 2], [0, -1, 1, 0]
    ends = np.minimum(wall, FARTHEST_WALL * size[:, None])[..., None] * shares + offsets
    middle, inner, outer, far = sample(centre[:, None, None] + rays[:, None] * ends[..., None]).T
    height = np.quantile(inner - outer, 0.4, axis=0)
    is_round &= height > SHARP_WALL_SHARE * np.median(middle - far, 0)
    away = size[:, None, None, None] * np.array([[1.5], [2]]) + [[3], [6]]
    around = sample(centre[:, None, None] + rays[:, None] * away).reshape(len(size), -1)
    dim, own = np.quantile(inner, [0.2, 0.5], 0)
    ground, clutter = np.quantile(around, [0.3, 0.7], 1)
    is_round &= dim - clutter > FREE_SHARE * (own - ground)
    core = np.quantile(wall.clip(max=GREATEST_RADIUS), 0.2, axis=1)
    return centre, size, core * (is_round & (size <= GREATEST_RADIUS) & (share.min(1) > 0.4))


@loop
def _first_dark(
    start: int,
    stop: int,
    values: np.ndarray,
    frames: np.ndarray,
    centres: np.ndarray,
    rays: np.ndarray,
    level: np.ndarray,
    may_be_hollow: bool,
    wall: np.ndarray,
) -> None:
    """How far each ray runs until the image falls below `level`."""
    for n in range(start, stop):
        frame, z, y, x = frame_of(frames, n), centres[n, 0], centres[n, 1], centres[n, 2]
        for ray in range(len(rays)):
            dz, dy, dx, has_entered = rays[ray, 0], rays[ray, 1], rays[ray, 2], not may_be_hollow
            wall[n, ray] = 0.5
            for k in range(1, int(2 * GREATEST_RADIUS)):
                if value_at(values, frame, z + k * dz, y + k * dy, x + k * dx) >= level[n]:
                    has_entered, wall[n, ray] = True, np.inf
                elif has_entered:
                    wall[n, ray] = k - 0.5
                    break
