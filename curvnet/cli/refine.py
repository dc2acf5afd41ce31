"""``curvnet refine``."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from curvnet.cli import options, tiles
from curvnet.cli.errors import caution, report
from curvnet.cli.outputs import Output, plan
from curvnet.errors import ResultWarning
from curvnet.io.atomic import suffix_of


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
    from curvnet.io.geometry import METRES
    from curvnet.io.graphs import GRAPH_SUFFIXES, check_graph_output
    from curvnet.io.swc import stated_unit, swc_warnings
    from curvnet.labels.polarity import lead_of_bright
    from curvnet.labels.snapping import REACH
    from curvnet.pipeline.choice import VesselChoice
    from curvnet.pipeline.diagnostics import about_spacing
    from curvnet.pipeline.opening.scan import open_scan
    from curvnet.pipeline.rough_tracings import read_tracing, snap

    def pick(*names: str) -> dict[str, Any]:
        return options.given(**{name: flags[name] for name in names})

    def say(warning: ResultWarning) -> None:
        caution(rough, warning)

    options.refuse_with("swc_in_voxels", "unit")
    outputs = {
        "-o": Output(output, GRAPH_SUFFIXES, "{name}-refined.swc"),
        "--plot": Output(plot, FIGURE_SUFFIXES, "{name}-refined.png"),
    }
    (job,) = plan([scan], outputs, also_read=[rough])
    device = tiles.device_for(flags["device"], flags["scheduler"])
    choice = VesselChoice(**pick("model", "polarity", "sensitivity"))
    tiling = tiles.tiling_for(job, pick(*tiles.NAMES) | {"device": device})
    part, reach, unit = pick("spacing", *options.PART), flags["reach"] or REACH, flags["unit"]
    opened = open_scan(scan, choice.named(), tiling, part, unit=unit, warn=say)
    geometry = opened.geometry
    for path in job.targets["-o"]:
        check_graph_output(path, len(geometry.shape))
    before = read_tracing(rough, opened, flags["swc_in_voxels"])
    if unit is None and suffix_of(rough) == ".swc" and geometry.unit in METRES:
        # The result keeps the tracing's own unit, if that is known.
        unit = stated if (stated := stated_unit(rough)) in METRES else None
    unit = "pixel" if flags["swc_in_voxels"] else unit or geometry.unit
    if choice.polarity is None and choice.model is None:
        lead = lead_of_bright(before, opened.image.read, geometry.shape, geometry.spacing, reach)
        choice = replace(choice, polarity="dark" if lead < 0 else "bright")

    after = snap(before, opened, choice.detector(geometry.spacing), tiling, reach, warn=say)
    for warning in (*about_spacing(opened), *after.warnings()):
        say(warning)
    for path in job.targets["-o"]:
        after.write(path, unit)
        for warning in swc_warnings(path, after.snapped.graph, unit):
            caution(path, warning)
    for path in job.targets["--plot"]:
        after.plot(path)
    after.solved.discard_tiles()
    report(f"{rough}: {after}")
