"""All that the panel knows and does for one picture or volume. It needs no display."""

import os
import traceback
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np

from curvnet.errors import PathLike, ResultWarning
from curvnet.graph.graph import Graph
from curvnet.io.atomic import atomic_output, check_suffix
from curvnet.kernels.blocks import whole_of
from curvnet.napari.background import BackgroundThread, Post, Watch
from curvnet.napari.corrections import Correction, at_place, deletion, joining, verdict
from curvnet.napari.curves import Curves
from curvnet.napari.marks import Marks, refined, tuned_to
from curvnet.napari.mending import Profile, followed, is_unsaved, profile_of, taught, unsaved
from curvnet.napari.settings import PanelSettings, command_line
from curvnet.napari.shown import Corrections, Shown, shown_at
from curvnet.napari.subject import Picked, Subject, subject_of
from curvnet.napari.tracer import Tracer
from curvnet.pipeline.masks import SolvedMask
from curvnet.pipeline.segmentation import segmentation_of
from curvnet.pipeline.solved import Solved


class Session:
    """Its methods are for the main thread. They return at once, and `changed` is called whenever
    there is news. A task that fails or is cancelled leaves the curves and corrections as they were.

    Attributes:
        settings: As they were last asked for.
        report: What the last action did, and `error` why it failed.
        tuned: The model that was last tuned, in a temporary file, until it is saved.
        clicks: The voxels of the last path's ends. With only one, the second is awaited.
        profile, segmentation: As they were last asked for.
    """

    def __init__(self, post: Post, changed: Callable[[], None] = lambda: None) -> None:
        self.changed, self.settings, self.report, self.error = changed, PanelSettings(), "", ""
        self.subject: Subject | None = None
        self.tracer: Tracer | None = None
        self.shown: Shown | None = None
        self.tuned: Path | None = None
        self.corrections: Corrections = ()
        self.clicks: list[np.ndarray] = []
        self.profile: Profile | None = None
        self.segmentation: np.ndarray | None = None
        self._doubt: int | None = None
        # Each step back: the corrections before it, and the trace if a lesson replaced that.
        self._history: list[tuple[Corrections, Tracer | None]] = []
        self._about_trace: list[ResultWarning] = []
        self._about_action: list[ResultWarning] = []
        self._exact, self._is_sliding = PanelSettings(), False
        # The detector runs in one thread, so that the other can answer a slider meanwhile.
        self._slow, self._quick = (
            BackgroundThread(post, lambda: self.changed(), self._fail) for _ in "sq"
        )

    @property
    def activity(self) -> tuple[str, float | None] | None:
        return self._slow.activity or self._quick.activity

    @property
    def is_occupied(self) -> bool:
        """Whether Trace, Tune or Refine is under way, which a slider must not cut short."""
        return self._slow.activity is not None and not self._is_sliding

    @property
    def is_opened(self) -> bool:
        """Whether the curves are a tracing's, and not the detector's."""
        return any(x.action == "replace" for x in self.corrections)

    @property
    def can_undo(self) -> bool:
        return bool(self._history)

    @property
    def warnings(self) -> list[ResultWarning]:
        missed = self.shown.missed if self.shown else 0
        joins = ResultWarning(
            f"{missed} of your joins have no curves at these settings",
            "they are kept for others",
            "missed joins",
        )
        notes = self.subject.notes if self.subject else ()
        warnings = [] if self.is_opened else self._about_trace
        return [*notes, *warnings, *self._about_action, *[joins] * bool(missed)]

    def trace(self, picked: Picked, settings: PanelSettings) -> None:
        """Trace anew, keeping the corrections. An opened tracing is replaced by the result."""

        def done(tracer: Tracer) -> None:
            actions = [x.action for x in self.corrections]
            if "replace" in actions:
                self._correct(self.corrections[: actions.index("replace")])
            self._adopt(tracer)

        self._begin("Reading the scan", partial(_traced, picked, settings), done)

    def adjust(self, **sliders: float | None) -> None:
        """Set `sensitivity`, `min_length` or `prune`."""
        values: Any = sliders
        before, self.settings, self.error = self.settings, replace(self.settings, **values), ""
        if self.subject is not None:
            self._show(hurried=True)
        is_same = replace(before, prune=None) == replace(self.settings, prune=None)
        if self.tracer is not None and not self.is_opened and not is_same:
            self._catch_up(self.tracer)
        self.changed()

    def cancel(self) -> None:
        """The sliders go back to the last curves that were complete."""
        self._stop()
        self.report = "Cancelled."
        self.changed()

    def close(self) -> None:
        self._slow.cancel()
        self._quick.cancel()

    def delete(self, branches: Sequence[int]) -> None:
        curves = self.curves()
        self._add(deletion(curves.graph, branches, curves.geometry.spacing))

    def join(self, branches: Sequence[int]) -> None:
        curves = self.curves()
        link = joining(curves.graph, branches, curves.geometry.spacing)
        if self.tracer is not None:
            return self._follow(link.graph.points.numpy()[[0, -1]], link)
        self._add(link)
        message = "the join is straight, since the image has not been traced"
        self._about_action = [ResultWarning(message, "press Trace before Edit", "straight join")]
        return None

    def click_path(self, voxel: np.ndarray) -> None:
        """At every second click, the path from the one before is traced and added."""
        spacing = self.curves().geometry.spacing
        self.clicks = [*self.clicks[: len(self.clicks) % 2], voxel]
        self.report = "Click the path's other end."
        if len(self.clicks) == 2:
            self._follow(np.multiply(self.clicks, spacing), None)

    def cut(self, voxel: np.ndarray) -> None:
        self._add(at_place("cut", voxel, self.curves().geometry.spacing))

    def set_root(self, voxel: np.ndarray) -> None:
        self._add(at_place("root", voxel, self.curves().geometry.spacing))

    @property
    def doubt(self) -> np.ndarray | None:
        """The points of the doubtful link that is being judged."""
        doubts = [] if self.shown is None or self._quick.activity else self.shown.doubts
        return None if self._doubt is None or not doubts else doubts[self._doubt % len(doubts)]

    def next_doubt(self) -> None:
        self.curves()
        self._doubt = 0 if self._doubt is None else self._doubt + 1
        self.report = "No link is doubtful." * (self.doubt is None)

    def stop_judging(self) -> None:
        self._doubt = None

    def judge(self, accept: bool) -> None:
        """The next doubtful link then takes its turn."""
        curves = self.curves()
        if (nodes := self.doubt) is None:
            raise ValueError("no doubtful link is shown; press Next doubt")
        self._add(verdict(curves.graph, nodes, accept, curves.geometry.spacing))

    def learn(self, picked: Picked) -> None:
        """Trace with a model that leaves out what is like the deleted branches."""
        curves, corrections, settings = self.curves(), self.corrections, self.settings

        def work(solved: Solved | SolvedMask, watch: Watch) -> Tracer:
            model = taught(curves, solved, corrections)
            return _traced(picked, replace(settings, model=model), watch)

        def done(tracer: Tracer) -> None:
            self._history.append((self.corrections, self.tracer))
            self.tuned = tracer.settings.model
            self._adopt(tracer)
            self.report = "The model has learned from your deletions. Save > Model keeps it."

        self._with_image("Learning from your deletions", work, done)

    def show_profile(self, branches: Sequence[int]) -> None:
        """Of one selected branch, or else of the path between the last two clicks."""
        curves = self.curves()
        places = [x * curves.geometry.spacing for x in self.clicks]
        if len(branches) == 1:
            nodes = curves.graph.polylines()[branches[0]]
            places = [
                *curves.graph.points[nodes[np.linspace(0, len(nodes) - 1, 4).astype(int)]].numpy()
            ]
        if len(places) < 2:
            raise ValueError("select one branch, or click the two ends of a path")

        def done(profile: Profile) -> None:
            self.profile, self.report = profile, profile.report

        self._with_image("Measuring", lambda x, _: profile_of(curves, x, places), done)

    def segment(self) -> None:
        curves = self.curves()

        def work(solved: Solved | SolvedMask, _: Watch) -> np.ndarray:
            whole = whole_of(curves.geometry.shape)
            return segmentation_of(curves.graph, solved, is_whole=False)[whole]

        self._with_image("Segmenting", work, partial(setattr, self, "segmentation"))

    def undo(self) -> None:
        if self._history:
            self.corrections, tracer = self._history.pop()
            self.report, self._about_action = "", []
            if tracer is None:
                return self._show()
            self.tuned = tracer.settings.model if is_unsaved(tracer.settings.model) else None
            self._adopt(tracer)
        return None

    def take(self, picked: Picked, marks: Marks) -> None:
        """Show an opened tracing, unchanged, in place of the detector's curves."""

        def work(_: Watch) -> tuple[Subject, Graph]:
            subject = self.subject or subject_of(picked)
            return subject, marks.graph(subject.geometry)

        def done(answer: tuple[Subject, Graph]) -> None:
            self.subject, graph = answer
            self._add(Correction("replace", graph, self.subject.geometry.spacing))

        self._begin("Placing the tracing", work, done)

    def refine(self, picked: Picked, settings: PanelSettings, marks: Marks) -> None:
        """Move the marks onto the vessels. Strokes are added, and a tracing replaces the curves."""
        known, is_same = self.tracer, settings == self.settings

        def work(watch: Watch) -> tuple[Tracer, Graph, str, list[ResultWarning]]:
            subject = subject_of(picked)
            marks.graph(subject.geometry)  # Marks that are of no use fail before the long work.
            is_kept = known and is_same and known.subject.is_like(subject)
            tracer = known if known and is_kept else _traced(picked, settings, watch)
            return tracer, *refined(marks, tracer, settings, watch)

        def done(answer: tuple[Tracer, Graph, str, list[ResultWarning]]) -> None:
            tracer, graph, report, warnings = answer
            if tracer is not known:
                self._adopt(tracer)
            action: Literal["add", "replace"] = "add" if marks.tracing is None else "replace"
            self._add(Correction(action, graph, tracer.geometry.spacing))
            self.report, self._about_action = report, warnings

        self._begin("Refining", work, done)

    def tune(self, picked: Picked, marks: Marks) -> None:
        """Tune a model to the marks, and trace with it."""
        prune = self.settings.prune

        def work(watch: Watch) -> tuple[Path, str, list[ResultWarning]]:
            if picked.is_labels:
                raise ValueError(
                    "Tune needs an image, but this is a mask; choose the image's layer"
                )
            model, warnings = tuned_to(marks, subject_of(picked), watch)
            return unsaved(model), str(model.report), warnings

        def done(answer: tuple[Path, str, list[ResultWarning]]) -> None:
            self.tuned, report, warnings = answer
            self.trace(picked, PanelSettings(model=self.tuned, prune=prune))
            self.report, self._about_action = report, warnings

        self._begin("Tuning", work, done)

    def curves(self) -> Curves:
        """The curves that are shown. It raises while they are only a draft."""
        if self.shown is None:
            raise ValueError("there are no curves yet; press Trace")
        if self.shown.is_draft or self._quick.activity:
            raise ValueError("the curves are not complete yet; try again in a moment")
        return self.shown.curves

    def model_file(self) -> Path:
        """The file that Save > Model copies: a tuned model not saved yet, or the one in use."""
        used = self.settings.model
        if (path := used if is_unsaved(used) else self.tuned or used) is None:
            raise ValueError("the model is the shipped one; draw a few strokes and press Tune")
        return path

    def save_model(self, path: PathLike) -> None:
        """From then on the settings and the copied command name this file."""
        source = self.model_file()
        check_suffix(path, (".safetensors",))
        content = source.read_bytes()
        with atomic_output(path) as temporary:
            temporary.write_bytes(content)
        if self.settings.model == source:
            self.settings = replace(self.settings, model=Path(path).absolute())
        self.tuned = None if self.tuned == source else self.tuned

    def command(self) -> tuple[str, list[str]]:
        """The command line that repeats the settings, and what it leaves out."""
        if self.tracer is None:
            raise ValueError("there are no settings to repeat yet; press Trace")
        if is_unsaved(self.settings.model):
            raise ValueError("the command needs the tuned model as a file; save the model first")
        subject, gaps = self.tracer.subject, []
        if not isinstance(subject.scan, Path):
            gaps.append("No file holds just what this layer shows: save it, and name it for SCAN.")
        if self.corrections:
            gaps.append("The command repeats the settings, and not your corrections.")
        return command_line(subject, self.settings), gaps

    def _follow(self, ends: np.ndarray, link: Correction | None) -> None:
        curves = self.curves()

        def done(answer: tuple[Correction | None, list[ResultWarning]]) -> None:
            if answer[0] is not None:
                self._add(answer[0])
            self.report = "The curves hold this path already." * (answer[0] is None)
            self._about_action = answer[1]

        self._with_image("Following the image", lambda x, _: followed(curves, x, ends, link), done)

    def _with_image(
        self,
        name: str,
        work: Callable[[Solved | SolvedMask, Watch], Any],
        done: Callable[[Any], None],
    ) -> None:
        tracer, settings = self.tracer, self.settings
        if tracer is None:
            raise ValueError("this needs what the detector sees in the image; press Trace first")
        self._begin(name, lambda watch: work(tracer.solve(settings, watch), watch), done)

    def _begin(self, name: str, work: Callable[[Watch], Any], done: Callable[[Any], None]) -> None:
        self._stop()
        self.report, self.error, self._about_action, self._is_sliding = "", "", [], False
        self._slow.start(name, work, done)
        self.changed()

    def _stop(self) -> None:
        self._slow.cancel()
        if self.tracer is not None and not self.tracer.knows(self.settings):
            self.settings = self.settings.with_sliders_of(self._exact)
            self._show()

    def _fail(self, error: Exception) -> None:
        self.error = described(error)
        if self.settings != self.settings.with_sliders_of(self._exact):
            self._stop()

    def _adopt(self, tracer: Tracer) -> None:
        self.tracer, self.subject, self._about_trace = tracer, tracer.subject, tracer.warnings
        self.settings = self._exact = tracer.settings
        self._show()

    def _add(self, correction: Correction) -> None:
        self.report, self.error = "", ""
        self._correct((*self.corrections, correction))
        self._show()

    def _correct(self, corrections: Corrections) -> None:
        self._history.append((self.corrections, None))
        self.corrections = corrections

    def _catch_up(self, tracer: Tracer) -> None:
        """Solve at the sliders' sensitivity, and then see which warnings hold there."""
        settings, self._is_sliding = self.settings, True

        def solved(_: object) -> None:
            if self.shown is not None and self.shown.is_draft and not self._quick.activity:
                self._show()
            self._slow.start("Checking the result", check, checked)

        def check(watch: Watch) -> list[ResultWarning]:
            self._quick.wait()
            return tracer.warnings_at(settings, watch)

        def checked(warnings: list[ResultWarning]) -> None:
            self._about_trace = warnings

        def solve(watch: Watch) -> None:
            # What is shown comes first, and a slider that is still moving cancels this meanwhile.
            self._quick.wait()
            watch("Fitting curves", None)
            tracer.solve(settings, watch)

        self._slow.start("Fitting curves", solve, solved)

    def _show(self, hurried: bool = False) -> None:
        """If `hurried`, a draft comes first wherever the graph would have to be linked."""
        assert self.subject is not None
        state = self.subject, self.tracer, self.settings, self.corrections, hurried

        def done(shown: Shown | None) -> None:
            self.shown = shown or (self.shown and replace(self.shown, is_draft=True))
            if shown is not None and not shown.is_draft:
                self._exact = shown.settings
            elif self.tracer is not None and self.tracer.knows(self.settings):
                self._show()

        self._quick.start("Linking curves", lambda _: shown_at(*state), done)
        self.changed()


def described(error: Exception) -> str:
    """One line. An error that is not the input's fault also goes to the console in full."""
    if isinstance(error, MemoryError) or "DefaultCPUAllocator" in str(error):
        return "out of memory; close other layers, or use the command with a smaller --memory"
    if isinstance(error, ValueError | OSError) and not os.environ.get("CURVNET_DEBUG"):
        return str(error)
    traceback.print_exception(error)
    return f"{type(error).__name__}: {error}"


def _traced(picked: Picked, settings: PanelSettings, watch: Watch) -> Tracer:
    subject = subject_of(picked)
    if picked.is_labels:
        settings = PanelSettings("labels", min_length=settings.min_length, prune=settings.prune)
    return Tracer(subject, settings, watch)
