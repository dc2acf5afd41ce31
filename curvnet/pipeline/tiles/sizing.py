"""Whether to tile, where the tiles lie, and how many run at once."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import torch

from curvnet.detectors.detector import Detector
from curvnet.errors import PathLike, check_count, check_number
from curvnet.kernels import blocks
from curvnet.pipeline.opening.images import Image
from curvnet.pipeline.tiles.gpus import GpuAssignment
from curvnet.pipeline.tiles.workers import Device, Progress, best_device, memory_per_task

# The memory that Python, torch and the graph take before any tile is read.
BASE_BYTES = 0.6e9
# Larger tiles save little overlap, and lose more work when a job is killed.
MAX_TILE_VOXELS = 6_000_000
LEAST_EDGE = 16
# The memory for a voxel of a tile's outer overlap, which is only read and shrunk.
READ_BYTES = 16
# The free memory that we assume for a cluster's GPU until a worker has joined and can be asked.
ASSUMED_GPU_BYTES = 6e9


class Tile(NamedTuple):
    core: blocks.Box
    """The part of the scan whose results come from this tile. Cores do not overlap."""
    solved: blocks.Box
    """The core and a margin, on which the layer runs."""
    padded: blocks.Box
    """The core and all of its overlap, which is read and given to the front-end."""


class Budget(NamedTuple):
    memory: float
    """In bytes."""
    device: str = "cpu"


@dataclass(frozen=True)
class Tiling:
    """The arguments of `process_scan` that say where to compute, and in what tiles."""

    tile: int | None = None
    memory: float | None = None
    scheduler: Any = None
    device: Device = None
    work: PathLike | None = None
    progress: bool | Progress | None = None
    always: bool = False
    """Use the work folder even for a scan that would fit."""

    def __post_init__(self) -> None:
        if self.tile is not None:
            object.__setattr__(self, "tile", check_count("tile", self.tile, LEAST_EDGE))
        if self.memory is not None:
            check_number("memory", self.memory, positive=True)

    def is_needed(self, detector: Detector, image: Image) -> bool:
        """Whether tiles were asked for, or the scan would not fit, or a job waits to be resumed."""
        if self.always or self.tile is not None or self.scheduler is not None or self.resumes:
            return True
        # A picture must be scaled to its range of values. For one that is read from disk in parts,
        # the first pass over the tiles finds that range.
        if image.is_picture and not image.in_memory:
            return True
        return not self.fits(detector, image)

    def fits(self, detector: Detector, image: Image) -> bool:
        budget = self.budget(None)
        needed = math.prod(image.shape) * detector.bytes_per_voxel(len(image.shape), budget.device)
        return BASE_BYTES + needed <= budget.memory

    @property
    def resumes(self) -> bool:
        return self.work is not None and Path(self.work, "job.json").exists()

    def budget(self, client: Any) -> Budget:
        """The memory that this process may use, or with a `client` one task on its cluster."""
        gpu_bytes: float | None
        if client is None:
            device = best_device(self.device)
            host = spare_memory()
            gpu_bytes = torch.cuda.mem_get_info(device)[0] if device.type == "cuda" else None
        else:
            device, host = torch.device(self.device or "cpu"), memory_per_task(client) or math.inf
            gpu_bytes = GpuAssignment(client, self.device).free_per_task()
            if gpu_bytes is None and device.type == "cuda":
                gpu_bytes = ASSUMED_GPU_BYTES
        host = host if self.memory is None else self.memory * 1e9
        if gpu_bytes is None:
            return Budget(host, device.type)
        return Budget(min(host, BASE_BYTES + gpu_bytes / 2), "cuda")


def overlap_of(detector: Detector, dimensions: int) -> list[int]:
    """How many voxels a tile needs around its core, along each axis.

    The front-end's whole reach makes the evidence in the core exact. In the layer's margin 70 % of
    that reach is enough, since only the tails of the filters are then cut off.
    """
    return [max(n, detector.margin + math.ceil(0.7 * n)) for n in detector.reach(dimensions)]


def tiles_of(detector: Detector, shape: Sequence[int], edge: int) -> list[Tile]:
    edges, strides = [edge] * len(shape), detector.strides
    inner = blocks.cut(shape, edges, [detector.margin] * len(shape), strides[1])
    outer = blocks.cut(shape, edges, overlap_of(detector, len(shape)), math.lcm(*strides))
    return [Tile(*a, b.padded) for a, b in zip(inner, outer, strict=True)]


def spare_memory() -> float:
    """The default budget in bytes: `BASE_BYTES`, and half of the memory that is free."""
    import psutil

    free = psutil.virtual_memory().available
    with suppress(OSError, ValueError):  # A container may be allowed less than its host has.
        free = min(free, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return BASE_BYTES + free / 2


def choose(
    detector: Detector, shape: tuple[int, ...], budget: Budget, threads: int, edge: int | None
) -> tuple[int, int]:
    """The side of a tile's core, unless `edge` gives it, and how many tiles can run at once."""
    memory, cost = budget.memory, detector.bytes_per_voxel(len(shape), budget.device)
    overlap = overlap_of(detector, len(shape))
    max_voxels, read = (memory - BASE_BYTES) / cost, overlap
    if near := detector.near_reach(len(shape)):
        overlap = [min(n + detector.margin, m) for n, m in zip(near, read, strict=True)]

    def voxels(edge: int) -> float:
        """A tile's memory, counted in voxels that are worked on in full."""
        worked, held = (
            math.prod(min(n, edge + 2 * m + slack) for n, m in zip(shape, x, strict=True))
            for x, slack in ((overlap, 0), (read, math.lcm(*detector.strides) - 1 if near else 0))
        )
        return worked + (held - worked) * READ_BYTES / cost

    def largest(limit: float) -> int:
        edges = range(LEAST_EDGE, max(*shape, LEAST_EDGE) + 1)
        return max((n for n in edges if voxels(n) <= limit), default=0)

    def at_once(edge: int) -> int:
        return max(1, min(threads, int(max_voxels // voxels(edge))))

    if edge is None:
        # Smaller tiles let more run at once, but a tile that is mostly overlap wastes more work
        # than that gains. So the core stays a few times the overlap if it can.
        ideal = max(largest(MAX_TILE_VOXELS), 4 * max(overlap))
        edge = min(ideal, largest(max_voxels / at_once(3 * max(overlap))))
        # BASE_BYTES is an estimate, and no reason to refuse a job for a few megabytes.
        edge = edge or largest(max_voxels + 0.05 * BASE_BYTES / cost)
        if not edge:
            needed = math.ceil((BASE_BYTES + voxels(LEAST_EDGE) * cost) / 1e8) / 10
            raise ValueError(
                f"the smallest tile needs {needed:g} GB, but memory is {memory / 1e9:.2g} GB: "
                "allow more, or look for smaller radii"
            )
    return edge, at_once(edge)
