"""What a path from a loose end can see: λ, the image's contrast, and the curves that exist.

Positions and radii count the finest spacing. They are held for one block of the scan at a time.
"""

import itertools
from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.special import logit

from curvnet.graph.arrays.nearness import kd_tree
from curvnet.graph.arrays.vectors import across
from curvnet.graph.editing import link_lengths, selected, without
from curvnet.graph.filling import Tubes
from curvnet.graph.graph import Graph
from curvnet.graph.sampling import ImageSampler, Sample
from curvnet.graph.topology.grouping import Points
from curvnet.kernels.blocks import Box

# Links can use the sites down to this q. Below it, λ counts as showing nothing.
FAINT_Q = 0.05
# Up to this radius, a tube is no wider than the voxels that its nodes mark.
THIN_RADIUS = 1.5
# A path meets a tube within this share of its radius. In a volume it would miss the axis itself.
CORE = 0.4
# The image's noise is measured at this many places around each end, up to this far away.
NOISE_SAMPLES, NOISE_REACH = 64, 25.0
# A faded curve is expected to keep this share of its contrast, or this many times the noise if that
# is less. An image without noise is given a little, as a share of the contrast.
FADED_SHARE, FADED_IN_NOISE, LEAST_NOISE = 0.5, 2.0, 0.02


class Support(NamedTuple):
    """What a scan offers to follow.

    Attributes:
        sites: Those whose q is at least `FAINT_Q`, in voxels.
        image: With bright curves, if they are sure to be that.
        region: Gives a box of the mask outside which nothing may be found.
        body: Gives a box of the voxels that the detector takes to lie inside a vessel, as
            booleans or as shares from 0 to 1.
    """

    sites: Points
    shape: tuple[int, ...]
    image: ImageSampler | None = None
    region: Callable[[Box], np.ndarray] | None = None
    body: Callable[[Box], np.ndarray] | None = None


class Scenery:
    """The sites and curves of a whole scan, indexed so that a box costs only what lies near it."""

    def __init__(self, graph: Graph, support: Support, stretch: np.ndarray) -> None:
        self.support, self.stretch, self.nodes = support, stretch, graph.points.numpy() / stretch
        self.site_tree, self.node_tree = kd_tree(support.sites.position), kd_tree(self.nodes)
        self._thick = thick = without(graph, graph.radius.numpy() <= THIN_RADIUS)
        places = thick.points.numpy() / stretch
        self._thick_trees = kd_tree(places), kd_tree(places[thick.edges.numpy()[:, 0]])
        self._margin = thick.radius.numpy().max(initial=0) + link_lengths(thick).max(initial=0)
        self._points, self._radius = graph.points.numpy(), graph.radius.numpy()

    @cached_property
    def _point_tree(self) -> KDTree:
        return kd_tree(self._points) if self.stretch.max() > 1 else self.node_tree

    def core_at(self, places: np.ndarray) -> np.ndarray:
        """The number of the node in whose core each place lies, plus one, or 0."""
        distance, node = self._point_tree.query(places)
        return (node + 1) * (distance < CORE * self._radius[node])

    def tubes(self, box: Box) -> np.ndarray:
        nodes, links = (_near(tree, box, self._margin) for tree in self._thick_trees)
        edges = self._thick.edges.numpy()[links]
        nodes = np.union1d(nodes, edges)
        near = selected(self._thick, nodes, nodes.searchsorted(edges))
        return Tubes(near, self.support.shape, self.stretch.tolist())[box]


def _near(tree: KDTree, box: Box, margin: float = 0.0) -> np.ndarray:
    """The points in a cube around the box, in their order."""
    low, high = np.array([(span.start, span.stop) for span in box]).T
    reach = (high - low).max() / 2 + margin + 2
    return np.array(tree.query_ball_point((low + high) / 2, reach, np.inf, return_sorted=True), int)


