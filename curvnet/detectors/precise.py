"""Edges for measuring: the default layer finds them, and long arcs then place them."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from curvnet.energy.bends import curvature_vector
from curvnet.energy.curvature import Curvature
from curvnet.energy.layouts import ChosenPixels, EveryPixel, Layout
from curvnet.energy.potentials import Energy
from curvnet.energy.tangents import Tangents
from curvnet.fields import Estimate, Evidence, full_precision, pixel_centres
from curvnet.frontends.precise import FINE_BLUR, GRID_VARIANCE, LEAST_ERROR
from curvnet.kernels import blocks
from curvnet.kernels.components import TINY, Scalar, Vector, add, dot, scale, subtract, unit
from curvnet.kernels.stages import holds_data, run_stage
from curvnet.layer import BLOCK_EDGE, CurvatureLayer
from curvnet.solver.mean_field import Colouring
from curvnet.solver.variational import Problem, Schedule, solve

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


class PreciseLayer(nn.Module):
    """Finds q with `finder`, then fits the likely sites to arcs, in pixels and with q fixed.

    Args:
        finder: The layer that gives q and the first tangents.
        blur: That of the `PreciseFrontEnd` whose evidence it gets.
    """

    overlap = 48
    """The pixels that a tile needs around it to agree closely with the whole."""
    stride = 2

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

        def fit(to: Vector, along: Vector, trust: Scalar, way: Any, *rounds: Round) -> Tangents:
            data = q, scale(along, trust), to, trust * trust
            energy = Energy(*data, 1.0, LAST_ROUND.term, LAST_ROUND.weight, 0.0, BETA, 0.0)
            ramp = tuple((arcs.term, arcs.weight) for arcs in rounds)
            problem = Problem(layout.pairs, Colouring(q, 1), energy, DAMPING, False, way, ramp)
            return solve(problem, Schedule(len(ramp), INNER_STEPS, sweeps=0), q).tangents

        trust = 0.1 / error.clamp(min=LEAST_ERROR)
        tangents = fit(add(centre, anchor), axis, trust, subtract(offset, anchor), *ROUNDS)
        term = Round(1.0, 0.2).term
        bend = run_stage(curvature_vector, layout.pairs, term, tangents, q, CURVATURE_WINDOW)
        # Blur draws an edge toward the centre of its bend, by variance / (2 × radius).
        target = subtract(tangents.point, scale(bend, self._variance / 2))
        tangents = fit(target, tangents.axis, 1.0, None, LAST_ROUND)
        bend = run_stage(curvature_vector, layout.pairs, term, tangents, q, CURVATURE_WINDOW)
        result = *tangents.axis, *subtract(tangents.point, centre), (dot(bend, bend) + TINY).sqrt()
        return torch.stack([layout.unpack(x) for x in result], 1)
