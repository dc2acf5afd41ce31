"""Single vectors of z, y and x, for compiled loops."""

import math

import numpy as np

from curvnet.kernels.loops import loop

Triple = tuple[float, float, float]


@loop
def triple_at(row: np.ndarray, column: int) -> Triple:
    return row[column], row[column + 1], row[column + 2]


@loop
def along(start: Triple, way: Triple, distance: float) -> Triple:
    return start[0] + distance * way[0], start[1] + distance * way[1], start[2] + distance * way[2]


@loop
def dot_of(a: Triple, b: Triple) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@loop
def unit(a: Triple) -> Triple:
    scale = 1 / max(math.sqrt(dot_of(a, a)), 1e-12)
    return a[0] * scale, a[1] * scale, a[2] * scale


@loop
def sides_of(way: Triple, dimensions: int) -> tuple[Triple, Triple]:
    """Unit vectors at right angles to a unit one and to each other. In 2D the second is 0."""
    if dimensions == 2:
        return (0.0, way[2], -way[1]), (0.0, 0.0, 0.0)
    # The first lies within a slice, unless the way runs straight across the slices.
    first = unit(_crossed(way, (1.0, 2e-4, 3e-4)))
    return first, _crossed(way, first)


@loop
def _crossed(a: Triple, b: Triple) -> Triple:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]
