"""Evidence for tubes and plates from multi-scale Hessians (Frangi et al., 1998)."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from curvnet.constants import check_choice, check_number
from curvnet.energy.components import TINY, Matrix, Scalar, Vector, dot, map_leaves, scale, unit
from curvnet.fields import Evidence, full_precision, spacing_of
from curvnet.frontends.hessian import bright_ridge
from curvnet.frontends.levels import Levels, Survey, merge, one_channel, sample_sites, value_range
from curvnet.frontends.mappings import AffineMapping
from curvnet.frontends.scale_space import blur_and_pad, kernel_radius
from curvnet.frontends.stencils import Around, Stencil
from curvnet.solver.stages import runner

DEFAULT_RADII = {2: (0.8, 6.0), 3: (0.9, 8.0)}
LARGEST_RATIO = 1.5
LEAST_BLUR = 0.55
# The variance that a pixel's own width and the second differences add to the Gaussian's.
OWN_BLUR = 0.2
# The faintest structure is this many times the noise, and this share of the strongest structure.
NOISE_FACTOR = {2: 2.0, 3: 1.3}
CONTRAST_FLOOR = {2: 0.04, 3: 0.015}
RANGE_FLOOR = 0.005
DOUBT = 1.0
VETO = 3.0
VDOUBT=2.0
CREST = 0.75
SLACK = 0.9
FALL = 0.7
FALL0 = 0.3


class _Scale(NamedTuple):
    log_radius: float
    width: tuple[float, ...]
    """The effective σ along each axis, in pixels."""
    noise: Tensor
    threshold: Tensor


class VesselnessFrontEnd(nn.Module):
    """Evidence for vessels in 2D or 3D, with their direction, radius and sub-voxel axis.

    Args:
        polarity: "bright" or "dark" structures.
        radii: The radii to look for, in the units of `spacing` and in any order. Gaps wider than a
            factor of 1.5 are filled in. By default from about 1 to 8 voxels, or 6 pixels in 2D.
        spacing: The size of a voxel along each axis.
        sensitivity: A factor on the response. Above 1 finds fainter structures, and more noise.
        structure: "curve" for tubes, or "sheet" for plates in a volume.
        mapping: Turns the features, shape ``(B, 4, *S)``, into λ. They are the response over its
            threshold, the distance to the axis in voxels, the log of the radius in voxels, and
            Frangi's vesselness from 0 to 1.
    """

    features = 4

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
        self.polarity = check_choice("polarity", polarity, ("bright", "dark"))
        self.sensitivity = check_number("sensitivity", sensitivity, positive=True)
        self._plate = check_choice("structure", structure, ("curve", "sheet")) == "sheet"
        self.spacing = spacing
        self.radii = None if radii is None else _checked_radii(radii)
        self.mapping = AffineMapping(offset=2.0, slope=2.0) if mapping is None else mapping

    def forward(self, volume: Tensor, levels: Levels | None = None) -> Evidence:
        """`levels` stands in for the volume's own, when it is a tile of a larger one."""
        return self.evidence(*self.measure(volume, levels))

    def evidence(self, features: Tensor, direction: Tensor, anchor: Tensor) -> Evidence:
        spacing = spacing_of(self.spacing, direction.shape[1])
        radius = features[:, 2:3].exp() * min(spacing)
        return Evidence(
            self.mapping(features), direction, scale=radius, anchor=anchor, spacing=spacing
        )

    def measure(self, volume: Tensor, levels: Levels | None = None) -> tuple[Tensor, ...]:
        """The features, the unit direction and the anchor."""
        check_volume(volume)
        dimensions = volume.ndim - 2
        with full_precision(volume) as volume:
            grey = one_channel(volume, self.polarity)
            low, span = levels[:2] if levels else value_range(*grey.flatten(1).aminmax(dim=1))
            stencil, views = self._scale_space(grey, low, span)
            levels = levels or merge(self._survey(grey, span, views))
            floor = levels.peak.mul(CONTRAST_FLOOR[dimensions]) / span + RANGE_FLOOR
            noise = levels.noise / span
            threshold = torch.hypot(NOISE_FACTOR[dimensions] * noise, floor) / self.sensitivity
            spacing = spacing_of(self.spacing, dimensions)
            scales = tuple(
                _Scale(math.log(radius / min(spacing)), _effective(sigmas), *intensities)
                for (radius, sigmas), *intensities in zip(
                    self._scales(dimensions), noise.split(1, 1), threshold.split(1, 1), strict=True
                )
            )
            peak = (levels.peak / span).clamp(min=RANGE_FLOOR)
            run = runner("auto", views, threshold)
            fields = run(_best_scale, views, scales, peak, spacing, self._plate)
            return tuple(
                torch.stack([stencil.grid(x, grey.shape[1:]) for x in field], 1) for field in fields
            )

    def survey(self, volume: Tensor, core: Sequence[slice]) -> Survey:
        """Survey the `core` of a tile."""
        with full_precision(volume) as volume:
            grey = one_channel(volume, self.polarity)
            low, span = value_range(*grey.flatten(1).aminmax(dim=1))
            return self._survey(grey, span, self._scale_space(grey, low, span)[1], core)

    def reach(self, dimensions: int) -> list[int]:
        """How many voxels away the volume still matters, along each axis."""
        return [kernel_radius(sigma) + 1 for sigma in self._scales(dimensions)[-1][1]]

    def _scales(self, dimensions: int) -> list[tuple[float, list[float]]]:
        """Each radius, with the blur in voxels along each axis that answers to it most."""
        spacing = spacing_of(self.spacing, dimensions)
        given = self.radii or [radius * min(spacing) for radius in DEFAULT_RADII[dimensions]]
        if not 0.2 <= given[-1] / min(spacing) <= 200:
            raise ValueError(
                f"the largest of radii is {given[-1] / min(spacing):.3g} voxels: "
                "give radii in the units of spacing, between 0.2 and 200 voxels"
            )
        radii = [max(given[0], 0.2 * min(spacing))]
        for small, large in itertools.pairwise([*radii, *(r for r in given if r > radii[0])]):
            count = math.ceil(math.log(large / small, LARGEST_RATIO) - 1e-9)
            radii += [small * (large / small) ** ((k + 1) / count) for k in range(count)]
        per_radius = 0.5**0.5 if dimensions == 3 and not self._plate else 1.0
        return [(r, [max(LEAST_BLUR, per_radius * r / step) for step in spacing]) for r in radii]

    def _scale_space(
        self, grey: Tensor, low: Tensor, span: Tensor
    ) -> tuple[Stencil, tuple[Around, ...]]:
        grey = ((grey.flatten(1) - low) / span).view(grey.shape)
        stencil = Stencil([size + 2 for size in grey.shape[1:]])
        blurred = (blur_and_pad(grey, sigmas) for _, sigmas in self._scales(grey.ndim - 1))
        return stencil, tuple(stencil.around(x.flatten(1)) for x in blurred)

    def _survey(
        self, grey: Tensor, span: Tensor, views: tuple[Around, ...], core: Sequence[slice] = ()
    ) -> Survey:
        shape, inside = grey.shape[1:], (slice(None), *core)
        stencil = Stencil([size + 2 for size in shape])
        index, busy = sample_sites(grey[inside].detach())
        run, samples, peaks = runner("auto", views), [], []
        for view, (_, sigmas) in zip(views, self._scales(len(shape)), strict=True):
            bend = stencil.grid(run(_negated_laplacian, view, _effective(sigmas)), shape)[inside]
            samples.append(bend[(slice(None), *index)])
            peaks.append(bend.amax(tuple(range(1, bend.ndim))))
        low, high = grey.flatten(1).aminmax(dim=1, keepdim=True)
        peak = torch.stack(peaks, 1).amax(1, keepdim=True) * span
        return Survey(torch.stack(samples, 1) * span[..., None], busy, low, high, peak)


