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
from curvnet.pipeline.cards import Cards
from curvnet.pipeline.images import Image
from curvnet.pipeline.workers import Progress, best_device, memory_per_task

# What Python, torch and the graph take, in bytes.
BASE = 0.6e9
# Larger tiles save little overlap, and lose more work when a job is killed.
TILE_VOXELS = 6_000_000
LEAST_EDGE = 16
# What a voxel takes that is read and shrunk, but not worked on in full.
READ_BYTES = 16
# What a GPU is taken to have free while no worker has joined to tell.
MODEST_CARD = 6e9


class Tile(NamedTuple):
    core: blocks.Box
    """The part of the scan that this tile answers for."""
    solved: blocks.Box
    """The part that the layer sees."""
    padded: blocks.Box
    """The part that the front-end sees."""


class Room(NamedTuple):
    memory: float
    """In bytes."""
    device: str = "cpu"


@dataclass(frozen=True)
class Tiling:
    """How to run. `process_scan` describes the settings."""

    tile: int | None = None
    memory: float | None = None
    scheduler: Any = None
    device: Any = None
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
        # A picture that lies on disk in parts gets its range from the tiles' first pass.
        if image.is_picture and not image.in_memory:
            return True
        return not self.fits(detector, image)

    def fits(self, detector: Detector, image: Image) -> bool:
        room = self.room(None)
        needed = math.prod(image.shape) * detector.bytes_per_voxel(len(image.shape), room.device)
        return BASE + needed <= room.memory

    @property
    def resumes(self) -> bool:
        return self.work is not None and Path(self.work, "job.json").exists()

    def room(self, client: Any) -> Room:
        """For this process, or for one task on a cluster."""
        card: float | None
        if client is None:
            device = best_device(self.device)
            host = spare_memory()
            card = torch.cuda.mem_get_info(device)[0] if device.type == "cuda" else None
        else:
            device, host = torch.device(self.device or "cpu"), memory_per_task(client) or math.inf
            card = Cards(client, self.device).free_per_task()
            card = MODEST_CARD if card is None and device.type == "cuda" else card
        host = host if self.memory is None else self.memory * 1e9
        return Room(host, device.type) if card is None else Room(min(host, BASE + card / 2), "cuda")


def overlap_of(detector: Detector, dimensions: int) -> list[int]:
    """The core's evidence is exact. That of the layer's margin lacks only a kernel's tail."""
    return [max(n, detector.margin + math.ceil(0.7 * n)) for n in detector.reach(dimensions)]


def tiles_of(detector: Detector, shape: Sequence[int], edge: int) -> list[Tile]:
    edges, strides = [edge] * len(shape), detector.strides
    inner = blocks.cut(shape, edges, [detector.margin] * len(shape), strides[1])
    outer = blocks.cut(shape, edges, overlap_of(detector, len(shape)), math.lcm(*strides))
    return [Tile(*a, b.padded) for a, b in zip(inner, outer, strict=True)]


def spare_memory() -> float:
    """Half of what is free, in bytes."""
    import psutil

    free = psutil.virtual_memory().available
    with suppress(OSError, ValueError):  # A container may be allowed less than its host has.
        free = min(free, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return BASE + free / 2


def choose(
    detector: Detector, shape: tuple[int, ...], given: Room, threads: int, edge: int | None
) -> tuple[int, int]:
    """The edge of a tile's core, unless it is given, and how many tiles fit side by side."""
    memory, cost = given.memory, detector.bytes_per_voxel(len(shape), given.device)
    overlap = overlap_of(detector, len(shape))
    room, read = (memory - BASE) / cost, overlap
    if near := detector.near_reach(len(shape)):
        overlap = [min(n + detector.margin, m) for n, m in zip(near, read, strict=True)]

    def voxels(edge: int) -> float:
        worked, held = (
            math.prod(min(n, edge + 2 * m + slack) for n, m in zip(shape, x, strict=True))
            for x, slack in ((overlap, 0), (read, math.lcm(*detector.strides) - 1 if near else 0))
        )
        return worked + (held - worked) * READ_BYTES / cost

    def largest(limit: float) -> int:
        edges = range(LEAST_EDGE, max(*shape, LEAST_EDGE) + 1)
        return max((n for n in edges if voxels(n) <= limit), default=0)

    def at_once(edge: int) -> int:
        return max(1, min(threads, int(room // voxels(edge))))

    if edge is None:
        # Tiles that are mostly overlap waste more than running them side by side gains.
        ideal = max(largest(TILE_VOXELS), 4 * max(overlap))
        edge = min(ideal, largest(room / at_once(3 * max(overlap))))
        # BASE is an estimate, and no reason to refuse a job for a few megabytes.
        edge = edge or largest(room + 0.05 * BASE / cost)
        if not edge:
            needed = math.ceil((BASE + voxels(LEAST_EDGE) * cost) / 1e8) / 10
            raise ValueError(
                f"the smallest tile needs {needed:g} GB, but memory is {memory / 1e9:.2g} GB: "
                "allow more, or look for smaller radii"
            )
    return edge, at_once(edge)
