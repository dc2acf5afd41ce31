"""``curvnet vessels``."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import curvnet
from curvnet.cli import options, tiles
from curvnet.cli.errors import remark, run_jobs
from curvnet.cli.outputs import Job, Output, plan
from curvnet.errors import FileError
from curvnet.io.atomic import suffix_of
from curvnet.io.figures import FIGURE_SUFFIXES, write_figure, write_page

if TYPE_CHECKING:
    import numpy as np

    from curvnet.graph.graph import Graph
    from curvnet.io.geometry import Geometry
    from curvnet.io.lazy import LazyArray, Scan
    from curvnet.io.source import Stored

_LENGTH = options.Number(zero=True)


@click.command(cls=options.ScanCommand)
@click.argument("scans", nargs=-1, required=True, type=click.Path(readable=False, path_type=Path))
@options.output(
    "-o",
    "--output",
    help="The centre-lines (.swc, .vtp, .csv, .graphml, .html, .svg in 2D), or the probability q "
    "on the input's grid (.nii, .nii.gz, .nrrd, .mha, .tif, .npy, .png in 2D).",
)
@click.option("--mask", is_flag=True, help="Write the centre-lines as a mask, in place of q.")
@options.output("--branches", help="Each branch's length, radius and curvature (.csv).")
@options.output("--junctions", help="Each junction's position and angles (.csv).")
@options.output("--plot", help="Projections (.png, .jpg, .pdf, .svg), or a view in 3D (.html).")
@click.option(
    "--polarity",
    type=click.Choice(["bright", "dark"]),
    help="The vessels against their ground. By default bright, or the model's own.",
)
@click.option(
    "--radii",
    type=options.Number(),
    nargs=2,
    metavar="MIN MAX",
    help="The radii to look for, in the scan's unit. By default 1 to 8 voxels, or more if "
    "thicker vessels show.",
)
@options.spacing
@options.sensitivity
@click.option(
    "--mode",
    type=click.Choice(["full", "ridges"]),
    help="Estimate q and tangents together (the default), or fit tangents to ridges.",
)
@options.paper
@options.model
@click.option("--trees", is_flag=True, help="Open every loop.")
@click.option("--min-length", type=_LENGTH, help="Drop pieces shorter than this many voxels.")
@click.option("--max-gap", type=_LENGTH, help="Bridge gaps of up to this many voxels.")
@click.option("--channel", type=int, metavar="N", help="Which channel to read, from 0.")
@click.option("--time", type=int, metavar="N", help="Which time point to read, from 0.")
@click.option("--series", metavar="NAME", help="Which series to read.")
@tiles.flags
@options.device
def vessels(scans: Sequence[Path], mask: bool, device: str | None, **flags: Any) -> None:
    """Trace vessels, neurons or cracks in volumes or pictures.

    A folder is one scan: DICOM, Zarr or slices. Results are in the scan's own frame and unit.
    Output flags may be repeated. Each takes a file, a folder, or a path in which {name} stands
    for the input's name.

    \b
      curvnet vessels scan.nii.gz -o tree.swc --plot tree.png
      curvnet vessels retina.tif --polarity dark -o vessels.svg --branches branches.csv
    """

    def pick(*names: str) -> dict[str, Any]:
        return options.given(**{name: flags[name] for name in names})

    options.refuse_with("paper", "model", "sensitivity")
    options.refuse_with("model", "radii", "mode")
    jobs = _plan(scans, mask, **pick("output", "branches", "junctions", "plot"))
    place = tiles.device_for(device, flags["scheduler"])
    recipe = pick("model", "paper", "polarity", "radii", "sensitivity", "mode")
    # A model that cannot be loaded fails here, once and before any scan is read.
    sample = _detector(None, **recipe)
    polarity = flags["polarity"] or (sample.settings.polarity if flags["model"] else "bright")

    linking = pick("trees", "min_length", "max_gap")

    def work(job: Job) -> str:
        from curvnet.tiling.results import Wanted
        from curvnet.tiling.scans import image_for

        scan = _open(job, sample, pick("spacing", "channel", "time", "series"))
        geometry = scan.geometry
        wider = {} if flags["model"] or flags["radii"] else _wider_radii(job, scan, polarity)
        detector = _detector(geometry.spacing, **recipe, **wider)
        image, tiling = (
            image_for(detector, scan.data),
            tiles.settings(job, place, **pick(*tiles.NAMES)),
        )
        if tiling.is_needed(detector, image.shape):
            wanted = Wanted(grid=bool(_grids(job)) and not mask)
            with tiles.solved(job, image, detector, tiling, wanted) as tiled:
                graph = tiled.trace(**linking)
                _write_plots(job, lambda: tiled.overview.views, graph, geometry)
                grid = tiled.q() if wanted.grid else _mask(graph, geometry)
                return f"{_write(job, graph, grid, geometry)}, in {len(tiled.tiles)} tiles"
        volume = image.read_all()
        estimate = detector.to(place)(volume.to(place))
        graph = curvnet.trace(estimate, **linking)[0]
        _write_plots(job, lambda: _project(volume[0].mean(0).numpy(), polarity), graph, geometry)
        grid = _mask(graph, geometry) if mask else estimate.q[0, 0].numpy(force=True)
        return _write(job, graph, grid, geometry)

    run_jobs(jobs, work)


def _plan(scans: Sequence[Path], mask: bool, **paths: Sequence[str]) -> list[Job]:
    from curvnet.io.graphs import GRAPH_SUFFIXES
    from curvnet.io.pictures import PICTURE_SUFFIXES
    from curvnet.io.volumes import SCAN_OUTPUT_SUFFIXES

    formats = (*GRAPH_SUFFIXES, ".html", *SCAN_OUTPUT_SUFFIXES)
    if mask and not any(suffix_of(path) in SCAN_OUTPUT_SUFFIXES for path in paths["output"]):
        raise click.UsageError("--mask needs -o with a volume or a picture, such as mask.nii.gz")
    outputs = {
        "-o": Output(paths["output"], formats, "{name}.swc"),
        "--branches": Output(paths["branches"], (".csv",), "{name}-branches.csv"),
        "--junctions": Output(paths["junctions"], (".csv",), "{name}-junctions.csv"),
        "--plot": Output(paths["plot"], (*FIGURE_SUFFIXES, ".html"), "{name}-plot.png"),
    }
    jobs = plan(scans, outputs)
    folders = {scan.resolve() for scan in scans}
    for path in (path for job in jobs for flag in outputs for path in job.targets[flag]):
        if suffix_of(path) in PICTURE_SUFFIXES and path.parent.resolve() in folders:
            raise FileError(f"{path}: would lie among the input's slices; choose another folder")
    return jobs


def _detector(
    spacing: Sequence[float] | None, model: str | None = None, paper: bool = False, **settings: Any
) -> Any:
    if model is not None:
        return options.load_model(model, "vessels", spacing=spacing, **settings)
    make = curvnet.VesselDetector.paper if paper else curvnet.VesselDetector
    return make(spacing=spacing, **settings)


def _open(job: Job, detector: Any, choice: dict[str, Any]) -> "Scan[LazyArray]":
    """The scan, once it is known to suit the detector and the outputs."""
    from curvnet.io.graphs import GRAPH_SUFFIXES, check_graph_output
    from curvnet.io.lazy import open_scan
    from curvnet.io.volumes import check_scan_size

    scan = open_scan(job.source, **choice)
    ndim = scan.data.ndim
    for path in job.targets["-o"]:
        if suffix_of(path) in GRAPH_SUFFIXES:
            check_graph_output(path, ndim)
    for path in _grids(job):
        check_scan_size(path, scan.data.shape)
    if (wanted := getattr(detector, "dimensions", ndim)) != ndim:
        raise ValueError(f"is {ndim}D, but the --model is for {wanted}D; choose another")
    if getattr(detector, "channels", 1) == 3:
        if "channel" in choice:
            raise ValueError("this --model reads all three colours; leave out --channel")
        if len(scan.data.colours()) != 3:
            raise ValueError("is grey, but the --model needs colour; choose another")
    return scan


def _grids(job: Job) -> list[Path]:
    from curvnet.io.volumes import SCAN_OUTPUT_SUFFIXES

    return [path for path in job.targets["-o"] if suffix_of(path) in SCAN_OUTPUT_SUFFIXES]


def _wider_radii(job: Job, scan: "Scan[LazyArray]", polarity: str) -> dict[str, Any]:
    from curvnet.tiling.thickness import wider_radii

    if radii := wider_radii(scan.data, scan.geometry.spacing, polarity):
        remark(f"{job.source}: shows thick vessels, so using --radii {radii[0]:g} {radii[1]:g}")
    return options.given(radii=radii)


def _project(grey: "np.ndarray", polarity: str) -> list["np.ndarray"]:
    import numpy as np

    extreme = np.fmax if polarity == "bright" else np.fmin
    return [grey] if grey.ndim == 2 else [extreme.reduce(grey, axis) for axis in range(3)]


def _mask(graph: "Graph", geometry: "Geometry") -> "Stored":
    """The voxels of the graph's points, joined by lines one voxel thin."""
    import torch

    from curvnet.tiling.results import Dots

    voxels = (graph.points / torch.tensor(geometry.spacing)).round()
    start, end = voxels[graph.edges].unbind(1)
    steps = (end - start).abs().amax(1).long()
    edge = torch.repeat_interleave(steps)
    along = (torch.arange(len(edge)) - (steps.cumsum(0) - steps)[edge]) / steps[edge]
    index = torch.cat([voxels, start[edge].lerp(end[edge], along[:, None]).round()]).long()
    index = index.clamp(min=0).minimum(torch.tensor(geometry.shape) - 1)
    return Dots(index.numpy(), geometry.shape, bool)