def check_volume(volume: Tensor) -> None:
    if not isinstance(volume, Tensor):
        raise TypeError(f"volume is a {type(volume).__name__}: pass a tensor (torch.as_tensor)")
    if volume.ndim not in (4, 5) or 0 in volume.shape or volume.shape[1] > 4:
        raise ValueError(
            f"volume has shape {tuple(volume.shape)}: pass (B, C, H, W) or (B, C, Z, H, W) with up "
            "to 4 channels, as in volume[None, None]"
        )


def _checked_radii(radii: Sequence[float] | float) -> list[float]:
    values = sorted(set(torch.as_tensor(radii, dtype=torch.float64).flatten().tolist()))
    if not values or not all(0 < radius < math.inf for radius in values):
        raise ValueError(f"radii is {radii}: pass positive lengths, such as (1, 4)")
    return values


def _effective(sigmas: Sequence[float]) -> tuple[float, ...]:
    return tuple(math.sqrt(sigma**2 + OWN_BLUR) for sigma in sigmas)


def _normalised(view: Around, width: tuple[float, ...]) -> tuple[Vector, Matrix]:
    """The slope times σ and the Hessian times σ², which makes scales comparable."""
    hessian = tuple(
        tuple(x * (width[a] * width[b]) for b, x in enumerate(row))
        for a, row in enumerate(view.hessian())
    )
    return _stretch(view.slope(), width), hessian


