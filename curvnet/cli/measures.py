"""The flags that measure and edit a graph, and the writing of their tables."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from curvnet.cli import options
from curvnet.cli.outputs import Job, Output

if TYPE_CHECKING:
    from curvnet.pipeline.result import Result

_TABLES = ("branches", "fibres", "junctions", "sholl")
_MASKS = ("filled", "segmentation")
OUTPUTS = (*_TABLES, "summary", *_MASKS)

flags = options.together(
    options.output("--branches", help="Each branch's length, radius and kind (.csv)."),
    options.output("--fibres", help="Each whole fibre's length, radius and orientation (.csv)."),
    options.output("--junctions", help="Each junction's position and angles (.csv)."),
    options.output("--summary", help="Totals for each input and label, in one file (.csv)."),
    options.output("--segmentation", help="A mask of the vessels as the image shows them."),
    options.output("--filled", help="A mask of round tubes with the measured radii."),
    options.output(
        "--sholl",
        help="How often the curves cross spheres around the root or the soma (.csv).",
    ),
    click.option(
        "--sholl-step",
        type=options.Number(),
        metavar="LENGTH",
        help="The distance between those spheres, in the scan's unit. By default 5 voxels.",
    ),
    click.option(
        "--prune",
        type=options.Number(zero=True),
        metavar="LENGTH",
        help="Remove side branches shorter than this, in the scan's unit.",
    ),
    options.point("--root", "Root the trees here, in the scan's frame and unit."),
    options.point("--to", "Keep only the shortest path from the root to this point."),
)


def outputs(paths: dict[str, Sequence[str]]) -> dict[str, Output]:
    from curvnet.io.volumes import SCAN_OUTPUT_SUFFIXES

    return {
        **{f"--{x}": Output(paths[x], (".csv",), f"{{name}}-{x}.csv") for x in _TABLES},
        **{
            f"--{x}": Output(paths[x], SCAN_OUTPUT_SUFFIXES, f"{{name}}-{x}.nii.gz") for x in _MASKS
        },
        "--summary": Output(paths["summary"], (".csv",), "summary.csv", is_shared=True),
    }


class Writer:
    """Writes each input's tables, and the summary that all inputs share.

    The summary is written anew after each input, so a batch that is cut short keeps its rows.
    """

    def __init__(self, sholl_step: float | None) -> None:
        self._step = sholl_step
        self._summaries: dict[Path, dict[str, list[Any]]] = defaultdict(lambda: defaultdict(list))

    def write(self, job: Job, result: "Result") -> None:
        from curvnet.io.tables import write_table

        for path in job.targets["--branches"]:
            write_table(path, result.branch_table())
        for path in job.targets["--fibres"]:
            write_table(path, result.fibre_table())
        for path in job.targets["--junctions"]:
            write_table(path, result.junction_table())
        for path in job.targets["--filled"]:
            result.write(path, filled=True)
        for path in job.targets["--segmentation"]:
            result.write(path, segmentation=True)
        for path in job.targets["--summary"]:
            table = result.summary_table()
            # The slash keeps a spreadsheet from reading a folder such as 1-2 as a date.
            names = [f"{job.source}{'/' * job.source.is_dir()}"] * len(table["label"])
            self._summaries[path]["input"] += names
            for name, column in table.items():
                self._summaries[path][name].extend(column)
            write_table(path, self._summaries[path])
        for path in job.targets["--sholl"]:
            write_table(path, result.sholl_table(self._step))
