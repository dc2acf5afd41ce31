"""Whether to tile, how large the tiles are, and how many run at once."""

import math
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

import torch

if TYPE_CHECKING:
    from curvnet.tiling.recipe import Recipe

# What Python, torch and the graph take, in bytes.
BASE = 0.6e9
# Larger tiles save little overlap, and lose more work when a job is killed.
TILE_VOXELS = 6_000_000
LEAST_EDGE = 16


def fits(recipe: "Recipe", shape: tuple[int, ...], memory: float) -> bool:
    return BASE + math.prod(shape) * recipe.bytes_per_voxel <= memory


def spare_memory(device: torch.device) -> float:
    """Half of what is free, in bytes."""
    import psutil

    free = psutil.virtual_memory().available
    with suppress(OSError, ValueError):  # A container may be allowed less than its host has.
        free = min(free, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    if device.type == "cuda":
        free = min(free, torch.cuda.mem_get_info(device)[0])
    return BASE + free / 2


def choose(
    recipe: "Recipe", shape: tuple[int, ...], memory: float, threads: int, edge: int | None
) -> tuple[int, int]:
    """The edge of a tile's core, unless it is given, and how many tiles fit side by side."""
    overlap, room = recipe.overlap, (memory - BASE) / recipe.bytes_per_voxel

    def voxels(edge: int) -> int:
        return math.prod(min(n, edge + 2 * m) for n, m in zip(shape, overlap, strict=True))

    def largest(limit: float) -> int:
        edges = range(LEAST_EDGE, max(*shape, LEAST_EDGE) + 1)
        return max((n for n in edges if voxels(n) <= limit), default=0)

    def at_once(edge: int) -> int:
        return max(1, min(threads, int(room // voxels(edge))))

    if edge is None:
        # Tiles that are mostly overlap waste more than running them side by side gains.
        ideal = max(largest(TILE_VOXELS), 4 * max(overlap))
        edge = min(ideal, largest(room / at_once(3 * max(overlap))))
        if not edge:
            needed = math.ceil((BASE + voxels(LEAST_EDGE) * recipe.bytes_per_voxel) / 1e8) / 10
            raise ValueError(
                f"the smallest tile needs {needed:g} GB, but memory is {memory / 1e9:.2g} GB: "
                "allow more, or look for smaller radii"
            )
    return edge, at_once(edge)
