"""Remove the loops that have no hole, and the pieces that are shorter than was asked for."""

from dataclasses import replace

import numpy as np
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.special import logit
from torch import Tensor

from curvnet.graph.arrays.branches import Branches
from curvnet.graph.arrays.nearness import pairs_within
from curvnet.graph.arrays.reachability import adjacency, pieces_of
from curvnet.graph.editing import (
    changed,
    link_lengths,
    without,
)
from curvnet.graph.graph import Graph
from curvnet.graph.topology.surroundings import THIN_RADIUS

# An unlikely link counts as shorter when a piece's length is judged. It counts in full once the
# logit of its q reaches this value, and never as less than a fifth.
CERTAIN_LOGIT = 6.0
# A loop with a side longer than this is taken to be real, even if no hole shows in it.
LONGEST_SIDE_IN_RADII = 6.0
# Two sides leave no hole where their axes are less than so many radii and voxels apart.
OVERLAP_RADII, OVERLAP_VOXELS = 0.9, 1.3
# Thick slices blur a small hole shut, so we add up to this much to the radii of a loop's sides.
MOST_SLICE_BLUR = 0.7


def open_loops_without_hole(graph: Graph, stretch: np.ndarray) -> Graph:
    """Open the loops that enclose no background, because each side's tube overlaps another's."""
    if not (graph.radius > 0.5).any():  # The edges of a picture have no tubes.
        return graph
    branches = Branches(changed(graph, points=graph.points.numpy() / stretch))
    is_inner = (branches.degree > 2).reshape(-1, 2).all(1)
    radius = branches.radius.clip(min=THIN_RADIUS) + min(stretch.max() - 1, MOST_SLICE_BLUR)
    is_short = branches.length < LONGEST_SIDE_IN_RADII * np.maximum.reduceat(radius, branches.first)
    rows = np.flatnonzero((is_inner & is_short)[branches.branch])
    place, branch = branches.points[rows], branches.branch[rows]
    inner, outer = pairs_within(place, place, OVERLAP_RADII * radius[rows] + OVERLAP_VOXELS)
    is_in_the_open = np.ones(len(rows), bool)
    is_in_the_open[inner[branch[inner] != branch[outer]]] = False
    is_in_the_open &= branches.end[2 * branch] != branches.end[2 * branch + 1]
    if not len(sides := np.setdiff1d(branch, branch[is_in_the_open])):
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


def certainty(q: np.ndarray) -> np.ndarray:
    """The share of its length for which a curve of this q counts. See `CERTAIN_LOGIT`."""
    return (logit(q.clip(0.5, 1 - 1e-6)) / CERTAIN_LOGIT).clip(0.2, 1)


def drop_specks(graph: Graph, min_length: float, stretch: np.ndarray) -> Graph:
    """Remove the pieces shorter than `min_length` times the square root of their mean radius.

    A radius below 1 counts as 1. Links with a low q count as shorter.
    """
    piece, total = _shown_lengths(graph, stretch)
    width = np.bincount(piece, graph.radius.numpy()) / np.bincount(piece)
    return without(graph, (total < min_length * np.sqrt(width.clip(min=1)))[piece])


def drop_strays(graph: Graph, min_length: float, stretch: np.ndarray) -> Graph:
    """Remove the pieces shorter than `min_length`, but for twigs that start in a longer one's tube.

    A piece may have any radius, since little of a thick curve may show between wide junctions.
    """
    piece, total = _shown_lengths(graph, stretch)
    points, radius, is_short = graph.points.numpy(), graph.radius.numpy(), total < min_length
    ends = np.flatnonzero(
        (is_short & (total > min_length / 2))[piece] & (graph.degree.numpy() == 1)
    )
    thick = np.flatnonzero(~is_short[piece] & (radius > THIN_RADIUS))
    is_short[piece[ends[pairs_within(points[ends], points[thick], radius[thick] + 1)[0]]]] = False
    return without(graph, is_short[piece])


def _shown_lengths(graph: Graph, stretch: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The piece of each node, and the length of each piece in voxels, weighted by `certainty`."""
    in_voxels, links = changed(graph, points=graph.points.numpy() / stretch), graph.edges.numpy()
    piece = pieces_of(links, len(graph.points))
    length = link_lengths(in_voxels) * certainty(graph.q.numpy()[links].mean(1))
    return piece, np.bincount(piece[links[:, 0]], length, piece.max(initial=-1) + 1)


def drop_short(graph: Graph, min_length: float, spacing: Tensor) -> Graph:
    """Remove the pieces shorter than `min_length` voxels, whatever their radius."""
    links, length = graph.edges.numpy(), link_lengths(replace(graph, points=graph.points / spacing))
    piece = pieces_of(links, len(graph.points))
    return without(graph, (np.bincount(piece[links[:, 0]], length, len(piece)) < min_length)[piece])
