"""Evidence for edges that are to be measured: a more exact anchor, and an estimate of its error.

The anchor is the vector from a pixel's centre to the edge. Lengths are in pixels.
"""

from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, pad

from curvnet.fields import Evidence, pixel_centres
from curvnet.frontends.classical.gradients import GradientFrontEnd
from curvnet.frontends.filters.stencils import Around
from curvnet.frontends.statistics.levels import Levels
from curvnet.kernels.components import Vector, add, apply, dot, scale, subtract, unit
from curvnet.kernels.stages import run_stage
from curvnet.packing import BLOCK_EDGE

# Blur helps to find an edge, but makes its position less exact. So anchors are measured with only
# this share of the blur.
FINE_BLUR = 0.5
# What the pixel's own width and the differences add to the blur's variance.
GRID_VARIANCE = 1 / 12 + 1 / 3
# The parabola across an edge is fitted to the gradient's magnitude to this power.
MAGNITUDE_POWER = 0.7
# The local noise is measured within this distance.
NOISE_REACH = 5
# No anchor is taken to be more exact than this.
LEAST_ERROR = 0.01
# An anchor has half its weight when the edge is this far from the pixel's centre.
HALF_WEIGHT_DISTANCE = 0.55
# The finer blur is no help on a soft edge, whose profile bends little. Where the profile's second
# derivative is this share of its height, the fine and the default anchor count equally.
SOFT_EDGE_BEND = 0.3


class PreciseFrontEnd(GradientFrontEnd):
    """The evidence of `GradientFrontEnd` with a more exact anchor, whose error is in `scale`."""

    bytes_per_voxel, bytes_on_tensors = 600, 2500

    @property
    def reach(self) -> int:
        return max(super().reach, NOISE_REACH + 1) + 2

    def _evidence(self, image: Tensor, levels: Levels) -> Evidence:
        measure = partial(self._measure, levels=levels)
        unary, direction, anchor, error = self._in_strips(measure, image, BLOCK_EDGE[2])
        return Evidence(unary, direction, anchor=anchor, scale=error)

    def _measure(self, image: Tensor, levels: Levels) -> Vector:
        unary, direction, coarse = self._strip(image, levels)
        blur = FINE_BLUR * self.blur
        stencil, (magnitude, *_) = self._steepest(image, blur, levels)
        # A parabola through the magnitude puts the edge too near the pixel's centre, and one
        # through its logarithm too far from it. A power between 0 and 1 balances the two.
        profile = run_stage(_profile, stencil.around((magnitude + 1e-6) ** MAGNITUDE_POWER))
        height, by_y, by_x, yy, xy, xx = (stencil.grid(x, image.shape[2:]) for x in profile)
        normal = unit((-direction[:, 1], direction[:, 0]))
        bend = (dot(apply(((yy, xy), (xy, xx)), normal), normal) / -MAGNITUDE_POWER).clamp(min=0.05)
        guess = dot(coarse.unbind(1), normal)
        change = (dot((by_y, by_x), normal) / (MAGNITUDE_POWER * bend) - guess).clamp(-0.6, 0.6)
        to_edge = guess + change / (1 + (SOFT_EDGE_BEND / bend) ** 4)
        # The error is that of the magnitude's slope, over the magnitude's second derivative.
        slope_error = _noise(image) / levels.span[..., None] * (0.1 / (blur * blur + 0.4))
        second_derivative = height ** (1 / MAGNITUDE_POWER) * bend
        variance = (slope_error / second_derivative).square() + LEAST_ERROR**2
        # A parabola is only accurate within its own pixel. So each pixel takes the anchor of the
        # pixel in which the edge lies, up to two steps away.
        anchor = scale(normal, to_edge)
        for _ in range(2):
            hop, (y, x, variance) = _step_toward_edge(normal, guess, (*anchor, variance))
            anchor = add(hop, (y, x))
        to_edge = dot(anchor, normal)
        error = (variance * (1 + (guess / HALF_WEIGHT_DISTANCE) ** 4)).sqrt()
        return unary, direction, torch.stack(scale(normal, to_edge), 1), error[:, None]


def _profile(field: Around) -> Vector:
    """The field's value, then its first and second derivatives relative to that."""
    (yy, xy), (_, xx) = field.hessian()
    return field.centre * 1.0, *scale((*field.slope(), yy, xy, xx), 1 / field.centre)


def _step_toward_edge(normal: Vector, to_edge: Tensor, fields: Vector) -> tuple[Vector, Vector]:
    """A step of 0 or 1 pixel toward the edge, along the steeper axis, and the fields there."""
    centres, (height, width) = pixel_centres(to_edge[:, None], None), to_edge.shape[1:]
    steep = normal[0].abs() > normal[1].abs()
    step = (to_edge / normal[0].where(steep, normal[1])).detach().nan_to_num().round().clamp(-1, 1)
    y, x = centres[:, 0] + step * steep, centres[:, 1] + step * ~steep
    y, x = y.clamp(0, height - 1), x.clamp(0, width - 1)
    place = (y.long() * width + x.long()).flatten(1)
    there = tuple(field.flatten(1).gather(1, place).view_as(y) for field in fields)
    return subtract((y, x), centres.unbind(1)), there


def _noise(image: Tensor) -> Tensor:
    """The local standard deviation of white noise, shape ``(B, H, W)``.

    It comes from a geometric mean of second differences along both axes. Unlike an ordinary mean,
    that is hardly raised by the few pixels on an edge.
    """
    rough = pad(image, (1, 1, 1, 1), mode="replicate").diff(n=2, dim=2).diff(n=2, dim=3) / 6
    level, size = (rough.square().mean(1, keepdim=True) + 1e-8).log(), 2 * NOISE_REACH + 1
    for window, margin in (((size, 1), (NOISE_REACH, 0)), ((1, size), (0, NOISE_REACH))):
        level = avg_pool2d(level, window, 1, margin, count_include_pad=False)
    # A normal variable's standard deviation is this multiple of its size's geometric mean.
    return 1.89 * (level[:, 0] / 2).exp()
