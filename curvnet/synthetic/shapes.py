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
    """Draw a bright disc, as a test picture whose edge is known exactly.

    Each pixel holds the share of its area that the disc covers: 1 inside, 0 outside, and a value in
    between on the edge.

    Args:
        shape: The picture's size in pixels, ``(H, W)``, as positive whole numbers.
        radius: The disc's radius in pixels, finite and above 0.
        centre: The disc's centre as two finite numbers (y, x), where the first pixel's centre is
            (0, 0). By default it is the middle of the picture.

    Returns:
        The picture, as ``float32`` of shape ``(1, H, W)``.

    Example:
        The pixels add up to the disc's area, π × 10².

        >>> import curvnet
        >>> picture = curvnet.synthetic.disc((32, 32), 10)
        >>> round(picture.sum().item(), 1)
        314.2
    """
    return ellipse(shape, (radius, radius), centre=centre)


def ellipse(
    shape: Sequence[int],
    radii: Sequence[float],
    *,
    centre: Sequence[float] | None = None,
    angle: float = 0.0,
) -> Tensor:
    """Draw a bright ellipse, as a test picture whose edge is known exactly.

    Each pixel holds the share of its area that the ellipse covers, as in `disc`.

    Args:
        shape: The picture's size in pixels, ``(H, W)``, as in `disc`.
        radii: Half the length of each of its two axes, in pixels, finite and above 0. At an `angle`
            of 0, the first lies along x and the second along y.
        centre: Its centre as (y, x), as in `disc`. By default it is the middle of the picture.
        angle: How far it is turned from x toward y, in radians. That is clockwise in a picture
            whose first row is at the top.

    Returns:
        The picture, as ``float32`` of shape ``(1, H, W)``.

    Example:
        >>> import curvnet
        >>> picture = curvnet.synthetic.ellipse((33, 33), (10, 5))
        >>> round(picture.sum().item(), 1)  # its area, π × 10 × 5
        157.1
        >>> round(picture[0, 16, :].sum().item()), round(picture[0, :, 16].sum().item())
        (20, 10)
    """
    a, b = checked_vector("radii", radii, np.ones(2), positive=True)
    turned = _corners(shape, centre, angle)
    z = turned.real / a + 1j * turned.imag / b  # here the ellipse is the unit disc
    right, down = _area_in_unit_disc(z[:, :-1], z[:, 1:]), _area_in_unit_disc(z[:-1], z[1:])
    return _image(a * b * (right[:-1] + down[:, 1:] - right[1:] - down[:, :-1]))


def half_plane(
    shape: Sequence[int], angle: float = 0.0, *, centre: Sequence[float] | None = None
) -> Tensor:
    """Draw one straight edge, with 1 on one side of it and 0 on the other.

    Each pixel holds the share of its area that lies on the bright side, so the edge's position and
    angle are known exactly.

    Args:
        shape: The picture's size in pixels, ``(H, W)``, as in `disc`.
        angle: The direction from the dark side to the bright one, in radians from x toward y. At 0
            the right side is bright, and at π / 2 the last rows are.
        centre: A point on the edge as (y, x), as in `disc`. By default the middle of the picture.

    Returns:
        The picture, as ``float32`` of shape ``(1, H, W)``.

    Example:
        Pixel 2 reaches from x = 1.5 to 2.5, so an edge at 2.25 leaves a quarter of it bright.

        >>> import curvnet
        >>> curvnet.synthetic.half_plane((1, 5), centre=(0, 2.25)).flatten().tolist()
        [0.0, 0.0, 0.25, 1.0, 1.0]
    """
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


def _area_in_unit_disc(start: np.ndarray, end: np.ndarray) -> np.ndarray:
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
