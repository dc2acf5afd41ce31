import os
import re
import shlex
import shutil
import subprocess
from html import escape

import numpy as np
import pytest
import torch
from matplotlib.backends.backend_agg import FigureCanvasAgg
from PIL import Image

from curvnet import plot
from curvnet.fields import Estimate, pixel_centres
from curvnet.graph.graph import Graph
from curvnet.synthetic import random_tree

EMPTY = Graph.from_edges(torch.zeros(0, 3), torch.zeros(0, 2, dtype=torch.long))


def render(figure):
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3].astype(int)


def along_x(q):
    tangent = torch.tensor([0.0, 1.0]).view(1, 2, 1, 1).expand(1, 2, *q.shape)
    return Estimate(q[None, None], tangent, pixel_centres(q[None, None], None) + 0.25)


def test_tangents_are_drawn_at_their_points_in_the_colour_of_their_probability():
    q = torch.zeros(20, 30)
    q[4], q[10], q[15] = 0.5, 0.25, 0.2
    pixels = render(plot.edge_overlay(torch.ones(1, 20, 30), along_x(q)))
    zoom = len(pixels) / 20
    green, black = pixels[..., 1] - pixels[..., 0] > 100, pixels.max(-1) < 60
    for drawn, row in ((green, 4.25), (black, 10.25)):
        assert (np.nonzero(drawn)[0].mean() + 0.5) / zoom - 0.5 == pytest.approx(row, abs=0.05)
    assert pixels[int(12 * zoom) :].min() > 250


def test_the_number_of_tangents_is_bounded():
    figure = plot.edge_overlay(torch.rand(3, 900, 1000), along_x(torch.ones(900, 1000)))
    assert 0 < sum(len(line.get_xdata()) // 3 for line in figure.axes[0].lines) <= 300_000


@pytest.mark.parametrize(("polarity", "sign"), [("bright", 1), ("dark", -1)])
def test_each_projection_has_the_graph_on_the_structure(polarity, sign):
    volume = torch.zeros(6, 20, 30)
    volume[2, 5, 21] = sign
    dot = Graph.from_edges(torch.tensor([[6.0, 5.0, 10.5]]), EMPTY.edges)
    figure = plot.projections(volume, dot, (3, 1, 0.5), polarity)
    assert len(figure.axes) == 3
    for axes in figure.axes:
        picture = axes.images[0].get_array()
        left, right, bottom, top = axes.images[0].get_extent()
        row, column = (np.argwhere(sign * picture > 0)[0] + 0.5) / picture.shape
        expected = left + column * (right - left), top + row * (bottom - top)
        assert axes.lines[-1].get_xydata()[0] == pytest.approx(expected)
        assert axes.get_aspect() == 1


def test_a_picture_has_one_panel_and_an_empty_graph_is_fine():
    picture = torch.zeros(40, 50, dtype=torch.uint16)
    assert len(plot.projections(picture, random_tree((40, 50))).axes) == 1
    assert render(plot.projections(torch.zeros(1, 5, 6), EMPTY)).size
    assert "<h1>" in plot.html_view(EMPTY)


def test_mismatched_input_is_named():
    with pytest.raises(ValueError, match="a batch of one"):
        plot.edge_overlay(torch.ones(3, 8, 9), along_x(torch.ones(8, 8)))
    with pytest.raises(ValueError, match="without a batch or a channel"):
        plot.projections(torch.ones(1, 4, 4, 4), EMPTY)
    with pytest.raises(ValueError, match="'bright' or 'dark'"):
        plot.projections(torch.ones(4, 4, 4), EMPTY, polarity="light")


def test_the_page_links_to_nothing_and_its_title_stays_text():
    title = "</title><i>a</i> & {b}"
    page = plot.html_view(random_tree((40, 40)), title=title, unit="<u>mm")
    markup = re.sub(r"<script[^>]*>.+?</script>", "", page, flags=re.DOTALL)
    assert f"<h1>{escape(title)}</h1>" in markup
    assert not re.search(r"<i>|src=|href=", markup)
    assert '"showSendToCloud": false' in page


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")
def test_a_browser_shows_the_tree(tmp_path):
    page, picture = tmp_path / "tree.html", tmp_path / "tree.png"
    page.write_text(plot.html_view(random_tree((64, 64, 64)), unit="µm"), encoding="utf-8")
    flags = shlex.split(
        "--headless --disable-gpu --enable-unsafe-swiftshader --disable-quic --no-first-run "
        "--disable-background-networking --disable-component-update --disable-sync "
        "--window-size=800,600"
    )
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags.append("--no-sandbox")
    flags += [f"--user-data-dir={tmp_path / 'profile'}", f"--screenshot={picture}"]
    subprocess.run(["chromium", *flags, page.as_uri()], check=True, capture_output=True, timeout=90)
    middle = np.array(Image.open(picture).convert("RGB"))[100:-100, 200:-200]
    assert (np.ptp(middle, axis=-1) > 100).sum() > 500
