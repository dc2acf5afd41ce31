"""What changes along one path: its radius, brightness and bend, and its narrowest place."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from curvnet.graph.arrays.branches import Branches
from curvnet.graph.arrays.vectors import norm, normalised
from curvnet.graph.arrays.walking import GraphFields
from curvnet.graph.editing import changed

# A bend is measured between chords of this many links, or of two radii if that is longer.
CHORD_LINKS = 4
# The healthy radius on either side of a place is this percentile, over this many radii.
HEALTHY_PERCENTILE, HEALTHY_RADII = 70, 14


def profile(graph: GraphFields, q: np.ndarray) -> dict[str, np.ndarray]:
    """See `Graph.profile`."""
    rows = Branches(changed(graph, root=np.zeros(len(graph.points), bool)))
    if len(rows.sizes) != 1:
        raise ValueError(
            f"a profile is of one path, but this graph has {len(rows.sizes)} branches: "
            "take one with graph.path or result.path"
        )
    is_root = np.zeros(len(graph.points), bool) if graph.root is None else graph.root.numpy()
    (a, b), node = rows.end, rows.node
    node = node[::-1].copy() if (~is_root[a], a) > (~is_root[b], b) else node
    points, radius = (x.detach().double().numpy()[node] for x in (graph.points, graph.radius))
    distance = np.r_[0, norm(np.diff(points, axis=0)).cumsum()]
    columns = {"distance": distance, "radius": radius}
    if graph.intensity is not None:
        columns["intensity"] = graph.intensity.detach().double().numpy()[node]
    columns |= {
        "curvature": _curvature(points, distance, radius),
        "q": q[node],
    }
    return columns | dict(zip("xyz", points.T[::-1], strict=False))


def _curvature(points: np.ndarray, distance: np.ndarray, radius: np.ndarray) -> np.ndarray:
    """That of the circle through three places. Near an end, it is that of the last whole three."""
    if len(points) < 3 or not distance[-1]:
        return np.zeros(len(points))
    reach = max(CHORD_LINKS * distance[-1] / (len(points) - 1), 2 * np.median(radius))
    reach = min(reach, distance[-1] / 3)
    middle = distance.clip(reach, distance[-1] - reach)
    a, b, c = (
        np.stack([np.interp(middle + k * reach, distance, x) for x in points.T], 1)
        for k in (-1, 0, 1)
    )
    return norm(normalised(c - b) - normalised(b - a)) * 2 / (norm(c - b) + norm(b - a) + 1e-300)


class Narrowing(NamedTuple):
    row: int
    healthy_radius: float


def narrowest(distance: np.ndarray, radius: np.ndarray, is_seen: np.ndarray) -> Narrowing | None:
    """The place that is narrowest beside the vessel on both sides. A taper or a step is none."""
    if is_seen.sum() < 3 or not distance[-1]:
        return None
    even = np.linspace(0, distance[-1], len(distance))
    values = np.interp(even, distance[is_seen], radius[is_seen])
    window = int(max(3, HEALTHY_RADII * np.percentile(values, 75) / even[1]))
    rows = np.rint(distance / even[1]).astype(int)

    def healthy(start: int, stop: int) -> int:
        order = values[start:stop].argsort()
        return start + int(order[(len(order) - 1) * HEALTHY_PERCENTILE // 100])

    places = np.array(
        [(healthy(max(0, k - window), k + 1), healthy(k, k + window + 1)) for k in rows]
    )
    sides = values[places]
    # The radius at a loose end is that of its cap.
    inner = is_seen & (np.minimum(distance, distance[-1] - distance) > 2 * sides.max(1))
    if not inner.any():
        return None
    row = int(np.where(inner, radius / sides.min(1).clip(min=1e-300), np.inf).argmin())
    return Narrowing(row, max(float(np.interp(rows[row], places[row], sides[row])), radius[row]))


def weak_stretches(distance: np.ndarray, is_weak: np.ndarray) -> list[tuple[float, float]]:
    """From where to where each run of at least two weak points goes."""
    runs = (x[0] for x in ndimage.find_objects(ndimage.label(is_weak)[0]))
    return [(distance[x.start], distance[x.stop - 1]) for x in runs if x.stop - x.start > 1]
