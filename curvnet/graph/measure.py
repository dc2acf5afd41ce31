"""Lengths, radii, bends and angles of a graph's branches, in the units of its points."""

import math

import numpy as np
import torch
from torch import Tensor

from curvnet.graph.walking import Curves, walk

# The number of even samples to which a branch's direction at a junction is fitted.
_FIT_SAMPLES = 16


class _Branches:
    """All polylines of a graph, laid end to end along one axis of arc length."""

    def __init__(self, graph: Curves) -> None:
        self.indices, sizes = walk(graph)
        self.points = graph.points.detach().double().numpy()[self.indices]
        self.radius = graph.radius.detach().double().numpy()[self.indices]
        self.last = sizes.cumsum() - 1
        self.first = self.last - sizes + 1
        # The chord from each point to the next on its branch.
        self.chords = np.linalg.norm(np.roll(self.points, -1, axis=0) - self.points, axis=1)
        self.chords[self.last] = 0
        self.length = np.add.reduceat(self.chords, self.first)
        moving = self.chords[self.chords > 0]
        self.typical_chord = float(np.median(moving)) if len(moving) else 1.0
        steps = self.chords.copy()
        steps[self.last] = self.typical_chord  # keeps one branch apart from the next
        self.arc = steps.cumsum() - steps

    def at(self, branch: np.ndarray, distance: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Rows of values, one per point, interpolated at given distances along given branches."""
        arc = self.arc[self.first[branch]] + distance
        if not arc.size:
            return np.zeros((*arc.shape, values.shape[1]))
        return np.stack([np.interp(arc, self.arc, column) for column in values.T], axis=-1)

    def stretch(self, name: str, given: float | None, chords: int) -> float:
        """The given length, or by default that of a few typical edges."""
        if given is not None and not 0 < given < math.inf:
            raise ValueError(f"{name} is {given}: pass a positive length, in the units of points")
        return chords * self.typical_chord if given is None else given


def branch_table(graph: Curves, step: float | None) -> dict[str, Tensor]:
    """See `Graph.branch_table`."""
    branches = _Branches(graph)
    first, last, length = branches.first, branches.last, branches.length
    radius = branches.radius
    area = np.add.reduceat(branches.chords * (radius + np.roll(radius, -1)) / 2, first)
    span = np.linalg.norm(branches.points[last] - branches.points[first], axis=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        columns = {
            "branch": np.arange(len(first)),
            "start": branches.indices[first],
            "end": branches.indices[last],
            "length": length,
            "mean_radius": np.where(length > 0, area / length, radius[first]),
            "tortuosity": np.where(length > 0, length / span, 1),
            "mean_curvature": _mean_curvature(branches, branches.stretch("step", step, 3)),
        }
    return _tensors(columns, graph)


def junction_table(graph: Curves, reach: float | None) -> dict[str, Tensor]:
    """See `Graph.junction_table`."""
    junction, branch, direction = arms(graph, reach)
    # Arms are sorted by junction, so each pairs with those after it up to its junction's end.
    later = np.searchsorted(junction, junction, side="right") - np.arange(len(junction)) - 1
    a, rank = _enumerate(later)
    b = a + 1 + rank
    position = graph.points.detach().double().numpy()[junction[a]]
    columns = {
        "junction": junction[a],
        **dict(zip("xyz", position.T[::-1], strict=False)),
        "branch_a": branch[a],
        "branch_b": branch[b],
        "angle": np.degrees(_angle(direction[a], direction[b])),
    }
    return _tensors(columns, graph)


def arms(graph: Curves, reach: float | None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each end of a branch at a junction, sorted by junction.

    Returns:
        The junction's point index ``(K,)``, the branch's number ``(K,)``, and the unit direction
        ``(K, D)`` of a line fitted to the first ``reach`` of the branch.
    """
    branches = _Branches(graph)
    ends = branches.indices[np.stack([branches.first, branches.last], axis=1)]
    branch, backward = np.nonzero(graph.degree.numpy()[ends] >= 3)
    order = ends[branch, backward].argsort(kind="stable")
    branch, backward = branch[order], backward[order]

    length = branches.length[branch]
    ring = ends[branch, 0] == ends[branch, 1]
    stretch = np.minimum(branches.stretch("reach", reach, 5), np.where(ring, length / 4, length))
    along = np.linspace(0, 1, _FIT_SAMPLES)
    distance = stretch[:, None] * along
    distance = np.where(backward[:, None], length[:, None] - distance, distance)
    samples = branches.at(branch[:, None], distance, branches.points)
    # The slope of position against arc length. The line need not pass through the junction,
    # whose position is the least certain of all.
    slope = np.einsum("s,ksd->kd", along - 0.5, samples - samples[:, :1])
    direction = slope / np.linalg.norm(slope, axis=1, keepdims=True).clip(min=1e-300)
    return ends[branch, backward], branch, direction


def resample(graph: Curves, step: float) -> tuple[np.ndarray, np.ndarray]:
    """Positions ``(K, D)`` and radii ``(K,)`` about one step apart along every branch."""
    branches = _Branches(graph)
    counts = np.rint(branches.length / step).astype(int).clip(min=1)
    branch, rank = _enumerate(counts)
    distance = (rank + 0.5) * (branches.length / counts)[branch]
    radius = branches.at(branch, distance, branches.radius[:, None])
    return branches.at(branch, distance, branches.points), radius[:, 0]


def _mean_curvature(branches: _Branches, step: float) -> np.ndarray:
    """The turn per unit length between chords about one step long."""
    counts = np.rint(branches.length / step).astype(int).clip(min=2)
    chord = branches.length / counts
    branch, rank = _enumerate(counts - 1)
    a, b, c = (branches.at(branch, (rank + k) * chord[branch], branches.points) for k in range(3))
    turn = np.bincount(branch, _angle(b - a, c - b), minlength=len(counts))
    return np.where(chord > 0, turn / (chord * (counts - 1)), 0)


def _enumerate(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All pairs (i, k) with k < counts[i]."""
    i = np.repeat(np.arange(len(counts)), counts)
    return i, np.arange(len(i)) - (counts.cumsum() - counts)[i]


def _angle(u: np.ndarray, v: np.ndarray) -> np.ndarray:
    """The angle between vectors, accurate near 0 and π, where the arc cosine is not."""
    u, v = u * np.linalg.norm(v, axis=1)[:, None], v * np.linalg.norm(u, axis=1)[:, None]
    return 2 * np.arctan2(np.linalg.norm(u - v, axis=1), np.linalg.norm(u + v, axis=1))


def _tensors(columns: dict[str, np.ndarray], graph: Curves) -> dict[str, Tensor]:
    kinds = {"f": graph.points.dtype, "i": torch.long}
    return {
        name: torch.from_numpy(column.copy()).to(kinds[column.dtype.kind])
        for name, column in columns.items()
    }
