"""Cell bodies: round, solid, and far thicker than the fibres that leave them.

Lengths are in units of the finest spacing.
"""

import itertools

import numpy as np

from curvnet.graph.branches import Branches
from curvnet.graph.editing import changed, contracted, selected, with_links, without
from curvnet.graph.graph import SOMA, Graph
from curvnet.graph.nearness import pairs_within, pieces_of, spread_out
from curvnet.graph.vectors import norm, normalised, rank_in_group, row_dot
from curvnet.graph.views import Sample, View

# The radii that a soma may have.
LEAST, MOST = 4.0, 40.0
# Its core is so many times as thick as its fibres where they leave, or the second if it has only
# one or two. Nowhere do they have more than the third share of that.
THICKER, THICKEST_FIBRE = (2.3, 2.8), 0.65
# Most of its wall lies between these shares of its radius from the centre.
ROUND = 0.65, 1.5
# The image falls at that wall by this share of all that it falls around the body, and by the second
# of the contrast of the scan's stronger fibres. Shading, such as a retina's fovea, does neither.
SHARP, STRONG = 0.55, 0.7
# A fibre leaves it if it goes on so far beyond its wall, in radii and in pixels.
CLEAR = 0.25, 2.0
# So does one that heads for it, and ends within so many radii of its centre.
HIDDEN = 1.8


def with_somas(graph: Graph, view: View) -> Graph:
    """Each soma becomes one point, the root of its fibres. A mask keeps its pieces and loops."""
    if not len(graph.edges):
        return graph
    centre, size, core, label = _bodies(graph, view)
    points, edges, radius = graph.points.numpy(), graph.edges.numpy(), graph.radius.numpy()
    if not len(centre):
        return graph
    node, body = pairs_within(points, centre, (1 + CLEAR[0]) * size + CLEAR[1])
    own = slice(None) if graph.label is None else graph.label.numpy()[node] == label[body]
    owner = np.full(len(points), -1)
    owner[node[own]] = body[own]
    if not view.is_mask:
        _claim_tips(graph, owner, centre, size)
    leaving = edges[(owner[edges] >= 0).sum(1) == 1]
    exits = np.where(owner[leaving[:, :1]] >= 0, leaving, leaving[:, ::-1])
    body = owner[exits[:, 0]]
    count = np.bincount(body, minlength=len(size))
    fibres = np.bincount(body, radius[exits[:, 1]].clip(min=1), len(size)) / count.clip(min=1)
    is_soma = (count > 0) & (core > np.where(count > 2, *THICKER) * fibres)
    # A swelling or a knot of vessels hangs on others that are about as thick.
    piece, outside = pieces_of(edges, len(points)), ~np.r_[is_soma, False][owner]
    thickest = np.zeros(len(points))
    np.maximum.at(thickest, piece[outside], radius[outside])
    is_soma[body[thickest[piece[exits[:, 1]]] > THICKEST_FIBRE * core[body]]] = False
    if not is_soma.any():
        return graph
    owner[~np.r_[is_soma, False][owner]] = -1
    join = _gathered if view.is_mask else _joined
    # What was traced deep within it is no fibre's.
    is_deep = norm(points[exits[:, 0]] - centre[body]) < 0.7 * size[body]
    starts = np.c_[np.where(is_deep, exits[:, 1], exits[:, 0]), body][is_soma[body]]
    graph, nodes, body = join(graph, owner, starts, centre, size)
    is_root = np.zeros(len(graph.points), bool)
    is_root[nodes] = True
    points, radius = graph.points.numpy().copy(), graph.radius.numpy().copy()
    points[nodes], radius[nodes] = centre[body], size[body]
    return changed(graph, points=points, radius=radius, type=SOMA * is_root, root=is_root)


def _claim_tips(graph: Graph, owner: np.ndarray, centre: np.ndarray, size: np.ndarray) -> None:
    """A detector takes a ball for a tube of a larger radius, and sees no fibre within that."""
    branches = Branches(graph)
    tips = np.flatnonzero((branches.degree == 1) & (owner[branches.end] < 0))
    place = branches.points[branches.start[tips]]
    heading = normalised(place - branches.points[branches.row_at(tips, np.full(len(tips), 5.0))])
    tip, body = pairs_within(place, centre, HIDDEN * size)
    faces = row_dot(normalised(centre[body] - place[tip]), heading[tip]) > 0.9
    owner[branches.end[tips[tip[faces]]]] = body[faces]


def _joined(
    graph: Graph, owner: np.ndarray, starts: np.ndarray, centre: np.ndarray, size: np.ndarray
) -> tuple[Graph, np.ndarray, np.ndarray]:
    """A new point for each soma replaces whatever was traced within it.

    `starts` has a row for each fibre: its first point, and its soma.
    """
    count, (exits, body) = len(owner), np.unique(starts, axis=0).T
    bodies, first, which = np.unique(body, return_index=True, return_inverse=True)
    edges = graph.edges.numpy()
    edges = edges[(owner[edges] < 0).any(1)]
    graph = selected(graph, np.r_[:count, exits[first]], edges)
    graph = with_links(graph, np.c_[exits, count + which])
    graph = without(graph, np.setdiff1d(np.flatnonzero(owner >= 0), exits))
    return graph, len(graph.points) - len(bodies) + np.arange(len(bodies)), bodies


