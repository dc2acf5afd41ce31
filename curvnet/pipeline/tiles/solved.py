"""Solve one scan in tiles: plan them, run the passes over them, and stitch the results."""

import json
import shutil
import tempfile
import weakref
from collections.abc import Callable, Sequence
from dataclasses import asdict, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from curvnet.detectors.detector import Detector
from curvnet.fields import Estimate, spacing_of
from curvnet.graph.topology.grouping import Points
from curvnet.io.pictures import black_and_white
from curvnet.io.source import Stored
from curvnet.kernels.blocks import Box
from curvnet.pipeline.opening.images import Image, Part
from curvnet.pipeline.opening.regions import EMPTY_REGION
from curvnet.pipeline.sparse_masks import SparseMask
from curvnet.pipeline.tiles import sizing, stitching
from curvnet.pipeline.tiles.overview import Overview
from curvnet.pipeline.tiles.store import Store
from curvnet.pipeline.tiles.surveys import TiledScan
from curvnet.pipeline.tiles.workers import Arrays, Workers, best_device, connected


class TiledJob:
    """Solves all tiles of a scan as it is made, and then gives their results as one.

    Finished tiles are kept in the work folder of `tiling`, or else in a temporary folder.
    """

    def __init__(
        self,
        image: Image,
        region: Image | None,
        detector: Detector,
        tiling: sizing.Tiling,
        wanted: stitching.Wanted,
        warn: Callable[[str], None],
    ) -> None:
        folder = tiling.work or tempfile.mkdtemp(prefix="curvnet-")
        if not tiling.work:
            weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
        self.store = store = Store(Path(folder))
        self.detector, self._wanted = detector.cpu(), wanted
        with connected(tiling.scheduler) as client:
            on_cores = client is None and best_device(tiling.device).type == "cpu"
            cores = torch.get_num_threads() if on_cores else 1
            # A resumed job must have the same tiles, even if the free memory differs now.
            edge = tiling.tile or store.job.get("edge")
            edge, threads = sizing.choose(detector, image.shape, tiling.budget(client), cores, edge)
            self.tiles = tiles = sizing.tiles_of(detector, image.shape, edge)
            workers = Workers(client, min(threads, len(tiles)), tiling.progress, tiling.device)
            identity = {"shape": image.shape, "detector": detector.plain_settings(), "edge": edge}
            identity = json.loads(json.dumps(identity | {"outputs": asdict(wanted)}))
            store.check(**identity)

            self._overview = overview = Overview(image, detector, tiles, workers)
            region_overview = None if region is None else Overview(region, detector, tiles, workers)
            if region_overview is not None and region_overview.range == (0, 0):
                raise ValueError(EMPTY_REGION)
            store.begin(
                **identity,
                input=overview.checksum,
                within=region_overview and region_overview.checksum,
            )
            ends = black_and_white(np.array(overview.range)) if image.is_picture else (0, 1)
            self._image = image = replace(image, fill=overview.median, black_and_white=ends)
            scan = TiledScan(image, tiles, overview, store, workers, tiling.device)
            statistics = detector.statistics(scan)
            solve = partial(stitching.solve_tile, detector, statistics, image.shape, wanted)
            tasks = scan.tasks(solve, range(len(tiles)))
            if region is not None:
                parts = [Part(region, tile.solved) for tile in tiles]
                tasks = {n: partial(cast(Any, x), parts[n]) for n, x in tasks.items()}
            # Settings cannot tell whether another release's detector gave the same results as this
            # one's. So we solve one of its finished tiles again, and compare.
            for n in store.finished(len(tiles))[:1] if store.is_from_other_release else ():
                if not _same_sites(store.load("solve", n), tasks[n]()):
                    warn(
                        f"the detector has changed since the tiles in {store.folder} were made. "
                        "They are kept; delete that folder first for a result from one detector"
                    )
            store.complete("solve", tasks, workers)

    @cached_property
    def _sites(self) -> stitching.GatheredSites:
        return stitching.gather_sites(self.store, len(self.tiles), len(self._image.shape))

    @property
    def spacing(self) -> tuple[float, ...]:
        return self._sites.spacing or spacing_of(self.detector.spacing, len(self._image.shape))

    def read(self, box: Box) -> Tensor:
        return self._image.read(box)

    def sites(self, threshold: float) -> Points:
        """The voxels whose q reaches the threshold, from all tiles.

        Each comes from exactly one tile's core, so tracing them together leaves no seams.
        """
        return self._sites.points.select(self._sites.points.q >= np.float32(threshold))

    def q(self) -> Stored:
        if self._sites.by_hysteresis:
            return SparseMask(self._sites.voxels, self._image.shape, np.float32)
        return stitching.gather_grid(self.store, self.tiles, self._image.shape)

    def edge_map(self) -> np.ndarray:
        return stitching.gather_map(self.store, len(self.tiles), self._wanted.map_shape or ())

    def views(self) -> Sequence[np.ndarray]:
        return self._overview.views

    def overlay(self) -> tuple[Tensor, Estimate]:
        """The shrunk picture, and an estimate with the likeliest site of each of its pixels."""
        (index, sites, *_), step, (view,) = self._sites, self._overview.step, self.views()
        order = sites.q.argsort()
        fields = np.zeros((5, *view.shape), np.float32)
        values = np.c_[sites.q, sites.tangent, sites.position - (step - 1) / 2]
        fields[(slice(None), *(index[order] // step).T)] = values[order].T
        black, white = self._image.black_and_white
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
