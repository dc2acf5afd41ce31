"""The likely sites of a scan's solved tiles, of which only a part need be in memory."""

from collections.abc import Sequence

import numpy as np

from curvnet.frontends.classical.selection import listed_hysteresis
from curvnet.graph.topology.grouping import Points
from curvnet.kernels.blocks import Box, corners_of
from curvnet.pipeline.tiles.sizing import Tile
from curvnet.pipeline.tiles.store import Store
from curvnet.pipeline.tiles.workers import Arrays

SITE_FIELDS = ("index", "offset", "tangent", "q", "radius", "strong")
# This many sites stay in memory, and the others are read from the work folder when asked for.
HELD_SITES = 1 << 20


class TileSites:
    """Each site comes from one tile's core.

    Attributes:
        cores: The corners of each tile's core, shape ``(T, 2, D)``.
        counts, thickest: Each tile's number of sites, and their largest radius.
        spacing: That of the detector's estimates, or None if no tile has stored it.
        by_hysteresis: Whether only the sites connected to a strong one count. All are then held.
    """

    def __init__(self, store: Store, tiles: Sequence[Tile]) -> None:
        self.cores = np.array([corners_of(tile.core) for tile in tiles])
        self.counts, self.thickest = np.zeros(len(tiles), int), np.zeros(len(tiles))
        self.spacing: tuple[float, ...] | None = None
        self._store, self.by_hysteresis, total = store, False, 0
        self._extents = np.zeros(self.cores.shape)
        self._held: dict[int, Arrays] = {}
        for number in range(len(tiles)):
            if not (part := store.load("solve", number, *SITE_FIELDS, "spacing")):
                continue
            if "spacing" in part:
                self.spacing = tuple(part.pop("spacing").tolist())
            self.counts[number], self.thickest[number] = (
                len(part["q"]),
                part["radius"].max(initial=0),
            )
            if len(places := np.floor(part["index"] + part["offset"] + 0.5)):
                self._extents[number] = places.min(0), places.max(0) + 1
            self.by_hysteresis, total = "strong" in part, total + len(part["q"])
            if self.by_hysteresis or total <= HELD_SITES:
                self._held[number] = part
        if self.by_hysteresis:
            self._keep_connected()

    def _keep_connected(self) -> None:
        parts = self._held.values()
        index, strong = (np.concatenate([x[name] for x in parts]) for name in ("index", "strong"))
        order, is_kept = np.lexsort(index.T[::-1]), np.zeros(len(index), bool)
        is_kept[order[listed_hysteresis(index[order], strong[order])]] = True
        each = np.split(is_kept, np.cumsum([len(x["q"]) for x in parts]))
        for (number, part), kept in zip(self._held.items(), each, strict=False):
            part.update({name: x[kept] for name, x in part.items()})
            self.counts[number] = kept.sum()

    def tiles_in(self, box: Box) -> np.ndarray:
        return np.flatnonzero(_overlaps(self.cores, box))

    def reach(self, box: Box) -> bool:
        """Whether any site may lie in the box. Its fitted place can be outside its own tile."""
        return bool(_overlaps(self._extents, box).any() or self.counts[self.tiles_in(box)].any())

    def in_box(self, box: Box) -> Arrays:
        """The stored fields, in the order that solving the scan whole would give."""
        start, stop = corners_of(box)
        vectors, numbers = np.zeros((0, len(box)), "f4"), np.zeros(0, "f4")
        parts = [[vectors.astype("i4"), vectors, vectors, numbers, numbers]]
        for number in (x for x in self.tiles_in(box) if self.counts[x]):
            part = self._held.get(number) or self._store.load("solve", number, *SITE_FIELDS)
            is_in = ((part["index"] >= start) & (part["index"] < stop)).all(1)
            parts.append([part[name][is_in] for name in SITE_FIELDS[:5]])
        fields = [np.concatenate(x) for x in zip(*parts, strict=True)]
        order = np.lexsort(fields[0].T[::-1])
        return {name: x[order] for name, x in zip(SITE_FIELDS, fields, strict=False)}


def _overlaps(corners: np.ndarray, box: Box) -> np.ndarray:
    start, stop = corners_of(box)
    return ((corners[:, 0] < stop) & (corners[:, 1] > start)).all(1)


def as_points(sites: Arrays, threshold: float) -> Points:
    is_likely = sites["q"] >= np.float32(threshold)
    offset, *rest = (sites[name][is_likely].astype(float) for name in SITE_FIELDS[1:5])
    return Points(sites["index"][is_likely] + offset, *rest)
