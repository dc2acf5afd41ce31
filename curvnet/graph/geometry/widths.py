"""What the image alone says of a curve that no detector has seen: its radius, and if it shows."""

import numpy as np

from curvnet.graph.arrays.branches import Branches
from curvnet.graph.arrays.nearness import kd_tree
from curvnet.graph.editing import changed
from curvnet.graph.geometry.sections import measured
from curvnet.graph.graph import Graph
from curvnet.graph.sampling import ImageSampler
from curvnet.graph.topology.visibility import (
    FADED_IN_NOISE,
    FADED_SHARE,
    LEAST_NOISE,
    NOISE_REACH,
    Visibility,
    ridges_of,
)

# The radii that are tried, in units of the finest spacing.
RADII = 0.7 * 1.4 ** np.arange(14)
# A curve's height grows with the radius until its walls are passed, and shading adds more later. So
# the radius is at the first peak of height / √radius that has this share of the highest.
FIRST_PEAK = 0.5
# A single point is mostly noise. So its height, and whether it shows, are averaged over this many
# points on either side.
HEIGHT_POINTS, SUPPORT_POINTS = 15, 3
# Below this q, the image gives a point little support. Noise alone hardly reaches the second.
SUPPORTED_Q, CLEARLY = 0.5, 0.9


def with_walls(graph: Graph, view: ImageSampler, is_unknown: np.ndarray) -> Graph:
    """`measured`, where the unknown points first get a radius of the right order."""
    if not len(graph.edges):
        return graph
    radius = graph.radius.numpy().copy()
    if is_unknown.any():
        points, ways = (x.numpy()[is_unknown] for x in (graph.points, graph.tangent))
        heights = np.zeros((len(radius), len(RADII)))
        for k, tried in enumerate(RADII):
            heights[is_unknown, k] = ridges_of(view, points, ways, np.full(len(points), tried))[0]
        heights = _averaged(graph, heights, HEIGHT_POINTS) / np.sqrt(RADII + 1)
        is_peak = np.diff(heights, append=-np.inf) <= 0
        first = (is_peak & (heights >= FIRST_PEAK * heights.max(1, keepdims=True))).argmax(1)
        # `ridge_at` looks 1.5 × (radius + 1) to the side, which is then just beyond the wall.
        radius[is_unknown] = 1.1 * RADII[first[is_unknown]] + 0.6
        graph = measured(changed(graph, radius=radius), view, trimming=False)
    return measured(graph, view, trimming=False)


def support_in(graph: Graph, view: ImageSampler) -> np.ndarray:
    """Each point's `q`, raised where the image shows a ridge as clearly as a link would need."""
    points, ways, radius, q = (
        x.numpy() for x in (graph.points, graph.tangent, graph.radius, graph.q)
    )
    sure, shown = np.flatnonzero(q > 0.9), np.zeros(len(q))
    like = sure[kd_tree(points[sure]).query(points)[1]] if len(sure) else np.arange(len(q))
    own = ridges_of(view, points[like], ways[like], radius[like])[0]
    for group, sample in view.around(
        points, NOISE_REACH + 2 * radius + 3 * view.stretch.max(), None
    ):
        ridge = Visibility(sample, points[group, None], ways[group], radius[group])
        noise = np.maximum(ridge.noise[:, 0], LEAST_NOISE * abs(own).max()) + 1e-30
        faded = np.minimum(
            FADED_IN_NOISE * noise, FADED_SHARE * own[group] if len(sure) else np.inf
        )
        shown[group] = ridge.height[:, 0] / np.maximum(faded, noise)
    shown = np.where(q > 0, np.maximum(q, shown), shown).clip(-1, 1.5)
    return _averaged(graph, shown, SUPPORT_POINTS).clip(0, 1)


def _averaged(graph: Graph, values: np.ndarray, reach: int) -> np.ndarray:
    branches, result = Branches(graph), values.copy()
    # Near an end the window is moved inward, or the end alone would count several times.
    first, last = branches.first[branches.branch], branches.last[branches.branch]
    middle = np.maximum(np.minimum(np.arange(len(first)), last - reach), first + reach)
    rows = [(middle + k).clip(first, last) for k in range(-reach, reach + 1)]
    result[branches.node] = values[branches.node[rows]].mean(0)
    return result
