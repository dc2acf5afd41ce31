"""What tiling must know about a detector: how far it looks, and what it takes from the whole."""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor, nn

from curvnet import blocks, detectors
from curvnet.detectors import VesselDetector
from curvnet.fields import Estimate, spacing_of
from curvnet.frontends.gradients import GradientFrontEnd, SobelFrontEnd
from curvnet.frontends.mappings import AffineMapping
from curvnet.frontends.networks import ResNetFrontEnd, UNetFrontEnd
from curvnet.frontends.sites import hysteresis
from curvnet.frontends.vesselness import VesselnessFrontEnd
from curvnet.layer import CurvatureLayer
from curvnet.models.model import Model
from curvnet.precise import PreciseFrontEnd

# The peak memory of a run in bytes per voxel, and what each site of the layer adds.
BYTES = {VesselnessFrontEnd: 150, UNetFrontEnd: 450, ResNetFrontEnd: 450, PreciseFrontEnd: 600}
EDGE_BYTES, UNET_3D_BYTES, SITE_BYTES = 100, 1000, 2000
# In hops between neighbours: how far a missing site changes the solution, for each iteration.
SOLVER_REACH = 2
# No input with a range of 1 gives the vessel front-end a larger response.
MOST_RESPONSE = 0.85


class Tile(NamedTuple):
    core: blocks.Box
    """The part of the scan that this tile answers for."""
    solved: blocks.Box
    """The part that the layer sees."""
    padded: blocks.Box
    """The part that the front-end sees."""


@dataclass(frozen=True)
class Statistics:
    """What a detector would have measured on the whole scan."""

    levels: Any = None
    variance: Tensor | None = None
    cut: float | None = None
    quiet: float = 0.0
    """A tile whose values span no more than this is empty."""


