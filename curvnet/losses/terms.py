"""Losses on an `Estimate`. Each is a scalar, and none counts a pixel whose weight is 0."""

import torch
from torch import Tensor

from curvnet import sparsity
from curvnet.fields import Estimate, pixel_centres, spacing_of
from curvnet.kernels.windows import largest_within
from curvnet.labels.targets import Targets


def detection(estimate: Estimate, targets: Targets, *, thin: bool = False) -> Tensor:
    """The loss for missing a curve, or for finding one where there is none.

    It is the binary cross-entropy between the estimate's probability `q` and the targets'
    `presence`, summed over the pixels. The sum is divided by the number of pixels on the curves, so
    that a few thin curves in a large image still give a strong gradient. Every pixel adds 0.005 to
    that number, and it is at least 2 % of all pixels, so an image without curves does not dominate.

    Args:
        estimate: What a layer or a detector found, for a batch of images or volumes.
        targets: The right answer, of the same shape. Pixels whose `weight` is 0 do not count.
        thin: Count a pixel of the curve as found if it or an adjacent pixel is. This suits a
            detector that marks a line only one pixel wide.

    Returns:
        One number for the whole batch, as a tensor with gradients. Lower is better.

    Example:
        With q = 0.5, each of 180 pixels costs ln 2. The `presence` of the line sums to 50, so the
        loss is 180 ln 2 / (50 + 0.005 × 180) = 2.45.

        >>> import torch
        >>> import curvnet
        >>> line = torch.zeros(9, 20)
        >>> line[4] = 1
        >>> targets = curvnet.losses.Targets.from_boundaries(line)
        >>> unused = torch.zeros(1, 2, 9, 20)
        >>> estimate = curvnet.Estimate(torch.full((1, 1, 9, 20), 0.5), unused, unused)
        >>> round(curvnet.losses.detection(estimate, targets).item(), 2)
        2.45
    """
    return sparsity.recomputed(lambda: cross_entropy(estimate, targets, thin, 0.02), estimate.q)


def cross_entropy(
    estimate: Estimate, targets: Targets, thin: bool = False, least_share: float = 0.0
) -> Tensor:
    """`detection`. A training of our own needs no `least_share`, since its patches hold curves."""
    presence, _, _, _, weight = _aligned_targets(estimate, targets)
    q = estimate.q
    found = largest_within(q, 3) if thin else q
    cost = -presence * (found + 1e-7).log() - (1 - presence) * (1 - q + 1e-7).log()
    count = ((presence + 0.005) * weight).sum().maximum(least_share * weight.sum())
    return (cost * weight).sum() / count.clamp(min=1.0)


def position(estimate: Estimate, targets: Targets) -> Tensor:
    """The loss for placing a curve beside the true one, about the distance in pixels.

    At each pixel on a true curve, it takes the distance d from the estimate's `point` to that
    curve, measured across it. A shift along the curve costs nothing. The cost is
    √(d² + 0.01) − 0.1, which is smooth at 0.

    Args:
        estimate: What a layer or a detector found, for a batch of images or volumes.
        targets: The right answer, of the same shape. Pixels whose `weight` is 0 do not count.

    Returns:
        The mean cost over the batch, weighted by the targets' `presence`, as a tensor with
        gradients. It is 0 if there is no true curve.

    Example:
        The true line is row 4, and every point is at y = 6. So d = 2, which costs 1.9.

        >>> import torch
        >>> import curvnet
        >>> line = torch.zeros(9, 20)
        >>> line[4] = 1
        >>> targets = curvnet.losses.Targets.from_boundaries(line)
        >>> tangent, point = torch.zeros(2, 1, 2, 9, 20)
        >>> tangent[:, 1], point[:, 0] = 1, 6
        >>> estimate = curvnet.Estimate(targets.presence[None], tangent, point)
        >>> round(curvnet.losses.position(estimate, targets).item(), 2)
        1.9
    """
    targets = _aligned_targets(estimate, targets)
    error = _in_voxels(estimate, estimate.point) - pixel_centres(estimate.q, None)
    error, targets = _on_curves(error, targets)
    error = error - targets.offset
    across = error - targets.tangent * (error * targets.tangent).sum(1, keepdim=True)
    return _mean_on_curves((across.square().sum(1, keepdim=True) + 0.01).sqrt() - 0.1, targets)


