"""``curvnet edges``."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click

import curvnet
from curvnet.cli import options, tiles
from curvnet.cli.errors import run_jobs
from curvnet.cli.outputs import Job, Output, plan
from curvnet.errors import FileError
from curvnet.io.atomic import suffix_of
from curvnet.io.figures import FIGURE_SUFFIXES


@click.command(cls=options.Command)
@click.argument("pictures", nargs=-1, required=True, type=options.PATH)
@options.output("-o", "--output", help="A grey edge map (.png), or polylines (.csv, .svg).")
@options.output(
    "--plot", help="The edges' directions, drawn on the picture (.png, .jpg, .pdf, .svg)."
)
@click.option(
    "--scale", type=options.Number(), help="Make the edge map this many times the picture's size."
)
@click.option(
    "--blur",
    type=options.Number(zero=True, most=100),
    help="Smooth the picture first, by a Gaussian with this sigma in pixels.",
)
@options.sensitivity
@click.option(
    "--precise",
    is_flag=True,
    help="Find positions and angles as exactly as possible, for measuring.",
)
@options.paper
@options.model
@options.part
@tiles.flags
@options.device
def edges(
    pictures: Sequence[Path],
    output: Sequence[str],
    plot: Sequence[str],
    scale: float | None,
    device: str | None,
    **flags: Any,
) -> None:
    """Find sub-pixel edges in pictures, or in folders of them.

    Output flags may be repeated. Each takes a file, a folder, or a path in which {name} stands
    for the input's name.

    \b
      curvnet edges photo.jpg -o edges.png -o edges.svg --plot overlay.png
      curvnet edges photos -o maps -o "curves/{name}.csv"
    """
    from curvnet.graph.tracing import Linking
    from curvnet.pipeline.solved import Kept

    options.refuse_with("paper", "model", "precise", "blur", "sensitivity")
    options.refuse_with("model", "precise", "blur")
    outputs = {
        "-o": Output(output, (".png", ".csv", ".svg"), "{name}.png"),
        "--plot": Output(plot, FIGURE_SUFFIXES, "{name}-overlay.png"),
    }
    jobs = plan([file for path in pictures for file in _pictures_in(path)], outputs)
    if scale is not None and ".png" not in map(suffix_of, jobs[0].targets["-o"]):
        raise click.UsageError("--scale sizes the edge map; add -o with a .png, or leave it out")
    part = options.given(**{name: flags.pop(name) for name in options.PART})
    part["in_pixels"] = True
    tiling = {name: flags.pop(name) for name in tiles.NAMES}
    tiling["device"], detector = tiles.device_for(device, tiling["scheduler"]), _detector(**flags)

    def work(job: Job) -> str:
        suffixes = {*map(suffix_of, job.targets["-o"])}
        kept = Kept(["map"] * (".png" in suffixes) + ["plot"] * bool(plot), scale or 1)
        linking = Linking() if suffixes - {".png"} else None
        with tiles.processed(job, detector, linking, part, tiling, kept=kept) as result:
            for path in job.targets["-o"]:
                result.write(path)
            for path in job.targets["--plot"]:
                result.plot(path)
            return str(result)

    run_jobs(jobs, work)


def _pictures_in(path: Path) -> list[Path]:
    from curvnet.io.formats.dicom import list_dicom_pictures
    from curvnet.io.formats.slices import list_pictures
    from curvnet.io.formats.zarr import is_zarr

    if not path.is_dir() or is_zarr(path):
        return [path]
    if not (found := list_pictures(path) + list_dicom_pictures(path)):
        raise FileError(f"{path}: the folder holds no pictures; give PNG, JPEG, TIFF or DICOM")
    return found


def _detector(model: str | None, paper: bool, precise: bool, **settings: Any) -> "curvnet.Detector":
    from curvnet.pipeline.choice import load_for

    if model is not None:
        return load_for("edges", model, **options.given(**settings))
    if paper:
        return curvnet.EdgeDetector.paper()
    make = curvnet.EdgeDetector.precise if precise else curvnet.EdgeDetector
    return make(**options.given(**settings))
