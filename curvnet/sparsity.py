"""Most of an image is far from any curve, and the layer would change nothing there."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from curvnet.energy.layouts import steps_within
from curvnet.fields import Estimate, Evidence
from curvnet.kernels.components import TINY
from curvnet.kernels.stages import holds_data, on_cpu
from curvnet.kernels.windows import largest_within

# A pixel is left out if all its neighbours together could change its cost by less than this.
NEGLIGIBLE_PULL = 0.02
# A list of sites is dearer than a grid for each site, and to make. It pays below this share of the
# pixels, and from this many pixels on.
LARGEST_SHARE, FEWEST_PIXELS = 0.4, 1 << 14

Result = TypeVar("Result")


def may_pay(unary: Tensor) -> bool:
    """Whether to look for the likely pixels. A GPU must be waited for, so only training does."""
    if not holds_data(unary) or unary.numel() < FEWEST_PIXELS:
        return False
    is_training = unary.requires_grad and torch.is_grad_enabled()
    is_recorded = unary.is_cuda and torch.cuda.is_current_stream_capturing()
    return on_cpu(unary) or (is_training and not is_recorded)


def recomputed(work: Callable[[], Result], like: Tensor) -> Result:
    """Cheap work on every voxel of a volume is done again in the backward pass, and not kept."""
    if like.ndim == 5 and like.requires_grad and may_pay(like):
        return checkpoint(work, use_reentrant=False, preserve_rng_state=False)
    return work()


def near_likely(unary: Tensor, reach: float, coupling: float) -> Tensor | None:
    """The pixels that the layer could change, ``(B, 1, *S)``, or None if they are too many.

    Args:
        coupling: About the most that one sure neighbour changes a site's cost.
    """
    neighbours = 2 * len(steps_within(reach, unary.ndim - 2))
    is_likely = unary.detach() < math.log1p(neighbours * coupling / NEGLIGIBLE_PULL)
    near = largest_within(is_likely.byte(), 2 * int(reach) + 1).bool()
    most = int(near.flatten(1).sum(1).max())
    return near if most < LARGEST_SHARE * near[0].numel() else None


def with_unit_direction(evidence: Evidence) -> Evidence:
    """The same directions, with a gradient that does not grow as they get short."""
    fixed = evidence.direction.detach()
    unit = fixed * (fixed * fixed).sum(1, keepdim=True).clamp(min=TINY).rsqrt()
    return replace(evidence, direction=unit + (evidence.direction - fixed))


def merged(is_near: Tensor, near: Estimate, far: Estimate) -> Estimate:
    names = [x for x in ("q", "tangent", "point", "curvature") if getattr(near, x) is not None]
    return replace(near, **{x: getattr(near, x).where(is_near, getattr(far, x)) for x in names})
