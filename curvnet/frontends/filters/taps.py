"""A Gaussian blur of a NumPy array, tap by tap. On a CPU it is the fastest, but has no gradient."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from curvnet.kernels.loops import in_threads, loop

# This many columns are blurred at a time, so that all taps' rows stay in the cache.
COLUMNS = 256


def blur_into(
    image: np.ndarray,
    buffers: Sequence[np.ndarray] | np.ndarray,
    bells: Sequence[tuple[float, int]],
    repeats: bool,
) -> np.ndarray:
    """Blur the last axes by a σ and a reach for each. The result is in one of the two `buffers`.

    Beyond the border a bell is cut off and scaled to sum to 1, unless the border `repeats`. All
    three arrays are contiguous, and of one shape and type.
    """
    shape, source = image.shape, image.ravel()
    for k, (sigma, reach) in enumerate(bells):
        size, target = shape[axis := k - len(bells)], buffers[k % 2].ravel()
        width, bell = math.prod(shape[axis:]) // size, _bell(sigma, reach, image.dtype)
        count = image.size // (size * width) * -(-width // COLUMNS)
        steps = image.size // count * len(bell) // 16
        in_threads(_along_axis, count, steps, source, target, size, width, bell, repeats)
        source = target
    return source.reshape(shape)


@lru_cache(64)
def _bell(sigma: float, reach: int, dtype: np.dtype) -> np.ndarray:
    bell = np.exp(-0.5 * (np.arange(-reach, reach + 1) / sigma) ** 2)
    return np.pad(bell / bell.sum(), reach % 2).astype(dtype)


@loop
def _along_axis(
    start: int,
    stop: int,
    source: np.ndarray,
    target: np.ndarray,
    size: int,
    width: int,
    bell: np.ndarray,
    repeats: bool,
) -> None:
    """The arrays are flattened from ``(…, size, width)``. An item is a strip of their columns."""
    reach, strips = len(bell) // 2, -(-width // COLUMNS)
    gain = np.ones(size, source.dtype)
    for row in range(0 if repeats else size):
        inside = 0.0
        for k in range(max(0, reach - row), min(len(bell), size + reach - row)):
            inside += bell[k]
        gain[row] = 1 / inside
    # A copy of the strip, with rows beyond both ends. Each tap is then one shift of all of it.
    strip = np.zeros((size + 2 * reach) * min(width, COLUMNS), source.dtype)
    sums = np.empty(max(size, 8 * COLUMNS), source.dtype)
    for item in range(start, stop):
        column = item % strips * COLUMNS
        first, count = item // strips * size * width + column, min(COLUMNS, width - column)
        if count == width:
            _scaled(source, first, strip, reach * count, size * count, gain[0] / gain[0])
        for row in range(-reach, size + reach if repeats or count < width else -reach):
            if count < width or not 0 <= row < size:
                at, share = first + min(max(row, 0), size - 1) * width, gain[0] / gain[0]
                share = share if repeats or 0 <= row < size else share - share
                _scaled(source, at, strip, (row + reach) * count, count, share)
        rows = len(sums) // count
        for top in range(0, size, rows):
            height = min(rows, size - top)
            _weighted(strip, top * count, count, bell, sums, height * count)
            if width == 1:
                for k in range(np.uint64(size)):
                    target[np.uint64(first) + k] = sums[k] * gain[k]
                continue
            for row in range(top, top + height):
                _scaled(sums, (row - top) * count, target, first + row * width, count, gain[row])


@loop
def _scaled(
    source: np.ndarray, at: int, target: np.ndarray, to: int, count: int, by: float
) -> None:
    # With unsigned indices, Numba need not test for negative ones, and can use vectors.
    for k in range(np.uint64(count)):
        target[np.uint64(to) + k] = source[np.uint64(at) + k] * by


@loop
def _weighted(
    strip: np.ndarray, at: int, step: int, bell: np.ndarray, sums: np.ndarray, count: int
) -> None:
    """The bell has one tap more than a multiple of four."""
    _scaled(strip, at, sums, 0, count, bell[0])
    for tap in range(1, len(bell), 4):
        a, s = np.uint64(at + tap * step), np.uint64(step)
        b, c, d = a + s, a + s + s, a + s + s + s
        p, q, r, t = bell[tap], bell[tap + 1], bell[tap + 2], bell[tap + 3]
        for k in range(np.uint64(count)):
            sums[k] += p * strip[a + k] + q * strip[b + k] + r * strip[c + k] + t * strip[d + k]
