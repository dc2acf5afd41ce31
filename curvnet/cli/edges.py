"""``curvnet edges``."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import curvnet
from curvnet.cli import options, tiles
from curvnet.cli.errors import run_jobs
from curvnet.cli.outputs import Job, Output, plan
from curvnet.errors import FileError
from curvnet.io.atomic import suffix_of
from curvnet.io.figures import FIGURE_SUFFIXES, write_figure

if TYPE_CHECKING:
    from curvnet.graph.graph import Graph
    from curvnet.tiling.images import Image
    from curvnet.tiling.job import Tiling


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
@tiles.flags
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
    tiling = {name: recipe.pop(name) for name in tiles.NAMES}
    place, detector = tiles.device_for(device, tiling["scheduler"]), _detector(**recipe)
    run_jobs(
        jobs,
        lambda job: _find_edges(job, detector, tiles.settings(job, place, **tiling), scale or 1),
    )


def _pictures_in(path: Path) -> list[Path]:
    from curvnet.io.formats.slices import list_pictures
    from curvnet.io.formats.zarr import is_zarr

    if not path.is_dir() or is_zarr(path):
        return [path]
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


def _find_edges(job: Job, detector: Any, tiling: "Tiling", scale: float) -> str:
    import torch

    from curvnet.io.pictures import MAX_PIXELS, as_floats, decode_picture, write_picture
    from curvnet.tiling.images import Image

    picture = _on_disk(job.source, detector, tiling)
    if picture is None:
        pixels = decode_picture(job.source)
        planes = list(pixels.transpose(2, 0, 1))
        picture = Image(planes * (getattr(detector, "channels", 1) // len(planes) or 1), True)
    height, width = picture.shape
    if _maps(job) and height * scale * width * scale > MAX_PIXELS:
        raise ValueError(f"--scale {scale:g} gives over {MAX_PIXELS:,} pixels; give a smaller one")
    if not picture.in_memory or tiling.is_needed(detector, picture.shape):
        return _find_in_tiles(job, picture, detector, tiling, scale)
    image = torch.from_numpy(as_floats(pixels, job.source)).expand(len(picture.data), -1, -1)
    estimate = detector.to(tiling.device)(image[None].to(tiling.device))

    for path in _maps(job):
        write_picture(path, estimate.rasterize(scale)[0, 0].numpy(force=True))
    _write_curves(job, lambda: curvnet.trace(estimate)[0], picture.shape)
    for path in job.targets["--plot"]:
        from curvnet.plot import edge_overlay

        write_figure(path, edge_overlay(image, estimate))
    return f"{int(torch.count_nonzero(estimate.q >= 0.5))} edge pixels of {width} x {height}"


def _on_disk(path: Path, detector: Any, tiling: "Tiling") -> "Image | None":
    """A Zarr store, or a TIFF file that needs tiles and can be read in parts."""
    from curvnet.io.lazy import open_scan
    from curvnet.io.pictures import TIFF_SUFFIXES
    from curvnet.tiling.scans import image_for

    if path.is_dir():
        image = image_for(detector, open_scan(path).data)
        if len(image.shape) != 2:
            raise FileError(f"{path}: a volume, not one picture; give it to curvnet vessels")
        return image
    if suffix_of(path) in TIFF_SUFFIXES:
        with suppress(FileError):  # The reader of pictures takes more, and says what is wrong.
            image = image_for(detector, open_scan(path).data)
            if len(image.shape) == 2 and not image.in_memory:
                return image if tiling.is_needed(detector, image.shape) else None
    return None


def _find_in_tiles(
    job: Job, picture: "Image", detector: Any, tiling: "Tiling", scale: float
) -> str:
    from curvnet.io.pictures import write_counts
    from curvnet.plot import edge_overlay
    from curvnet.tiling.results import Wanted, gather_map

    sizes = tuple(max(1, round(size * scale)) for size in picture.shape)
    wanted = Wanted(0.25 if job.targets["--plot"] else 0.5, map_shape=sizes if _maps(job) else None)
    with tiles.solved(job, picture, detector, tiling, wanted) as tiled:
        for path in _maps(job):
            write_counts(path, gather_map(tiled.store, len(tiled.tiles), sizes))
        _write_curves(job, tiled.trace, picture.shape)
        for path in job.targets["--plot"]:
            write_figure(path, edge_overlay(*tiled.thumbnail()))
        count, (height, width) = int((tiled.sites[1].q >= 0.5).sum()), picture.shape
    return f"{count} edge pixels of {width} x {height}, in {len(tiled.tiles)} tiles"


def _maps(job: Job) -> list[Path]:
    return [path for path in job.targets["-o"] if suffix_of(path) == ".png"]


def _write_curves(job: Job, trace: Callable[[], "Graph"], shape: tuple[int, ...]) -> None:
    from curvnet.io.geometry import Geometry
    from curvnet.io.graphs import write_graph

    if curves := [path for path in job.targets["-o"] if path not in _maps(job)]:
        graph = trace()
        for path in curves:
            write_graph(path, graph, Geometry(shape))
