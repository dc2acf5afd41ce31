"""The search of `tune`: which settings make a model trace some labelled images best.

λ is the cost of calling a pixel part of a curve. A shift is added to every λ, so it acts as a
threshold. Coarseness lowers λ for thick curves, or if it is negative for fine ones.
"""

import copy
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from curvnet.detectors.constants import constants_of, restore_constants
from curvnet.detectors.model import Model
from curvnet.detectors.settings import GENERAL
from curvnet.detectors.vessels import SITE_UNARY
from curvnet.frontends.shipped.front_end import ShippedFrontEnd
from curvnet.graph.graph import Graph
from curvnet.graph.topology.beam import MAX_GAP
from curvnet.graph.topology.cleaning import drop_specks
from curvnet.graph.topology.connection import candidates, decided, finished
from curvnet.graph.topology.energy import WEIGHTS
from curvnet.graph.tracing import (
    MIN_LENGTH,
    THRESHOLD,
    TUNED_WEIGHT,
    Linking,
)
from curvnet.io.geometry import Geometry
from curvnet.labels.example import Example
from curvnet.labels.truth import Truth
from curvnet.metrics.lines import LineCounts
from curvnet.pipeline.opening.images import Image
from curvnet.pipeline.opening.scan import Scan
from curvnet.pipeline.run import link, shape
from curvnet.pipeline.solved import Kept, Solved, SolvedWhole
from curvnet.tuning.threshold import best_shift

# The values that are tried. The shift is raised and lowered step by step, for as long as that
# helps.
COARSENESS = 0.0, 1.0, 2.0, -1.0
SHIFT_STEP = 0.75
JOIN_CHANGES, LENGTHS = (0.0, 1.5, -1.0), (MIN_LENGTH, 12.0, 30.0, 75.0)
# One image is a small sample, so its best F-score is partly luck. A trial therefore loses merit for
# the square of its shift, and for the log of the ratio of found to labelled pieces. In 2D it gains
# merit for coarseness, which holds up better on fainter and more cluttered pictures.
SHIFT_COST, PIECES_COST, COARSENESS_GAIN = 0.003, 0.01, 0.015
# After a λ-mapping, other settings of tracing than the default must gain this much.
TRACING_LEAD = 0.015


class Trial(NamedTuple):
    """Settings of a `Model`, and how it did with them."""

    coarseness: float
    shift: float
    join_change: float
    min_length: float
    counts: LineCounts
    pieces_ratio: float
    """Of the found pieces to the labelled ones."""

    def merit(self, dimensions: int) -> float:
        """The F-score, adjusted toward settings that are likely to hold on other images."""
        coarseness, pieces = self.coarseness, abs(math.log(self.pieces_ratio))
        gain = COARSENESS_GAIN * (coarseness if dimensions == 2 else -abs(coarseness))
        return self.counts.f + gain - SHIFT_COST * self.shift**2 - PIECES_COST * pieces

    def applied_to(self, model: Model) -> Model:
        own = {} if self.min_length == MIN_LENGTH else {"min_length": self.min_length}
        if self.join_change:
            own[TUNED_WEIGHT] = round(WEIGHTS[model.dimensions].join + self.join_change, 2)
        return with_settings(model, coarseness=self.coarseness, shift=self.shift, tracing=own)


def with_settings(model: Model, spacing: Sequence[float] | None = None, **changes: object) -> Model:
    """A copy with the same weights and constants, on the same device and in eval mode.

    It skips no background, since a shift or a mapping may bring out what the look passes over.
    """
    with torch.random.fork_rng(devices=[]):
        other = Model(replace(copy.deepcopy(model.settings), **changes), spacing=spacing)  # type: ignore[arg-type]
    restore_constants(other, constants_of(model))
    if isinstance(other.front_end, ShippedFrontEnd):
        other.front_end.search_everywhere()
    state = other.state_dict()
    for name, known in model.state_dict().items():
        if ".preferences." not in name:
            state[name] = known
        elif name in state:  # The number of mappings may have changed.
            state[name][: len(known)] = known[: len(state[name])]
    other.load_state_dict(state)
    return other.to(next(model.parameters()).device).eval().requires_grad_(False)


