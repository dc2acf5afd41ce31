"""Whether curves are connected rightly: is the way between two points as long in both networks?"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra
from skimage.morphology import skeletonize

from curvnet.fields import spacing_of
from curvnet.graph.arrays.nearness import kd_tree
from curvnet.graph.arrays.reachability import adjacency
from curvnet.graph.arrays.vectors import norm
from curvnet.graph.editing import divided, in_pixels, link_lengths
from curvnet.graph.graph import Graph
from curvnet.graph.masks.centre_lines import labels_of
from curvnet.metrics.lines import LineCounts, tolerance_around

# In pixels: the lengths of the routes that are asked for.
SHORTEST_ROUTE, LONGEST_ROUTE = 30, 120
# The other network's route may differ by this many pixels, plus this share of the length.
SLACK_PIXELS, SLACK_SHARE = 5, 0.15
# Routes start from at most this many points of each network.
STARTS = 200
# A graph's edge of more pixels than this is divided, so that every place has a point near it.
LONGEST_EDGE = 3


class RouteScore(NamedTuple):
    """How well curves are connected, as `route_score` gives it. Each value runs from 0 to 1.

    Attributes:
        precision: The share of the found routes that the truth has too. False links lower it.
        recall: The share of the true routes that were found. Gaps lower it.
        f: Their harmonic mean.

    Example:
        >>> import torch
        >>> import curvnet
        >>> line = torch.zeros(9, 80, dtype=torch.bool)
        >>> line[4] = True
        >>> curvnet.metrics.route_score(line, line)
        RouteScore(precision=1.0, recall=1.0, f=1.0)
    """

    precision: float
    recall: float
    f: float


class Network(NamedTuple):
    """Points about a pixel apart, their edges, and how far from each a curve may lie."""

    points: np.ndarray
    edges: np.ndarray
    tolerance: np.ndarray

    @classmethod
    def of(cls, name: str, curves: Graph | ArrayLike, spacing: Sequence[float] | None) -> "Network":
        """In units of the finest spacing."""
        given = curves if isinstance(curves, Graph) else labels_of(name, curves) != 0
        steps = spacing_of(
            spacing, given.points.shape[1] if isinstance(given, Graph) else given.ndim
        )
        stretch = np.divide(steps, min(steps))
        if not isinstance(given, Graph):
            return cls._of_mask(given, stretch)
        points, radius = (x.detach().double() for x in (given.points, given.radius))
        graph = in_pixels(Graph.from_edges(points, given.edges, radius), min(steps))
        length = link_lengths(graph)
        graph = divided(graph, np.where(length > LONGEST_EDGE, length, 0).astype(int))
        tolerance = tolerance_around(graph.radius.numpy(), stretch)
        return cls(graph.points.numpy(), graph.edges.numpy(), tolerance)

    @classmethod
    def _of_mask(cls, mask: np.ndarray, stretch: np.ndarray) -> "Network":
        # A score must not favour our own thinning, so it takes the one that others publish with.
        skeleton = skeletonize(mask) > 0
        voxels, depth = np.argwhere(skeleton), ndimage.distance_transform_edt(mask, stretch)
        touching = kd_tree(voxels).query_pairs(1, p=np.inf, output_type="ndarray")
        return cls(voxels * stretch, touching, tolerance_around(depth[skeleton], stretch))

    def lengths(self) -> csr_array:
        # SciPy reads a weight of 0 as no edge.
        length = norm(self.points[self.edges[:, 0]] - self.points[self.edges[:, 1]]) + 1e-9
        return adjacency(self.edges, len(self.points), length)


def route_score(
    found: Graph | ArrayLike, truth: Graph | ArrayLike, *, spacing: Sequence[float] | None = None
) -> RouteScore:
    """Score whether traced curves are connected as the true ones are.

    Take two points that both networks have, 30 to 120 pixels apart along one of them. That route is
    right if it is as long in the other, within 15 % and 5 pixels. Both have a point if the curves
    pass within the largest of 2 pixels, ¾ of a slice and the true radius. Routes start from up to
    200 points of each network, which are the same at every call.

    Leaving curves out raises this score, so report it beside one of position, such as `tree_score`.

    Args:
        found: A `Graph`, or a mask of shape ``(H, W)`` or ``(Z, H, W)``, which is thinned.
        truth: The true graph or mask. It need not be of the same kind as `found`.
        spacing: The size of a voxel in array order, in the graphs' units. By default 1 for each.

    Returns:
        A `RouteScore`. It is 0 if the two share no points that are 30 pixels apart.

    Raises:
        ValueError: If one is 2D and the other 3D, or two masks differ in shape.

    Example:
        A gap of two pixels in the middle of a line loses most of its routes, and adds no false one.

        >>> import torch
        >>> import curvnet
        >>> truth = torch.zeros(9, 100, dtype=torch.bool)
        >>> truth[4] = True
        >>> found = truth.clone()
        >>> found[4, 49:51] = False
        >>> score = curvnet.metrics.route_score(found, truth)
        >>> score.precision, round(score.recall, 1)
        (1.0, 0.2)
    """
    ours, theirs = Network.of("found", found, spacing), Network.of("truth", truth, spacing)
    shapes = {np.shape(x) for x in (found, truth) if not isinstance(x, Graph)}
    if len(shapes) > 1 or ours.points.shape[1] != theirs.points.shape[1]:
        raise ValueError("found and truth differ in shape or dimensions: pass two of one image")
    counts = route_counts(ours, theirs)
    return RouteScore(counts.precision, counts.recall, counts.f)


def route_counts(found: Network, truth: Network) -> LineCounts:
    """The right and the asked routes of each network, which can be pooled over images."""
    if not len(found.edges) or not len(truth.edges):
        return LineCounts(0, 0, 0, 0)
    distance, nearest = kd_tree(truth.points).query(found.points)
    of_found = _right_routes(found, truth, distance <= truth.tolerance[nearest], nearest)
    distance, nearest = kd_tree(found.points).query(truth.points)
    return LineCounts(*of_found, *_right_routes(truth, found, distance <= truth.tolerance, nearest))


def _right_routes(
    asked: Network, other: Network, is_shared: np.ndarray, twin: np.ndarray
) -> tuple[int, int]:
    """Of the routes between the shared points of `asked`: how many `other` has too, and all."""
    shared, own, theirs = np.flatnonzero(is_shared), asked.lengths(), other.lengths()
    right = total = 0
    for start in np.random.default_rng(0).permutation(shared)[:STARTS]:
        length = dijkstra(own, False, start, limit=LONGEST_ROUTE)[shared]
        ends = np.flatnonzero((length >= SHORTEST_ROUTE) & np.isfinite(length))
        there = dijkstra(theirs, False, twin[start], limit=2 * LONGEST_ROUTE)[twin[shared[ends]]]
        right += int((abs(there - length[ends]) <= SLACK_PIXELS + SLACK_SHARE * length[ends]).sum())
        total += len(ends)
    return right, total
