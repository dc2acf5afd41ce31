"""Evidence for tubes and plates from multi-scale Hessians (Frangi et al., 1998)."""

import copy
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from curvnet.fields import Evidence, full_precision, spacing_of
from curvnet.frontends.base import SurveyedFrontEnd, check_radii, check_volume
from curvnet.frontends.classical.multiscale import Scale, Weighing, negated_laplacians, weigh_scales
from curvnet.frontends.classical.thresholds import limits, noise_correlation
from curvnet.frontends.filters.scale_space import blur_each, kernel_radius, white_noise_gain
from curvnet.frontends.filters.stencils import Around, Stencil
from curvnet.frontends.mappings import AffineMapping
from curvnet.frontends.pyramid import Level, levels_for, through_pyramid
from curvnet.frontends.statistics.levels import (
    Levels,
    Survey,
    at_voxels,
    block_ranges,
    sample_sites,
    value_range,
)
from curvnet.kernels.blocks import Box
from curvnet.kernels.stages import run_small, run_stage

# The least and the largest radius, in voxels, that are looked for at full size, in 2D and 3D.
DEFAULT_RADII = {2: (0.8, 8.0), 3: (0.9, 8.0)}
# If the largest radius is above `LARGEST_UNSHRUNK_RADIUS` voxels, a copy of a quarter of the size
# is used for the radii from `HANDOVER_RADIUS` on.
HANDOVER_RADIUS, LARGEST_UNSHRUNK_RADIUS = 8.0, 10.0
# No input with a range of 1 gives a larger response.
LARGEST_RESPONSE = 0.85


class VesselnessConstants(NamedTuple):
    """The constants of `VesselnessFrontEnd`. Lengths are in voxels.

    Attributes:
        radius_step: Each scale's radius exceeds the one before by at most this share.
        least_blur: The least σ of a scale's blur.
        slice_blur: A scanner that takes thick slices also blurs across them. Its σ is taken to be
            about this many slices.
        own_blur: The variance that a pixel's own width and the second differences add to the
            Gaussian's.
        common_noise: A response of this many times the Laplacian's noise counts as 0. The first
            value is for lines and plates, and the second for tubes in a volume.
        rare_noise: A response of this many times the noise counts as 1, for the same two cases.
        correlation_power: Correlated noise forms longer ridges than white noise. So both multiples
            grow with the correlation, to this power in 2D and in 3D.
        scale_power: Blurred noise forms longer ridges too. So `rare_noise` also grows with the
            radius, to this power.
        contrast_floor: The faintest structure to find has this share of the strongest response.
        range_floor: This share of the range of intensities is added to that.
        full_radius: A thinner vessel than this fills its voxels only in part, so it may be fainter.
        crest: A voxel counts as on an axis if the ridge's highest line is no further away.
        overshadow: If another scale is stronger, a response must also exceed this share of the
            difference. That keeps the texture inside a thick vessel from passing for thin vessels.
        largest_radius: The largest radius to look for if no radii are given. With 0, no shrunk
            copies are used, and the default radii end at 8.
        thick_floor: Takes the place of `contrast_floor` on the shrunk copies.
        robust: Whether padding and hot pixels are left out of the range and the noise.
    """

    radius_step: float = 0.5
    least_blur: float = 0.55
    slice_blur: float = 1.2
    own_blur: float = 0.2
    common_noise: tuple[float, float] = (0.8, 0.0)
    rare_noise: tuple[float, float] = (2.4, 1.05)
    correlation_power: tuple[float, float] = (0.1, 1.2)
    scale_power: float = 0.15
    contrast_floor: float = 0.08
    range_floor: float = 0.005
    full_radius: float = 3.0
    crest: float = 0.75
    overshadow: float = 0.1
    largest_radius: float = 32.0
    thick_floor: float = 0.4
    robust: bool = True


