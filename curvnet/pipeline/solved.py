"""What a detector made of a scan. It is dear to make, so every later stage starts from it."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from curvnet.detectors.detector import Detector
from curvnet.errors import check_choice, check_number
from curvnet.fields import Estimate, Evidence, spacing_of
from curvnet.graph.sampling import ImageSampler
from curvnet.graph.topology.grouping import Points
from curvnet.graph.topology.surroundings import Support
from curvnet.graph.tracing import THRESHOLD, body_of, least_q, likely_sites
from curvnet.io.pictures import MAX_PIXELS, as_counts
from curvnet.io.source import Stored
from curvnet.kernels.blocks import Box, whole_of
from curvnet.pipeline.opening.regions import EMPTY_REGION, confined
from curvnet.pipeline.opening.scan import Scan
from curvnet.pipeline.tiles.workers import Device, best_device


@dataclass(frozen=True)
class Kept:
    """What will be asked of a solved scan. Tiles keep no more than that.

    Attributes:
        names: The argument `keep` of `process_scan`.
        scale: The size of the edge map, as a multiple of the picture's.
        threshold: The least q of the sites that will be linked.
    """

    names: Collection[str] = ()
    scale: float = 1.0
    threshold: float = THRESHOLD

    def __post_init__(self) -> None:
        for name in self.names:
            check_choice("a name in keep", name, ("q", "map", "plot"))
        check_number("scale", self.scale, positive=True)

    def map_shape(self, shape: Sequence[int]) -> tuple[int, ...] | None:
        """The size of the edge map for a picture of this shape, or None if none is kept."""
        if "map" not in self.names:
            return None
        sizes = tuple(max(1, round(size * self.scale)) for size in shape)
        if sizes[0] * sizes[1] > MAX_PIXELS:
            limit = f"{MAX_PIXELS:,} pixels"
            raise ValueError(f"--scale {self.scale:g} gives over {limit}; give a smaller one")
        return sizes


@dataclass(frozen=True, eq=False)
class Linkable(ABC):
    """What `link` and `shape` need of a solved scan, or of one block of it."""

    scan: Scan
    detector: Detector

    @property
    @abstractmethod
    def spacing(self) -> tuple[float, ...]:
        """That of the estimate. A detector that the user gave may have another than the scan."""

    @abstractmethod
    def read(self, box: Box) -> Tensor:
        """A box of the image as the detector saw it, shape ``(1, C, *size)``."""

    @abstractmethod
    def sites(self, threshold: float, box: Box | None = None) -> Points:
        """The voxels whose q reaches the threshold, in the array's order. At least the box's."""

    @abstractmethod
    def body(self) -> Stored | None:
        """The voxels that the detector takes to lie inside a vessel, if it says."""

    @property
    def held(self) -> Box | None:
        """The box of the image that is in memory, if no more is needed."""
        return None

    def support(self, threshold: float) -> Support:
        """What linking at this threshold may follow."""
        sites = self.sites(least_q(threshold, self.detector.task != "edges"))
        image = self.sampler() if self.detector.has_walls else None
        body = None if (inside := self.body()) is None else inside.__getitem__
        return Support(sites, self.scan.geometry.shape, image, self.scan.searched, body)

    def grey(self) -> ImageSampler:
        """The image's own values, whatever the polarity."""
        return self.sampler(lambda x: x if x.shape[1] == 1 else x.mean(1, keepdim=True))

    def sampler(self, to_grey: Callable[[Tensor], Tensor] | None = None) -> ImageSampler:
        """The image in grey. By default it is negated if the detector looks for dark vessels."""
        grey, stretch = to_grey or self.detector.bright, np.divide(self.spacing, min(self.spacing))
        shape = self.scan.geometry.shape
        return ImageSampler(
            lambda box, _: grey(self.read(box))[0, 0].numpy(), shape, stretch, held=self.held
        )


