"""Redraw the manual's pictures in docs/pictures, or those that are named.

They show the files of ``curvnet demo``, scikit-image's free images and generated ones. That of
napari needs a display, which ``xvfb-run`` gives.
"""

import argparse
import io
import tempfile
from contextlib import chdir
from pathlib import Path

import matplotlib
import numpy as np
import skimage
import torch
import whole_fibres
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from PIL import Image
from reporting import header, row

import curvnet
from curvnet.cli import main as command
from curvnet.cli.demo import practice_picture, write_inputs
from curvnet.io.swc import read_swc_graph

FOLDER = Path(__file__).resolve().parents[1] / "docs/pictures"
RETINA = {"scan": "retina.png", "polarity": "dark", "channel": 1}
# As x, y.
OPTIC_DISC = 110, 325
YELLOW, BLUE, GREEN = "#ffe000", "#00c8ff", "#00a040"


def panels(*titles, height=3.6):
    """A figure with a row of titled panels."""
    figure = Figure(figsize=(10, height), layout="constrained")
    axes = np.atleast_1d(figure.subplots(1, len(titles)))
    for panel, title in zip(axes, titles, strict=True):
        panel.set_title(title)
    return figure, axes


def show(panel, image, box=None, **style):
    """`box` is the part to show, as left, top, right, bottom."""
    image = np.asarray(image)
    left, top, right, bottom = box or (0, 0, *image.shape[1::-1])
    part = image[top:bottom, left:right]
    extent = left - 0.5, right - 0.5, bottom - 0.5, top - 0.5
    panel.imshow(part, **{"cmap": "gray"} | style, extent=extent)
    panel.set(xlim=extent[:2], ylim=extent[2:], xticks=[], yticks=[])


def draw(panel, graph, colour=YELLOW, width=1.2, **style):
    """`colour` is one colour, or a value for each point."""
    segments = graph.points.detach().flip(1)[graph.edges].numpy()
    if isinstance(colour, str):
        style["color"] = colour
    else:
        style["array"] = np.asarray(colour)[graph.edges].mean(1)
    lines = LineCollection(segments, linewidth=width, capstyle="round", **style)
    return panel.add_collection(lines, autolim=False)


def draw_tangents(panel, estimate, colour, length=0.9):
    on = estimate.q[0, 0] > 0.5
    point, tangent = estimate.point[0][:, on], estimate.tangent[0][:, on]
    ends = torch.stack([point - length / 2 * tangent, point + length / 2 * tangent])
    panel.plot(ends[:, 1], ends[:, 0], color=colour, linewidth=1.2)


def draw_walls(panel, graph, shape, colour=BLUE, zoom=4):
    fine = curvnet.Graph.from_edges(graph.points * zoom, graph.edges, graph.radius * zoom)
    inside = skimage.filters.gaussian(fine.fill([zoom * x for x in shape]).numpy(), 1)
    y, x = (np.arange(size) / zoom for size in inside.shape)
    panel.contour(x, y, inside, [0.5], colors=colour, linewidths=0.6)


def read(name):
    return np.asarray(Image.open(name))


def run(line):
    command(line.split(), standalone_mode=False)


def readme():
    retina, graph = read("retina.png"), curvnet.process_scan(**RETINA).graph
    figure, axes = panels("in: a photograph", "out: centre-lines", "close up, with the walls")
    show(axes[0], retina)
    show(axes[1], retina[..., 1], vmax=255)
    lines = draw(axes[1], graph, graph.radius, 0.9, cmap="turbo", clim=(0, 4.5))
    show(axes[2], retina[..., 1], box := (150, 90, 270, 210))
    draw(axes[2], graph, graph.radius, 2, cmap="turbo", clim=(0, 4.5))
    draw_walls(axes[2], graph, retina.shape[:2], "white")
    axes[1].add_patch(matplotlib.patches.Rectangle(box[:2], 120, 120, fill=False, color="white"))
    figure.colorbar(lines, ax=axes, label="radius (pixels)", shrink=0.8, pad=0.01)
    return figure


def vessels():
    green, values = read("retina.png")[..., 1], (0.5, 1, 2)
    figure, axes = panels(*(f"--sensitivity {x}" + " (the default)" * (x == 1) for x in values))
    for panel, sensitivity in zip(axes, values, strict=True):
        graph = curvnet.process_scan(**RETINA, sensitivity=sensitivity).graph
        show(panel, green, (190, 110, 410, 330))
        draw(panel, graph, width=0.9)
        draw_walls(panel, graph, green.shape)
    return figure


