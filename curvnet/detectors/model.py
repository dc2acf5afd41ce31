"""A trainable detector that knows its own settings."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from curvnet.detectors.detector import Detector
from curvnet.detectors.edges import EDGE_LAYER
from curvnet.detectors.vessels import VESSEL_LAYER
from curvnet.errors import check_choice, check_number
from curvnet.fields import Estimate, Evidence, pixel_centres
from curvnet.frontends import mappings
from curvnet.frontends.gradients import GradientFrontEnd
from curvnet.frontends.levels import Levels
from curvnet.frontends.networks import ResNetFrontEnd, UNetFrontEnd
from curvnet.frontends.vesselness import DEFAULT_RADII, VesselnessFrontEnd
from curvnet.layer import CurvatureLayer

MAPPINGS = ("affine", "monotone", "network")
RESNETS = ("resnet18", "resnet34", "resnet50")
FRONT_ENDS = ("unet", *RESNETS, *MAPPINGS)

NETWORK_LAYER = {"iterations": 2, "inner_steps": 2, "sigma": 0.5, "gamma": 0.1, "beta": 1.0}


@dataclass(frozen=True)
class Settings:
    """All that it takes to build a model again. Every value can be written as JSON."""

    task: str = "vessels"
    """ "vessels" or "edges"."""
    front_end: str = "unet"
    """ "unet", a ResNet for edges, or the λ-mapping to put on the task's classical front-end."""
    dimensions: int = 2
    channels: int = 1
    """With 1, a U-Net averages whatever channels it gets."""
    widths: Sequence[int] = (16, 32, 48)
    polarity: str = "bright"
    radii: Sequence[float] | None = None
    """For the classical vessel front-end, in units of the finest spacing."""
    layer: dict[str, Any] = field(default_factory=dict)
    """Arguments of `CurvatureLayer` that differ from what suits the front-end."""

    def __post_init__(self) -> None:
        check_choice("task", self.task, ("vessels", "edges"))
        check_choice("front_end", self.front_end, FRONT_ENDS)
        check_choice("polarity", self.polarity, ("bright", "dark"))
        if self.dimensions not in (2, 3) or (self.task, self.dimensions) == ("edges", 3):
            raise ValueError(f"dimensions is {self.dimensions}: pass 2, or 3 for vessels")
        if self.front_end in RESNETS and self.task != "edges":
            raise ValueError(f"{self.front_end} finds edges: choose 'unet' for vessels")


class ModelConstants(NamedTuple):
    site_unary: float = 3.0
    """A pixel is a site of the layer while its λ is below this."""
    sensitivity_gain: float = 3.0
    """λ falls by this times the log of the sensitivity."""


class Model(Detector):
    """A trainable detector: an image or a volume, ``(B, C, *S)``, to an `Estimate`."""

    constants = ModelConstants()

    def __init__(
        self,
        settings: Settings,
        *,
        spacing: Sequence[float] | None = None,
        sensitivity: float = 1.0,
        pretrained: bool = False,
    ) -> None:
        front_end, layer = _front_end(settings, spacing, pretrained)
        layer = {**layer, "learn": ["sigma", "gamma", "beta"], **settings.layer}
        super().__init__(front_end, CurvatureLayer(**layer))
        self.settings = replace(settings, layer=layer)
        self.sensitivity = check_number("sensitivity", sensitivity, positive=True)
        self.task, self.dimensions = settings.task, settings.dimensions
        self.channels = settings.channels

    def forward(self, image: Tensor, levels: Levels | None = None) -> Estimate:
        return self.solve(self.evidence(image, levels))

    def evidence(self, image: Tensor, statistics: Any = None) -> Evidence:
        evidence = self.front_end(image, statistics)
        bias = self.constants.sensitivity_gain * math.log(self.sensitivity)
        return replace(evidence, unary=evidence.unary - bias) if bias else evidence

    def plain_settings(self) -> dict[str, Any]:
        return (
            super().plain_settings() | self.constants._asdict() | {"sensitivity": self.sensitivity}
        )

    def solve(self, evidence: Evidence) -> Estimate:
        """Run the layer on the likely pixels. The rest keep their evidence, and so a gradient."""
        sites = evidence.unary < self.constants.site_unary
        solved, plain = self.layer(replace(evidence, mask=sites)), unsolved(evidence)
        return replace(
            solved,
            q=solved.q.where(sites, plain.q),
            tangent=solved.tangent.where(sites, plain.tangent),
            point=solved.point.where(sites, plain.point),
        )


def unsolved(evidence: Evidence) -> Estimate:
    """What the evidence says without the layer."""
    point = pixel_centres(evidence.unary, evidence.spacing).expand_as(evidence.direction)
    direction = evidence.direction + 1e-9
    return Estimate(
        (-evidence.unary).sigmoid(),
        direction / torch.linalg.vector_norm(direction, dim=1, keepdim=True).clamp(min=1e-12),
        point if evidence.anchor is None else point + evidence.anchor,
        radius=evidence.scale,
        spacing=evidence.spacing,
    )


def _front_end(
    settings: Settings, spacing: Sequence[float] | None, pretrained: bool
) -> tuple[nn.Module, dict[str, Any]]:
    """The front-end, and the arguments of the layer that suits it."""
    kind, polarity = settings.front_end, settings.polarity
    if kind in RESNETS:
        return ResNetFrontEnd(kind, pretrained=pretrained), NETWORK_LAYER
    if kind == "unet":
        sizes = settings.dimensions, settings.channels
        unet = UNetFrontEnd(*sizes, widths=settings.widths, polarity=polarity, spacing=spacing)
        return unet, NETWORK_LAYER
    classical: GradientFrontEnd | VesselnessFrontEnd
    if settings.task == "edges":
        classical, layer = GradientFrontEnd(), EDGE_LAYER
    else:
        in_voxels = settings.radii or DEFAULT_RADII[settings.dimensions]
        radii = [radius * min(spacing or [1]) for radius in in_voxels]
        classical = VesselnessFrontEnd(polarity=polarity, radii=radii, spacing=spacing)
        layer = VESSEL_LAYER
    start: dict[str, Any] = {"offset": classical.mapping.offset, "slope": classical.mapping.slope}
    if kind == "affine":
        classical.mapping = mappings.AffineMapping(**start, learn=True)
    elif kind == "monotone":
        classical.mapping = mappings.MonotoneMapping(**start)
    else:
        classical.mapping = mappings.NetworkMapping(classical.features, **start)
    return classical, layer
