"""Checks of the shape, spacing and other geometry that is given for a generated image."""

from collections.abc import Sequence

import numpy as np


def checked_shape(shape: Sequence[int], dimensions: tuple[int, ...] = (2, 3)) -> np.ndarray:
    sizes = np.asarray(shape)
    if (
        sizes.shape not in [(d,) for d in dimensions]
        or sizes.dtype.kind not in "iu"
        or min(sizes) < 1
    ):
        count = " or ".join(map(str, dimensions))
        raise ValueError(f"shape is {shape}: pass {count} positive integers, in array order")
    return sizes.astype(np.int64)


def checked_vector(
    name: str, values: Sequence[float] | None, default: np.ndarray, *, positive: bool = False
) -> np.ndarray:
    """`values` as an array of one finite number for each axis, or `default` if they are None."""
    vector = np.asarray(default if values is None else values, float)
    if (
        vector.shape != default.shape
        or not np.isfinite(vector).all()
        or (positive and min(vector) <= 0)
    ):
        kind = "positive" if positive else "finite"
        raise ValueError(f"{name} is {values}: pass {len(default)} {kind} numbers")
    return vector


def checked_grid(
    shape: Sequence[int], spacing: Sequence[float] | None
) -> tuple[np.ndarray, np.ndarray]:
    sizes = checked_shape(shape)
    return sizes, checked_vector("spacing", spacing, np.ones(len(sizes)), positive=True)
