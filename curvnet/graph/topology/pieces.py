"""Between a graph and the energy: cut it into `Pieces`, and put together those that are kept.

Positions and radii count the finest spacing.
"""

import numpy as np

from curvnet.graph.arrays.branches import Branches
from curvnet.graph.arrays.nearness import pairs_within
from curvnet.graph.arrays.vectors import norm, normalised, pairs_in_groups, rank_in_group, row_dot
from curvnet.graph.editing import changed, selected, twigs_of, without
from curvnet.graph.graph import Graph
from curvnet.graph.topology.beam import HEADING_NODES, MOST_WIDENING
from curvnet.graph.topology.cleaning import certainty
from curvnet.graph.topology.energy import EVIDENCE, OWN_WEIGHTS, Pieces
from curvnet.graph.topology.linking import THICK_RADIUS
from curvnet.graph.topology.paths import Links
from curvnet.graph.topology.surroundings import THIN_RADIUS

# A curve within this share of another's radius from its axis is only that tube seen again.
INSIDE = 0.85
# A twig shows only from this many voxels beyond the wall of its trunk.
BLUR = 0.6
# A curve goes straight on within 15°. Chosen on drawn tubes and the real fields.
STRAIGHT_COSINE = 0.966


def cut_into_pieces(graph: Graph, links: Links, stretch: np.ndarray) -> tuple[Pieces, Branches]:
    """The graph's stretches, and then the links. A stretch also ends where a link meets it."""
    # Evidence is counted in voxels, since a step to the next thick slice shows no more.
    in_voxels = changed(graph, points=graph.points.numpy() / stretch)
    whole, is_met = Branches(in_voxels), np.zeros(len(graph.points), bool)
    is_met[links.nodes] = True
    stretches = Branches(changed(in_voxels, root=is_met)) if len(links.nodes) else whole
    is_loose = (whole.degree < 2).reshape(-1, 2).any(1)
    # No local cost can see that dropping a stretch between two junctions would cut the network.
    on_loose = np.zeros(len(graph.points), bool)
    on_loose[whole.node[is_loose[whole.branch]]] = True
    on_loose &= graph.degree.numpy() < 3
    is_sure = ~np.logical_or.reduceat(on_loose[stretches.node], stretches.first)

    shown = certainty(graph.q.numpy()) * ~_is_hidden(graph, whole, on_loose)
    features = np.zeros((len(is_sure), OWN_WEIGHTS))
    features[:, EVIDENCE] = -stretches.mean(shown[stretches.node]) * stretches.length

    place = np.r_[stretches.end, links.nodes.ravel()]
    order = place.argsort(kind="stable")
    pairs = order[np.stack(pairs_in_groups(place[order]), 1)]
    arms = np.arange(len(stretches.end))
    ways = normalised(
        stretches.points[stretches.row_after(arms, 2 * HEADING_NODES)]
        - stretches.points[stretches.start]
    )
    of_stretches, bends = (pairs < len(arms)).all(1), np.zeros(len(pairs))
    bends[of_stretches] = norm(ways[pairs[of_stretches]].sum(1)) ** 2 / HEADING_NODES
    is_sure = np.r_[is_sure, np.zeros(len(links.nodes), bool)]
    return Pieces(np.r_[features, links.features], is_sure, place, pairs, bends), stretches


def _is_hidden(graph: Graph, branches: Branches, on_loose: np.ndarray) -> np.ndarray:
    """Whether each node of a loose branch lies within the tube of another branch.

    Two twigs side by side would hide each other. So only an inner or a longer branch hides one.
    A curve does not hide its own continuation, or it would lose its last radius.
    """
    points, radius = graph.points.numpy(), graph.radius.numpy()
    rank = np.zeros(len(points), int)
    rank[branches.node] = branches.sizes.argsort(kind="stable").argsort()[branches.branch]
    rank[~on_loose] = len(branches.sizes)
    loose, is_hidden = np.flatnonzero(on_loose), ~on_loose
    thick = np.flatnonzero((radius > THIN_RADIUS) & (graph.degree.numpy() > 0))
    inner, outer = pairs_within(points[loose], points[thick], INSIDE * radius[thick])
    inner, outer = loose[inner], thick[outer]
    wall = (branches.radius[branches.start] + BLUR) * (branches.degree > 2)
    onward, is_onward = _continuations(graph, branches, wall), np.zeros(len(points), bool)
    is_onward[branches.node[np.isin(branches.branch, onward >> 1)]], wall[onward] = True, 0
    hides = rank[outer] > rank[inner]
    own = np.flatnonzero(hides & is_onward[inner])
    hides[own] = ~_is_ahead(graph, inner[own], outer[own])
    is_hidden[inner[hides]] = is_hidden[branches.node[~branches.beyond(wall)]] = True
    return is_hidden


def _continuations(graph: Graph, branches: Branches, wall: np.ndarray) -> np.ndarray:
    """The arms in which a thick curve goes straight on to its tip, past a stray twig."""
    arms = twigs_of(graph, branches) ^ 1
    arms = arms[branches.radius[branches.start[arms]] >= THICK_RADIUS]
    # The curve is the two longest arms of a junction. An inner branch counts as the longest.
    shorter = rank_in_group(branches.end[arms], branches.length[arms >> 1])
    arms = arms[shorter >= branches.degree[arms] - 2]
    at_wall = branches.node[branches.row_at(arms, wall[arms])]
    return arms[_is_ahead(graph, at_wall, branches.end[arms])]


def _is_ahead(graph: Graph, nodes: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Whether each node lies on the other one's tangent line."""
    way = normalised(graph.points.numpy()[nodes] - graph.points.numpy()[others])
    return abs(row_dot(way, graph.tangent.numpy()[others])) > STRAIGHT_COSINE


def with_kept(
    graph: Graph, stretches: Branches, is_kept: np.ndarray, links: Links, q: np.ndarray
) -> Graph:
    """The stretches that are kept, joined by these links, whose nodes get the probabilities `q`."""
    count, (source, target) = len(graph.points), links.nodes.T
    link, step = np.nonzero(np.isfinite(links.path[..., 0]))
    sizes = np.bincount(link, minlength=len(source))
    new, first = count + np.arange(len(link)), count + sizes.cumsum() - sizes
    onward = np.c_[new, np.where(step == sizes[link] - 1, target[link], new + 1)]
    edges = [graph.edges.numpy(), onward, np.c_[source, np.where(sizes > 0, first, target)]]
    own, met = graph.radius.numpy()[links.nodes[link]].T
    graph = selected(graph, np.r_[:count, source[link]], np.concatenate(edges))
    # A link from a body to a thin fibre is as thin as that fibre.
    graph.radius.numpy()[count:] = np.where(own >= MOST_WIDENING * met, met, own)
    graph.points.numpy()[count:], graph.q.numpy()[count:] = links.path[link, step], q[link]
    is_gone = np.arange(len(graph.points)) < count
    is_gone[stretches.node[is_kept[stretches.branch]]] = is_gone[links.nodes] = False
    return without(graph, is_gone)
