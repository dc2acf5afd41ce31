"""The flags for inputs that are larger than memory, and the call of the pipeline."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import click

from curvnet.cli import options
from curvnet.cli.errors import caution, remark
from curvnet.cli.outputs import Job
from curvnet.errors import ResultWarning

if TYPE_CHECKING:
    from curvnet.detectors.detector import Detector
    from curvnet.graph.tracing import Linking
    from curvnet.pipeline.choice import VesselChoice
    from curvnet.pipeline.result import Result
    from curvnet.pipeline.tiles.sizing import Tiling
    from curvnet.pipeline.tiles.workers import Device

NAMES = ("tile", "memory", "scheduler", "work")


class _Gigabytes(click.ParamType):
    name = "size"

    def convert(
        self, value: object, param: click.Parameter | None, ctx: click.Context | None
    ) -> float:
        match = re.fullmatch(r"(\d*\.?\d+) ?(?:([mgt])(i?)b?)?", str(value).lower())
        if not match or not float(match[1]):
            self.fail(f"got {value!r}; give gigabytes, as in 4, 4GB or 1500MB", param, ctx)
        power = "mgt".index(match[2] or "g") + 2
        return float(match[1]) * (1024 if match[3] else 1000) ** power / 1e9


flags = options.together(
    click.option(
        "--tile",
        type=click.IntRange(min=16),
        metavar="N",
        help="Cut the input into tiles with sides of at most N voxels. By default tiles are "
        "used only if it would not fit in memory.",
    ),
    click.option(
        "--memory",
        type=_Gigabytes(),
        help="The memory to stay within, such as 4GB. By default half of what is free.",
    ),
    click.option("--scheduler", metavar="ADDRESS", help="Run tiles on this Dask cluster."),
    click.option(
        "--work",
        type=options.PATH,
        metavar="FOLDER",
        help="Where finished tiles are kept, so that an interrupted job can resume. By default "
        "beside the output.",
    ),
)


def device_for(name: str | None, scheduler: str | None) -> "Device":
    """A cluster may have devices that this machine lacks, so only the name is checked for one."""
    if scheduler is None:
        return options.choose_device(name)
    import torch

    try:
        return name and torch.device(name)
    except RuntimeError as error:
        raise click.UsageError(f"--device {name} is no device; use cpu or cuda") from error


def tiling_for(job: Job, settings: dict[str, Any]) -> "Tiling":
    """The `Tiling` for these flags, with a work folder of the job's own."""
    from curvnet.pipeline.tiles.sizing import Tiling

    work = (settings.get("work") or job.first.parent) / f"{job.name}.tiles"
    settings = settings | {"work": work}
    tiling = Tiling(**settings)
    if tiling.resumes:
        remark(f"{job.source}: found the tiles of an earlier run in {work}")
    return tiling


@contextmanager
def processed(
    job: Job,
    choice: "Detector | VesselChoice",
    linking: "Linking | None",
    part: dict[str, Any],
    settings: dict[str, Any],
    **more: Any,
) -> Iterator["Result"]:
    """The job's result. Its tiles are deleted once the outputs are written, and kept otherwise."""
    from curvnet.pipeline.run import run

    def say(warning: ResultWarning) -> None:
        caution(job, warning)

    result = run(job.source, choice, tiling_for(job, settings), linking, part, warn=say, **more)
    yield result
    result.discard_tiles()
