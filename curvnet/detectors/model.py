"""A trainable detector."""

import copy
import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from curvnet.detectors.constants import restore_constants
from curvnet.detectors.detector import Detector
from curvnet.detectors.edges import EDGE_LAYER
from curvnet.detectors.legacy import BECAME_EARLIER, earlier_settings
from curvnet.detectors.settings import GENERAL, RESNETS, Settings
from curvnet.detectors.vessels import VESSEL_LAYER
from curvnet.energy.constants import RANGES
from curvnet.errors import check_number
from curvnet.fields import Estimate, Evidence, pixel_centres
from curvnet.frontends import mappings
from curvnet.frontends.classical.gradients import GradientFrontEnd
from curvnet.frontends.classical.vesselness import DEFAULT_RADII, VesselnessFrontEnd
from curvnet.frontends.networks.resnet import ResNetFrontEnd
from curvnet.frontends.networks.unet import UNetFrontEnd
from curvnet.frontends.shipped.earlier import EarlierFrontEnd
from curvnet.frontends.shipped.front_end import ShippedFrontEnd
from curvnet.frontends.statistics.levels import Levels
from curvnet.graph.tracing import TUNABLE
from curvnet.kernels.blocks import Box
from curvnet.kernels.components import Vector, dot, scale
from curvnet.kernels.stages import is_cpu_no_grad, run_on_grids
from curvnet.layer import CurvatureLayer
from curvnet.solver.options import OPTIONS

NETWORK_LAYER: dict[str, Any] = {
    "iterations": 2,
    "inner_steps": 2,
    "sigma": 0.5,
    "gamma": 0.1,
    "beta": 1.0,
}
# The layer of the shipped 2D model. Its network has already weighed each pixel's nearest
# neighbours, so the layer only adds something if it reaches further.
WIDE_LAYER = NETWORK_LAYER | {
    "reach": 5.0,
    "gamma": 0.03,
    "curvature": "cocircular",
    "curvature_weight": 0.4,
    "chord_smoothing": 5.0,
}


class ModelConstants(NamedTuple):
    """The constants of every `Model`.

    Attributes:
        site_unary: The layer solves only for the pixels whose λ is below this, its sites.
        sensitivity_gain: λ falls by this times the log of the sensitivity.
    """

    site_unary: float = 3.0
    sensitivity_gain: float = 3.0


