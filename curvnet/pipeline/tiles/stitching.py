"""What a solved tile keeps, and how the tiles become one result."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from curvnet.detectors.detector import Detector
from curvnet.fields import Estimate, spacing_of
from curvnet.graph.tracing import THRESHOLD, body_of, likely_sites
from curvnet.io.atomic import atomic_output
from curvnet.io.pictures import as_counts
from curvnet.io.raw import RawArray
from curvnet.kernels import blocks
from curvnet.pipeline.opening.images import Part
from curvnet.pipeline.opening.regions import confined
from curvnet.pipeline.sparse_masks import PackedMask, packed
from curvnet.pipeline.tiles.sites import SITE_FIELDS
from curvnet.pipeline.tiles.sizing import Tile
from curvnet.pipeline.tiles.store import Store
from curvnet.pipeline.tiles.workers import Arrays, Device, best_device, to_device


@dataclass(frozen=True)
class Wanted:
    """What each tile keeps. A site is a voxel with its probability q, position and direction."""

    least_q: float = THRESHOLD
    """Keep the sites whose q is at least this."""
    grid: bool = False
    """Whether to keep the q of every voxel too."""
    map_shape: tuple[int, ...] | None = None
    """If given, keep the tile's part of an 8-bit edge map of this shape (`Estimate.rasterize`)."""


@torch.no_grad()
def solve_tile(
    detector: Detector,
    statistics: Any,
    shape: Sequence[int],
    wanted: Wanted,
    device: Device,
    part: Part,
    tile: Tile,
    region: Part | None = None,
) -> Arrays:
    """Run the detector on one tile, and return the arrays to store, or none if it is empty.

    `region` is the part of the mask `within` that covers ``tile.solved``.
    """
    core = blocks.within(tile.core, tile.solved)
    inside = None if region is None else region.read()[0, 0] != 0
    if inside is not None and not inside[core].any():
        return {}
    image, place = part.read(), best_device(device)
    # A grid of q or an edge map also shows small values, so it allows fewer tiles to be skipped.
    exactly = bool(wanted.grid or wanted.map_shape)
    if detector.is_blank(image, statistics, exactly):
        return {}
    box = blocks.within(tile.solved, tile.padded)
    estimate, strong = detector.to(place).solve_tile(
        image.to(place), box, to_device(statistics, place), 0.0 if exactly else wanted.least_q
    )

    estimate = estimate if inside is None else confined(estimate, inside)
    estimate = estimate._map(lambda x: x[:, :, *core])
    corner, origin = (np.array([x.start for x in box]) for box in (tile.core, tile.solved))
    likely = estimate.q[0, 0] >= wanted.least_q
    index = likely.nonzero().numpy(force=True) + corner
    sites = likely_sites(estimate, 0, wanted.least_q)
    # A position far from the origin loses digits in float32, so we store its offset from the voxel.
    fields = sites.position + origin - index, sites.tangent, sites.q, sites.radius
    result = dict(
        zip(SITE_FIELDS, (index.astype("i4"), *(x.astype("f4") for x in fields)), strict=False)
    )
    result["spacing"] = np.array(spacing_of(estimate.spacing, len(shape)))
    if strong is not None:
        result["strong"] = strong[0, 0][core][likely].numpy(force=True)
    elif wanted.grid:
        result["grid"] = estimate.q[0, 0].numpy(force=True).copy()
    if (body := body_of(estimate)) is not None:
        result["body"] = packed(body)
    if wanted.map_shape:
        result |= _map_patch(estimate, origin, np.array(shape), np.array(wanted.map_shape))
    return result


def _map_patch(
    estimate: Estimate, origin: np.ndarray, shape: np.ndarray, sizes: np.ndarray
) -> Arrays:
    counts = as_counts(estimate.q[0, 0].numpy(force=True)).ravel()
    point = estimate.point[0].flatten(1).numpy(force=True)
    index = np.floor((point + (origin[:, None] + 0.5)) * (sizes / shape)[:, None]).astype(int)
    shown = ((index >= 0) & (index < sizes[:, None])).all(0) & (counts > 0)
    if not shown.any():
        return {}
    index = index[:, shown]
    corner = index.min(1)
    patch = np.zeros(index.max(1) - corner + 1, np.uint8)
    place = np.ravel_multi_index(tuple(index - corner[:, None]), patch.shape)
    np.maximum.at(patch.ravel(), place, counts[shown])
    return {"map": patch, "corner": corner}


def gather_body(store: Store, tiles: Sequence[Tile], shape: tuple[int, ...]) -> PackedMask | None:
    """None if a tile with sites has no body, as those of an earlier release or detector."""
    body = PackedMask(shape)
    for number, tile in enumerate(tiles):
        if "body" in (part := store.load("solve", number, "body", "q")):
            body.parts.append((tile.core, part["body"]))
        elif part:
            return None
    return body


def gather_map(store: Store, count: int, shape: Sequence[int]) -> np.ndarray:
    picture = np.zeros(shape, np.uint8)
    for number in range(count):
        if part := store.load("solve", number, "map", "corner"):
            ends = zip(part["corner"], part["map"].shape, strict=True)
            view = picture[tuple(slice(start, start + size) for start, size in ends)]
            np.maximum(view, part["map"], out=view)
    return picture


def gather_grid(store: Store, tiles: Sequence[Tile], shape: tuple[int, ...]) -> RawArray:
    """Assemble q in a file of the work folder.

    It is written with plain calls, because a memory map would crash the process on a full disk.
    """
    path = store.folder / "q.raw"
    with atomic_output(path) as temporary, temporary.open("wb") as file:
        file.truncate(4 * math.prod(shape))
        for number, tile in enumerate(tiles):
            if (q := store.load("solve", number, "grid").get("grid")) is None:
                continue
            rows = np.argwhere(q.any(-1))
            starts = np.c_[rows, np.zeros(len(rows), int)] + [span.start for span in tile.core]
            places = np.ravel_multi_index(tuple(starts.T), shape).tolist()
            for place, row in zip(places, q[tuple(rows.T)], strict=True):
                file.seek(4 * place)
                file.write(row.data)
    return RawArray(path, shape, np.dtype(np.float32))
