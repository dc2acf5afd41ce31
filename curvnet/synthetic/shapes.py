"""Plane figures in which each pixel holds exactly the share of its area that is covered.

Centres are (y, x), by default the middle of the image. Angles are in radians, from the x axis
toward the y axis. Each image has shape ``(1, H, W)``.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from curvnet.synthetic.grid import checked_shape, checked_vector


def disc(shape: Sequence[int], radius: float, *, centre: Sequence[float] | None = None) -> Tensor:
    """A disc of ones on zeros, shape ``(1, H, W)``, with its centre at (y, x)."""
    return ellipse(shape, (radius, radius), centre=centre)


def ellipse(
    shape: Sequence[int],
    radii: Sequence[float],
    *,
    centre: Sequence[float] | None = None,
    angle: float = 0.0,
) -> Tensor:
    """An ellipse whose first radius points along (y, x) = (sin angle, cos angle)."""
    a, b = checked_vector("radii", radii, np.ones(2), positive=True)
    turned = _corners(shape, centre, angle)
    z = turned.real / a + 1j * turned.imag / b  # here the ellipse is the unit disc
    right, down = _swept(z[:, :-1], z[:, 1:]), _swept(z[:-1], z[1:])
    return _image(a * b * (right[:-1] + down[:, 1:] - right[1:] - down[:, :-1]))


def half_plane(
    shape: Sequence[int], angle: float = 0.0, *, centre: Sequence[float] | None = None
) -> Tensor:
    """Ones on the side of a line through ``centre`` that (sin angle, cos angle) points to."""
    corners = _corners(shape, centre, angle).real
    depth = (corners[:-1, :-1] + corners[1:, 1:]) / 2
    narrow, wide = sorted([abs(math.cos(angle)), abs(math.sin(angle))])
    # The line cuts off a trapezium near the pixel's centre, and a triangle near its corner.
    tip = ((wide + narrow) / 2 - abs(depth)).clip(min=0)
    cut = np.where(tip < narrow, tip**2 / (2 * max(narrow, 1e-300)), tip - narrow / 2) / wide
    return _image(np.where(depth > 0, 1 - cut, cut))


def _corners(shape: Sequence[int], centre: Sequence[float] | None, angle: float) -> np.ndarray:
    """The pixels' corners as x + iy in the figure's own frame, shape ``(H + 1, W + 1)``."""
    sizes = checked_shape(shape, dimensions=(2,))
    origin = checked_vector("centre", centre, (sizes - 1) / 2)
    y, x = (np.arange(n + 1) - 0.5 - c for n, c in zip(sizes, origin, strict=True))
    return (x + 1j * y[:, None]) * np.exp(-1j * angle)


def _swept(start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """The signed area that the unit disc shares with the triangle (0, start, end)."""
    step = end - start
    foot = -start / step  # its real part is where the line passes nearest to 0
    half = np.sqrt((1 / abs(step) ** 2 - foot.imag**2).clip(min=0))
    enter, leave = (start + (foot.real + side * half).clip(0, 1) * step for side in (-1, 1))
    # A triangle where the side runs inside the disc, and a sector before and after it.
    sectors = np.angle(1e-30 + enter * start.conj()) + np.angle(1e-30 + end * leave.conj())
    return (sectors + (leave * enter.conj()).imag) / 2


def _image(area: np.ndarray) -> Tensor:
    return torch.from_numpy(area.round(9).clip(0, 1) + 0.0).float()[None]
