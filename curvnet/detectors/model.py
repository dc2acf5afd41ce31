"""A trainable detector that knows its own settings."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from torch import Tensor, nn

from curvnet.detectors.constants import restore_constants
from curvnet.detectors.detector import Detector
from curvnet.detectors.edges import EDGE_LAYER
from curvnet.detectors.vessels import VESSEL_LAYER
from curvnet.energy.constants import RANGES
from curvnet.errors import check_choice, check_number
from curvnet.fields import Estimate, Evidence, pixel_centres
from curvnet.frontends import mappings
from curvnet.frontends.general import GeneralFrontEnd
from curvnet.frontends.gradients import GradientFrontEnd
from curvnet.frontends.levels import Levels
from curvnet.frontends.networks import ResNetFrontEnd, UNetFrontEnd
from curvnet.frontends.vesselness import DEFAULT_RADII, VesselnessFrontEnd
from curvnet.graph.tracing import TUNABLE
from curvnet.kernels.blocks import Box
from curvnet.layer import CurvatureLayer
from curvnet.solver.options import OPTIONS

MAPPINGS = ("affine", "monotone", "network")
RESNETS = ("resnet18", "resnet34", "resnet50")
FRONT_ENDS = ("unet", *RESNETS, *MAPPINGS)
# The front-end of the shipped models. It is trained further from them, and not from nothing.
GENERAL = "general"
# Pixels that are ruled out have a λ of 20, and must stay so.
MOST_SHIFT = 10

NETWORK_LAYER: dict[str, Any] = {
    "iterations": 2,
    "inner_steps": 2,
    "sigma": 0.5,
    "gamma": 0.1,
    "beta": 1.0,
}
# In an image, the nearest neighbours tell the shipped network nothing that it has not seen itself.
WIDE_LAYER = NETWORK_LAYER | {
    "reach": 5.0,
    "gamma": 0.03,
    "curvature": "cocircular",
    "curvature_weight": 0.4,
    "chord_smoothing": 5.0,
}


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
    """For the classical and the shipped vessel front-ends, in units of the finest spacing."""
    layer: dict[str, Any] = field(default_factory=dict)
    """Arguments of `CurvatureLayer` that differ from what suits the front-end."""
    shift: float = 0.0
    """Added to λ. Above 0, fewer curves are found."""
    coarseness: float = 0.0
    """For the shipped front-end. Above 0 it favours thick curves and those that still show in a
    shrunk image, and below 0 fine ones."""
    tracing: dict[str, float] = field(default_factory=dict)
    """The `max_gap` and `min_length` that hold unless others are given."""

    def __post_init__(self) -> None:
        check_choice("task", self.task, ("vessels", "edges"))
        check_choice("front_end", self.front_end, (*FRONT_ENDS, GENERAL))
        check_choice("polarity", self.polarity, ("bright", "dark"))
        if self.dimensions not in (2, 3) or (self.task, self.dimensions) == ("edges", 3):
            raise ValueError(f"dimensions is {self.dimensions}: pass 2, or 3 for vessels")
        if self.front_end == GENERAL and (self.task, self.channels) != ("vessels", 1):
            raise ValueError(f"{GENERAL} finds vessels in one channel: choose 'unet'")
        if self.front_end in RESNETS and self.task != "edges":
            raise ValueError(f"{self.front_end} finds edges: choose 'unet' for vessels")
        for name in ("shift", "coarseness"):
            if not abs(getattr(self, name)) <= MOST_SHIFT:
                limits = f"from -{MOST_SHIFT} to {MOST_SHIFT}"
                raise ValueError(f"{name} is {getattr(self, name)}: pass a number {limits}")
        if self.coarseness and self.front_end != GENERAL:
            raise ValueError(f"coarseness means nothing to {self.front_end}: leave it out")
        for name, value in dict(self.tracing).items():
            check_number(check_choice("a name in tracing", name, tuple(TUNABLE)), value)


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
        self.sensitivity, self.task = sensitivity, settings.task
        self.dimensions, self.channels = settings.dimensions, settings.channels

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "sensitivity":  # It acts on λ, whatever the front-end.
            return object.__setattr__(self, name, check_number(name, value, positive=True))
        return super().__setattr__(name, value)

    @property
    def settings(self) -> Settings:
        """Those that it was built with, and what has been assigned since."""
        now = self._assignable()
        changed = {name: x for name, x in now.items() if x != self._as_built.get(name)}
        polarity = changed.pop("polarity", self._settings.polarity)
        return replace(self._settings, polarity=polarity, layer=self._settings.layer | changed)

    @settings.setter
    def settings(self, settings: Settings) -> None:
        self._settings, self._as_built = settings, self._assignable()

    def _assignable(self) -> dict[str, Any]:
        """But for tensors, which its state holds, and for the backend, which is the machine's."""
        unwanted = "backend", *getattr(self.layer, "learn", ())
        names = (x for x in (*OPTIONS, *RANGES) if x not in unwanted and hasattr(self.layer, x))
        values = {name: getattr(self.layer, name) for name in names} | {"polarity": self.polarity}
        return {name: x for name, x in values.items() if not isinstance(x, Tensor)}

    def forward(self, image: Tensor, levels: Levels | None = None) -> Estimate:
        return self.with_image(self.solve(self.evidence(image, levels)), image)

    def evidence(self, image: Tensor, statistics: Any = None, box: Box | None = None) -> Evidence:
        evidence = super().evidence(image, statistics, box)
        bias = self.constants.sensitivity_gain * math.log(self.sensitivity) - self._settings.shift
        return replace(evidence, unary=evidence.unary - bias) if bias else evidence

    def with_image(self, estimate: Estimate, image: Tensor) -> Estimate:
        if self.tracing:
            values = estimate.q.new_tensor(list((TUNABLE | self.tracing).values()))
            estimate = replace(estimate, tracing=values.expand(len(estimate.q), -1))
        return super().with_image(estimate, image)

    @property
    def tracing(self) -> dict[str, float]:
        return dict(self._settings.tracing)

    @property
    def margin(self) -> int:
        """A layer of few iterations reaches less far."""
        return math.ceil(
            super().margin * min(1.0, max(0.5, self.settings.layer.get("iterations", 4) / 4))
        )

    @property
    def site_share(self) -> float:
        return 0.3 if self.dimensions == 2 else 0.1

    def plain_settings(self) -> dict[str, Any]:
        own = self.constants._asdict() | {"sensitivity": self.sensitivity}
        shift = {"shift": self._settings.shift} if self._settings.shift else {}
        return super().plain_settings() | own | shift

    def make_room_for(self, state: Mapping[str, Tensor], prefix: str) -> bool:
        """Release 0.1.0 shipped plain U-Nets. Given one's state, a shipped model becomes it."""
        if self.settings.front_end != GENERAL or f"{prefix}front_end.head.weight" not in state:
            return False
        firsts = (f"{prefix}front_end.down.{level}.0.weight" for level in range(len(state)))
        widths = [len(state[name]) for name in firsts if name in state]
        settings = replace(self.settings, front_end="unet", widths=widths, layer={})
        settings = replace(settings, radii=None, shift=0.0, coarseness=0.0, tracing={})
        like, other = next(self.parameters()), Model(settings, spacing=self.spacing)
        restore_constants(other.to(like).train(self.training), {})
        other.requires_grad_(like.requires_grad)
        for name in ("front_end", "layer", "settings", "constants"):
            setattr(self, name, getattr(other, name))
        return True

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *rest: Any, **more: Any) -> None:
        if self.make_room_for(state_dict, prefix):
            warnings.warn(
                "this state is of a model that release 0.1.0 shipped, so the model has become that "
                "one, with new parameters: make any optimiser after loading it",
                stacklevel=2,
            )
        super()._load_from_state_dict(state_dict, prefix, *rest, **more)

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
        direction * direction.square().sum(1, keepdim=True).clamp(min=1e-24).rsqrt(),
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
    if kind == GENERAL:
        own: dict[str, Any] = {"widths": settings.widths, "polarity": polarity, "spacing": spacing}
        own["radii"] = settings.radii and [x * min(spacing or [1]) for x in settings.radii]
        general = GeneralFrontEnd(settings.dimensions, coarseness=settings.coarseness, **own)
        return general, WIDE_LAYER if settings.dimensions == 2 else NETWORK_LAYER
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
