"""Scores for edge maps, as in BSDS500 (Arbeláez, Maire, Fowlkes and Malik, 2011)."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from torch import Tensor

from curvnet.metrics.matching import match


class EdgeCounts(NamedTuple):
    """Pixel counts of one image. Each field has one entry per threshold."""

    thresholds: np.ndarray
    correct: np.ndarray  # found pixels that match some labeller
    found: np.ndarray
    recalled: np.ndarray  # labelled pixels that are matched, summed over labellers
    labelled: np.ndarray


class EdgeScore(NamedTuple):
    """F, precision and recall at one threshold."""

    f: float
    precision: float
    recall: float
    threshold: float


def edge_counts(
    edge_map: Tensor | ArrayLike,
    labels: Tensor | ArrayLike,
    thresholds: Tensor | ArrayLike | None = None,
    *,
    thin: bool = True,
    tolerance: float | None = None,
    ignore: Tensor | ArrayLike | None = None,
) -> EdgeCounts:
    """Match an edge map one-to-one with each labeller, at each threshold.

    Args:
        edge_map: Edge strength, shape ``(H, W)``. A pixel is found if it reaches the threshold.
        labels: One boolean map per labeller, shape ``(L, H, W)``, or one of shape ``(H, W)``.
        thresholds: By default 25, from 0.02 to 0.98.
        thin: Thin the found pixels to a width of one. ``False`` gives the *crisp* score.
        tolerance: How far apart a match may be, in pixels. By default 0.0075 of the diagonal.
        ignore: Pixels that count neither as found nor as labelled, shape ``(H, W)``.
    """
    strength, truth = _array(edge_map), _array(labels).astype(bool)
    truth = truth[None] if truth.ndim == 2 else truth
    levels = np.linspace(0.02, 0.98, 25) if thresholds is None else _array(thresholds).ravel()
    if strength.ndim != 2 or truth.shape[1:] != strength.shape:
        raise ValueError(
            f"edge_map has shape {strength.shape} and labels {truth.shape}: "
            "pass (H, W) and (labellers, H, W)"
        )
    counted = np.ones(strength.shape, bool) if ignore is None else _array(ignore) == 0
    if counted.shape != strength.shape:
        raise ValueError(f"ignore has shape {counted.shape}: pass {strength.shape}, like edge_map")
    tolerance = 0.0075 * math.hypot(*strength.shape) if tolerance is None else tolerance
    if not 0 <= tolerance < math.inf:
        raise ValueError(f"tolerance is {tolerance}: pass a distance in pixels, 0 or more")

    # With a margin around the image, a neighbour is a fixed step away in the flattened array.
    margin = int(tolerance) + 1
    width = strength.shape[1] + 2 * margin
    steps = _steps_within(tolerance, width)
    around = [steps[:, None] + np.flatnonzero(np.pad(one & counted, margin)) for one in truth]
    counted = np.pad(counted, margin).ravel()

    counts = np.zeros((4, len(levels)), np.int64)
    for k, level in enumerate(levels):
        on = np.pad(strength >= level, margin).ravel()
        pixels = np.flatnonzero((_thin(on, width) if thin else on) & counted)
        index = np.full(len(on), -1, np.int32)
        index[pixels] = np.arange(len(pixels))
        matched = np.array([match(index.take(near), len(pixels)) for near in around])
        counts[:3, k] = matched.any(0).sum(), len(pixels), matched.sum()
    counts[3] = sum(near.shape[1] for near in around)
    return EdgeCounts(levels.astype(float), *counts)


def ods(counts: Iterable[EdgeCounts]) -> EdgeScore:
    """The score at the one threshold that is best for a whole set of images.

    Like the published scorer, it interpolates precision and recall between thresholds.
    """
    counts = list(counts)
    if not counts:
        raise ValueError("there are no counts: pass the edge_counts of at least one image")
    levels = counts[0].thresholds
    if not all(np.array_equal(image.thresholds, levels) for image in counts):
        raise ValueError("the images were counted at different thresholds: use the same for all")
    order = levels.argsort()
    correct, found, recalled, labelled = np.sum([image[1:] for image in counts], axis=0)[:, order]
    knots, between = np.arange(len(levels)), np.linspace(0, len(levels) - 1, 100 * len(levels) - 99)
    precision, recall, threshold = (
        np.interp(between, knots, curve)
        for curve in (correct / found.clip(min=1), recalled / labelled.clip(min=1), levels[order])
    )
    f = 2 * precision * recall / (precision + recall).clip(min=1e-12)
    return EdgeScore(*(float(curve[f.argmax()]) for curve in (f, precision, recall, threshold)))


def _array(values: Tensor | ArrayLike) -> np.ndarray:
    if isinstance(values, Tensor):
        return values.detach().cpu().double().numpy()
    return np.asarray(values)


def _steps_within(distance: float, width: int) -> np.ndarray:
    """The flat offsets of all pixels within a distance, nearest first."""
    y, x = np.mgrid[(slice(-int(distance), int(distance) + 1),) * 2].reshape(2, -1)
    lengths = np.hypot(y, x)
    return (y * width + x)[lengths.argsort(kind="stable")][: np.sum(lengths <= distance)]


def _deletable() -> np.ndarray:
    """For each of two passes and each 8-bit neighbourhood, whether thinning removes the pixel.

    These are the conditions of Guo and Hall (1989), with neighbours anticlockwise from the east.
    """
    x = (np.arange(256) >> np.arange(8)[:, None] & 1).astype(bool)
    side, corner, next_side = x[::2], x[1::2], np.roll(x[::2], -1, axis=0)
    simple = (~side & (corner | next_side)).sum(0) == 1
    spread = np.minimum((side | corner).sum(0), (corner | next_side).sum(0))
    exposed = [~((x[k + 1] | x[k + 2] | ~x[k - 1]) & x[k]) for k in (0, 4)]
    return simple & (spread >= 2) & (spread <= 3) & np.array(exposed)


_DELETABLE = _deletable()


def _thin(on: np.ndarray, width: int) -> np.ndarray:
    """``skimage.morphology.thin`` of a flat image with a margin, many times faster."""
    on = on.astype(np.uint8)
    steps = [1, 1 - width, -width, -1 - width, -1, width - 1, width, width + 1]
    inner, before = on[width + 1 : -width - 1], -1
    while before != (before := int(np.count_nonzero(on))):
        for deletable in _DELETABLE:
            code = np.zeros_like(inner)
            for step in reversed(steps):
                code += code
                code += on[width + 1 + step :][: len(inner)]
            pixels = np.flatnonzero(inner.view(bool) & (code != 255))
            inner[pixels[deletable[code[pixels]]]] = 0
    return on.view(bool)
