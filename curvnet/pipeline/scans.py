"""The one way from a scan of any size to its result."""

import copy
import inspect
import itertools
import os
import traceback
import warnings
from collections.abc import Callable, Collection, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import nn

from curvnet.detectors.detector import Detector, as_detector
from curvnet.errors import PathLike, ResultWarning, check_choice, check_number
from curvnet.graph.graph import Graph
from curvnet.graph.tracing import THRESHOLD, Linking
from curvnet.io.geometry import Geometry
from curvnet.io.pictures import MAX_PIXELS
from curvnet.pipeline.choice import VesselChoice
from curvnet.pipeline.doubts import doubts_about, doubts_about_mask
from curvnet.pipeline.edits import Edits
from curvnet.pipeline.images import Image
from curvnet.pipeline.inputs import open_input, settle_unit
from curvnet.pipeline.job import TiledJob
from curvnet.pipeline.kinds import Content, content_of
from curvnet.pipeline.masks import MaskJob
from curvnet.pipeline.regions import open_region
from curvnet.pipeline.result import Result
from curvnet.pipeline.sizing import Tiling
from curvnet.pipeline.stitching import Wanted
from curvnet.pipeline.whole import WholeJob

# The overlay of edges shows doubtful sites too.
PLOTTED_Q = 0.25


def process_scan(
    scan: Any,
    detector: nn.Module | None = None,
    *,
    polarity: str | None = None,
    radii: Sequence[float] | None = None,
    sensitivity: float | None = None,
    model: PathLike | None = None,
    mode: str | None = None,
    paper: bool = False,
    kind: str | None = None,
    spacing: Sequence[float] | None = None,
    channel: int | None = None,
    time: int | None = None,
    series: str | int | None = None,
    unit: str | None = None,
    within: Any = None,
    threshold: float = THRESHOLD,
    max_gap: float | None = None,
    min_length: float | None = None,
    trees: bool = False,
    prune: float | None = None,
    root: Sequence[float] | None = None,
    to: Sequence[float] | None = None,
    keep: Collection[str] = (),
    scale: float = 1.0,
    tile: int | None = None,
    memory: float | None = None,
    scheduler: Any = None,
    device: torch.device | str | None = None,
    work: PathLike | None = None,
    progress: bool | None = None,
) -> Result:
    """Do what the command does, to a scan of any size: in tiles if it would not fit in memory.

    Args:
        scan: A path, or an array that can be sliced, such as a NumPy, Zarr or HDF5 one. Its shape
            is ``S``, or ``(C, H, W)`` for a detector of edges or a 2D model.
        detector: Any `Detector`. By default that of ``curvnet vessels``, at the scan's spacing.
        polarity, radii, sensitivity, model, mode, paper: In place of a detector, the flags of
            ``curvnet vessels`` that choose one. It is a shipped model, unless `mode` or `paper`
            asks for the classical detector.
        kind: "image", "mask" or "labels". A mask or a label image is traced as by `trace_mask`.
            By default the scan's values decide, unless a detector is given or chosen.
        spacing: The size of a voxel as x, y[, z], in place of the file's.
        channel, time, series: Which part of the file to read.
        unit: "nm", "um" or "mm", for the result's `world`, tables and graph files. The other
            arguments stay in the scan's unit. If the scan has none, this is that of `spacing`.
        within: A mask, as a path or an array of shape ``S``. Nothing is found where it is 0.
        threshold, max_gap, min_length, trees: As for `trace`. A mask keeps its short pieces by
            default.
        prune: Remove the side branches that are shorter than this, in the scan's unit.
        root: Root the graph at this point, as x, y[, z] in the scan's world frame.
        to: Keep only the shortest path from the root to this point.
        keep: What to keep beside the graph: "q", and for edges "map" and "plot".
        scale: The edge map's size over the picture's.
        tile: The longest edge of a tile without its overlap, in voxels. It forces tiles.
        memory: The gigabytes to stay within, by default half of what is free. On a cluster it
            counts for each thread of a worker, and comes from their limits by default.
        scheduler: A `dask.distributed` client, cluster or address. By default this process works.
        device: Where the workers compute. By default each takes its GPU if it has one.
        work: A folder that keeps finished tiles, so that the same call resumes. It is left there.
        progress: Show progress and the time left. By default only on a terminal.

    Returns:
        The graph, its tables in the scan's world frame, its mask, and ways to write them.

    Warns:
        ResultWarning: If nothing is found, the other polarity fits far better, radii lie at the
            end of their range, or a volume has no spacing.

    Example:
        >>> volume = torch.zeros(20, 20, 80)
        >>> volume[9:12, 9:12] = 1
        >>> result = process_scan(volume, spacing=(0.5, 0.5, 0.5))
        >>> [round(length, -1) for length in result.branch_table()["length"].tolist()]
        [40.0]
    """
    choice = VesselChoice(model, paper, mode, polarity, radii, sensitivity, kind)
    if detector is not None and kind not in (None, "image"):
        raise ValueError(f"kind {kind!r} needs no detector: leave one of the two out")
    if detector is not None and choice != VesselChoice(kind=kind):
        name = next(name for name, x in vars(choice).items() if x is not None and x is not False)
        raise ValueError(f"{name} chooses a detector, but one is given: leave one of the two out")
    part = {"spacing": spacing, "channel": channel, "time": time, "series": series}
    return run(
        scan,
        choice if detector is None else copy.deepcopy(as_detector(detector)).eval(),
        Tiling(tile, memory, scheduler, device, work, progress, always=work is not None),
        Linking(threshold, max_gap, min_length, trees),
        {name: x for name, x in part.items() if x is not None},
        edits=Edits(prune, root, to),
        within=within,
        keep=[keep] if isinstance(keep, str) else keep,
        scale=scale,
        unit=unit,
    )


