"""The random numbers, directions and fields that generated images are made of."""

import numpy as np
from numpy.random import Generator


def log_uniform(rng: Generator, low: float, high: float) -> float:
    return low * (high / low) ** rng.random()


def any_direction(rng: Generator, dimensions: int) -> np.ndarray:
    way = rng.normal(size=dimensions)
    return way / np.linalg.norm(way)


def smooth_field(rng: Generator, shape: np.ndarray, scale: float) -> np.ndarray:
    """Smooth random values of about unit size, which change over the given distance."""
    field = rng.standard_normal(np.ceil(shape / scale).astype(int) + 1, np.float32)
    for n in shape:
        knots = len(field)
        offset = np.arange(n)[:, None] / scale + rng.uniform(0, 0.5) - np.arange(knots)
        weights = np.exp(-np.minimum(1.2 * offset**2, 30))
        weights /= np.linalg.norm(weights, axis=1, keepdims=True)
        field = np.tensordot(field, weights.astype(np.float32), (0, 1))  # the axes take turns
    return field


def waves_at(rng: Generator, points: np.ndarray, scale: float) -> np.ndarray:
    """The like of `smooth_field`, at points ``(N, D)``."""
    frequencies = rng.normal(size=(points.shape[1], 8)) * 1.2 / scale
    return np.sin(points @ frequencies + rng.uniform(0, 7, 8)).sum(1) / 2


def half_space(rng: Generator, shape: np.ndarray, lean: float = 0.0) -> np.ndarray:
    """The depth behind a flat or curved wall that crosses the image, off centre by ``lean``."""
    radius, way = log_uniform(rng, 0.5, 5) * shape.max(), any_direction(rng, len(shape))
    # Frames and padding are straight, and follow the grid. A narrow one would be a cut vessel.
    margin, axis = 0, rng.integers(len(shape))
    if rng.random() < 0.3 and shape[axis] > 36:
        radius, way, margin = 1e5, np.eye(len(shape))[axis] * rng.choice([-1, 1]), 18
    through = shape * (rng.uniform(0.25, 0.75, len(shape)) + lean * way)
    centre = (through.clip(margin, shape - margin) if margin else through) - radius * way
    axes = np.ix_(*(np.arange(n) - c for n, c in zip(shape, centre, strict=True)))
    return (radius - np.sqrt(sum(axis**2 for axis in axes))).astype(np.float32)
