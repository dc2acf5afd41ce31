"""Add new curves to a graph: only the parts that it lacks, linked to it where they meet it."""

import numpy as np
import torch
from scipy import ndimage

from curvnet.graph.arrays.nearness import kd_tree
from curvnet.graph.arrays.reachability import pieces_of, within_hops
from curvnet.graph.arrays.vectors import norm
from curvnet.graph.editing import changed, divided, link_lengths, selected, without
from curvnet.graph.graph import Graph

# In voxels: how far a curve may move from one trace to the next.
SAME_CURVE = 1.5
# In voxels: a shorter stretch of a stroke adds nothing, nor does a shorter one get deleted.
LEAST_STRETCH = 3.0
# A path adds no link where the graph gets there in its steps times the first, plus the second.
DETOUR = 1.5, 10


def straight(link: Graph, spacing: tuple[float, ...]) -> Graph:
    """A link of two points as a path, whose points lie a voxel apart and have a q of 0."""
    count = int(norm(np.diff(link.points.numpy(), axis=0) / spacing)[0])
    link, steps = divided(link, np.array([count])), np.arange(count + 1)
    link = selected(link, np.r_[0, 2 : count + 2, 1], np.c_[steps, steps + 1])
    return changed(link, q=0 * link.q)


def spliced(graph: Graph, path: Graph, spacing: np.ndarray) -> Graph:
    """With a path whose points are in order. The graph then leads from its start to its end."""
    if not len(graph.points):
        return path
    _, nearest, is_known = _nearest(graph, path, spacing)
    known, count = np.flatnonzero(is_known), len(graph.points)
    hops = (DETOUR[0] * np.diff(known) + DETOUR[1]).astype(int)
    pairs = np.c_[nearest[known[:-1]], nearest[known[1:]]]
    is_needless = within_hops(graph.edges.numpy(), count, pairs, hops)
    is_new, is_linked = ~is_known, np.ones(len(is_known) - 1, bool)
    for a, b in zip(known[:-1][is_needless], known[1:][is_needless], strict=True):
        is_new[a:b] = is_linked[a:b] = False
    for (run,) in ndimage.find_objects(ndimage.label(is_new)[0]):
        if run.stop - run.start < LEAST_STRETCH and (run.start == 0 or run.stop == len(is_new)):
            is_new[run] = is_linked[max(run.start - 1, 0) : run.stop] = False
    if not is_linked.any():
        return graph
    node = np.where(is_new, count + is_new.cumsum() - 1, _end_beside(graph, nearest, spacing))
    links = np.unique(np.sort(np.c_[node[:-1], node[1:]][is_linked], 1), axis=0)
    return _with_points(graph, path, is_new, nearest, links[links[:, 0] != links[:, 1]])


def _nearest(graph: Graph, new: Graph, spacing: np.ndarray) -> tuple[np.ndarray, ...]:
    """For each new point: the distance to the graph, its nearest point, and whether it is on it."""
    distance, nearest = kd_tree(graph.points.numpy() / spacing).query(new.points.numpy() / spacing)
    reach = np.maximum(graph.radius.numpy()[nearest] / spacing.min(), SAME_CURVE)
    return distance, nearest, distance < reach


def _with_points(
    graph: Graph, new: Graph, is_new: np.ndarray, nearest: np.ndarray, links: np.ndarray
) -> Graph:
    """What only the old graph knows, such as an intensity, comes from its nearest point."""
    count = len(graph.points)
    whole = selected(graph, np.r_[:count, nearest[is_new]], np.r_[graph.edges.numpy(), links])
    for name in ("points", "radius", "tangent", "q", "root", "type"):
        if (column := getattr(whole, name)) is not None:
            own = getattr(new, name)
            column[count:] = 0 if own is None else own[torch.from_numpy(is_new)]
    return whole


def added(graph: Graph, new: Graph, spacing: np.ndarray) -> Graph:
    """With strokes of any shape."""
    if not len(graph.points):
        return new
    distance, nearest, is_known = _nearest(graph, new, spacing)
    edges = new.edges.numpy()
    inner = ~is_known[edges].any(1)
    piece = pieces_of(edges[inner], len(is_known))
    length = np.bincount(piece[edges[inner, 0]], link_lengths(new)[inner], len(piece))
    is_new = ~is_known & (length[piece] >= LEAST_STRETCH * spacing.min())
    if not is_new.any():
        return graph

    count, number = len(graph.points), len(graph.points) + is_new.cumsum() - 1
    ways = np.r_[edges, edges[:, ::-1]]
    # A stroke may also stop just short of a curve, where their tubes touch.
    touches = distance < (graph.radius.numpy()[nearest] + new.radius.numpy()) / spacing.min()
    tips = np.flatnonzero(is_new & touches & (new.degree.numpy() == 1))
    ways = np.r_[ways[is_new[ways[:, 0]] & is_known[ways[:, 1]]], np.c_[tips, tips]]
    pairs = np.c_[number[ways[:, 0]], _end_beside(graph, nearest[ways[:, 1]], spacing)]
    links = np.r_[without(new, ~is_new).edges.numpy() + count, np.unique(pairs, axis=0)]
    return _with_points(graph, new, is_new, nearest, links)


def _end_beside(graph: Graph, nodes: np.ndarray, spacing: np.ndarray) -> np.ndarray:
    """Each point, or a loose end close to it, which would otherwise be left as a stub."""
    ends, voxels = np.flatnonzero(graph.degree.numpy() < 2), graph.points.numpy() / spacing
    if not len(ends):
        return nodes
    distance, nearest = kd_tree(voxels[ends]).query(voxels[nodes])
    return np.where(distance < LEAST_STRETCH, ends[nearest], nodes)
