"""What an instrument and its software do to a training image.

`faintest` is the contrast of the image's faint vessels. Noise and artefacts are scaled by it, so
that those vessels stay visible.
"""

import math

import numpy as np
from numpy.random import Generator
from scipy.ndimage import gaussian_filter, shift

from curvnet.synthetic.chance import log_uniform, smooth_field
from curvnet.synthetic.clutter import add_blob


def optics(rng: Generator, image: np.ndarray, faintest: float) -> tuple[np.ndarray, float]:
    """Add blur, smear along z, haze, side lobes and sharpening.

    It gives the image, and what is left of `faintest` after the blur.
    """
    d = image.ndim
    blur = np.full(d, 0.0 if rng.random() < 0.2 else log_uniform(rng, 0.4, 1.5))
    if rng.random() < (0.08 if d == 2 else 0.45):
        blur[0] += log_uniform(rng, 0.4, 1.2 if d == 2 else 3.5)
    image = gaussian_filter(image.astype(np.float32), blur, mode="nearest", truncate=3)
    if rng.random() < 0.2:
        haze = gaussian_filter(image, rng.uniform(2, 5), mode="nearest", truncate=2.5)
        image = image + rng.uniform(0.2, 1.2) * haze
    elif rng.random() < 0.12:
        soft = gaussian_filter(image, rng.uniform(1, 2.5), mode="nearest", truncate=3)
        image = image + rng.uniform(0.3, 1) * (image - soft)
    if rng.random() < (0.05 if d == 2 else 0.4):
        axis, apart = (0 if rng.random() < 0.8 else rng.integers(d)), rng.integers(3, 11)
        index, share = np.arange(image.shape[axis]), min(log_uniform(rng, 0.01, 0.1), faintest / 4)
        image = image + share * sum(
            image.take(index + k, axis, mode="clip") for k in (-apart, apart)
        )
    return image, faintest * np.prod(np.sort(1 + blur**2)[1:]) ** -0.4


def smeared(rng: Generator, volume: np.ndarray, faintest: float) -> tuple[np.ndarray, float]:
    """Add a microscope's blur, which is long along z and may be lopsided and slanted.

    Each slice also gets a slightly different brightness. It gives the volume, and what is left of
    `faintest` after the blur.
    """
    across, along = rng.uniform(0.6, 1.8), rng.uniform(1, 3.2)
    core = gaussian_filter(volume, (along, across, across), mode="nearest", truncate=3)
    tail = gaussian_filter(core, (1.3 * along, across, across), mode="nearest", truncate=2.5)
    lean = (rng.uniform(-1, 1) * along, *rng.normal(0, 0.5, 2))
    volume = core + rng.uniform(0, 0.8) * shift(tail, lean, order=1, mode="nearest")
    volume *= rng.lognormal(0, rng.uniform(0, 0.06), (len(volume), 1, 1))
    return volume, faintest * ((1 + along**2 / 2) * (1 + across**2 / 2)) ** -0.4


def with_noise(rng: Generator, image: np.ndarray, faintest: float) -> np.ndarray:
    """Add noise. Even at its strongest, most faint vessels can still just be seen."""
    if rng.random() < 0.06:
        return image
    low = rng.random() < 0.5
    level = faintest * (log_uniform(rng, 0.002, 0.25) if low else rng.uniform(0.15, 0.9))
    noise = rng.standard_normal(image.shape, np.float32)
    if rng.random() < 0.07:  # The image was smoothed or enlarged, and its noise with it.
        grain = np.full(image.ndim, rng.uniform(1.2, 3.5))
        noise = gaussian_filter(noise, grain, mode="wrap")
        noise *= min(level, 0.2 * faintest) / max(noise.std(), 1e-6)
        return gaussian_filter(image, rng.uniform(0.3, 0.6) * grain, mode="nearest") + noise
    if rng.random() < 0.5:
        grain = np.full(image.ndim, rng.uniform(0.4, 1.2))
        grain[0] *= rng.choice([0, 1, 1, 1.7]) if image.ndim == 3 else 1
        noise = gaussian_filter(noise, grain, mode="wrap") + rng.uniform(0, 0.15) * noise
        noise *= 0.6 / max(noise.std(), 1e-6)  # coarse noise hides more, so it is made weaker
    if rng.random() < 0.35:  # shot noise
        noise *= np.sqrt(0.3 + 0.7 * (image - np.median(image)).clip(0) / faintest)
    if rng.random() < 0.25:  # uneven lighting
        noise *= np.exp(0.4 * smooth_field(rng, np.array(image.shape), 50))
    if rng.random() < 0.1:  # magnitude images, such as MR
        other = rng.standard_normal(image.shape, np.float32)
        return np.hypot(image - np.quantile(image, 0.02) + level * noise, level * other)
    return image + level * noise


def plainly(rng: Generator, image: np.ndarray, faintest: float) -> np.ndarray:
    """Only blur and noise. At times both are smoothed, or a volume is smeared along z."""
    noise = rng.standard_normal(image.shape, np.float32)
    blur, level = rng.uniform(0.3, 1), faintest * log_uniform(rng, 0.01, 0.25)
    if rng.random() < 0.2:
        grain = rng.uniform(0.8, 3)
        noise, blur = gaussian_filter(noise, grain, mode="wrap"), grain * rng.uniform(0.5, 1.1)
        noise, level = noise / max(noise.std(), 1e-6), rng.uniform(0.02, 0.2) * faintest / blur**0.5
    image = gaussian_filter(image, blur, mode="nearest")
    if image.ndim == 3 and len(image) > 16 and rng.random() < 0.25:
        top, smear = float(image.max()), (rng.uniform(1, 3.5), 0, 0)
        image = gaussian_filter(image, smear, mode="nearest")
        image = (image * rng.choice([1, 2]) * top / max(float(image.max()), 1e-6)).clip(max=top)
    return image + level * noise


def counted(rng: Generator, image: np.ndarray, faintest: float) -> np.ndarray:
    """Count photons, of which a faint vessel gives as few as one in a voxel."""
    light = optics(rng, image, faintest)[0].clip(min=0) / faintest
    return rng.poisson(log_uniform(rng, 1, 12) * (light + log_uniform(rng, 0.01, 0.4))).astype("f4")


def digitised(rng: Generator, image: np.ndarray, faintest: float) -> np.ndarray:
    """Scale the image to [0, 1], with some of the flaws of a stored one.

    At random, those are clipping, a tone curve, few grey levels, hot pixels and a bright speck.
    """
    low, middle, top = np.quantile(image, [0.05, 0.5, 0.995])
    if rng.random() < 0.3 and middle - low < 1.5 * faintest:  # The ground was subtracted.
        image = image.clip(min=middle + faintest * rng.uniform(-0.2, 0.4))
    if rng.random() < 0.1 and top - middle > 2 * faintest:
        image = image.clip(max=top - (top - middle) * rng.uniform(0, 0.4))
    span = max(float(np.ptp(image)), 1e-3)
    image, faintest = (image - image.min()) / span, faintest / span
    if rng.random() < 0.25:
        image = image ** log_uniform(rng, 0.7, 1.4)
    if rng.random() < 0.3:
        levels = math.ceil(rng.uniform(5, 40) / faintest)
        image = np.rint(image * levels) / levels
    if rng.random() < 0.12:
        for _ in range(int(log_uniform(rng, 1, 30))):
            image[tuple(rng.integers(image.shape))] += log_uniform(rng, 0.5, 100)
    if rng.random() < 0.08:
        add_blob(rng, image, log_uniform(rng, 1, 4), log_uniform(rng, 2, 60))
    return image / max(float(image.max()), 1e-6)
