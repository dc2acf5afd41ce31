"""The one guess of whether vessels are bright or dark: at which polarity is a detector surer?

Where it finds curves would not tell. The wrong polarity finds some along the sides of the real
vessels, but it is less sure of them. For the same reason, a probe around any curves that were found
or drawn holds real vessels to test on.
"""

import copy
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import logit
from torch import Tensor

from curvnet.detectors.detector import Detector
from curvnet.fields import spacing_of
from curvnet.frontends.filters.resizing import shrunk
from curvnet.frontends.shipped.front_end import ShippedFrontEnd
from curvnet.graph.arrays.nearness import kd_tree
from curvnet.graph.topology.grouping import Points
from curvnet.graph.tracing import THRESHOLD, likely_sites
from curvnet.kernels.blocks import Box, corners_of

# The largest part of a scan that is tried at full size.
PROBE_SHAPE = {2: (384, 384), 3: (48, 80, 80)}
# A glance covers twice that along each axis, but is shrunk to about this share of its voxels.
GLANCE_SHARE = 1 / 16
# No axis of a glance is shrunk to fewer voxels than this.
LEAST_GLANCE_SIDE = 12
# Without labels, a site counts by how far the logit of its q exceeds this.
SURE_LOGIT = 2.0
# Sites that are this many voxels apart lie on the same axis.
SAME_AXIS = 1.5


class Certainties(NamedTuple):
    """How sure a detector is of its curves, summed over them, at its polarity and the other."""

    own: float
    other: float


def certainties(
    detector: Detector,
    read: Callable[[Box], Tensor],
    shape: Sequence[int],
    curves: np.ndarray,
    *,
    reach: float | None = None,
    known: Callable[[Box], Points] | None = None,
) -> Certainties:
    """Try both polarities on a part of a scan, which `read` gives as ``(1, C, *size)``.

    Args:
        curves: The voxel indices ``(N, D)`` around which to look.
        reach: The curves are labels, and only sites within about this many voxels of them count.
        known: Gives the detector's own sites in a box. Then the other polarity gets only a
            glance at a larger part, shrunk. That is far cheaper, but may miss thin vessels.
    """
    glance = known is not None
    box = _box_around(curves, shape, np.multiply(PROBE_SHAPE[len(shape)], 1 + glance))
    start, stop = corners_of(box)
    image = read(box)
    factors = _glance_factors(detector, stop - start) if glance else np.ones(len(shape), int)
    other = _sites(detector, -image, start, factors)
    own = _sites(detector, image, start, factors) if known is None else known(box)
    own = own.select(((own.position > start - 0.5) & (own.position < stop - 0.5)).all(1))
    if reach is not None:
        return Certainties(*(_near(x, curves, reach) for x in (own, other)))
    # The inside of a tube with a stained wall fits the other polarity, but on the same axis. So we
    # count only what the other polarity finds away from our own curves.
    other = other.select(kd_tree(own.position).query(other.position)[0] > SAME_AXIS)
    ours, theirs = (float((_logits(x) - SURE_LOGIT).clip(min=0).sum()) for x in (own, other))
    return Certainties(ours, theirs * factors.max())


def _box_around(curves: np.ndarray, shape: Sequence[int], sizes: np.ndarray) -> Box:
    """A box of at most these sizes, around the most central point of the curves."""
    centre = np.divide(shape, 2)
    if len(curves):
        centre = curves[np.linalg.norm(curves - curves.mean(0), axis=1).argmin()]
    start = np.minimum((centre - sizes / 2).astype(int), np.subtract(shape, sizes)).clip(min=0)
    return tuple(map(slice, start.tolist(), np.minimum(start + sizes, shape).tolist()))


def _glance_factors(detector: Detector, sizes: np.ndarray) -> np.ndarray:
    """By how much to shrink each axis. The finest goes first, so that voxels become cubes."""
    spacing, factors = np.array(spacing_of(detector.spacing, len(sizes))), np.ones(len(sizes), int)
    # A voxel must not grow much wider than the thickest vessel that is looked for.
    widest = 4 * (detector.radius_range(len(sizes)) or (0, math.inf))[1]
    while factors.prod() * GLANCE_SHARE < 1:
        steps = (factors + 1) * spacing
        can_shrink = (sizes >= (factors + 1) * LEAST_GLANCE_SIDE) & (steps <= widest)
        if not can_shrink.any():
            break
        factors[np.where(can_shrink, steps, np.inf).argmin()] += 1
    return factors


def _for_shrunk(detector: Detector, factors: np.ndarray) -> Detector:
    """A copy for larger voxels. The shipped network is shared, and seeks no thicker vessels."""
    network = getattr(detector.front_end, "network", None)
    detector = copy.deepcopy(detector, {id(network): network})
    front_end, spacing = detector.front_end, spacing_of(detector.spacing, len(factors))
    front_end.spacing = tuple((factors * spacing).tolist())
    if isinstance(front_end, ShippedFrontEnd):
        largest = front_end.constants.largest_radius * min(spacing) / min(factors * spacing)
        front_end.constants = front_end.constants._replace(largest_radius=float(largest))
    return detector


@torch.no_grad()
def _sites(detector: Detector, image: Tensor, corner: np.ndarray, factors: np.ndarray) -> Points:
    """The likely sites in a part of a scan, after shrinking it, at their places in the scan."""
    if factors.max() > 1:
        detector, image = _for_shrunk(detector, factors), shrunk(image, factors.tolist())
    estimate = detector(image.to(next(detector.parameters(), image).device))
    sites = likely_sites(estimate, 0, THRESHOLD)
    return sites._replace(position=corner + (sites.position + 0.5) * factors - 0.5)


def _near(sites: Points, labels: np.ndarray, reach: float) -> float:
    """Each point of the labels counts its best site, so that a thick axis counts only once."""
    distance, nearest = kd_tree(labels).query(sites.position)
    best = np.zeros(len(labels) + 1)
    np.maximum.at(best, nearest, _logits(sites) * np.exp(-2 * (distance / reach) ** 2))
    return float(best.sum())


def _logits(sites: Points) -> np.ndarray:
    return logit(sites.q.clip(max=1 - 1e-6))