class Recipe:
    """A detector, taken apart so that it can run on a tile."""

    def __init__(self, detector: nn.Module, dimensions: int) -> None:
        self.detector: Any = detector
        self.front_end, self.dimensions = front_end_of(detector), dimensions
        if dimensions != (wanted := dimensions_of(detector) or dimensions):
            raise ValueError(f"the scan is {dimensions}D: this detector takes {wanted}D")
        self.spacing = spacing_of(getattr(self.front_end, "spacing", None), dimensions)
        self.finds_edges = finds_edges(detector)
        self.is_classical = isinstance(detector, VesselDetector)
        self.picks_ridges = self.is_classical and self.detector.mode == "ridges"
        self.share: float | None = None
        if self.is_classical and not self.picks_ridges:
            self.share = cast(VesselDetector, detector).share
        self.needs_variance = isinstance(self.front_end, SobelFrontEnd) or (
            self.is_classical and self.detector._as_in_paper
        )
        layer = next(x for x in detector.modules() if isinstance(x, CurvatureLayer))
        hops = int(layer._reach)
        self._colours = hops + 1
        self.margin = hops * min(12, max(8, SOLVER_REACH * layer._schedule.iterations))
        self.margin = max(self.margin, *(getattr(x, "overlap", 0) for x in detector.modules()))

    @property
    def overlap(self) -> list[int]:
        """The core's evidence is exact. That of the layer's margin lacks only a kernel's tail."""
        reach = getattr(self.front_end, "reach", 1)
        reaches = reach(self.dimensions) if callable(reach) else [reach] * self.dimensions
        return [max(n, self.margin + math.ceil(0.7 * n)) for n in reaches]

    @property
    def bytes_per_voxel(self) -> float:
        if isinstance(self.front_end, UNetFrontEnd) and self.dimensions == 3:
            return UNET_3D_BYTES
        return BYTES.get(type(self.front_end), EDGE_BYTES) + SITE_BYTES * (self.share or 0)

    def tiles(self, shape: Sequence[int], edge: int) -> list[Tile]:
        edges, stride = [edge] * len(shape), getattr(self.front_end, "stride", 1)
        inner = blocks.cut(shape, edges, [self.margin] * len(shape), self._colours)
        outer = blocks.cut(shape, edges, self.overlap, math.lcm(self._colours, stride))
        return [Tile(*a, b.padded) for a, b in zip(inner, outer, strict=True)]

    def quiet_range(self, levels: Any) -> float:
        """The range of values below which no voxel can become a site, whatever the noise."""
        front_end = self.front_end
        if not self.is_classical or self.share or self.needs_variance:
            return 0.0
        if type(mapping := front_end.mapping) is not AffineMapping or mapping.slope <= 0:
            return 0.0
        faintest = min(float(x.faintest) for x in front_end._thresholds(levels, self.dimensions))
        needed = float((mapping.offset - detectors.SITE_UNARY) / mapping.slope)
        return needed * faintest * float(levels.span) / (front_end.sensitivity * MOST_RESPONSE)

    def response(self, image: Tensor, levels: Any) -> Tensor:
        """The field whose variance or percentile is needed, shape ``(1, 1, *S)``."""
        if isinstance(self.front_end, SobelFrontEnd):
            return self.front_end.gradient(image)[0]
        if self.needs_variance:
            return self.front_end.measure(image, levels)[0][:, 3:]
        return self.front_end(image, levels).unary

    def solve(self, image: Tensor, box: Any, whole: Statistics) -> tuple[Estimate, Tensor | None]:
        """The estimate on a box of the image, and which of its ridge voxels are strong."""
        detector, where = self.detector, (..., *box)
        variance = None if whole.variance is None else whole.variance.to(image.device)
        levels = moved(whole.levels, image.device)
        if isinstance(detector, Model):
            return detector.solve(detector.evidence(image, levels)._map(lambda x: x[where])), None
        if not self.is_classical:
            layer = detector[1] if isinstance(detector, nn.Sequential) else detector.layer
            evidence = self.front_end(image, variance if self.needs_variance else levels)
            return layer(evidence._map(lambda x: x[where])), None
        evidence, features = detector._evidence(image, levels, variance)
        evidence, features = evidence._map(lambda x: x[where]), features[where]
        if not self.picks_ridges:
            cut = detectors.SITE_UNARY if whole.cut is None else whole.cut
            return detector.layer(replace(evidence, mask=evidence.unary < cut)), None
        weak, strong = detectors.ridge_masks(evidence, features)
        # A ridge that leaves the tile may be strong elsewhere. The stitching decides.
        rim = torch.ones_like(weak)
        rim[0, 0][(slice(1, -1),) * self.dimensions] = False
        ridges = hysteresis(weak, strong | rim)
        return detector.layer(replace(evidence, mask=ridges), fixed_q=1.0), strong

    def fingerprint(self) -> str:
        """A digest of the detector's settings and weights."""
        digest = hashlib.sha256()
        for module in self.detector.modules():
            own = sorted(vars(module).keys() - vars(nn.Module()).keys())
            settings = [(name, x) for name in own if " at 0x" not in repr(x := vars(module)[name])]
            digest.update(repr((type(module).__name__, settings)).encode())
        for tensor in self.detector.state_dict().values():
            digest.update(tensor.double().numpy(force=True).tobytes())
        return digest.hexdigest()


def front_end_of(detector: Any) -> Any:
    is_pair = isinstance(detector, nn.Sequential) and len(detector) == 2
    front_end = detector[0] if is_pair else getattr(detector, "front_end", None)
    if not hasattr(front_end, "reach") and not isinstance(front_end, SobelFrontEnd):
        raise TypeError(
            f"a {type(detector).__name__} cannot be tiled: pass a VesselDetector, an EdgeDetector, "
            "a model from curvnet.load, or nn.Sequential(front_end, layer) of curvnet's own"
        )
    return front_end


def finds_edges(detector: Any) -> bool:
    classical = isinstance(
        front_end_of(detector), GradientFrontEnd | SobelFrontEnd | ResNetFrontEnd
    )
    return classical or getattr(detector, "task", None) == "edges"


def dimensions_of(detector: Any) -> int | None:
    """2 or 3, or None if the detector takes both."""
    if finds_edges(detector):
        return 2
    return getattr(detector, "dimensions", getattr(front_end_of(detector), "dimensions", None))


def moved(levels: Any, device: torch.device) -> Any:
    return levels and type(levels)(*(x.to(device) for x in levels))
