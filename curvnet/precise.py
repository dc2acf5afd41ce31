"""Edges for measuring: the default layer finds them, and long arcs then place them."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, pad

from curvnet import blocks
from curvnet.energy.bends import curvature_vector
from curvnet.energy.components import TINY, Scalar, Vector, add, apply, dot, scale, subtract, unit
from curvnet.energy.curvature import Curvature
from curvnet.energy.layouts import ChosenPixels, EveryPixel, Layout
from curvnet.energy.potentials import Energy
from curvnet.energy.tangents import Tangents, through
from curvnet.fields import Estimate, Evidence, full_precision, pixel_centres
from curvnet.frontends.gradients import GradientFrontEnd, Levels, check_image, levels_of, steepest
from curvnet.frontends.stencils import Around
from curvnet.layer import BLOCK_EDGE, CurvatureLayer
from curvnet.solver.gauss_newton import reweighted_step
from curvnet.solver.stages import holds_data, runner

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

# Less likely sites keep the tangents of the default layer.
SITE_Q = 0.2
REACH = 12.0
BETA = 0.3
DAMPING = 0.1
INNER_STEPS = 6
CURVATURE_WINDOW = 2.0


class Round(NamedTuple):
    """One Gauss–Newton step, with the weight, `release` and `span` of its arcs."""

    weight: float
    release: float
    span: float = math.inf

    @property
    def term(self) -> Curvature:
        return Curvature("arc", chord_smoothing=0.5, release=self.release, span=self.span)


# The weight starts low, so that pairs across a corner let go before they can round it.
ROUNDS = tuple(map(Round, (0.3, 1.0, 3.0, 10.0, 10.0), (0.15, 0.11, 0.09, 0.07, 0.06)))
# Where the curvature changes, long arcs place points well but tilt their tangents.
LAST_ROUND = Round(0.3, 0.12, span=4.0)


class PreciseFrontEnd(GradientFrontEnd):
    """The default evidence with a sharper anchor. Its `scale` grows with the anchor's error."""

    @property
    def reach(self) -> int:
        return max(super().reach, NOISE_REACH + 1) + 2

    def forward(self, image: Tensor, levels: Levels | None = None) -> Evidence:
        check_image(image)
        with full_precision(image) as image:
            levels = levels or levels_of(image.amin((1, 2, 3)), image.amax((1, 2, 3)))
            strips = [
                self._measure(image[:, :, strip.padded[0]], levels)[:, :, strip.inner[0]]
                for strip in blocks.cut(image.shape[2:3], [BLOCK_EDGE[2]], [self.reach])
            ]
            unary, direction, anchor, error = torch.cat(strips, 2).split([1, 2, 2, 1], 1)
            return Evidence(unary, direction, anchor=anchor, scale=error)

    def _measure(self, image: Tensor, levels: Levels) -> Tensor:
        unary, direction, coarse = self._strip(image, levels)
        blur = FINE_BLUR * self.blur
        stencil, (magnitude, *_) = steepest(image, blur, levels)
        # A parabola through the magnitude errs toward the pixel's centre, and one through its
        # logarithm away from it. A root lies between them.
        profile = runner("auto", magnitude)(_profile, stencil.around((magnitude + 1e-6) ** ROOT))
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


class PreciseLayer(nn.Module):
    """Finds q with `finder`, then fits the likely sites to arcs, in pixels and with q fixed.

    Args:
        finder: The layer that gives q and the first tangents.
        blur: That of the `PreciseFrontEnd` whose evidence it gets.
    """

    overlap = 48
    """The pixels that a tile needs around it to agree closely with the whole."""

    def __init__(self, finder: CurvatureLayer, blur: float) -> None:
        super().__init__()
        self.finder = finder
        self._variance = (FINE_BLUR * blur) ** 2 + GRID_VARIANCE

    def forward(self, evidence: Evidence) -> Estimate:
        if evidence.anchor is None or evidence.scale is None or evidence.spacing is not None:
            raise ValueError("this layer needs the evidence of EdgeDetector.precise().front_end")
        found = self.finder(replace(evidence, scale=None))
        centres = pixel_centres(found.q, None)
        fields = found.q, evidence.scale, evidence.anchor, found.tangent, found.point - centres
        result = found.q.new_empty(len(found.q), 5, *found.q.shape[2:])
        with full_precision(found.q):
            for block in blocks.cut(found.q.shape[2:], [BLOCK_EDGE[2] * 2] * 2, [self.overlap] * 2):
                for item in range(len(result)):
                    padded: Any = (slice(item, item + 1), ..., *block.padded)
                    core: Any = (item, ..., *block.core)
                    inner: Any = (0, ..., *block.inner)
                    result[core] = self._refine(torch.cat([x[padded] for x in fields], 1))[inner]
        tangent, offset, curvature = result.split([2, 2, 1], 1)
        return Estimate(found.q, tangent, offset + centres, curvature=curvature)

    def _refine(self, fields: Tensor) -> Tensor:
        """One item's channels of tangent, offset from the pixel's centre, and curvature."""
        likely = fields[:, :1] > SITE_Q
        unfitted = pad(fields[:, 4:], (0, 0, 0, 0, 0, 1))
        if holds_data(fields):
            layout = ChosenPixels(likely[:, 0], REACH)
            return layout.put(self._fit(layout, fields), unfitted)
        everywhere = EveryPixel(fields.shape[2:], REACH, fields.device)
        return self._fit(everywhere, fields * likely).where(likely, unfitted)

    def _fit(self, layout: Layout, fields: Tensor) -> Tensor:
        q, error, *rest = (layout.pack(x) for x in layout.take(fields).unbind(1))
        centre = tuple(layout.pack(index.to(q)) for index in layout.index)
        anchor, axis, offset = tuple(rest[:2]), unit(tuple(rest[2:4])), tuple(rest[4:])
        run = runner("auto", fields)

        def step(now: Tangents, to: Vector, along: Vector, trust: Scalar, arcs: Round) -> Tangents:
            data = q, scale(along, trust), to, trust * trust
            energy = Energy(*data, 1.0, arcs.term, arcs.weight, 0.0, BETA, 0.0)
            return reweighted_step(run, layout.pairs, energy, now, q, DAMPING, INNER_STEPS)

        target, trust = add(centre, anchor), 0.1 / error.clamp(min=LEAST_ERROR)
        tangents = through(target, subtract(offset, anchor), axis, plane=False)
        for arcs in ROUNDS:
            tangents = step(tangents, target, axis, trust, arcs)
        term = Round(1.0, 0.2).term
        bend = run(curvature_vector, layout.pairs, term, tangents, q, CURVATURE_WINDOW)
        # Blur draws an edge toward the centre of its bend, by variance / (2 × radius).
        target = subtract(tangents.point, scale(bend, self._variance / 2))
        tangents = through(target, scale(axis, 0.0), tangents.axis, plane=False)
        tangents = step(tangents, target, tangents.axis, 1.0, LAST_ROUND)
        bend = run(curvature_vector, layout.pairs, term, tangents, q, CURVATURE_WINDOW)
        result = *tangents.axis, *subtract(tangents.point, centre), (dot(bend, bend) + TINY).sqrt()
        return torch.stack([layout.unpack(x) for x in result], 1)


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
