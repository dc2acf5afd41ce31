"""How much of what plainly shows in a picture was left untraced. No detector has a say in it.

The constants were chosen on the fields of experiments/real_fields.py, and on drawn vessels.
"""

import math

import numpy as np
import torch
from scipy import ndimage

from curvnet.frontends.filters.resizing import shrunk
from curvnet.frontends.statistics.levels import block_ranges, extremes
from curvnet.graph.filling import Tubes
from curvnet.graph.graph import Graph
from curvnet.kernels.blocks import whole_of

# The picture is shrunk until its longer side has at most this many pixels.
SIDE = 192
# Something shows plainly if one threshold explains this share of the picture's variance above its
# background. For pure noise it explains 0.64.
# Shading reaches the first of these too, so below the second only a whole network counts.
PLAIN, VERY_PLAIN = 0.69, 0.78
# A region is a line if its area is this many times the square of its greatest half-width, and it
# spans this share of the picture. A disc has 3.1 times that square, and a network far more.
LINE_SLENDERNESS, NETWORK_SLENDERNESS, LEAST_SPAN = 12.0, 150.0, 0.2
# What lies within this many radii of a curve, and this many pixels more, counts as traced.
TRACED_WITHIN = 1.6, 1.5
EDGES_AT_ONCE = 1 << 17


def untraced_share(picture: np.ndarray, graph: Graph, pixel: np.ndarray) -> float:
    """The share of the area of the plain, bright lines in ``(H, W)`` that no curve runs through.

    Args:
        graph: Of which the last two coordinates count.
        pixel: The size of the picture's pixels, in the graph's unit.
    """
    step = math.ceil(max(picture.shape) / SIDE)
    known = np.isfinite(picture)
    if min(picture.shape) < 16 * step or not known.any():
        return 0.0
    picture = picture if known.all() else np.where(known, picture, np.median(picture[known]))
    copy = shrunk(torch.from_numpy(picture.astype(np.float32))[None, None], [step] * 2)
    # A scale bar or a speck, far beyond the range of the rest, would be all that shows plainly.
    highest = extremes(block_ranges(copy), copy.shape[2:])[1]
    small = ndimage.gaussian_filter(copy.where(copy <= highest, copy.median())[0, 0], 0.7)
    height = small - ndimage.grey_opening(small, max(small.shape) // 3 | 1, mode="reflect")
    threshold, explained = _best_split(height)
    if explained < PLAIN:
        return 0.0
    plain, size = height > threshold, step * pixel
    traced, whole = np.zeros(small.shape, bool), whole_of(small.shape)
    for ends in graph.edges.flatten().split(2 * EDGES_AT_ONCE):
        points = graph.points[ends, -2:] - torch.from_numpy((size - pixel) / 2)
        radius = TRACED_WITHIN[0] * graph.radius[ends] + TRACED_WITHIN[1] * size.max()
        flat = Graph(points, torch.arange(len(ends)).view(-1, 2), radius, points, radius)
        traced |= Tubes(flat, small.shape, size.tolist())[whole]
    slenderness = LINE_SLENDERNESS if explained >= VERY_PLAIN else NETWORK_SLENDERNESS
    is_rim = ndimage.morphological_gradient(small - height, 3) > threshold / 2
    is_rim[[0, -1]] = is_rim[:, [0, -1]] = True
    left = _area_of_lines(
        plain & ~traced, ndimage.distance_transform_edt(plain), is_rim, slenderness
    )
    return left / max(left + int((plain & traced).sum()), 1)


def _best_split(values: np.ndarray) -> tuple[float, float]:
    """Otsu's threshold, and the share of the variance that lies between its two classes."""
    ordered = np.sort(values, None).astype(float)
    below = np.arange(1, len(ordered))
    sums = (ordered - ordered.mean()).cumsum()[:-1]
    between = sums**2 / (below * (len(ordered) - below))
    return ordered[between.argmax()], between.max() / (ordered.var() or math.inf)


def _area_of_lines(
    mask: np.ndarray, depth: np.ndarray, is_rim: np.ndarray, slenderness: float
) -> int:
    labels, total = ndimage.label(mask)[0], 0
    on_border = np.bincount(labels[is_rim], None, mask.size)
    for number, box in enumerate(ndimage.find_objects(labels), 1):
        if max(labels[box].shape) >= LEAST_SPAN * max(mask.shape):
            depths = depth[box][labels[box] == number]
            # What lies along the border, or along a large object, is a frame or a part of that.
            is_frame = 2 * on_border[number] * depths.max() > len(depths)
            total += len(depths) * (len(depths) > slenderness * depths.max() ** 2 and not is_frame)
    return total


def off_colour(colours: np.ndarray) -> np.ndarray:
    """How far the hue of each pixel of ``(3, H, W)`` lies from the picture's usual one."""
    hue = colours - colours.mean(0)
    hue -= np.nanmedian(hue[:, ::4, ::4], (1, 2), keepdims=True)
    return np.sqrt(np.einsum("cyx,cyx->yx", hue, hue))
