"""How well curves agree with the labels of one image. Lengths are in its finest spacing."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from curvnet.graph.arrays.nearness import pieces_of
from curvnet.graph.graph import Graph
from curvnet.graph.measure import resample

# A found point matches a label within the largest of three distances: this many pixels, this many
# slices, and the label's radius.
TOLERANCE_PIXELS, TOLERANCE_SLICES = 2.0, 0.75


class Counts(NamedTuple):
    """What a score is made from. Lengths count points a pixel apart, and add up over images.

    Attributes:
        correct: The found length that lies on a label.
        found: All of the found length.
        recalled: The labelled length that was found.
        true: All of the labelled length.
        pieces, true_pieces: The number of connected pieces that were found, and labelled.
    """

    correct: float
    found: float
    recalled: float
    true: float
    pieces: float
    true_pieces: float

    @property
    def precision(self) -> float:
        return self.correct / max(self.found, 1)

    @property
    def recall(self) -> float:
        return self.recalled / max(self.true, 1)

    @property
    def f(self) -> float:
        """The F-score, from 0 to 1: the harmonic mean of precision and recall."""
        return 2 * self.precision * self.recall / max(self.precision + self.recall, 1e-9)


class Truth:
    """The labelled centre-lines of one image, in the part of it that is `counted`.

    Attributes:
        points, radius: Samples about a pixel apart, of shapes ``(N, D)`` and ``(N,)``.
    """

    def __init__(self, graph: Graph, counted: np.ndarray, stretch: tuple[float, ...]) -> None:
        self._counted, self._stretch = counted, stretch
        points, radius = resample(graph, 1.0)
        inside = self._is_counted(points)
        self.points, self.radius = points[inside], radius[inside]
        self._tolerance = self.radius.clip(
            min=max(TOLERANCE_PIXELS, TOLERANCE_SLICES * max(stretch))
        )
        self._tree, self._pieces = KDTree(self.points), self._pieces_of(graph)

    def compare(self, graph: Graph) -> Counts:
        points, true = self.counted_points(graph), len(self.points)
        correct = recalled = 0
        if len(points) and true:
            distance, nearest = self._tree.query(points)
            correct = int((distance <= self._tolerance[nearest]).sum())
            recalled = int((KDTree(points).query(self.points)[0] <= self._tolerance).sum())
        return Counts(correct, len(points), recalled, true, self._pieces_of(graph), self._pieces)

    def counted_points(self, graph: Graph) -> np.ndarray:
        points = resample(graph, 1.0)[0]
        return points[self._is_counted(points)]

    def _is_counted(self, points: np.ndarray) -> np.ndarray:
        voxels = np.rint(points / self._stretch).astype(int)
        last = np.array(self._counted.shape) - 1
        is_near = ((voxels >= -1) & (voxels <= last + 1)).all(1)
        return is_near & self._counted[tuple(voxels.clip(0, last).T)]

    def _pieces_of(self, graph: Graph) -> int:
        piece = pieces_of(graph.edges.numpy(), len(graph.points))
        return len(np.unique(piece[self._is_counted(graph.points.numpy(force=True))]))


def total(counts: list[Counts]) -> Counts:
    return Counts(*np.sum(counts, 0).tolist())
