"""The stage that weighs the Hessians of all scales at one voxel."""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

from torch import Tensor

from curvnet.frontends.hessian import bright_ridge
from curvnet.frontends.stencils import Around
from curvnet.kernels.components import TINY, Matrix, Scalar, Vector, dot, map_leaves, scale, unit


class Scale(NamedTuple):
    """One scale. Intensities have shape ``(B, 1)``, in units of the scan's range."""

    log_radius: float
    width: tuple[float, ...]
    """The effective σ along each axis, in voxels."""
    noise: Tensor
    common: Tensor
    rare: Tensor
    """Responses that noise often and hardly ever reaches. They are read as 0 and 1."""
    faintest: Tensor
    """The least response that matters beside the scan's strongest structure."""


class Reading(NamedTuple):
    merit: Tensor
    clarity: Tensor
    distance: Tensor
    axis: Vector
    way: Vector


def weigh_scales(
    views: tuple[Around, ...],
    scales: tuple[Scale, ...],
    peak: Tensor,
    sensitivity: float,
    spacing: tuple[float, ...],
    plate: bool,
    crest: float,
    overshadow: float,
) -> tuple[Vector, Vector, Vector]:
    """The features, direction and anchor at the scale with the surest response, finest first."""
    readings, strengths, responses, vesselness = [], [], [], []
    valley: Scalar = 0.0
    for view, at in zip(views, scales, strict=True):
        ridge = bright_ridge(*_normalised(view, at.width), plate)
        way = stretch(ridge.way, at.width)
        distance = (dot(way, way) + TINY).sqrt()
        strengths.append(ridge.shape * ridge.size)
        # Beside a tube and along a step edge the Hessian is a ridge's, but the crest is far away.
        aside = (distance - 0.9).clamp(min=0.0) / (at.width[-1] * 0.7 + 0.3)
        response = (strengths[-1] * (-aside * aside).exp() - valley).clamp(min=0.0)
        responses.append(response)
        # Seen from afar two thin vessels are one thick one, but a finer scale sees the dip between.
        valley = ((negated_laplacian(view, at.width) + at.noise * 2) * -3).clamp(min=valley)
        physical = [w * step / spacing[-1] for w, step in zip(at.width, spacing, strict=True)]
        axis = stretch(ridge.axis, [1 / x for x in physical] if plate else physical)
        clarity = ((response - at.common) / (at.rare - at.common)).clamp(min=0.0)
        readings.append(Reading(response - at.noise, clarity, distance, axis, way))
        relative = ridge.size * 2 / peak
        vesselness.append(ridge.shape * (1 - (-2 * relative * relative).exp()))
    best, strongest = reduce(_surer, readings), _largest(strengths)
    contrast = _largest(
        [
            response / (at.faintest + (strongest - strength) * overshadow)
            for response, strength, at in zip(responses, strengths, scales, strict=True)
        ]
    )
    on_crest = ((crest - best.distance) * 5 + 0.5).clamp(min=0.0, max=1.0)
    features = (
        best.clarity.clamp(max=contrast) * on_crest * sensitivity,
        best.distance.clamp(max=3.0),
        _log_radius(strengths, strongest, scales),
        _largest(vesselness),
    )
    anchor = stretch(scale(best.way, (1.5 / best.distance).clamp(max=1.0)), spacing)
    return features, unit(best.axis), anchor


def bend(views: tuple[Around, ...], widths: tuple[tuple[float, ...], ...], unit: Tensor) -> Vector:
    """The negated Laplacian at each scale, and then the largest of them."""
    bends = [negated_laplacian(*scale) * unit for scale in zip(views, widths, strict=True)]
    return *bends, _largest(bends)


def negated_laplacian(view: Around, width: tuple[float, ...]) -> Tensor:
    terms = [
        ((view.centre - before) + (view.centre - after)) * (w * w)
        for (before, after), w in zip(view.sides, width, strict=True)
    ]
    return sum(terms[1:], terms[0])


def stretch(vector: Vector, factors: Sequence[float]) -> Vector:
    return tuple(x * factor for x, factor in zip(vector, factors, strict=True))


def _normalised(view: Around, width: tuple[float, ...]) -> tuple[Vector, Matrix]:
    """The slope times σ and the Hessian times σ², which makes scales comparable."""
    hessian = tuple(
        stretch(row, [w * other for other in width])
        for row, w in zip(view.hessian(), width, strict=True)
    )
    return stretch(view.slope(), width), hessian


def _surer(one: Reading, other: Reading) -> Reading:
    better = other.merit > one.merit
    return map_leaves(lambda a, b: a.where(better, b), other, one)


def _largest(values: list[Tensor]) -> Tensor:
    return reduce(lambda a, b: a.clamp(min=b), values)


def _log_radius(strengths: list[Tensor], strongest: Tensor, scales: tuple[Scale, ...]) -> Tensor:
    """The strength is near symmetric about the true radius on a log scale: a mean interpolates."""
    weights = [x / (strongest + 1e-6) for x in strengths]
    for _ in range(3):
        weights = [x * x for x in weights]
    weights[0] = weights[0] + 1e-6
    terms = [w * at.log_radius for w, at in zip(weights, scales, strict=True)]
    return sum(terms[1:], terms[0]) / sum(weights[1:], weights[0])
