"""The classical detector of vessels."""

import warnings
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
from curvnet.frontends.classical.selection import hysteresis, percentile_cut
from curvnet.frontends.classical.vesselness import VesselnessFrontEnd
from curvnet.frontends.mappings import AffineMapping
from curvnet.frontends.statistics.levels import Levels
from curvnet.kernels.blocks import Box
from curvnet.kernels.stages import holds_data
from curvnet.layer import CurvatureLayer

VESSEL_LAYER: dict[str, Any] = {"iterations": 4, "sigma": 0.5, "gamma": 0.33}

# The layer solves only for the voxels whose λ is below this, its sites. At a higher cost, not even
# well-aligned neighbours could make a voxel likely.
SITE_UNARY = 1.5
# In the mode "ridges", a voxel is on a ridge if the vessel's axis passes within this many voxels.
RIDGE_DISTANCE = 0.75
# A ridge is kept only if its λ falls below this somewhere.
STRONG_UNARY = -1.0
# The bytes of memory that each site of the layer takes.
SITE_BYTES = 2000


class Statistics(NamedTuple):
    """What the detector measures on a whole scan, so that all its tiles are treated alike.

    Attributes:
        levels: The scan's range and noise.
        variance: The variance of the vesselness, by whose root the paper's recipe divides.
        cut: The λ below which the wanted `share` of the voxels lies.
    """

    levels: Levels | None = None
    variance: Tensor | None = None
    cut: Tensor | None = None


