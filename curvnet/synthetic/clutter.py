"""What lies around the vessels of a training image, and must not be traced.

Intensities are relative to the brightest vessel, and `faintest` is the contrast of the faint ones.
"""

from functools import cache
from importlib import resources

import numpy as np
from numpy.random import Generator
from scipy import ndimage
from scipy.special import expit

from curvnet.synthetic.chance import half_space, log_uniform, smooth_field

# These come in scikit-image's wheel, which gives each as CC0 or in the public domain. None shows
# vessels. The grainiest is listed several times, so that it is drawn more often.
PHOTOGRAPHS = (
    *("gravel.png",) * 4,
    *("grass.png", "hubble_deep_field.jpg", "astronaut.png", "camera.png", "chelsea.png"),
    *("coffee.png", "cell.png"),
)


def ground(rng: Generator, shape: np.ndarray, faintest: float) -> np.ndarray:
    """A background of shading, texture, walls, grains and larger objects, with a median of 0."""
    image = np.zeros(shape, np.float32)
    if rng.random() < 0.7:
        image += log_uniform(rng, 0.03, 1.5) * smooth_field(rng, shape, log_uniform(rng, 25, 120))
    if rng.random() < 0.5:
        strength = faintest * rng.uniform(0, 0.25)
        for scale in (4, 8, 16):
            image += strength * rng.random() * (scale / 4) ** 0.6 * smooth_field(rng, shape, scale)
    if rng.random() < (0.5 if len(shape) == 2 else 0.25):
        image += faintest * log_uniform(rng, 0.08, 0.8) * texture(rng, shape)
    if len(shape) == 2 and rng.random() < 0.12:
        image += faintest * rng.uniform(0.3, 1.5) * _blotches(rng, shape)
    if rng.random() < 0.12:
        image += _border_shadow(rng, shape)
    for _ in range(rng.choice(3, p=[0.55, 0.3, 0.15])):
        image += _wall(rng, shape)
    if rng.random() < 0.2:
        image += _lobed_object(rng, shape)
    if rng.random() < 0.25:
        image += faintest * log_uniform(rng, 0.4, 4) * _grains(rng, shape)
    if rng.random() < 0.4:
        largest = log_uniform(rng, 2, 20)
        for _ in range(int(log_uniform(rng, 1, 100 / largest))):
            strength = rng.choice([-1, 1], p=[0.3, 0.7]) * log_uniform(rng, faintest / 2, 2)
            add_blob(rng, image, log_uniform(rng, largest / 2.5, largest), strength)
    return image - np.median(image)


def texture(rng: Generator, shape: np.ndarray) -> np.ndarray:
    """A piece of a photograph, scaled so that its fine detail has a size of about 1.

    Each slice of a volume gets a piece of its own. If one piece were repeated along z, every spot
    in it would become a tube.
    """
    photograph = _photograph(rng.choice(PHOTOGRAPHS), rng.choice([1, 2, 3, 4]))
    photograph = np.rot90(photograph, int(rng.integers(4))) * rng.choice([-1, 1])

    def piece() -> np.ndarray:
        mirrored = []
        for size, full in zip(shape[-2:], photograph.shape, strict=True):
            index = (np.arange(size) + rng.integers(max(1, full - size))) % (2 * full)
            mirrored.append(np.minimum(index, 2 * full - 1 - index))
        return photograph[np.ix_(*mirrored)]

    image = piece() if len(shape) == 2 else np.stack([piece() for _ in range(shape[0])])
    if len(shape) == 3:
        image = ndimage.gaussian_filter1d(image - image.mean((1, 2), keepdims=True), 1.0, 0)
    detail = image - ndimage.uniform_filter(image, 7)
    return (image - image.mean()) / (np.quantile(abs(detail), 0.98) / 2.3 + 1e-3)


def add_blob(rng: Generator, image: np.ndarray, radius: float, strength: float) -> None:
    """Add an ellipsoid that is too round to pass for a piece of vessel."""
    centre, reach = rng.uniform(0, image.shape), 2.5 * radius + 2
    box = tuple(
        slice(max(int(c - reach), 0), min(int(c + reach) + 1, n))
        for c, n in zip(centre, image.shape, strict=True)
    )
    turn = np.linalg.qr(rng.normal(size=(image.ndim,) * 2))[0] * rng.uniform(0.7, 1.4, image.ndim)
    distance = np.linalg.norm((np.moveaxis(np.mgrid[box], 0, -1) - centre) @ turn, axis=-1)
    image[box] += strength * expit((radius - distance) / (0.1 + rng.uniform(0, 0.15) * radius))


def shadow(rng: Generator, vessels: np.ndarray) -> np.ndarray:
    """A soft copy of the vessels, to one side of them."""
    size = log_uniform(rng, 1.5, 6)
    moved = ndimage.shift(vessels, rng.normal(0, size, vessels.ndim), order=1, mode="nearest")
    return rng.choice([-1, 1, 1]) * rng.uniform(0.1, 0.45) * ndimage.gaussian_filter(moved, size)


def vignetted(rng: Generator, image: np.ndarray) -> np.ndarray:
    """Light that falls off to one side. It may shine through dark vessels."""
    depth = half_space(rng, np.array(image.shape), lean=0.2) / log_uniform(rng, 4, 30)
    light = 1 - rng.uniform(0.4, 0.85) * expit(-depth)
    return light * (image + rng.choice([-1, -1, 1]) * log_uniform(rng, 1, 6))


