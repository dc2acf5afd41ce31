import shlex
import threading
from dataclasses import replace
from functools import partial
from pathlib import Path

import nibabel
import numpy as np
import pytest
import tifffile
from click.testing import CliRunner
from PIL import Image

from curvnet.cli import main
from curvnet.errors import ResultWarning
from curvnet.frontends.shipped.front_end import ShippedFrontEnd
from curvnet.napari import tracer
from curvnet.napari.marks import Marks
from curvnet.napari.settings import PanelSettings, in_panel_words, numbers_in
from curvnet.napari.subject import Picked, subject_of

PIXELS = 1.0, 1.0
# They lie two or three pixels off the fork's upper prong and the line's left part.
STROKES = [np.array([[31.0, 64], [23, 88], [14, 112]]), np.array([[77.0, 12], [73, 52], [73, 52]])]


def assert_command_agrees(session, scan=None):
    session.settle().write("viewer.swc")
    words = [scan if x == "SCAN" else x for x in shlex.split(session.command()[0])]
    result = CliRunner().invoke(main, words[1:])
    assert result.exit_code == 0, result.output
    (written,) = Path("traced").glob("*.swc")
    assert written.read_text() == Path("viewer.swc").read_text()
    assert len(np.loadtxt(written)) > 20


def test_the_command_repeats_a_colour_picture_after_every_slider(session, picture):
    rgb = np.stack([picture // 3, 255 - picture, 0 * picture], -1)
    Image.fromarray(rgb).save(path := Path("an eye.png"))
    picked = Picked(rgb, (0.37, 0.37), "um", is_rgb=True, channel=1, path=path)
    session.trace(picked, PanelSettings(polarity="dark", radii=(0.3, 2.0)))
    assert session.settle().world.summary()["branches"] == 7
    session.adjust(sensitivity=1.4, min_length=9.0, prune=20.0)
    assert session.settle().world.summary()["branches"] == 5
    assert "--prune 7.4 --unit um --channel 1 --spacing 0.37 0.37" in session.command()[0]
    assert_command_agrees(session)


def test_any_polarity_sees_a_layers_colours_as_the_command_does(session, picture):
    share = picture[..., None] / picture.max()
    rgb = ([85, 140, 150] + share * [115, -45, -70]).round().astype("u1")
    session.trace(Picked(rgb, PIXELS, is_rgb=True), PanelSettings(polarity="any"))
    session.settle()
    session.adjust(sensitivity=1.3)
    Image.fromarray(rgb).save("colours.png")
    assert_command_agrees(session, "colours.png")


def test_the_command_repeats_a_volume_in_its_patient_frame(session, volume):
    affine = nibabel.affines.from_matvec(np.diag([-1.0, 1, 2]), [10, -70, 5])
    image = nibabel.Nifti1Image(volume.T, affine)
    image.header.set_xyzt_units("mm")
    nibabel.save(image, path := Path("scan.nii"))
    session.trace(Picked(volume, (2000.0, 1000.0, 1000.0), "um", path=path), PanelSettings())
    session.settle()
    session.adjust(sensitivity=0.8)
    assert_command_agrees(session)
    assert "--spacing" not in session.command()[0] and not session.warnings
    junction = session.curves().world.junction_table()
    assert [junction[x][0] for x in "xyz"] == pytest.approx([-12e3, -50e3, 21e3], abs=2500)


def test_labels_that_were_painted_on_are_not_taken_for_their_file(session, picture):
    labels = (picture > 110) * np.where(np.arange(96) < 60, 3, 8)[:, None]
    np.save(path := Path("labels.npy"), labels)
    labels[:, 100:] = 0
    session.trace(Picked(labels, PIXELS, is_labels=True, path=path), PanelSettings(sensitivity=2.0))
    assert {*session.settle().table["label"]} == {3, 8} and not session.warnings
    assert "SCAN" in session.command()[1][0]
    with pytest.raises(ValueError, match="different labels"):
        session.join([session.branch_at(42, 35), session.branch_at(75, 30)])
    session.adjust(min_length=30.0)
    np.save("painted.npy", labels)
    assert_command_agrees(session, "painted.npy")


def test_a_layer_without_spacing_gets_its_files_and_says_so(tmp_path):
    film = np.random.default_rng(0).random((3, 4, 20, 24), np.float32)
    own = {"resolution": (2, 2), "metadata": {"axes": "TZYX", "spacing": 3, "unit": "um"}}
    tifffile.imwrite(path := tmp_path / "film.tif", film, imagej=True, **own)
    subject = subject_of(picked := Picked(film, (1.0, 1.0, 1.0), index=(2,), path=path))
    assert (subject.part, subject.geometry.spacing) == ({"time": 2}, (3, 0.5, 0.5))
    assert "its file's is used: 0.5 0.5 3 (um)" in subject.notes[0].message
    other = subject_of(replace(picked, scale=(4.0, 1.0, 1.0)))
    assert other.geometry.spacing == (4, 1, 1) and "not its file's" in other.notes[0].message


def test_sliders_reuse_the_evidence_and_answer_with_a_draft_first(session, picture, monkeypatch):
    looks, on_box = [], ShippedFrontEnd.on_box
    monkeypatch.setattr(
        ShippedFrontEnd, "on_box", lambda *x: looks.append(x[1].numel()) or on_box(*x)
    )
    session.trace(Picked(picture, PIXELS), PanelSettings())
    first, looks[:] = session.settle(), []
    session.adjust(sensitivity=0.7)
    while session.shown.curves is first:
        session.step()
    draft = session.shown
    assert draft.is_draft
    with pytest.raises(ValueError, match="not complete"):
        session.curves()
    while session.shown.is_draft:
        session.step()
    lengths = [x.curves.world.summary()["length"] for x in (draft, session.shown)]
    assert lengths[0] == pytest.approx(lengths[1], rel=0.1)
    session.settle()
    assert looks and all(size <= picture.size / 10 for size in looks)  # Checks of the polarity.


def test_warnings_follow_the_settings(session, picture):
    session.trace(Picked(255 - picture, PIXELS), PanelSettings())
    session.settle()
    assert "try Polarity dark" in in_panel_words(session.warnings[0])
    session.trace(Picked(255 - picture, PIXELS), PanelSettings(polarity="dark"))
    assert len(session.settle().graph.edges) and not session.warnings
    session.adjust(min_length=500.0)
    assert not len(session.settle().graph.edges)
    assert "none is 500 voxels long" in session.warnings[0].message


def test_the_panel_gives_its_own_remedy_by_the_kind_of_a_warning():
    warning = ResultWarning(
        "only a part counted; so it seems", "give --covers all", "partial labels"
    )
    assert in_panel_words(warning) == "only a part counted; so it seems"


def test_cancel_stops_the_network_and_keeps_the_curves(session, picture, monkeypatch):
    session.trace(picked := Picked(picture, PIXELS), PanelSettings())
    before, began, go_on, ended = session.settle(), threading.Event(), threading.Event(), []
    on_box = ShippedFrontEnd.on_box

    def held(*arguments):
        began.set()
        go_on.wait(60)
        ended.append(on_box(*arguments))

    monkeypatch.setattr(ShippedFrontEnd, "on_box", held)
    session.trace(picked, PanelSettings(polarity="dark"))
    assert began.wait(60)
    session.cancel()
    go_on.set()
    session._slow.wait()
    assert not ended and session.settle() is before and session.settings == PanelSettings()
    session.adjust(sensitivity=3.0)
    session.cancel()
    assert session.settle().graph is before.graph and session.settings == PanelSettings()


def test_a_scan_in_tiles_reports_each_and_follows_the_sliders(session, picture, monkeypatch):
    monkeypatch.setattr(tracer, "Tiling", partial(tracer.Tiling, tile=64))
    heard = []
    session.changed = lambda: heard.append(session.activity)
    session.trace(Picked(picture, PIXELS), PanelSettings())
    session.settle()
    assert {x[1] for x in heard if x and x[0] == "Tracing tiles"} == {0.25, 0.5, 0.75, 1}
    session.adjust(sensitivity=0.8)
    assert session.settle().world.summary()["branches"] == 7 and not session.shown.is_draft


def test_a_failure_names_its_cause_and_loses_nothing(session, picture):
    session.trace(Picked(picture, PIXELS), PanelSettings())
    session.settle()
    session.delete([session.branch_at(40, 35)])
    before = session.settle()
    session.trace(Picked(np.full((30, 30), np.nan), PIXELS), PanelSettings())
    assert session.settle(error="no voxel has a finite value") is before
    session.trace(Picked(picture, PIXELS), PanelSettings(model=Path("gone.safetensors")))
    assert session.settle(error="no such model") is before and session.corrections
    session.refine(Picked(picture, PIXELS), PanelSettings(), Marks([STROKES[0] + 500]))
    assert session.settle(error="hold no curve on this scan") is before
    with pytest.raises(ValueError, match="give 2 numbers above 0"):
        numbers_in("1,5", "--radii", 2, "")


def test_corrections_hold_through_sliders_and_new_traces_and_can_be_undone(session, picture):
    def counts():
        totals = session.settle().world.summary()
        return totals["branches"], totals["pieces"]

    session.trace(Picked(picture, PIXELS), PanelSettings())
    assert counts() == (7, 3)
    with pytest.raises(ValueError, match="select two"):
        session.join([0])
    session.delete([session.branch_at(40, 35)])
    assert counts() == (5, 3)
    session.join([session.branch_at(75, 30), session.branch_at(75, 100)])
    assert counts() == (4, 2) and session.distance_to(75, 65) < 1
    session.adjust(sensitivity=1.6)
    assert counts() == (4, 2)
    session.trace(Picked(picture, (0.5, 0.5), "mm"), PanelSettings(sensitivity=0.7))
    assert counts() == (4, 2) and session.distance_to(40, 35) > 8
    assert "not your corrections" in session.command()[1][-1]
    session.adjust(min_length=80.0)
    assert counts() == (3, 1) and "1 of your joins" in session.warnings[0].message
    session.adjust(min_length=None)
    session.undo()
    assert counts() == (5, 3)
    session.undo()
    assert counts() == (7, 3) and not session.can_undo


@pytest.mark.parametrize("tile", [None, 64])
def test_refine_adds_a_stroke_on_its_vessel_and_links_it(session, picture, tile, monkeypatch):
    monkeypatch.setattr(tracer, "Tiling", partial(tracer.Tiling, tile=tile))
    session.trace(picked := Picked(picture, PIXELS), PanelSettings())
    length = session.settle().world.summary()["length"]
    session.delete([session.branch_at(20, 88)])
    session.settle()
    session.refine(picked, PanelSettings(), Marks(STROKES))
    totals = session.settle().world.summary()
    assert session.distance_to(20, 87.5) < 0.7 and not session.warnings
    assert (totals["pieces"], totals["loops"]) == (3, 0)
    assert totals["length"] == pytest.approx(length, rel=0.03)
    session.refine(picked, PanelSettings(), Marks([np.array([[60.0, 10], [60, 70]])]))
    session.settle()
    assert "no bright vessels lie along 100%" in session.warnings[0].message


def test_painted_marks_are_refined_and_a_late_undo_leaves_no_draft(session, picture):
    painted = np.zeros(picture.shape, np.uint8)
    painted[76:79, 12:54] = 5
    picked, long_only = Picked(picture, PIXELS), PanelSettings(min_length=80.0)
    session.refine(picked, long_only, Marks(painted=painted))
    assert session.settle().world.summary()["pieces"] == 2 and session.distance_to(75, 30) < 0.7
    session.adjust(sensitivity=1.2)
    session.undo()
    assert session.settle().world.summary()["pieces"] == 1 and not session.shown.is_draft
    session.refine(picked, long_only, Marks(painted=painted[:50]))
    session.settle(error="the marks have shape (50, 128)")


def test_a_tracing_is_measured_as_it_is_or_refined_and_gives_way_to_a_trace(session, picture):
    session.trace(picked := Picked(picture, PIXELS), PanelSettings())
    traced = session.settle()
    rough = replace(traced, graph=replace(traced.graph, points=traced.graph.points + 2))
    session.take(picked, Marks(tracing=rough))
    assert session.settle().voxels == pytest.approx(rough.voxels) and session.is_opened
    session.refine(picked, PanelSettings(), Marks(tracing=rough))
    assert session.settle().world.summary()["branches"] == 7 and session.distance_to(75, 30) < 0.7
    session.trace(picked, PanelSettings())
    assert session.settle().voxels == pytest.approx(traced.voxels) and not session.is_opened
    session.undo()
    assert session.is_opened


def test_tune_finds_the_polarity_and_its_saved_model_serves_the_command(session, picture):
    Image.fromarray(255 - picture).save(path := Path("dark.png"))
    session.tune(Picked(255 - picture, PIXELS, path=path), Marks(STROKES))
    session.settle()
    assert "dark vessels" in session.report and session.distance_to(75, 100) < 1
    with pytest.raises(ValueError, match="save the model first"):
        session.command()
    session.save_model("mine.safetensors")
    session.adjust(min_length=12.0, sensitivity=1.3)
    session.settle()
    session.adjust(min_length=None)
    assert_command_agrees(session)
