"""From a scan of any size to its graph."""

import copy
import os
from typing import Any

import torch
from torch import Tensor, nn

from curvnet.constants import check_number
from curvnet.detectors import VesselDetector
from curvnet.errors import PathLike
from curvnet.graph.graph import Graph
from curvnet.graph.tracing import MAX_GAP, MIN_LENGTH, THRESHOLD, trace
from curvnet.io.lazy import open_scan
from curvnet.tiling.images import Image
from curvnet.tiling.job import Tiling, solved
from curvnet.tiling.recipe import dimensions_of, finds_edges, front_end_of
from curvnet.tiling.results import Wanted
from curvnet.tiling.workers import best_device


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
    max_gap: float = MAX_GAP,
    min_length: float = MIN_LENGTH,
    trees: bool = False,
) -> Graph:
    """``trace(detector(scan))`` for a scan of any size, in tiles if it would not fit in memory.

    Args:
        scan: A path, or an array that can be sliced, such as a NumPy, Zarr or HDF5 one. Its shape
            is ``S``, or ``(C, H, W)`` for a detector of edges or a 2D model.
        detector: A `VesselDetector`, an `EdgeDetector` or a model from `load`. Its spacing gives
            the graph its units. By default a `VesselDetector` with the file's spacing.
        tile: The longest edge of a tile without its overlap, in voxels. It forces tiles.
        memory: The gigabytes to stay within, by default half of what is free. On a cluster it
            counts for each thread of a worker, and comes from their limits by default.
        scheduler: A `dask.distributed` client, cluster or address. By default this process works.
        device: Where the workers compute. By default each takes its GPU if it has one.
        work: A folder that keeps finished tiles, so that the same call resumes. It is left there.
        progress: Show progress and the time left. By default only on a terminal.
        threshold, max_gap, min_length, trees: As for `trace`.

    Example:
        >>> volume = torch.zeros(20, 20, 80)
        >>> volume[9:12, 9:12] = 1
        >>> len(trace_scan(volume, tile=32).polylines())
        1
    """
    if not 0 < threshold <= 1:
        raise ValueError(f"threshold is {threshold}: pass a probability above 0, such as 0.5")
    linking: dict[str, Any] = {
        "threshold": threshold,
        "max_gap": check_number("max_gap", max_gap),
        "min_length": check_number("min_length", min_length),
        "trees": trees,
    }
    tiling = Tiling(tile, memory, scheduler, device, work, progress)
    if isinstance(scan, str | os.PathLike):
        opened = open_scan(scan)
        detector = detector or VesselDetector(spacing=opened.geometry.spacing)
        image = image_for(detector, opened.data)
    else:
        detector = detector or VesselDetector()
        image = _from_array(detector, scan)
    # A picture's range and a work folder are both the tiled job's business, even for one tile.
    if image.is_picture or work is not None or tiling.is_needed(detector, image.shape):
        with solved(image, detector, tiling, Wanted(threshold)) as job:
            return job.trace(**linking)
    place = best_device(device)
    with torch.no_grad():
        whole = image.read_all().to(place)
        return trace(copy.deepcopy(detector).eval().to(place)(whole), **linking)[0]


def image_for(detector: nn.Module, data: Any) -> Image:
    """An opened scan, in colour if the detector can use that."""
    channels, edges = getattr(front_end_of(detector), "channels", 1), finds_edges(detector)
    planes = data.colours() if edges or channels == 3 else [data]
    return Image(planes * 3 if edges and channels == 3 * len(planes) else planes, is_picture=edges)


def _from_array(detector: nn.Module, array: Any) -> Image:
    array = array.detach().cpu() if isinstance(array, Tensor) else array
    if isinstance(array, Tensor):
        array = (array.float() if array.dtype == torch.bfloat16 else array).numpy()
    if not hasattr(array, "shape"):
        raise TypeError(f"scan is a {type(array).__name__}: pass a path or an array")
    if len(array.shape) not in (2, 3) or 0 in array.shape:
        raise ValueError(f"scan has shape {tuple(array.shape)}: pass (H, W) or (Z, H, W)")
    has_channels = len(array.shape) == 3 and dimensions_of(detector) == 2
    if has_channels and array.shape[0] > 16:
        raise ValueError(f"scan has shape {tuple(array.shape)}: this detector takes (C, H, W)")
    return Image(array if has_channels else [array])
