"""Changes to a graph's topology. Each gives a new graph, with all of the old one's fields."""

from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import torch

from curvnet.graph.arrays.branches import Branches
from curvnet.graph.arrays.vectors import expand_counts, norm, normalised, rank_in_group
from curvnet.graph.arrays.walking import GraphFields

G = TypeVar("G", bound=GraphFields)


def changed(graph: G, **fields: np.ndarray | torch.Tensor) -> G:
    """A copy of the graph with these fields replaced. They may be NumPy arrays."""
    own: Any = graph
    return replace(own, **{name: torch.as_tensor(x) for name, x in fields.items()})


def in_pixels(graph: G, pixel: float) -> G:
    """The graph in units of `pixel`, the finest spacing."""
    return changed(graph, points=graph.points / pixel, radius=graph.radius / pixel)


def selected(graph: G, index: np.ndarray, edges: np.ndarray) -> G:
    """A graph of the points at `index`, in that order. `edges` refers to their new numbers."""
    rows = torch.from_numpy(index)
    fields = {name: x for name, x in vars(graph).items() if x is not None and name != "edges"}
    return changed(graph, edges=edges, **{k: x.index_select(0, rows) for k, x in fields.items()})


def without(graph: G, gone: np.ndarray) -> G:
    """Remove the points that `gone` names, as indices or as a mask, and their edges."""
    keep, edges = np.ones(len(graph.points), bool), graph.edges.numpy()
    keep[gone] = False
    if keep.all():
        return graph
    edges = edges.compress(keep[edges[:, 0]] & keep[edges[:, 1]], 0)
    return selected(graph, np.flatnonzero(keep), (keep.cumsum() - 1)[edges])


def with_links(graph: G, links: np.ndarray) -> G:
    return changed(graph, edges=np.concatenate([graph.edges.numpy(), links]))


def without_arms(graph: G, branches: Branches, arms: np.ndarray, rows: np.ndarray) -> G:
    """Remove the first points of each of these arms. `rows` says how many, for each arm."""
    which, step = expand_counts(rows)
    return without(graph, branches.node[branches.row_after(arms[which], step)])


def twigs_of(graph: GraphFields, branches: Branches) -> np.ndarray:
    """The arms that lead from a loose end, which is no root, to a junction."""
    arms = np.flatnonzero(branches.degree == 1)
    arms = arms[branches.degree[arms ^ 1] > 2]
    return arms if graph.root is None else arms[~graph.root.numpy()[branches.end[arms]]]


def without_twigs(graph: G, branches: Branches, twigs: np.ndarray, score: np.ndarray) -> G:
    """Remove the twigs whose `score` is negative, lowest first.

    Each junction keeps at least two branches, so the best prong of a forked tip stays.
    """
    twigs, score = twigs[score < 0], score[score < 0]
    twigs = twigs[rank_in_group(branches.end[twigs ^ 1], score) < branches.degree[twigs ^ 1] - 2]
    return without_arms(graph, branches, twigs, branches.sizes[twigs >> 1] - 1)


def contracted(graph: G, into: np.ndarray, inner: np.ndarray) -> G:
    """Merge each point i into point ``into[i]``, and remove the edges that `inner` marks.

    A point stays if ``into[i] == i``. No loop is lost.
    """
    stays = into == np.arange(len(into))
    edges = np.sort((stays.cumsum() - 1)[into][graph.edges.numpy()[~inner]], 1)
    graph = selected(graph, np.flatnonzero(stays), edges)
    # An edge that now repeats another, or returns to its start, is a loop. It gets extra points
    # along it, so that it still shows as one.
    merged = np.zeros(len(into), bool)
    merged[into[~stays]] = True
    touched = np.flatnonzero(merged[stays][edges].any(1))
    repeats = rank_in_group(edges[touched] @ [len(into), 1], touched) > 0
    counts = np.zeros(len(edges), int)
    counts[touched] = np.where(edges[touched, 0] == edges[touched, 1], 2, repeats)
    return divided(graph, counts)


def divided(graph: G, counts: np.ndarray) -> G:
    """Insert ``counts[e]`` evenly spaced points into each edge e.

    A new point copies its other fields from the edge's thinner end, and is never a root.
    """
    if not counts.any():
        return graph
    count, edges, radius = len(graph.points), graph.edges.numpy().copy(), graph.radius.numpy()
    edge, rank = expand_counts(counts)
    (a, b), new = edges[edge].T, count + np.arange(len(edge))
    onward = np.c_[new, np.where(rank == counts[edge] - 1, b, new + 1)]
    edges[edge[rank == 0], 1] = new[rank == 0]
    template = np.where(radius[a] <= radius[b], a, b)
    result = selected(graph, np.r_[:count, template], np.concatenate([edges, onward]))
    points = result.points.numpy()
    chord = points[b] - points[a]
    points[count:] = points[a] + ((rank + 1) / (counts[edge] + 1))[:, None] * chord
    moves = norm(chord) > 0
    result.tangent.numpy()[new[moves]] = normalised(chord[moves])
    if result.root is not None:
        result.root[count:] = False
    return result


def evenly(graph: G, step: float) -> G:
    """Resample the branches with points about `step` apart.

    Ends, junctions and roots stay, and come first. A new point's position and radius are
    interpolated. It copies its other fields from the nearest old point on its branch.
    """
    branches = Branches(graph)
    kept, end = np.unique(branches.end, return_inverse=True)
    (first, last), links = end.reshape(-1, 2).T, np.rint(branches.length / step).astype(int)
    # A ring needs three links to stay a ring. Of two branches with the same ends, one needs two
    # links, or they would become the same edge.
    is_twin = (
        rank_in_group(np.minimum(first, last) * len(kept) + np.maximum(first, last), links) > 0
    )
    links = np.maximum(links, np.where(first == last, 3, 1 + is_twin)) * (branches.sizes > 1)
    branch, rank = expand_counts((links - 1).clip(min=0))
    distance = (rank + 1) * (branches.length / links.clip(min=1))[branch]
    values = np.c_[np.arange(len(branches.node)), branches.radius, branches.points]
    row, radius, points = np.split(branches.at(branch, distance, values), [1, 2], 1)
    template = branches.node[np.rint(row[:, 0]).astype(int)]

    branch, rank = expand_counts(links)
    inner = len(kept) + np.arange(len(branch)) - (np.cumsum(links > 0) - 1)[branch]
    starts = np.where(rank == 0, first[branch], inner - 1)
    stops = np.where(rank == links[branch] - 1, last[branch], inner)
    result = selected(graph, np.r_[kept, template], np.c_[starts, stops])
    result.points.numpy()[len(kept) :], result.radius.numpy()[len(kept) :] = points, radius[:, 0]
    if result.root is not None:
        result.root[len(kept) :] = False
    return result


def link_lengths(graph: GraphFields) -> np.ndarray:
    points, edges = graph.points.detach().double().numpy(), graph.edges.numpy()
    return norm(points.take(edges[:, 0], 0) - points.take(edges[:, 1], 0))