def trace_scan(
    scan: Any,
    detector: nn.Module | None = None,
    *,
    tile: int | None = None,
    memory: float | None = None,
    scheduler: Any = None,
    device: torch.device | str | None = None,
    work: PathLike | None = None,
    progress: bool | None = None,
    threshold: float = THRESHOLD,
    max_gap: float | None = None,
    min_length: float | None = None,
    trees: bool = False,
    **settings: Any,
) -> Graph:
    """The `graph` of `process_scan`, which takes the same arguments.

    That is ``trace(detector(scan))`` for a scan of any size, at index × the detector's spacing.

    Example:
        >>> volume = torch.zeros(20, 20, 80)
        >>> volume[9:12, 9:12] = 1
        >>> len(trace_scan(volume, spacing=(1, 1, 1), tile=32).polylines())
        1
    """
    settings |= {"tile": tile, "memory": memory, "scheduler": scheduler, "device": device}
    settings |= {"threshold": threshold, "max_gap": max_gap, "min_length": min_length}
    return process_scan(scan, detector, work=work, progress=progress, trees=trees, **settings).graph


def _warn(line: str) -> None:
    """Python shows a warning once for each place, so the place must be the caller's."""
    package = Path(__file__).parents[1]
    files = (
        Path(frame.f_code.co_filename) for frame, _ in traceback.walk_stack(inspect.currentframe())
    )
    own = itertools.takewhile(lambda file: file.is_relative_to(package), files)
    warnings.warn(line, ResultWarning, stacklevel=1 + len(list(own)))


def run(
    scan: Any,
    choice: Detector | VesselChoice,
    tiling: Tiling,
    linking: Linking,
    part: dict[str, Any],
    *,
    edits: Edits = Edits(),  # noqa: B008
    within: Any = None,
    keep: Collection[str] = (),
    scale: float = 1.0,
    unit: str | None = None,
    check: Callable[[Geometry], None] | None = None,
    warn: Callable[[str], None] = _warn,
) -> Result:
    """`process_scan`, with its settings in groups. `check` may refuse a scan before the work."""
    for name in keep:
        check_choice("a name in keep", name, ("q", "map", "plot"))
    given = choice.named() if isinstance(choice, VesselChoice) else choice
    image, geometry = open_input(scan, given, tiling, **part)
    if unit is not None:
        geometry = settle_unit(geometry, unit, "spacing" in part, warn)
    if check is not None:
        check(geometry)
    check_number("scale", scale, positive=True)
    sizes = tuple(max(1, round(size * scale)) for size in image.shape) if "map" in keep else None
    if sizes and sizes[0] * sizes[1] > MAX_PIXELS:
        raise ValueError(f"--scale {scale:g} gives over {MAX_PIXELS:,} pixels; give a smaller one")
    edits.places(geometry)
    region = None if within is None else open_region(within, geometry)
    name = Path(scan).resolve().name if isinstance(scan, str | os.PathLike) else "Centre-lines"
    finish = partial(Result, geometry=geometry, region=region, edits=edits, unit=unit)
    has_spacing = "spacing" in part or geometry.unit != "pixel"

    job: TiledJob | WholeJob | MaskJob
    if isinstance(choice, VesselChoice) and (content := _segmentation(image, choice, tiling)):
        kind, dark = choice.kind or content.kind, choice.polarity == "dark"
        job = MaskJob(image, region, geometry.spacing, kind, content, dark, tiling.tile)
        flags = {"radii": choice.radii, "sensitivity": choice.sensitivity}
        unused = [x for x, value in flags.items() if value is not None]
        unused += ["max_gap"] * bool(linking.max_gap)
        result = finish(job, linking=linking, kept=keep, name=name)
        doubts = doubts_about_mask(job, content, dark, unused, has_spacing)
    else:
        if isinstance(choice, Detector):
            detector, has_spacing = choice, has_spacing or choice.spacing is not None
        else:
            detector = choice.detector(geometry.spacing)
        linking = linking.with_defaults(detector.tracing)
        if tiling.is_needed(detector, image):
            least_q = min(linking.threshold, PLOTTED_Q if "plot" in keep else 1)
            wanted = Wanted(least_q, "q" in keep, sizes)
            job = TiledJob(image, region, detector, tiling, wanted, warn)
        else:
            job = WholeJob(image, region, detector, tiling.device, scale)
        result = finish(job, linking=linking, kept=keep, name=name)
        doubts = doubts_about(result, job, detector, linking, has_spacing)
    for line in doubts:
        warn(line)
    return result


def _segmentation(image: Image, choice: VesselChoice, tiling: Tiling) -> Content | None:
    """What the scan holds, unless it is for a detector. A job that was begun with one goes on."""
    if choice.kind == "image" or choice.names_a_detector or (tiling.resumes and not choice.kind):
        return None
    content = content_of(image)
    return content if choice.kind or content.kind != "image" else None
