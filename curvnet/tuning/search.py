"""The search of `tune`: which settings make a model trace some labelled images best.

λ is the cost of calling a pixel part of a curve. A shift is added to every λ, so it acts as a
threshold. Coarseness lowers λ for thick curves, or if it is negative for fine ones.
"""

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
from curvnet.graph.graph import Graph
from curvnet.graph.topology.cleaning import drop_specks
from curvnet.graph.topology.grouping import group
from curvnet.graph.tracing import (
    MAX_GAP,
    MIN_LENGTH,
    THRESHOLD,
    TUNABLE,
    connect,
    likely_sites,
    trace,
)
from curvnet.labels.reading import Labelled
from curvnet.labels.regions import truth_of
from curvnet.labels.truth import Counts, total

# The values that are tried. The shift is raised and lowered step by step, for as long as that
# helps.
COARSENESS = 0.0, 1.0, 2.0, -1.0
SHIFT_STEP, MOST_STEPS = 0.75, 8
GAPS, LENGTHS = (MAX_GAP, 7.0), (MIN_LENGTH, 12.0, 30.0, 75.0)
# One image is a small sample, so its best F-score is partly luck. A trial therefore loses merit for
# the square of its shift, and for the log of the ratio of found to labelled pieces. In 2D it gains
# merit for coarseness, which holds up better on fainter and more cluttered pictures.
SHIFT_COST, PIECES_COST, COARSENESS_GAIN = 0.003, 0.01, 0.015


class Trial(NamedTuple):
    """Settings of a `Model`, and how it did with them."""

    coarseness: float
    shift: float
    max_gap: float
    min_length: float
    counts: Counts

    def merit(self, dimensions: int) -> float:
        """The F-score, adjusted toward settings that are likely to hold on other images."""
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


class Scorer:
    """Scores models on labelled images, whose labels are graphs as from `as_graph`.

    Args:
        on_step: Is called after each step of work, to show progress.
    """

    def __init__(
        self, labelled: list[Labelled], on_step: Callable[[], None] = lambda: None
    ) -> None:
        self.labelled, self.truths, self._on_step = labelled, list(map(truth_of, labelled)), on_step

    @torch.no_grad()
    def traced(self, model: Model) -> list[Graph]:
        graphs = [trace(own(image))[0] for own, image in self._models_and_images(model)]
        self._on_step()
        return graphs

    def score(self, graphs: Sequence[Graph]) -> Counts:
        return total([x.compare(graph) for x, graph in zip(self.truths, graphs, strict=True)])

    def best(self, models: Sequence[Model]) -> Model:
        if len(models) == 1:
            return models[0]
        return max(models, key=lambda model: self.score(self.traced(model)).f)

    @torch.no_grad()
    def trials(self, model: Model, coarseness: Sequence[float] = COARSENESS) -> list[Trial]:
        """Score a model at each coarseness, with a range of shifts and settings of tracing.

        λ is linear in the shift and the coarseness. So the network runs only once or twice on each
        image, and every other λ is worked out from those runs.
        """
        model = with_settings(model, shift=0.0, coarseness=0.0, tracing={})
        plain = [(own, own.evidence(image)) for own, image in self._models_and_images(model)]
        per_coarseness = [torch.zeros(())] * len(plain)
        if model.settings.front_end != GENERAL:
            coarseness = [0.0]
        elif any(coarseness):
            coarse = (
                own.evidence(x)
                for own, x in self._models_and_images(with_settings(model, coarseness=1.0))
            )
            per_coarseness = [x.unary - y.unary for x, (_, y) in zip(coarse, plain, strict=True)]
        trials: list[Trial] = []
        for amount in coarseness:
            pairs = zip(plain, per_coarseness, strict=True)
            fields = [
                (own, replace(x, unary=x.unary + amount * change)) for (own, x), change in pairs
            ]
            trials += self._try_shifts(fields, amount, model.dimensions)
        return trials

    def _models_and_images(self, model: Model) -> Iterator[tuple[Model, torch.Tensor]]:
        """The model at each image's spacing, and that image."""
        models = {x: with_settings(model, x) for x in {x.stretch for x in self.labelled}}
        for one in self.labelled:
            image = torch.from_numpy(one.image).to(next(model.parameters()).device)
            image = image.expand(3, -1, -1) if model.channels == 3 else image
            yield models[one.stretch], image[None]

    def _try_shifts(
        self, fields: list[tuple[Model, Evidence]], coarseness: float, dimensions: int
    ) -> list[Trial]:
        trials = self._try_tracing(fields, coarseness, 0.0)
        # A lower shift would make half of the pixels candidates. The layer would then fill the
        # background with curves, which is very slow.
        lowest = SITE_UNARY - min(float(evidence.unary.median()) for _, evidence in fields)
        for step in (SHIFT_STEP, -SHIFT_STEP):
            worse, shifts = 0, step * np.arange(1, MOST_STEPS + 1)
            for shift in shifts[(shifts > lowest) | (step > 0)].tolist():
                best = max(x.merit(dimensions) for x in trials)
                trials += (more := self._try_tracing(fields, coarseness, shift))
                # While nothing is found, only a lower λ can help.
                finds_nothing = step < 0 and not any(x.counts.found for x in more)
                is_better = max(x.merit(dimensions) for x in more) > best
                worse = 0 if is_better or finds_nothing else worse + 1
                if worse == 2:
                    break
        return trials

    def _try_tracing(
        self, fields: list[tuple[Model, Evidence]], coarseness: float, shift: float
    ) -> list[Trial]:
        """One trial for each `max_gap` and `min_length`, at this coarseness and shift.

        Smoothing the curves would hardly change the score, so it is skipped.
        """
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
        self._on_step()
        return [Trial(coarseness, shift, *tracing, total(x)) for tracing, x in counts.items()]
