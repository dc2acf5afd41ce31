"""How well curves agree with the labels of one image. Lengths are in its finest spacing."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from curvnet.graph.graph import Graph
from curvnet.graph.measure import resample
from curvnet.graph.nearness import pieces_of

# A curve may lie off a label by the largest of so many pixels, so many slices, and its radius.
PIXELS, SLICES = 2.0, 0.75


class Counts(NamedTuple):
    """Lengths of curve, and numbers of pieces. Those of several images add up."""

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
        return 2 * self.precision * self.recall / max(self.precision + self.recall, 1e-9)


class Truth:
    """The labelled axes, where they count.

    Attributes:
        points, radius: About a pixel apart.
    """

    def __init__(self, graph: Graph, counted: np.ndarray, stretch: tuple[float, ...]) -> None:
        self._counted, self._stretch = counted, stretch
        points, radius = resample(graph, 1.0)
        inside = self._counts(points)
        self.points, self.radius = points[inside], radius[inside]
        self._tolerance = self.radius.clip(min=max(PIXELS, SLICES * max(stretch)))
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
        return points[self._counts(points)]

    def _counts(self, points: np.ndarray) -> np.ndarray:
        voxels, last = (
            np.rint(points / self._stretch).astype(int),
            np.array(self._counted.shape) - 1,
        )
        is_near = ((voxels >= -1) & (voxels <= last + 1)).all(1)
        return is_near & self._counted[tuple(voxels.clip(0, last).T)]

    def _pieces_of(self, graph: Graph) -> int:
        piece = pieces_of(graph.edges.numpy(), len(graph.points))
        return len(np.unique(piece[self._counts(graph.points.numpy(force=True))]))


def total(counts: list[Counts]) -> Counts:
    return Counts(*np.sum(counts, 0).tolist())
