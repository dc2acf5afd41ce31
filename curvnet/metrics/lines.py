"""The one scorer of centre-lines, behind `tree_score`, `tune` and the validation of training.

Both sets of curves are given as samples, evenly spaced along them. A sample is right if one of the
other set lies near it.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from curvnet.graph.arrays.nearness import kd_tree

# On labels, a point counts within the largest of these: pixels, slices, and the label's radius.
TOLERANCE_PIXELS, TOLERANCE_SLICES = 2.0, 0.75


class LineCounts(NamedTuple):
    """How many of the found samples are `correct`, and how many of the true ones are `recalled`."""

    correct: int
    found: int
    recalled: int
    true: int

    @classmethod
    def total(cls, counts: Iterable["LineCounts"]) -> "LineCounts":
        """The counts of several images, pooled."""
        return cls(*map(sum, zip(*counts, strict=True)))

    @property
    def precision(self) -> float:
        return self.correct / max(self.found, 1)

    @property
    def recall(self) -> float:
        return self.recalled / max(self.true, 1)

    @property
    def f(self) -> float:
        """The F-score, from 0 to 1: the harmonic mean of precision and recall."""
        return 2 * self.precision * self.recall / max(self.precision + self.recall, 1e-12)


class Matches(NamedTuple):
    """The correct samples of the found curves, and each one's nearest true sample."""

    found: np.ndarray
    true: np.ndarray
    counts: LineCounts


def tolerance_around(radius: np.ndarray, stretch: ArrayLike) -> np.ndarray:
    """How far from labelled points of these radii a curve may lie, in the finest spacing."""
    return radius.clip(min=max(TOLERANCE_PIXELS, TOLERANCE_SLICES * np.max(stretch)))


def match_lines(found: np.ndarray, truth: np.ndarray, tolerance: float | np.ndarray) -> Matches:
    """Match samples of shapes ``(N, D)`` and ``(M, D)``. The tolerance may be one for each of M."""
    within = np.broadcast_to(tolerance, len(truth)) * (1 + 1e-9)
    farthest = within.max(initial=0)
    distance, nearest = kd_tree(truth).query(found, distance_upper_bound=farthest)
    # A sample with nothing near it has the index M.
    correct = np.flatnonzero(distance <= np.append(within, 0)[nearest])
    recalled = kd_tree(found).query(truth, distance_upper_bound=farthest)[0] <= within
    counts = LineCounts(len(correct), len(found), int(recalled.sum()), len(truth))
    return Matches(correct, nearest[correct], counts)
