"""Trace a scan that is already a mask or a label image. No detector runs."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import torch

from curvnet.graph.graph import Graph
from curvnet.graph.masks.centre_lines import graph_of
from curvnet.graph.masks.runs import Runs
from curvnet.graph.topology.cleaning import drop_short
from curvnet.graph.tracing import Linking
from curvnet.io.pictures import luminance
from curvnet.pipeline.opening.images import Image
from curvnet.pipeline.opening.kinds import Content, parts_of, values_in
from curvnet.pipeline.opening.regions import EMPTY_REGION
from curvnet.pipeline.tiles.overview import MAX_VIEW_SIDE


class MaskJob:
    """Reads a mask in parts, and keeps only its runs: stretches of object along each row.

    Attributes:
        kind: "mask" or "labels".
        share: The share of the scan's voxels that belong to an object.
    """

    def __init__(
        self,
        image: Image,
        region: Image | None,
        spacing: tuple[float, ...],
        kind: str,
        content: Content,
        dark: bool,
        tile: int | None,
    ) -> None:
        self.kind, self.spacing, self._shape = kind, spacing, image.shape
        boxes = list(parts_of(image.shape, tile))
        self.tiles, self._value, searched = boxes if tile else [], None, []
        if kind == "mask" and content.values:
            self._value = sorted(content.values, key=_brightness)[not dark]

        def parts() -> Iterator[tuple[list[int], np.ndarray]]:
            for box in boxes:
                values = self._objects(values_in(image, box), dark)
                if region is not None:
                    inside = region.read(box)[0, 0].numpy() != 0
                    searched.append(inside.any())
                    values = values * inside
                yield [span.start for span in box], values

        self._runs = runs = Runs(image.shape, parts())
        if searched and not any(searched):
            raise ValueError(EMPTY_REGION)
        self.share = int((runs.stop - runs.start).sum()) / math.prod(image.shape)

    def graph(self, linking: Linking) -> Graph:
        graph = graph_of(self._runs, self.spacing)
        assert graph.label is not None
        value = 1.0 if self._value is None else _brightness(self._value)
        intensity = graph.label.float() if self.kind == "labels" else value * graph.q
        label = graph.label if self.kind == "labels" else None
        graph = replace(graph, label=label, intensity=intensity)
        if linking.min_length:
            graph = drop_short(graph, linking.min_length, torch.tensor(self.spacing))
        return graph.spanning_forest() if linking.trees else graph

    def views(self) -> Sequence[np.ndarray]:
        views = self._runs.shadows(math.ceil(max(self._shape) / MAX_VIEW_SIDE))
        return views if len(self._shape) == 3 else views[:1]

    def _objects(self, values: np.ndarray, dark: bool) -> np.ndarray:
        if self._value is not None:
            return values == self._value
        if values.dtype.kind == "f":
            values = np.where(np.isnan(values), 0, values)
            if not (np.isfinite(values) & (values == values.round())).all():
                raise ValueError(
                    f"the values are not all whole numbers, as --kind {self.kind} needs; "
                    "threshold the scan first, or give --kind image"
                )
        return values if self.kind == "labels" else (values != 0) ^ dark


def _brightness(value: np.generic) -> float:
    """The grey level of a value from `values_in`, which may be a packed colour."""
    if isinstance(value, np.int32) and int(value) >> 24 == 1:
        return float(luminance(np.array([int(value) >> k & 255 for k in (16, 8, 0)])))
    return float(value)  # type: ignore[arg-type]
