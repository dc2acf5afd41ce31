"""Combining the Hessians of all scales at each voxel into one response, direction and radius.

A scale is one width of blur, which responds most to vessels of one radius.
"""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

from torch import Tensor

from curvnet.frontends.filters.hessian import LEAST_CURVATURE, bright_ridge
from curvnet.frontends.filters.stencils import Around
from curvnet.kernels.components import (
    TINY,
    Matrix,
    Scalar,
    Vector,
    dot,
    map_leaves,
    scale,
    stretch,
    unit,
)
from curvnet.kernels.stages import Run, is_cpu_no_grad, run_eagerly, run_stage, run_stages


class Scale(NamedTuple):
    """One scale. Its intensities have shape ``(B, 1)``, and are in units of the scan's range.

    Attributes:
        log_radius: The log of the radius that it responds to most, in voxels.
        width: The σ of its blur along each axis, in voxels, with that of the voxel itself.
        noise: The standard deviation of the noise at this scale.
        common: A response that noise often reaches. It counts as a clarity of 0.
        rare: A response that noise hardly ever reaches. It counts as a clarity of 1.
        faintest: The least response that matters beside the scan's strongest structure.
    """

    log_radius: float
    width: tuple[float, ...]
    noise: Tensor
    common: Tensor
    rare: Tensor
    faintest: Tensor


class Reading(NamedTuple):
    """What one scale sees at a voxel.

    Attributes:
        above_noise: The response minus the noise. The scale with the most is used.
        clarity: How clearly the response stands out of the noise. See `Scale`.
        distance: The length of `to_crest`, in voxels.
        axis: The direction along a tube, or the normal of a plate.
        to_crest: The vector from the voxel to the ridge's highest line, in voxels.
    """

    above_noise: Tensor
    clarity: Tensor
    distance: Tensor
    axis: Vector
    to_crest: Vector


class FinerScales(NamedTuple):
    """What the finer scales have shown.

    Attributes:
        best: The reading of the scale whose response is furthest above its noise.
        valley: The deepest dark gap that any of them has seen at this voxel.
        vesselness: The largest of their values of Frangi's vesselness.
    """

    best: Reading
    valley: Tensor
    vesselness: Tensor


class Weighing(NamedTuple):
    """The settings of `weigh_scales`. `VesselnessFrontEnd` and its constants explain them."""

    scales: tuple[Scale, ...]
    peak: Tensor
    sensitivity: float
    spacing: tuple[float, ...]
    plate: bool
    crest: float
    overshadow: float
    steady: bool = False


def weigh_scales(views: tuple[Around, ...], how: Weighing) -> Matrix:
    """The features, direction and anchor from all scales.

    Without gradients on a CPU, one kernel for all scales is fastest. Otherwise each scale gets its
    own, since Triton would take minutes to compile the backward pass of the large one.
    """
    if is_cpu_no_grad(views, how):
        return run_stage(_in_one_kernel, views, how)
    return run_stages("auto", _scale_by_scale, views, how)


def _in_one_kernel(views: tuple[Around, ...], how: Weighing) -> Matrix:
    return _scale_by_scale(run_eagerly, views, how)


def _scale_by_scale(run: Run, views: tuple[Around, ...], how: Weighing) -> Matrix:
    """Add the scales one by one, finest first, and then combine them."""
    finer, sizes = None, []
    for view, at in zip(views, how.scales, strict=True):
        finer, *size = run(
            _add_scale, finer, view, at, how.peak, how.spacing, how.plate, how.steady
        )
        sizes.append(size)
    strengths, responses = zip(*sizes, strict=True)
    return run(_combine_scales, finer, strengths, responses, how)


