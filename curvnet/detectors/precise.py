"""Edges for measuring: the default layer finds them, and fitting long arcs then places them."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from curvnet.energy.bends import curvature_vector
from curvnet.energy.constants import RANGES
from curvnet.energy.curvature import Curvature
from curvnet.energy.layouts import ChosenPixels, EveryPixel, Layout
from curvnet.energy.potentials import Energy
from curvnet.energy.tangents import Tangents
from curvnet.fields import Estimate, Evidence, full_precision, pixel_centres
from curvnet.frontends.classical.precise import FINE_BLUR, GRID_VARIANCE, LEAST_ERROR
from curvnet.kernels import blocks
from curvnet.kernels.components import TINY, Scalar, Vector, add, scale, subtract, unit
from curvnet.kernels.stages import holds_data, run_stage
from curvnet.layer import CurvatureLayer
from curvnet.packing import BLOCK_EDGE
from curvnet.solver.mean_field import Colouring
from curvnet.solver.options import OPTIONS
from curvnet.solver.variational import Problem, Schedule, solve

# Only pixels with a q above this are fitted to arcs. The rest keep the default layer's result.
LEAST_FITTED_Q = 0.2
# Two pixels within this distance are asked to lie on one arc.
REACH = 12.0
BETA = 0.3
DAMPING = 0.1
INNER_STEPS = 6
# The length, in pixels, that sets how far along the edge the curvature is averaged.
CURVATURE_WINDOW = 2.0


class Round(NamedTuple):
    """One Gauss–Newton step of the fit, with the settings of its arc term.

    Attributes:
        weight: How strongly two tangents are drawn onto one circle.
        release: The misfit, in radians, beyond which two tangents are taken to lie on different
            arcs and stop pulling on each other.
        span: The distance, in pixels, at which their pull has fallen to 1 / e.
    """

    weight: float
    release: float
    span: float = math.inf

    @property
    def term(self) -> Curvature:
        return Curvature("arc", chord_smoothing=0.5, release=self.release, span=self.span)


# The weight starts low and rises. Pairs on the two sides of a corner are then released before their
# pull is strong enough to round the corner.
ROUNDS = tuple(map(Round, (1.5, 5.0, 15.0, 50.0, 50.0), (0.15, 0.11, 0.09, 0.07, 0.06)))
# Where the curvature changes, long arcs place points well but tilt their tangents. So a last step
# with short arcs corrects the tangents.
LAST_ROUND = Round(1.8, 0.12, span=3.0)


class PreciseLayer(nn.Module):
    """Finds the edges with an ordinary layer, and then fits arcs of circles to the likely pixels.

    The fit moves points and turns tangents, and leaves q as it is. It counts in pixels.

    Args:
        finder: The layer that gives q and the first tangents.
        blur: The `blur` of the `PreciseFrontEnd` whose evidence it gets.
    """

    overlap = 48
    """The pixels that a tile needs around it to agree closely with the whole."""
    stride = 2

    def __init__(self, finder: CurvatureLayer, blur: float) -> None:
        super().__init__()
        self.finder = finder
        self.set_blur(blur)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in OPTIONS or name in RANGES:
            raise AttributeError(f"{name} is a setting of the first layer: assign finder.{name}")
        super().__setattr__(name, value)

    def set_blur(self, blur: float) -> None:
        """Note the front-end's blur, so that the fit can undo how it shrinks curves."""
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
                    part = torch.cat([x[item : item + 1, :, *block.padded] for x in fields], 1)
                    result[item][:, *block.core] = self._refine(part)[0][:, *block.inner]
        tangent, offset, curvature = result.split([2, 2, 1], 1)
        return Estimate(found.q, tangent, offset + centres, curvature=curvature)

    def _refine(self, fields: Tensor) -> Tensor:
        """Fit one item. The five channels of the result are tangent, offset and curvature.

        The channels of `fields` are q, the anchor's error, and two each of anchor, tangent and
        offset. An offset is the vector from the pixel's centre to its point on the edge.
        """
        likely = fields[:, :1] > LEAST_FITTED_Q
        source = _source_pixels(likely, fields[:, 6:])
        sites = likely & (source == _flat_indices(source))
        unfitted = pad(fields[:, 4:], (0, 0, 0, 0, 0, 2))
        if holds_data(fields):
            layout = ChosenPixels(sites[:, 0], REACH)
            (result,) = layout.put(self._fit(layout, fields), unfitted.clone())
        else:
            everywhere = EveryPixel(fields.shape[2:], REACH)
            result = self._fit(everywhere, fields * sites).where(sites, unfitted)
        return _copied_along_arcs(result, source, unfitted[:, 2:4]).where(likely, unfitted[:, :5])

    def _fit(self, layout: Layout, fields: Tensor) -> Tensor:
        """Fit arcs to the sites. It gives two channels each of tangent, offset and curvature."""
        q, error, *rest = layout.pack(layout.take(fields)).unbind(1)
        centre = layout.pack(layout.centres(q, (1.0, 1.0))).unbind(1)
        anchor, axis, offset = tuple(rest[:2]), unit(tuple(rest[2:4])), tuple(rest[4:])

        def fit(
            targets: Vector, along: Vector, confidence: Scalar, start: Vector | None, *rounds: Round
        ) -> Tangents:
            data = q, scale(along, confidence), targets, confidence * confidence
            energy = Energy(*data, 1.0, LAST_ROUND.term, LAST_ROUND.weight, 0.0, BETA, 0.0)
            ramp = tuple((arcs.term, arcs.weight) for arcs in rounds)
            problem = Problem(layout.pairs, Colouring(q, 1), energy, DAMPING, False, start, ramp)
            return solve(problem, Schedule(len(ramp), INNER_STEPS, sweeps=0), q).tangents

        confidence = 0.1 / error.clamp(min=LEAST_ERROR)
        tangents = fit(add(centre, anchor), axis, confidence, subtract(offset, anchor), *ROUNDS)
        term = Round(1.0, 0.2).term
        bend = run_stage(curvature_vector, layout.pairs, term, tangents, q, CURVATURE_WINDOW)
        # Blur draws an edge toward the centre of its bend, by variance / (2 × radius).
        target = subtract(tangents.point, scale(bend, self._variance / 2))
        tangents = fit(target, tangents.axis, 1.0, None, LAST_ROUND)
        bend = run_stage(curvature_vector, layout.pairs, term, tangents, q, CURVATURE_WINDOW)
        result = *tangents.axis, *subtract(tangents.point, centre), *bend
        return torch.stack([layout.unpack(x) for x in result], 1)