def field_of_view(rng: Generator, shape: np.ndarray) -> np.ndarray:
    """Where the instrument sees. A round field may nearly touch the frame, and leave a strip."""
    if rng.random() < 0.4:
        view = half_space(rng, shape, lean=0.3) > 0
    else:
        axis, radius = len(shape) - 1 - rng.integers(2), log_uniform(rng, 0.4, 2.5) * shape.max()
        centre, inward = shape * rng.uniform(0.2, 0.8, len(shape)), radius + rng.uniform(-3, 10)
        centre[axis] = rng.choice([inward, shape[axis] - 1 - inward])
        y, x = np.ix_(*(np.arange(n) - c for n, c in zip(shape[-2:], centre[-2:], strict=True)))
        view = np.broadcast_to(np.hypot(y, x) < radius, shape).copy()
    return view if view.mean() > 0.3 else np.ones(shape, bool)


def toward_the_rim(rng: Generator, view: np.ndarray) -> np.ndarray:
    """A share that grows to 1 at the rim of a view, and outside it falls a little, as a glow does.

    Where that shading meets the rim's own step, a filter sees a ridge.
    """
    inward, outward = (ndimage.distance_transform_edt(x) for x in (view, ~view))
    glow = rng.uniform(0, 0.06) * (1 - np.exp(-outward / log_uniform(rng, 8, 40)))
    return np.exp(-inward / log_uniform(rng, 6, 60)) - glow


def _wall(rng: Generator, shape: np.ndarray) -> np.ndarray:
    """A step, sharp or soft, and in a volume at times a sheet, such as the shell of a bone."""
    depth = half_space(rng, shape)
    depth = depth + rng.choice([0, rng.uniform(0, 6)]) * smooth_field(
        rng, shape, rng.uniform(20, 50)
    )
    step = rng.choice([-1, 1]) * log_uniform(rng, 0.15, 3)
    image = step * expit(depth / log_uniform(rng, 0.25, 5))
    if len(shape) == 3 and rng.random() < 0.3:
        image += rng.uniform(0.2, 1) * np.exp(-np.minimum((depth / rng.uniform(0.7, 3)) ** 2, 30))
    return image


def _border_shadow(rng: Generator, shape: np.ndarray) -> np.ndarray:
    """A shadow or a glow that grows toward one border, as a shutter's does.

    It is never a strip of even brightness, which would look like a vessel cut lengthwise.
    """
    axis = rng.choice(len(shape), p=shape / shape.sum())
    depth = np.indices(shape.tolist(), sparse=True)[axis]
    depth = depth if rng.random() < 0.5 else shape[axis] - 1 - depth
    strength = rng.choice([-1, 1], p=[0.3, 0.7]) * log_uniform(rng, 0.3, 5)
    return strength * np.exp(-((depth / log_uniform(rng, 0.7, 14)) ** rng.uniform(1, 1.6)))


def _blotches(rng: Generator, shape: np.ndarray) -> np.ndarray:
    """A mottled surface. Its patches touch by chance, and a model must learn not to trace them."""
    size = log_uniform(rng, 1.5, 6)
    field = smooth_field(rng, shape, size) + 0.6 * smooth_field(rng, shape, size / 2 + 0.5)
    where = expit(4 * smooth_field(rng, shape, 50) + rng.uniform(-1, 4))
    return where * expit(rng.uniform(2, 6) * (field - rng.uniform(0, 1.2)))


def _lobed_object(rng: Generator, shape: np.ndarray) -> np.ndarray:
    """A large object with lobes, such as an organ or a leaf."""
    radius = log_uniform(rng, 10, 45)
    offsets = np.ix_(*(np.arange(n) - rng.uniform(0, n) for n in shape))
    distance = np.sqrt(sum(x**2 for x in offsets))
    turn = np.arctan2(offsets[-1], offsets[-2]) * rng.integers(2, 7) + rng.uniform(0, 7)
    rim = radius * (
        1 + rng.uniform(0, 0.45) * np.cos(turn) + 0.1 * smooth_field(rng, shape, radius)
    )
    strength = rng.choice([-1, 1], p=[0.25, 0.75]) * log_uniform(rng, 0.3, 4)
    return strength * expit((rim - distance) / log_uniform(rng, 0.3, 1.5))


def _grains(rng: Generator, shape: np.ndarray) -> np.ndarray:
    """Many small spots of uneven brightness, such as soil, asphalt or cells."""
    image = np.zeros(shape, np.float32)
    for _ in range(2):
        size = log_uniform(rng, 0.6, 3)
        count = int(shape.prod() / (log_uniform(rng, 5, 16) * size) ** len(shape)) + 1
        spots = np.zeros(shape, np.float32)
        spots[tuple(rng.integers(shape, size=(count, len(shape))).T)] = rng.lognormal(0, 0.6, count)
        spots = ndimage.gaussian_filter(spots, size, truncate=3) * (2.5 * size) ** len(shape)
        spots *= np.exp(0.4 * smooth_field(rng, shape, 1.5 * size + 1))
        if rng.random() < 0.5:
            spots = spots * expit(12 * (spots - 0.4))
        image += rng.choice([-0.6, 1], p=[0.3, 0.7]) * spots
    return image


@cache
def _photograph(name: str, shrink: int) -> np.ndarray:
    from PIL import Image

    with (resources.files("skimage") / "data" / name).open("rb") as file:
        return np.asarray(Image.open(file).convert("L").reduce(int(shrink)), np.float32) / 255
