"""The grid that a training image is painted on."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from curvnet.graph.editing import evenly
from curvnet.graph.graph import Graph
from curvnet.synthetic.patterns import together
from curvnet.synthetic.trees import as_graph
from curvnet.synthetic.tubes import paint


class Canvas:
    """A thick slice is the mean of several thin ones.

    Args:
        thickness: The distance between slices, in pixels, as the curves see it.
    """

    def __init__(self, shape: np.ndarray, thickness: float) -> None:
        self.shape, self.spacing = shape, np.r_[thickness, np.ones(len(shape) - 1)]
        self.origin, self.extent = (self.spacing - 1) / 2, shape * self.spacing

    def paint(
        self, *graphs: Graph, rounding: float = 0.0, brightness: np.ndarray | float = 1.0
    ) -> np.ndarray:
        parts = np.r_[math.ceil(self.spacing[0] / 1.5), np.ones(len(self.shape) - 1, int)]
        fine, step = self.shape * parts, self.spacing / parts
        image = np.zeros(fine, np.float32)
        for graph in graphs:
            origin = (step - 1) / 2
            tubes = paint(graph, fine, step, origin, rounding=rounding, brightness=brightness)
            if _has_a_neck(graph):
                _carve(tubes, graph, step, origin)
            image = np.maximum(image, tubes)
        return image.reshape(self.shape[0], -1, *self.shape[1:]).mean(1)

    def ball(self, centre: np.ndarray, radius: float) -> np.ndarray:
        return self.paint(as_graph(centre[None], np.zeros((0, 2), int), np.array([radius])))

    def joined(self, systems: Sequence[Graph]) -> Graph:
        """All curves as one graph, counted in voxels."""
        parts = [(np.zeros((0, len(self.shape))), np.zeros((0, 2), int), np.zeros(0))]
        parts += [(x.points.numpy(), x.edges.numpy(), x.radius.numpy()) for x in systems]
        points, edges, radius = together(parts)
        return as_graph((points - self.origin) / self.spacing, edges, radius)


def _has_a_neck(graph: Graph) -> bool:
    """Whether it is one unbranched vessel whose radius changes steeply somewhere."""
    if len(graph.edges) != len(graph.points) - 1 or not len(graph.edges) or graph.degree.max() > 2:
        return False
    return bool(graph.radius[graph.edges].diff().abs().max() > 0.6)


def _carve(tubes: np.ndarray, graph: Graph, step: np.ndarray, origin: np.ndarray) -> None:
    """A tube is painted as a row of balls, and the wide ones fill a short neck. Open it again."""
    dense, voxels = evenly(graph, 0.5), np.nonzero(tubes)
    distance, nearest = KDTree(dense.points.numpy()).query(np.c_[voxels] * step + origin)
    tubes[voxels] *= (dense.radius.numpy()[nearest] + 1 - distance).clip(0, 1)
