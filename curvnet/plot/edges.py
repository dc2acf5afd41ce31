"""An edge detector's tangents on its picture."""

import math
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from curvnet.fields import Estimate, spacing_of
from curvnet.plot.canvas import DPI, show, shrunk, strokes

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The longer side of an overlay, in dots. Small images are enlarged so that tangents show.
_OVERLAY_DOTS = 2000
_MOST_TANGENTS = 300_000


def edge_overlay(image: Tensor, estimate: Estimate) -> "Figure":
    """Draw the edges that a detector found on a pale copy of the picture.

    Each likely pixel gets a short stroke at the edge's exact position and along its direction. The
    stroke is green where q, the probability of an edge, is at least ½, and black where it is from ¼
    to ½. Where there are more strokes than the figure can show, each small block of pixels keeps
    its likeliest one.

    Args:
        image: A grey or RGB tensor of shape ``(C, H, W)``, without a batch axis. Values in [0, 1]
            are shown as they are, and any other range is stretched to fit.
        estimate: The detector's output for this image, as a batch of one of the same size.

    Returns:
        A Matplotlib figure, at most 2000 pixels along its longer side. It needs no display. Save it
        with its ``savefig``.

    Example:
        A step from black to white between columns 7 and 8 is drawn at x = 7.5:

        >>> import numpy as np
        >>> import torch
        >>> import curvnet
        >>> image = torch.zeros(1, 16, 16)
        >>> image[..., 8:] = 1
        >>> estimate = curvnet.EdgeDetector.precise()(image[None])
        >>> figure = curvnet.plot.edge_overlay(image, estimate)
        >>> green = figure.axes[0].lines[-1]
        >>> round(float(np.nanmean(green.get_xdata())), 1)
        7.5
    """
    from matplotlib.figure import Figure

    if image.ndim != 3 or estimate.q.shape != (1, 1, *image.shape[1:]):
        raise ValueError(
            f"image has shape {tuple(image.shape)} and estimate.q {tuple(estimate.q.shape)}: "
            "pass one image of shape (C, H, W) and its estimate, a batch of one"
        )
    shape, spacing = np.array(image.shape[1:]), np.array(spacing_of(estimate.spacing, 2))
    dots_per_unit = min(_OVERLAY_DOTS / (shape * spacing).max(), 24 / spacing.min())
    dots = np.rint(shape * spacing * dots_per_unit).clip(min=1)
    figure = Figure(figsize=tuple(dots[::-1] / DPI), dpi=DPI)
    axes = figure.add_axes((0, 0, 1, 1))
    axes.set_axis_off()

    backdrop = shrunk(image if len(image) == 3 else image[:1], _OVERLAY_DOTS)
    if backdrop.min() < 0 or backdrop.max() > 1:
        backdrop = (backdrop - backdrop.min()) / max(np.ptp(backdrop), 1e-30)
    pale = (255 * (0.4 + 0.6 * backdrop)).astype(np.uint8)
    show(axes, np.broadcast_to(pale, (3, *pale.shape[1:])).transpose(1, 2, 0), shape, spacing)

    q = estimate.q.detach()[0].float()
    sites, cell = _likeliest(q, max(int(shape.max() / _OVERLAY_DOTS), 1))
    point, tangent = (
        field.detach()[0].flatten(1)[:, sites].T.cpu().float().numpy()
        for field in (estimate.point, estimate.tangent)
    )
    half = 0.55 * cell * spacing.min() * tangent
    segments = np.stack([point - half, point + half], axis=1)
    sure = (q.flatten()[sites] >= 0.5).cpu().numpy()
    width = np.clip(0.2 * dots_per_unit * spacing.min(), 0.8, 2)
    strokes(axes, segments[~sure], "black", width)
    strokes(axes, segments[sure], "#00a800", 1.2 * width)
    return figure


def _likeliest(q: Tensor, cell: int) -> tuple[Tensor, int]:
    """The flat index of the likeliest site with q ≥ ¼ in each square cell, and the cells' size.

    The cells grow from `cell` pixels until few enough sites are left to draw.
    """
    while True:
        best, sites = torch.nn.functional.max_pool2d(q, cell, ceil_mode=True, return_indices=True)
        if len(likely := sites[best >= 0.25]) <= _MOST_TANGENTS:
            return likely, cell
        cell = max(cell + 1, int(cell * math.sqrt(len(likely) / _MOST_TANGENTS)))
