"""Evidence for edges that are to be measured: a sharper anchor, and its error."""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, pad

from curvnet.fields import Evidence, full_precision, pixel_centres
from curvnet.frontends.gradients import GradientFrontEnd, check_image
from curvnet.frontends.levels import Levels
from curvnet.frontends.stencils import Around
from curvnet.kernels import blocks
from curvnet.kernels.components import Vector, add, apply, dot, scale, subtract, unit
from curvnet.kernels.stages import run_stage
from curvnet.posing import BLOCK_EDGE

# Lengths are in pixels. Blur across an edge only costs accuracy, so anchors get this share of it.
FINE_BLUR = 0.5
# What the pixel's own width and the differences add to the blur's variance.
GRID_VARIANCE = 1 / 12 + 1 / 3
ROOT = 0.7
NOISE_REACH = 5
LEAST_ERROR = 0.01
# An anchor counts half at this distance from its pixel's centre.
OFF_RIDGE = 0.55
# At this relative second derivative an edge is so soft that both anchors count alike.
SOFT = 0.3


class PreciseFrontEnd(GradientFrontEnd):
    """The default evidence with a sharper anchor. Its `scale` grows with the anchor's error."""

    bytes_per_voxel, bytes_on_tensors = 600, 2500

    @property
    def reach(self) -> int:
        return max(super().reach, NOISE_REACH + 1) + 2

    def forward(self, image: Tensor, levels: Levels | None = None) -> Evidence:
        check_image(image)
        with full_precision(image) as image:
            levels = levels or self.levels_of(image)
            strips = [
                self._measure(image[:, :, strip.padded[0]], levels)[:, :, strip.inner[0]]
                for strip in blocks.cut(image.shape[2:3], [BLOCK_EDGE[2]], [self.reach])
            ]
            unary, direction, anchor, error = torch.cat(strips, 2).split([1, 2, 2, 1], 1)
            return Evidence(unary, direction, anchor=anchor, scale=error)

    def _measure(self, image: Tensor, levels: Levels) -> Tensor:
        unary, direction, coarse = self._strip(image, levels)
        blur = FINE_BLUR * self.blur
        stencil, (magnitude, *_) = self._steepest(image, blur, levels)
        # A parabola through the magnitude errs toward the pixel's centre, and one through its
        # logarithm away from it. A root lies between them.
        profile = run_stage(_profile, stencil.around((magnitude + 1e-6) ** ROOT))
        height, by_y, by_x, yy, xy, xx = (stencil.grid(x, image.shape[2:]) for x in profile)
        normal = unit((-direction[:, 1], direction[:, 0]))
        bend = (dot(apply(((yy, xy), (xy, xx)), normal), normal) / -ROOT).clamp(min=0.05)
        guess = dot(coarse.unbind(1), normal)
        change = (dot((by_y, by_x), normal) / (ROOT * bend) - guess).clamp(-0.6, 0.6)
        way = guess + change / (1 + (SOFT / bend) ** 4)
        # The error is that of the magnitude's slope, over the magnitude's second derivative.
        slope_error = _noise(image) / levels.span[..., None] * (0.1 / (blur * blur + 0.4))
        variance = (slope_error / (height ** (1 / ROOT) * bend)).square() + LEAST_ERROR**2
        # A parabola is poor beyond its own pixel, so read that of the pixel where the edge lies.
        anchor = scale(normal, way)
        for _ in range(2):
            hop, (y, x, variance) = _follow(normal, guess, (*anchor, variance))
            anchor = add(hop, (y, x))
        way = dot(anchor, normal)
        error = (variance * (1 + (guess / OFF_RIDGE) ** 4)).sqrt()
        return torch.cat([unary, direction, torch.stack([*scale(normal, way), error], 1)], 1)


def _profile(field: Around) -> Vector:
    """The field's value, then its first and second derivatives relative to that."""
    (yy, xy), (_, xx) = field.hessian()
    return field.centre * 1.0, *scale((*field.slope(), yy, xy, xx), 1 / field.centre)


def _follow(normal: Vector, way: Tensor, fields: Vector) -> tuple[Vector, Vector]:
    """A step of 0 or 1 pixel toward the edge, along the steeper axis, and the fields there."""
    centres, (height, width) = pixel_centres(way[:, None], None), way.shape[1:]
    steep = normal[0].abs() > normal[1].abs()
    step = (way / normal[0].where(steep, normal[1])).detach().nan_to_num().round().clamp(-1, 1)
    y, x = centres[:, 0] + step * steep, centres[:, 1] + step * ~steep
    y, x = y.clamp(0, height - 1), x.clamp(0, width - 1)
    place = (y.long() * width + x.long()).flatten(1)
    there = tuple(field.flatten(1).gather(1, place).view_as(y) for field in fields)
    return subtract((y, x), centres.unbind(1)), there


def _noise(image: Tensor) -> Tensor:
    """The local standard deviation of white noise, shape ``(B, H, W)``.

    It is a geometric mean of mixed second differences, which the few pixels on an edge hardly move.
    """
    rough = pad(image, (1, 1, 1, 1), mode="replicate").diff(n=2, dim=2).diff(n=2, dim=3) / 6
    level, size = (rough.square().mean(1, keepdim=True) + 1e-8).log(), 2 * NOISE_REACH + 1
    for window, margin in (((size, 1), (NOISE_REACH, 0)), ((1, size), (0, NOISE_REACH))):
        level = avg_pool2d(level, window, 1, margin, count_include_pad=False)
    # A normal variable's standard deviation is this multiple of its size's geometric mean.
    return 1.89 * (level[:, 0] / 2).exp()