class VesselDetector(Detector):
    """Find the centre-lines and radii of vessels, neurites and other tubes. It needs no training.

    It looks for ridges of brightness at many widths, with Frangi's vesselness filter, and the layer
    then favours those that line up into smooth curves. It is fast, and suits clean scans. For noisy
    or cluttered ones, the trained models from `load` usually do better.

    Call it with a batch of scans, as `forward` describes. `trace` links the result into a graph.

    Args:
        polarity: "bright" for vessels that are brighter than their background, or "dark".
        radii: The least and the largest radius to look for, above 0 and in the unit of `spacing`,
            or just one radius. Radii in between are filled in. A strong vessel outside the range
            may still be found. By default they run from about 1 to 32 voxels.
        spacing: The size of a voxel along each axis, as (y, x) or (z, y, x). Positions and radii
            come out in its unit. By default it is 1 along each.
        sensitivity: A positive factor. Above 1 finds fainter vessels, and below 1 only clearer
            ones.
        mode: "full" lets the layer decide both which voxels are on a centre-line and which way it
            runs (Marin et al., Algorithm 2). "ridges" decides the first by two thresholds, keeping
            a faint ridge only if it joins a strong one. Those voxels get a `q` of 1, and the layer
            only smooths their positions and directions.
        share: In the mode "full", the fraction of the voxels that the layer considers, starting
            from the likeliest. It is above 0 and at most 1. The others get a `q` of 0. By default
            it considers every voxel that has a chance.
        mapping: A module that turns the filter's response into the cost of calling a voxel part of
            a centre-line, such as a trained `frontends.MonotoneMapping`. By default it is
            ``frontends.AffineMapping(offset=2.0, slope=2.0)``.
        layer: The `CurvatureLayer` that weighs each voxel against its neighbours. By default it is
            one of four iterations that suits vessels.

    Example:
        A dark bar covers rows 14 to 18. So its axis is row 16, and its radius is 2.5 pixels.

        >>> import torch
        >>> import curvnet
        >>> image = torch.ones(1, 1, 32, 48)
        >>> image[..., 14:19, :] = 0
        >>> graph = curvnet.trace(curvnet.VesselDetector(polarity="dark")(image))[0]
        >>> len(graph.polylines())
        1
        >>> round(graph.points[:, 0].median().item(), 1)
        16.0
        >>> abs(graph.radius.median().item() - 2.5) < 0.2
        True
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
        """Make the vessel detector of Marin et al., section 5.2, with the paper's constants.

        Use it to compare with the paper. The layer considers the likeliest 15 % of the voxels. A
        point may move far from its voxel, on the order of 20 times the vessel's radius (the paper's
        k), and the filter's direction has a weight of 0.5 (its β). Unlike the default detector,
        this one takes no account of the noise, and looks for radii of up to 8 voxels unless `radii`
        are given.

        Args:
            mode: "full" or "ridges", as in `VesselDetector`. The paper tries both.
            **settings: Any of `polarity`, `radii` and `spacing`, as in `VesselDetector`.

        Returns:
            A `VesselDetector`, which is called like any other.

        Raises:
            TypeError: If `settings` holds `share`, `layer` or a name that `VesselDetector` does not
                take.

        Warns:
            UserWarning: If `settings` holds `sensitivity` or `mapping`, which do nothing here.

        Example:
            A bright bar covers rows 14 to 18, so its axis is row 16.

            >>> import torch
            >>> import curvnet
            >>> image = torch.zeros(1, 1, 32, 48)
            >>> image[..., 14:19, :] = 1
            >>> estimate = curvnet.VesselDetector.paper(mode="ridges", radii=(1, 4))(image)
            >>> (estimate.q[0, 0, :, 24] > 0.5).nonzero().item()
            16
        """
        layer = CurvatureLayer(iterations=6, sigma=20.0, beta=0.5, gamma=0.0)
        detector = cls(mode=mode, share=0.15, layer=layer, **settings)
        detector._as_in_paper = True
        if unused := [x for x in ("sensitivity", "mapping") if settings.get(x) not in (None, 1)]:
            remedy = "leave it out, or use VesselDetector()"
            warnings.warn(f"{unused[0]} has no effect in paper(): {remedy}", stacklevel=2)
        # The paper does not look for thick vessels in shrunk copies, and 0 turns those off.
        detector.front_end.constants = detector.front_end.constants._replace(largest_radius=0.0)
        return detector

    def forward(self, volume: Tensor) -> Estimate:
        """Find the centre-lines in a batch of scans. Write ``detector(volume)`` to call it.

        Args:
            volume: B scans of shape ``(B, C, *S)``, where S is ``(H, W)`` for images and
                ``(Z, H, W)`` for volumes. Up to 4 channels are averaged. Any type and range of
                values will do, and so will a mask or a network's probabilities. It must be a
                tensor, and not empty.

        Returns:
            An `Estimate` on the same grid and device. For each voxel it holds the probability `q`
            that it lies on a centre-line, and that line's exact position `point`, direction
            `tangent` and `radius`, with lengths in the unit of `spacing`. Its `image` is the scan
            in grey, in which `trace` measures the radii more exactly.

        Raises:
            ValueError: If `spacing` is not one positive number for each axis of S, or the largest
                of `radii` is not from 0.2 to 200 voxels.

        Example:
            A tube runs along x, through z = 7 and y = 8.

            >>> import torch
            >>> import curvnet
            >>> volume = torch.zeros(1, 1, 16, 16, 24)
            >>> volume[..., 6:9, 7:10, :] = 1
            >>> estimate = curvnet.VesselDetector()(volume)
            >>> (estimate.q[0, 0, :, :, 12] > 0.5).nonzero().tolist()
            [[7, 8]]
            >>> estimate.tangent[0, :, 7, 8, 12].abs().round(decimals=1).tolist()
            [0.0, 0.0, 1.0]
        """
        return super().forward(volume)

    def evidence(
        self, image: Tensor, statistics: Statistics | None = None, box: Box | None = None
    ) -> Evidence:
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
        cut = None if self._share is None else percentile_cut(unary, self._share)
        return Statistics(levels, variance, cut)

    def is_blank(self, tile: Tensor, statistics: Statistics, exactly: bool) -> bool:
        if statistics.variance is not None:
            return span_of(tile) == 0
        quiet = self.front_end.quiet_range(statistics.levels, tile.ndim - 2, SITE_UNARY)
        return span_of(tile) <= quiet

    def solve_tile(
        self, tile: Tensor, box: Box, statistics: Statistics, least_q: float = 0.0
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
        """The estimate, and in the mode "ridges" the strong voxels as seeds.

        For a tile, `whole` holds the statistics of its scan. Otherwise it is None.
        """
        unary, anchor = evidence.unary, evidence.anchor
        evidence = replace(evidence, anchor=None) if self._as_in_paper else evidence
        if self.mode == "full":
            cut = None if whole is None else whole.cut
            if whole is None and self.share is not None:
                cut = percentile_cut(unary, self.share)
            limit = SITE_UNARY if cut is None else cut.view(-1, *[1] * (unary.ndim - 1))
            return self.layer(replace(evidence, mask=unary < limit)), None
        assert anchor is not None
        steps = anchor.new_tensor(evidence.spacing).view(-1, *[1] * anchor.shape[1])
        on_crest = (anchor / steps).square().sum(1, keepdim=True) < RIDGE_DISTANCE**2
        weak, strong = (unary < 0.5) & on_crest, unary < STRONG_UNARY
        seeds = strong
        if whole is not None:
            # A weak ridge that leaves the tile may be strong in another. So all that touch the
            # border are kept for now, and are judged once the tiles are joined.
            inner = [slice(1, -1)] * (unary.ndim - 2)
            seeds = torch.ones_like(strong)
            seeds[:, :, *inner] = strong[:, :, *inner]
        ridges = hysteresis(weak, seeds) if holds_data(weak) else weak
        return self.layer(replace(evidence, mask=ridges), fixed_q=1.0), strong


def _paper_unary(vesselness: Tensor, variance: Tensor) -> Tensor:
    return AffineMapping()(vesselness / (variance + 1e-8).sqrt())
