"""The search of `tune`: which settings make a model trace some labelled images best."""

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from curvnet.detectors.constants import constants_of, restore_constants
from curvnet.detectors.model import GENERAL, Model
from curvnet.detectors.vessels import SITE_UNARY
from curvnet.fields import Evidence
from curvnet.graph.cleaning import drop_specks
from curvnet.graph.graph import Graph
from curvnet.graph.grouping import group
from curvnet.graph.tracing import (
    MAX_GAP,
    MIN_LENGTH,
    THRESHOLD,
    TUNABLE,
    connect,
    likely_sites,
    trace,
)
from curvnet.tuning.labelled import Labelled
from curvnet.tuning.regions import truth_of
from curvnet.tuning.score import Counts, total

# The values that are tried. A shift goes either way, step by step, while that helps.
COARSENESS = 0.0, 1.0, 2.0, -1.0
SHIFT_STEP, MOST_STEPS = 0.75, 8
GAPS, LENGTHS = (MAX_GAP, 7.0), (MIN_LENGTH, 12.0, 30.0, 75.0)
# One image is a small sample, and its best F is partly luck. So F is charged for the square of the
# shift, and for the log of the ratio between the numbers of found and of labelled pieces. In a
# picture it gains for coarseness, which holds up better on fainter and more cluttered ones.
SHIFT_COST, PIECES_COST, COARSENESS_GAIN = 0.003, 0.01, 0.015


class Trial(NamedTuple):
    """Settings of a `Model`, and how it did with them."""

    coarseness: float
    shift: float
    max_gap: float
    min_length: float
    counts: Counts

    def worth(self, dimensions: int) -> float:
        counts, coarseness = self.counts, self.coarseness
        pieces = abs(math.log((counts.pieces + 1) / (counts.true_pieces + 1)))
        gain = COARSENESS_GAIN * (coarseness if dimensions == 2 else -abs(coarseness))
        return counts.f + gain - SHIFT_COST * self.shift**2 - PIECES_COST * pieces

    def applied_to(self, model: Model) -> Model:
        tracing = {"max_gap": self.max_gap, "min_length": self.min_length}
        own = {name: x for name, x in tracing.items() if x != TUNABLE[name]}
        return with_settings(model, coarseness=self.coarseness, shift=self.shift, tracing=own)


def with_settings(model: Model, spacing: Sequence[float] | None = None, **changes: object) -> Model:
    """A copy with the same weights and constants, on the same device and in eval mode."""
    with torch.random.fork_rng(devices=[]):
        other = Model(replace(copy.deepcopy(model.settings), **changes), spacing=spacing)  # type: ignore[arg-type]
    restore_constants(other, constants_of(model))
    other.load_state_dict(model.state_dict())
    return other.to(next(model.parameters()).device).eval().requires_grad_(False)


class Bench:
    """Labelled images, as from `as_graph`, on which models are scored.

    Args:
        tick: Is called after each step of work.
    """

    def __init__(self, labelled: list[Labelled], tick: Callable[[], None] = lambda: None) -> None:
        self.labelled, self.truths, self._tick = labelled, list(map(truth_of, labelled)), tick

    @torch.no_grad()
    def traced(self, model: Model) -> list[Graph]:
        graphs = [trace(own(image))[0] for own, image in self._each(model)]
        self._tick()
        return graphs

    def score(self, graphs: Sequence[Graph]) -> Counts:
        return total([x.compare(graph) for x, graph in zip(self.truths, graphs, strict=True)])

    def best(self, models: Sequence[Model]) -> Model:
        if len(models) == 1:
            return models[0]
        return max(models, key=lambda model: self.score(self.traced(model)).f)

    @torch.no_grad()
    def trials(self, model: Model, coarseness: Sequence[float] = COARSENESS) -> list[Trial]:
        """Each image meets the network once or twice, since λ is linear in these settings."""
        model = with_settings(model, shift=0.0, coarseness=0.0, tracing={})
        plain = [(own, own.evidence(image)) for own, image in self._each(model)]
        tilts = [torch.zeros(())] * len(plain)
        if model.settings.front_end != GENERAL:
            coarseness = [0.0]
        elif any(coarseness):
            tilted = (
                own.evidence(x) for own, x in self._each(with_settings(model, coarseness=1.0))
            )
            tilts = [x.unary - y.unary for x, (_, y) in zip(tilted, plain, strict=True)]
        trials: list[Trial] = []
        for amount in coarseness:
            pairs = zip(plain, tilts, strict=True)
            fields = [(own, replace(x, unary=x.unary + amount * tilt)) for (own, x), tilt in pairs]
            trials += self._along_shifts(fields, amount, model.dimensions)
        return trials

    def _each(self, model: Model) -> Iterator[tuple[Model, torch.Tensor]]:
        """The model at each image's spacing, and that image."""
        models = {x: with_settings(model, x) for x in {x.stretch for x in self.labelled}}
        for one in self.labelled:
            image = torch.from_numpy(one.image).to(next(model.parameters()).device)
            image = image.expand(3, -1, -1) if model.channels == 3 else image
            yield models[one.stretch], image[None]

    def _along_shifts(
        self, fields: list[tuple[Model, Evidence]], coarseness: float, dimensions: int
    ) -> list[Trial]:
        trials = self._at(fields, coarseness, 0.0)
        # Any lower, and the layer would fill the ground itself with curves, at great cost.
        lowest = SITE_UNARY - min(float(evidence.unary.median()) for _, evidence in fields)
        for step in (SHIFT_STEP, -SHIFT_STEP):
            worse, shifts = 0, step * np.arange(1, MOST_STEPS + 1)
            for shift in shifts[(shifts > lowest) | (step > 0)].tolist():
                best = max(x.worth(dimensions) for x in trials)
                trials += (more := self._at(fields, coarseness, shift))
                # While nothing is found, only a lower λ can help.
                is_blind = step < 0 and not any(x.counts.found for x in more)
                is_better = max(x.worth(dimensions) for x in more) > best
                worse = 0 if is_better or is_blind else worse + 1
                if worse == 2:
                    break
        return trials

    def _at(
        self, fields: list[tuple[Model, Evidence]], coarseness: float, shift: float
    ) -> list[Trial]:
        """The topology alone decides the score, so the curves are not smoothed here."""
        counts: dict[tuple[float, float], list[Counts]] = {}
        for (model, evidence), truth, one in zip(fields, self.truths, self.labelled, strict=True):
            estimate = model.solve(replace(evidence, unary=evidence.unary + shift))
            nodes = group(likely_sites(estimate, 0, THRESHOLD))
            for gap in GAPS:
                graph = connect(nodes, np.array(one.stretch), 1.0, gap, MIN_LENGTH)
                in_voxels = replace(graph, points=graph.points / torch.tensor(one.stretch))
                for length in LENGTHS:
                    kept = drop_specks(in_voxels, length, by_certainty=True)
                    kept = replace(kept, points=kept.points * torch.tensor(one.stretch))
                    counts.setdefault((gap, length), []).append(truth.compare(kept))
        self._tick()
        return [Trial(coarseness, shift, *tracing, total(x)) for tracing, x in counts.items()]
