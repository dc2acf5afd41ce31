"""The curvature of the fitted curve at each site, read from its neighbours' tangents."""

# `torch.compile` cannot evaluate the annotations of a nested function.
from __future__ import annotations

from torch import Tensor

from curvnet.energy.curvature import Curvature, grip
from curvnet.energy.tangents import Tangents
from curvnet.kernels.components import Vector, dot, scale, subtract
from curvnet.kernels.pairs import Pairs

# In pixels squared. A site with hardly any likely neighbour counts as straight.
LEAST_SUPPORT = 1e-3


def curvature_vector(
    pairs: Pairs, term: Curvature, tangents: Tangents, q: Tensor, window: float
) -> Vector:
    """It points to the centre of the osculating circle, and its length is 1 / radius.

    With c the chord, the part of (t_j · c) t_j across l_i is that vector times (t_j · c)², exactly,
    on any circle. This is the ratio of their sums over neighbours within about `window` pixels.
    """

    def visit(i: tuple[Tangents, Tensor], j: tuple[Tangents, Tensor]) -> tuple[Vector, ...]:
        chord = subtract(j[0].point, i[0].point)
        weight = (dot(chord, chord) * (-0.5 / (window * window))).exp()
        weight = weight * grip(term, i[0], j[0]) if term.kind == "arc" else weight
        return (
            _share(i[0].axis, j[0].axis, chord, weight * j[1]),
            _share(j[0].axis, i[0].axis, scale(chord, -1.0), weight * i[1]),
            (),
        )

    (*turn, support), _ = pairs.sum(visit, (tangents, q))
    return scale(tuple(turn), 1 / (support + LEAST_SUPPORT))


def _share(own: Vector, other: Vector, chord: Vector, weight: Tensor) -> Vector:
    along = dot(other, chord)
    across = subtract(other, scale(own, dot(own, other)))
    return *scale(across, along * weight), along * along * weight
