"""The user's corrections. Each is stored as positions, so it applies to another trace too."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import torch
from scipy.sparse.csgraph import dijkstra

from curvnet.graph.arrays.branches import Branches
from curvnet.graph.arrays.nearness import kd_tree
from curvnet.graph.arrays.reachability import adjacency, pieces_of
from curvnet.graph.arrays.vectors import norm, normalised
from curvnet.graph.editing import changed, link_lengths, selected, without
from curvnet.graph.graph import Graph
from curvnet.napari.additions import LEAST_STRETCH, SAME_CURVE, added, spliced, straight
from curvnet.plot.panels import DOUBTFUL_Q

# In voxels: how far a curve's end may move from one trace to the next.
SAME_END = 6.0
# A branch goes whole if a deleted one covers this share of it.
DELETED_SHARE = 0.6

Action = Literal["delete", "reject", "accept", "join", "path", "add", "replace", "cut", "root"]


@dataclass(frozen=True, eq=False)
class Correction:
    """One thing that the user did to the curves.

    Attributes:
        graph: At index × spacing: the stretches to delete, reject or accept, the path to add or to
            join two ends by, the curves to add or to replace all others, or the place of a cut or
            the root.
    """

    action: Action
    graph: Graph
    spacing: tuple[float, ...]


def corrected(
    graph: Graph, corrections: Sequence[Correction], spacing: tuple[float, ...]
) -> tuple[Graph, int]:
    """The graph after each correction in turn, and how many joins found no curves to join."""
    missed, root, steps = 0, None, np.array(spacing)
    changes = {"delete": _deleted, "reject": _deleted, "accept": _accepted, "cut": _cut}
    changes |= {"add": added, "path": spliced}
    for correction in corrections:
        own = at_spacing(correction, spacing)
        if correction.action == "replace":
            graph, missed, root = own, 0, None
        elif correction.action == "root":
            root = own.points[0]
        elif correction.action == "join":
            joined = _joined(graph, own, steps)
            graph, missed = joined or graph, missed + (joined is None)
        else:
            graph = changes[correction.action](graph, own, steps)
    return graph if root is None else graph.rooted(root), missed


def at_place(action: Action, voxel: np.ndarray, spacing: tuple[float, ...]) -> Correction:
    point = torch.from_numpy(voxel * spacing).float()[None]
    return Correction(action, Graph.from_edges(point, torch.zeros(0, 2, dtype=torch.long)), spacing)


def doubts_of(graph: Graph) -> list[np.ndarray]:
    """The points of each doubtful stretch that links two others, the least likely first."""
    q, edges = graph.q.numpy(), graph.edges.numpy()
    is_weak = (q < DOUBTFUL_Q)[edges]
    piece = pieces_of(edges[is_weak.all(1)], len(q))
    ties = np.bincount(piece[edges[is_weak & ~is_weak[:, ::-1]]], minlength=len(q))
    nodes = np.flatnonzero(ties[piece] > 1)
    nodes = nodes[piece[nodes].argsort(kind="stable")]
    stretches = np.split(nodes, np.flatnonzero(np.diff(piece[nodes])) + 1) if len(nodes) else []
    return sorted((x for x in stretches if len(x) > 1), key=lambda x: q[x].mean())


def verdict(
    graph: Graph, nodes: np.ndarray, accept: bool, spacing: tuple[float, ...]
) -> Correction:
    """The correction that accepts or rejects one of `doubts_of`."""
    edges = graph.edges.numpy()
    kept, edges = np.unique(edges[np.isin(edges, nodes).any(1)], return_inverse=True)
    stretch = selected(graph, kept, edges.reshape(-1, 2))
    return Correction("accept" if accept else "reject", stretch, spacing)


def deletion(graph: Graph, branches: Sequence[int], spacing: tuple[float, ...]) -> Correction:
    """The correction that deletes these rows of the graph's branch table."""
    if not len(branches):
        raise ValueError("no branch is selected; click one in the image or in the table")
    links, branch = links_of(graph)
    kept, edges = np.unique(links[np.isin(branch, branches)], return_inverse=True)
    edges = edges.reshape(-1, 2)
    return Correction("delete", selected(graph, kept, edges[edges[:, 0] != edges[:, 1]]), spacing)


def joining(graph: Graph, branches: Sequence[int], spacing: tuple[float, ...]) -> Correction:
    """The correction that links two branches straight, at their nearest loose ends or sides."""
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
    return Correction("join", straight(selected(graph, pair, np.array([[0, 1]])), spacing), spacing)


def links_of(graph: Graph) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of points along all branches, and each pair's branch. A lone point is its own pair."""
    rows = Branches(graph)
    has_link = np.ones(len(rows.node), bool)
    has_link[rows.last[rows.sizes > 1]] = False
    return np.c_[rows.node, rows.node[rows.shifted(1)]][has_link], rows.branch[has_link]


def at_spacing(correction: Correction, spacing: tuple[float, ...]) -> Graph:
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


def _accepted(graph: Graph, stretch: Graph, spacing: np.ndarray) -> Graph:
    distance = kd_tree(stretch.points.numpy() / spacing).query(graph.points.numpy() / spacing)[0]
    is_meant = torch.from_numpy(distance < SAME_CURVE / 2) & (graph.q < DOUBTFUL_Q)
    return replace(graph, q=graph.q.where(~is_meant, 1.0))


def _cut(graph: Graph, place: Graph, spacing: np.ndarray) -> Graph:
    """Without the edge at that place, and without a point that this leaves alone."""
    edges = graph.edges.numpy()
    middles = graph.points.numpy()[edges].mean(1)
    distance = norm((middles - place.points.numpy()) / spacing)
    if distance.min(initial=np.inf) > SAME_END:
        return graph
    ends = edges[distance.argmin()]
    graph = changed(graph, edges=np.delete(edges, distance.argmin(), 0))
    return without(graph, ends[graph.degree.numpy()[ends] == 0])


def _joined(graph: Graph, link: Graph, spacing: np.ndarray) -> Graph | None:
    """None if the graph has no curve at one of the link's ends."""
    if not len(graph.points):
        return None
    distance = np.linalg.norm(
        (graph.points.numpy() - link.points.numpy()[[0, -1], None]) / spacing, axis=-1
    )
    # Each of the link's ends takes a point on its own side, and a loose end before any other.
    distance = np.where(distance <= distance[::-1], distance, np.inf)
    is_end = (graph.degree.numpy() < 2) & (distance < SAME_END) | (distance < 1e-3)
    pair = np.where(is_end, distance - SAME_END, distance).argmin(1)
    if distance[[0, 1], pair].max() > SAME_END:
        return None
    if _is_short_way(graph, pair):
        return graph
    points = link.points.clone()
    points[[0, -1]] = graph.points[pair].to(points.dtype)
    return spliced(graph, replace(link, points=points), spacing)


def _is_short_way(graph: Graph, pair: np.ndarray) -> bool:
    """Whether the graph leads from one point to the other without much of a detour."""
    gap = float((graph.points[pair[0]] - graph.points[pair[1]]).norm())
    links = adjacency(graph.edges.numpy(), len(graph.points), link_lengths(graph) + 1e-12)
    return bool(np.isfinite(dijkstra(links, False, pair[0], limit=1.5 * gap + 1e-6)[pair[1]]))
