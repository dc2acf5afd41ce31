"""Frangi's measure, a direction and the way to the ridge, from one Hessian, in closed form.

`torch.linalg.eigh` is slow on small matrices, and its gradient is NaN where two eigenvalues are
equal, which is exactly a round tube. Only the eigenvalue that stands apart is solved for here.
"""

from typing import NamedTuple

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

# Rounds off the kinks where eigenvalues meet, relative to the Hessian's norm.
SOFT = 1e-6
# Whether a shape is above 0 must not depend on where a library's exponential runs out.
LEAST_EXPONENT = -80.0


class Ridge(NamedTuple):
    shape: Tensor
    """Frangi's factors for R_A and R_B, from 0 to 1. It is 0 where the ridge is dark."""
    size: Tensor
    """The Hessian's norm, Frangi's S."""
    axis: Vector
    """Along a tube, or normal to a plate."""
    way: Vector
    """A Newton step to the crest."""


def bright_ridge(slope: Vector, hessian: Matrix, plate: bool) -> Ridge:
    size = (dot(sum(hessian, ()), sum(hessian, ())) + TINY * TINY).sqrt()
    inverse = 1 / size
    slope = scale(slope, inverse)
    if len(slope) == 3 and not plate:
        shape, axis, way = _tube(slope, tuple(scale(row, inverse) for row in hessian))
    else:
        shape, axis, way = _crest(slope, tuple(scale(row, -inverse) for row in hessian))
    return Ridge(shape, size, axis if len(axis) == 3 else (axis[1], -axis[0]), way)


def _tube(slope: Vector, h: Matrix) -> tuple[Tensor, Vector, Vector]:
    along, tangent = largest_eigenpair(h)
    total = h[0][0] + h[1][1] + h[2][2] - along
    gap = ((2 * (1 - along * along) - total * total).clamp(min=0.0) + SOFT).sqrt()
    weak, strong = (((sign * gap - total) * 0.5).clamp(min=SOFT) for sign in (-1, 1))
    product, ratio = weak * strong, weak / strong
    roundness = (-2 * along * along / product).clamp(min=LEAST_EXPONENT).exp()
    shape = (1 - (-2 * ratio * ratio).exp()) * roundness
    across = subtract(slope, scale(tangent, dot(slope, tangent)))
    way = scale(subtract(apply(h, across), scale(across, total)), 1 / product.clamp(min=1e-2))
    return shape.where(weak > SOFT, 0.0), tangent, way


def _crest(slope: Vector, h: Matrix) -> tuple[Tensor, Vector, Vector]:
    """A line in 2D or a plate in 3D, from the negated Hessian of unit norm."""
    bend, normal = largest_eigenpair(h)
    bend = bend.clamp(min=0.1)
    shape = (2 - 2 / (bend * bend)).clamp(min=LEAST_EXPONENT).exp()
    return shape.where(bend > 0.1, 0.0), normal, scale(normal, dot(slope, normal) / bend)


def largest_eigenpair(h: Matrix) -> tuple[Tensor, Vector]:
    """The largest eigenvalue of a symmetric matrix of norm about 1, and its unit eigenvector."""
    if len(h) == 2:
        half, off = (h[0][0] - h[1][1]) * 0.5, h[0][1]
        root = (half * half + off * off + TINY).sqrt()
        # Of the two forms of the eigenvector, this takes the one that does not cancel.
        lead, first = root + half.abs(), half > 0
        vector = lead.where(first, off), off.where(first, lead)
        return (h[0][0] + h[1][1]) * 0.5 + root, unit(vector)
    mean = (h[0][0] + h[1][1] + h[2][2]) * (1 / 3)
    b = _less_diagonal(h, mean)
    p = (dot(sum(b, ()), sum(b, ())) * (1 / 6) + SOFT * SOFT).sqrt()
    # The eigenvalue is mean + p (1 + y), where y √(y + 3) = s. One Newton step gives 7 digits.
    s = ((dot(b[0], cross(b[1], b[2])) / (p * p * p) + 2).clamp(min=0.0) + SOFT).sqrt()
    y = s * (0.5735 - s * 0.0372)
    root = (y + 3).sqrt()
    y = y - (y * root - s) * root / (y * 1.5 + 3)
    value = mean + p * (1 + y)
    # Every column of the adjugate lies along the eigenvector. The longest is the most exact.
    m = _less_diagonal(h, value)
    best = cross(m[1], m[2])
    longest = best[0]
    for k in (1, 2):
        column = cross(m[k - 2], m[k - 1])
        longer = column[k] > longest
        best = tuple(x.where(longer, z) for x, z in zip(column, best, strict=True))
        longest = column[k].where(longer, longest)
    return value, unit(best)


def axis_of(lower: Vector) -> tuple[Vector, Tensor]:
    """A direction without a sign, from the lower triangle of a network's symmetric matrix.

    Returns:
        The unit vector, and a confidence that vanishes where the eigenvalues meet, which is where
        the vector is unstable.
    """
    d, size = len(lower) // 3 + 1, (dot(lower, lower) + 1e-2).sqrt()
    matrix = tuple(
        tuple(lower[max(a, b) * (max(a, b) + 1) // 2 + min(a, b)] / size for b in range(d))
        for a in range(d)
    )
    value, axis = largest_eigenpair(matrix)
    return axis, 2 * (value - sum(matrix[a][a] for a in range(d)) / d)


def _less_diagonal(h: Matrix, value: Tensor) -> Matrix:
    return tuple(
        tuple(x - value if a == b else x for b, x in enumerate(row)) for a, row in enumerate(h)
    )
