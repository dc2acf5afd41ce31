"""The plug-in in a real napari window. `.ci/run` gives these tests a display, and demands them."""

import os
import sys
import time
from importlib.util import find_spec

import nibabel
import numpy as np
import pytest
import tifffile

HAS_DISPLAY = sys.platform != "linux" or {"DISPLAY", "WAYLAND_DISPLAY"} & os.environ.keys()
if not (HAS_DISPLAY and find_spec("napari")) and not os.environ.get("CURVNET_NEEDS_WINDOW"):
    pytest.skip("needs napari and a display", allow_module_level=True)

# napari warns of its own libraries.
pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")


@pytest.fixture(scope="module")
def window(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("NAPARI_CONFIG", str(tmp_path_factory.mktemp("napari") / "settings.yaml"))
        import napari

        viewer = napari.Viewer()
        viewer.window.resize(1200, 850)
        yield viewer
        viewer.close()


@pytest.fixture
def viewer(window, tmp_path, monkeypatch):
    """Qt hands an error in a slot to the hook, where it would pass unseen."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    errors = []
    monkeypatch.setattr(sys, "excepthook", lambda _, error, __: errors.append(error))
    yield window
    window.dims.ndisplay = 2
    window.layers.clear()
    if errors:
        raise errors[0]


@pytest.fixture
def panel(viewer):
    yield open_panel(viewer)
    close_panel(viewer)


def open_panel(viewer):
    return viewer.window.add_plugin_dock_widget("curvnet", "Trace")[1]


def close_panel(viewer):
    from qtpy.QtCore import QEvent
    from qtpy.QtWidgets import QApplication

    panel = viewer.window.dock_widgets["Trace (curvnet)"]
    viewer.window.remove_dock_widget(panel)
    panel.deleteLater()
    QApplication.sendPostedEvents(None, QEvent.Type.DeferredDelete)


def settle(panel, button=None):
    from qtpy.QtWidgets import QApplication

    if button is not None:
        assert button.isEnabled()
        button.click()
    deadline = time.monotonic() + 120
    while panel.session.activity:
        assert time.monotonic() < deadline
        QApplication.processEvents()
        time.sleep(0.005)
    QApplication.processEvents()
    return panel.summary.text()


def on_screen(viewer, layer, voxel):
    """Where the canvas draws a voxel, in its own pixels."""
    world = np.array(layer.data_to_world(voxel))[list(viewer.dims.displayed)]
    view = viewer.window._qt_viewer.canvas.view
    x, y, _, w = view.scene.node_transform(view.canvas.scene).map(world[::-1])
    return round(x / w), round(y / w)


def mouse(viewer, layer, *voxels, shift=False):
    """A click, or a drag along several voxels."""
    from qtpy.QtCore import QPoint, Qt
    from qtpy.QtTest import QTest

    canvas, left = viewer.window._qt_viewer.canvas.native, Qt.MouseButton.LeftButton
    keys = Qt.KeyboardModifier.ShiftModifier if shift else Qt.KeyboardModifier.NoModifier
    viewer.screenshot(flash=False)
    places = [QPoint(*on_screen(viewer, layer, x)) for x in voxels]
    QTest.mousePress(canvas, left, keys, places[0])
    for place in places[1:]:
        QTest.qWait(30)
        QTest.mouseMove(canvas, place)
    QTest.mouseRelease(canvas, left, keys, places[-1])


def is_coloured(viewer, layer, voxel):
    pixels = viewer.screenshot(flash=False)[..., :3].astype(int)
    ratio = viewer.window._qt_viewer.canvas.native.devicePixelRatio()
    x, y = (round(ratio * k) for k in on_screen(viewer, layer, voxel))
    return np.ptp(pixels[y - 4 : y + 5, x - 4 : x + 5], axis=-1).max() > 100


def save(panel, what, name, monkeypatch):
    monkeypatch.setattr("curvnet.napari.dialogs.QFileDialog.getSaveFileName", lambda *_: (name, ""))
    next(x for x in panel.save_menu.actions() if x.text().startswith(what)).trigger()


def test_a_picture_is_traced_corrected_and_saved(viewer, panel, picture, monkeypatch):
    from qtpy.QtWidgets import QApplication

    assert not panel.trace.isEnabled()
    scan = viewer.add_image(255 - picture, scale=(0.5, 0.5), translate=(7, -20), units="um")
    settle(panel, panel.trace)
    assert panel.warnings.isVisible() and "try Polarity dark" in panel.warnings.text()
    panel.polarity.setCurrentText("dark")
    assert "7 branches" in settle(panel, panel.trace) and "(µm)" in panel.summary.text()
    assert not panel.warnings.isVisible() and panel.table.model().rowCount() == 7
    assert is_coloured(viewer, scan, (75, 30)) and not is_coloured(viewer, scan, (75, 65))
    panel.colouring.setCurrentText("piece")
    assert len(np.unique(panel.overlay.layer.edge_color, axis=0)) == 3

    panel.prune.slider.setValue(panel.prune.values.index(20))
    assert "5 branches" in settle(panel)
    panel.sensitivity.slider.setValue(panel.sensitivity.values.index(1.3))
    assert "5 branches" in settle(panel) and not is_coloured(viewer, scan, (40, 35))
    panel.table.horizontalHeader().setSortIndicator(
        1, panel.table.horizontalHeader().sortIndicatorOrder()
    )
    mouse(viewer, scan, (75, 30))
    mouse(viewer, scan, (75, 100), shift=True)
    assert not is_coloured(viewer, scan, (75, 30))  # It is white now.
    assert "2 pieces" in settle(panel, panel.join) and is_coloured(viewer, scan, (75, 65))
    mouse(viewer, scan, (20, 87))
    assert "2 branches" in settle(panel, panel.delete)
    assert "4 branches" in settle(panel, panel.undo)

    save(panel, "Curves", "tree", monkeypatch)
    save(panel, "Branch table", "branches.csv", monkeypatch)
    assert np.loadtxt("tree.swc")[:, 2].max() == pytest.approx(59, abs=1.5)
    assert len(np.genfromtxt("branches.csv", delimiter=",", names=True)) == 4
    save(panel, "Curves", "nowhere/tree.vtp", monkeypatch)
    assert panel.error.isVisible() and "does not exist" in panel.error.text()
    panel.copy.click()
    assert "--polarity dark --sensitivity 1.3 --prune 10" in QApplication.clipboard().text()
    panel.min_length.slider.setValue(len(panel.min_length.values) - 1)
    assert "0 branches" in settle(panel) and "none is 500 voxels long" in panel.warnings.text()
    panel.min_length.slider.setValue(5)
    assert "4 branches" in settle(panel) and is_coloured(viewer, scan, (75, 65))


def test_closing_the_panel_or_the_curves_loses_no_correction(viewer, picture):
    scan, panel = viewer.add_labels((picture > 110).astype(int)), open_panel(viewer)
    settle(panel, panel.trace)
    panel.table.selectRow(0)
    summary = settle(panel, panel.delete)
    close_panel(viewer)
    viewer.layers.remove(f"{scan.name} curves")
    scan.name = "renamed"
    panel = open_panel(viewer)
    assert panel.summary.text() == summary and panel.scan.currentText() == "renamed"
    assert "7 branches" in settle(panel, panel.undo) and "renamed curves" in viewer.layers
    close_panel(viewer)


def test_drawn_strokes_are_refined_and_tuned_to(viewer, panel, picture, monkeypatch):
    scan = viewer.add_image(picture)
    panel.spacing.setText("2 2")
    panel.spacing.setModified(True)
    panel.min_length.slider.setValue(panel.min_length.values.index(80))
    assert "1 piece" in settle(panel, panel.trace) and scan.scale.tolist() == [2, 2]
    panel.new_strokes.click()
    settle(panel, panel.refine)
    assert "draw along a few vessels first" in panel.error.text()
    mouse(viewer, scan, (77, 12), (73, 25), (77, 40), (74, 53))
    assert "2 pieces" in settle(panel, panel.refine), panel.error.text()
    added = panel.session.curves().voxels
    assert added[added[:, 0] > 65, 0] == pytest.approx(75, abs=0.7)

    panel.tune.click()
    assert panel.cancel.isEnabled() and not panel.sensitivity.isEnabled()
    assert "2 pieces" in settle(panel, panel.cancel) and panel.model.currentText() == "shipped"
    settle(panel, panel.tune)
    assert "bright vessels" in panel.report.text() and "tuned" in panel.model.currentText()
    save(panel, "Model", "mine", monkeypatch)
    assert panel.model.currentText() == "mine.safetensors"


@pytest.mark.parametrize("suffix", [".swc", ".vtp"])
def test_a_volumes_saved_curves_open_on_it(viewer, panel, volume, suffix):
    affine = nibabel.affines.from_matvec(np.diag([-1.0, 1, 2]), [100, -70, 5])
    nibabel.save(nibabel.Nifti1Image(volume.T, affine), "scan.nii.gz")
    (scan,) = viewer.open("scan.nii.gz", plugin="curvnet")
    assert scan.scale.tolist() == [2, 1, 1] and str(scan.units[0]) == "millimeter"
    summary = settle(panel, panel.trace)
    assert "3 branches" in summary and not panel.warnings.isVisible()
    viewer.dims.ndisplay, viewer.scene.camera.angles = 3, (10, 25, 15)
    assert is_coloured(viewer, scan, (8, 20, 10))
    mouse(viewer, scan, (8, 20, 10))
    (branch,) = panel.table.chosen
    assert max(panel.session.curves().table[x][branch] for x in ("start_x", "end_x")) > 94

    panel.overlay.layer.save(f"tree{suffix}", plugin="curvnet")
    (opened,) = viewer.open(f"tree{suffix}", plugin="curvnet")
    assert opened.extent.world == pytest.approx(panel.overlay.layer.extent.world, abs=1e-3)
    assert settle(panel, panel.take) == summary
    assert panel.session.is_opened and not panel.sensitivity.isEnabled()
    viewer.layers.clear()
    (alone,) = viewer.open(f"tree{suffix}", plugin="curvnet")
    assert alone.extent.world[:, 2] == pytest.approx([60, 96], abs=2.5)


def test_each_frame_of_a_film_has_its_own_curves(viewer, panel, picture):
    film = np.stack([np.stack([0 * picture, x]) for x in (picture[::-1], picture)])
    tifffile.imwrite("film.tif", film[:, 1], imagej=True, metadata={"axes": "TYX"})
    (scan,) = viewer.open("film.tif")
    panel.slice_only.setChecked(True)
    viewer.dims.set_point(0, 1)
    assert "7 branches" in settle(panel, panel.trace) and is_coloured(viewer, scan, (1, 75, 30))
    assert "--time 1" in panel.session.command()[0]
    viewer.dims.set_point(0, 0)
    assert panel.summary.text() == "Press Trace." and not is_coloured(viewer, scan, (0, 75, 30))
    tifffile.imwrite("two.tif", film[1], imagej=True, metadata={"axes": "CYX"})
    assert [x.data.any() for x in viewer.open("two.tif", plugin="curvnet")] == [False, True]


def test_a_multiscale_layer_is_traced_at_its_finest_level(viewer, panel, picture):
    viewer.add_image([picture, picture[::2, ::2]], multiscale=True, scale=(0.5, 0.5))
    assert "7 branches" in settle(panel, panel.trace)
    curves = panel.session.curves()
    assert np.linalg.norm(curves.voxels - (75, 100), axis=1).min() < 0.7
    assert curves.world.summary()["mean_radius"] == pytest.approx(0.5 * 1.8, rel=0.1)


@pytest.mark.parametrize("ndisplay", [2, 3])
def test_clicks_mend_a_volume_and_a_row_centres_the_view(viewer, panel, volume, ndisplay):
    scan = viewer.add_image(volume, scale=(2, 1, 1))
    viewer.dims.set_point(0, 16)
    viewer.dims.ndisplay = ndisplay
    assert "1 piece" in settle(panel, panel.trace)
    panel.tool.setCurrentText("cuts")
    mouse(viewer, scan, (8, 20, 12))
    assert "2 pieces" in settle(panel)
    panel.tool.setCurrentText("traces a path")
    mouse(viewer, scan, (8, 20, 7))
    mouse(viewer, scan, (8, 20, 17))
    assert "1 piece" in settle(panel)
    panel.tool.setCurrentText("sets the root")
    mouse(viewer, scan, (8, 20, 5))
    settle(panel)
    assert panel.session.curves().graph.root.sum() == 1
    settle(panel, panel.segment)
    assert viewer.layers[1].data[8, 20, 12] and panel.scan.count() == 1
    settle(panel, panel.profile)
    assert panel.session.profile is not None and not panel.error.isVisible()
    panel.table.setCurrentIndex(panel.table.model().index(0, 0))
    points = panel.session.curves().graph.points.numpy()
    centre = np.r_[viewer.dims.point[: 3 - ndisplay], viewer.scene.camera.center[-ndisplay:]]
    assert np.linalg.norm(points - centre, axis=1).min() < 1.5