def volume():
    run("vessels tree-scan.nii.gz --plot tree.png")
    return Image.open("tree.png")


def edges():
    photo = read("astronaut.png")
    estimate = curvnet.EdgeDetector()(torch.tensor(photo).permute(2, 0, 1)[None] / 255)
    figure, axes = panels("photograph", "edges as curves", "an eye: positions and directions")
    show(axes[0], photo)
    show(axes[1], photo, alpha=0.15)
    draw(axes[1], curvnet.trace(estimate)[0], "black", 0.5)
    show(axes[2], photo, (186, 82, 222, 118), interpolation="nearest")
    draw_tangents(axes[2], estimate, BLUE)
    return figure


def precise():
    coins, box = skimage.data.coins(), (126, 26, 162, 62)
    image = torch.tensor(coins)[None, None] / 255
    figure, axes = panels("Canny", "EdgeDetector()", "EdgeDetector.precise()")
    for panel in axes:
        show(panel, coins, box, interpolation="nearest")
    y, x = skimage.feature.canny(coins, 1.5, 30, 60).nonzero()
    axes[0].plot(x, y, "s", color=YELLOW, markersize=3)
    draw(axes[1], curvnet.trace(curvnet.EdgeDetector()(image))[0], width=1.6)
    draw(axes[2], curvnet.trace(curvnet.EdgeDetector.precise()(image))[0], width=1.6)
    return figure


def masks():
    mask, box = read("practice-mask.png") > 0, (60, 60, 124, 124)
    graph = curvnet.trace_mask(mask)
    figure, axes = panels("mask", "close up: thinned to pixels", "curvnet: axes and radii")
    show(axes[0], mask)
    axes[0].add_patch(matplotlib.patches.Rectangle(box[:2], 64, 64, fill=False, color=YELLOW))
    show(axes[1], 0.4 * mask + 0.6 * skimage.morphology.skeletonize(mask), box, vmax=1)
    show(axes[2], 0.4 * mask, box, vmax=1)
    draw(axes[2], graph, width=1.6)
    draw_walls(axes[2], graph, mask.shape)
    return figure


def fibres():
    image = whole_fibres.drawn(15, seed=0).source
    graph = curvnet.trace_scan(image)
    branches, whole = graph.polylines(), graph.fibres()
    figure, axes = panels("15 drawn fibres", f"{len(branches)} branches", f"{len(whole)} fibres")
    colours = [matplotlib.colormaps["hsv"](k * 0.382 % 1) for k in range(len(branches))]
    for panel, lines in zip(axes, ([], branches, whole), strict=True):
        show(panel, image, vmin=0.2, vmax=3 if lines else 1)
        for line, colour in zip(lines, colours, strict=False):
            panel.plot(*graph.points[line].flip(1).T, color=colour, linewidth=1.4)
    return figure


def measures():
    result = curvnet.process_scan(**RETINA, prune=5, root=OPTIC_DISC)
    branches, sholl = result.branch_table(), result.sholl_table()
    figure, axes = panels("the curves, and the root", "--branches", "--sholl", height=3.4)
    show(axes[0], read("retina.png")[..., 1], vmax=255)
    draw(axes[0], result.graph, width=0.6)
    for radius in range(100, 700, 100):
        axes[0].add_patch(matplotlib.patches.Circle(OPTIC_DISC, radius, fill=False, color=BLUE))
    axes[0].plot(*OPTIC_DISC, "o", color=BLUE)
    axes[1].scatter(branches["length"], branches["mean_radius"], 8)
    axes[1].set(xlabel="length (pixels)", ylabel="mean radius (pixels)")
    axes[2].plot(*sholl.values())
    axes[2].set(xlabel="distance from the root (pixels)", ylabel="vessels that cross the circle")
    return figure


def tuning():
    model, other = curvnet.tune("practice.png", "practice-mask.png"), practice_picture(seed=1)[0]
    figure, axes = panels("the picture and its label", "another one: the default", "tuned")
    show(axes[0], read("practice.png"))
    axes[0].contour(read("practice-mask.png"), [127], colors=BLUE, linewidths=0.8)
    detectors = curvnet.load("vessels2d", polarity="dark"), model
    for panel, detector in zip(axes[1:], detectors, strict=True):
        show(panel, other)
        draw(panel, curvnet.trace_scan(other, detector))
    return figure