def _add_scale(
    finer: FinerScales | None,
    view: Around,
    at: Scale,
    peak: Tensor,
    spacing: tuple[float, ...],
    plate: bool,
    steady: bool,
) -> tuple[FinerScales, Tensor, Tensor]:
    """Add one scale to what the finer ones have shown, and give its strength and its response.

    The strength says how ridge-like the Hessian is. The response is what is left of that once a
    distant crest and a dark gap at a finer scale have counted against it.
    """
    valley: Scalar = 0.0 if finer is None else finer.valley
    ridge = bright_ridge(*_normalised(view, at.width), plate, steady)
    to_crest, strength = stretch(ridge.to_crest, at.width), ridge.shape * ridge.size
    distance = (dot(to_crest, to_crest) + TINY).sqrt()
    # Beside a tube, and along a step edge, the Hessian also looks like a ridge's. There the crest
    # is far away, so the response fades with the distance to it.
    off_crest = (distance - 0.9).clamp(min=0.0) / (at.width[-1] * 0.7 + 0.3)
    response = (strength * (-off_crest * off_crest).exp() - valley).clamp(min=0.0)
    # Two thin vessels side by side look like one thick vessel after a wide blur. A narrower blur
    # shows the dark gap between them, so its depth is subtracted from all wider responses.
    dip = ((negated_laplacian(view, at.width) + at.noise * 2) * -3).clamp(min=valley)
    physical = [w * step / spacing[-1] for w, step in zip(at.width, spacing, strict=True)]
    axis = stretch(ridge.axis, [1 / x for x in physical] if plate else physical)
    clarity = ((response - at.common) / (at.rare - at.common)).clamp(min=0.0)
    best = Reading(response - at.noise, clarity, distance, axis, to_crest)
    relative = ridge.size * 2 / peak
    vesselness = ridge.shape * (1 - (-2 * relative * relative).exp())
    if finer is not None:
        is_better = best.above_noise > finer.best.above_noise
        best = map_leaves(lambda new, old: new.where(is_better, old), best, finer.best)
        vesselness = finer.vesselness.clamp(min=vesselness)
    return FinerScales(best, dip, vesselness), strength, response


def _combine_scales(
    finer: FinerScales, strengths: Vector, responses: Vector, how: Weighing
) -> Matrix:
    """The four features, the unit direction and the anchor, once all scales are added."""
    best, strongest = finer.best, _largest(strengths)
    contrast = _largest(
        [
            response / (at.faintest + (strongest - strength) * how.overshadow)
            for response, strength, at in zip(responses, strengths, how.scales, strict=True)
        ]
    )
    on_crest = ((how.crest - best.distance) * 5 + 0.5).clamp(min=0.0, max=1.0)
    features = (
        best.clarity.clamp(max=contrast) * on_crest * how.sensitivity,
        best.distance.clamp(max=3.0),
        _log_radius(strengths, strongest + (LEAST_CURVATURE if how.steady else 1e-6), how.scales),
        finer.vesselness,
    )
    anchor = stretch(scale(best.to_crest, (1.5 / best.distance).clamp(max=1.0)), how.spacing)
    return features, unit(best.axis), anchor


def negated_laplacians(
    views: tuple[Around, ...], widths: tuple[tuple[float, ...], ...], unit: Tensor
) -> Vector:
    """The negated Laplacian at each scale, and then the largest of them."""
    bends = [negated_laplacian(*scale) * unit for scale in zip(views, widths, strict=True)]
    return *bends, _largest(bends)


def negated_laplacian(view: Around, width: tuple[float, ...]) -> Tensor:
    terms = [
        ((view.centre - before) + (view.centre - after)) * (w * w)
        for (before, after), w in zip(view.sides, width, strict=True)
    ]
    return sum(terms[1:], terms[0])


def _normalised(view: Around, width: tuple[float, ...]) -> tuple[Vector, Matrix]:
    """The slope times σ and the Hessian times σ², which makes scales comparable."""
    hessian = tuple(
        stretch(row, [w * other for other in width])
        for row, w in zip(view.hessian(), width, strict=True)
    )
    return stretch(view.slope(), width), hessian


def _largest(values: Sequence[Tensor]) -> Tensor:
    return reduce(lambda a, b: a.clamp(min=b), values)


def _log_radius(strengths: Vector, strongest: Tensor, scales: tuple[Scale, ...]) -> Tensor:
    """The log of the vessel's radius, as a mean over the scales that favours the strongest.

    On a log scale, the strength falls off about equally on both sides of the true radius. So the
    mean also finds radii that lie between two scales.
    """
    weights = [x / strongest for x in strengths]
    for _ in range(3):
        weights = [x * x for x in weights]
    weights[0] = weights[0] + 1e-6
    terms = [w * at.log_radius for w, at in zip(weights, scales, strict=True)]
    return sum(terms[1:], terms[0]) / sum(weights[1:], weights[0])
