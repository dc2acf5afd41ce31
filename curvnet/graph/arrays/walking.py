"""Follow a graph's edges from junction to junction."""

from typing import Protocol

import numpy as np
from torch import Tensor

from curvnet.kernels.loops import loop

# The three ways to pair four branches, each as the partner of branch 0, 1, 2 and 3.
_PAIRINGS = np.array([[1, 0, 3, 2], [2, 3, 0, 1], [3, 2, 1, 0]])
# A branch's heading at a crossing is taken over this many edges, because one edge is noisy.
_HEADING_EDGES = 5


class GraphFields(Protocol):
    """The fields of a `Graph`, for the modules that it imports, which cannot import it in turn."""

    @property
    def points(self) -> Tensor: ...
    @property
    def edges(self) -> Tensor: ...
    @property
    def radius(self) -> Tensor: ...
    @property
    def tangent(self) -> Tensor: ...
    @property
    def degree(self) -> Tensor: ...
    @property
    def label(self) -> Tensor | None: ...
    @property
    def root(self) -> Tensor | None: ...
    @property
    def intensity(self) -> Tensor | None: ...


def walk(graph: GraphFields, *, through_crossings: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """The point indices of all polylines end to end, and the number of points in each.

    Edge e is split into the half-edges 2e and 2e + 1, which leave its first and its second point.
    So ``h ^ 1`` is h reversed, and a curve that arrives along h leaves along ``partner[h ^ 1]``.
    """
    tail, degree = graph.edges.numpy().ravel(), graph.degree.numpy()
    passable = degree if graph.root is None else np.where(graph.root.numpy(), 0, degree)
    own = np.arange(len(tail))
    # At a point with two half-edges, subtracting one from their sum gives the other.
    both = np.bincount(tail, own, len(degree)).astype(int)
    partner = np.where((passable == 2)[tail], both[tail] - own, -1)
    if through_crossings:
        halves = np.flatnonzero((passable == 4)[tail])
        fours = halves[tail[halves].argsort(kind="stable")].reshape(-1, 4)
        points = graph.points.detach().double().numpy()
        partner[fours] = _straightest(fours, partner, tail, points)

    indices, sizes = _follow(partner, np.ascontiguousarray(tail, int))
    lone = np.flatnonzero(degree == 0)
    return np.concatenate([indices, lone]), np.concatenate([sizes, np.ones_like(lone)])


@loop
def _follow(partner: np.ndarray, tail: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A curve starts at the lower of its ends' half-edges. Rings follow, each from its lowest."""
    indices, sizes = np.empty(len(tail), np.int64), np.empty(len(tail) // 2, np.int64)
    is_done, rows, curves = np.zeros(len(tail) // 2, np.bool_), 0, 0
    for rings in range(2):
        for half in range(len(tail)):
            if is_done[half >> 1] or not (rings or partner[half] < 0):
                continue
            first, indices[rows] = rows, tail[half]
            while half >= 0 and not is_done[half >> 1]:
                rows += 1
                is_done[half >> 1], indices[rows] = True, tail[half ^ 1]
                half = partner[half ^ 1]
            rows += 1
            sizes[curves] = rows - first
            curves += 1
    return indices[:rows], sizes[:curves]


def ancestry(parent: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each element's first ancestor, the steps to it, and the elements that lie on cycles.

    A first ancestor is its own parent. Each round doubles the steps that all elements have taken.
    """
    is_first = parent == np.arange(len(parent))
    head, steps = parent.copy(), (~is_first).astype(int)
    # In the first rounds few elements are finished, so it is faster to advance all of them.
    for _ in range(6):
        steps += steps.take(head)
        head = head.take(head)
    waiting = np.flatnonzero(~is_first[head])
    while len(waiting):
        above = head[waiting]
        steps[waiting] += steps[above]
        head[waiting] = above = head[above]
        if (arrived := is_first[above]).any():
            waiting = waiting[~arrived]
        else:
            break
    return head, steps, waiting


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
