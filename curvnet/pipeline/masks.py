"""Trace a scan that is already a mask or a label image. No detector runs."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch

from curvnet.graph.graph import Graph
from curvnet.graph.masks.centre_lines import shaped_in_mask
from curvnet.graph.masks.runs import Runs
from curvnet.graph.topology.cleaning import drop_short
from curvnet.io.pictures import luminance
from curvnet.kernels.blocks import Box
from curvnet.pipeline.opening.kinds import Content, parts_of, values_in
from curvnet.pipeline.opening.regions import EMPTY_REGION
from curvnet.pipeline.opening.scan import Scan
from curvnet.pipeline.solved import Kept
from curvnet.pipeline.tiles.overview import MAX_VIEW_SIDE


class MaskReading(NamedTuple):
    """How a scan is read as a mask, in place of a detector.

    Attributes:
        kind: "mask" or "labels".
        content: What its values suggest that it is.
        dark: Whether the object has the lower value.
        unused: The settings that were given, but apply only to images.
    """

    kind: str
    content: Content
    dark: bool
    unused: tuple[str, ...]

    @property
    def value(self) -> np.generic | None:
        """The object's value, if the scan has just two."""
        values = self.content.values if self.kind == "mask" else ()
        return sorted(values, key=_brightness)[not self.dark] if values else None

    def objects(self, values: np.ndarray) -> np.ndarray:
        """For a box of the scan's values, an array that is 0 on the background."""
        if self.value is not None:
            return values == self.value
        if values.dtype.kind == "f":
            values = np.where(np.isnan(values), 0, values)
            if not (np.isfinite(values) & (values == values.round())).all():
                raise ValueError(
                    f"the values are not all whole numbers, as --kind {self.kind} needs; "
                    "threshold the scan first, or give --kind image"
                )
        return values if self.kind == "labels" else (values != 0) ^ self.dark


@dataclass(frozen=True, eq=False)
class SolvedMask:
    """A mask that was read in parts, and is held as runs: stretches of object along each row.

    Attributes:
        share: The share of the scan's voxels that belong to an object.
    """

    scan: Scan
    reading: MaskReading
    kept: Kept
    runs: Runs
    share: float
    tile_count: int

    @classmethod
    def of(cls, scan: Scan, reading: MaskReading, kept: Kept, tile: int | None) -> "SolvedMask":
        shape, searched = scan.image.shape, scan.searched
        boxes = list(parts_of(shape, tile))
        if searched is not None and not any(searched(box).any() for box in boxes):
            raise ValueError(EMPTY_REGION)
        runs = Runs(
            shape, (([x.start for x in box], _objects(scan, reading, box)) for box in boxes)
        )
        share = int((runs.stop - runs.start).sum()) / math.prod(shape)
        return cls(scan, reading, kept, runs, share, len(boxes) if tile else 0)

    @property
    def spacing(self) -> tuple[float, ...]:
        return self.scan.geometry.spacing

    def shaped(self, topology: Graph, min_length: float | None, somas: bool) -> Graph:
        graph, value = shaped_in_mask(topology, self.runs, self.spacing, somas), self.reading.value
        assert graph.label is not None
        if self.reading.kind == "labels":
            graph = replace(graph, intensity=graph.label.float())
        else:
            brightness = 1.0 if value is None else _brightness(value)
            graph = replace(graph, label=None, intensity=brightness * graph.q)
        return drop_short(graph, min_length, torch.tensor(self.spacing)) if min_length else graph

    def objects(self, box: Box) -> np.ndarray:
        """A box of the scan's labels, or booleans, with 0 where it was not searched."""
        return _objects(self.scan, self.reading, box)

    def views(self) -> Sequence[np.ndarray]:
        shape = self.scan.image.shape
        views = self.runs.shadows(math.ceil(max(shape) / MAX_VIEW_SIDE))
        return views if len(shape) == 3 else views[:1]


def _objects(scan: Scan, reading: MaskReading, box: Box) -> np.ndarray:
    values = reading.objects(values_in(scan.image, box))
    return values if scan.searched is None else values * scan.searched(box)


def _brightness(value: np.generic) -> float:
    """The grey level of a value from `values_in`, which may be a packed colour."""
    if isinstance(value, np.int32) and int(value) >> 24 == 1:
        return float(luminance(np.array([int(value) >> k & 255 for k in (16, 8, 0)])))
    return float(value)  # type: ignore[arg-type]
