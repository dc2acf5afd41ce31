"""The user's corrections. Each is stored as positions, so it applies to another trace too."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import torch
from scipy.sparse.csgraph import dijkstra

from curvnet.graph.arrays.branches import Branches
from curvnet.graph.arrays.nearness import adjacency, kd_tree, pieces_of
from curvnet.graph.arrays.vectors import norm, normalised
from curvnet.graph.editing import changed, divided, link_lengths, selected, with_links, without
from curvnet.graph.graph import Graph

# In voxels: how far a curve may move from one trace to the next, and how far its end may.
SAME_CURVE, SAME_END = 1.5, 6.0
# A branch goes whole if a deleted one covers this share of it.
DELETED_SHARE = 0.6
# In voxels: a shorter stretch of a stroke adds nothing, nor does a shorter one get deleted.
LEAST_STRETCH = 3.0


@dataclass(frozen=True, eq=False)
class Correction:
    """One Delete, Join, Refine or Edit.

    Attributes:
        graph: At index × spacing: the branches to delete, the link between two ends to join,
            the curves to add, or those that replace all others.
    """

    action: Literal["delete", "join", "add", "replace"]
    graph: Graph
    spacing: tuple[float, ...]


def corrected(
    graph: Graph, corrections: Sequence[Correction], spacing: tuple[float, ...]
) -> tuple[Graph, int]:
    """The graph after each correction in turn, and how many joins found no curves to join."""
    missed = 0
    for correction in corrections:
        own = _at_spacing(correction, spacing)
        if correction.action == "replace":
            graph, missed = own, 0
        elif correction.action == "delete":
            graph = _deleted(graph, own, np.array(spacing))
        elif correction.action == "add":
            graph = _added(graph, own, np.array(spacing))
        else:
            joined = _joined(graph, own, np.array(spacing))
            graph, missed = joined or graph, missed + (joined is None)
    return graph, missed


def deletion(graph: Graph, branches: Sequence[int], spacing: tuple[float, ...]) -> Correction:
    """The correction that deletes these rows of the graph's branch table."""
    if not len(branches):
        raise ValueError("no branch is selected; click one in the image or in the table")
    links, branch = links_of(graph)
    kept, edges = np.unique(links[np.isin(branch, branches)], return_inverse=True)
    edges = edges.reshape(-1, 2)
    return Correction("delete", selected(graph, kept, edges[edges[:, 0] != edges[:, 1]]), spacing)


def joining(graph: Graph, branches: Sequence[int], spacing: tuple[float, ...]) -> Correction:
    """The correction that links two branches at their nearest loose ends, or else sides."""
    if len(branches) != 2:
        raise ValueError("select two branches to join: click one, and Shift-click the other")
    rows, degree, points = Branches(graph), graph.degree.numpy(), graph.points.numpy()
    nodes = [rows.node[rows.branch == x] for x in branches]
    loose = [x[degree[x] < 2] for x in nodes]
    if len(np.intersect1d(*nodes)):
        raise ValueError("these branches meet already; select two with a gap between them")
    if not any(map(len, loose)):
        raise ValueError("neither branch has a loose end; select one that has")
    one, other = (x if len(x) else all_of for x, all_of in zip(loose, nodes, strict=True))
    distance = np.linalg.norm(points[one, None] - points[other], axis=-1)
    i, j = np.unravel_index(distance.argmin(), distance.shape)
    pair = np.array([one[i], other[j]])
    if graph.label is not None and len(graph.label[pair].unique()) > 1:
        raise ValueError("the branches have different labels; paint them with one, and trace again")
    if _is_short_way(graph, pair):
        raise ValueError("other branches link these ends already; select two with a gap between")
    return Correction("join", selected(graph, pair, np.array([[0, 1]])), spacing)


def links_of(graph: Graph) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of points along all branches, and each pair's branch. A lone point is its own pair."""
    rows = Branches(graph)
    has_link = np.ones(len(rows.node), bool)
    has_link[rows.last[rows.sizes > 1]] = False
    return np.c_[rows.node, rows.node[rows.shifted(1)]][has_link], rows.branch[has_link]


def _at_spacing(correction: Correction, spacing: tuple[float, ...]) -> Graph:
    graph, ratio = correction.graph, np.divide(spacing, correction.spacing)
    if (ratio == 1).all():
        return graph
    return replace(
        graph,
        points=(graph.points * torch.from_numpy(ratio)).to(graph.points.dtype),
        radius=graph.radius * (min(spacing) / min(correction.spacing)),
    )