def direction(estimate: Estimate, targets: Targets) -> Tensor:
    """The loss for a curve that points the wrong way, from 0 if parallel to 1 at a right angle.

    At each pixel on a true curve, the cost is the squared sine of the angle between the estimate's
    `tangent` and the true direction. Opposite directions count as the same. With unequal spacing,
    the angle is the one in the grid of pixels.

    Args:
        estimate: What a layer or a detector found, for a batch of images or volumes.
        targets: The right answer, of the same shape. Pixels whose `weight` is 0 do not count.

    Returns:
        The mean cost over the batch, weighted by the targets' `presence`, as a tensor with
        gradients. It is 0 if there is no true curve.

    Example:
        The true line is horizontal and every tangent is diagonal, so the loss is sin² 45°.

        >>> import torch
        >>> import curvnet
        >>> line = torch.zeros(9, 20)
        >>> line[4] = 1
        >>> targets = curvnet.losses.Targets.from_boundaries(line)
        >>> diagonal, unused = torch.full((1, 2, 9, 20), 0.5**0.5), torch.zeros(1, 2, 9, 20)
        >>> estimate = curvnet.Estimate(targets.presence[None], diagonal, unused)
        >>> round(curvnet.losses.direction(estimate, targets).item(), 2)
        0.5
    """
    targets = _aligned_targets(estimate, targets)
    tangent, targets = _on_curves(_in_voxels(estimate, estimate.tangent), targets)
    along = (tangent * targets.tangent).sum(1, keepdim=True).square()
    return _mean_on_curves(1 - along / tangent.square().sum(1, keepdim=True), targets)


def radius(estimate: Estimate, targets: Targets) -> Tensor:
    """The loss for a vessel that is too thick or too thin.

    At each pixel on a true curve of known radius, the cost is ``|ln(found / true)|``. So twice the
    true radius costs as much as half of it, in thick and thin vessels alike. A radius under 0.1
    pixels counts as 0.1.

    Args:
        estimate: What a layer or a detector found, for a batch of images or volumes.
        targets: The right answer, of the same shape. Pixels whose `weight` is 0 do not count.

    Returns:
        The mean cost over the batch, weighted by the targets' `presence`, as a tensor with
        gradients. If the estimate has no `radius`, it is a constant 0. It is also 0 if the targets
        know no radius.

    Example:
        The true radius is 2 and the estimate says 4, so the loss is ln 2.

        >>> import torch
        >>> import curvnet
        >>> points = torch.tensor([[4.0, 0.0], [4.0, 19.0]])
        >>> graph = curvnet.Graph.from_edges(points, torch.tensor([[0, 1]]), radius=2.0)
        >>> targets = curvnet.losses.Targets.from_graph(graph, (9, 20))
        >>> q, unused = targets.presence[None], torch.zeros(1, 2, 9, 20)
        >>> estimate = curvnet.Estimate(q, unused, unused, radius=torch.full_like(q, 4.0))
        >>> round(curvnet.losses.radius(estimate, targets).item(), 2)
        0.69
    """
    targets = _aligned_targets(estimate, targets)
    if estimate.radius is None:
        return estimate.q.new_zeros(())
    found = estimate.radius / min(spacing_of(estimate.spacing, estimate.point.shape[1]))
    found, targets = _on_curves(found, targets)
    known = targets._replace(weight=targets.weight * (targets.radius > 0))
    return _mean_on_curves(
        (found.clamp(min=0.1) / targets.radius.clamp(min=0.1)).log().abs(), known
    )


