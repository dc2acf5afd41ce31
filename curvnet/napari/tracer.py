"""One run of the pipeline, kept so that a slider repeats only the steps that it changes."""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from scipy.special import expit, logit
from torch import Tensor

from curvnet.detectors.detector import Detector
from curvnet.fields import Evidence
from curvnet.graph.graph import Graph
from curvnet.graph.tracing import MIN_LENGTH, Linking
from curvnet.io.geometry import Geometry
from curvnet.napari.background import Watch
from curvnet.napari.settings import PanelSettings
from curvnet.napari.subject import Subject
from curvnet.pipeline.api import run
from curvnet.pipeline.choice import VesselChoice
from curvnet.pipeline.diagnostics import warnings_about
from curvnet.pipeline.masks import MaskJob
from curvnet.pipeline.opening.scan import open_input, spacing_is_known
from curvnet.pipeline.result import Result, job_and_linking, revised
from curvnet.pipeline.rough_tracings import with_faint_sites
from curvnet.pipeline.solved import WholeJob
from curvnet.pipeline.tiles.sizing import Tiling
from curvnet.pipeline.tiles.solved import TiledJob

# How many graphs are remembered, so that moving a slider back answers at once.
KEPT_GRAPHS = 32
# A draft never uses pixels with a lower probability than this, which keeps it quick.
LEAST_DRAFT_Q = 0.005
_PASSES = {"read": "Reading tiles", "solve": "Tracing tiles"}


@dataclass(frozen=True)
class _Choice(VesselChoice):
    """The command's choice of a detector, which is shown to `prepare` before it runs."""

    prepare: Callable[[Detector], None] = lambda _: None

    def detector(self, spacing: Sequence[float]) -> Detector:
        self.prepare(detector := super().detector(spacing))
        return detector


