"""Tangent lines and planes l_i, and the local parameters in which the solver moves them.

A site's parameters are a shift along each normal, then a turn of each tangent direction toward
each normal: 2 for a line in 2D, 4 for a line in 3D and 3 for a plane.
"""

from typing import NamedTuple

from curvnet.kernels.components import Matrix, Vector, add, apply, combine, subtract, unit


class Tangents(NamedTuple):
    axis: Vector
    """A line's unit direction, or a plane's unit normal. Nothing depends on its sign."""
    point: Vector
    """p_i, the projection of the site's anchor onto l_i."""
    height: Vector
    """The vector from the anchor to p_i, as its component along each normal."""

    @property
    def is_plane(self) -> bool:
        return len(self.axis) - len(self.height) == 2


class Frame(NamedTuple):
    """Orthonormal directions at each site: those within its tangent, and its normals."""

    along: Matrix
    across: Matrix


def complement(axis: Vector) -> Matrix:
    """Unit vectors that complete `axis` to an orthonormal basis."""
    if len(axis) == 2:
        return ((-axis[1], axis[0]),)
    # The columns of the Householder reflection that takes the nearer pole to the axis.
    x, y, z = axis
    upper = z >= 0
    inverse = 1 / (1 + z.abs())
    xy = -(x * y * inverse)
    return (
        (1 - x * x * inverse, xy, (-x).where(upper, x)),
        (xy, 1 - y * y * inverse, (-y).where(upper, y)),
    )


def frame(tangents: Tangents) -> Frame:
    others = complement(tangents.axis)
    if tangents.is_plane:
        return Frame(along=others, across=(tangents.axis,))
    return Frame(along=(tangents.axis,), across=others)


def through(anchor: Vector, offset: Vector, axis: Vector, plane: bool) -> Tangents:
    """The tangents with a unit `axis` that pass through `anchor + offset`."""
    across = (axis,) if plane else complement(axis)
    height = apply(across, offset)
    return Tangents(axis, add(anchor, combine(across, height)), height)


def move(tangents: Tangents, anchor: Vector, step: Vector) -> Tangents:
    """Shift and turn each tangent about its point, then project the anchor onto it again."""
    along, across = frame(tangents)
    shift, turn = step[: len(across)], step[len(across) :]
    offset = combine(across, add(tangents.height, shift))
    if tangents.is_plane:
        axis = subtract(tangents.axis, combine(along, turn))
    else:
        axis = add(tangents.axis, combine(across, turn))
    return through(anchor, offset, unit(axis), tangents.is_plane)
