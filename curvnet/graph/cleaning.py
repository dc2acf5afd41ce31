"""Prune spurs, faded tips and specks. Lengths are in voxels."""

from dataclasses import replace

import numpy as np
from scipy.sparse.csgraph import minimum_spanning_tree
from torch import Tensor

from curvnet.graph.branches import Branches
from curvnet.graph.editing import (
    changed,
    link_lengths,
    twigs_of,
    without,
    without_arms,
    without_twigs,
)
from curvnet.graph.graph import Graph
from curvnet.graph.nearness import adjacency, pairs_within, pieces_of

# A link counts in full toward a piece's length from this logit of q on, and never under a fifth.
CERTAIN_LOGIT = 6.0
# A tip has faded where its q is below this share of the best among so many nodes.
FADED, TIP = 0.7, 12
# A loop with a side of more radii than this is no sliver.
SLIVER = 6.0
# Thick slices hide a hole, as if its sides were so much thicker.
SMEAR = 0.7


def prune_spurs(graph: Graph, shortest: float) -> Graph:
    """Remove twigs that hardly leave the curve they sit on."""
    branches = Branches(graph)
    twigs = twigs_of(graph, branches)
    beyond = branches.length[twigs >> 1] - 0.8 * branches.radius[branches.start[twigs ^ 1]]
    return without_twigs(graph, branches, twigs, beyond - shortest)


def trim_tips(graph: Graph) -> Graph:
    """Cut back the ends that fade out. Noise readily carries a curve on beyond its tip."""
    branches = Branches(graph)
    tips = np.flatnonzero(branches.degree == 1)
    q = graph.q.numpy()[branches.node[branches.row_after(tips[:, None], np.arange(TIP))]]
    return without_arms(graph, branches, tips, (q >= FADED * q.max(1, keepdims=True)).argmax(1))


def prune_enclosed(graph: Graph, stretch: np.ndarray) -> Graph:
    """Remove the loose-ended curves that run inside a thick vessel, beside its axis."""
    radius = graph.radius.numpy()
    if not len(thick := np.flatnonzero((radius > 1.5) & (graph.degree.numpy() > 0))):
        return graph
    branches, place = Branches(graph), graph.points.numpy() * stretch
    is_loose = (branches.degree == 1).reshape(-1, 2).any(1)
    rows = np.flatnonzero(is_loose[branches.branch] & (graph.degree.numpy()[branches.node] < 3))
    loose, twig = branches.node[rows], branches.branch[rows]
    # Only an inner branch or a longer twig can enclose a twig, so that of two twins one stays.
    rank = np.full(len(radius), len(is_loose))
    rank[loose] = branches.sizes.argsort(kind="stable").argsort()[twig]
    inner, outer = pairs_within(place[loose], place[thick], 0.9 * radius[thick])
    enclosed = np.zeros(len(loose))
    enclosed[inner[rank[thick[outer]] > rank[loose[inner]]]] = 1
    return without(graph, loose[(np.bincount(twig, enclosed) > 0.8 * np.bincount(twig))[twig]])


def open_slivers(graph: Graph, stretch: np.ndarray) -> Graph:
    """Open the loops that have no hole, since each of their sides runs within the others."""
    branches = Branches(graph)
    is_inner = (branches.degree > 2).reshape(-1, 2).all(1)
    radius = branches.radius + min(stretch.max() - 1, SMEAR)
    is_short = branches.length < SLIVER * np.maximum.reduceat(radius, branches.first)
    rows = np.flatnonzero((is_inner & is_short)[branches.branch])
    place, branch = branches.points[rows], branches.branch[rows]
    inner, outer = pairs_within(place, place, 0.9 * radius[rows])
    is_bare = np.ones(len(rows), bool)
    is_bare[inner[branch[inner] != branch[outer]]] = False
    sides = np.setdiff1d(branch, branch[is_bare])
    if len(sides) < 2:
        return graph
    # A point of its own for each side keeps apart two that have the same ends.
    count, ends = len(graph.points), branches.end.reshape(-1, 2)[sides]
    links = np.c_[ends.T.ravel(), count + np.tile(np.arange(len(sides)), 2)]
    cost = np.r_[np.full(len(sides), 1e-9), 1 + branches.length[sides]]
    forest = minimum_spanning_tree(adjacency(links, count + len(sides), cost)).tocoo()
    spare = sides[np.bincount(np.maximum(forest.row, forest.col) - count, minlength=len(sides)) < 2]
    if not len(spare):
        return graph
    edges, direct = np.sort(graph.edges.numpy(), 1), spare[branches.sizes[spare] == 2]
    gone = np.sort(branches.end.reshape(-1, 2)[direct], 1) @ [count, 1]
    graph = changed(graph, edges=graph.edges.numpy()[~np.isin(edges @ [count, 1], gone)])
    nodes = branches.node[np.isin(branches.branch, spare)]
    return without(graph, np.setdiff1d(nodes, ends))


def drop_specks(graph: Graph, min_length: float, by_certainty: bool = False) -> Graph:
    """Remove the pieces that are short for their radius."""
    links, length = graph.edges.numpy(), link_lengths(graph)
    piece = pieces_of(links, len(graph.points))
    if by_certainty:
        q = graph.q.numpy()
        q = ((q[links[:, 0]] + q[links[:, 1]]) / 2).clip(0.5, 1 - 1e-6)
        length = length * (np.log(q / (1 - q)) / CERTAIN_LOGIT).clip(0.2, 1)
    width = np.bincount(piece, graph.radius.numpy()) / np.bincount(piece)
    total = np.bincount(piece[links[:, 0]], length, len(width))
    return without(graph, (total < min_length * np.sqrt(width.clip(min=1)))[piece])


def drop_short(graph: Graph, min_length: float, spacing: Tensor) -> Graph:
    """Remove the pieces of fewer voxels in length, however thick."""
    links, length = graph.edges.numpy(), link_lengths(replace(graph, points=graph.points / spacing))
    piece = pieces_of(links, len(graph.points))
    return without(graph, (np.bincount(piece[links[:, 0]], length, len(piece)) < min_length)[piece])
