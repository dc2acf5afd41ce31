"""A solved scan, kept so that a slider repeats only the stages that it changes."""

import math
from dataclasses import replace

import numpy as np
from scipy.special import expit, logit

from curvnet.detectors.detector import Detector
from curvnet.errors import ResultWarning
from curvnet.graph.geometry.shaping import with_geometry
from curvnet.graph.graph import Graph
from curvnet.graph.topology.surroundings import Support
from curvnet.graph.tracing import MIN_LENGTH, THRESHOLD, Linking
from curvnet.labels.snapping import REACH
from curvnet.napari.background import Watch
from curvnet.napari.settings import PanelSettings
from curvnet.napari.subject import Subject
from curvnet.pipeline.choice import VesselChoice
from curvnet.pipeline.masks import SolvedMask
from curvnet.pipeline.opening.scan import open_scan
from curvnet.pipeline.rough_tracings import Refinement, snap
from curvnet.pipeline.run import report, solve, traced
from curvnet.pipeline.solved import Solved, SolvedWhole, with_sensitivity
from curvnet.pipeline.tiles.sizing import Tiling

# How many graphs are remembered, so that moving a slider back answers at once.
KEPT_GRAPHS = 32
# A draft never uses pixels with a lower probability than this, which keeps it quick.
LEAST_DRAFT_Q = 0.005
_PASSES = {"read": "Reading tiles", "solve": "Tracing tiles"}


class Tracer:
    """`solve`, `refine` and `warnings_at` run the detector, and belong on one thread.

    Attributes:
        settings, warnings: Those of the first run.
    """

    def __init__(self, subject: Subject, settings: PanelSettings, watch: Watch) -> None:
        self.subject, self.settings = subject, settings
        self._enter(watch, "Reading the scan", 0.05)
        self._tiling = Tiling(progress=self._report_pass)
        names = "model", "polarity", "radii", "sensitivity", "kind"
        choice = VesselChoice(**{x: getattr(settings, x) for x in names})
        self._about_scan: list[ResultWarning] = []
        scan = open_scan(
            subject.scan,
            choice.named(),
            self._tiling,
            subject.part,
            unit=subject.unit,
            warn=self._about_scan.append,
        )
        self._choice, self._scan, scan = choice, scan, choice.as_searched(scan)
        self.geometry, method = scan.geometry, choice.for_scan(scan)
        if isinstance(method, Detector):
            self._enter(watch, "Looking for vessels", 0.1)
            # So that Cancel need not wait for the whole network.
            for module in (*method.front_end.modules(), method.layer):
                module.register_forward_pre_hook(lambda *_: self._watch(*self._stage))
        self._first = solve(scan, method, self._tiling)
        self._solved = {settings.sensitivity: self._first}
        self._graphs: dict[tuple[float | None, float | None], Graph] = {}
        self._enter(watch, "Linking curves", 0.7)
        self.warnings = self.warnings_at(settings, watch)

    def _report_pass(self, name: str, share: float) -> None:
        # `graph` links without a watch of its own, and the last one may be a cancelled job's.
        if name != "link":
            self._enter(self._watch, _PASSES.get(name, "Surveying"), share)

    @property
    def is_mask(self) -> bool:
        return isinstance(self._first, SolvedMask)

    @property
    def usual_min_length(self) -> float:
        """The `min_length` that applies until the user sets one."""
        if isinstance(self._first, SolvedMask):
            return 0
        return self._first.detector.tracing.get("min_length", MIN_LENGTH)

    def brightest(self, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        """The voxel on a line of sight that looks most like a vessel."""
        first = self._first
        view = first.grey() if isinstance(first, SolvedMask) else first.sampler()
        line = np.linspace(start, end, 2 + int(np.linalg.norm(end - start)))
        return line[view.at(line * view.stretch).argmax()]

    def knows(self, settings: PanelSettings) -> bool:
        """Whether `graph` can answer without `solve`."""
        return _key(settings) in self._graphs or settings.sensitivity in self._solved

    def solve(self, settings: PanelSettings, watch: Watch) -> Solved | SolvedMask:
        """The scan at this sensitivity. A whole scan keeps its evidence, and tiles do not."""
        self._watch = watch
        if settings.sensitivity not in self._solved:
            first = solved = self._first
            if isinstance(first, Solved):
                self._enter(watch, "Fitting curves", 0.4)
                detector = with_sensitivity(first.detector, settings.sensitivity or 1.0)
                choice = replace(self._choice, sensitivity=settings.sensitivity)
                scan = choice.as_searched(self._scan)
                known = (x for x in self._solved.values() if isinstance(x, SolvedWhole))
                earlier = next(
                    (x for x in known if scan is self._scan and x.serves(detector)), None
                )
                solved = solve(scan, detector, self._tiling, earlier=earlier)
            # An estimate is many times the size of its scan, so only two are kept.
            self._solved = {self.settings.sensitivity: first, settings.sensitivity: solved}
        return self._solved[settings.sensitivity]

    def refine(self, rough: Graph, settings: PanelSettings, watch: Watch) -> Refinement:
        if isinstance(first := self._first, SolvedMask):
            raise ValueError("Refine needs an image, but this is a mask; choose the image's layer")
        self._enter(watch, "Moving the marks onto the vessels", 0.3)
        model = with_sensitivity(first.detector, settings.sensitivity or 1.0)
        return snap(rough, first.scan, model, self._tiling, REACH, earlier=first)

    def graph(self, settings: PanelSettings, may_link: bool = True) -> Graph | None:
        """The command's graph before it is pruned, or None if that needs `solve`.

        Without `may_link` it does no work, and gives only a graph that it remembers.
        """
        graph, solved = self._graphs.get(_key(settings)), self._solved.get(settings.sensitivity)
        if graph is None and may_link and solved is not None:
            graph = traced(solved, Linking(min_length=settings.min_length))
            self._graphs = dict([*self._graphs.items(), (_key(settings), graph)][-KEPT_GRAPHS:])
        return graph

    def draft(self, settings: PanelSettings) -> Graph | None:
        """A quick stand-in for `graph`, which does not run the layer again.

        It takes the probabilities of the nearest sensitivity that was solved, and shifts them as
        the new one would shift the evidence. Its radii are not measured, nor its axes smoothed.
        """
        wanted = math.log(settings.sensitivity or 1)
        changes = {wanted - math.log(x or 1): solved for x, solved in self._solved.items()}
        change = min(changes, key=abs)
        if not isinstance(solved := changes[change], SolvedWhole):
            return None
        shift = solved.detector.constants.sensitivity_gain * change
        sites = solved.sites(max(LEAST_DRAFT_Q, expit(logit(THRESHOLD) - shift)))
        sites = sites._replace(q=expit(logit(sites.q) + shift))
        linking = Linking(min_length=settings.min_length).with_defaults(solved.detector.tracing)
        topology = linking.connect(Support(sites, self.geometry.shape), solved.spacing)
        return with_geometry(topology, solved.spacing, None, tubes=False)

    def warnings_at(self, settings: PanelSettings, watch: Watch) -> list[ResultWarning]:
        """The command's warnings at these settings."""
        solved, linking = self.solve(settings, watch), Linking(min_length=settings.min_length)
        graph = self.graph(settings)
        self._enter(watch, "Checking the result", 0.9)
        return [*self._about_scan, *report(graph, solved, linking).warnings]

    def _enter(self, watch: Watch, text: str, share: float | None) -> None:
        self._watch, self._stage = watch, (text, share)
        watch(text, share)


def _key(settings: PanelSettings) -> tuple[float | None, float | None]:
    return settings.sensitivity, settings.min_length
