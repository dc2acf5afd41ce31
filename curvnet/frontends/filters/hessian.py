"""Ridges from the Hessian, the matrix of an image's second derivatives, in closed form.

Across a bright tube the image curves down strongly, and along it hardly at all. So the Hessian's
eigenvalues say how tube-like a place is (Frangi et al., 1998), and its eigenvectors give the tube's
direction.

`torch.linalg.eigh` is slow on small matrices. Its gradient is also NaN where two eigenvalues are
equal, as they are in every round tube. So only the eigenvalue that stands apart is solved for.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from curvnet.kernels.components import (
    TINY,
    Matrix,
    Vector,
    apply,
    cross,
    dot,
    scale,
    subtract,
    unit,
)

# Keeps gradients finite where two eigenvalues are equal. It is relative to the Hessian's norm.
EIGENVALUE_SMOOTHING = 1e-6
# Libraries differ in where exp underflows to 0. With exponents kept above this it never does, so
# the test `shape > 0` gives the same on all of them.
LEAST_EXPONENT = -80.0
# For a map of probabilities. A sure line has about 0.4.
LEAST_CURVATURE = 0.01


class Ridge(NamedTuple):
    """What one Hessian says of a ridge.

    Attributes:
        shape: How much the place is shaped like a bright ridge, from 0 to 1. It is the product of
            Frangi's factors for R_A and R_B, and 0 for a dark ridge.
        size: The Hessian's norm, Frangi's S.
        axis: The direction along a tube, or the normal of a plate.
        to_crest: The vector to the ridge's highest line, estimated by one Newton step.
    """

    shape: Tensor
    size: Tensor
    axis: Vector
    to_crest: Vector


def bright_ridge(slope: Vector, hessian: Matrix, plate: bool, steady: bool = False) -> Ridge:
    """With `steady`, a curvature under `LEAST_CURVATURE` shows nothing, which bounds gradients."""
    size = (dot(sum(hessian, ()), sum(hessian, ())) + TINY * TINY).sqrt()
    inverse = (size * size + LEAST_CURVATURE**2).rsqrt() if steady else 1 / size
    slope, doubt = scale(slope, inverse), inverse * LEAST_CURVATURE if steady else None
    if len(slope) == 3 and not plate:
        shape, axis, to_crest = _tube(slope, tuple(scale(x, inverse) for x in hessian), doubt)
    else:
        shape, axis, to_crest = _crest(slope, tuple(scale(x, -inverse) for x in hessian), doubt)
    return Ridge(shape, size, axis if len(axis) == 3 else (axis[1], -axis[0]), to_crest)


def with_bounded_gradients(
    find: Callable[[bool], tuple[Tensor, ...]], image: Tensor
) -> tuple[Tensor, ...]:
    """The fields that `find` gives of an image, with the gradients that they have when `steady`.

    The two differ only where the image is nearly flat. There the true gradients have no bound.
    """
    if not (image.requires_grad and torch.is_grad_enabled()):
        return find(False)
    with torch.no_grad():
        found = find(False)
    pairs = zip(found, find(True), strict=True)
    return tuple(exact + (steady - steady.detach()) for exact, steady in pairs)


def _tube(slope: Vector, h: Matrix, doubt: Tensor | None) -> tuple[Tensor, Vector, Vector]:
    along, tangent = largest_eigenpair(h, doubt)
    total = h[0][0] + h[1][1] + h[2][2] - along
    gap = ((2 * (1 - along * along) - total * total).clamp(min=0.0) + EIGENVALUE_SMOOTHING).sqrt()
    weak, strong = (
        ((sign * gap - total) * 0.5).clamp(min=EIGENVALUE_SMOOTHING) for sign in (-1, 1)
    )
    product, ratio = weak * strong, weak / strong
    roundness = (-2 * along * along / product).clamp(min=LEAST_EXPONENT).exp()
    shape = (1 - (-2 * ratio * ratio).exp()) * roundness
    across = subtract(slope, scale(tangent, dot(slope, tangent)))
    to_crest = scale(subtract(apply(h, across), scale(across, total)), 1 / product.clamp(min=1e-2))
    return shape.where(weak > EIGENVALUE_SMOOTHING, 0.0), tangent, to_crest


def _crest(slope: Vector, h: Matrix, doubt: Tensor | None) -> tuple[Tensor, Vector, Vector]:
    """A line in 2D or a plate in 3D, from the negated Hessian of unit norm."""
    bend, normal = largest_eigenpair(h, doubt)
    bend = bend.clamp(min=0.1)
    shape = (2 - 2 / (bend * bend)).clamp(min=LEAST_EXPONENT).exp()
    return shape.where(bend > 0.1, 0.0), normal, scale(normal, dot(slope, normal) / bend)


def largest_eigenpair(h: Matrix, doubt: Tensor | None = None) -> tuple[Tensor, Vector]:
    """The largest eigenvalue of a symmetric matrix of norm about 1, and its unit eigenvector.

    Where the next eigenvalue lies within `doubt` of it, the vector stays near an axis of the grid.
    """
    if len(h) == 2:
        half, off = (h[0][0] - h[1][1]) * 0.5, h[0][1]
        root = (half * half + off * off + TINY).sqrt()
        # The eigenvector has two formulas. This takes the one that loses no digits to cancellation.
        lead = root if doubt is None else (root * root + doubt * doubt).sqrt()
        lead, first = lead + half.abs(), half > 0
        vector = lead.where(first, off), off.where(first, lead)
        return (h[0][0] + h[1][1]) * 0.5 + root, unit(vector)
    mean = (h[0][0] + h[1][1] + h[2][2]) * (1 / 3)
    b = _minus_on_diagonal(h, mean)
    p = (dot(sum(b, ()), sum(b, ())) * (1 / 6) + EIGENVALUE_SMOOTHING * EIGENVALUE_SMOOTHING).sqrt()
    # The eigenvalue is mean + p (1 + y), where y √(y + 3) = s. One Newton step gives 7 digits.
    s = (
        (dot(b[0], cross(b[1], b[2])) / (p * p * p) + 2).clamp(min=0.0) + EIGENVALUE_SMOOTHING
    ).sqrt()
    y = s * (0.5735 - s * 0.0372)
    root = (y + 3).sqrt()
    y = y - (y * root - s) * root / (y * 1.5 + 3)
    value = mean + p * (1 + y)
    # Every column of the adjugate lies along the eigenvector. The longest is the most exact.
    m = _minus_on_diagonal(h, value)
    columns = [cross(m[k - 2], m[k - 1]) for k in range(3)]
    if doubt is not None:
        columns = list(_minus_on_diagonal(tuple(columns), -doubt * doubt))
    best, longest = columns[0], columns[0][0]
    for k, column in enumerate(columns[1:], 1):
        longer = column[k] > longest
        best = tuple(x.where(longer, z) for x, z in zip(column, best, strict=True))
        longest = column[k].where(longer, longest)
    return value, unit(best)


def axis_of(lower: Vector) -> tuple[Vector, Tensor]:
    """A direction without a sign, from the lower triangle of a symmetric matrix.

    A network cannot predict such a direction as a vector, since v and −v are both right. It
    predicts a matrix, and the direction is the eigenvector of the largest eigenvalue.

    Returns:
        The unit vector, and a confidence. That falls to 0 where the eigenvalues are equal, since
        the vector is arbitrary there.
    """
    d, size = len(lower) // 3 + 1, (dot(lower, lower) + 1e-2).sqrt()
    matrix = tuple(
        tuple(lower[max(a, b) * (max(a, b) + 1) // 2 + min(a, b)] / size for b in range(d))
        for a in range(d)
    )
    value, axis = largest_eigenpair(matrix)
    return axis, 2 * (value - sum(matrix[a][a] for a in range(d)) / d)


def _minus_on_diagonal(h: Matrix, value: Tensor) -> Matrix:
    return tuple(
        tuple(x - value if a == b else x for b, x in enumerate(row)) for a, row in enumerate(h)
    )
