"""The random numbers, directions and fields that generated images are made of."""

import numpy as np
from numpy.random import Generator


def log_uniform(rng: Generator, low: float, high: float) -> float:
    return low * (high / low) ** rng.random()


def any_direction(rng: Generator, dimensions: int) -> np.ndarray:
    direction = rng.normal(size=dimensions)
    return direction / np.linalg.norm(direction)


def smooth_field(rng: Generator, shape: np.ndarray, scale: float) -> np.ndarray:
    """Smooth random values of about unit size, which change over the given distance."""
    field = rng.standard_normal(np.ceil(shape / scale).astype(int) + 1, np.float32)
    for n in shape:
        knots = len(field)
        offset = np.arange(n)[:, None] / scale + rng.uniform(0, 0.5) - np.arange(knots)
        weights = np.exp(-np.minimum(1.2 * offset**2, 30))
        weights /= np.linalg.norm(weights, axis=1, keepdims=True)
        field = np.tensordot(field, weights.astype(np.float32), (0, 1))  # moves the axis to the end
    return field


def waves_at(rng: Generator, points: np.ndarray, scale: float) -> np.ndarray:
    """Smooth random values like those of `smooth_field`, but at points ``(N, D)``."""
    frequencies = rng.normal(size=(points.shape[1], 8)) * 1.2 / scale
    return np.sin(points @ frequencies + rng.uniform(0, 7, 8)).sum(1) / 2


def half_space(rng: Generator, shape: np.ndarray, lean: float = 0.0) -> np.ndarray:
    """Each voxel's signed distance from a random wall across the image, positive behind it.

    The wall is flat or curved. A larger `lean` moves it off centre, so that more lies behind it.
    """
    radius, direction = log_uniform(rng, 0.5, 5) * shape.max(), any_direction(rng, len(shape))
    # Some walls stand for a frame or padding, so they are straight and follow the grid. They keep a
    # margin from the border, since a narrow strip there looks like a vessel cut lengthwise.
    margin, axis = 0, rng.integers(len(shape))
    if rng.random() < 0.3 and shape[axis] > 36:
        radius, direction, margin = 1e5, np.eye(len(shape))[axis] * rng.choice([-1, 1]), 18
    through = shape * (rng.uniform(0.25, 0.75, len(shape)) + lean * direction)
    centre = (through.clip(margin, shape - margin) if margin else through) - radius * direction
    axes = np.ix_(*(np.arange(n) - c for n, c in zip(shape, centre, strict=True)))
    return (radius - np.sqrt(sum(axis**2 for axis in axes))).astype(np.float32)
