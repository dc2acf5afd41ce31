"""Blurs and dilations of a NumPy array, axis by axis and tap by tap. They have no gradient."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from curvnet.kernels.loops import in_threads, loop

# This many columns are filtered at a time, so that all taps' rows stay in the cache.
COLUMNS = 256
# A sum is cut off at the border and scaled up again, or the border repeats. Or the largest counts.
_CUT_OFF, _REPEATED, _LARGEST = range(3)


def blur_into(
    result: np.ndarray, image: np.ndarray, bells: Sequence[tuple[float, int]], repeats: bool
) -> np.ndarray:
    """Blur the last axes by a σ and a reach for each.

    Beyond the border a bell is cut off and scaled to sum to 1, unless the border `repeats`. Both
    arrays are contiguous and alike, and may be the same.
    """
    taps = [_bell(*x, image.dtype) for x in bells]
    return _filtered(result, image, taps, _REPEATED if repeats else _CUT_OFF)


def dilate_into(
    result: np.ndarray, image: np.ndarray, heights: Sequence[Sequence[float]]
) -> np.ndarray:
    """The largest of a voxel plus its height, in a window. Heights must not rise outwards."""
    ends = ([-math.inf] * (len(x) // 2 % 2) for x in heights)
    taps = [np.array([*end, *x, *end], image.dtype) for x, end in zip(heights, ends, strict=True)]
    return _filtered(result, image, taps, _LARGEST)


def _filtered(
    result: np.ndarray, image: np.ndarray, taps: Sequence[np.ndarray], mode: int
) -> np.ndarray:
    source, target = image.ravel(), result.ravel()
    for axis, own in enumerate(taps, -len(taps)):
        if len(own) > 1 or (axis == -1 and source is not target):
            size, width = image.shape[axis], math.prod(image.shape[axis:][1:])
            count = image.size // (size * width) * -(-width // COLUMNS)
            steps = image.size // count * len(own) // 16
            in_threads(_along_axis, count, steps, source, target, size, width, own, mode)
            source = target
    return result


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
    taps: np.ndarray,
    mode: int,
) -> None:
    """The arrays are flattened from ``(…, size, width)``. An item is a strip of their columns."""
    reach, strips = len(taps) // 2, -(-width // COLUMNS)
    one, gain = source.dtype.type(1), np.ones(size, source.dtype)
    beyond = source.dtype.type(mode != _CUT_OFF)
    for row in range(size if mode == _CUT_OFF else 0):
        inside = 0.0
        for k in range(max(0, reach - row), min(len(taps), size + reach - row)):
            inside += taps[k]
        gain[row] = 1 / inside
    # A copy of the strip, with rows beyond both ends. Each tap is then one shift of all of it.
    strip = np.zeros((size + 2 * reach) * min(width, COLUMNS), source.dtype)
    sums = np.empty(max(size, 8 * COLUMNS), source.dtype)
    for item in range(start, stop):
        column = item % strips * COLUMNS
        first, count = item // strips * size * width + column, min(COLUMNS, width - column)
        if count == width:
            _scaled(source, first, strip, reach * count, size * count, one)
        for row in range(size if count < width else 0):
            _scaled(source, first + row * width, strip, (row + reach) * count, count, one)
        for row in range(reach if beyond or count < width else 0):
            last = size + reach - 1
            _scaled(strip, reach * count, strip, row * count, count, beyond)
            _scaled(strip, last * count, strip, (last + 1 + row) * count, count, beyond)
        rows = len(sums) // count
        for top in range(0, size, rows):
            height = min(rows, size - top)
            _tapped(strip, top * count, count, taps, sums, height * count, mode == _LARGEST)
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
def _tapped(
    strip: np.ndarray,
    at: int,
    step: int,
    taps: np.ndarray,
    sums: np.ndarray,
    count: int,
    is_largest: bool,
) -> None:
    """There is one tap more than a multiple of four."""
    a, s, first = np.uint64(at), np.uint64(step), taps[0]
    for k in range(np.uint64(count)):
        sums[k] = strip[a + k] + first if is_largest else strip[a + k] * first
    for tap in range(1, len(taps), 4):
        a = np.uint64(at + tap * step)
        b, c, d = a + s, a + s + s, a + s + s + s
        p, q, r, t = taps[tap], taps[tap + 1], taps[tap + 2], taps[tap + 3]
        if is_largest:
            for k in range(np.uint64(count)):
                best = _larger(_larger(sums[k], strip[a + k] + p), strip[b + k] + q)
                sums[k] = _larger(best, _larger(strip[c + k] + r, strip[d + k] + t))
            continue
        for k in range(np.uint64(count)):
            sums[k] += p * strip[a + k] + q * strip[b + k] + r * strip[c + k] + t * strip[d + k]


@loop
def _larger(one: float, other: float) -> float:
    """Unlike `max`, it is one instruction."""
    return one if one > other else other
