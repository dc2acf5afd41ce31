"""Losses on an `Estimate`. Each is a scalar, and none counts a pixel whose weight is 0."""

import torch
from torch import Tensor

from curvnet.fields import Estimate, pixel_centres, spacing_of
from curvnet.kernels.windows import largest_within
from curvnet.losses.targets import Targets


def detection(estimate: Estimate, targets: Targets, *, thin: bool = False) -> Tensor:
    """The cross-entropy of q, summed and divided by the number of pixels on the curves.

    Args:
        thin: A pixel of the curve counts as found if it or a neighbour is. This suits a front-end
            that keeps only the crest.
    """
    presence, _, _, _, weight = _matched(estimate, targets)
    q = estimate.q
    found = largest_within(q, 3) if thin else q
    cost = -presence * (found + 1e-7).log() - (1 - presence) * (1 - q + 1e-7).log()
    return (cost * weight).sum() / ((presence + 0.005) * weight).sum().clamp(min=1.0)


def position(estimate: Estimate, targets: Targets) -> Tensor:
    """The mean distance in voxels from p_i to the true curve's tangent, rounded off near 0."""
    targets = _matched(estimate, targets)
    error = _in_voxels(estimate, estimate.point) - pixel_centres(estimate.q, None) - targets.offset
    across = error - targets.tangent * (error * targets.tangent).sum(1, keepdim=True)
    return _on_curves((across.square().sum(1, keepdim=True) + 0.01).sqrt() - 0.1, targets)


def direction(estimate: Estimate, targets: Targets) -> Tensor:
    """The mean squared sine of the angle to the true tangent, which has no sign."""
    targets = _matched(estimate, targets)
    tangent = _in_voxels(estimate, estimate.tangent)
    along = (tangent * targets.tangent).sum(1, keepdim=True).square()
    return _on_curves(1 - along / tangent.square().sum(1, keepdim=True), targets)


def radius(estimate: Estimate, targets: Targets) -> Tensor:
    """The mean absolute log ratio to the true radius, where both are known."""
    targets = _matched(estimate, targets)
    if estimate.radius is None:
        return estimate.q.new_zeros(())
    found = estimate.radius / min(spacing_of(estimate.spacing, estimate.point.shape[1]))
    known = targets._replace(weight=targets.weight * (targets.radius > 0))
    return _on_curves((found.clamp(min=0.1) / targets.radius.clamp(min=0.1)).log().abs(), known)


def continuity(estimate: Estimate, targets: Targets, *, stretch: int = 9) -> Tensor:
    """The cost of gaps: how far the weakest point of a stretch of curve falls below its best.

    A cross-entropy charges a short gap by its few pixels. Here every point within `stretch`
    pixels pays for it, and a curve that is missed altogether has no gap.
    """
    targets = _matched(estimate, targets)
    on_curve = (targets.offset.abs().amax(1, keepdim=True) <= 0.5) * targets.weight
    covered = largest_within(estimate.q * targets.weight, 3)
    weakest = largest_within(
        -(covered + 1e-3).log().clamp(max=0.0) * on_curve, stretch // 2 * 2 + 1
    )
    found = largest_within(covered.detach() * on_curve, stretch // 2 * 2 + 1)
    return (weakest * found * on_curve).sum() / on_curve.sum().clamp(min=1.0)


def total(
    estimate: Estimate, targets: Targets, *, thin: bool = False, continuity_weight: float = 0.2
) -> Tensor:
    """The weighted sum of all five. `thin` is that of `detection`."""
    shape = position(estimate, targets) + direction(estimate, targets)
    loss = detection(estimate, targets, thin=thin) + shape + 0.3 * radius(estimate, targets)
    return loss + continuity_weight * continuity(estimate, targets) if continuity_weight else loss


def _matched(estimate: Estimate, targets: Targets) -> Targets:
    """The targets with a batch axis, on the estimate's device."""
    if targets.presence.ndim == estimate.q.ndim - 1:
        targets = Targets(*(field[None] for field in targets))
    if targets.presence.shape != estimate.q.shape:
        shapes = tuple(targets.presence.shape), tuple(estimate.q.shape)
        raise ValueError("targets have shape {}: pass {}, like the estimate".format(*shapes))
    return Targets(*(field.to(estimate.q) for field in targets))


def _in_voxels(estimate: Estimate, vectors: Tensor) -> Tensor:
    spacing = spacing_of(estimate.spacing, vectors.shape[1])
    if set(spacing) == {1}:
        return vectors
    return torch.stack([x / step for x, step in zip(vectors.unbind(1), spacing, strict=True)], 1)


def _on_curves(cost: Tensor, targets: Targets) -> Tensor:
    weight = targets.presence * targets.weight
    return (cost * weight).sum() / weight.sum().clamp(min=1.0)
