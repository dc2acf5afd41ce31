"""What a path from a loose end can see: λ, the image's contrast, and the curves that exist.

Positions and radii count the finest spacing. They are held for one block of the scan at a time.
"""

import itertools
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import logit

from curvnet.graph.arrays.vectors import across
from curvnet.graph.editing import without
from curvnet.graph.filling import Tubes
from curvnet.graph.graph import Graph
from curvnet.graph.sampling import ImageSampler, Sample
from curvnet.graph.topology.grouping import Points
from curvnet.kernels.blocks import Box

# Links can use the sites down to this q. Below it, λ counts as showing nothing.
FAINT_Q = 0.05
# Up to this radius, a tube is no wider than the voxels that its nodes mark.
THIN_RADIUS = 1.5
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
    """

    sites: Points
    shape: tuple[int, ...]
    image: ImageSampler | None = None
    region: Callable[[Box], np.ndarray] | None = None


class Grids:
    """A box of the scan, as flat arrays with one more entry for all that lies outside it.

    Attributes:
        seen: How clearly λ shows a curve within a voxel, from 0 to 1.
        node: The number of a node within a voxel, plus one, or 0.
        in_tube: Whether the voxel lies in a thick curve.
        allowed: Whether a path may enter it.
    """

    def __init__(self, graph: Graph, support: Support, stretch: np.ndarray, box: Box) -> None:
        self._stretch, self._corner = stretch, np.array([span.start for span in box])
        self._sizes = np.array([span.stop for span in box]) - self._corner
        count, sites = self._sizes.prod() + 1, support.sites
        self.seen, self.node = np.zeros(count, np.float32), np.zeros(count, np.int32)
        which, voxels = self._marked(sites.position)
        seen = 1 - logit(sites.q[which].clip(FAINT_Q, 0.5)) / logit(FAINT_Q)
        np.maximum.at(self.seen, voxels, np.tile(seen.astype(np.float32), (len(voxels), 1)))
        which, voxels = self._marked(graph.points.numpy() / stretch)
        self.node[voxels] = which + 1
        thick = without(graph, graph.radius.numpy() <= THIN_RADIUS)
        self.in_tube = np.append(Tubes(thick, support.shape, stretch.tolist())[box], False)
        inside = np.ones(count - 1, bool) if support.region is None else support.region(box)
        self.allowed = np.append(inside, False)

    def index(self, places: np.ndarray) -> np.ndarray:
        return self._flat(np.rint(places / self._stretch).astype(int) - self._corner)

    def _flat(self, voxels: np.ndarray) -> np.ndarray:
        flat, is_in = np.zeros(voxels.shape[:-1], int), np.ones(voxels.shape[:-1], bool)
        for axis, size in enumerate(self._sizes):
            flat = flat * size + voxels[..., axis]
            is_in &= (voxels[..., axis] >= 0) & (voxels[..., axis] < size)
        return np.where(is_in, flat, -1)

    def _marked(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Which positions lie in the box, and the voxels ``(2^D, N)`` that surround each."""
        low = np.floor(positions).astype(int) - self._corner
        which = np.flatnonzero(((low >= -1) & (low < self._sizes)).all(1))
        corners = np.array(list(itertools.product((0, 1), repeat=low.shape[1])))
        return which, self._flat(low[which] + corners[:, None])


class Visibility:
    """How clearly the image shows a curve, along paths from E ends of these directions and radii.

    Args:
        on_curve: Some places ``(E, K, D)`` on the last part of each end's curve.

    Attributes:
        noise: How much `ridge_at` varies in the background around each end, shape ``(E, 1)``.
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


def ridge_at(
    sample: Sample, stretch: np.ndarray, places: np.ndarray, ways: np.ndarray, radius: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The image less a tube's brightest side, so that an edge gives 0; and the image itself."""
    # A microscope smears a curve across thick slices, so its sides lie farther off there.
    sides = across(ways) * 1.5 * (radius[..., None, None] + stretch)
    offsets = np.concatenate([0 * sides[..., :1, :], sides, -sides], -2)
    values = sample(places[..., None, :] + offsets)
    return values[..., 0] - values[..., 1:].max(-1), values[..., 0]
