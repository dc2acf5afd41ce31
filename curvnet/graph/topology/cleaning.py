"""Remove the false twigs, tips, loops and pieces that noise leaves. Lengths are in voxels."""

from dataclasses import replace

import numpy as np
from scipy.sparse.csgraph import minimum_spanning_tree
from torch import Tensor

from curvnet.graph.arrays.branches import Branches
from curvnet.graph.arrays.nearness import adjacency, pairs_within, pieces_of
from curvnet.graph.editing import (
    changed,
    link_lengths,
    twigs_of,
    without,
    without_arms,
    without_twigs,
)
from curvnet.graph.graph import Graph

# An unlikely link counts as shorter when a piece's length is judged. It counts in full once the
# logit of its q reaches this value, and never as less than a fifth.
CERTAIN_LOGIT = 6.0
# A tip has faded where its q is below FADED_SHARE of the highest q among its last TIP_NODES nodes.
FADED_SHARE, TIP_NODES = 0.7, 12
# A loop with a side longer than this is taken to be real, even if no hole shows in it.
LONGEST_SIDE_IN_RADII = 6.0
# Thick slices blur a small hole shut, so we add up to this much to the radii of a loop's sides.
MOST_SLICE_BLUR = 0.7


def prune_spurs(graph: Graph, shortest: float) -> Graph:
    """Remove the twigs that reach less than `shortest` beyond the wall of their trunk."""
    branches = Branches(graph)
    twigs = twigs_of(graph, branches)
    beyond = branches.length[twigs >> 1] - 0.8 * branches.radius[branches.start[twigs ^ 1]]
    return without_twigs(graph, branches, twigs, beyond - shortest)


def trim_tips(graph: Graph) -> Graph:
    """Cut back the ends whose q fades out, because noise often extends a curve past its tip."""
    branches = Branches(graph)
    tips = np.flatnonzero(branches.degree == 1)
    q = graph.q.numpy()[branches.node[branches.row_after(tips[:, None], np.arange(TIP_NODES))]]
    faded_rows = (q >= FADED_SHARE * q.max(1, keepdims=True)).argmax(1)
    return without_arms(graph, branches, tips, faded_rows)


def prune_enclosed(graph: Graph, stretch: np.ndarray) -> Graph:
    """Remove the loose-ended curves that run inside a thick vessel, beside its axis."""
    radius = graph.radius.numpy()
    if not len(thick := np.flatnonzero((radius > 1.5) & (graph.degree.numpy() > 0))):
        return graph
    branches, place = Branches(graph), graph.points.numpy() * stretch
    is_loose = (branches.degree == 1).reshape(-1, 2).any(1)
    rows = np.flatnonzero(is_loose[branches.branch] & (graph.degree.numpy()[branches.node] < 3))
    loose, twig = branches.node[rows], branches.branch[rows]
    # Two twigs side by side enclose each other. So that one of them stays, only an inner branch or
    # a longer twig counts as enclosing a twig.
    rank = np.full(len(radius), len(is_loose))
    rank[loose] = branches.sizes.argsort(kind="stable").argsort()[twig]
    inner, outer = pairs_within(place[loose], place[thick], 0.9 * radius[thick])
    enclosed = np.zeros(len(loose))
    enclosed[inner[rank[thick[outer]] > rank[loose[inner]]]] = 1
    return without(graph, loose[(np.bincount(twig, enclosed) > 0.8 * np.bincount(twig))[twig]])


def open_loops_without_hole(graph: Graph, stretch: np.ndarray) -> Graph:
    """Open the loops that enclose no background, because each side lies within another's tube."""
    branches = Branches(graph)
    is_inner = (branches.degree > 2).reshape(-1, 2).all(1)
    radius = branches.radius + min(stretch.max() - 1, MOST_SLICE_BLUR)
    is_short = branches.length < LONGEST_SIDE_IN_RADII * np.maximum.reduceat(radius, branches.first)
    rows = np.flatnonzero((is_inner & is_short)[branches.branch])
    place, branch = branches.points[rows], branches.branch[rows]
    inner, outer = pairs_within(place, place, 0.9 * radius[rows])
    is_in_the_open = np.ones(len(rows), bool)
    is_in_the_open[inner[branch[inner] != branch[outer]]] = False
    sides = np.setdiff1d(branch, branch[is_in_the_open])
    if len(sides) < 2:
        return graph
    # A spanning tree picks the sides to keep. Each side gets an extra point in its middle, so that
    # two sides with the same ends do not count as one edge.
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
    """Remove the pieces shorter than `min_length` times the square root of their mean radius.

    A radius below 1 counts as 1. With `by_certainty`, links with a low q count as shorter.
    """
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
    """Remove the pieces shorter than `min_length` voxels, whatever their radius."""
    links, length = graph.edges.numpy(), link_lengths(replace(graph, points=graph.points / spacing))
    piece = pieces_of(links, len(graph.points))
    return without(graph, (np.bincount(piece[links[:, 0]], length, len(piece)) < min_length)[piece])
