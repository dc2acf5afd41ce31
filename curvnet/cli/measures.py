"""The flags that measure and edit a graph, and the writing of their tables."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from curvnet.cli import options
from curvnet.cli.outputs import Job, Output

if TYPE_CHECKING:
    from curvnet.pipeline.result import Result

Table = Mapping[str, Any]

_TABLES = ("branches", "fibres", "junctions", "sholl", "profile", "diameters")
_MASKS = ("filled", "segmentation")
OUTPUTS = (*_TABLES, "summary", *_MASKS)

flags = options.together(
    options.output("--branches", help="Each branch's length, radius and kind (.csv)."),
    options.output("--fibres", help="Each whole fibre's length, radius and orientation (.csv)."),
    options.output("--junctions", help="Each junction's position and angles (.csv)."),
    options.output("--summary", help="Totals for each input and label, in one file (.csv)."),
    options.output("--diameters", help="The length in each class of diameter (.csv)."),
    click.option(
        "--diameter-limit",
        type=options.Number(),
        multiple=True,
        metavar="LENGTH",
        help="A diameter between two such classes, in the tables' unit. By default powers of two.",
    ),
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
    options.point("--to", "Keep only the vessel from the root to this point."),
    options.point("--via", "A point that this path passes. It may be repeated.", multiple=True),
    options.output("--profile", help="The radius and the brightness along this path (.csv)."),
)


def outputs(paths: dict[str, Sequence[str]]) -> dict[str, Output]:
    from curvnet.io.volumes import SCAN_OUTPUT_SUFFIXES

    return {
        **{
            f"--{x}": Output(paths[x], (".csv",), f"{{name}}-{x}.csv", is_table=True)
            for x in _TABLES
        },
        **{
            f"--{x}": Output(paths[x], SCAN_OUTPUT_SUFFIXES, f"{{name}}-{x}.nii.gz") for x in _MASKS
        },
        "--summary": Output(
            paths["summary"], (".csv",), "summary.csv", is_shared=True, is_table=True
        ),
    }


class Writer:
    """Writes each job's masks and tables. Several jobs may add their rows to one table.

    The summary is written anew after each job, so a batch that is cut short keeps its rows. A
    film's other tables wait for `flush`.
    """

    def __init__(self, sholl_step: float | None, limits: Sequence[float]) -> None:
        self._step, self._limits = sholl_step, sorted(set(limits)) or None
        self._summaries: dict[Path, list[Table]] = defaultdict(list)
        self._waiting: dict[Path, list[Table]] = defaultdict(list)

    def write(self, job: Job, result: "Result") -> None:
        for path in job.targets["--filled"]:
            result.write(path, filled=True)
        for path in job.targets["--segmentation"]:
            result.write(path, segmentation=True)
        # The slash keeps a spreadsheet from reading a folder such as 1-2 as a date.
        name = f"{job.source}{'/' * job.source.is_dir()}"
        time = {} if job.time is None else {"time": job.time}
        tables: dict[str, Callable[[], Table]] = {
            "--branches": result.branch_table,
            "--fibres": result.fibre_table,
            "--junctions": result.junction_table,
            "--profile": lambda: result.world.profile(),
            "--diameters": lambda: result.diameter_table(self._limits),
            "--summary": lambda: _with_first({"input": name}, result.summary_table()),
            "--sholl": lambda: result.sholl_table(self._step),
        }
        for flag, make in tables.items():
            for path in job.targets[flag]:
                table = _with_first(time, make())
                if flag == "--summary":
                    self._summaries[path].append(table)
                    _write_rows(path, self._summaries[path])
                elif path in job.shared:
                    self._waiting[path].append(table)
                else:
                    _write_rows(path, [table])

    def flush(self) -> None:
        while self._waiting:
            _write_rows(*self._waiting.popitem())


def _with_first(values: Mapping[str, Any], table: Table) -> Table:
    count = len(next(iter(table.values())))
    return {**{name: [x] * count for name, x in values.items()}, **table}


def _write_rows(path: Path, tables: Sequence[Table]) -> None:
    """A column that a table lacks, as one without a root lacks parents, is empty in its rows."""
    import numpy as np

    from curvnet.io.tables import write_table

    def cells(name: str, table: Table) -> np.ndarray:
        return np.asarray(table.get(name, [""] * len(next(iter(table.values())))))

    names = dict.fromkeys(name for table in tables for name in table)
    tables = [x for x in tables if len(next(iter(x.values())))] or tables
    write_table(path, {name: np.concatenate([cells(name, x) for x in tables]) for name in names})
