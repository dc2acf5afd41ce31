"""The panel: it hands each press to the chosen scan's `Session`, and shows what that holds."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from qtpy.QtCore import QObject, Qt, Signal
from qtpy.QtWidgets import QApplication

from curvnet.napari import dialogs, layers
from curvnet.napari.controls import TOOLS, Controls
from curvnet.napari.marks import Marks
from curvnet.napari.mending import Profile
from curvnet.napari.overlay import Overlay
from curvnet.napari.session import Session, described
from curvnet.napari.settings import PanelSettings, in_panel_words, numbers_in
from curvnet.napari.shown import Shown
from curvnet.napari.subject import Picked
from curvnet.plot.legends import unit_label

# For each scan's layer and each index on it. They outlive a panel, which may be closed.
_OVERLAYS: WeakKeyDictionary[Any, dict[tuple[int, ...], Overlay]] = WeakKeyDictionary()
_FROM_FILE = "from a file…"
# In pixels of the screen. A pointer that moves farther is dragging.
_CLICK_SLACK = 4


class _MainThread(QObject):
    """Calls on the main thread what any thread posts."""

    posted = Signal(object)

    def __init__(self) -> None:
        super().__init__()
        self.posted.connect(self._call, Qt.ConnectionType.QueuedConnection)
        QApplication.instance().aboutToQuit.connect(_close_all)

    def _call(self, function: Callable[[], None]) -> None:
        function()


_main_thread = cache(_MainThread)


def _close_all() -> None:
    for overlays in _OVERLAYS.values():
        for overlay in overlays.values():
            overlay.session.close()


class Panel(Controls):
    """napari makes one for Plugins > Trace (curvnet)."""

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__()
        # napari's proxy wraps a layer anew at each access, so layers could not be compared.
        self.viewer = viewer = getattr(napari_viewer, "__wrapped__", napari_viewer)
        self.overlay: Overlay | None = None
        self._idle = Session(_main_thread().posted.emit)
        self._listed: Shown | None = None
        self._traced: PanelSettings | None = None
        self._doubt: np.ndarray | None = None
        self._profile: Profile | None = None
        self._models: list[Path | None] = [None]
        self._offer(None)

        for button, action in (
            (self.trace, lambda: self.session.trace(self._picked(), self._settings())),
            (self.cancel, lambda: self.session.cancel()),
            (self.tune, lambda: self.session.tune(self._picked(), self._marks())),
            (self.refine, self._refine),
            (self.take, lambda: self.session.take(self._picked(), self._marks())),
            (self.new_strokes, self._add_strokes),
            (self.delete, lambda: self.session.delete(self.table.chosen)),
            (self.join, lambda: self.session.join(self.table.chosen)),
            (self.learn, lambda: self.session.learn(self._picked())),
            (self.next_doubt, lambda: self.session.next_doubt()),
            (self.accept, lambda: self.session.judge(True)),
            (self.reject, lambda: self.session.judge(False)),
            (self.profile, lambda: self.session.show_profile(self.table.chosen)),
            (self.segment, lambda: self.session.segment()),
            (self.undo, lambda: self.session.undo()),
            (self.copy, self._copy),
        ):
            button.clicked.connect(self._guarded(action))
        for name in dialogs.SAVES:
            self.save_menu.addAction(f"{name}…", self._guarded(partial(self._save, name)))
        for name in ("sensitivity", "min_length", "prune"):
            getattr(self, name).slider.valueChanged.connect(
                self._guarded(partial(self._slide, name))
            )
        self.spacing.editingFinished.connect(self._guarded(self._set_spacing))
        self.model.activated.connect(self._guarded(self._choose_model))
        self.scan.currentIndexChanged.connect(self._choose)
        self.slice_only.toggled.connect(self._choose)
        self.marks.currentIndexChanged.connect(self.refresh)
        self.colouring.currentIndexChanged.connect(self.refresh)
        self.table.selectionModel().selectionChanged.connect(self.refresh)
        self.table.visited.connect(self._visit)

        events = viewer.layers.events
        links: list[Any] = [
            (x, self._list_layers) for x in (events.inserted, events.removed, events.renamed)
        ]
        links.append((viewer.dims.events.point, self._choose))
        for event, slot in links:
            event.connect(slot)
        viewer.mouse_drag_callbacks.append(self._on_press)
        self.destroyed.connect(partial(_detach, viewer, links, self._on_press, self.refresh))
        self._list_layers()

    @property
    def session(self) -> Session:
        return self._idle if self.overlay is None else self.overlay.session

    def refresh(self, *_: Any) -> None:
        """Show the session as it is now."""
        session, scan, marks = self.session, self._layer(self.scan), self._layer(self.marks)
        shown, is_free = session.shown, not session.is_occupied
        if shown is not self._listed:
            self._listed = shown
            self.table.fill(shown.curves.table if shown else {})
        chosen = self.table.chosen
        if self.overlay is not None:
            self.overlay.draw(self.viewer, self.colouring.currentText(), chosen)
        self.ramp.show_legend(self.overlay.legend if self.overlay else None)
        self._show_settings(scan)
        self._show_state(shown)
        self._show_news()

        is_complete = shown is not None and not shown.is_draft and is_free
        is_image = scan is not None and not layers.is_labels(scan)
        can_mark = scan is not None and marks is not None and is_free
        is_tracing = marks is not None and layers.CURVES in marks.metadata
        can_slide = scan is not None and is_free and not session.is_opened
        is_mask = session.tracer is not None and session.tracer.is_mask
        has_deleted = any(x.action == "delete" for x in session.corrections)
        for is_on, *controls in (
            (scan is not None, self.new_strokes, self.spacing),
            (scan is not None and is_free, self.trace, self.prune),
            (is_image, self.polarity, self.radii, self.kind, self.model),
            (session.activity is not None, self.cancel),
            (can_slide and is_image and not is_mask, self.sensitivity),
            (can_slide, self.min_length),
            (can_mark and is_image, self.tune, self.refine),
            (can_mark and is_tracing, self.take),
            (is_complete and bool(chosen), self.delete),
            (is_complete and len(chosen) == 2, self.join),
            (is_complete and is_image and has_deleted and not session.is_opened, self.learn),
            (is_complete, self.tool, self.next_doubt, self.profile, self.segment),
            (is_complete and session.doubt is not None, self.accept, self.reject),
            (session.can_undo and is_free, self.undo),
            (is_complete or session.tuned is not None, self.save),
            (session.tracer is not None and is_free, self.copy),
        ):
            for control in controls:
                control.setEnabled(is_on)

    def _show_news(self) -> None:
        """Go to the link that is to be judged, and open a profile that has come in."""
        session, doubt = self.session, self.session.doubt
        count = len(session.shown.doubts) if session.shown else 0
        self.next_doubt.setText(f"Next doubt ({count})")
        if doubt is not None and doubt is not self._doubt and session.shown is not None:
            self._doubt = doubt
            self._centre(session.shown.curves.voxels[doubt])
        if session.profile is not None and session.profile is not self._profile:
            self._profile = session.profile
            dialogs.show_picture(self, "Profile", session.profile.picture)

    def _visit(self, branch: int) -> None:
        if (shown := self.session.shown) is not None:
            self.session.stop_judging()
            self._centre(shown.segments.vectors[shown.segments.branch == branch, 0])

    def _centre(self, voxels: np.ndarray) -> None:
        """On the one that is nearest to their middle."""
        assert self.overlay is not None
        middle = voxels[np.linalg.norm(voxels - voxels.mean(0), axis=1).argmin()]
        layers.centre_on(self.viewer, self._layer(self.scan), [*self.overlay.index, *middle])

    def _show_settings(self, scan: Any) -> None:
        settings, tracer = self.session.settings, self.session.tracer
        # Leave what the user has set for the next Trace, unless a trace has just used others.
        used = settings.with_sliders_of(PanelSettings()) if tracer else None
        if used != self._traced:
            self._traced = used
            if used and not layers.is_labels(scan):
                self.polarity.setCurrentText(used.polarity or "default")
                self.kind.setCurrentText(used.kind or self.kind.itemText(0))
                self.radii.setText(" ".join(f"{x:.10g}" for x in used.radii or ()))
                self._offer(used.model)
        usual = tracer.usual_min_length if tracer else layers.usual_min_length(scan)
        least = usual if settings.min_length is None else settings.min_length
        samples = unit_label("pixel", scan.ndim - len(self.overlay.index) if self.overlay else 2)
        self.sensitivity.show_value(settings.sensitivity or 1, f"{settings.sensitivity or 1:g}")
        self.min_length.show_value(least, f"{least:g} {samples}")
        self.prune.show_value(settings.prune or 0, f"{settings.prune or 0:g} {samples}")
        is_rgb = bool(getattr(scan, "rgb", False))
        for control in (self.channel, self.first.labelForField(self.channel)):
            control.setVisible(is_rgb)
        self.slice_only.setVisible(scan is not None and scan.ndim > 2)
        if not self.spacing.isModified():
            steps = scan.scale[len(self.overlay.index) :][::-1] if self.overlay else ()
            self.spacing.setText(" ".join(f"{abs(x):.10g}" for x in steps))

    def _show_state(self, shown: Shown | None) -> None:
        session = self.session
        text, share = session.activity or ("", 0.0)
        self.activity.setText(f"{text}…" * bool(text))
        # A bar that moves by itself would have the whole window drawn many times a second.
        self.progress.setValue(round(100 * (share or 0)))
        warnings = "\n".join(f"Warning: {in_panel_words(x)}" for x in session.warnings)
        hint = "Press Trace." if self.overlay else "Open an image or a labels layer."
        for label, line in (
            (self.error, session.error and f"Error: {in_panel_words(session.error)}"),
            (self.warnings, warnings),
            (self.report, session.report),
            (self.summary, "Draft: " * shown.is_draft + shown.curves.summary if shown else hint),
        ):
            label.setText(line)
            label.setVisible(bool(line))

    def _guarded(self, action: Callable[[], None]) -> Callable[..., None]:
        """Whatever goes wrong shows in the panel."""

        def slot(*_: Any) -> None:
            try:
                self.session.error = ""
                action()
            except Exception as error:
                self.session.error = described(error)
            self.refresh()

        return slot

    def _layer(self, combo: Any) -> Any:
        name = combo.currentText()
        return self.viewer.layers[name] if name and name in self.viewer.layers else None

    def _list_layers(self, event: Any = None) -> None:
        """Refill the lists of layers. The choice is kept, but new marks are chosen at once."""
        own = [x for overlays in _OVERLAYS.values() for x in overlays.values()]
        new = event.value if event is not None and event.type == "inserted" else None
        for combo, fits in ((self.scan, layers.is_scan), (self.marks, layers.has_marks)):
            found = [x for x in self.viewer.layers if fits(x) and not any(y.owns(x) for y in own)]
            ids = [str(x.unique_id) for x in found]
            is_new = combo is self.marks and any(x is new for x in found)
            wanted = str(new.unique_id) if new is not None and is_new else combo.currentData()
            combo.blockSignals(True)
            combo.clear()
            for layer, key in zip(found, ids, strict=True):
                combo.addItem(layer.name, key)
            combo.setCurrentIndex(ids.index(wanted) if wanted in ids else 0)
            combo.blockSignals(False)
        self._choose()
        self.refresh()

    def _choose(self, *_: Any) -> None:
        """Turn to the session of the chosen layer, at the time or slice that is shown."""
        scan, before = self._layer(self.scan), self.overlay
        self.overlay = None
        if scan is not None:
            index = layers.index_of(scan, self.viewer.dims.point, self.slice_only.isChecked())
            overlays = _OVERLAYS.setdefault(scan, {})
            if index not in overlays:
                overlays[index] = Overlay(scan, index, Session(_main_thread().posted.emit))
                if before in overlays.values() and before is not None:
                    overlays[index].session.settings = before.session.settings
            self.overlay = overlays[index]
            self.session.changed = self.refresh
        if self.overlay is not before:
            if before is not None:
                before.draw(self.viewer, self.colouring.currentText(), ())
                before.session.changed = partial(before.redraw, self.viewer)
            self.spacing.setModified(False)
            self.refresh()

    def _picked(self) -> Picked:
        assert self.overlay is not None
        self._set_spacing()
        channel = self.channel.currentIndex() - 1
        index = self.overlay.index
        return layers.picked_from(self._layer(self.scan), index, None if channel < 0 else channel)

    def _settings(self) -> PanelSettings:
        radii: Any = numbers_in(self.radii.text(), "--radii", 2, "the least and the largest")
        kind, polarity = (
            x.currentText() if x.currentIndex() else None for x in (self.kind, self.polarity)
        )
        chosen = PanelSettings(kind, self._models[self.model.currentIndex()], polarity, radii)
        settings = chosen.with_sliders_of(self.session.settings)
        return replace(settings, sensitivity=None) if kind in ("mask", "labels") else settings

    def _marks(self) -> Marks:
        assert self.overlay is not None
        return layers.marks_from(
            self._layer(self.marks), self._layer(self.scan), self.overlay.index
        )

    def _refine(self) -> None:
        self.session.refine(self._picked(), self._settings(), self._marks())

    def _slide(self, name: str) -> None:
        value = getattr(self, name).value
        is_usual = (name, value) in (("sensitivity", 1), ("prune", 0))
        self.session.adjust(**{name: None if is_usual else value})

    def _set_spacing(self) -> None:
        if self.overlay is None or not self.spacing.isModified():
            return
        scan, first = self._layer(self.scan), len(self.overlay.index)
        count = scan.ndim - first
        steps = numbers_in(self.spacing.text(), "--spacing", count, " ".join("XYZ"[:count]))
        layers.rescale(self.viewer, scan, (steps or (1.0,) * count)[::-1])
        self.spacing.setModified(False)
        if self.session.shown is not None:
            self.session.report = "Press Trace to measure with the new spacing."

    def _offer(self, model: Path | None) -> None:
        """List a model, and choose it."""
        self._models += [model] * (model not in self._models)
        self.model.clear()
        self.model.addItems([*(x.name if x else "shipped" for x in self._models), _FROM_FILE])
        self.model.setCurrentIndex(self._models.index(model))

    def _choose_model(self) -> None:
        if self.model.currentIndex() == len(self._models):
            self._offer(dialogs.model_to_open(self) or self.session.settings.model)

    def _add_strokes(self) -> None:
        scan = self._layer(self.scan)
        self.viewer.dims.ndisplay = 2  # napari draws only on slices.
        strokes = self.viewer.add_shapes(
            ndim=scan.ndim, name="strokes", edge_color="magenta", **layers.placement_of(scan)
        )
        strokes.mode = "add_path"

    def _save(self, what: str) -> None:
        self.session.report = dialogs.save(self, what, self.session, self._layer(self.scan).name)

    def _copy(self) -> None:
        line, gaps = self.session.command()
        QApplication.clipboard().setText(line)
        self.session.report = "\n".join([f"Copied: {line}", *gaps])

    def _use_tool(self, segment: int | None, place: tuple[Any, Any]) -> None:
        session, tool = self.session, TOOLS[self.tool.currentIndex()]
        assert session.shown is not None and self.overlay is not None
        if segment is not None:
            voxel = np.array([1, 0.5]) @ session.shown.segments.vectors[segment]
        elif tool == "traces a path" and session.tracer is not None:
            line = layers.line_of_sight(self._layer(self.scan), self.viewer, *place)
            voxel = session.tracer.brightest(*(x[len(self.overlay.index) :] for x in line))
        else:
            raise ValueError("no curve is there; click on one")
        actions = {"cuts": session.cut, "sets the root": session.set_root}
        actions.get(tool, session.click_path)(voxel)

    def _on_press(self, viewer: Any, event: Any) -> Iterator[None]:
        """A click uses the tool, or selects a branch, with Shift or Ctrl one more. A drag pans."""
        mode = getattr(viewer.layers.selection.active, "mode", "pan_zoom")
        start, button, is_still = np.array(event.pos), event.button, True
        place = event.position, event.view_direction
        yield
        while event.type == "mouse_move":
            is_still = is_still and abs(event.pos - start).max() <= _CLICK_SLACK
            yield
        shown, layer = self.session.shown, self.overlay.layer if self.overlay else None
        is_seen = layer is not None and layer in viewer.layers and layer.visible
        if not (is_still and is_seen and shown and button == 1 and mode == "pan_zoom"):
            return
        segment = layers.segment_at(layer, viewer, *place)
        if self.tool.currentIndex():
            self._guarded(partial(self._use_tool, segment, place))()
            return
        clicked = set() if segment is None else {int(shown.segments.branch[segment])}
        self.table.choose(clicked ^ set(self.table.chosen) if event.modifiers else clicked)


def _detach(viewer: Any, links: list[Any], on_press: Any, refresh: Any, *_: Any) -> None:
    """The panel is gone. Work that is under way goes on, and still shows its curves."""
    for event, slot in links:
        event.disconnect(slot)
    with suppress(ValueError):
        viewer.mouse_drag_callbacks.remove(on_press)
    for overlay in (x for overlays in _OVERLAYS.values() for x in overlays.values()):
        if overlay.session.changed == refresh:
            overlay.session.changed = partial(overlay.redraw, viewer)