def _write_plots(
    job: Job, views: Callable[[], Sequence["np.ndarray"]], graph: "Graph", geometry: "Geometry"
) -> None:
    from curvnet.io.graphs import in_world
    from curvnet.plot import draw_projections, html_view

    for path in (*job.targets["-o"], *job.targets["--plot"]):
        if suffix_of(path) == ".html":
            title = f"{job.source.resolve().name} ({geometry.describe()})"
            write_page(path, html_view(in_world(graph, geometry), title=title, unit=geometry.unit))
        elif path in job.targets["--plot"]:
            write_figure(path, draw_projections(views(), geometry.shape, graph, geometry.spacing))


def _write(job: Job, graph: "Graph", grid: "Stored", geometry: "Geometry") -> str:
    """Write the graph, the grid and the tables, and sum them up."""
    from curvnet.io.graphs import GRAPH_SUFFIXES, in_world, write_graph
    from curvnet.io.tables import vector_columns, write_table
    from curvnet.io.volumes import write_scan

    for path in job.targets["-o"]:
        if suffix_of(path) in GRAPH_SUFFIXES:
            write_graph(path, graph, geometry)
    for path in _grids(job):
        write_scan(path, grid, geometry)
    world = in_world(graph, geometry)
    branches: dict[str, Any] = world.branch_table()
    for end in ("start", "end"):
        branches |= vector_columns(world.points[branches[end]].flip(1).numpy(), f"{end}_")
    for path in job.targets["--branches"]:
        write_table(path, branches)
    for path in job.targets["--junctions"]:
        write_table(path, world.junction_table())
    return (
        f"{len(branches['length'])} branches, {int((graph.degree > 2).sum())} junctions, "
        f"length {float(branches['length'].sum()):.6g} ({geometry.describe()})"
    )
