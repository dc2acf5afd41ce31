"""``curvnet vessels``."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from curvnet.cli import measures, options, tiles
from curvnet.cli.errors import caution, run_jobs
from curvnet.cli.outputs import Job, Output, plan
from curvnet.errors import FileError
from curvnet.io.atomic import suffix_of

if TYPE_CHECKING:
    from curvnet.io.geometry import Geometry

_LENGTH = options.Number(zero=True)


@click.command(cls=options.ScanCommand)
@click.argument("scans", nargs=-1, required=True, type=options.PATH)
@options.output(
    "-o",
    "--output",
    help="The centre-lines (.swc, .vtp, .csv, .graphml, .html, .svg in 2D), or each voxel's "
    "probability of lying on one (.nii, .nii.gz, .nrrd, .mha, .tif, .npy, .png in 2D).",
)
@click.option(
    "--mask", is_flag=True, help="Write a mask of the centre-lines in place of the probability."
)
@measures.flags
@options.output("--plot", help="Projections (.png, .jpg, .pdf, .svg), or a view in 3D (.html).")
@click.option(
    "--colour",
    "--color",
    type=click.Choice(["depth", "radius", "fibre", "orientation", "plain"]),
    help="What the colours of the projections tell. By default depth in 3D, and radius in 2D.",
)
@click.option("--outlines", is_flag=True, help="Draw the vessels' walls on the projections.")
@click.option(
    "--kind",
    type=click.Choice(["image", "mask", "labels", "probability"]),
    help="Whether the input is an image to search, a mask, a label image with a number for each "
    "object, or a network's probabilities. By default its values decide among the first three.",
)
@click.option(
    "--polarity",
    type=click.Choice(["bright", "dark", "any"]),
    help="Whether vessels are brighter or darker than the background. With any they may be either, "
    "or of another colour. By default bright, or the model's own.",
)
@click.option(
    "--radii",
    type=options.Number(),
    nargs=2,
    metavar="MIN MAX",
    help="The radii to look for, in the scan's unit. By default all up to about 60 voxels.",
)
@click.option(
    "--within",
    metavar="MASK",
    help="Search only where this mask, on the scan's grid, is not 0. It may hold {name}. If "
    "it has several labels, the summary gets a row for each.",
)
@options.spacing
@options.unit
@options.sensitivity
@click.option(
    "--mode",
    type=click.Choice(["full", "ridges"]),
    help="Use the classical detector in place of the shipped model. It finds the centre-lines "
    "and their directions together (full), or first picks ridges and then fits their directions.",
)
@options.paper
@options.model
@click.option("--trees", is_flag=True, help="Cut every loop open, so that each piece is a tree.")
@click.option("--no-somas", is_flag=True, help="Take nothing for a cell body.")
@click.option("--min-length", type=_LENGTH, help="Drop pieces shorter than this many voxels.")
@click.option("--max-gap", type=_LENGTH, help="Bridge gaps of up to this many voxels.")
@options.part_or_film
@tiles.flags
@options.device
def vessels(scans: Sequence[Path], mask: bool, device: str | None, **flags: Any) -> None:
    """Trace vessels, neurons or cracks in volumes or pictures.

    A folder is one scan: DICOM, Zarr or slices. Results are in the scan's own frame, and in its
    unit or that of --unit. Output flags may be repeated. Each takes a file, a folder, or a path in
    which {name} stands for the input's name.

    \b
      curvnet vessels scan.nii.gz -o tree.swc --plot tree.png
      curvnet vessels retina.tif --polarity dark -o vessels.svg --branches branches.csv
      curvnet vessels masks/*.tif --prune 10 --summary all.csv
    """
    from curvnet.graph.tracing import Linking
    from curvnet.io.swc import swc_warnings
    from curvnet.pipeline.choice import VesselChoice
    from curvnet.pipeline.edits import Edits
    from curvnet.pipeline.paths import narrowest_place
    from curvnet.pipeline.solved import Kept

    def pick(*names: str) -> dict[str, Any]:
        return options.given(**{name: flags[name] for name in names})

    options.refuse_with("paper", "model", "sensitivity")
    options.refuse_with("model", "mode")
    style = pick("colour", "outlines")
    if style and all(suffix_of(path) == ".html" for path in flags["plot"]):
        raise click.UsageError(f"--{min(style)} needs --plot with a picture, such as tree.png")
    for flag, needed in (
        ("sholl_step", "sholl"),
        ("diameter_limit", "diameters"),
        ("profile", "to"),
    ):
        if flags[flag] and not flags[needed]:
            what = (
                "--root and --to"
                if needed == "to"
                else f"--{needed} with a file, such as {needed}.csv"
            )
            raise click.UsageError(f"--{flag.replace('_', '-')} needs {what}")
    part, paths = pick("spacing", *options.PART), pick("output", "plot", *measures.OUTPUTS)
    frames = None
    if flags["time"] == "all":
        del part["time"]
        frames = partial(_frames, part)
    elif flags["time"] is not None:
        paths = {k: [x.replace("{time}", str(flags["time"])) for x in v] for k, v in paths.items()}
    jobs = _plan(scans, mask, flags["within"], frames, **paths)
    tiling = pick(*tiles.NAMES) | {"device": tiles.device_for(device, flags["scheduler"])}
    choice = VesselChoice(
        **pick("model", "paper", "polarity", "radii", "sensitivity", "mode", "kind")
    )
    choice.named()  # A model that cannot be loaded fails here, once and before any scan is read.
    linking = Linking(**pick("trees", "min_length", "max_gap"), somas=not flags["no_somas"])
    edits = Edits(**pick("prune", "root", "to", "via"))
    writer = measures.Writer(flags["sholl_step"], flags["diameter_limit"])

    def work(job: Job) -> str:
        kept = Kept(["q"] if _grids(job) and not mask else [])
        check = partial(_check, job, flags["colour"])
        more: dict[str, Any] = {"within": job.mask, "kept": kept, "check": check} | pick("unit")
        own = part | options.given(time=job.time)
        with tiles.processed(job, choice, linking, own, tiling, edits=edits, **more) as result:
            for path in job.targets["-o"]:
                result.write(path, mask=mask)
                for warning in swc_warnings(path, result.graph, result.unit):
                    caution(path, warning)
            for path in job.targets["--plot"]:
                result.plot(path, **({} if suffix_of(path) == ".html" else style))
            writer.write(job, result)
            if edits.to is None:
                return str(result)
            return f"{result}\n{job}: {narrowest_place(result.world, result.unit)}"

    try:
        run_jobs(jobs, work)
    finally:
        writer.flush()


def _frames(part: dict[str, Any], scan: Path) -> int:
    from curvnet.io.lazy import count_times

    try:
        count = count_times(scan, **part)
    except (ValueError, OSError):  # Its job fails in the same way, and the other inputs go on.
        return 1
    if count == 1:
        caution(scan, "holds only one time point, so --time all traces it once")
    return count


def _plan(
    scans: Sequence[Path],
    mask: bool,
    within: str | None,
    frames: Callable[[Path], int] | None,
    **paths: Sequence[str],
) -> list[Job]:
    from curvnet.io.pictures import PICTURE_SUFFIXES
    from curvnet.io.volumes import SCAN_OUTPUT_SUFFIXES
    from curvnet.pipeline.result import OUTPUT_SUFFIXES, PLOT_SUFFIXES

    if mask and not any(suffix_of(path) in SCAN_OUTPUT_SUFFIXES for path in paths["output"]):
        raise click.UsageError("--mask needs -o with a volume or a picture, such as mask.nii.gz")
    outputs = {
        "-o": Output(paths["output"], OUTPUT_SUFFIXES, "{name}.swc"),
        **measures.outputs(paths),
        "--plot": Output(paths["plot"], PLOT_SUFFIXES, "{name}-plot.png"),
    }
    jobs = plan(scans, outputs, within, frames=frames)
    folders = {scan.resolve() for scan in scans}
    for path in (path for job in jobs for flag in outputs for path in job.targets[flag]):
        if suffix_of(path) in PICTURE_SUFFIXES and path.parent.resolve() in folders:
            raise FileError(f"{path}: would lie among the input's slices; choose another folder")
    return jobs


def _check(job: Job, colour: str | None, geometry: "Geometry") -> None:
    """Fail before the work if an output cannot hold this scan's result."""
    from curvnet.io.graphs import GRAPH_SUFFIXES, check_graph_output
    from curvnet.io.volumes import check_scan_size
    from curvnet.plot.panels import colour_for

    colour_for(colour, len(geometry.shape))
    for path in job.targets["-o"]:
        if suffix_of(path) in GRAPH_SUFFIXES:
            check_graph_output(path, len(geometry.shape))
    for path in (*_grids(job), *job.targets["--filled"], *job.targets["--segmentation"]):
        check_scan_size(path, geometry.shape)


def _grids(job: Job) -> list[Path]:
    from curvnet.io.volumes import SCAN_OUTPUT_SUFFIXES

    return [path for path in job.targets["-o"] if suffix_of(path) in SCAN_OUTPUT_SUFFIXES]
