"""`process_scan` and `trace_scan`: the public calls of the pipeline, which `run` carries out."""

import copy
from collections.abc import Collection, Sequence
from typing import Any

import torch
from torch import nn

from curvnet.detectors.detector import as_detector
from curvnet.errors import PathLike, warn_caller
from curvnet.graph.graph import Graph
from curvnet.graph.tracing import THRESHOLD, Linking
from curvnet.pipeline.choice import VesselChoice
from curvnet.pipeline.edits import Edits
from curvnet.pipeline.opening.images import Sliceable
from curvnet.pipeline.result import Result
from curvnet.pipeline.run import run
from curvnet.pipeline.solved import Kept
from curvnet.pipeline.tiles.sizing import Tiling


def process_scan(
    scan: PathLike | Sliceable,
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
    within: PathLike | Sliceable | None = None,
    threshold: float = THRESHOLD,
    max_gap: float | None = None,
    min_length: float | None = None,
    trees: bool = False,
    somas: bool = True,
    prune: float | None = None,
    root: Sequence[float] | None = None,
    to: Sequence[float] | None = None,
    via: Sequence[Sequence[float]] = (),
    keep: Collection[str] = (),
    scale: float = 1.0,
    tile: int | None = None,
    memory: float | None = None,
    scheduler: Any = None,
    device: torch.device | str | None = None,
    work: PathLike | None = None,
    progress: bool | None = None,
) -> Result:
    """Find the vessels, neurites or other thin curves in an image or a volume, and measure them.

    This is what the commands ``curvnet vessels`` and ``curvnet edges`` do. A detector gives each
    voxel a probability, called q, of lying on the centre-line of a curve. The likely voxels are
    then linked into a graph of points and edges. If the scan is already a mask or a label image,
    its centre-lines are traced directly. A scan that would not fit in memory is cut into
    overlapping boxes, called tiles, and still gives one graph without seams.

    Most calls need only `scan`, with `polarity` if the vessels are dark and `spacing` if the file
    has none. Here `spacing`, `root` and `to` are in x, y, z order, as in files and on the command
    line. That is the reverse of the order of an array's axes.

    Args:
        scan: The path of a file or a folder, or an array: NumPy, torch, Zarr, HDF5 or any other
            that can be sliced. Its shape ``S`` is ``(H, W)`` or ``(Z, H, W)``. One of
            ``(H, W, 3)`` or ``(H, W, 4)`` is a colour picture, unless three values of `spacing`
            make it a volume. If you give a detector of edges or a 2D model, it may also be
            ``(C, H, W)`` with C channels.
        detector: A `Detector` to use, such as a model from `load` or `tune`, or a detector of
            edges. It keeps its own settings and spacing, so leave out the next six arguments. By
            default the shipped model for 2D or 3D is used, at the scan's spacing.
        polarity: "bright" for vessels that are brighter than the background, or "dark". "any" finds
            lines that are bright, dark or of another colour, in one picture. By default "bright",
            or what `model` was made for.
        radii: The smallest and the largest radius to look for, in the scan's unit. By default the
            shipped model finds all radii up to about 60 voxels.
        sensitivity: Above 1 finds fainter vessels, and below 1 fewer. By default 1.
        model: The path of a tuned or a trained model, or "vessels2d" or "vessels3d".
        mode: Use the classical vessel detector, which has no network, in place of a model. "full"
            estimates q and the directions together. "ridges" first picks the ridges, and then fits
            their directions.
        paper: Use the classical detector with the constants of the paper by Marin et al.
        kind: What the scan holds: an "image", a "mask" of two values, or "labels" with a number for
            each object. The last two are traced as by `trace_mask`. By default the values decide,
            but with a `detector`, `model`, `mode` or `paper` it is an image. With "probability" it
            is a network's output, and the mask that `reconnect` makes of it is traced.
        spacing: The size of a voxel as ``(x, y)`` or ``(x, y, z)``. By default the file's. For an
            array, by default the detector's, or else 1.
        channel: Which channel of the file to read, from 0.
        time: Which time point or frame of the file to read, from 0.
        series: Which series, scene, position or well of the file to read, by name or number.
        unit: "nm", "um" or "mm": the unit of the result's `world`, tables and graph files. By
            default the scan's, in which all other arguments stay. If the scan has no unit, this
            also says which unit `spacing` is in.
        within: A mask of where to search, as a path or an array of shape ``S``. Nothing is found
            where it is 0. By default the whole scan is searched.
        threshold: The least q for a voxel to become part of a curve, above 0 and up to 1.
        max_gap: The longest gap of plain background to bridge, in voxels. By default 2.5, or a
            tuned model's own.
        min_length: Drop the separate pieces that are shorter than this, in voxels. By default 5, or
            a tuned model's own. For a mask, by default every piece is kept.
        trees: Cut every loop open, so that each piece is a tree. With a `root`, also join to its
            tree the pieces that the image plausibly connects to it.
        somas: Whether to look for cell bodies, each of which becomes one point and a root.
        prune: Remove the side branches that are shorter than this, in the scan's unit.
        root: Make the graph's nearest point to this one the root, from which branches are ordered.
            It is ``(x, y)`` or ``(x, y, z)`` in the scan's world frame, the coordinates that its
            file defines. For an array those are index × spacing.
        to: Keep only the path from `root` to this point, which is given in the same way. See
            `Result.path`.
        via: Further such points, which that path passes in order.
        keep: What to keep besides the graph. "q" is needed for `Result.q`, and for writing q. With
            a detector of edges, "map" is needed to write the edge map, and "plot" to plot.
        scale: For a detector of edges, the size of the edge map as a multiple of the picture's.
        tile: Work in tiles whose sides are at most this many voxels, not counting their overlap. It
            must be at least 16. By default tiles are used only when needed, and sized to `memory`.
        memory: The gigabytes to stay within. By default half of what is free. On a cluster it
            counts for each thread of a worker, and by default comes from the workers' limits.
        scheduler: A `dask.distributed` client, cluster or address to run the tiles on. By default
            they run in this process.
        device: Where to compute, such as "cpu" or "cuda". By default a GPU if there is one.
        work: A folder in which to keep finished tiles, so that repeating an interrupted call
            resumes it. With it, even a small image is worked on as tiles. The folder is not
            deleted.
        progress: Whether to show a progress bar for the tiles. By default only on a terminal.

    Returns:
        A `Result`, which holds the graph and gives its tables, masks, plots and files.

    Raises:
        ValueError: If a file cannot be read, or the scan has the wrong shape or no finite value. If
            a setting is out of range, or two exclude each other, such as `detector` and `polarity`.
            If `within` is empty or not on the scan's grid, or `root` or `to` lies outside the scan.
            If `memory` is too small for one tile, `work` holds something other than this job, or no
            scheduler answers.

    Warns:
        ResultWarning: If nothing is found, plain lines are left untraced, the other polarity fits
            far better, or many radii lie at an end of the range that was searched. If a volume has
            no spacing, the detector's spacing does not suit the scan, or `spacing` is read in
            another unit than `unit`. If a mask is empty, looks inverted or is no mask, or a setting
            has no effect on it. If the tiles in `work` were made by a detector that has changed
            since.

    Example:
        A bright line along row 20 of a picture that is 100 pixels wide, with pixels of 0.5 µm:

        >>> import numpy as np
        >>> import curvnet
        >>> y, x = np.mgrid[:40, :100]
        >>> image = np.exp(-((y - 20) ** 2) / 8)
        >>> result = curvnet.process_scan(image, spacing=(0.5, 0.5), unit="um")
        >>> branches = result.branch_table()
        >>> len(branches["length"]), round(branches["length"].item(), -1), result.unit
        (1, 50.0, 'um')
        >>> round(branches["start_y"].item())
        10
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
        Linking(threshold, max_gap, min_length, trees, somas),
        {name: x for name, x in part.items() if x is not None},
        edits=Edits(prune, root, to, via),
        within=within,
        kept=Kept([keep] if isinstance(keep, str) else keep, scale, threshold),
        unit=unit,
        warn=warn_caller,
    )


def trace_scan(
    scan: PathLike | Sliceable,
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
    """Find the centre-lines in an image or a volume of any size, and return just their graph.

    This is short for ``process_scan(...).graph``, with the same arguments, errors and warnings. Use
    `process_scan` itself if you also want tables, plots or files, or positions in the coordinates
    that the scan's file defines.

    Args:
        scan: The path of a file or a folder, or an array of shape ``(H, W)``, ``(Z, H, W)`` or,
            in colour, ``(H, W, 3)``.
        detector: A `Detector`, such as a model from `load` or `tune`. By default the shipped model
            for bright vessels, at the scan's spacing.
        tile: The longest side in voxels of the tiles, the boxes into which a large scan is cut.
        memory: The gigabytes to stay within.
        scheduler: A `dask.distributed` client, cluster or address to run the tiles on.
        device: Where to compute, such as "cpu" or "cuda".
        work: A folder in which to keep finished tiles, so that an interrupted call can resume.
        progress: Whether to show a progress bar for the tiles.
        threshold: The least probability for a voxel to become part of a curve.
        max_gap: The longest gap of plain background to bridge, in voxels.
        min_length: Drop the separate pieces that are shorter than this, in voxels.
        trees: Cut every loop open, so that each piece is a tree.
        **settings: Any other argument of `process_scan`, such as ``polarity="dark"`` or
            ``spacing=(x, y, z)``. See there for all defaults and limits.

    Returns:
        A `Graph` whose `points` have shape ``(N, 2)`` or ``(N, 3)``. They are index × spacing, in
        array order: (y, x) or (z, y, x). If you give a detector, the spacing is the detector's.

    Example:
        A dark line along row 20 crosses several tiles, and still comes out as one curve:

        >>> import numpy as np
        >>> import curvnet
        >>> y, x = np.mgrid[:40, :100]
        >>> image = 1 - np.exp(-((y - 20) ** 2) / 8)
        >>> graph = curvnet.trace_scan(image, polarity="dark", tile=50)
        >>> len(graph.polylines()), round(graph.points[:, 0].mean().item())
        (1, 20)
    """
    settings |= {"tile": tile, "memory": memory, "scheduler": scheduler, "device": device}
    settings |= {"threshold": threshold, "max_gap": max_gap, "min_length": min_length}
    return process_scan(scan, detector, work=work, progress=progress, trees=trees, **settings).graph
