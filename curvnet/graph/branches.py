"""All polylines of a graph, laid end to end as the rows of a few arrays.

A junction has a row on each of its branches. An *arm* is a branch seen from one end: arm 2b starts
at the first row of branch b, and arm 2b + 1 at its last.
"""

from functools import cached_property

import numpy as np

from curvnet.graph.vectors import norm
from curvnet.graph.walking import Curves, walk


class Branches:
    """
    Attributes:
        node, branch: The point's index and the branch's number, for each row.
        first, last, sizes: The rows of each branch.
        start, end, degree: For each arm its first row, that point, and the point's degree.
        chords: From each row to the next on its branch.
        length: Of each branch.
    """

    def __init__(self, graph: Curves) -> None:
        self.node, self.sizes = walk(graph)
        self.last = self.sizes.cumsum() - 1
        self.first = self.last - self.sizes + 1
        self.start = np.stack([self.first, self.last], 1).ravel()
        self.end = self.node[self.start]
        self.degree = graph.degree.numpy()[self.end]
        self.points = graph.points.detach().double().numpy().take(self.node, 0)
        self.radius = graph.radius.detach().double().numpy()[self.node]
        self.chords = norm(np.diff(self.points, axis=0, append=self.points[:1]))
        self.chords[self.last] = 0
        self.length = np.add.reduceat(self.chords, self.first)

    @cached_property
    def branch(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    @cached_property
    def arc(self) -> np.ndarray:
        """The length up to each row, with a gap between one branch and the next."""
        steps = self.chords.copy()
        steps[self.last] = self.chords.max(initial=0) or 1.0
        return steps.cumsum() - steps

    def beyond(self, distance: np.ndarray) -> np.ndarray:
        """The rows that lie at least this far, given for each arm, from both ends."""
        low, high = self.arc[self.first] + distance[::2], self.arc[self.last] - distance[1::2]
        return (self.arc >= low[self.branch] - 1e-9) & (self.arc <= high[self.branch] + 1e-9)

    def row_after(self, arm: np.ndarray, steps: np.ndarray | int) -> np.ndarray:
        """So many rows along each arm, or its last."""
        return self.start[arm] + (1 - 2 * (arm & 1)) * np.minimum(steps, self.sizes[arm >> 1] - 1)

    def row_at(self, arm: np.ndarray, distance: np.ndarray) -> np.ndarray:
        """The first row at or beyond a distance along each arm, or its last."""
        back = arm & 1
        place = self.arc[self.start[arm]] + (1 - 2 * back) * (distance - 1e-9)
        return (self.arc.searchsorted(place) - back).clip(self.first[arm >> 1], self.last[arm >> 1])

    def shifted(self, steps: np.ndarray | int) -> np.ndarray:
        """From each row so many further, as far as its branch goes."""
        rows = np.arange(len(self.node)) + steps
        return rows.clip(self.first[self.branch], self.last[self.branch])

    def at(self, branch: np.ndarray, distance: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Rows of values, interpolated at given distances along given branches."""
        arc = self.arc[self.first[branch]] + distance
        if not arc.size:
            return np.zeros((*arc.shape, values.shape[1]))
        return np.stack([np.interp(arc, self.arc, column) for column in values.T], axis=-1)

    def between(self, known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The known rows before and after each row. A branch's ends stand in where it has none."""
        rows, is_stop = np.arange(len(known)), known.copy()
        is_stop[self.start] = True
        before = np.maximum.accumulate(np.where(is_stop, rows, 0))
        return before, np.minimum.accumulate(np.where(is_stop, rows, len(rows))[::-1])[::-1]

    def mean(self, values: np.ndarray) -> np.ndarray:
        """Over each branch's length."""
        area = np.add.reduceat(self.chords * (values + np.roll(values, -1)) / 2, self.first)
        return np.where(self.length > 0, area / self.length.clip(min=1e-300), values[self.first])