class Model(Detector):
    """A detector that can be trained, saved and loaded again.

    `load` and `tune` give one that is ready to use. Build one yourself to train it from the start,
    with `TrainingModule` or in your own loop. A new network has random weights and finds nothing
    yet. A new model with a classical front-end already works, and training adjusts it.

    Call it as `Detector.forward` describes, and call ``eval()`` first if you are not training it.
    Images of vessels may have any range of values, and those of edges need floats from 0 to 1.

    Args:
        settings: What to build, as `Settings`. The attribute `settings` gives them back, with any
            polarity or setting of the layer that has been assigned since.
        spacing: The size of a voxel along each axis, as (y, x) or (z, y, x). Positions and radii
            come out in its unit. By default it is 1 along each. Of the models for edges, only a
            U-Net uses it, and the others warn.
        sensitivity: A positive factor. Above 1 finds fainter structures, and below 1 only clearer
            ones.
        pretrained: Whether a ResNet starts from torchvision's ImageNet weights, which are then
            downloaded. Other front-ends ignore it.

    Raises:
        ValueError: If the front-end or the layer refuses a value in `settings`, or a ResNet is
            asked for and torchvision is not installed.
        TypeError: If `settings.layer` has a key that is no argument of `CurvatureLayer`.

    Example:
        A classical front-end finds this bar, in rows 14 to 18, before any training.

        >>> import torch
        >>> import curvnet.training
        >>> model = curvnet.training.Model(curvnet.training.Settings(front_end="affine"))
        >>> image = torch.zeros(1, 1, 32, 48)
        >>> image[..., 14:19, :] = 1
        >>> with torch.no_grad():
        ...     estimate = model.eval()(image)
        >>> graph = curvnet.trace(estimate)[0]
        >>> round(graph.points[:, 0].median().item(), 1)  # the row of its axis
        16.0
    """

    constants = ModelConstants()
    dimensions: int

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
        if spacing is not None and "spacing" not in self._front_end_settings():
            remedy = "its positions are in pixels, so multiply them yourself"
            warnings.warn(f"spacing has no effect on this model of edges: {remedy}", stacklevel=2)
        self.settings = replace(settings, layer=layer)
        self.sensitivity, self.task = sensitivity, settings.task
        self.dimensions, self.channels = settings.dimensions, settings.channels

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "sensitivity":  # The model applies it to λ itself, whatever the front-end.
            return object.__setattr__(self, name, check_number(name, value, positive=True))
        return super().__setattr__(name, value)

    @property
    def settings(self) -> Settings:
        """The settings that the model was built with, updated with what has been assigned since."""
        now = self._assignable()
        changed = {name: x for name, x in now.items() if x != self._as_built.get(name)}
        polarity = changed.pop("polarity", self._settings.polarity)
        return replace(self._settings, polarity=polarity, layer=self._settings.layer | changed)

    @settings.setter
    def settings(self, settings: Settings) -> None:
        self._settings, self._as_built = settings, self._assignable()

    def _assignable(self) -> dict[str, Any]:
        """The current polarity and settings of the layer, as a model file should hold them.

        Tensors are left out, since the state dict holds them. So is the backend, which is a choice
        for one machine and no part of the model.
        """
        unwanted = "backend", *getattr(self.layer, "learn", ())
        names = (x for x in (*OPTIONS, *RANGES) if x not in unwanted and hasattr(self.layer, x))
        values = {name: getattr(self.layer, name) for name in names} | {"polarity": self.polarity}
        return {name: x for name, x in values.items() if not isinstance(x, Tensor)}

    def forward(self, image: Tensor, levels: Levels | None = None) -> Estimate:
        """As `Detector.forward`. `levels` are the range and noise of the scan that a patch is from.

        By default they are measured on `image` itself.
        """
        return self.with_image(self.solve(self.evidence(image, levels)), image)

    def evidence(
        self, image: Tensor, statistics: Levels | None = None, box: Box | None = None
    ) -> Evidence:
        return self._biased(self._unbiased(image, statistics, box))

    def solve_whole(
        self, image: Tensor, known: Evidence | None = None
    ) -> tuple[Estimate, Evidence | None]:
        # A user's subclass or hooks may do more in a call than the two halves do.
        if type(self) is not Model or self._forward_pre_hooks or self._forward_hooks:
            return super().solve_whole(image)
        evidence = self._unbiased(image) if known is None else known
        return self.solve(self._biased(evidence)), evidence

    @property
    def _bias(self) -> float:
        return self.constants.sensitivity_gain * math.log(self.sensitivity) - self._settings.shift

    @property
    def skips_background(self) -> bool:
        """Whoever asks for fainter curves gets a search of the whole volume."""
        return self._bias <= 0 and getattr(self.front_end, "skips_background", False)

    def _unbiased(
        self, image: Tensor, statistics: Levels | None = None, box: Box | None = None
    ) -> Evidence:
        if not self.skips_background and getattr(self.front_end, "skips_background", False):
            (front_end := copy.copy(self.front_end)).search_everywhere()
            return Detector(front_end, self.layer).evidence(image, statistics, box)
        return super().evidence(image, statistics, box)

    def _biased(self, evidence: Evidence) -> Evidence:
        return replace(evidence, unary=evidence.unary - self._bias) if self._bias else evidence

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
        """The voxels of evidence that the layer needs around a tile: fewer if it iterates less."""
        iterations = self.settings.layer.get("iterations", 4)
        return math.ceil(super().margin * min(1.0, max(0.5, iterations / 4)))

    @property
    def site_share(self) -> float:
        return 0.3 if self.dimensions == 2 else 0.1

    def plain_settings(self) -> dict[str, Any]:
        own = self.constants._asdict() | {"sensitivity": self.sensitivity}
        shift = {"shift": self._settings.shift} if self._settings.shift else {}
        return super().plain_settings() | own | shift

    def become_earlier_if_needed(self, state: Mapping[str, Tensor], prefix: str) -> bool:
        """Rebuild a shipped model if `state` is of an earlier release's, and say whether it did."""
        changes, own = earlier_settings(state, prefix), self.settings
        if (
            own.front_end != GENERAL
            or changes is None
            or not (own.bodies or "front_end" in changes)
        ):
            return False
        settings = replace(self.settings, mappings=0, **changes)
        like, other = next(self.parameters()), Model(settings, spacing=self.spacing)
        other.to(like).train(self.training).requires_grad_(like.requires_grad)
        if settings.front_end == GENERAL:
            other.front_end.radii = self.front_end.radii
        else:
            restore_constants(other, {})
        for name in ("front_end", "layer", "settings", "constants"):
            setattr(self, name, getattr(other, name))
        return True

    def _load_from_state_dict(
        self, state_dict: dict[str, Tensor], prefix: str, *rest: Any, **more: Any
    ) -> None:
        if self.become_earlier_if_needed(state_dict, prefix):
            warnings.warn(BECAME_EARLIER, stacklevel=2)
        super()._load_from_state_dict(state_dict, prefix, *rest, **more)

    def solve(self, evidence: Evidence) -> Estimate:
        """Run the layer on the likely pixels only.

        The other pixels take their estimate straight from the evidence. So they still pass a
        gradient to the front-end, which can learn from the curves that it missed.
        """
        (solved, sites), plain = self._at_sites(evidence), without_layer(evidence)
        fields: dict[str, Any] = {x: getattr(plain, x) for x in ("q", "tangent", "point")}
        if is_cpu_no_grad(solved.q, solved.point, *fields.values()):
            item, _, *voxel = sites.nonzero(as_tuple=True)
            for name, x in fields.items():
                x[item, :, *voxel] = getattr(solved, name)[item, :, *voxel].to(x.dtype)
        else:
            fields = {name: getattr(solved, name).where(sites, x) for name, x in fields.items()}
        return replace(solved, **fields)

    def _at_sites(self, evidence: Evidence) -> tuple[Estimate, Tensor]:
        sites = evidence.unary < self.constants.site_unary
        body = None if evidence.body is None else evidence.body.sigmoid()
        return replace(self.layer(replace(evidence, mask=sites)), body=body), sites

    def _solved_above(self, evidence: Evidence, least_q: float) -> Estimate:
        is_enough = least_q * (1 + math.exp(self.constants.site_unary)) > 1
        return (
            self._at_sites(evidence)[0]
            if is_enough and type(self) is Model
            else self.solve(evidence)
        )


