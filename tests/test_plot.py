import os
import re
import shlex
import shutil
import subprocess
from dataclasses import replace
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
    assert render(plot.projections(torch.zeros(1, 5, 6), EMPTY, outlines=True)).size
    assert "<h1>" in plot.html_view(EMPTY)


def two_rods():
    """Along x: a thin one at z = 2 and y = 10, and a thick one at z = 16 and y = 30."""
    points = torch.tensor([[2.0, 10, 5], [2, 10, 55], [16, 30, 5], [16, 30, 55]])
    return Graph.from_edges(points, torch.tensor([[0, 1], [2, 3]]), torch.tensor([1.0, 1, 4, 4]))


def colours_at(figure, panel, *places):
    """The most vivid colour beside each place, which is given as across and down."""
    pixels = render(figure)
    for x, y in figure.axes[panel].transData.transform(places).astype(int):
        near = pixels[len(pixels) - y - 3 : len(pixels) - y + 3, x - 3 : x + 3].reshape(-1, 3)
        yield near[np.ptp(near, axis=1).argmax()]


def bars(figure):
    return {bar.get_ylabel(): bar.get_ylim() for axes in figure.axes for bar in axes.child_axes}


def test_each_view_is_coloured_by_the_axis_that_it_looks_down():
    figure = plot.projections(torch.zeros(20, 40, 60), two_rods(), (1, 1, 1), unit="um")
    assert bars(figure) == {"z (µm)": (2, 16), "x (µm)": (5, 55), "y (µm)": (10, 30)}
    for panel, places in ((0, [(30, 10), (30, 30)]), (2, [(30, 2), (30, 16)])):
        low, high = colours_at(figure, panel, *places)
        assert (low.argmax(), high.argmax()) == (2, 0)  # Blue, and red.
    assert [x.get_xlabel() for x in figure.axes] == ["x (µm)", "z (µm)", "x (µm)"]


def test_colour_can_tell_the_radius_or_nothing():
    rods = replace(two_rods(), radius=torch.tensor([4.0, 4, 1, 1]))
    figure = plot.projections(torch.zeros(20, 40, 60), rods, colour="radius")
    assert bars(figure) == {"radius (voxels)": (1, 4)}
    assert [x.argmax() for x in colours_at(figure, 0, (30, 10), (30, 30))] == [0, 2]
    plain = plot.projections(torch.zeros(20, 40, 60), rods, colour="plain")
    assert not bars(plain)
    assert [x.argmax() for x in colours_at(plain, 0, (30, 10), (30, 30))] == [0, 0]


@pytest.mark.parametrize("colour", ["fibre", "orientation"])
def test_each_line_of_a_cross_keeps_its_own_colour(colour):
    points = torch.tensor([[50.0, 50], [50, 5], [50, 95], [5, 50], [95, 50]])
    cross = Graph.from_edges(points, torch.tensor([[0, 1], [0, 2], [0, 3], [0, 4]]))
    figure = plot.projections(torch.zeros(100, 100), cross, colour=colour)
    left, right, top, bottom = colours_at(figure, 0, (20, 50), (80, 50), (50, 20), (50, 80))
    assert (left == right).all() and (top == bottom).all() and abs(left - top).max() > 100
    assert bars(figure) == ({} if colour == "fibre" else {"orientation (degrees)": (0, 180)})


@pytest.mark.parametrize("shape", [(20, 40, 60), (2, 300, 60), (300, 40, 60)])
def test_every_colour_bar_and_its_label_lie_on_the_figure(shape):
    figure = plot.projections(torch.zeros(shape), two_rods())
    render(figure)
    for box in (bar.get_tightbbox() for axes in figure.axes for bar in axes.child_axes):
        assert figure.bbox.contains(*box.min) and figure.bbox.contains(*box.max)


def test_outlines_lie_one_radius_from_the_axes_and_only_on_request():
    volume, spacing = torch.zeros(10, 40, 120), (2, 1, 0.5)
    assert not plot.projections(volume, two_rods(), spacing).axes[0].collections
    figure = plot.projections(volume, two_rods(), spacing, outlines=True)
    x, y = figure.axes[0].collections[0].get_paths()[0].vertices.T
    distance = np.hypot(x - x.clip(5, 55), y - np.where(y < 20, 10, 30))
    assert distance == pytest.approx(np.where(y < 20, 1, 4), abs=0.03)
    assert {*y[(x > 6) & (x < 54)].round()} == {9, 11, 26, 34}


def test_crowded_views_get_thinner_lines():
    points = torch.rand(4000, 3, generator=torch.Generator().manual_seed(0)) * 19
    crowd = Graph.from_edges(points, torch.arange(4000).view(-1, 2))
    few, many = (plot.projections(torch.zeros(20, 40, 60), x) for x in (two_rods(), crowd))
    assert many.axes[1].lines[0].get_linewidth() < few.axes[1].lines[0].get_linewidth() / 2


def test_mismatched_input_is_named():
    with pytest.raises(ValueError, match="a picture has no depth"):
        plot.projections(torch.ones(40, 50), random_tree((40, 50)), colour="depth")
    with pytest.raises(ValueError, match="choose one of 'depth'"):
        plot.projections(torch.ones(4, 4, 4), EMPTY, colour="red")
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
