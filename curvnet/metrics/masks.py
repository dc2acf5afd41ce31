"""Scores of a found mask or graph against the true one, which care for what is connected."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from curvnet.graph.graph import Graph
from curvnet.graph.masks import labels_of, skeleton_of, trace_mask


class TopologyErrors(NamedTuple):
    """By how many the counts differ, either way."""

    pieces: int
    loops: int


def cl_dice(found: Any, truth: Any, *, spacing: Sequence[float] | None = None) -> float:
    """The centre-line Dice of Shit et al. (CVPR 2021), from 0 to 1.

    It is the harmonic mean of two shares: of the found skeleton that lies in the true mask, and of
    the true skeleton that lies in the found mask. Two empty masks score 1.

    Args:
        found: A mask of shape ``S``, or a `Graph`, which is filled to its radii first.
        truth: A mask of shape ``S``. Any value but 0 is object.
        spacing: The size of a voxel in the units of such a graph.
    """
    truth = _as_mask("truth", truth)
    found = _as_mask(
        "found", found.fill(truth.shape, spacing) if isinstance(found, Graph) else found
    )
    if found.shape != truth.shape:
        raise ValueError(f"found has shape {found.shape}, and truth {truth.shape}: pass one shape")
    if not (found.any() and truth.any()):
        return float(found.any() == truth.any())
    precision, recall = truth[skeleton_of(found)].mean(), found[skeleton_of(truth)].mean()
    return float(2 * precision * recall / max(precision + recall, 1e-12))


def topology_errors(found: Any, truth: Any) -> TopologyErrors:
    """The errors in the numbers of pieces and of loops, also known as Betti errors.

    Each argument is a `Graph` or a mask, whose pieces and loops are those of `trace_mask`.
    """
    ours, theirs = (
        (x if isinstance(x, Graph) else trace_mask(_as_mask(name, x))).summary()
        for name, x in (("found", found), ("truth", truth))
    )
    return TopologyErrors(*(int(abs(ours[x] - theirs[x])) for x in TopologyErrors._fields))


def _as_mask(name: str, mask: Any) -> np.ndarray:
    return labels_of(name, mask) != 0
