"""Solve one scan in tiles: plan them, run the passes over them, and stitch the results."""

import json
import shutil
import tempfile
import weakref
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from curvnet.detectors.detector import Detector
from curvnet.errors import ResultWarning, Warn
from curvnet.fields import Estimate, spacing_of
from curvnet.graph.topology.grouping import Points
from curvnet.graph.tracing import least_q
from curvnet.io.pictures import black_and_white
from curvnet.io.source import Stored
from curvnet.kernels.blocks import Box, whole_of
from curvnet.pipeline.opening.images import Image, Part
from curvnet.pipeline.opening.regions import EMPTY_REGION
from curvnet.pipeline.opening.scan import Scan
from curvnet.pipeline.solved import Kept, Solved
from curvnet.pipeline.sparse_masks import PackedMask, SparseMask
from curvnet.pipeline.tiles import sizing, stitching
from curvnet.pipeline.tiles.overview import Overview
from curvnet.pipeline.tiles.sites import TileSites, as_points
from curvnet.pipeline.tiles.store import Store
from curvnet.pipeline.tiles.surveys import TiledScan
from curvnet.pipeline.tiles.workers import Arrays, Workers, best_device, connected

# The plot of edges also shows doubtful pixels, down to this probability, so tiles must keep them.
PLOTTED_Q = 0.25


