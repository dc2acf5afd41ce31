"""How clearly the image shows a curve at a place. Positions and radii count the finest spacing."""

import math
from functools import partial

import numpy as np

from curvnet.graph.sampling import Boxes, ImageSampler, frame_of, value_at
from curvnet.kernels.loops import in_threads, loop

# The image's noise is measured at this many places around each end, up to this far away.
NOISE_SAMPLES, NOISE_REACH = 64, 25.0
# A faded curve is expected to keep this share of its contrast, or this many times the noise if that
# is less. An image without noise is given a little, as a share of the contrast.
FADED_SHARE, FADED_IN_NOISE, LEAST_NOISE = 0.5, 2.0, 0.02

Triple = tuple[float, float, float]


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
        sample: Boxes,
        on_curve: np.ndarray,
        heading: np.ndarray,
        radius: np.ndarray,
    ) -> None:
        self._ridge, self._radius = partial(ridge_at, sample), radius[:, None]
        offsets, ways = np.random.default_rng(0).uniform(
            -1, 1, (2, NOISE_SAMPLES, heading.shape[1])
        )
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
        found[:, group] = ridge_at(sample, points[group], ways[group], radius[group])
    return found


def ridge_at(
    sample: Boxes, places: np.ndarray, ways: np.ndarray, radius: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The image less a tube's brightest side, so that an edge gives 0; and the image itself."""
    shape, d = places.shape[:-1], places.shape[-1]
    if not places.size:
        return np.zeros(shape, np.float32), np.zeros(shape, np.float32)
    given = np.zeros((*shape, 7))
    given[..., 3 - d : 3], given[..., 6 - d : 6], given[..., 6] = places, ways, radius
    found = np.empty((2, len(places), places[0].size // d), np.float32)
    in_threads(
        _ridges,
        len(places),
        32 * found.shape[2],
        *sample,
        given.reshape(len(places), -1, 7),
        d,
        found,
    )
    return found[0].reshape(shape), found[1].reshape(shape)


@loop
def _ridges(
    start: int,
    stop: int,
    values: np.ndarray,
    frames: np.ndarray,
    scale: np.ndarray,
    given: np.ndarray,
    dimensions: int,
    found: np.ndarray,
) -> None:
    """`given` holds each place, its way and its radius. The sides are those of `across`."""
    for n in range(start, stop):
        frame = frame_of(frames, n)
        for k in range(given.shape[1]):
            z, y, x = (
                given[n, k, 0] * scale[0],
                given[n, k, 1] * scale[1],
                given[n, k, 2] * scale[2],
            )
            way, radius = _unit(given[n, k, 3], given[n, k, 4], given[n, k, 5]), given[n, k, 6]
            side, brightest = (0.0, way[2], -way[1]), -np.inf
            for turn in range(dimensions - 1):
                if dimensions == 3:
                    side = _crossed(way, side if turn else (1.0, 2e-4, 3e-4))
                # A microscope smears a curve across thick slices, so its sides lie farther off.
                dz = 1.5 * side[0] * (radius * scale[0] + 1)
                dy, dx = (
                    1.5 * side[1] * (radius * scale[1] + 1),
                    1.5 * side[2] * (radius * scale[2] + 1),
                )
                for sign in (-1, 1):
                    beside = value_at(values, frame, z + sign * dz, y + sign * dy, x + sign * dx)
                    brightest = max(brightest, beside)
            level = value_at(values, frame, z, y, x)
            found[0, n, k], found[1, n, k] = level - brightest, level


@loop
def _unit(z: float, y: float, x: float) -> Triple:
    size = max(math.sqrt(z * z + y * y + x * x), 1e-12)
    return z / size, y / size, x / size


@loop
def _crossed(a: Triple, b: Triple) -> Triple:
    return _unit(a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0])
