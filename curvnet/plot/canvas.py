"""A picture and lines on Matplotlib's axes, at index × spacing."""

import math
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

if TYPE_CHECKING:
    from matplotlib.axes import Axes

DPI = 100


def shrunk(image: Tensor, longest: int) -> np.ndarray:
    """A ``(C, H, W)`` image, averaged down if a side is longer than given."""
    size = [min(n, math.ceil(n * longest / max(image.shape[1:]))) for n in image.shape[1:]]
    small = torch.nn.functional.adaptive_avg_pool2d(image.detach().float(), (size[0], size[1]))
    return small.nan_to_num(0, 0, 0).cpu().numpy()


def show(axes: "Axes", picture: np.ndarray, shape: np.ndarray, spacing: np.ndarray) -> None:
    """Show a picture that covers a grid of this shape, with the first pixel's centre at 0."""
    (top, left), (bottom, right) = -0.5 * spacing, (shape - 0.5) * spacing
    axes.imshow(picture, cmap="gray", extent=(left, right, bottom, top))
    axes.set_autoscale_on(False)


def strokes(axes: "Axes", segments: np.ndarray, colour: str | np.ndarray, width: float) -> None:
    """Draw ``(N, 2, 2)`` segments in (y, x) order.

    Matplotlib draws a few long lines with gaps of NaN much faster than many short ones.
    """
    for first in range(0, len(segments), 10_000):
        gapped = np.insert(segments[first : first + 10_000], 2, np.nan, axis=1)
        y, x = gapped.reshape(-1, 2).T
        axes.plot(x, y, color=colour, linewidth=width, solid_capstyle="round", snap=False)
