"""One scan and one detector, from the plan of the tiles to the stitched result."""

import copy
import json
import math
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn

from curvnet import __version__
from curvnet.constants import check_count, check_number
from curvnet.errors import PathLike
from curvnet.fields import Estimate
from curvnet.graph.graph import Graph
from curvnet.graph.grouping import Points, group
from curvnet.graph.tracing import MAX_GAP, MIN_LENGTH, THRESHOLD, connect
from curvnet.io.pictures import black_and_white
from curvnet.io.source import Stored
from curvnet.tiling import results, sizing, statistics
from curvnet.tiling.images import Image, Part
from curvnet.tiling.overview import Overview
from curvnet.tiling.recipe import Recipe
from curvnet.tiling.results import Wanted
from curvnet.tiling.store import Store
from curvnet.tiling.workers import Arrays, Workers, best_device, connected, memory_per_task


@dataclass(frozen=True)
class Tiling:
    """How to run. `trace_scan` describes the settings."""

    tile: int | None = None
    memory: float | None = None
    scheduler: Any = None
    device: Any = None
    work: PathLike | None = None
    progress: bool | None = None

    def __post_init__(self) -> None:
        if self.tile is not None:
            check_count("tile", self.tile, sizing.LEAST_EDGE)
        if self.memory is not None:
            check_number("memory", self.memory, positive=True)

    def is_needed(self, detector: nn.Module, shape: tuple[int, ...]) -> bool:
        """Whether tiles were asked for, or the scan would not fit, or a job waits to be resumed."""
        if self.tile is not None or self.scheduler is not None:
            return True
        if self.work is not None and Path(self.work, "job.json").exists():
            return True
        return not sizing.fits(Recipe(detector, len(shape)), shape, self.budget(None))

    def budget(self, client: Any) -> float:
        """In bytes: for this process, or for one task on a cluster."""
        if self.memory is not None:
            return self.memory * 1e9
        if client is not None:
            return memory_per_task(client) or math.inf
        return sizing.spare_memory(best_device(self.device))


@contextmanager
def solved(
    image: Image, detector: nn.Module, tiling: Tiling, wanted: Wanted
) -> Iterator["TiledJob"]:
    """A job with all of its tiles solved. Without a work folder it uses a temporary one."""
    with ExitStack() as stack:
        folder = tiling.work or stack.enter_context(tempfile.TemporaryDirectory(prefix="curvnet-"))
        store = Store(Path(folder))
        with connected(tiling.scheduler) as client:
            job = TiledJob(image, detector, tiling, store, client)
            job.solve(wanted)
        yield job


class TiledJob:
    def __init__(
        self, image: Image, detector: nn.Module, tiling: Tiling, store: Store, client: Any
    ) -> None:
        self.image, self.store, self._device = image, store, tiling.device
        self.recipe = Recipe(copy.deepcopy(detector).cpu().eval(), len(image.shape))
        on_cores = client is None and best_device(tiling.device).type == "cpu"
        cores = torch.get_num_threads() if on_cores else 1
        # The free memory may differ on a resume, and the tiles must not.
        edge = tiling.tile or store.job.get("edge")
        self.edge, threads = sizing.choose(
            self.recipe, image.shape, tiling.budget(client), cores, edge
        )
        self.tiles = self.recipe.tiles(image.shape, self.edge)
        self._workers = Workers(client, min(threads, len(self.tiles)), tiling.progress)

    def solve(self, wanted: Wanted) -> None:
        identity = {
            "release": __version__,
            "shape": list(self.image.shape),
            "detector": self.recipe.fingerprint(),
            "outputs": json.loads(json.dumps(asdict(wanted))),
            "edge": self.edge,
        }
        self.store.check(**identity)
        self.overview = Overview(self.image, self.recipe, self.tiles, self._workers)
        self.store.begin(**identity, input=self.overview.checksum)
        extremes = np.array(self.overview.range)
        shown = black_and_white(extremes) if self.image.is_picture else (0, 1)
        self.image = replace(self.image, fill=self.overview.median, shown=shown)
        whole = statistics.measure(self)
        task = partial(results.solve_tile, shape=self.image.shape, whole=whole, wanted=wanted)
        self.run("solve", task, range(len(self.tiles)))

    def run(self, stage: str, task: Callable[..., Arrays], numbers: Iterable[int]) -> None:
        """Keep ``task(recipe, device, part, tile)`` for each of these tiles."""
        task, tiles = partial(task, self.recipe, self._device), self.tiles
        tasks = {n: partial(task, Part(self.image, tiles[n].padded), tiles[n]) for n in numbers}
        self.store.complete(stage, tasks, self._workers)

    @cached_property
    def sites(self) -> tuple[np.ndarray, Points]:
        return results.gather_sites(self.store, len(self.tiles), len(self.image.shape))

    def trace(
        self,
        threshold: float = THRESHOLD,
        max_gap: float = MAX_GAP,
        min_length: float = MIN_LENGTH,
        trees: bool = False,
    ) -> Graph:
        """Each site belongs to one core, so tracing all of them at once leaves no seam."""
        sites = self.sites[1]
        nodes = group(sites.select(sites.q >= np.float32(threshold)))
        graph = connect(nodes, self.recipe.spacing, max_gap, min_length)
        return graph.spanning_forest() if trees else graph

    def q(self) -> Stored:
        if self.recipe.picks_ridges:
            return results.Dots(self.sites[0], self.image.shape, np.float32)
        return results.gather_grid(self.store, self.tiles, self.image.shape)

    def thumbnail(self) -> tuple[torch.Tensor, Estimate]:
        """A picture at the size of its overview, and the likeliest site of each of its pixels."""
        (index, sites), step, (view,) = self.sites, self.overview.step, self.overview.views
        order = sites.q.argsort()
        fields = np.zeros((5, *view.shape), np.float32)
        values = np.c_[sites.q, sites.tangent, sites.position - (step - 1) / 2]
        fields[(slice(None), *(index[order] // step).T)] = values[order].T
        black, white = self.image.shown
        estimate = Estimate(
            *torch.from_numpy(fields)[None].split([1, 2, 2], 1), spacing=(step, step)
        )
        return torch.from_numpy((view - black) / (white - black))[None], estimate