def scan_of(example: Example, model: Model) -> Scan:
    """The example's image as the pipeline takes it, with lengths in the finest spacing."""
    planes = list(example.image.numpy()) * (model.channels // len(example.image) or 1)
    return Scan(Image(planes), Geometry(example.ignore.shape, example.stretch))


def solve_all(model: Model, examples: Sequence[Example]) -> list[SolvedWhole]:
    """Run the model on each example, at that example's spacing."""
    device = next(model.parameters()).device
    models = {x: with_settings(model, x) for x in {x.stretch for x in examples}}
    return [SolvedWhole.of(scan_of(x, model), models[x.stretch], Kept(), device) for x in examples]


def curves_of(solved: Sequence[Solved]) -> list[Graph]:
    return [shape(link(x, Linking()), x) for x in solved]


class Scorer:
    """Scores settings on labelled examples.

    Args:
        on_step: Is called after each step of work, to show progress.
    """

    def __init__(
        self, examples: Sequence[Example], on_step: Callable[[], None] = lambda: None
    ) -> None:
        self.examples, self.truths, self._on_step = examples, list(map(Truth, examples)), on_step

    def score(self, graphs: Sequence[Graph]) -> LineCounts:
        return LineCounts.total(map(Truth.compare, self.truths, graphs))

    @torch.no_grad()
    def trials(
        self,
        model: Model,
        coarseness: Sequence[float] = COARSENESS,
        solved: Sequence[SolvedWhole] = (),
    ) -> list[Trial]:
        """Score a model at each coarseness, with a range of shifts and settings of tracing.

        λ is linear in the shift and the coarseness. So the network runs only once or twice on each
        image, and every other λ is worked out from those runs. `solved` may hold the first of them,
        by the model with no shift or coarseness.
        """
        model = with_settings(model, shift=0.0, coarseness=0.0, tracing={})
        solved, trials = solved or solve_all(model, self.examples), []
        if model.settings.front_end != GENERAL or not any(coarseness):
            return self._try_shifts(solved, [x.unary for x in solved], 0.0)
        coarse = [
            with_settings(model, x.spacing, coarseness=1.0).evidence(x.pixels.to(x.unary)).unary
            for x in solved
        ]
        for amount in coarseness:
            pairs = zip((x.unary for x in solved), coarse, strict=True)
            trials += self._try_shifts(solved, [x + amount * (y - x) for x, y in pairs], amount)
        return trials

    def with_best_tracing(self, model: Model, solved: Sequence[Solved]) -> Model:
        """The model, which has solved the examples, with the settings of tracing that suit it."""
        trials = self._try_tracing(solved, 0.0, 0.0)
        merits = [x.merit(model.dimensions) - TRACING_LEAD * (x is not trials[0]) for x in trials]
        return trials[np.argmax(merits)].applied_to(model)

    def _try_shifts(
        self, solved: Sequence[SolvedWhole], unaries: list[Tensor], coarseness: float
    ) -> list[Trial]:
        trials: list[Trial] = []
        dimensions = len(solved[0].spacing)

        def merit_at(shift: float) -> float | None:
            pairs = zip(solved, unaries, strict=True)
            shifted = (one.again(one.detector, unary + shift) for one, unary in pairs)
            trials.extend(more := self._try_tracing(shifted, coarseness, shift))
            # While nothing is found, only a lower λ can help.
            if shift < 0 and not any(x.counts.found for x in more):
                return None
            return max(x.merit(dimensions) for x in more)

        # A lower shift would make half of the pixels candidates. The layer would then fill the
        # background with curves, which is very slow.
        lowest = SITE_UNARY - min(float(unary.median()) for unary in unaries)
        merit_at(0.0)
        for step in (SHIFT_STEP, -SHIFT_STEP):
            best = max(x.merit(dimensions) for x in trials)
            best_shift(merit_at, best, step, patience=2, lowest=lowest)
        return trials

    def _try_tracing(
        self, solved: Iterable[Solved], coarseness: float, shift: float
    ) -> list[Trial]:
        """One trial for each weight of a join and `min_length`, at this coarseness and shift.

        Shaping the curves would hardly change the score, so it is skipped.
        """
        graphs: dict[tuple[float, float], list[Graph]] = {}
        for one in solved:
            support, stretch = one.support(THRESHOLD), np.array(one.spacing)
            weights = WEIGHTS[len(stretch)]
            sure, links = candidates(support, one.spacing, THRESHOLD, MAX_GAP, MIN_LENGTH, weights)
            for change in JOIN_CHANGES:
                graph = decided(
                    sure, links, stretch, weights._replace(join=weights.join + change)
                ).graph
                graph = finished(graph, stretch, MAX_GAP, MIN_LENGTH)
                for length in LENGTHS:
                    graphs.setdefault((change, length), []).append(
                        drop_specks(graph, length, stretch)
                    )
        self._on_step()
        labelled, trials = 1 + sum(x.pieces for x in self.truths), []
        for tracing, found in graphs.items():
            pieces = 1 + sum(map(Truth.pieces_of, self.truths, found))
            trials.append(Trial(coarseness, shift, *tracing, self.score(found), pieces / labelled))
        return trials