def _deleted(graph: Graph, gone: Graph, spacing: np.ndarray) -> Graph:
    if not len(graph.points):
        return graph
    (links, branch), marks = links_of(graph), links_of(gone)[0]
    ends, marked = graph.points.numpy()[links] / spacing, gone.points.numpy()[marks] / spacing
    distance, nearest = kd_tree(marked.mean(1)).query(ends.mean(1))
    is_gone = distance < 1e-3
    if is_gone.sum() < len(marks):
        chords, theirs = (x[:, 1] - x[:, 0] for x in (ends, marked[nearest]))
        along = abs((normalised(chords) * normalised(theirs)).sum(1)) > 0.7
        along |= (norm(chords) == 0) | (norm(theirs) == 0)
        # A curve that goes on from a deleted branch's end is not part of it.
        is_last = (gone.degree.numpy()[marks] < 2).any(1)[nearest]
        is_near = along & (distance < np.where(is_last, SAME_CURVE / 2, SAME_CURVE))
        length = norm(chords) + 1e-6
        covered = np.bincount(branch, length * is_near)
        is_whole = covered > DELETED_SHARE * np.bincount(branch, length)
        is_gone = is_whole[branch] | (is_near & (covered > LEAST_STRETCH)[branch])
    kept, edges = np.unique(links[~is_gone]), links[~is_gone & (links[:, 0] != links[:, 1])]
    return selected(graph, kept, kept.searchsorted(edges)) if is_gone.any() else graph


def _joined(graph: Graph, link: Graph, spacing: np.ndarray) -> Graph | None:
    """None if the graph has no curve at one of the link's ends."""
    if not len(graph.points):
        return None
    distance = np.linalg.norm(
        (graph.points.numpy() - link.points.numpy()[:, None]) / spacing, axis=-1
    )
    # Each of the link's ends takes a point on its own side, and a loose end before any other.
    distance = np.where(distance <= distance[::-1], distance, np.inf)
    is_end = (graph.degree.numpy() < 2) & (distance < SAME_END) | (distance < 1e-3)
    pair = np.where(is_end, distance - SAME_END, distance).argmin(1)
    if distance[[0, 1], pair].max() > SAME_END:
        return None
    return graph if _is_short_way(graph, pair) else _bridged(graph, pair[None], spacing)


def _is_short_way(graph: Graph, pair: np.ndarray) -> bool:
    """Whether the graph leads from one point to the other without much of a detour."""
    gap = float((graph.points[pair[0]] - graph.points[pair[1]]).norm())
    links = adjacency(graph.edges.numpy(), len(graph.points), link_lengths(graph) + 1e-12)
    return bool(np.isfinite(dijkstra(links, False, pair[0], limit=1.5 * gap + 1e-6)[pair[1]]))


def _bridged(graph: Graph, pairs: np.ndarray, spacing: np.ndarray) -> Graph:
    """The graph with straight links, whose points lie a voxel apart and have a q of 0."""
    ends = graph.points.numpy()[pairs] / spacing
    counts = np.r_[np.zeros(len(graph.edges), int), norm(ends[:, 0] - ends[:, 1]).astype(int)]
    result = divided(with_links(graph, pairs), counts)
    result.q[len(graph.points) :] = 0
    return result


def _added(graph: Graph, new: Graph, spacing: np.ndarray) -> Graph:
    """The graph with those parts of `new` that it lacks, linked to it where they meet it."""
    if not len(graph.points):
        return new
    distance, nearest = kd_tree(graph.points.numpy() / spacing).query(new.points.numpy() / spacing)
    is_known = distance < np.maximum(graph.radius.numpy()[nearest] / spacing.min(), SAME_CURVE)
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
    part = without(new, ~is_new)
    # What only the old graph knows, such as an intensity, comes from its nearest point.
    links = np.r_[graph.edges.numpy(), part.edges.numpy() + count]
    whole = selected(graph, np.r_[:count, nearest[is_new]], links)
    for name in ("points", "radius", "tangent", "q", "root", "type"):
        if (column := getattr(whole, name)) is not None:
            column[count:] = 0 if (own := getattr(part, name)) is None else own
    return changed(whole, edges=np.r_[links, np.unique(pairs, axis=0)])


def _end_beside(graph: Graph, nodes: np.ndarray, spacing: np.ndarray) -> np.ndarray:
    """Each point, or a loose end close to it, which would otherwise be left as a stub."""
    ends, voxels = np.flatnonzero(graph.degree.numpy() < 2), graph.points.numpy() / spacing
    if not len(ends):
        return nodes
    distance, nearest = kd_tree(voxels[ends]).query(voxels[nodes])
    return np.where(distance < LEAST_STRETCH, ends[nearest], nodes)
