"""All branches of a graph, laid end to end in a few arrays, so that NumPy can work on all at once.

A *row* of those arrays is one point of one branch, so a junction has a row on each of its branches.
An *arm* is a branch seen from one end: arm 2b starts at the first row of branch b, and arm 2b + 1
at its last. So ``arm >> 1`` is an arm's branch, and ``arm ^ 1`` is that branch seen from its other
end.
"""

from functools import cached_property

import numpy as np

from curvnet.graph.arrays.vectors import norm
from curvnet.graph.arrays.walking import GraphFields, walk


class Branches:
    """A graph's points in the order of its branches.

    Attributes:
        node: For each row, the index of its point in the graph.
        points, radius: For each row, that point's position and radius.
        chords: For each row, the distance to the next one. It is 0 at a branch's last row.
        first, last: For each branch, its first and last row.
        sizes, length: For each branch, its number of rows and its length.
        start: For each arm, the row at which it starts.
        end, degree: For each arm, the index of the point at which it starts, and the number of
            edges there.
    """

    def __init__(self, graph: GraphFields) -> None:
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
        """For each row, the number of its branch."""
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    @cached_property
    def arc(self) -> np.ndarray:
        """The length along all branches up to each row.

        A gap between one branch and the next keeps a search or an interpolation from mixing them.
        """
        steps = self.chords.copy()
        steps[self.last] = self.chords.max(initial=0) or 1.0
        return steps.cumsum() - steps

    def beyond(self, distance: np.ndarray) -> np.ndarray:
        """Whether each row is at least `distance` from both ends. Each arm has its own distance."""
        low, high = self.arc[self.first] + distance[::2], self.arc[self.last] - distance[1::2]
        return (self.arc >= low[self.branch] - 1e-9) & (self.arc <= high[self.branch] + 1e-9)

    def row_after(self, arm: np.ndarray, steps: np.ndarray | int) -> np.ndarray:
        """The row that lies `steps` along each arm, or the arm's last row if it is shorter."""
        return self.start[arm] + (1 - 2 * (arm & 1)) * np.minimum(steps, self.sizes[arm >> 1] - 1)

    def row_at(self, arm: np.ndarray, distance: np.ndarray) -> np.ndarray:
        """The first row at or beyond `distance` along each arm, or its last if it is shorter."""
        back = arm & 1
        place = self.arc[self.start[arm]] + (1 - 2 * back) * (distance - 1e-9)
        return (self.arc.searchsorted(place) - back).clip(self.first[arm >> 1], self.last[arm >> 1])

    def shifted(self, steps: np.ndarray | int) -> np.ndarray:
        """For each row, the one that lies `steps` further, stopping at the ends of its branch."""
        rows = np.arange(len(self.node)) + steps
        return rows.clip(self.first[self.branch], self.last[self.branch])

    def at(self, branch: np.ndarray, distance: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Interpolate `values`, given for each row, at these distances along these branches."""
        arc = self.arc[self.first[branch]] + distance
        if not arc.size:
            return np.zeros((*arc.shape, values.shape[1]))
        return np.stack([np.interp(arc, self.arc, column) for column in values.T], axis=-1)

    def between(self, known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each row, the nearest `known` rows before and after it, or else its branch's ends."""
        rows, is_stop = np.arange(len(known)), known.copy()
        is_stop[self.start] = True
        before = np.maximum.accumulate(np.where(is_stop, rows, 0))
        return before, np.minimum.accumulate(np.where(is_stop, rows, len(rows))[::-1])[::-1]

    def mean(self, values: np.ndarray) -> np.ndarray:
        """Average `values`, given for each row, over the length of each branch."""
        area = np.add.reduceat(self.chords * (values + np.roll(values, -1)) / 2, self.first)
        return np.where(self.length > 0, area / self.length.clip(min=1e-300), values[self.first])
