"""The classical detector of vessels."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn

from curvnet.detectors.detector import Detector, span_of
from curvnet.errors import check_choice
from curvnet.fields import Estimate, Evidence, cropped
from curvnet.frontends.base import WholeScan
from curvnet.frontends.levels import Levels
from curvnet.frontends.mappings import AffineMapping
from curvnet.frontends.sites import hysteresis, percentile_cut
from curvnet.frontends.vesselness import VesselnessFrontEnd
from curvnet.kernels.blocks import Box
from curvnet.kernels.stages import holds_data
from curvnet.layer import CurvatureLayer

VESSEL_LAYER: dict[str, Any] = {"iterations": 4, "sigma": 0.5, "gamma": 0.33}

# A voxel is a site while its λ is below this. Aligned neighbours could not make up for more.
SITE_UNARY = 1.5
# A ridge voxel has the crest within this many voxels. It is strong where λ is below the second.
RIDGE_DISTANCE = 0.75
STRONG_UNARY = -1.0
# The memory that each site of the layer takes.
SITE_BYTES = 2000


class Statistics(NamedTuple):
    """What the detector measures on a whole scan."""

    levels: Levels | None = None
    variance: Tensor | None = None
    cut: Any = None


class VesselDetector(Detector):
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
        front_end = VesselnessFrontEnd(
            polarity=polarity,
            radii=radii,
            spacing=spacing,
            sensitivity=sensitivity,
            mapping=mapping,
        )
        super().__init__(front_end, layer or CurvatureLayer(**VESSEL_LAYER))
        self.mode, self.share, self._as_in_paper = mode, share, False

    @classmethod
    def paper(cls, *, mode: str = "full", **settings: Any) -> Self:
        """The constants of Marin et al., section 5.2: k = 20, β = 0.5 and the top 15 % of voxels.

        `settings` are `polarity`, `radii` and `spacing`.
        """
        layer = CurvatureLayer(iterations=6, sigma=20.0, beta=0.5, gamma=0.0)
        detector = cls(mode=mode, share=0.15, layer=layer, **settings)
        detector._as_in_paper = True
        # The paper has no pyramid.
        detector.front_end.constants = detector.front_end.constants._replace(largest_radius=0.0)
        return detector

    def forward(self, volume: Tensor) -> Estimate:
        return super().forward(volume)

    def evidence(self, image: Tensor, statistics: Any = None, box: Box | None = None) -> Evidence:
        levels, variance, _ = statistics or Statistics()
        if not self._as_in_paper:
            return super().evidence(image, levels, box)
        features, direction, anchor = self.front_end.measure(image, levels)
        if variance is None:
            variance = features[:, 3:].var(tuple(range(2, image.ndim)), correction=0, keepdim=True)
        evidence = self.front_end.evidence(features, direction, anchor)
        return cropped(replace(evidence, unary=_paper_unary(features[:, 3:], variance)), box or ())

    def solve(self, evidence: Evidence) -> Estimate:
        return self._solve(evidence, None)[0]

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "mode":
            check_choice(name, value, ("full", "ridges"))
        if name == "share" and value is not None and not 0 < value <= 1:
            raise ValueError(f"share is {value}: pass a fraction of the voxels, such as 0.15")
        super().__setattr__(name, value)

    def bytes_per_voxel(self, dimensions: int, device: torch.device | str = "cpu") -> float:
        return super().bytes_per_voxel(dimensions, device) + SITE_BYTES * (self._share or 0)

    @property
    def site_share(self) -> float:
        return self._share or 0.1

    def statistics(self, scan: WholeScan) -> Statistics:
        levels = super().statistics(scan)
        if not self._as_in_paper and self._share is None:
            return Statistics(levels)
        variance, values = scan.census(partial(self._response, levels=levels))
        unary = _paper_unary(values, variance) if self._as_in_paper else values
        return Statistics(levels, variance, self._share and percentile_cut(unary, self._share))

    def is_blank(self, tile: Tensor, statistics: Statistics, exactly: bool) -> bool:
        if statistics.variance is not None:
            return span_of(tile) == 0
        quiet = self.front_end.quiet_range(statistics.levels, tile.ndim - 2, SITE_UNARY)
        return span_of(tile) <= quiet

    def solve_tile(
        self, tile: Tensor, box: Box, statistics: Statistics
    ) -> tuple[Estimate, Tensor | None]:
        return self._solve(self.evidence(tile, statistics, box), statistics)

    def plain_settings(self) -> dict[str, Any]:
        own = {"mode": self.mode, "share": self.share, "paper": self._as_in_paper}
        return super().plain_settings() | own

    @property
    def _share(self) -> float | None:
        return self.share if self.mode == "full" else None

    def _response(self, volume: Tensor, levels: Levels) -> Tensor:
        """The field whose variance or percentile is needed."""
        if self._as_in_paper:
            return self.front_end.measure(volume, levels)[0][:, 3:]
        return self.front_end(volume, levels).unary

    def _solve(
        self, evidence: Evidence, whole: Statistics | None
    ) -> tuple[Estimate, Tensor | None]:
        """`whole` is None unless this is a tile."""
        unary, anchor = evidence.unary, evidence.anchor
        evidence = replace(evidence, anchor=None) if self._as_in_paper else evidence
        if self.mode == "full":
            cut: Any = SITE_UNARY
            if self.share is not None:
                cut = percentile_cut(unary, self.share) if whole is None else whole.cut
                cut = cut.view(-1, *[1] * (unary.ndim - 1))
            return self.layer(replace(evidence, mask=unary < cut)), None
        assert anchor is not None
        steps = anchor.new_tensor(evidence.spacing).view(-1, *[1] * anchor.shape[1])
        on_crest = (anchor / steps).square().sum(1, keepdim=True) < RIDGE_DISTANCE**2
        weak, strong = (unary < 0.5) & on_crest, unary < STRONG_UNARY
        seeds = strong
        if whole is not None:
            # A ridge that leaves the tile may be strong elsewhere. The stitching decides.
            inner: Any = (..., *[slice(1, -1)] * (unary.ndim - 2))
            seeds = torch.ones_like(strong)
            seeds[inner] = strong[inner]
        ridges = hysteresis(weak, seeds) if holds_data(weak) else weak
        return self.layer(replace(evidence, mask=ridges), fixed_q=1.0), strong


def _paper_unary(vesselness: Tensor, variance: Tensor) -> Tensor:
    return AffineMapping()(vesselness / (variance + 1e-8).sqrt())
