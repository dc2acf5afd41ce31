"""Follow a graph's edges from junction to junction."""

from typing import Protocol

import numpy as np
from torch import Tensor

# The three ways to pair four branches, each as the partner of branch 0, 1, 2 and 3.
_PAIRINGS = np.array([[1, 0, 3, 2], [2, 3, 0, 1], [3, 2, 1, 0]])
# A branch's heading at a crossing is taken over this many edges, because one edge is noisy.
_HEADING_EDGES = 5


class Curves(Protocol):
    """What walking and measuring read of a `Graph`."""

    @property
    def points(self) -> Tensor: ...
    @property
    def edges(self) -> Tensor: ...
    @property
    def radius(self) -> Tensor: ...
    @property
    def degree(self) -> Tensor: ...


def walk(graph: Curves, *, through_crossings: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """The point indices of all polylines end to end, and the number of points in each.

    Edge e is split into the half-edges 2e and 2e + 1, which leave its first and its second point.
    So ``h ^ 1`` is h reversed, and a curve that arrives along h leaves along ``partner[h ^ 1]``.
    """
    tail, degree = graph.edges.numpy().ravel(), graph.degree.numpy()
    by_point, first = np.argsort(tail, kind="stable"), np.cumsum(degree) - degree
    partner = np.full(len(tail), -1)
    pairs = by_point[first[degree == 2, None] + np.arange(2)]
    partner[pairs] = pairs[:, ::-1]
    if through_crossings:
        fours = by_point[first[degree == 4, None] + np.arange(4)]
        points = graph.points.detach().double().numpy()
        partner[fours] = _straightest(fours, partner, tail, points)

    following = partner[np.arange(len(tail)) ^ 1].tolist()
    seen = bytearray(len(graph.edges))
    path: list[int] = []
    stops: list[int] = []
    # Open curves come first. Whatever they leave is rings.
    for h in [*np.flatnonzero(partner < 0).tolist(), *range(0, len(tail), 2)]:
        if seen[h >> 1]:
            continue
        path.append(h)
        while h >= 0 and not seen[h >> 1]:
            seen[h >> 1] = True
            path.append(h ^ 1)
            h = following[h]
        stops.append(len(path))
    lone = np.flatnonzero(degree == 0)
    sizes = np.diff(np.array([0, *stops]))
    return np.concatenate([tail[path], lone]), np.concatenate([sizes, np.ones_like(lone)])


def _straightest(
    fours: np.ndarray, partner: np.ndarray, tail: np.ndarray, points: np.ndarray
) -> np.ndarray:
    """The partner of each of a crossing's four half-edges, shape ``(K, 4)``."""
    last = fours
    for _ in range(_HEADING_EDGES - 1):
        last = np.where(partner[last ^ 1] < 0, last, partner[last ^ 1])
    heading = points[tail[last ^ 1]] - points[tail[fours]]
    heading /= np.linalg.norm(heading, axis=-1, keepdims=True).clip(min=1e-300)
    cosines = np.einsum("kid,kpid->kp", heading, heading[:, _PAIRINGS])
    return np.take_along_axis(fours, _PAIRINGS[cosines.argmin(1)], axis=1)
