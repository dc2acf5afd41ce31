"""The curvature κ(l_i, l_j) of a pair of tangents, and its residuals for Gauss–Newton.

The chord is the vector from p_i to p_j, and u is the chord divided by its length. Let e_i and e_j
be the parts of u that are perpendicular to l_i and l_j. Then |e_i| is the paper's
‖l_i − p_j‖ / ‖p_i − p_j‖, and the terms are

    squared      |e_i|² + |e_j|²                       (Marin et al., section 1)
    absolute     w_i |e_i|² + w_j |e_j|²               (section 4.1)
    cocircular   ½|e_i + e_j|² + ½ bending |e_i − e_j|²

On a circle e_i + e_j vanishes to second order. With bending = 1 the last term is the first.

In the plane the co-circular term has an exact form, for chords as long as the radius. With a_i the
angle from l_i to the chord, two tangents touch one circle where a_i + a_j = 0:

    arc          w sin²(a_i + a_j)

Its weight w, the `arc_weight`, is held constant during a step. It falls to 0 for a pair whose sites
seem to lie on different curves, so that they do not pull at each other.
"""

import math
from typing import NamedTuple

from torch import Tensor

from curvnet.energy.tangents import Frame, Tangents, frame
from curvnet.kernels.components import (
    TINY,
    Scalar,
    Vector,
    add,
    apply,
    combine,
    dot,
    scale,
    subtract,
    transpose,
)

KINDS = ("squared", "absolute", "cocircular")
# The arc term's weight falls to 0 where sin² a_i + sin² a_j reaches this.
WIDEST_ARC = 0.8


class Curvature(NamedTuple):
    kind: str
    chord_smoothing: Scalar
    """The chord's length d is replaced by √(d² + this²), as two sites may land on one point."""
    reweighting_offset: Scalar = 0.0
    """The paper's ε: 0 gives absolute curvature, and ∞ squared."""
    bending: Scalar = 1.0
    release: Scalar = 0.1
    """The angle a_i + a_j, in radians, at which the arc term's weight has fallen to about 1 / e."""
    span: Scalar = math.inf
    """The chord's length at which the arc term's weight has fallen to 1 / e."""


class Residual(NamedTuple):
    """One term weight · value² of the curvature, with its derivatives by each end's parameters."""

    value: Tensor
    by_first: Vector
    by_second: Vector
    weight: Scalar


def between(term: Curvature, first: Tangents, second: Tangents) -> Tensor:
    """The curvature term of each pair."""
    if term.kind == "arc":
        row = _arc(term, first, second)
        return row.value * row.value * row.weight
    u, inverse_chord = _chord(term, first, second)
    normals = frame(first).across, frame(second).across
    r_i, r_j = (apply(across, u) for across in normals)
    if term.kind == "squared":
        return dot(r_i + r_j, r_i + r_j)
    if term.kind == "absolute":
        s_i, s_j = dot(r_i, r_i), dot(r_j, r_j)
        offset = inverse_chord * term.reweighting_offset
        return (1 + offset) * (s_i / (_root(s_i) + offset) + s_j / (_root(s_j) + offset))
    e_i, e_j = combine(normals[0], r_i), combine(normals[1], r_j)
    off_circle, bend = add(e_i, e_j), subtract(e_i, e_j)
    return 0.5 * (dot(off_circle, off_circle) + dot(bend, bend) * term.bending)


def residuals(term: Curvature, first: Tangents, second: Tangents) -> list[Residual]:
    """The least-squares form of `between`, linearised in the local parameters."""
    if term.kind == "arc":
        return [_arc(term, first, second)]
    u, inverse_chord = _chord(term, first, second)
    frames = frame(first), frame(second)
    sides = []
    for side, (along, across) in enumerate(frames):
        rows = []
        for k, normal in enumerate(across):
            r = dot(normal, u)
            # The gradient of r by p_j. By p_i it is the opposite.
            by_point = scale(subtract(normal, scale(u, r)), inverse_chord)
            by = [
                _through_point(tuple(-x for x in by_point), frames[0], first.height),
                _through_point(by_point, frames[1], second.height),
            ]
            for a, tangent in enumerate(along):
                turn = _turn_index(frames[side], a, k)
                by[side][turn] = by[side][turn] - dot(tangent, u)
            rows.append(Residual(r, tuple(by[0]), tuple(by[1]), 1.0))
        sides.append(rows)
    if term.kind == "absolute":
        sides = [_reweighted(rows, inverse_chord * term.reweighting_offset) for rows in sides]
    if term.kind == "cocircular":
        e_i, e_j = (_in_space(sides[side], frames[side], side) for side in range(2))
        return [
            Residual(
                op((a.value,), (b.value,))[0],
                op(a.by_first, b.by_first),
                op(a.by_second, b.by_second),
                weight,
            )
            for op, weight in ((add, 0.5), (subtract, 0.5 * term.bending))
            for a, b in zip(e_i, e_j, strict=True)
        ]
    return sides[0] + sides[1]


