"""The vessel between given places: along the graph where it leads, and else through the image.

Positions and radii count the finest spacing.
"""

import itertools
from dataclasses import replace

import numpy as np
import torch
from scipy import ndimage

from curvnet.graph.arrays.nearness import kd_tree
from curvnet.graph.arrays.reachability import pieces_of
from curvnet.graph.arrays.vectors import norm
from curvnet.graph.editing import changed, evenly
from curvnet.graph.geometry.sections import measured
from curvnet.graph.geometry.smoothing import refined, with_tangents
from curvnet.graph.geometry.widths import (
    CLEARLY,
    HEIGHT_POINTS,
    SUPPORTED_Q,
    support_in,
    with_walls,
)
from curvnet.graph.graph import Graph
from curvnet.graph.hierarchy import nodes_between
from curvnet.graph.sampling import ImageSampler
from curvnet.graph.topology.following import Way, box_around, cheapest_way
from curvnet.graph.topology.surroundings import Support

# A place this many voxels from a tube's wall means that tube. So does one that is up to the second
# number away, unless a vessel shows all the way between the two.
ON_TUBE, BESIDE_TUBE = 2.0, 10.0
# A search looks at least this far around its ends.
MARGIN = 40.0


def path_through(graph: Graph, support: Support, stretch: np.ndarray, places: np.ndarray) -> Graph:
    """One curve, with its points in order. Where it follows the image, `q` is the support."""
    if not len(graph.points) and support.image is None:
        raise ValueError("the graph is empty, so there is no path in it")
    graph = changed(graph, points=graph.points.double(), radius=graph.radius.double())
    stops = [_stop(graph, support, stretch, x) for x in places]
    legs = (_leg(graph, support, stretch, *pair) for pair in itertools.pairwise(stops))
    path = _chained(graph, [part for leg in legs for part in leg])
    if support.image is None:
        return path
    # Near a junction the graph only carries a radius on, and would hide a narrowing there.
    own = measured(replace(path, root=None, label=None), support.image, trimming=False).radius
    own = torch.from_numpy(ndimage.median_filter(own.numpy(), 5, mode="nearest"))
    return replace(path, radius=own.where(path.q >= SUPPORTED_Q, path.radius))


def traced_between(graph: Graph, support: Support, stretch: np.ndarray, ends: np.ndarray) -> Graph:
    """The way through the image that stays near these ends, even if the graph has a detour."""
    box = box_around(ends, 0.75 * float(norm(ends[0] - ends[1])), stretch, support.shape)
    if box is None:
        raise ValueError("the two places lie too far apart to search between; choose nearer ones")
    return _shaped(cheapest_way(graph, support, stretch, ends, box), graph, support.image)


Stop = tuple[np.ndarray, int]
"""A place, and the graph's node there or −1."""


def _stop(graph: Graph, support: Support, stretch: np.ndarray, place: np.ndarray) -> Stop:
    points, radius = graph.points.numpy(), graph.radius.numpy()
    if not len(points):
        return place, -1
    node = int(norm(points - place).argmin())
    gap = (norm((points - place) / stretch) - radius).min()
    if gap > ON_TUBE and support.image is not None:
        if gap > BESIDE_TUBE:
            return place, -1
        wall = points[node] + (place - points[node]) * radius[node] / norm(place - points[node])
        if traced_between(graph, support, stretch, np.array([place, wall])).q.mean() > CLEARLY:
            return place, -1
    return points[node], node


def _leg(
    graph: Graph, support: Support, stretch: np.ndarray, start: Stop, end: Stop
) -> list[np.ndarray | Graph]:
    """Stretches of the graph, as their nodes, and between them the one that was traced."""
    points, piece = graph.points.numpy(), pieces_of(graph.edges.numpy(), len(graph.points))
    if min(start[1], end[1]) >= 0 and piece[start[1]] == piece[end[1]]:
        return [nodes_between(graph, start[1], end[1])]
    one, other = (x[None] if k < 0 else points[piece == piece[k]] for x, k in (start, end))
    distance, nearest = kd_tree(other).query(one)
    gap = np.array([one[distance.argmin()], other[nearest[distance.argmin()]]])
    ends, margin = np.array([start[0], end[0]]), max(MARGIN, distance.min())
    box = box_around(np.r_[ends, gap], margin, stretch, support.shape)
    if box is None:
        ends, box = gap, box_around(gap, margin, stretch, support.shape)
    if box is None:
        raise ValueError("the points lie too far apart to search between; add some with --via")
    way = cheapest_way(graph, support, stretch, ends, box)
    on = np.append(piece, -1)[way.node]
    first = np.flatnonzero(on == piece[start[1]]).max(initial=0) if start[1] >= 0 else 0
    reached = np.flatnonzero(on[first:] == (piece[end[1]] if end[1] >= 0 else -2))
    way = Way(*(x[first : first + reached[0] + 1 if len(reached) else None] for x in way))
    parts: list[np.ndarray | Graph] = [_shaped(way, graph, support.image)]
    for at, stop, row in ((0, start[1], 0), (2, end[1], -1)):
        if stop >= 0 and way.node[row] >= 0 and piece[way.node[row]] == piece[stop]:
            parts.insert(at, nodes_between(graph, stop, way.node[row])[:: 1 if row == 0 else -1])
    return parts