@dataclass(frozen=True, eq=False)
class SolvedTiles(Solved):
    """A scan whose tiles are all solved, and lie in the `store`.

    Attributes:
        image: The scan's, with unknown values filled in and a picture's range scaled.
        inside: What `body` gives.
        workers, scheduler: Where the tiles were solved. The workers' client may be closed by now.
    """

    image: Image
    tiles: list[sizing.Tile]
    store: Store
    overview: Overview
    listed: TileSites
    inside: PackedMask | None
    workers: Workers
    scheduler: Any

    @classmethod
    def of(
        cls, scan: Scan, detector: Detector, kept: Kept, tiling: sizing.Tiling, warn: Warn
    ) -> "SolvedTiles":
        """Finished tiles are kept in the work folder of `tiling`, or else in a temporary one."""
        image, region, detector = scan.image, scan.region, detector.cpu()
        store = Store(Path(tiling.work or tempfile.mkdtemp(prefix="curvnet-")))
        if not tiling.work:
            weakref.finalize(store, shutil.rmtree, store.folder, ignore_errors=True)
        lowest = min(kept.threshold, PLOTTED_Q if "plot" in kept.names else 1)
        # The tiles of earlier formats hold no faint sites, so their links follow the image alone.
        lowest = least_q(lowest, detector.task != "edges" and store.version >= 3)
        wanted = stitching.Wanted(lowest, "q" in kept.names, kept.map_shape(image.shape))
        with connected(tiling.scheduler) as client:
            on_cores = client is None and best_device(tiling.device).type == "cpu"
            cores = torch.get_num_threads() if on_cores else 1
            # A resumed job must have the same tiles, even if the free memory differs now.
            edge = tiling.tile or store.job.get("edge")
            edge, threads = sizing.choose(detector, image.shape, tiling.budget(client), cores, edge)
            tiles = sizing.tiles_of(detector, image.shape, edge)
            workers = Workers(client, min(threads, len(tiles)), tiling.progress, tiling.device)
            identity = {"shape": image.shape, "detector": detector.plain_settings(), "edge": edge}
            identity = json.loads(json.dumps(identity | {"outputs": asdict(wanted)}))
            store.check(**identity)

            overview = Overview(image, detector, tiles, workers)
            region_overview = None if region is None else Overview(region, detector, tiles, workers)
            if region_overview is not None and region_overview.range == (0, 0):
                raise ValueError(EMPTY_REGION)
            store.begin(
                **identity,
                input=overview.checksum,
                within=region_overview and region_overview.checksum,
            )
            ends = black_and_white(np.array(overview.range)) if image.is_picture else (0, 1)
            image = replace(image, fill=overview.median, black_and_white=ends)
            in_tiles = TiledScan(image, tiles, overview, store, workers, tiling.device)
            statistics = detector.statistics(in_tiles)
            solve = partial(stitching.solve_tile, detector, statistics, image.shape, wanted)
            tasks: Mapping[int, Callable[..., Arrays]] = in_tiles.tasks(solve, range(len(tiles)))
            if region is not None:
                parts = [Part(region, tile.solved) for tile in tiles]
                tasks = {n: partial(x, parts[n]) for n, x in tasks.items()}
            # Settings cannot tell whether another release's detector gave the same results as this
            # one's. So we solve one of its finished tiles again, and compare.
            for n in store.finished(len(tiles))[:1] if store.is_from_other_release else ():
                if not _same_sites(store.load("solve", n), tasks[n]()):
                    message = (
                        f"the detector has changed since the tiles in {store.folder} were made"
                    )
                    remedy = "they are kept, so delete that folder for a result from one detector"
                    warn(ResultWarning(message, remedy, "changed detector"))
            store.complete("solve", tasks, workers)
        inside = stitching.gather_body(store, tiles, image.shape)
        return cls(
            scan,
            detector,
            kept,
            image,
            tiles,
            store,
            overview,
            TileSites(store, tiles),
            inside,
            workers,
            tiling.scheduler,
        )

    @property
    def spacing(self) -> tuple[float, ...]:
        return self.listed.spacing or spacing_of(self.detector.spacing, len(self.image.shape))

    @property
    def tile_count(self) -> int:
        return len(self.tiles)

    def discard_tiles(self) -> None:
        self.store.remove()

    def read(self, box: Box) -> Tensor:
        return self.image.read(box)

    def sites(self, threshold: float, box: Box | None = None) -> Points:
        return as_points(self.listed.in_box(box or whole_of(self.image.shape)), threshold)

    def count_sites(self, threshold: float) -> int:
        return sum(len(self.sites(threshold, tile.core).q) for tile in self.tiles)

    def q(self) -> Stored:
        if self.listed.by_hysteresis:
            index = self.listed.in_box(whole_of(self.image.shape))["index"]
            return SparseMask(index, self.image.shape, np.float32)
        return stitching.gather_grid(self.store, self.tiles, self.image.shape)

    def body(self) -> Stored | None:
        return self.inside

    def edge_map(self) -> np.ndarray:
        shape = self.kept.map_shape(self.image.shape) or ()
        return stitching.gather_map(self.store, len(self.tiles), shape)

    def views(self) -> Sequence[np.ndarray]:
        return self.overview.views

    def overlay(self) -> tuple[Tensor, Estimate]:
        """The shrunk picture, and an estimate with the likeliest site of each of its pixels."""
        listed, step, (view,) = (
            self.listed.in_box(whole_of(self.image.shape)),
            self.overview.step,
            self.views(),
        )
        index, sites = listed["index"], as_points(listed, 0)
        order = sites.q.argsort()
        fields = np.zeros((5, *view.shape), np.float32)
        values = np.c_[sites.q, sites.tangent, sites.position - (step - 1) / 2]
        fields[(slice(None), *(index[order] // step).T)] = values[order].T
        black, white = self.image.black_and_white
        estimate = Estimate(
            *torch.from_numpy(fields)[None].split([1, 2, 2], 1), spacing=(step, step)
        )
        return torch.from_numpy((view - black) / (white - black))[None], estimate


def _same_sites(one: Arrays, other: Arrays) -> bool:
    """Whether two results of a tile have the same sites, but for rounding."""
    first, second = (
        dict(zip(map(tuple, x.get("index", ())), x.get("q", ()), strict=True)) for x in (one, other)
    )
    same = sum(abs(q - second.get(voxel, -1)) < 0.02 for voxel, q in first.items())
    return same >= 0.97 * max(len(first), len(second))