class Tracer:
    """`solve` and `doubts` run the detector, and belong on one thread. The rest may use another.

    Attributes:
        warnings: Those of the first run.
    """

    def __init__(self, subject: Subject, settings: PanelSettings, watch: Watch) -> None:
        self.subject, self.settings, self._watch = subject, settings, watch
        self._stage: tuple[str, float | None] = "Reading the scan", 0.05
        self._seen: tuple[Tensor, Evidence] | None = None
        self.warnings: list[str] = []
        self._first = self._run(settings, self.warnings.append)
        self._solved = {settings.sensitivity: self._first}
        self._graphs = {_key(settings): self._first.traced}

    @property
    def is_mask(self) -> bool:
        return isinstance(job_and_linking(self._first)[0], MaskJob)

    @property
    def usual_min_length(self) -> float:
        """The `min_length` that applies until the user sets one."""
        job = job_and_linking(self._first)[0]
        return 0 if isinstance(job, MaskJob) else job.detector.tracing.get("min_length", MIN_LENGTH)

    @property
    def geometry(self) -> Geometry:
        return self._first.geometry

    def knows(self, settings: PanelSettings) -> bool:
        """Whether `graph` can answer without `solve`."""
        return _key(settings) in self._graphs or settings.sensitivity in self._solved

    def solve(self, settings: PanelSettings, watch: Watch) -> Result:
        """The result at this sensitivity. A whole scan keeps its evidence, and tiles do not."""
        if settings.sensitivity not in self._solved:
            self._watch, (job, linking) = watch, job_and_linking(self._first)
            if isinstance(job, WholeJob):
                detector = _with_sensitivity(job.detector, settings.sensitivity or 1.0)
                self._enter("Fitting curves", 0.4)
                result = revised(self._first, job.solved_by(detector), linking)
            else:
                result = self._run(settings, lambda _: None)
            # An estimate is many times the size of its scan, so only two are kept.
            self._solved = {self.settings.sensitivity: self._first, settings.sensitivity: result}
        return self._relinked(self._solved[settings.sensitivity], settings)

    def faint_job(self, sensitivity: float, watch: Watch) -> WholeJob | TiledJob:
        """The scan solved again, keeping unlikely pixels too: Refine may move marks to them."""
        self._watch, job = watch, job_and_linking(self._first)[0]
        if isinstance(job, MaskJob):
            raise ValueError("Refine needs an image, but this is a mask; choose the image's layer")
        detector = _with_sensitivity(job.detector, sensitivity)
        self._enter("Looking for faint vessels", 0.3)
        if isinstance(job, WholeJob):
            return job.solved_by(detector)
        image, _ = open_input(self.subject.scan, detector, self._tiling(), **self.subject.part)
        return with_faint_sites(image, detector, self._tiling(), lambda _: None)

    def graph(self, settings: PanelSettings, may_link: bool = True) -> Graph | None:
        """The command's graph before it is pruned, or None if that needs `solve`.

        Without `may_link` it does no work, and gives only a graph that it remembers.
        """
        graph = self._graphs.get(key := _key(settings))
        if (
            graph is None
            and may_link
            and (result := self._solved.get(settings.sensitivity)) is not None
        ):
            graph = self._relinked(result, settings).traced
            self._graphs = dict([*self._graphs.items(), (key, graph)][-KEPT_GRAPHS:])
        return graph

    def draft(self, settings: PanelSettings) -> Graph | None:
        """A quick stand-in for `graph`, which does not run the layer again.

        It takes the probabilities of the nearest sensitivity that was solved, and shifts them as
        the new one would shift the evidence. Its radii are not measured, nor its axes smoothed.
        """
        wanted = math.log(settings.sensitivity or 1)
        changes = {wanted - math.log(x or 1): result for x, result in self._solved.items()}
        change = min(changes, key=abs)
        job, linking = job_and_linking(self._relinked(changes[change], settings))
        if not isinstance(job, WholeJob):
            return None
        model: Any = job.detector
        shift = model.constants.sensitivity_gain * change
        sites = job.sites(max(LEAST_DRAFT_Q, expit(logit(linking.threshold) - shift)))
        sites = sites._replace(q=expit(logit(sites.q) + shift))
        return linking.graph(sites, job.spacing, tubes=False)

    def doubts(self, settings: PanelSettings, watch: Watch) -> list[str]:
        """The command's warnings at these settings."""
        if self.is_mask or _key(settings) == _key(self.settings):
            return self.warnings
        result = self.solve(settings, watch)
        job, linking = job_and_linking(result)
        assert not isinstance(job, MaskJob)
        self._watch = watch
        self._enter("Checking the result", 0.9)
        spaced = spacing_is_known(result.geometry, self.subject.part)
        return list(warnings_about(result, job, job.detector, linking, spaced))

    def _relinked(self, result: Result, settings: PanelSettings) -> Result:
        job, linking = job_and_linking(result)
        given = settings.min_length
        length = self.usual_min_length if given is None else given
        return revised(result, job, replace(linking, min_length=length))

    def _tiling(self) -> Tiling:
        return Tiling(progress=lambda x, share: self._enter(_PASSES.get(x, "Surveying"), share))

    def _run(self, settings: PanelSettings, warn: Callable[[str], None]) -> Result:
        names = "model", "polarity", "radii", "sensitivity", "kind"
        choice = _Choice(**{x: getattr(settings, x) for x in names}, prepare=self._prepare)
        subject, tiling = self.subject, self._tiling()
        linking = Linking(min_length=settings.min_length)
        self._enter("Reading the scan", 0.05)
        return run(
            subject.scan, choice, tiling, linking, subject.part, unit=subject.unit, warn=warn
        )

    def _enter(self, text: str, share: float | None) -> None:
        self._stage = text, share
        self._watch(text, share)

    def _prepare(self, detector: Detector) -> None:
        """Make the detector check for Cancel before each module, and remember its evidence."""
        for module in detector.modules():
            module.register_forward_pre_hook(lambda *_: self._watch(*self._stage))
        look = detector.front_end.forward

        def forward(image: Tensor, *levels: Any) -> Evidence:
            if self._seen is not None and not levels and _is_same(self._seen[0], image):
                return self._seen[1]
            if levels or self._seen is not None or image.shape[2:] != self.subject.geometry.shape:
                return look(image, *levels)
            self._enter("Looking for vessels", 0.1)
            self._seen = image, look(image)
            self._enter("Fitting and linking curves", 0.6)
            return self._seen[1]

        detector.front_end.forward = forward


def _key(settings: PanelSettings) -> tuple[float | None, float | None]:
    return settings.sensitivity, settings.min_length


def _with_sensitivity(detector: Detector, sensitivity: float) -> Detector:
    """A copy that shares the front-end, and so its remembered evidence: sensitivity acts later."""
    other = copy.copy(detector)
    other.sensitivity = sensitivity
    return other


def _is_same(one: Tensor, other: Tensor) -> bool:
    return one.shape == other.shape and bool(torch.isclose(one, other, 0, 0, equal_nan=True).all())
