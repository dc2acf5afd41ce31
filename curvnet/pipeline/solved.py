"""Solve a scan in one piece. The job has the same methods as a `TiledJob`."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from curvnet.detectors.detector import Detector
from curvnet.fields import Estimate, spacing_of
from curvnet.graph.topology.grouping import Points
from curvnet.graph.tracing import likely_sites
from curvnet.io.pictures import as_counts
from curvnet.kernels.blocks import Box
from curvnet.pipeline.opening.images import Image
from curvnet.pipeline.opening.regions import EMPTY_REGION, confined
from curvnet.pipeline.tiles.workers import best_device


class WholeJob:
    tiles = ()

    def __init__(
        self, image: Image, region: Image | None, detector: Detector, device: Any, scale: float
    ) -> None:
        inside = None if region is None else region.read_all()[0, 0] != 0
        if inside is not None and not inside.any():
            raise ValueError(EMPTY_REGION)
        self._device, self._inside = best_device(device), inside
        self._image, self._scale = image.read_all(), scale
        self._solve(detector)

    def solved_by(self, detector: Detector) -> "WholeJob":
        """The job of another detector on the same scan, which is not read again."""
        other = copy.copy(self)
        other._solve(detector)
        return other

    @torch.no_grad()
    def _solve(self, detector: Detector) -> None:
        self._estimate: Estimate = detector.to(self._device)(self._image.to(self._device))
        if self._inside is not None:
            self._estimate = confined(self._estimate, self._inside)
        self.detector, self._dark = detector, detector.polarity == "dark"
        self.spacing = spacing_of(self._estimate.spacing, self._image.ndim - 2)

    def read(self, box: Box) -> Tensor:
        return self._image[(slice(None), slice(None), *box)]

    def sites(self, threshold: float) -> Points:
        return likely_sites(self._estimate, 0, threshold)

    def q(self) -> np.ndarray:
        return self._estimate.q[0, 0].numpy(force=True)

    def edge_map(self) -> np.ndarray:
        return as_counts(self._estimate.rasterize(self._scale)[0, 0].numpy(force=True))

    def views(self) -> Sequence[np.ndarray]:
        grey, extreme = self._image[0].mean(0).numpy(), np.fmin if self._dark else np.fmax
        return [grey] if grey.ndim == 2 else [extreme.reduce(grey, axis) for axis in range(3)]

    def overlay(self) -> tuple[Tensor, Estimate]:
        return self._image[0], self._estimate
