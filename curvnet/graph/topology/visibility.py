"""How clearly the image shows a curve at a place. Positions and radii count the finest spacing."""

from functools import partial

import numpy as np

from curvnet.graph.arrays.triples import Triple, sides_of, triple_at, unit
from curvnet.graph.sampling import Boxes, Frame, ImageSampler, frame_of, value_at
from curvnet.kernels.loops import in_threads, loop

# The image's noise is measured at this many places around each end, up to this far away.
NOISE_SAMPLES, NOISE_REACH = 64, 25.0
# A faded curve is expected to keep this share of its contrast, or this many times the noise if that
# is less. An image without noise is given a little, as a share of the contrast.
FADED_SHARE, FADED_IN_NOISE, LEAST_NOISE = 0.5, 2.0, 0.02


class Visibility:
    """How clearly the image shows a curve, along paths from E ends of these directions and radii.

    Args:
        on_curve: Some places ``(E, K, D)`` on the last part of each end's curve.

    Attributes:
        noise: How much `ridge_at` varies in the background around each end, shape ``(E, 1)``.
        height: How far it rises above that background on each end's curve.
        levels: For each end: the ridge of the background, how far above that its curve would rise
            if it faded, the image on the curve, and the curve's contrast.
    """

    def __init__(
        self,
        sample: Boxes,
        on_curve: np.ndarray,
        heading: np.ndarray,
        radius: np.ndarray,
    ) -> None:
        ridge, rng = partial(ridge_at, sample, radius=radius[:, None]), np.random.default_rng(0)
        offsets, ways = rng.uniform(-1, 1, (2, NOISE_SAMPLES, heading.shape[1]))
        around = ridge(on_curve[:, :1] + NOISE_REACH * offsets, ways)[0]
        ground, high = np.quantile(around, [0.5, 0.84], axis=1, keepdims=True)
        own, level = (x.mean(1, keepdims=True) for x in ridge(on_curve, heading[:, None]))
        self.height, self.noise = own - ground, high - ground
        noise = np.maximum(self.noise, LEAST_NOISE * self.height) + 1e-30
        faded = np.minimum(FADED_SHARE * self.height, FADED_IN_NOISE * noise).clip(min=noise)
        self.levels = np.hstack([ground, faded, level, np.maximum(self.height, noise)], dtype=float)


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
    """`given` holds each place, its way and its radius."""
    for n in range(start, stop):
        frame, steps = frame_of(frames, n), triple_at(scale, 0)
        for k in range(given.shape[1]):
            place, way = triple_at(given[n, k], 0), unit(triple_at(given[n, k], 3))
            both = ridge_and_level(values, frame, steps, place, way, given[n, k, 6], dimensions)
            found[0, n, k], found[1, n, k] = both


@loop
def ridge_and_level(
    values: np.ndarray,
    frame: Frame,
    scale: Triple,
    place: Triple,
    way: Triple,
    radius: float,
    dimensions: int,
) -> tuple[float, float]:
    """`ridge_at` for one place."""
    z, y, x = place[0] * scale[0], place[1] * scale[1], place[2] * scale[2]
    sides, brightest = sides_of(way, dimensions), -np.inf
    for turn in range(dimensions - 1):
        # A microscope smears a curve across thick slices, so its sides lie farther off.
        dz = 1.5 * sides[turn][0] * (radius * scale[0] + 1)
        dy = 1.5 * sides[turn][1] * (radius * scale[1] + 1)
        dx = 1.5 * sides[turn][2] * (radius * scale[2] + 1)
        for sign in (-1, 1):
            beside = value_at(values, frame, z + sign * dz, y + sign * dy, x + sign * dx)
            brightest = max(brightest, beside)
    level = value_at(values, frame, z, y, x)
    return level - brightest, level