def _stretch(vector: Vector, factors: Sequence[float]) -> Vector:
    return tuple(x * factor for x, factor in zip(vector, factors, strict=True))


def _negated_laplacian(view: Around, width: tuple[float, ...]) -> Tensor:
    terms = [
        ((view.centre - before) + (view.centre - after)) * (w * w)
        for (before, after), w in zip(view.sides, width, strict=True)
    ]
    return sum(terms[1:], terms[0])


def _best_scale(
    views: tuple[Around, ...],
    scales: tuple[_Scale, ...],
    peak: Tensor,
    spacing: tuple[float, ...],
    plate: bool,
) -> tuple[Vector, Vector, Vector]:
    """The features, direction and anchor at the scale with the surest response."""
    candidates, strengths, frangi = [], [], None
    valley: Scalar = 0.0
    for view, at in zip(views, scales, strict=True):
        ridge = bright_ridge(*_normalised(view, at.width), plate)
        way = _stretch(ridge.way, at.width)
        distance = (dot(way, way) + TINY).sqrt()
        strength = ridge.shape * ridge.size
        # Beside a tube and along a step edge the Hessian is a ridge's, but the crest is far away.
        aside = (distance - SLACK).clamp(min=0.0) / (at.width[-1] * FALL + FALL0)
        response = (strength * (-aside * aside).exp() - valley).clamp(min=0.0)
        # Seen from afar two thin vessels are one thick one, but a finer scale sees the dip between.
        dip = -_negated_laplacian(view, at.width) - at.noise * VDOUBT
        valley = (dip * VETO).clamp(min=valley)
        physical = [w * step / spacing[-1] for w, step in zip(at.width, spacing, strict=True)]
        axis = _stretch(ridge.axis, [1 / x for x in physical] if plate else physical)
        merit = response - at.noise * DOUBT
        candidates.append((merit, response / at.threshold, distance, axis, way))
        strengths.append(strength)
        relative = ridge.size * 2 / peak
        vesselness = ridge.shape * (1 - (-2 * relative * relative).exp())
        frangi = vesselness if frangi is None else vesselness.clamp(min=frangi)
    best, strongest = candidates[0], strengths[0]
    for candidate, strength in zip(candidates[1:], strengths[1:], strict=True):
        better = candidate[0] > best[0]
        best = map_leaves(lambda a, b, better=better: a.where(better, b), candidate, best)
        strongest = strongest.clamp(min=strength)
    _, score, distance, axis, way = best
    score = score * ((CREST + 0.1 - distance) * 5).clamp(min=0.0, max=1.0)
    # The response is near symmetric about the true radius on a log scale, so a mean interpolates.
    weights = [x / (strongest + 1e-6) for x in strengths]
    for _ in range(3):
        weights = [x * x for x in weights]
    total = sum(weights[1:], weights[0] + 1e-6)
    terms = [w * at.log_radius for w, at in zip(weights, scales, strict=True)]
    log_radius = sum(terms[1:], terms[0] + 1e-6 * scales[0].log_radius) / total
    anchor = _stretch(scale(way, (1.5 / distance).clamp(max=1.0)), spacing)
    assert frangi is not None
    return (score, distance.clamp(max=3.0), log_radius, frangi), unit(axis), anchor
