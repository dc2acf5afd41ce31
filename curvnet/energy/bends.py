"""The curvature of the fitted curve at each site, read from its neighbours' tangents."""

# `torch.compile` cannot evaluate the annotations of a nested function.
from __future__ import annotations

from torch import Tensor

from curvnet.energy.curvature import Curvature, arc_weight
from curvnet.energy.tangents import Tangents
from curvnet.kernels.components import Vector, dot, scale, subtract
from curvnet.kernels.pairs import Pairs

# In pixels squared. It is added to a divisor, so that a site with hardly any likely neighbour gets
# a curvature near 0.
LEAST_SUPPORT = 1e-3


def curvature_vector(
    pairs: Pairs, term: Curvature, tangents: Tangents, q: Tensor, window: float
) -> Vector:
    """A vector toward the centre of the circle that fits the curve, of length 1 / its radius.

    Let c be the chord from site i to a neighbour j, and t_j the neighbour's tangent. On any circle,
    the part of (t_j · c) t_j perpendicular to l_i is exactly this vector times (t_j · c)². So we
    sum both over the neighbours within about `window` pixels, and divide one sum by the other.
    """

    def visit(i: tuple[Tangents, Tensor], j: tuple[Tangents, Tensor]) -> tuple[Vector, ...]:
        (first, q_first), (second, q_second) = i, j
        chord = subtract(second.point, first.point)
        weight = (dot(chord, chord) * (-0.5 / (window * window))).exp()
        weight = weight * arc_weight(term, first, second) if term.kind == "arc" else weight
        return (
            _neighbour_terms(first.axis, second.axis, chord, weight * q_second),
            _neighbour_terms(second.axis, first.axis, scale(chord, -1.0), weight * q_first),
            (),
        )

    (*turn, support), _ = pairs.sum(visit, (tangents, q))
    return scale(tuple(turn), 1 / (support + LEAST_SUPPORT))


def _neighbour_terms(own: Vector, other: Vector, chord: Vector, weight: Tensor) -> Vector:
    """What one neighbour adds to the two sums: the vector's components, then the divisor."""
    along = dot(other, chord)
    across = subtract(other, scale(own, dot(own, other)))
    return *scale(across, along * weight), along * along * weight
