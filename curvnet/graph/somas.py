"""Cell bodies: round, solid, and far thicker than the fibres that leave them.

Lengths are in units of the finest spacing.
"""

import itertools

import numpy as np

from curvnet.graph.branches import Branches
from curvnet.graph.editing import changed, contracted, selected, with_links, without
from curvnet.graph.graph import SOMA, Graph
from curvnet.graph.nearness import pairs_within, pieces_of, spread_out
from curvnet.graph.vectors import norm, normalised, rank_in_group
from curvnet.graph.views import Sample, View

# The radii that a soma may have.
LEAST, MOST = 4.0, 40.0
# It is so many times as thick as its fibres, or the second if it has only one or two.
THICKER = 2.5, 3.5
# Most of its wall lies between these shares of its radius from the centre.
ROUND = 0.65, 1.5
# A fibre leaves it if it goes on so far beyond its wall, in radii and in pixels.
CLEAR = 0.25, 2.0


def with_somas(graph: Graph, view: View) -> Graph:
    """Each soma becomes one point, the root of its fibres. A mask keeps its pieces and loops."""
    if not len(graph.edges):
        return graph
    centre, size, label = _bodies(graph, view)
    points, edges, radius = graph.points.numpy(), graph.edges.numpy(), graph.radius.numpy()
    if not len(centre):
        return graph
    node, body = pairs_within(points, centre, (1 + CLEAR[0]) * size + CLEAR[1])
    own = slice(None) if graph.label is None else graph.label.numpy()[node] == label[body]
    owner = np.full(len(points), -1)
    owner[node[own]] = body[own]
    leaving = edges[(owner[edges] >= 0).sum(1) == 1]
    exits = np.where(owner[leaving[:, :1]] >= 0, leaving, leaving[:, ::-1])
    body = owner[exits[:, 0]]
    count = np.bincount(body, minlength=len(size))
    fibres = np.bincount(body, radius[exits[:, 1]].clip(min=1), len(size)) / count.clip(min=1)
    is_soma = (count > 0) & (size > np.where(count > 2, *THICKER) * fibres)
    # A vessel that is as thick goes on from an aneurysm or a fork.
    is_soma[body[radius[exits[:, 1]] > 0.6 * size[body]]] = False
    if not is_soma.any():
        return graph
    owner[~np.r_[is_soma, False][owner]] = -1
    join = _gathered if view.is_mask else _joined
    graph, nodes, body = join(graph, owner, exits[is_soma[body], 0], centre, size)
    is_root = np.zeros(len(graph.points), bool)
    is_root[nodes] = True
    points, radius = graph.points.numpy().copy(), graph.radius.numpy().copy()
    points[nodes], radius[nodes] = centre[body], size[body]
    return changed(graph, points=points, radius=radius, type=SOMA * is_root, root=is_root)


def _joined(
    graph: Graph, owner: np.ndarray, exits: np.ndarray, centre: np.ndarray, size: np.ndarray
) -> tuple[Graph, np.ndarray, np.ndarray]:
    """A new point for each soma replaces whatever was traced within it."""
    count, exits = len(owner), np.unique(exits)
    bodies, first, which = np.unique(owner[exits], return_index=True, return_inverse=True)
    edges = graph.edges.numpy()
    edges = edges[(owner[edges] < 0).any(1)]
    graph = selected(graph, np.r_[:count, exits[first]], edges)
    graph = with_links(graph, np.c_[exits, count + which])
    graph = without(graph, np.setdiff1d(np.flatnonzero(owner >= 0), exits))
    return graph, len(graph.points) - len(bodies) + np.arange(len(bodies)), bodies


def _gathered(
    graph: Graph, owner: np.ndarray, exits: np.ndarray, centre: np.ndarray, size: np.ndarray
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


def _bodies(graph: Graph, view: View) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The centre, radius and label of each round body that lies at a tip or a junction."""
    branches = Branches(graph)
    arms = np.flatnonzero(branches.degree > 0)
    first = branches.radius[branches.start[arms]]
    # The fibre's own radius, and a point on it beside which the ground shows.
    back = branches.row_at(arms, 3 * first + 6)
    radius, fibre = np.minimum(first, branches.radius[back]), branches.points[back]
    start = branches.points[branches.start[arms]]
    ahead = (branches.degree[arms] == 1) * (first < 1.5 * radius) * (radius + 3)
    start = start + normalised(start - fibre) * ahead[:, None]
    label = np.zeros(len(arms), int)
    label = label if graph.label is None else graph.label.numpy()[branches.end[arms]]
    rays = normalised(np.array(list(itertools.product((-1.0, 0, 1), repeat=start.shape[1]))))
    rays, size = rays[norm(rays) > 0], np.zeros(len(arms))
    if start.shape[1] == 2:
        rays = np.r_[rays, normalised(rays + rays[:, ::-1] * [0.414, -0.414])]
    for group, sample in view.around(start, np.full(len(arms), 2.5 * MOST), label):
        around = sample(fibre[group, None] + rays * (2 * radius[group, None, None] + 4))
        ground = np.quantile(around, 0.3, axis=1)
        inner = sample(start[group, None] + rays * (0.4 * LEAST + radius[group, None, None]))
        level = (np.quantile(inner, 0.7, axis=1) + ground) / 2
        # It is solid, and no fainter than the fibre.
        likely = ((inner > level[:, None]).mean(1) > 0.6) & (
            4 * level > 3 * ground + sample(fibre[group])
        )
        group = group[likely & (level > ground)]
        start[group], size[group] = _ball(
            sample, start[group], level[likely & (level > ground)], rays
        )
    start, size, label = (x[size >= LEAST] for x in (start, size, label))
    a, b = pairs_within(start, start, 1.5 * size)
    rivals = (a != b) & (label[a] == label[b])
    best = spread_out((-size).argsort().argsort(), a[rivals], b[rivals])
    return start[best], size[best], label[best]


def _ball(
    sample: Sample, centre: np.ndarray, level: np.ndarray, rays: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The middle of the bright region around each centre, and its radius if it is round, or 0."""
    steps = np.arange(1.0, 2 * MOST)
    for _ in range(4):
        dark = sample(centre[:, None, None] + rays[:, None] * steps[:, None]) < level[:, None, None]
        wall = np.where(dark.any(2), dark.argmax(2) + 0.5, np.inf)
        size = np.median(wall, 1).clip(max=MOST + 1)
        shift = np.minimum(wall, 3 * size[:, None]) @ rays * (rays.shape[1] / len(rays))
        centre = centre + shift
    share = wall / size[:, None]
    is_round = ((share > ROUND[0]) & (share < ROUND[1])).mean(1) > 0.65
    return centre, size * (is_round & (size <= MOST) & (share.min(1) > 0.4))
