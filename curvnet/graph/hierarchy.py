"""A graph seen from a point: roots, generations, Strahler orders, paths and Sholl counts."""

from collections.abc import Sequence

import numpy as np
import torch

from curvnet.graph.arrays.branches import Branches
from curvnet.graph.arrays.reachability import adjacency, pieces_of
from curvnet.graph.arrays.vectors import norm, rank_in_group, row_dot
from curvnet.graph.arrays.walking import GraphFields, ancestry
from curvnet.graph.editing import G, changed, link_lengths, selected

Point = torch.Tensor | np.ndarray | Sequence[float]


def rooted(graph: G, point: Point) -> G:
    """See `Graph.rooted`."""
    distance, root = _distances(graph, "point", point), np.zeros(len(graph.points), bool)
    if len(distance):
        # The point of lowest rank in each piece becomes its root. An earlier root ranks first, then
        # the ends by their distance, and then all other points.
        rank = distance.argsort().argsort() + len(distance) * (graph.degree.numpy() > 1)
        if graph.root is not None:
            rank[graph.root.numpy()] = -1
        piece, nearest = pieces_of(graph.edges.numpy(), len(rank)), distance.argmin()
        # A root just beside an end or a junction would split off a tiny branch, so that end or
        # junction becomes the root instead.
        apart = _distances(graph, "point", graph.points[nearest])
        is_end_junction_or_root = (graph.degree.numpy() != 2) | (rank < 0)
        size = graph.radius.numpy(force=True) * (1 + (graph.degree.numpy() == 1))
        may_take_over = is_end_junction_or_root & (apart < size) & (piece == piece[nearest])
        rank[
            np.where(may_take_over, apart, np.inf).argmin() if may_take_over.any() else nearest
        ] = -2
        root = rank_in_group(piece, rank) == 0
    return changed(graph, root=root)


def roots_of(graph: GraphFields) -> np.ndarray:
    """One point of each piece: its root, or else its widest end."""
    rank = (graph.degree.numpy() > 1).astype(int)
    if graph.root is not None:
        rank[graph.root.numpy()] = -1
    order = np.lexsort((-graph.radius.numpy(force=True), rank))
    piece = pieces_of(graph.edges.numpy(), len(order))
    return order[np.sort(np.unique(piece[order], return_index=True)[1])]


def orders(graph: GraphFields, branches: Branches) -> dict[str, np.ndarray]:
    """Each branch's parent, generation and Strahler order, along the shortest ways from the roots.

    No shortest way runs through a branch that closes a loop. It counts as a tip that leaves from
    whichever of its ends is nearer to the root.
    """
    assert graph.root is not None
    count = len(branches.sizes)
    distance, before = _shortest_ways(graph, np.r_[roots_of(graph), graph.root.nonzero()[:, 0]])
    arms = np.arange(2 * count)
    arrives = before[branches.end] == branches.node[branches.row_after(arms, 1)]
    source = np.full(len(distance), -1)
    source[branches.end[arrives]] = arms[arrives] >> 1
    nearer = distance[branches.end[::2]] > distance[branches.end[1::2]]
    nearer = np.where(arrives.reshape(-1, 2).any(1), arrives[::2], nearer)
    parent = source[branches.end[2 * np.arange(count) + nearer]]
    generation = ancestry(np.where(parent < 0, np.arange(count), parent))[1]
    strahler, (highest, ties) = np.ones(count, int), np.zeros((2, count + 1), int)
    order = (-generation).argsort()
    for level in np.split(order, np.flatnonzero(np.diff(generation[order])) + 1):
        strahler[level] = (highest[level] + (ties[level] > 1)).clip(min=1)
        np.maximum.at(highest, parent[level], strahler[level])
        np.add.at(ties, parent[level], strahler[level] == highest[parent[level]])
    return {"parent": parent, "generation": generation, "strahler": strahler}


def path(graph: G, start: Point, end: Point) -> G:
    """See `Graph.path`."""
    distances = _distances(graph, "start", start), _distances(graph, "end", end)
    if not len(graph.points):
        raise ValueError("the graph is empty, so there is no path in it")
    nodes = nodes_between(graph, *(int(x.argmin()) for x in distances))
    steps = np.arange(len(nodes) - 1)
    return selected(graph, nodes, np.c_[steps, steps + 1])


def nodes_between(graph: GraphFields, first: int, last: int) -> np.ndarray:
    """The points along the shortest way from one to another."""
    distance, before = _shortest_ways(graph, np.array([last]))
    if np.isinf(distance[first]):
        raise ValueError(
            "the two points lie nearest to different pieces, so no path joins them: "
            "choose other points, or trace with a larger max_gap"
        )
    nodes = [first]
    while nodes[-1] != last:
        nodes.append(int(before[nodes[-1]]))
    return np.array(nodes)


def sholl(graph: GraphFields, centre: Point, radii: Point) -> np.ndarray:
    """See `Graph.sholl`."""
    radii = _as_floats(radii)
    if not (np.isfinite(radii) & (radii >= 0)).all():
        raise ValueError("radii holds a length that is negative or not finite: pass ones from 0")
    edges, points = graph.edges.numpy(), graph.points.detach().double().numpy()
    ends = (points - _as_point(graph, "centre", centre))[edges]
    chord = ends[:, 1] - ends[:, 0]
    share = (-row_dot(ends[:, 0], chord) / row_dot(chord, chord).clip(min=1e-300)).clip(0, 1)
    # Split each edge at its point nearest to the centre. Each half then runs steadily outward, and
    # crosses a sphere if it starts inside it and does not end inside it.
    outer = norm(ends)
    inner = np.minimum(norm(ends[:, 0] + share[:, None] * chord), outer.min(1))
    inner = np.where((share == 0) | (share == 1), outer.min(1), inner)
    return 2 * np.sort(inner).searchsorted(radii) - np.sort(outer, None).searchsorted(radii)


def _shortest_ways(graph: GraphFields, sources: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each point's distance from the nearest source, and the point before it on that way."""
    from scipy.sparse.csgraph import dijkstra

    if not len(sources):
        return np.zeros(0), np.zeros(0, int)
    # SciPy reads a weight of 0 as no edge.
    lengths = link_lengths(graph).clip(min=1e-300)
    matrix = adjacency(graph.edges.numpy(), len(graph.points), lengths)
    return dijkstra(matrix, False, np.unique(sources), True, min_only=True)[:2]


def _distances(graph: GraphFields, name: str, point: Point) -> np.ndarray:
    return norm(graph.points.detach().double().numpy() - _as_point(graph, name, point))


def _as_point(graph: GraphFields, name: str, point: Point) -> np.ndarray:
    place = _as_floats(point)
    if place.shape != graph.points.shape[1:] or not np.isfinite(place).all():
        count = graph.points.shape[1]
        raise ValueError(f"{name} is {point}: pass {count} finite coordinates, like the points'")
    return place


def _as_floats(values: Point) -> np.ndarray:
    return np.array(values.tolist() if isinstance(values, torch.Tensor) else values, float)