class VesselnessFrontEnd(SurveyedFrontEnd):
    """Measure how much each voxel looks like a vessel's axis. `VesselDetector` starts with this.

    It blurs the scan by several widths. After the right blur, the brightness falls off on all sides
    of a vessel's axis and stays level along it, which the second derivatives show (Frangi et al.,
    1998; Marin et al., section 5.2). The result is the response. It is scaled by the scan's noise
    and range, so that the faintest vessel worth finding has about 1.

    Call it with scans as for `VesselDetector.forward`, shape ``(B, C, *S)``. It gives `Evidence`,
    with lengths in the unit of `spacing`. Its `unary` is negative where a vessel's axis is likely.
    Its `direction` runs along that axis or is a sheet's normal, its `anchor` leads from the voxel's
    centre to the axis, and its `scale` is the vessel's radius.

    Args:
        polarity: "bright" for vessels that are brighter than their background, or "dark".
        radii: The radii to look for, above 0, in the unit of `spacing` and in any order. The least
            and the largest will do, since gaps wider than a factor of 1.5 are filled in. By default
            they run from about 1 to 32 voxels, or to 8 for sheets. The largest must be from 0.2 to
            200 voxels.
        spacing: The size of a voxel along each axis, as (y, x) or (z, y, x). By default it is 1
            along each.
        sensitivity: A positive factor on the response. Above 1 finds fainter structures, and more
            noise.
        structure: "curve" for tubes, or "sheet" for plates and membranes in a volume. For sheets,
            give the layer ``structure="sheet"`` too.
        mapping: A module that turns four features, shape ``(B, 4, *S)``, into `unary`. They are the
            response, the distance to the axis in voxels, the log of the radius in voxels, and
            Frangi's vesselness from 0 to 1. By default it is
            ``AffineMapping(offset=2.0, slope=2.0)``.

    Example:
        A bar covers rows 14 to 18. Its axis is row 16, and runs along x.

        >>> import torch
        >>> import curvnet
        >>> image = torch.zeros(1, 1, 32, 48)
        >>> image[..., 14:19, :] = 1
        >>> evidence = curvnet.frontends.VesselnessFrontEnd()(image)
        >>> (evidence.unary[0, 0, :, 24] < 0).nonzero().item()
        16
        >>> evidence.direction[0, :, 16, 24].abs().round(decimals=1).tolist()  # (y, x)
        [0.0, 1.0]
    """

    features, constants, bytes_per_voxel = 4, VesselnessConstants(), 150
    bytes_on_tensors, has_walls = 750, True

    def __init__(
        self,
        *,
        polarity: str = "bright",
        radii: Sequence[float] | float | None = None,
        spacing: Sequence[float] | None = None,
        sensitivity: float = 1.0,
        structure: str = "curve",
        mapping: nn.Module | None = None,
    ) -> None:
        super().__init__()
        self.polarity, self.sensitivity, self.structure = polarity, sensitivity, structure
        self.spacing, self.radii = spacing, check_radii(radii)
        self.mapping = AffineMapping(offset=2.0, slope=2.0) if mapping is None else mapping

    def forward(self, volume: Tensor, levels: Levels | None = None) -> Evidence:
        """The volume's evidence. For a tile, `levels` are the range and noise of its whole scan."""
        return self.on_box(volume, levels, None)

    def on_box(self, image: Tensor, statistics: Levels | None, box: Box | None) -> Evidence:
        check_volume(image)
        spacing, pyramid = spacing_of(self.spacing, image.ndim - 2), self._pyramid(image.ndim - 2)
        with full_precision(image) as image:
            grey, outside, _ = self._filled(image, statistics)
            fields = None
            if statistics is None:
                # Blur the full-size image only once, for both its levels and its evidence.
                fields, statistics = self._measure(grey, outside, None)

            def look(part: Tensor, level: Level) -> Evidence:
                if level.shrink > 1:
                    return self._shrunk_level_evidence(part[:, 0], level, statistics)
                return self.evidence(*(fields or self._measure(part[:, 0], None, statistics)[0]))

            contexts = [max(self._kernel_reach(len(spacing)))] * len(pyramid)
            evidence = through_pyramid(
                look, grey[:, None], box, levels=pyramid, spacing=spacing, contexts=contexts
            )
        return self._ruled_out_in_padding(evidence, outside, box)

    def evidence(self, features: Tensor, direction: Tensor, anchor: Tensor) -> Evidence:
        spacing = spacing_of(self.spacing, direction.shape[1])
        radius = features[:, 2:3].exp() * min(spacing)
        return Evidence(
            self.mapping(features), direction, scale=radius, anchor=anchor, spacing=spacing
        )

    def measure(self, volume: Tensor, levels: Levels | None = None) -> tuple[Tensor, ...]:
        """The features, the unit direction and the anchor, at the scales of the finest level."""
        check_volume(volume)
        with full_precision(volume) as volume:
            return self._measure(*self._filled(volume, levels)[:2], levels)[0]

    def quiet_range(self, levels: Levels, dimensions: int, unary: float) -> float:
        """A span of values so small that a tile within it can have no λ below `unary`.

        That holds whatever the noise, so such a tile can be skipped.
        """
        if type(mapping := self.mapping) is not AffineMapping or mapping.slope <= 0:
            return 0.0
        scales, _ = self._thresholds(levels, dimensions, levels.span)
        faintest = min(float(x.faintest) for x in scales)
        needed = float((mapping.offset - unary) / mapping.slope)
        return needed * faintest * float(levels.span) / (self.sensitivity * LARGEST_RESPONSE)

    def reach(self, dimensions: int) -> list[int]:
        """How many voxels away the volume still matters, along each axis."""
        factors = self._pyramid(dimensions)[-1].factors
        return [n * k for n, k in zip(self._kernel_reach(dimensions), factors, strict=True)]

    def near_reach(self, dimensions: int) -> list[int]:
        return [max(self._kernel_reach(dimensions))] * dimensions

    def radius_range(self, dimensions: int) -> tuple[float, float]:
        radii = self._radii(dimensions)
        return (radii[0] if self.radii else 0.0), radii[-1]

    @property
    def _plate(self) -> bool:
        return self.structure == "sheet"

    def _kernel_reach(self, dimensions: int) -> list[int]:
        context = getattr(self.mapping, "reach", 0)
        return [kernel_radius(sigma) + 1 + context for sigma in self._scales(dimensions)[-1][1]]

    def _radii(self, dimensions: int) -> list[float]:
        spacing = spacing_of(self.spacing, dimensions)
        (least, most), pixel = DEFAULT_RADII[dimensions], min(spacing)
        voxel = math.prod(spacing) ** (1 / dimensions)
        largest = max(most, 0 if self._plate else self.constants.largest_radius)
        return self.radii or [min(least * voxel, most * pixel / 3), largest * pixel]

    def _pyramid(self, dimensions: int) -> list[Level]:
        """The levels. There is only the full-size one for plates, or if `largest_radius` is 0."""
        may_shrink = self.constants.largest_radius and not self._plate
        top = LARGEST_UNSHRUNK_RADIUS if may_shrink else math.inf
        radii = [0.0, self._radii(dimensions)[-1]]
        return levels_for(spacing_of(self.spacing, dimensions), radii, HANDOVER_RADIUS, top, 4)

    def _measure(
        self, grey: Tensor, outside: Tensor | None, levels: Levels | None
    ) -> tuple[tuple[Tensor, ...], Levels]:
        dimensions = grey.ndim - 1
        low, span = levels[:2] if levels else _range_of(grey)
        blurred = self._scale_space(grey, low, span)
        if levels is None:
            levels = self._merged([self._survey_of(grey, outside, span, blurred)], grey.shape[1:])
        scales, peak = self._thresholds(levels, dimensions, span)
        own, spacing = self.constants, spacing_of(self.spacing, dimensions)
        how = Weighing(
            scales, peak, self.sensitivity, spacing, self._plate, own.crest, own.overshadow
        )
        return self._weighed(blurred, how), levels

    def _weighed(self, blurred: list[Tensor], how: Weighing) -> tuple[Tensor, ...]:
        stencil, views = _views(blurred)
        return stencil.grids(weigh_scales(views, how), [size - 2 for size in blurred[0].shape[1:]])

    def _shrunk_level_evidence(self, grey: Tensor, level: Level, levels: Levels) -> Evidence:
        """The evidence of a shrunk copy.

        Shading and large objects look like thick vessels there, so only strong responses count.
        """
        dimensions, coarse = grey.ndim - 1, copy.copy(self)
        spacing = spacing_of(self.spacing, dimensions)
        coarse.spacing = tuple(step * k for step, k in zip(spacing, level.factors, strict=True))
        coarse.radii = [max(level.least / 1.5, self._radii(dimensions)[0]), level.most * 1.25]
        coarse.constants = self.constants._replace(
            largest_radius=0.0, contrast_floor=self.constants.thick_floor, full_radius=0.1
        )
        noise = levels.noise[:, -1:].minimum(4 * levels.noise[:, :1])
        levels = levels._replace(
            noise=noise.expand(-1, len(coarse._scales(dimensions))), peak=levels.span / 2
        )
        return coarse.evidence(*coarse._measure(grey, None, levels)[0])

    def _scales(self, dimensions: int) -> list[tuple[float, list[float]]]:
        """The scales of the full-size level.

        Each is a radius, and the σ in voxels along each axis of the blur that responds most to it.
        """
        spacing, most = spacing_of(self.spacing, dimensions), self._pyramid(dimensions)[0].most
        given = [*(r for r in self._radii(dimensions) if r < most), most]
        radii = [max(given[0], 0.2 * min(spacing))]
        ratio = 1 + max(0.1, self.constants.radius_step)
        for small, large in itertools.pairwise([*radii, *(r for r in given if r > radii[0])]):
            count = math.ceil(math.log(large / small, ratio) - 1e-9)
            radii += [small * (large / small) ** ((k + 1) / count) for k in range(count)]
        per_radius = 0.5**0.5 if dimensions == 3 and not self._plate else 1.0

        def sigma(radius: float, step: float) -> float:
            spread = self.constants.slice_blur * math.sqrt(1 - (min(spacing) / step) ** 2)
            return max(self.constants.least_blur, math.hypot(per_radius * radius / step, spread))

        return [(radius, [sigma(radius, step) for step in spacing]) for radius in radii]

    def _effective(self, sigmas: Sequence[float]) -> tuple[float, ...]:
        """The σ of a blur together with the blur that the pixel grid itself adds."""
        return tuple(math.sqrt(sigma**2 + self.constants.own_blur) for sigma in sigmas)

    def _thresholds(
        self, levels: Levels, dimensions: int, unit: Tensor
    ) -> tuple[tuple[Scale, ...], Tensor]:
        """Each scale with its thresholds, and the strongest response, in a `unit` of intensity."""
        own, noise = self.constants, levels.noise.split(1, 1)
        radii, blurs = zip(*self._scales(dimensions), strict=True)
        voxels = [radius / min(spacing_of(self.spacing, dimensions)) for radius in radii]
        gains = tuple(map(self._white_gain, blurs[:2]))
        ratio = run_small(noise_correlation, noise[:2], unit, gains)
        correlation = ratio ** own.correlation_power[dimensions - 2]
        tubes = dimensions == 3 and not self._plate
        factors = tuple(
            (
                float(own.common_noise[tubes]),
                own.rare_noise[tubes] * max(1.0, radius) ** own.scale_power,
                min(1.0, radius / own.full_radius) ** 1.1,
            )
            for radius in voxels
        )
        known = levels.peak, levels.span, levels.outliers, correlation
        floors = float(own.contrast_floor), float(own.range_floor)
        rows, peak = run_small(limits, noise, unit, *known, factors, *floors)
        scales = zip(voxels, map(self._effective, blurs), rows, strict=True)
        return tuple(Scale(math.log(radius), width, *row) for radius, width, row in scales), peak

    def _scale_space(self, grey: Tensor, low: Tensor, span: Tensor) -> list[Tensor]:
        return self._blurred(run_small(_normalised, grey.flatten(1), low, span).view(grey.shape))

    def _blurred(self, grey: Tensor) -> list[Tensor]:
        return [*blur_each(grey, [blur for _, blur in self._scales(grey.ndim - 1)])]

    def _survey(self, grey: Tensor, outside: Tensor | None, core: Sequence[slice]) -> Survey:
        low, span = _range_of(grey)
        return self._survey_of(grey, outside, span, self._scale_space(grey, low, span), core)

    def _survey_of(
        self,
        grey: Tensor,
        outside: Tensor | None,
        span: Tensor,
        blurred: list[Tensor],
        core: Sequence[slice] = (),
    ) -> Survey:
        shape, inside = grey.shape[1:], (slice(None), *core)
        (stencil, views), scales = _views(blurred), self._scales(len(shape))
        outside = None if outside is None else outside[inside]
        index, busy, grain = sample_sites(grey[inside], outside)
        widths = tuple(self._effective(sigmas) for _, sigmas in scales)
        flat = run_stage(negated_laplacians, views, widths, span)
        *laplacians, most = (stencil.grid(x, shape)[inside] for x in flat)
        samples = torch.stack([at_voxels(x, index) for x in laplacians], 1)
        peak = most.amax(tuple(range(1, most.ndim)))[:, None]
        grain, ranges = grain * self._white_gain(scales[0][1]), block_ranges(grey[inside][:, None])
        return Survey(samples, grain, busy, ranges, peak)

    def _white_gain(self, sigmas: Sequence[float]) -> float:
        return white_noise_gain(sigmas, [w * w for w in self._effective(sigmas)])


def _views(blurred: list[Tensor]) -> tuple[Stencil, tuple[Around, ...]]:
    stencil = Stencil(blurred[0].shape[1:])
    return stencil, tuple(stencil.around(x.flatten(1)) for x in blurred)


def _range_of(grey: Tensor) -> tuple[Tensor, Tensor]:
    return value_range(*grey.flatten(1).aminmax(dim=1, keepdim=True))


def _normalised(grey: Tensor, low: Tensor, span: Tensor) -> Tensor:
    return (grey - low) / span