def refine():
    """The strokes are the thickest traced vessels, bent as a quick hand would draw them."""
    green = read("retina.png")[..., 1]
    graph = curvnet.process_scan(**RETINA, sensitivity=0.5, prune=25).graph
    y, x = graph.points.T
    moved = graph.points + 3 * torch.stack([(x / 11).sin(), (y / 9).cos()], 1)
    rough = curvnet.Graph.from_edges(moved, graph.edges)
    curvnet.io.write_graph("rough.swc", rough, curvnet.io.read_scan("retina.png").geometry)
    run("refine retina.png rough.swc --channel 1 -o better.swc")
    better = read_swc_graph("better.swc")
    better = curvnet.Graph.from_edges(better.points[:, 1:], better.edges, better.radius)
    figure, axes = panels("a rough tracing", "after curvnet refine, with the walls", height=3.7)
    for panel, curves in zip(axes, (rough, better), strict=True):
        show(panel, green, (130, 85, 330, 220))
        draw(panel, curves, width=1.5)
    draw_walls(axes[1], better, green.shape)
    return figure


def layer():
    y, x = torch.meshgrid(*[torch.arange(40.0) - 19.7] * 2, indexing="ij")
    distance = y.hypot(x)
    unary = 3 - 4.5 * (-((distance - 14) ** 2) / 1.2).exp() + 1.3 * torch.randn(40, 40)
    direction = torch.stack([x, -y]) / distance + 0.3 * torch.randn(2, 40, 40)
    estimate = curvnet.CurvatureLayer()(curvnet.Evidence(unary[None, None], direction[None]))
    figure, axes = panels("each pixel alone", "q, after the layer", "point and tangent")
    show(axes[0], (-unary).sigmoid(), vmin=0, vmax=1)
    show(axes[1], estimate.q[0, 0], vmin=0, vmax=1)
    show(axes[2], 0.3 * estimate.q[0, 0], vmin=0, vmax=1)
    draw_tangents(axes[2], estimate, YELLOW)
    return figure


def clouds():
    outline = torch.tensor(max(skimage.measure.find_contours(skimage.data.horse()), key=len))
    strays = torch.rand(250, 2) * torch.tensor([328, 400])
    points = torch.cat([outline + 1.2 * torch.randn_like(outline), strays]).flip(1)
    fit = curvnet.fit_curve(points)
    figure, axes = panels("noisy points, with strays", "fit_curve: strays in red", height=4.3)
    axes[0].scatter(*points.T, 3, "black", linewidths=0)
    axes[1].scatter(*fit.point.T, 3, np.where(fit.q > 0.5, "black", "red"), linewidths=0)
    for panel in axes:
        panel.set(xlim=(0, 400), ylim=(328, 0), xticks=[], yticks=[], aspect=1)
    return figure


def tiling():
    green = read("retina.png")[..., 1]
    whole, tiled = (curvnet.process_scan(**RETINA, tile=x).graph for x in (None, 256))
    figure, axes = panels("in one piece", "--tile 256", height=5.2)
    for panel, graph in zip(axes, (whole, tiled), strict=True):
        show(panel, green, vmax=255)
        draw(panel, graph, width=0.8)
    return figure


def napari():
    from viewer import screenshot

    return screenshot()


PHOTOGRAPHS = readme, vessels, volume, edges, tuning, refine, tiling, napari
DRAWINGS = precise, masks, measures, fibres, layer, clouds


def saved(drawn: Figure | Image.Image, path: Path) -> Path:
    """Small enough to keep in the repository: a JPEG, or a PNG with a palette."""
    if isinstance(drawn, Figure):
        drawn.savefig(buffer := io.BytesIO(), dpi=110, bbox_inches="tight")
        drawn = Image.open(buffer)
    image = drawn.convert("RGB")
    image.thumbnail((1280, 860), Image.Resampling.LANCZOS)
    if path.suffix == ".png":
        image.quantize(64, Image.Quantize.FASTOCTREE).save(path, optimize=True)
    else:
        image.save(path, quality=72, subsampling=0, optimize=True)
    return path


def main() -> None:
    suffixes = dict.fromkeys(PHOTOGRAPHS, ".jpg") | dict.fromkeys(DRAWINGS, ".png")
    named = {x.__name__: x for x in suffixes}
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("names", nargs="*", help=f"of {', '.join(named)}")
    names = arguments.parse_args().names or list(named)
    if unknown := [x for x in names if x not in named]:
        arguments.error(f"there is no picture named {unknown[0]}")
    header("picture", "kB")
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        write_inputs(Path())
        for name in names:
            torch.manual_seed(0)
            path = saved(named[name](), FOLDER / (name + suffixes[named[name]]))
            row(path.name, path.stat().st_size // 1000)


if __name__ == "__main__":
    main()
