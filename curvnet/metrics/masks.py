"""Scores that compare the centre-lines and connections of a mask or graph with the true ones."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from curvnet.fields import as_array
from curvnet.graph.graph import Graph
from curvnet.graph.masks.centre_lines import labels_of, skeleton_of, trace_mask


class TopologyErrors(NamedTuple):
    """How far the numbers of pieces and loops are from the truth, as `topology_errors` gives it.

    Too many and too few count alike, so neither number is ever negative.

    Attributes:
        pieces: The difference in the number of connected pieces.
        loops: The difference in the number of independent closed loops.

    Example:
        A ring that is cut open is still one piece, but has lost its loop.

        >>> import torch
        >>> import curvnet
        >>> corners = torch.tensor([[0.0, 0.0], [0.0, 9.0], [9.0, 9.0], [9.0, 0.0]])
        >>> sides = torch.tensor([[0, 1], [1, 2], [2, 3], [3, 0]])
        >>> ring = curvnet.Graph.from_edges(corners, sides)
        >>> cut = curvnet.Graph.from_edges(corners, sides[:3])
        >>> curvnet.metrics.topology_errors(cut, ring)
        TopologyErrors(pieces=0, loops=1)
    """

    pieces: int
    loops: int


def cl_dice(
    found: ArrayLike | Graph, truth: ArrayLike, *, spacing: Sequence[float] | None = None
) -> float:
    """How well two masks of vessels agree along their length, whatever their thickness.

    This is the centre-line Dice of Shit et al. (CVPR 2021). Each mask is thinned to its
    centre-lines. The score is the harmonic mean of two shares: of the found centre-lines that lie
    inside the true mask, and of the true centre-lines that lie inside the found mask. So a missed
    thin vessel costs as much as a missed thick one of the same length.

    Args:
        found: A mask of shape ``(H, W)`` or ``(Z, H, W)``, as an array or a tensor of booleans or
            whole numbers. Any value but 0 is structure. Or a `Graph` with as many axes as `truth`,
            which is first drawn as tubes of its radii. Or a batch of masks, ``(B, 1, *S)``.
        truth: The true mask, of the same shape.
        spacing: If `found` is a graph, the size of a pixel along each axis in the graph's units. By
            default 1 for each. It is not used for a mask.

    Returns:
        The score, from 0 to 1 for full agreement. Two empty masks score 1. For a batch it is the
        mean of the items' scores.

    Example:
        One of two equal lines is found. The shares are 1 and 1/2, whose harmonic mean is 2/3.

        >>> import torch
        >>> import curvnet
        >>> found, truth = torch.zeros(2, 12, 30, dtype=torch.bool)
        >>> truth[3] = truth[8] = found[3] = True
        >>> round(curvnet.metrics.cl_dice(found, truth), 2)
        0.67
    """
    if np.ndim(truth := as_array(truth)) > 3 and truth.shape[1] == 1 and len(truth):
        if (found := as_array(found)).shape != truth.shape:
            raise ValueError(f"truth is a batch of {truth.shape}: pass found masks of that shape")
        return float(np.mean([cl_dice(a[0], b[0]) for a, b in zip(found, truth, strict=True)]))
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


def topology_errors(found: ArrayLike | Graph, truth: ArrayLike | Graph) -> TopologyErrors:
    """Compare the numbers of connected pieces and of closed loops with the true ones.

    These differences are also known as Betti errors. They show breaks and false joins, which hardly
    change a score that counts pixels. Only the totals are compared, so a break in one place and a
    false join in another can cancel.

    Args:
        found: A `Graph`, or a mask of shape ``(H, W)`` or ``(Z, H, W)`` of booleans or whole
            numbers, in which any value but 0 is structure. A mask's pieces and loops are those that
            `trace_mask` finds.
        truth: The true graph or mask. It need not be of the same kind as `found`.

    Returns:
        `TopologyErrors`, with the absolute differences in `pieces` and in `loops`.

    Example:
        A gap breaks one line into two pieces.

        >>> import torch
        >>> import curvnet
        >>> truth = torch.zeros(9, 30, dtype=torch.bool)
        >>> truth[4] = True
        >>> found = truth.clone()
        >>> found[4, 14:16] = False
        >>> curvnet.metrics.topology_errors(found, truth)
        TopologyErrors(pieces=1, loops=0)
    """
    ours, theirs = (
        (x if isinstance(x, Graph) else trace_mask(_as_mask(name, x))).summary()
        for name, x in (("found", found), ("truth", truth))
    )
    return TopologyErrors(*(int(abs(ours[x] - theirs[x])) for x in TopologyErrors._fields))


def _as_mask(name: str, mask: ArrayLike) -> np.ndarray:
    return labels_of(name, mask) != 0
