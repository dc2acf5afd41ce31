"""Trace a scan that is already a mask or a label image. No detector runs."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch

from curvnet.graph.graph import Graph
from curvnet.graph.masks.centre_lines import shaped_in_mask
from curvnet.graph.masks.reconnection import Reconnected
from curvnet.graph.masks.runs import Runs
from curvnet.graph.sampling import ImageSampler
from curvnet.graph.topology.cleaning import drop_short
from curvnet.graph.topology.grouping import Points
from curvnet.graph.topology.surroundings import Support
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
        kind: "mask", "labels" or "probability".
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

    def probabilities(self, values: np.ndarray) -> np.ndarray:
        """For a box of the scan's values. Whole numbers count up to the largest of their type."""
        if values.dtype.kind in "biu":
            is_binary = values.dtype == bool or self.content.values == (0, 1)
            if not is_binary and values.dtype not in (np.uint8, np.uint16):
                raise ValueError(
                    f"--kind probability got {values.dtype}; give floats from 0 to 1, "
                    "or one channel of 8 or 16 unsigned bits"
                )
            values = values / np.float32(1 if is_binary else np.iinfo(values.dtype).max)
        return 1 - values.astype(np.float32) if self.dark else values.astype(np.float32)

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
        objects: Gives a box of the scan's labels, or booleans, with 0 where it was not searched.
    """

    scan: Scan
    reading: MaskReading
    kept: Kept
    runs: Runs
    share: float
    tile_count: int
    objects: Callable[[Box], np.ndarray]

    @classmethod
    def of(cls, scan: Scan, reading: MaskReading, kept: Kept, tile: int | None) -> "SolvedMask":
        shape, searched = scan.image.shape, scan.searched
        boxes = list(parts_of(shape, tile))
        if searched is not None and not any(searched(box).any() for box in boxes):
            raise ValueError(EMPTY_REGION)
        objects: Callable[[Box], np.ndarray] = partial(_objects, scan, reading)
        if reading.kind == "probability":
            read = partial(_probabilities, scan, reading)
            mended = Reconnected(read, shape, scan.geometry.spacing, boxes, searched)
            objects = partial(_searched, scan, mended.__getitem__)
        runs = Runs(shape, (([x.start for x in box], objects(box)) for box in boxes))
        share = int((runs.stop - runs.start).sum()) / math.prod(shape)
        return cls(scan, reading, kept, runs, share, len(boxes) if tile else 0, objects)

    @property
    def spacing(self) -> tuple[float, ...]:
        return self.scan.geometry.spacing

    def shaped(self, topology: Graph, min_length: float | None, somas: bool) -> Graph:
        graph, value = shaped_in_mask(topology, self.runs, self.spacing, somas), self.reading.value
        assert graph.label is not None
        if self.reading.kind == "labels":
            graph = replace(graph, intensity=graph.label.float())
        elif self.reading.kind == "probability":
            q = torch.from_numpy(self.grey().at(graph.points.double().numpy() / min(self.spacing)))
            graph = replace(graph, label=None, q=q, intensity=q)
        else:
            brightness = 1.0 if value is None else _brightness(value)
            graph = replace(graph, label=None, intensity=brightness * graph.q)
        return drop_short(graph, min_length, torch.tensor(self.spacing)) if min_length else graph

    def grey(self) -> ImageSampler:
        """The probabilities, or else 1 on the objects and 0 beside them."""

        def read(box: Box, _: int) -> np.ndarray:
            if self.reading.kind == "probability":
                return _probabilities(self.scan, self.reading, box)
            return self.objects(box) != 0

        return ImageSampler(read, self.scan.image.shape, np.divide(self.spacing, min(self.spacing)))

    def support(self, threshold: float) -> Support:
        """What a path may follow."""
        nowhere, grey = np.zeros((0, len(self.spacing))), self.grey()
        sites = Points(nowhere, nowhere, np.zeros(0), np.zeros(0))
        image = grey if self.reading.kind == "probability" else None
        return Support(sites, grey.shape, image, self.scan.searched, lambda x: self.objects(x) != 0)

    def views(self) -> Sequence[np.ndarray]:
        shape = self.scan.image.shape
        views = self.runs.shadows(math.ceil(max(shape) / MAX_VIEW_SIDE))
        return views if len(shape) == 3 else views[:1]


def _objects(scan: Scan, reading: MaskReading, box: Box) -> np.ndarray:
    return _searched(scan, lambda x: reading.objects(values_in(scan.image, x)), box)


def _probabilities(scan: Scan, reading: MaskReading, box: Box) -> np.ndarray:
    return _searched(scan, lambda x: reading.probabilities(values_in(scan.image, x)), box)


def _searched(scan: Scan, read: Callable[[Box], np.ndarray], box: Box) -> np.ndarray:
    return read(box) if scan.searched is None else read(box) * scan.searched(box)


def _brightness(value: np.generic) -> float:
    """The grey level of a value from `values_in`, which may be a packed colour."""
    if isinstance(value, np.int32) and int(value) >> 24 == 1:
        return float(luminance(np.array([int(value) >> k & 255 for k in (16, 8, 0)])))
    return float(value)  # type: ignore[arg-type]
