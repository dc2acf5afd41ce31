"""``curvnet refine``."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from curvnet.cli import options, tiles
from curvnet.cli.errors import remark, report
from curvnet.cli.outputs import Output, plan

if TYPE_CHECKING:
    from curvnet.io.geometry import Geometry


@click.command(cls=options.ScanCommand)
@click.argument("scan", type=options.PATH)
@click.argument("rough", type=options.PATH)
@options.output(
    "-o", "--output", help="The better tracing (.swc, .vtp, .csv, .graphml, .svg in 2D)."
)
@options.output("--plot", help="The tracing before and after (.png, .jpg, .pdf, .svg).")
@click.option(
    "--reach",
    type=options.Number(most=50),
    metavar="VOXELS",
    help="How far a point may move. By default 6.",
)
@click.option(
    "--polarity",
    type=click.Choice(["bright", "dark"]),
    help="Whether vessels are brighter or darker than the background. By default found along the "
    "tracing.",
)
@options.swc_in_voxels
@options.spacing
@options.unit
@options.sensitivity
@options.model
@options.part
@tiles.flags
@options.device
def refine(
    scan: Path, rough: Path, output: Sequence[str], plot: Sequence[str], **flags: Any
) -> None:
    """Move a rough tracing onto the image's own centre-lines, and measure its radii.

    ROUGH is an SWC file in the coordinates that the scan defines, or a mask of strokes with the
    scan's size. Branches, tips, roots and SWC types stay as they are.

    \b
      curvnet refine stack.tif rough.swc -o better.swc --plot changes.png
    """
    from curvnet.io.figures import FIGURE_SUFFIXES
    from curvnet.io.graphs import GRAPH_SUFFIXES, check_graph_output
    from curvnet.io.swc import unit_warning
    from curvnet.labels.snapping import REACH
    from curvnet.pipeline.choice import VesselChoice
    from curvnet.pipeline.rough_tracings import mend
    from curvnet.pipeline.tiles.solved import TiledJob

    def pick(*names: str) -> dict[str, Any]:
        return options.given(**{name: flags[name] for name in names})

    def check(geometry: "Geometry") -> None:
        for path in job.targets["-o"]:
            check_graph_output(path, len(geometry.shape))

    options.refuse_with("swc_in_voxels", "unit")
    outputs = {
        "-o": Output(output, GRAPH_SUFFIXES, "{name}-refined.swc"),
        "--plot": Output(plot, FIGURE_SUFFIXES, "{name}-refined.png"),
    }
    (job,) = plan([scan], outputs, also_read=[rough])
    device = tiles.device_for(flags["device"], flags["scheduler"])
    mended = mend(
        scan,
        rough,
        VesselChoice(**pick("model", "polarity", "sensitivity")),
        tiles.tiling_for(job, pick(*tiles.NAMES) | {"device": device}),
        pick("spacing", *options.PART),
        reach=flags["reach"] or REACH,
        in_voxels=flags["swc_in_voxels"],
        unit=flags["unit"],
        check=check,
        warn=lambda line: remark(f"{rough}: {line}"),
    )
    for path in job.targets["-o"]:
        mended.write(path)
        if line := unit_warning(path, mended.unit):
            remark(f"{path}: {line}")
    for path in job.targets["--plot"]:
        mended.plot(path)
    if isinstance(mended.job, TiledJob):
        mended.job.store.remove()
    report(f"{rough}: {mended}")