def _shaped(way: Way, graph: Graph, view: ImageSampler | None) -> Graph:
    """The voxels of a way as a smooth curve, with its radii and its support."""
    is_known, points = way.node >= 0, way.points.copy()
    points[is_known] = graph.points.numpy()[way.node[is_known]]
    if len(points) < 3:
        return _curve(points, np.append(graph.radius.numpy(), 1.0)[way.node], way.seen)
    smooth = ndimage.gaussian_filter1d(points, 2.0, 0, mode="nearest")
    points[1:-1] = smooth[1:-1]
    rows = np.arange(len(points))
    known = graph.radius.numpy()[way.node[is_known]]
    radius = np.interp(rows, rows[is_known], known) if len(known) else np.ones(len(rows))
    curve = _curve(points, radius, way.seen)
    if view is not None:
        # A short stretch is as wide as the curves that it joins.
        is_far = np.abs(rows - rows[is_known][:, None]).min(0, initial=len(rows)) > MARGIN / 2
        found = with_walls(with_tangents(curve), view, is_far)
        q = support_in(found, view)
        is_seen = q >= SUPPORTED_Q
        # Walls that are measured where nothing shows would be noise.
        if is_seen.any():
            radius = np.interp(rows, rows[is_seen], found.radius.numpy()[is_seen])
            radius = ndimage.median_filter(radius, 2 * HEIGHT_POINTS + 1, mode="reflect")
        is_seen[[0, -1]] &= ~is_known[[0, -1]]
        curve = _curve(np.where(is_seen[:, None], found.points.numpy(), points), radius, q)
    ends = curve.points[[0, -1]]
    curve = refined(curve, [1.0] * points.shape[1])
    curve.points[[0, -1]] = ends
    even = evenly(curve, 1.0)
    order = nodes_between(even, 0, 1) if len(even.points) > 1 else np.zeros(1, int)
    return _curve(*(x.numpy()[order] for x in (even.points, even.radius, even.q)))


def _curve(points: np.ndarray, radius: np.ndarray, q: np.ndarray) -> Graph:
    steps = np.arange(len(points) - 1)
    fields = points, np.c_[steps, steps + 1], radius.astype(float)
    return changed(Graph.from_edges(*map(torch.from_numpy, fields)), q=q.astype(float))


def _chained(graph: Graph, parts: list[np.ndarray | Graph]) -> Graph:
    """The parts end to end. A traced point has no label, type or intensity of its own."""
    node = np.concatenate(
        [np.full(len(x.points), -1) if isinstance(x, Graph) else x for x in parts]
    )

    def column(name: str) -> np.ndarray:
        own = getattr(graph, name).numpy()
        each = (getattr(x, name).numpy() if isinstance(x, Graph) else own[x] for x in parts)
        return np.concatenate([*each])

    points = column("points")
    # Each part starts where the last one ended. Of two points in one place, the graph's is kept.
    repeats = np.flatnonzero(norm(np.diff(points, axis=0)) < 1e-6)
    kept = np.delete(np.arange(len(node)), repeats + (node[repeats] >= 0))
    path, node = _curve(points[kept], column("radius")[kept], column("q")[kept]), node[kept]
    is_own = torch.from_numpy(node >= 0)
    path.tangent[is_own] = graph.tangent[node[node >= 0]].double()
    if not is_own.any():
        return path
    rows = np.flatnonzero(node >= 0)
    like = node[rows[rows.searchsorted(np.arange(len(node))).clip(max=len(rows) - 1)]]
    names = [x for x in ("label", "root", "type", "intensity") if getattr(graph, x) is not None]
    fields = {x: getattr(graph, x)[like] for x in names}
    return replace(path, **fields | {x: fields[x] * is_own for x in {"root", "type"} & {*names}})