def without_layer(evidence: Evidence) -> Estimate:
    """The estimate that the evidence gives by itself, without the layer."""
    point = pixel_centres(evidence.unary, evidence.spacing).expand_as(evidence.direction)
    q, *tangent = run_on_grids(_plain, evidence.unary, *evidence.direction.split(1, 1))
    point = point.contiguous() if evidence.anchor is None else point + evidence.anchor
    return Estimate(
        q, torch.cat(tangent, 1), point, radius=evidence.scale, spacing=evidence.spacing
    )


def _plain(unary: Tensor, *direction: Tensor) -> Vector:
    way = tuple(x + 1e-9 for x in direction)
    return (-unary).sigmoid(), *scale(way, dot(way, way).clamp(min=1e-24).rsqrt())


def _front_end(
    settings: Settings, spacing: Sequence[float] | None, pretrained: bool
) -> tuple[nn.Module, dict[str, Any]]:
    """The front-end, and the arguments of the layer that suits it."""
    kind, polarity = settings.front_end, settings.polarity
    if kind in RESNETS:
        return ResNetFrontEnd(kind, pretrained=pretrained), NETWORK_LAYER
    if kind == GENERAL:
        shipped = (ShippedFrontEnd if settings.bodies else EarlierFrontEnd)(
            settings.dimensions,
            widths=settings.widths,
            polarity=polarity,
            radii=settings.radii and [x * min(spacing or [1]) for x in settings.radii],
            spacing=spacing,
            coarseness=settings.coarseness,
            mappings=settings.mappings,
        )
        return shipped, WIDE_LAYER if settings.dimensions == 2 else NETWORK_LAYER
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
