"""The stages that weigh the Hessians of all scales at one voxel."""

from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

from torch import Tensor

from curvnet.frontends.hessian import bright_ridge
from curvnet.frontends.stencils import Around
from curvnet.kernels.components import TINY, Matrix, Scalar, Vector, dot, map_leaves, scale, unit
from curvnet.kernels.stages import Run, is_plain, run_eagerly, run_stage, run_stages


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


class SoFar(NamedTuple):
    """What the finer scales have shown."""

    best: Reading
    valley: Tensor
    vesselness: Tensor


def weigh_scales(views: tuple[Around, ...], *settings: Any) -> tuple[Vector, Vector, Vector]:
    """The features, direction and anchor at the scale with the surest response. See `_in_turn`.

    One kernel for all scales is fastest on a CPU. Its adjoint would take Triton minutes to compile.
    """
    if is_plain(views, settings):
        return run_stage(_at_once, views, *settings)
    return run_stages("auto", _in_turn, views, *settings)


def _at_once(*arguments: Any) -> tuple[Vector, Vector, Vector]:
    return _in_turn(run_eagerly, *arguments)


def _in_turn(
    run: Run,
    views: tuple[Around, ...],
    scales: tuple[Scale, ...],
    peak: Tensor,
    sensitivity: float,
    spacing: tuple[float, ...],
    plate: bool,
    crest: float,
    overshadow: float,
) -> tuple[Vector, Vector, Vector]:
    """The finest scale comes first."""
    so_far, sizes = None, []
    for view, at in zip(views, scales, strict=True):
        so_far, *size = run(_read, so_far, view, at, peak, spacing, plate)
        sizes.append(size)
    strengths, responses = zip(*sizes, strict=True)
    settings = sensitivity, spacing, crest, overshadow
    return run(_conclude, so_far, strengths, responses, scales, *settings)


def _read(
    so_far: SoFar | None,
    view: Around,
    at: Scale,
    peak: Tensor,
    spacing: tuple[float, ...],
    plate: bool,
) -> tuple[SoFar, Tensor, Tensor]:
    """One more scale, with its strength and its response."""
    valley: Scalar = 0.0 if so_far is None else so_far.valley
    ridge = bright_ridge(*_normalised(view, at.width), plate)
    way, strength = stretch(ridge.way, at.width), ridge.shape * ridge.size
    distance = (dot(way, way) + TINY).sqrt()
    # Beside a tube and along a step edge the Hessian is a ridge's, but the crest is far away.
    aside = (distance - 0.9).clamp(min=0.0) / (at.width[-1] * 0.7 + 0.3)
    response = (strength * (-aside * aside).exp() - valley).clamp(min=0.0)
    # Seen from afar two thin vessels are one thick one, but a finer scale sees the dip between.
    dip = ((negated_laplacian(view, at.width) + at.noise * 2) * -3).clamp(min=valley)
    physical = [w * step / spacing[-1] for w, step in zip(at.width, spacing, strict=True)]
    axis = stretch(ridge.axis, [1 / x for x in physical] if plate else physical)
    clarity = ((response - at.common) / (at.rare - at.common)).clamp(min=0.0)
    best, relative = (
        Reading(response - at.noise, clarity, distance, axis, way),
        ridge.size * 2 / peak,
    )
    vesselness = ridge.shape * (1 - (-2 * relative * relative).exp())
    if so_far is not None:
        best, vesselness = _surer(so_far.best, best), so_far.vesselness.clamp(min=vesselness)
    return SoFar(best, dip, vesselness), strength, response


def _conclude(
    so_far: SoFar,
    strengths: Vector,
    responses: Vector,
    scales: tuple[Scale, ...],
    sensitivity: float,
    spacing: tuple[float, ...],
    crest: float,
    overshadow: float,
) -> tuple[Vector, Vector, Vector]:
    best, strongest = so_far.best, _largest(strengths)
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
        so_far.vesselness,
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


def _largest(values: Sequence[Tensor]) -> Tensor:
    return reduce(lambda a, b: a.clamp(min=b), values)


def _log_radius(strengths: Vector, strongest: Tensor, scales: tuple[Scale, ...]) -> Tensor:
    """The strength is near symmetric about the true radius on a log scale: a mean interpolates."""
    weights = [x / (strongest + 1e-6) for x in strengths]
    for _ in range(3):
        weights = [x * x for x in weights]
    weights[0] = weights[0] + 1e-6
    terms = [w * at.log_radius for w, at in zip(weights, scales, strict=True)]
    return sum(terms[1:], terms[0]) / sum(weights[1:], weights[0])
