"""The first pass over a scan: each tile's range and checksum, and the projections."""

import hashlib
import math
import zlib
from collections.abc import Sequence
from functools import partial

import numpy as np

from curvnet.detectors.detector import Detector
from curvnet.frontends.statistics.padding import thumbnail_steps
from curvnet.kernels.blocks import Box
from curvnet.pipeline.opening.images import NOTHING_FINITE, Image, Part
from curvnet.pipeline.tiles.sizing import Tile
from curvnet.pipeline.tiles.workers import Arrays, Workers

# A projection is shrunk until its longer side has at most this many pixels.
MAX_VIEW_SIDE = 2000


class Overview:
    """What one reading of every tile tells about a scan.

    It is not stored. A resumed job reads the scan again, and notices by the checksum if it changed.

    Attributes:
        low, high: Each tile's lowest and highest value, or NaN if it has no finite one.
        contrast: For each tile, how far its brightest spot lies above its median. For dark vessels,
            how far its darkest spot lies below.
        views: The projections along each axis, or in 2D the picture itself, shrunk by `step`.
        thumbnail: An evenly spaced sample of the voxels, with the channels first.
    """

    def __init__(
        self, image: Image, detector: Detector, tiles: list[Tile], workers: Workers
    ) -> None:
        shape, self.dark = image.shape, detector.polarity == "dark"
        self.step = math.ceil(max(shape) / MAX_VIEW_SIDE)
        small = [math.ceil(n / self.step) for n in shape]
        self.views = [np.full([small[a] for a in x], np.nan, "f4") for x in _planes(len(shape))]
        rows, steps = np.empty((len(tiles), 6)), thumbnail_steps(shape)
        sizes = [math.ceil(n / k) for n, k in zip(shape, steps, strict=True)]
        self.thumbnail = np.empty((image.channels, *sizes), "f4")

        def gather(number: int, summary: Arrays) -> None:
            rows[number], core = summary["row"], tiles[number].core
            place = (
                slice(-(-x.start // k), -(-x.stop // k)) for x, k in zip(core, steps, strict=True)
            )
            self.thumbnail[(slice(None), *place)] = summary["thumbnail"]
            for k, plane in enumerate(_planes(len(shape))):
                box = (
                    slice(core[a].start // self.step, -(-core[a].stop // self.step)) for a in plane
                )
                view = self.views[k][tuple(box)]
                (np.fmin if self.dark else np.fmax)(view, summary[f"view{k}"], out=view)

        averages = detector.task == "vessels" and detector.channels == 1
        summarise = partial(
            _summarise_tile, averages=averages, dark=self.dark, step=self.step, steps=steps
        )
        tasks = {n: partial(summarise, Part(image, x.core), x.core) for n, x in enumerate(tiles)}
        workers.run("read", tasks, gather)
        self.low, self.high, medians, counts, self.contrast, checksums = rows.T
        if not counts.any():
            raise ValueError(NOTHING_FINITE)
        order = medians.argsort()
        self.median = float(medians[order[counts[order].cumsum().searchsorted(counts.sum() / 2)]])
        self.range = float(np.nanmin(self.low)), float(np.nanmax(self.high))
        self.checksum = hashlib.sha256(checksums.astype("<u4").tobytes()).hexdigest()


def _planes(dimensions: int) -> list[tuple[int, int]]:
    return [(0, 1)] if dimensions == 2 else [(1, 2), (0, 2), (0, 1)]


def _summarise_tile(
    part: Part, core: Box, averages: bool, dark: bool, step: int, steps: Sequence[int]
) -> Arrays:
    values = part.read()[0].numpy()
    checksum, finite = zlib.crc32(values.data), np.isfinite(values)
    if not finite.all():
        values[~finite] = np.nan
    grey = values[0] if len(values) == 1 else values.mean(0)
    extreme, result = np.fmin if dark else np.fmax, {}
    some = (slice(-x.start % k, None, k) for x, k in zip(core, steps, strict=True))
    result["thumbnail"] = values[(slice(None), *some)].copy()
    for k, plane in enumerate(_planes(grey.ndim)):
        view = extreme.reduce(grey, tuple({*range(grey.ndim)} - {*plane}))
        for axis, span in enumerate(core[a] for a in plane):
            starts = np.arange(-(span.start % step), view.shape[axis], step).clip(min=0)
            view = extreme.reduceat(view, starts, axis) if step > 1 else view
        result[f"view{k}"] = view
    values = grey if averages else values
    low, high = np.fmin.reduce(values, None), np.fmax.reduce(values, None)
    if np.isnan(low):
        return {"row": np.array([low, high, np.nan, 0, 0, checksum]), **result}
    sample = values.ravel()[:: values.size // 4096 | 1]
    median = np.median(sample[~np.isnan(sample)]) if not np.isnan(sample).all() else low
    # Means of 2 × 2 (× 2) voxels, so that a hot pixel does not pass for the brightest vessel.
    for axis in (a for a, size in enumerate(grey.shape) if size > 1):
        lines = grey.swapaxes(0, axis)
        grey = ((lines[:-1:2] + lines[1::2]) / 2).swapaxes(0, axis)
    contrast = np.nan_to_num(abs(extreme.reduce(grey, None) - median))
    return {"row": np.array([low, high, median, finite.sum(), contrast, checksum], float), **result}