@dataclass(frozen=True, eq=False)
class Solved(Linkable):
    """A scan with its estimate, which is held whole or in tiles."""

    kept: Kept

    @abstractmethod
    def q(self) -> Stored: ...

    @abstractmethod
    def edge_map(self) -> np.ndarray: ...

    @abstractmethod
    def views(self) -> Sequence[np.ndarray]:
        """The scan's projections along each axis, or in 2D the picture itself."""

    @abstractmethod
    def overlay(self) -> tuple[Tensor, Estimate]:
        """The picture and the estimate that `plot.edge_overlay` draws."""

    def count_sites(self, threshold: float) -> int:
        return len(self.sites(threshold).q)

    @property
    def tile_count(self) -> int:
        return 0

    def discard_tiles(self) -> None:
        """Delete the work folder, if there is one. Call it only after every output is written."""


@dataclass(frozen=True, eq=False)
class SolvedWhole(Solved):
    """A scan that was solved in one piece.

    Attributes:
        pixels: The image, shape ``(1, C, *S)``.
        inside: The mask of the scan's region.
        evidence: The front-end's, if the detector can use it again. See `Detector.solve_whole`.
    """

    pixels: Tensor
    inside: Tensor | None
    estimate: Estimate
    evidence: Evidence | None

    @classmethod
    def of(cls, scan: Scan, detector: Detector, kept: Kept, device: Device) -> "SolvedWhole":
        inside = None if scan.region is None else scan.region.read_all()[0, 0] != 0
        if inside is not None and not inside.any():
            raise ValueError(EMPTY_REGION)
        pixels, place = scan.image.read_all(), best_device(device)
        fields = _estimate(detector.to(place), pixels.to(place), inside, None)
        return cls(scan, detector, kept, pixels, inside, *fields)

    @property
    def unary(self) -> Tensor:
        """The λ of the evidence."""
        assert self.evidence is not None
        return self.evidence.unary

    def serves(self, detector: Detector) -> bool:
        """Whether `again` gives what a detector with the same front-end would find by itself."""
        is_alike = detector.skips_background == self.detector.skips_background
        return self.evidence is not None and is_alike

    def again(self, detector: Detector, unary: Tensor | None = None) -> "SolvedWhole":
        """Run only the layer, for a detector with the same front-end, or with another λ."""
        assert self.evidence is not None
        evidence = self.evidence if unary is None else replace(self.evidence, unary=unary)
        estimate, _ = _estimate(detector, self.pixels, self.inside, evidence)
        return replace(self, detector=detector, estimate=estimate, evidence=evidence)

    @property
    def spacing(self) -> tuple[float, ...]:
        return spacing_of(self.estimate.spacing, self.pixels.ndim - 2)

    @property
    def held(self) -> Box:
        return whole_of(self.pixels.shape[2:])

    def read(self, box: Box) -> Tensor:
        return self.pixels[(slice(None), slice(None), *box)]

    def sites(self, threshold: float, box: Box | None = None) -> Points:
        return likely_sites(self.estimate, 0, threshold)

    def q(self) -> np.ndarray:
        return self.estimate.q[0, 0].numpy(force=True)

    def body(self) -> np.ndarray | None:
        return body_of(self.estimate)

    def edge_map(self) -> np.ndarray:
        counts = torch.from_numpy(as_counts(self.q())).to(self.estimate.q.device)
        return self.estimate._rasterized(counts[None], self.kept.scale)[0, 0].numpy(force=True)

    def views(self) -> Sequence[np.ndarray]:
        grey = self.pixels[0].mean(0).numpy()
        extreme = np.fmin if self.detector.polarity == "dark" else np.fmax
        return [grey] if grey.ndim == 2 else [extreme.reduce(grey, axis) for axis in range(3)]

    def overlay(self) -> tuple[Tensor, Estimate]:
        return self.pixels[0], self.estimate


@torch.no_grad()
def _estimate(
    detector: Detector, pixels: Tensor, inside: Tensor | None, known: Evidence | None
) -> tuple[Estimate, Evidence | None]:
    estimate, evidence = detector.solve_whole(pixels, known)
    return estimate if inside is None else confined(estimate, inside), evidence


def with_sensitivity(detector: Detector, sensitivity: float) -> Detector:
    """A copy of a model that shares its front-end, and so can use the same evidence."""
    other = copy.copy(detector)
    other.sensitivity = sensitivity
    return other
