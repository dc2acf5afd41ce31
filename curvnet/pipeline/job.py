"""One scan and one detector in tiles, from their plan to what is stitched from them."""

import json
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import asdict, replace
from functools import cached_property, partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from curvnet.detectors.detector import Detector
from curvnet.fields import Estimate, spacing_of
from curvnet.graph.grouping import Points
from curvnet.io.pictures import black_and_white
from curvnet.io.source import Stored
from curvnet.pipeline import sizing, stitching
from curvnet.pipeline.dots import Dots
from curvnet.pipeline.images import Image, Part
from curvnet.pipeline.overview import Overview
from curvnet.pipeline.store import Store
from curvnet.pipeline.surveys import TiledScan
from curvnet.pipeline.workers import Arrays, Workers, best_device, connected


class TiledJob:
    """A scan with all of its tiles solved. Without a work folder it uses a temporary one."""

    def __init__(
        self,
        image: Image,
        detector: Detector,
        tiling: sizing.Tiling,
        wanted: stitching.Wanted,
        warn: Callable[[str], None],
    ) -> None:
        self._scratch = None if tiling.work else tempfile.TemporaryDirectory(prefix="curvnet-")
        self.store = store = Store(Path(self._scratch.name if self._scratch else tiling.work or ""))
        self._detector, self._wanted = detector.cpu(), wanted
        with connected(tiling.scheduler) as client:
            on_cores = client is None and best_device(tiling.device).type == "cpu"
            cores = torch.get_num_threads() if on_cores else 1
            # The free memory may differ on a resume, and the tiles must not.
            edge = tiling.tile or store.job.get("edge")
            edge, threads = sizing.choose(detector, image.shape, tiling.budget(client), cores, edge)
            self.tiles = tiles = sizing.tiles_of(detector, image.shape, edge)
            workers = Workers(client, min(threads, len(tiles)), tiling.progress)
            identity = {"shape": image.shape, "detector": detector.plain_settings(), "edge": edge}
            identity = json.loads(json.dumps(identity | {"outputs": asdict(wanted)}))
            store.check(**identity)

            self._overview = overview = Overview(image, detector, tiles, workers)
            store.begin(**identity, input=overview.checksum)
            shown = black_and_white(np.array(overview.range)) if image.is_picture else (0, 1)
            self._image = image = replace(image, fill=overview.median, shown=shown)
            scan = TiledScan(image, tiles, overview, store, workers, tiling.device)
            statistics = detector.statistics(scan)
            task = partial(stitching.solve_tile, detector, statistics, image.shape, wanted)
            # Solving a finished tile again is the one sure test of another release's detector.
            for n in store.finished(len(tiles))[:1] if store.is_inherited else ():
                again = task(tiling.device, Part(image, tiles[n].padded), tiles[n])
                if not _alike(store.load("solve", n), again):
                    warn(
                        f"the detector has changed since the tiles in {store.folder} were made. "
                        "They are kept; delete that folder first for a result from one detector"
                    )
            scan.run("solve", task, range(len(tiles)))

    @cached_property
    def _sites(self) -> stitching.Sites:
        return stitching.gather_sites(self.store, len(self.tiles), len(self._image.shape))

    @property
    def spacing(self) -> tuple[float, ...]:
        return self._sites.spacing or spacing_of(self._detector.spacing, len(self._image.shape))

    def sites(self, threshold: float) -> Points:
        """Each site belongs to one core, so tracing all of them at once leaves no seam."""
        return self._sites.points.select(self._sites.points.q >= np.float32(threshold))

    def q(self) -> Stored:
        if self._sites.seeded:
            return Dots(self._sites.voxels, self._image.shape, np.float32)
        return stitching.gather_grid(self.store, self.tiles, self._image.shape)

    def edge_map(self) -> np.ndarray:
        return stitching.gather_map(self.store, len(self.tiles), self._wanted.map_shape or ())

    def views(self) -> Sequence[np.ndarray]:
        return self._overview.views

    def overlay(self) -> tuple[Tensor, Estimate]:
        """A picture at the size of its overview, and the likeliest site of each of its pixels."""
        (index, sites, *_), step, (view,) = self._sites, self._overview.step, self.views()
        order = sites.q.argsort()
        fields = np.zeros((5, *view.shape), np.float32)
        values = np.c_[sites.q, sites.tangent, sites.position - (step - 1) / 2]
        fields[(slice(None), *(index[order] // step).T)] = values[order].T
        black, white = self._image.shown
        estimate = Estimate(
            *torch.from_numpy(fields)[None].split([1, 2, 2], 1), spacing=(step, step)
        )
        return torch.from_numpy((view - black) / (white - black))[None], estimate


def _alike(one: Arrays, other: Arrays) -> bool:
    """Whether two results of a tile have the same sites, but for rounding."""
    first, second = (
        dict(zip(map(tuple, x.get("index", ())), x.get("q", ()), strict=True)) for x in (one, other)
    )
    same = sum(abs(q - second.get(voxel, -1)) < 0.02 for voxel, q in first.items())
    return same >= 0.97 * max(len(first), len(second))