def _flat_indices(like: Tensor) -> Tensor:
    return torch.arange(like.numel(), device=like.device).view(like.shape)


def _source_pixels(likely: Tensor, offset: Tensor) -> Tensor:
    """For each pixel, the flat index of the pixel whose fit it copies, shape ``(1, 1, H, W)``.

    The band of likely pixels along an edge is a few pixels wide, and the offsets of all of them
    point to the pixel that the edge runs through. Only that one is fitted, which leaves far fewer
    pairs.
    """
    (height, width), own = likely.shape[2:], _flat_indices(likely)
    y, x = (pixel_centres(offset, None) + offset.detach()).nan_to_num().round().long().split(1, 1)
    there = y.clamp(0, height - 1) * width + x.clamp(0, width - 1)
    return there.where(likely & (likely & (there == own)).flatten()[there], own)


def _copied_along_arcs(fitted: Tensor, source: Tensor, offset: Tensor) -> Tensor:
    """Give each pixel the point and tangent on its source's arc, nearest to its `offset`."""
    centres = pixel_centres(fitted, None)
    both = torch.cat([fitted, centres], 1).flatten(2).index_select(2, source.flatten())
    tangent, to_arc, bend, source_centre = both.unflatten(2, fitted.shape[2:]).split(2, 1)
    to_arc = to_arc + (source_centre - centres)
    along = ((offset - to_arc) * tangent).sum(1, keepdim=True) * (source != _flat_indices(source))
    to_arc, tangent = to_arc + along * (tangent + along / 2 * bend), tangent + along * bend
    length, curvature = ((x.square().sum(1, keepdim=True) + TINY).sqrt() for x in (tangent, bend))
    return torch.cat([tangent / length, to_arc, curvature], 1)