def continuity(estimate: Estimate, targets: Targets, *, stretch: int = 9) -> Tensor:
    """The loss for gaps in a curve that is otherwise found.

    A short gap breaks a vessel in two, yet `detection` charges only its few pixels. Here each pixel
    of a true centre-line looks at the stretch of curve around it. It pays −ln q for the lowest
    probability q in that stretch, times the highest. So all pixels near a gap pay for it, and a
    curve that is missed altogether costs nothing. Each q is first replaced by the largest among
    the adjacent pixels, so a curve that is one pixel off, or a gap of up to two pixels, is free.

    Args:
        estimate: What a layer or a detector found, for a batch of images or volumes.
        targets: The right answer, of the same shape. Pixels whose `weight` is 0 do not count.
        stretch: The width in pixels of the window around each pixel. An even number is raised by 1.

    Returns:
        The mean cost over the true centre-lines of the batch, as a tensor with gradients. It runs
        from 0 to about 7.

    Example:
        >>> import torch
        >>> import curvnet
        >>> line = torch.zeros(9, 20)
        >>> line[4] = 1
        >>> targets = curvnet.losses.Targets.from_boundaries(line)
        >>> def has_a_cost(q):
        ...     unused = torch.zeros(1, 2, 9, 20)
        ...     estimate = curvnet.Estimate(q[None, None], unused, unused)
        ...     return curvnet.losses.continuity(estimate, targets).item() > 0
        >>> broken = line.clone()
        >>> broken[4, 8:13] = 0
        >>> has_a_cost(line), has_a_cost(broken), has_a_cost(torch.zeros(9, 20))
        (False, True, False)
    """
    targets = _aligned_targets(estimate, targets)
    on_curve = (targets.offset.abs().amax(1, keepdim=True) <= 0.5) * targets.weight

    def gaps() -> Tensor:
        covered, window = largest_within(estimate.q * targets.weight, 3), stretch // 2 * 2 + 1
        weakest = largest_within(-(covered + 1e-3).log().clamp(max=0.0) * on_curve, window)
        found = largest_within(covered.detach() * on_curve, window)
        return (weakest * found * on_curve).sum() / on_curve.sum().clamp(min=1.0)

    return sparsity.recomputed(gaps, estimate.q)


def total(
    estimate: Estimate, targets: Targets, *, thin: bool = False, continuity_weight: float = 0.2
) -> Tensor:
    """All five losses in one. This is the usual loss to train a network with.

    It is `detection` + `position` + `direction` + 0.3 × `radius` + `continuity_weight` ×
    `continuity`.

    Args:
        estimate: What a layer or a detector found, for a batch of images or volumes.
        targets: The right answer, of the same shape. Pixels whose `weight` is 0 do not count.
        thin: As in `detection`.
        continuity_weight: The factor on the loss for gaps. With 0, that loss is not computed.

    Returns:
        One number for the whole batch, as a tensor with gradients. Lower is better.

    Example:
        Turning correct tangents by a right angle adds the whole `direction` loss, which is 1.

        >>> import torch
        >>> import curvnet
        >>> line = torch.zeros(9, 20)
        >>> line[4] = 1
        >>> targets = curvnet.losses.Targets.from_boundaries(line)
        >>> along_x, point = torch.zeros(2, 1, 2, 9, 20)
        >>> along_x[:, 1], point[:, 0] = 1, 4
        >>> right = curvnet.Estimate(targets.presence[None], along_x, point)
        >>> turned = curvnet.Estimate(targets.presence[None], along_x.flip(1), point)
        >>> rise = curvnet.losses.total(turned, targets) - curvnet.losses.total(right, targets)
        >>> round(rise.item(), 2)
        1.0
    """
    return with_shape(detection(estimate, targets, thin=thin), estimate, targets, continuity_weight)


def with_shape(
    loss: Tensor, estimate: Estimate, targets: Targets, continuity_weight: float
) -> Tensor:
    """Add the other terms of `total` to a loss for detection."""
    shape = position(estimate, targets) + direction(estimate, targets)
    loss = loss + shape + 0.3 * radius(estimate, targets)
    return loss + continuity_weight * continuity(estimate, targets) if continuity_weight else loss


def _aligned_targets(estimate: Estimate, targets: Targets) -> Targets:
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


def _on_curves(field: Tensor, targets: Targets) -> tuple[Tensor, Targets]:
    """Only the pixels that count, each as ``(N, C)``, if picking them saves time and memory."""
    if not sparsity.may_pay(field[:, :1]):
        return field, targets
    item, *index = targets.presence[:, 0].nonzero().T
    return field[item, :, *index], Targets(*(x[item, :, *index] for x in targets))


def _mean_on_curves(cost: Tensor, targets: Targets) -> Tensor:
    weight = targets.presence * targets.weight
    return (cost * weight).sum() / weight.sum().clamp(min=1.0)
