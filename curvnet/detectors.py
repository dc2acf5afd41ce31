"""Ready-made pipelines: a front-end and a layer, with settings that suit each other."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

from torch import Tensor, nn

from curvnet.constants import check_choice
from curvnet.fields import Estimate, Evidence
from curvnet.frontends.levels import Levels
from curvnet.frontends.mappings import AffineMapping
from curvnet.frontends.sites import hysteresis, percentile_cut
from curvnet.frontends.vesselness import VesselnessFrontEnd
from curvnet.layer import CurvatureLayer
from curvnet.solver.stages import holds_data

EDGE_LAYER: dict[str, Any] = {
    "iterations": 2,
    "inner_steps": 2,
    "sigma": 0.7,
    "curvature_weight": 2.0,
}
VESSEL_LAYER: dict[str, Any] = {"iterations": 4, "sigma": 0.5, "gamma": 0.33}

# A voxel is a site while its λ is below this. Aligned neighbours could not make up for more.
SITE_UNARY = 1.5
# A ridge voxel has the crest within this many voxels. It is strong where λ is below the second.
RIDGE_DISTANCE = 0.75
STRONG_UNARY = -1.0


class EdgeDetector(nn.Module):
    """Sub-pixel contrast edges: an image, ``(B, C, H, W)`` in [0, 1], to an `Estimate`.

    Args:
        blur: The σ in pixels of the Gaussian that precedes the gradient.
        sensitivity: Above 1 finds fainter edges, and below 1 only stronger ones.
        mapping: A λ-mapping to use in place of the default.
        layer: A `CurvatureLayer` to use in place of the default.

    Example:
        >>> import torch
        >>> image = torch.zeros(1, 1, 20, 20)
        >>> image[..., 10:] = 1
        >>> edges = EdgeDetector()(image)
        >>> round(edges.point[0, 1, 5, 9].item(), 1)
        9.5
    """

    def __init__(
        self,
        *,
        blur: float = 1.4,
        sensitivity: float = 1.0,
        mapping: nn.Module | None = None,
        layer: CurvatureLayer | None = None,
    ) -> None:
        from curvnet.frontends.gradients import GradientFrontEnd

        super().__init__()
        self.front_end: nn.Module = GradientFrontEnd(
            blur=blur, sensitivity=sensitivity, mapping=mapping
        )
        self.layer = layer or CurvatureLayer(**EDGE_LAYER)

    @classmethod
    def paper(cls, *, curvature: str = "squared", gamma: float = 0.25) -> Self:
        """The recipe and constants of Marin et al., section 5.1."""
        from curvnet.frontends.gradients import SobelFrontEnd

        layer = CurvatureLayer(
            iterations=10,
            sweeps=2,
            sigma=1.0,
            gamma=gamma,
            beta=0.0,
            truncation=1.0,
            curvature=curvature,
        )
        detector = cls(layer=layer)
        detector.front_end = SobelFrontEnd()
        return detector

    @classmethod
    def precise(cls, *, blur: float = 1.4, sensitivity: float = 1.0) -> Self:
        """For measuring: the best position and angle, and `Estimate.curvature`. It is slower."""
        from curvnet.precise import PreciseFrontEnd, PreciseLayer

        detector: Any = cls()
        detector.front_end = PreciseFrontEnd(blur=blur, sensitivity=sensitivity)
        detector.layer = PreciseLayer(detector.layer, blur)
        return detector

    def forward(self, image: Tensor) -> Estimate:
        return self.layer(self.front_end(image))


class VesselDetector(nn.Module):
    """Centre-lines: an image or a volume, ``(B, C, *S)`` in any range, to an `Estimate`.

    Channels are averaged. A binary mask or a map of probabilities is valid input.

    Args:
        polarity: "bright" or "dark" structures.
        radii: The radii to look for, in the units of `spacing`. The least and the largest will do.
        spacing: The size of a voxel, in array order.
        sensitivity: Above 1 finds fainter vessels, and below 1 only clearer ones.
        mode: "full" runs Algorithm 2 on the likeliest voxels. "ridges" picks ridges by hysteresis,
            holds their q at 1 and fits the tangents alone.
        share: The share of the voxels that "full" takes as sites. By default λ decides.
        mapping: A λ-mapping to use in place of the default.
        layer: A `CurvatureLayer` to use in place of the default.
    """

    def __init__(
        self,
        *,
        polarity: str = "bright",
        radii: Sequence[float] | float | None = None,
        spacing: Sequence[float] | None = None,
        sensitivity: float = 1.0,
        mode: str = "full",
        share: float | None = None,
        mapping: nn.Module | None = None,
        layer: CurvatureLayer | None = None,
    ) -> None:
        super().__init__()
        if share is not None and not 0 < share <= 1:
            raise ValueError(f"share is {share}: pass a fraction of the voxels, such as 0.15")
        self.mode = check_choice("mode", mode, ("full", "ridges"))
        self.share = share
        self.front_end = VesselnessFrontEnd(
            polarity=polarity,
            radii=radii,
            spacing=spacing,
            sensitivity=sensitivity,
            mapping=mapping,
        )
        self.layer = layer or CurvatureLayer(**VESSEL_LAYER)
        self._as_in_paper = False

    @classmethod
    def paper(cls, *, mode: str = "full", **settings: Any) -> Self:
        """The constants of Marin et al., section 5.2: k = 20, β = 0.5 and the top 15 % of voxels.

        `settings` are `polarity`, `radii` and `spacing`.
        """
        layer = CurvatureLayer(iterations=6, sigma=20.0, beta=0.5, gamma=0.0)
        detector = cls(mode=mode, share=0.15, layer=layer, **settings)
        detector._as_in_paper = True
        return detector

    def forward(self, volume: Tensor) -> Estimate:
        evidence, features = self._evidence(volume)
        if self.mode == "ridges":
            weak, strong = ridge_masks(evidence, features)
            ridges = hysteresis(weak, strong) if holds_data(weak) else weak
            return self.layer(replace(evidence, mask=ridges), fixed_q=1.0)
        cut: Any = SITE_UNARY
        if self.share is not None:
            cut = percentile_cut(evidence.unary, self.share).view(-1, *[1] * (volume.ndim - 1))
        return self.layer(replace(evidence, mask=evidence.unary < cut))

    def _evidence(
        self, volume: Tensor, levels: Levels | None = None, variance: Tensor | None = None
    ) -> tuple[Evidence, Tensor]:
        """The evidence and its features. A tile is given the whole volume's statistics."""
        features, direction, anchor = self.front_end.measure(volume, levels)
        evidence = self.front_end.evidence(features, direction, anchor)
        if self._as_in_paper:
            vesselness = features[:, 3:]
            if variance is None:
                variance = vesselness.var(tuple(range(2, volume.ndim)), correction=0, keepdim=True)
            evidence = replace(evidence, unary=paper_unary(vesselness, variance), anchor=None)
        return evidence, features


def paper_unary(vesselness: Tensor, variance: Tensor) -> Tensor:
    return AffineMapping()(vesselness / (variance + 1e-8).sqrt())


def ridge_masks(evidence: Evidence, features: Tensor) -> tuple[Tensor, Tensor]:
    """The weak and the strong voxels of the hysteresis."""
    weak = (evidence.unary < 0.5) & (features[:, 1:2] < RIDGE_DISTANCE)
    return weak, evidence.unary < STRONG_UNARY
