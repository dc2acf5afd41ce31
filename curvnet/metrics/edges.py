"""Scores for edge maps, as in BSDS500 (Arbeláez, Maire, Fowlkes and Malik, 2011)."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from skimage import morphology
from torch import Tensor

from curvnet.metrics.matching import match


class EdgeCounts(NamedTuple):
    """How many pixels of one edge map agree with the labels, at each of T thresholds.

    `edge_counts` gives it, and `ods` turns the counts of one or more images into a score. Each
    field is a NumPy array of shape ``(T,)``. A *labeller* is one person's drawing of the edges.

    Attributes:
        thresholds: The edge strengths from which a pixel counts as found.
        correct: The number of found pixels that match a pixel of at least one labeller.
        found: The number of found pixels. `correct` / `found` is the precision.
        recalled: The number of labelled pixels that match a found one, summed over labellers.
        labelled: The number of labelled pixels, summed over labellers. `recalled` / `labelled` is
            the recall.

    Example:
        The edge map finds the left half of a line of 20 pixels, and nothing else.

        >>> import torch
        >>> import curvnet
        >>> labels, edge_map = torch.zeros(2, 9, 20)
        >>> labels[4], edge_map[4, :10] = 1, 1
        >>> counts = curvnet.metrics.edge_counts(edge_map, labels, [0.5])
        >>> (counts.correct / counts.found).tolist(), (counts.recalled / counts.labelled).tolist()
        ([1.0], [0.5])
    """

    thresholds: np.ndarray
    correct: np.ndarray
    found: np.ndarray
    recalled: np.ndarray
    labelled: np.ndarray


class EdgeScore(NamedTuple):
    """How well edge maps agree with their labels at the best threshold, as `ods` gives it.

    Attributes:
        f: The F-measure, 2 × precision × recall / (precision + recall), from 0 to 1. It is high
            only if both are.
        precision: The share of the found pixels that match a labelled one, from 0 to 1.
        recall: The share of the labelled pixels that match a found one, from 0 to 1.
        threshold: The edge strength from which a pixel counted as found.

    Example:
        The edge map finds half of a line, and nothing else.

        >>> import torch
        >>> import curvnet
        >>> labels, edge_map = torch.zeros(2, 9, 20)
        >>> labels[4], edge_map[4, :10] = 1, 1
        >>> curvnet.metrics.ods([curvnet.metrics.edge_counts(edge_map, labels, [0.5])])
        EdgeScore(f=0.666..., precision=1.0, recall=0.5, threshold=0.5)
    """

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
    """Count the pixels of an edge map that agree with drawn edges, at several thresholds.

    This is the first step of the BSDS500 benchmark's score, and `ods` is the second. A found pixel
    and a labelled one match if they lie close together. Each pixel matches at most one other, so an
    edge that is found twice counts once as right and once as wrong. If several people, the
    *labellers*, drew the edges, the map is matched with each drawing separately.

    Args:
        edge_map: The edge strength, shape ``(H, W)``, such as ``estimate.rasterize()[0, 0]``. A
            pixel is found if it reaches the threshold.
        labels: A map that is non-zero on the true edges, shape ``(H, W)``, or one for each of L
            labellers, shape ``(L, H, W)``. The edges should be one pixel wide.
        thresholds: The strengths to try. By default 25 from 0.02 to 0.98, which suits a map of
            probabilities.
        thin: Thin the found edges to a width of one pixel first. With False, thick edges lose
            precision, which is known as the *crisp* score.
        tolerance: How far apart two matching pixels may be, in pixels, finite and not negative. By
            default 0.0075 of the image's diagonal, which is under one pixel in an image smaller
            than 95 × 95.
        ignore: A map that is non-zero where pixels count neither as found nor as labelled, shape
            ``(H, W)``. By default every pixel counts.

    Returns:
        The `EdgeCounts` of this image, with one entry for each threshold.

    Example:
        A strong edge lies one pixel from the true line, and a weak one far from it.

        >>> import torch
        >>> import curvnet
        >>> labels, edge_map = torch.zeros(2, 9, 20)
        >>> labels[2], edge_map[3], edge_map[7] = 1, 0.9, 0.3
        >>> counts = curvnet.metrics.edge_counts(edge_map, labels, [0.2, 0.5], tolerance=1)
        >>> counts.found.tolist(), counts.correct.tolist()
        ([40, 20], [20, 20])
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
        on = strength >= level
        # The benchmark's scores depend on this very thinning, which is Guo and Hall's.
        on = np.pad(morphology.thin(on) if thin else on, margin).ravel()
        pixels = np.flatnonzero(on & counted)
        index = np.full(len(on), -1, np.int32)
        index[pixels] = np.arange(len(pixels))
        matched = np.array([match(index.take(near), len(pixels)) for near in around])
        counts[:3, k] = matched.any(0).sum(), len(pixels), matched.sum()
    counts[3] = sum(near.shape[1] for near in around)
    return EdgeCounts(levels.astype(float), *counts)


def ods(counts: Iterable[EdgeCounts]) -> EdgeScore:
    """Score a set of edge maps at the one threshold that is best for all of them together.

    ODS stands for *optimal dataset scale*, the usual figure of the BSDS500 benchmark. The counts
    are summed over the images, and the threshold with the highest F is chosen. F is the harmonic
    mean of precision and recall. Like the published scorer, it also tries values between the
    thresholds, by interpolating precision and recall.

    Args:
        counts: The result of `edge_counts` for each of one or more images, all at the same
            thresholds.

    Returns:
        An `EdgeScore` with that threshold, and the F, precision and recall there.

    Example:
        The true line has a strength of 0.9 and a false one has 0.3, so 0.5 separates them.

        >>> import torch
        >>> import curvnet
        >>> labels, edge_map = torch.zeros(2, 9, 20)
        >>> labels[2], edge_map[2], edge_map[7] = 1, 0.9, 0.3
        >>> curvnet.metrics.ods([curvnet.metrics.edge_counts(edge_map, labels, [0.2, 0.5])])
        EdgeScore(f=1.0, precision=1.0, recall=1.0, threshold=0.5)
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
