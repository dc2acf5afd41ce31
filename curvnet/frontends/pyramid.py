"""Finding thick vessels by running a front-end again on shrunk copies of the image.

A thick vessel is thin in a shrunk copy. The image and its copies are the levels of a pyramid.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from curvnet.fields import Evidence, cropped, pixel_centres
from curvnet.frontends.filters.resizing import enlarged, shrunk
from curvnet.frontends.handover import Handover, LevelView
from curvnet.frontends.statistics.levels import at_voxels
from curvnet.kernels.blocks import Box, size_of, whole_of, within
from curvnet.kernels.stages import holds_data, is_cpu_no_grad, run_on_grids
from curvnet.kernels.tables import numbers
from curvnet.kernels.windows import dilated, largest_within

# A λ so high that the pixel stays unlikely, however well its neighbours line up.
RULED_OUT = 20.0
# No level finds a radius of more than this many of its own voxels.
LARGEST_LEVEL_RADIUS = 10


class Level(NamedTuple):
    """One copy of the image.

    Attributes:
        shrink: How many times larger its finest spacing is than the scan's. The scan itself has 1.
        factors: How many of the scan's voxels it averages along each axis. Across thick slices that
            is fewer, so that the copy's voxels are closer to cubes.
        least: The least radius that this level is used for, in the scan's unit.
        most: The largest such radius.
    """

    shrink: int
    factors: tuple[int, ...]
    least: float
    most: float


def levels_for(
    spacing: Sequence[float], radii: Sequence[float], handover: float, top: float, ratio: int
) -> list[Level]:
    """The levels that are needed to cover the least to the largest of `radii`, finest first.

    Args:
        handover: The radius, in a level's own voxels, from which the next level takes over.
        top: If the largest radius is at most this many of a level's voxels, that level is the last.
        ratio: How many times smaller each level is than the one before.
    """
    levels: list[Level] = []
    pixel, shrink, least = min(spacing), 1, 0.0
    if not 0.2 <= radii[-1] / pixel <= 200:
        raise ValueError(
            f"the largest of radii is {radii[-1] / pixel:.3g} voxels: "
            "give radii in the units of spacing, between 0.2 and 200 voxels"
        )
    while True:
        last = radii[-1] <= top * shrink * pixel * (1 + 1e-6)
        factors = [2 ** max(0, round(math.log2(shrink * pixel / step))) for step in spacing]
        most = radii[-1] if last else handover * shrink * pixel
        if last or most > radii[0]:
            levels.append(Level(shrink, tuple(factors), least if levels else 0.0, most))
        if last:
            return levels
        shrink, least = shrink * ratio, most


def through_pyramid(
    look: Callable[[Tensor, Level], Evidence],
    image: Tensor,
    box: Box | None,
    *,
    levels: Sequence[Level],
    spacing: tuple[float, ...],
    contexts: Sequence[int],
    stride: int = 1,
    handover: Handover | None = None,
    finest: Sequence[int] | None = None,
    on_coarse_level: Callable[[Evidence, Level, Box], None] | None = None,
) -> Evidence:
    """Combine the evidence of all levels on the grid of an image ``(B, C, *S)``, or a box of it.

    Args:
        look: Gives a level's evidence, with a scale and an anchor, from its copy of the image.
        contexts: For each level, how many of its voxels `look` must see around the box.
        stride: What `look` sees must start at a multiple of this many of the level's voxels.
        handover: Decides between two levels that both see a vessel. Without it, the shrunk level's
            thick vessel always wins.
        finest: The factors by which `look` itself shrinks the full-size level, if it does.
        on_coarse_level: Is called with each shrunk level's evidence, the level, and where the box
            lies in that evidence once it is enlarged to full size.
    """
    shape, result = image.shape[2:], None
    finer: tuple[Tensor | None, Sequence[int], Box] = None, (), ()
    box = box or whole_of(shape)
    for level, context in zip(levels, contexts, strict=True):
        factors = finest if finest and level.shrink == 1 else level.factors
        seen = tuple(
            slice(
                max(0, x.start - context * k) // (stride * k) * stride * k,
                # An even size saves a network from padding its widest layer.
                min(n, math.ceil((x.stop / k + context) / 2) * 2 * k),
            )
            for x, k, n in zip(box, factors, shape, strict=True)
        )
        part, inner = image[:, :, *seen], within(box, seen)
        if level.shrink == 1:
            fine = look(part, level)
            result, finer = cropped(fine, inner), (fine.body, level.factors, seen)
            continue
        if result is None:
            result = _empty_evidence(image[:, :1, *box], spacing)
        copy = shrunk(part, level.factors)
        coarse = look(copy, level)
        if on_coarse_level:
            on_coarse_level(coarse, level, inner)
        vote = handover.vote(coarse, level.shrink) if handover else None
        agreement, weight = None, handover.constants.body_weight if handover else 0.0
        if handover and finer[0] is not None:
            agreement = _agreement(finer[0], finer[1], finer[2], level.factors, seen)
        fields = coarse.unary, coarse.scale, agreement, float(weight), float(level.least)
        unary, thick = run_on_grids(_agreed, *fields)
        coarse, finer = replace(coarse, unary=unary), (coarse.body, level.factors, seen)
        is_none = holds_data(thick) and not thick.any()
        if handover and holds_data(thick) and not is_none:
            views = LevelView(result, image[:, :, *box]), LevelView(coarse, copy)
            thick = handover.taken_over(*views, level.factors, inner, level.least)
            is_none = not thick.any()
        if vote is not None:
            result = replace(result, unary=result.unary - enlarged(vote, level.factors, inner))
        if not is_none:
            kept = handover.constants.kept_inside if handover else 0.0
            result = _overlaid(result, coarse, thick.bool(), level, inner, spacing, kept)
    assert result is not None
    return result


def _agreed(
    unary: Tensor, radius: Tensor, agreement: Tensor | None, weight: float, least: float
) -> tuple[Tensor, Tensor]:
    """The new λ, and a field that is 0 but at likely voxels of more than the least radius."""
    unary = unary if agreement is None else unary - weight * agreement
    return unary, (-unary).clamp(min=0.0).where(radius > least, 0.0)


def _sureness(logit: Tensor) -> Tensor:
    return 2 * logit.sigmoid() - 1


def _agreement(
    body: Tensor, own: Sequence[int], covered: Box, factors: Sequence[int], seen: Box
) -> Tensor:
    """A finer level's body on a coarser level's grid: 1 inside, -1 outside, and 0 where unknown.

    The finer level has the factors `own` and lies over the box `covered` of the image.
    """
    small = shrunk(
        run_on_grids(_sureness, body), [k // j for k, j in zip(factors, own, strict=True)]
    )
    ends: list[int] = []
    for there, here, k, size in zip(covered, seen, factors, small.shape[2:], strict=True):
        before = (there.start - here.start) // k
        ends = [before, -(-(here.stop - here.start) // k) - before - size, *ends]
    return pad(small, ends) if any(ends) else small


def within_radii(evidence: Evidence, radii: Sequence[float]) -> Evidence:
    """Raise λ where the radius lies clearly outside the range."""
    assert evidence.scale is not None
    beyond = (radii[0] / evidence.scale).maximum(evidence.scale / radii[-1])
    return replace(evidence, unary=evidence.unary + 40 * (beyond - 1.15).clamp(0, 1))


def _interpolated(field: Tensor, place: Tensor) -> Tensor:
    """Interpolate a field ``(C, *S)`` linearly at fractional indices ``(N, D)``.

    `grid_sample` would do the same, but has no deterministic gradient on CUDA.
    """
    last = numbers(place, tuple(size - 1 for size in field.shape[1:]))
    place = place.clamp(min=0).minimum(last).T
    low = place.floor()
    ends = torch.stack([low, (low + 1).minimum(last[:, None])], 1).long()
    shares, total = torch.stack([1 - (place - low), place - low], 1), field.new_zeros(())
    for corner in itertools.product((0, 1), repeat=len(place)):
        index = [x[k] for x, k in zip(ends, corner, strict=True)]
        weight = reduce(torch.mul, (x[k] for x, k in zip(shares, corner, strict=True)))
        total = total.addcmul(at_voxels(field, index), weight)
    return total


def _empty_evidence(like: Tensor, spacing: tuple[float, ...]) -> Evidence:
    zero = torch.zeros_like(like)
    vector = zero.expand(-1, len(spacing), *zero.shape[2:])
    return Evidence(
        zero + RULED_OUT, vector, scale=zero + min(spacing), anchor=vector, spacing=spacing
    )


def _overlaid(
    fine: Evidence,
    coarse: Evidence,
    thick: Tensor,
    level: Level,
    box: Box,
    spacing: tuple[float, ...],
    kept_inside: float,
) -> Evidence:
    """Draw the axes of the `thick` vessels in `coarse` into `fine`, as lines one voxel wide.

    `fine` covers only the `box` of the area that `coarse` covers.
    """
    assert fine.scale is not None and fine.anchor is not None and coarse.scale is not None
    known = holds_data(thick)

    # The thin curves that a finer level sees inside a thick vessel are only its texture and its
    # walls, so they are erased.
    steps = [step * k for step, k in zip(spacing, level.factors, strict=True)]
    depth = depth_in_vessels(coarse, thick, steps)
    inside = enlarged(depth, level.factors, box, smoothly=True) > 0
    is_kept = fine.scale > 0.6 * level.least
    if kept_inside:
        widest = largest_within(coarse.scale.detach() * thick, LARGEST_LEVEL_RADIUS + 1)
        widest = enlarged(widest, level.factors, box)
        is_kept = is_kept & (fine.scale > kept_inside * widest)
    unary = fine.unary.where(~inside | is_kept, RULED_OUT)
    # Where nothing else needs the finer levels' fields, they are drawn into.
    fields = [unary] + [
        x
        if is_cpu_no_grad(x, coarse.unary) and 0 not in x.stride()
        else x.clone(memory_format=torch.contiguous_format)
        for x in (fine.scale, fine.direction, fine.anchor)
    ]
    beside = largest_within(thick.to(unary.dtype), 3).byte()
    near = enlarged(beside, level.factors, box).bool()
    axes, grid = _weighted_axis_fields(coarse, thick, steps), size_of(box)
    for item in range(len(unary)):
        if known:
            index = near[item, 0].nonzero()
        else:
            index = torch.cartesian_prod(*(torch.arange(n, device=near.device) for n in grid))
        corner, factors = (unary.new_tensor(x) for x in ([x.start for x in box], level.factors))
        drawn, taken = _axes_at(axes[item], (index + corner + 0.5) / factors - 0.5, steps, spacing)
        at: tuple[int | slice | Tensor, ...] = (item, slice(None), *index.T)
        for field, new in zip(fields, drawn.split([1, 1, len(grid), len(grid)]), strict=True):
            field[at] = new.where(taken, field[at])
    unary, radius, direction, anchor = fields
    body = fine.body
    if coarse.body is not None:
        # A wall is seldom round, so the coarse body counts some way beyond the radius.
        around = largest_within((depth > 0).to(depth.dtype), 5) > 0
        body = coarse.body.where(around, -RULED_OUT)
        body = enlarged(body, level.factors, box, smoothly=True)
        body = body if fine.body is None else body.maximum(fine.body)
    return replace(fine, unary=unary, direction=direction, scale=radius, anchor=anchor, body=body)


def depth_in_vessels(coarse: Evidence, thick: Tensor, steps: Sequence[float]) -> Tensor:
    """How deep a voxel lies in a thick vessel: above 0 inside one, and below 0 outside.

    It is the largest value of radius² − distance² over all voxels on a thick axis.
    """
    assert coarse.scale is not None and coarse.anchor is not None
    room = (coarse.scale - coarse.anchor.square().sum(1, keepdim=True).sqrt()).detach()
    depth = (room.relu() + min(steps) / 4).square().where(thick, -((6 * min(steps)) ** 2))
    window = range(-LARGEST_LEVEL_RADIUS, LARGEST_LEVEL_RADIUS + 1)
    return dilated(depth, [[-((k * step) ** 2) for k in window] for step in steps])


def _weighted_axis_fields(coarse: Evidence, thick: Tensor, steps: Sequence[float]) -> Tensor:
    """The fields of the thick axes, in a form that can be interpolated.

    The channels are the mask `thick`, a weight that is 0 off the axes, and each field times that
    weight. Dividing by the interpolated weight then gives a mean over the axes alone.
    """
    assert coarse.scale is not None and coarse.anchor is not None
    tangent = coarse.direction * (coarse.direction.square().sum(1, keepdim=True) + 1e-12).rsqrt()
    point = coarse.anchor + pixel_centres(coarse.unary, steps)
    # Tangents of opposite sign would cancel in a mean. Their outer products are the same for both.
    outer = (tangent[:, :, None] * tangent[:, None]).flatten(1, 2)
    unary = (2 * coarse.unary).clamp(min=-6.0)
    fields = [torch.ones_like(unary), unary, coarse.scale, point, outer]
    weight = (1 - 2 * coarse.unary.sigmoid()) * thick
    return torch.cat([thick.to(weight.dtype), torch.cat(fields, 1) * weight], 1)


def _axes_at(
    axes: Tensor, place: Tensor, steps: Sequence[float], spacing: Sequence[float]
) -> tuple[Tensor, Tensor]:
    """The evidence of the thick axes at N places, given as coarse indices ``(N, D)``.

    It gives λ, radius, direction and anchor as channels, shape ``(C, N)``, and a mask of the places
    that are near enough to an axis for those to be used.
    """
    d, sums = len(steps), _interpolated(axes, place)
    share, means = sums[0], sums[2:] / (sums[1] + 1e-9)
    unary, radius, point, outer = means.split([1, 1, d, d * d])
    outer = outer.unflatten(0, (d, d))
    longest = outer.diagonal().argmax(1).expand(1, d, -1)
    tangent = outer.gather(0, longest)[0]
    tangent = tangent * (tangent.square().sum(0) + 1e-12).rsqrt()
    to_axis = point - place.T * place.new_tensor(steps)[:, None]
    to_axis = to_axis - tangent * (to_axis * tangent).sum(0)
    voxels = ((to_axis / place.new_tensor(spacing)[:, None]).square().sum(0) + 1e-12).sqrt()
    unary = unary + (12 * (voxels - 0.8).relu() + 60 * (0.2 - share).relu()).clamp(max=RULED_OUT)
    return torch.cat([unary, radius, tangent, to_axis]), (share > 0.02)[None]