class Grids:
    """A box of the scan, as flat arrays with one more entry for all that lies outside it.

    Attributes:
        seen: How clearly λ shows a curve within a voxel, from 0 to 1.
        node: The number of a node within a voxel, plus one, or 0.
        in_tube: Whether the voxel lies in a thick curve.
        in_body: The same, or how surely it lies in what the detector takes for a vessel.
        allowed: Whether a path may enter it.
    """

    def __init__(self, scenery: Scenery, box: Box) -> None:
        support, stretch = scenery.support, scenery.stretch
        self._stretch, self._corner = stretch, np.array([span.start for span in box])
        self._sizes = np.array([span.stop for span in box]) - self._corner
        self._core_at = scenery.core_at
        count, sites = self._sizes.prod() + 1, support.sites
        self.seen, self.node = np.zeros(count, np.float32), np.zeros(count, np.int32)
        which, voxels = self._marked(sites.position, _near(scenery.site_tree, box))
        seen = 1 - logit(sites.q[which].clip(FAINT_Q, 0.5)) / logit(FAINT_Q)
        np.maximum.at(self.seen, voxels, np.tile(seen.astype(np.float32), (len(voxels), 1)))
        which, voxels = self._marked(scenery.nodes, _near(scenery.node_tree, box))
        self.node[voxels] = which + 1
        self.in_tube = np.append(scenery.tubes(box), False)
        self.in_body = self.in_tube
        if support.body is not None:
            self.in_body = np.maximum(self.in_tube, np.append(support.body(box), False))
        inside = np.ones(count - 1, bool) if support.region is None else support.region(box)
        self.allowed = np.append(inside, False)

    def index(self, places: np.ndarray) -> np.ndarray:
        return self._flat(np.rint(places / self._stretch).astype(int) - self._corner)

    def met(self, places: np.ndarray, voxels: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """The `node` at each wanted place, or else that of the tube in whose core it lies."""
        node = self.node[voxels] * wanted
        asked = wanted & self.in_tube[voxels] & (node == 0)
        if asked.any():
            node[asked] = self._core_at(places[asked])
        return node

    def _flat(self, voxels: np.ndarray) -> np.ndarray:
        flat, is_in = np.zeros(voxels.shape[:-1], int), np.ones(voxels.shape[:-1], bool)
        for axis, size in enumerate(self._sizes):
            flat = flat * size + voxels[..., axis]
            is_in &= (voxels[..., axis] >= 0) & (voxels[..., axis] < size)
        return np.where(is_in, flat, -1)

    def _marked(self, positions: np.ndarray, near: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Which positions lie in the box, and the voxels ``(2^D, N)`` that surround each."""
        low = np.floor(positions[near]).astype(int) - self._corner
        which = np.flatnonzero(((low >= -1) & (low < self._sizes)).all(1))
        corners = np.array(list(itertools.product((0, 1), repeat=low.shape[1])))
        return near[which], self._flat(low[which] + corners[:, None])


class Visibility:
    """How clearly the image shows a curve, along paths from E ends of these directions and radii.

    Args:
        on_curve: Some places ``(E, K, D)`` on the last part of each end's curve.

    Attributes:
        noise: How much `ridge_at` varies in the background around each end, shape ``(E, 1)``.
        height: How far it rises above that background on each end's curve.
    """

    def __init__(
        self,
        sample: Sample,
        stretch: np.ndarray,
        on_curve: np.ndarray,
        heading: np.ndarray,
        radius: np.ndarray,
    ) -> None:
        self._ridge, self._radius = partial(ridge_at, sample, stretch), radius[:, None]
        offsets, ways = np.random.default_rng(0).uniform(-1, 1, (2, NOISE_SAMPLES, len(stretch)))
        ground = self._ridge(on_curve[:, :1] + NOISE_REACH * offsets, ways, self._radius)[0]
        self._ground, high = np.quantile(ground, [0.5, 0.84], axis=1, keepdims=True)
        own, self._level = (
            x.mean(1, keepdims=True) for x in self._ridge(on_curve, heading[:, None], self._radius)
        )
        own, self.noise = own - self._ground, high - self._ground
        self.height = own
        noise = np.maximum(self.noise, LEAST_NOISE * own) + 1e-30
        self._own = np.maximum(own, noise)
        self._faded = np.minimum(FADED_SHARE * own, FADED_IN_NOISE * noise).clip(min=noise)

    def at(
        self, ends: np.ndarray, places: np.ndarray, ways: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Two measures at places ``(E, K, D)`` on paths that run in these ways from these ends.

        The first is 0 on the background, and 1 on a ridge such as the curve would keep if it faded.
        The second is the share of the curve's contrast by which the image is darker than the curve.
        """
        ridge, level = self._ridge(places, ways, self._radius[ends])
        dip = ((self._level[ends] - level) / self._own[ends]).clip(0, 1)
        return (ridge - self._ground[ends]) / self._faded[ends], dip


def ridges_of(
    image: ImageSampler, points: np.ndarray, ways: np.ndarray, radius: np.ndarray
) -> np.ndarray:
    """Both results of `ridge_at` for points anywhere in a scan, shape ``(2, N)``."""
    found = np.zeros((2, len(points)))
    for group, sample in image.around(points, 2 * radius + 3 * image.stretch.max(), None):
        found[:, group] = ridge_at(sample, image.stretch, points[group], ways[group], radius[group])
    return found


def ridge_at(
    sample: Sample, stretch: np.ndarray, places: np.ndarray, ways: np.ndarray, radius: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The image less a tube's brightest side, so that an edge gives 0; and the image itself."""
    # A microscope smears a curve across thick slices, so its sides lie farther off there.
    sides = across(ways) * 1.5 * (radius[..., None, None] + stretch)
    offsets = np.concatenate([0 * sides[..., :1, :], sides, -sides], -2)
    values = sample(places[..., None, :] + offsets)
    return values[..., 0] - values[..., 1:].max(-1), values[..., 0]
