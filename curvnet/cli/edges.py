"""``curvnet edges``."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click

import curvnet
from curvnet.cli import options
from curvnet.cli.errors import run_jobs
from curvnet.cli.outputs import Job, Output, plan
from curvnet.io.atomic import suffix_of
from curvnet.io.errors import FileError
from curvnet.io.figures import FIGURE_SUFFIXES, write_figure


@click.command()
@click.argument(
    "pictures", nargs=-1, required=True, type=click.Path(readable=False, path_type=Path)
)
@options.output("-o", "--output", help="A grey edge map (.png), or polylines (.csv, .svg).")
@options.output("--plot", help="The tangents on top of the picture (.png, .jpg, .pdf, .svg).")
@click.option("--scale", type=options.Number(), help="The edge map's size over the picture's.")
@click.option(
    "--blur", type=options.Number(zero=True, most=100), help="The Gaussian's sigma, in pixels."
)
@options.sensitivity
@click.option("--precise", is_flag=True, help="For measuring: the best position and angle.")
@options.paper
@options.model
@options.device
def edges(
    pictures: Sequence[Path],
    output: Sequence[str],
    plot: Sequence[str],
    scale: float | None,
    device: str | None,
    **recipe: Any,
) -> None:
    """Find sub-pixel edges in pictures, or in folders of them.

    Output flags may be repeated. Each takes a file, a folder, or a path in which {name} stands
    for the input's name.

    \b
      curvnet edges photo.jpg -o edges.png -o edges.svg --plot overlay.png
      curvnet edges photos -o maps -o "curves/{name}.csv"
    """
    options.refuse_with("paper", "model", "precise", "blur", "sensitivity")
    options.refuse_with("model", "precise", "blur")
    outputs = {
        "-o": Output(output, (".png", ".csv", ".svg"), "{name}.png"),
        "--plot": Output(plot, FIGURE_SUFFIXES, "{name}-overlay.png"),
    }
    jobs = plan([file for path in pictures for file in _pictures_in(path)], outputs)
    if scale is not None and ".png" not in map(suffix_of, jobs[0].targets["-o"]):
        raise click.UsageError("--scale sizes the edge map; add -o with a .png, or leave it out")
    place = options.choose_device(device)
    detector = _detector(**recipe).to(place)
    run_jobs(jobs, lambda job: _find_edges(job, detector, place, scale or 1))


def _pictures_in(path: Path) -> list[Path]:
    if not path.is_dir():
        return [path]
    from curvnet.io.formats.slices import list_pictures

    if not (found := list_pictures(path)):
        raise FileError(f"{path}: the folder holds no pictures; give PNG, JPEG or TIFF files")
    return found


def _detector(model: str | None, paper: bool, precise: bool, **settings: Any) -> Any:
    if model is not None:
        return options.load_model(model, "edges", **settings)
    if paper:
        return curvnet.EdgeDetector.paper()
    make = curvnet.EdgeDetector.precise if precise else curvnet.EdgeDetector
    return make(**options.given(**settings))


def _find_edges(job: Job, detector: Any, device: Any, scale: float) -> str:
    import torch

    from curvnet.io.geometry import Geometry
    from curvnet.io.graphs import write_graph
    from curvnet.io.pictures import MAX_PIXELS, read_picture, write_picture

    image = torch.from_numpy(read_picture(job.source))
    height, width = image.shape[1:]
    if height * scale * width * scale > MAX_PIXELS:
        raise ValueError(f"--scale {scale:g} gives over {MAX_PIXELS:,} pixels; give a smaller one")
    if getattr(detector, "channels", 1) == 3:
        image = image.expand(3, -1, -1)
    estimate = detector(image[None].to(device))

    maps = [path for path in job.targets["-o"] if suffix_of(path) == ".png"]
    for path in maps:
        write_picture(path, estimate.rasterize(scale)[0, 0].numpy(force=True))
    if curves := [path for path in job.targets["-o"] if path not in maps]:
        graph = curvnet.trace(estimate)[0]
        for path in curves:
            write_graph(path, graph, Geometry((height, width)))
    for path in job.targets["--plot"]:
        from curvnet.plot import edge_overlay

        write_figure(path, edge_overlay(image, estimate))
    return f"{int(torch.count_nonzero(estimate.q >= 0.5))} edge pixels of {width} x {height}"