def _gathered(
    graph: Graph, owner: np.ndarray, starts: np.ndarray, centre: np.ndarray, size: np.ndarray
) -> tuple[Graph, np.ndarray, np.ndarray]:
    """The curves within a soma shrink to its deepest point, unless they close a loop."""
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


def _bodies(graph: Graph, view: View) -> tuple[np.ndarray, ...]:
    """The centre, radius, core's radius and label of each round body on the curves."""
    node, start, fibre, radius = _seeds(graph)
    label = np.zeros(len(node), int) if graph.label is None else graph.label.numpy()[node]
    rays = normalised(np.array(list(itertools.product((-1.0, 0, 1), repeat=start.shape[1]))))
    rays, level = rays[norm(rays) > 0], np.full(len(node), np.nan)
    if start.shape[1] == 2:
        rays = np.r_[rays, normalised(rays + rays[:, ::-1] * [0.414, -0.414])]
    contrast = np.zeros(len(node))
    for group, sample in view.around(start, norm(start - fibre) + 2 * radius + 4, label):
        around = sample(fibre[group, None] + rays * (2 * radius[group, None, None] + 4))
        # A lower quantile might be padding, against which all tissue is one bright body.
        ground = np.quantile(around, 0.65, axis=1)
        within = 0.4 * LEAST + radius[group, None, None].clip(max=2 * LEAST)
        inner = sample(start[group, None] + rays * within)
        half = (np.quantile(inner, 0.7, axis=1) + ground) / 2
        # It is solid, and no fainter than the fibre.
        is_solid = ((inner > half[:, None]).mean(1) > 0.6) & (half > ground)
        contrast[group] = sample(fibre[group]) - ground
        likely = is_solid & (4 * (half - ground) > contrast[group])
        level[group[likely]] = half[likely]
    start, level, label = (x[np.isfinite(level)] for x in (start, level, label))
    (size, core), least = np.zeros((2, len(start))), STRONG * np.quantile(np.r_[contrast, 0], 0.75)
    for group, sample in view.around(start, np.full(len(start), 2.5 * MOST), label):
        found = _ball(sample, start[group], level[group], rays, least)
        start[group], size[group], core[group] = found
    start, size, core, label = (x[core >= LEAST] for x in (start, size, core, label))
    a, b = pairs_within(start, start, 1.5 * size)
    rivals = (a != b) & (label[a] == label[b])
    best = spread_out((-size).argsort().argsort(), a[rivals], b[rivals])
    return start[best], size[best], core[best], label[best]


def _seeds(graph: Graph) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Where to look: at junctions, ahead of tips, and where a branch swells.

    Returns:
        The nearest point's index, the place, and a point on the fibre with the fibre's radius.
    """
    branches = Branches(graph)
    ends, own = np.flatnonzero(branches.degree > 0), branches.radius
    widest = np.flatnonzero(
        own >= np.maximum.reduceat(own, branches.first).clip(min=0.8 * LEAST)[branches.branch]
    )
    swollen, first = np.unique(branches.branch[widest], return_index=True)
    arms = np.r_[ends, 2 * swollen, 2 * swollen + 1]
    rows = np.r_[branches.start[ends], widest[first], widest[first]]
    passed = abs(branches.arc[rows] - branches.arc[branches.start[arms]])
    back = branches.row_at(arms, passed + 3 * own[rows] + 6)
    radius, start, fibre = (
        np.minimum(own[rows], own[back]),
        branches.points[rows],
        branches.points[back],
    )
    is_tip = (branches.degree[arms] == 1) & (passed == 0)
    # A tip that has swollen lies within the body already.
    ahead = is_tip * (own[rows] < np.minimum(1.5 * radius, 2 * LEAST)) * (radius + 3)
    start = start + normalised(start - fibre) * ahead[:, None]
    worth = (passed == 0) | (own[rows] > 1.5 * radius)
    return branches.node[rows[worth]], start[worth], fibre[worth], radius[worth]


def _ball(
    sample: Sample, centre: np.ndarray, level: np.ndarray, rays: np.ndarray, least: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The middle and radius of the bright region around each centre, and the radius of its core,
    which most rays pass. That is 0 unless it is round, and its wall sharp and of the `least`
    height."""
    steps = np.arange(1.0, 2 * MOST)
    # The way to the middle may be long, but in the end the fibres must not pull.
    for farthest in (3, 3, 3, 1.5, 1.15, 1.15):
        dark = sample(centre[:, None, None] + rays[:, None] * steps[:, None]) < level[:, None, None]
        wall = np.where(dark.any(2), dark.argmax(2) + 0.5, np.inf)
        size = np.median(wall, 1).clip(max=MOST + 1)
        shift = np.minimum(wall, farthest * size[:, None]) @ rays * (rays.shape[1] / len(rays))
        centre = centre + shift
    share = wall / size[:, None]
    is_round = ((share > ROUND[0]) & (share < ROUND[1])).mean(1) > 0.65
    ends = np.minimum(wall, ROUND[1] * size[:, None])[..., None] * [0.3, 0.75, 1.25, 2] + [
        0,
        -1,
        1,
        0,
    ]
    middle, inner, outer, far = sample(centre[:, None, None] + rays[:, None] * ends[..., None]).T
    height = np.quantile(inner - outer, 0.4, axis=0)
    is_round &= (height > least) & (height > SHARP * np.median(middle - far, 0))
    core = np.quantile(wall.clip(max=MOST), 0.2, axis=1)
    return centre, size, core * (is_round & (size <= MOST) & (share.min(1) > 0.4))