def arc_weight(term: Curvature, first: Tangents, second: Tangents) -> Scalar:
    """The arc term's weight: 1 for two tangents on one gentle arc, 0 across a corner or a bar."""
    return _arc(term, first, second).weight


def _arc(term: Curvature, first: Tangents, second: Tangents) -> Residual:
    u, inverse_chord = _chord(term, first, second)
    frames = frame(first), frame(second)
    basis_i, basis_j = (along + across for along, across in frames)
    (cos_i, sin_i), (cos_j, sin_j) = apply(basis_i, u), apply(basis_j, u)
    value = sin_i * cos_j + cos_i * sin_j
    by_u = combine(basis_i + basis_j, (sin_j, cos_j, sin_i, cos_i))
    by_point = scale(subtract(by_u, scale(u, 2 * value)), inverse_chord)
    by_turn = sin_i * sin_j - cos_i * cos_j
    shift_i, turn_i = _through_point(scale(by_point, -1.0), frames[0], first.height)
    shift_j, turn_j = _through_point(by_point, frames[1], second.height)
    # The two sides of a thin bar, or the two arms of a corner, can also touch one circle. But their
    # tangents then meet the chord at wide angles, so such pairs get a low weight.
    width = (sin_i * sin_i + sin_j * sin_j) * (1 / WIDEST_ARC)
    gentle, angle_ratio = (1 - width * width).clamp(min=0.0), value / term.release
    length_ratio = (1 / term.span) / inverse_chord
    # The bound keeps the weight clear of denormal numbers, which are slow.
    exponent = (angle_ratio * angle_ratio + length_ratio * length_ratio).clamp(max=25.0)
    weight = gentle * gentle * (-exponent).exp()
    return Residual(value, (shift_i, turn_i + by_turn), (shift_j, turn_j + by_turn), weight)


def _chord(term: Curvature, first: Tangents, second: Tangents) -> tuple[Vector, Tensor]:
    chord = subtract(second.point, first.point)
    inverse = (dot(chord, chord) + (term.chord_smoothing * term.chord_smoothing + TINY)).rsqrt()
    return scale(chord, inverse), inverse


def _root(square: Tensor) -> Tensor:
    return (square + TINY).sqrt()


def _turn_index(basis: Frame, tangent: int, normal: int) -> int:
    """Where, among a site's parameters, the turn of this tangent toward this normal is."""
    return len(basis.across) * (1 + tangent) + normal


def _through_point(by_point: Vector, basis: Frame, height: Vector) -> list[Tensor]:
    """Turn a gradient by the point p into one by the site's parameters, by the chain rule.

    A shift moves p along a normal. A turn moves it along the tangent, since p is the projection of
    an anchor that lies `height` away.
    """
    slides = [-dot(by_point, tangent) for tangent in basis.along]
    return [*apply(basis.across, by_point), *(slide * h for slide in slides for h in height)]


def _reweighted(rows: list[Residual], offset: Tensor) -> list[Residual]:
    """Weights that turn the squared residuals into absolute curvature (equation 15).

    They are held constant during one step. We use the derivative of w |e|² by |e|², which at ε = 0
    is half the paper's w. With w itself, the step would minimise twice the curvature that the
    trust-region test then measures. For ε > 0, w also depends on the chord's length. As in the
    paper, the step ignores that, and the test rejects it if the energy rises.
    """
    values = [row.value for row in rows]
    size = _root(dot(values, values))
    weight = (1 + offset) * (0.5 * size + offset) / ((size + offset) * (size + offset))
    return [row._replace(weight=weight) for row in rows]


def _in_space(rows: list[Residual], basis: Frame, side: int) -> list[Residual]:
    """Rewrite one site's e in the axes of the image instead of along that site's own normals.

    The two sites of a pair have different normals, so only then can e_i and e_j be added.
    """
    values = [row.value for row in rows]
    jacobians = [row.by_first for row in rows], [row.by_second for row in rows]
    result = []
    for axis, normals in enumerate(transpose(basis.across)):
        by = [list(combine(jacobian, normals)) for jacobian in jacobians]
        for a, tangent in enumerate(basis.along):
            for k, value in enumerate(values):
                turn = _turn_index(basis, a, k)
                by[side][turn] = by[side][turn] - value * tangent[axis]
        result.append(Residual(dot(values, normals), tuple(by[0]), tuple(by[1]), 1.0))
    return result
