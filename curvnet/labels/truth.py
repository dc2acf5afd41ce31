"""How well curves agree with the labels of one image. Lengths are in its finest spacing."""

import numpy as np

from curvnet.graph.arrays.reachability import pieces_of
from curvnet.graph.graph import Graph
from curvnet.graph.measure import resample
from curvnet.labels.example import Example
from curvnet.metrics.lines import LineCounts, match_lines, tolerance_around


class Truth:
    """The labelled centre-lines of an example, in the part of it that counts.

    Attributes:
        points, radius: Samples about a pixel apart, of shapes ``(N, D)`` and ``(N,)``.
        pieces: The number of connected pieces.
    """

    def __init__(self, example: Example) -> None:
        self._counted, self._stretch = ~example.ignore, example.stretch
        points, radius = resample(example.graph, 1.0)
        inside = self._is_counted(points)
        self.points, self.radius = points[inside], radius[inside]
        self._tolerance = tolerance_around(self.radius, self._stretch)
        self.pieces = self.pieces_of(example.graph)

    def compare(self, graph: Graph) -> LineCounts:
        return match_lines(self.counted_points(graph), self.points, self._tolerance).counts

    def holds(self, points: np.ndarray) -> np.ndarray:
        """Whether each point lies on a labelled curve."""
        on_label = match_lines(points, self.points, self._tolerance).found
        return np.isin(np.arange(len(points)), on_label)

    def counted_points(self, graph: Graph) -> np.ndarray:
        points = resample(graph, 1.0)[0]
        return points[self._is_counted(points)]

    def _is_counted(self, points: np.ndarray) -> np.ndarray:
        voxels = np.rint(points / self._stretch).astype(int)
        last = np.array(self._counted.shape) - 1
        is_near = ((voxels >= -1) & (voxels <= last + 1)).all(1)
        return is_near & self._counted[tuple(voxels.clip(0, last).T)]

    def pieces_of(self, graph: Graph) -> int:
        piece = pieces_of(graph.edges.numpy(), len(graph.points))
        return len(np.unique(piece[self._is_counted(graph.points.numpy(force=True))]))
