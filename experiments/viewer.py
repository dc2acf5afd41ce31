"""The napari plug-in on scikit-image's retina, in a real window. It needs a display."""

import time

import napari
import skimage.data
from PIL import Image
from qtpy.QtWidgets import QApplication


def wait_for(is_done):
    while not is_done():
        QApplication.processEvents()
        time.sleep(0.002)
    QApplication.processEvents()


def traced_retina():
    """A window with 512² pixels around the optic disc, and its panel after Trace."""
    viewer = napari.Viewer()
    viewer.window.resize(1280, 860)
    viewer.add_image(skimage.data.retina()[400:912, 100:612], name="retina")
    _, panel = viewer.window.add_plugin_dock_widget("curvnet", "Trace")
    panel.channel.setCurrentText("green")
    panel.polarity.setCurrentText("dark")
    panel.trace.click()
    wait_for(lambda: not panel.session.activity)
    if panel.session.error:
        raise SystemExit(panel.session.error)
    viewer.reset_view()
    return viewer, panel


def screenshot():
    """With the longest branch selected."""
    viewer, panel = traced_retina()
    panel.table.choose([panel.session.curves().table["length"].argmax()])
    QApplication.processEvents()
    window = viewer.screenshot(canvas_only=False, flash=False)
    viewer.close()
    return Image.fromarray(window).convert("RGB")
