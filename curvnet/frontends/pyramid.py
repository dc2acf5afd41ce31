"""Thick vessels: a front-end runs again on shrunk copies of the image, where they are thin."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import interpolate, pad

from curvnet.fields import Evidence, cropped, pixel_centres
from curvnet.frontends.handover import Handover, View
from curvnet.kernels.blocks import Box, size_of, within
from curvnet.kernels.stages import holds_data
from curvnet.kernels.tables import numbers
from curvnet.kernels.windows import largest_within

# A λ that no neighbours make up for.
NOTHING = 20.0
# No level finds a radius of more of its own voxels.
MOST_RADIUS = 10


class Level(NamedTuple):
    """One copy of the image. Lengths are in its scan's units."""

    shrink: int
    """Its finest spacing over the scan's."""
    factors: tuple[int, ...]
    """The voxels that it averages along each axis. Thick slices need less of that."""
    least: float
    most: float
    """The radii that it answers for."""


def levels_for(
    spacing: Sequence[float], radii: Sequence[float], handover: float, top: float, ratio: int
) -> list[Level]:
    """The levels for the least and the largest of `radii`, finest first.

    Args:
        handover: The radius, in a level's voxels, from which the next one takes over.
        top: The largest radius that the last level may be left with.
        ratio: How much each level shrinks the last.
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
    levels: Sequence[Level],
    spacing: tuple[float, ...],
    box: Box | None,
    contexts: Sequence[int],
    stride: int = 1,
    handover: Handover | None = None,
    finest: Sequence[int] | None = None,
    watch: Callable[[Evidence, Level, Box], None] | None = None,
) -> Evidence:
    """The evidence of all levels on the grid of an image ``(B, C, *S)``, or on a box of it.

    Args:
        look: Gives a level's evidence, with a scale and an anchor, from its copy of the image.
        contexts, stride: What `look` needs around the box on each level, and where that may start,
            in the level's voxels.
        handover: Weighs the levels against each other. Without it, a thick vessel always wins.
        finest: The factors by which `look` itself shrinks the full-size level, if it does.
        watch: Is shown each shrunk level's evidence, and where the box lies once that is enlarged.
    """
    shape, result = image.shape[2:], None
    box = box or tuple(slice(0, size) for size in shape)
    for level, context in zip(levels, contexts, strict=True):
        factors = finest if finest and level.shrink == 1 else level.factors
        seen: Any = tuple(
            slice(
                max(0, x.start - context * k) // (stride * k) * stride * k,
                # An even size saves a network from padding its widest layer.
                min(n, math.ceil((x.stop / k + context) / 2) * 2 * k),
            )
            for x, k, n in zip(box, factors, shape, strict=True)
        )
        part = image[..., *seen]
        if level.shrink == 1:
            result = cropped(look(part, level), within(box, seen))
            continue
        if result is None:
            result = _nothing(image[:, :1][..., *box], spacing)  # type: ignore[index]
        copy = shrunk(part, level.factors)
        coarse = look(copy, level)
        assert coarse.scale is not None
        if watch:
            watch(coarse, level, within(box, seen))
        thick = (coarse.unary < 0) & (coarse.scale > level.least)
        if handover and holds_data(thick) and thick.any():
            views = View(result, image[..., *box]), View(coarse, copy)  # type: ignore[index]
            thick = handover.taken_over(*views, level.factors, within(box, seen), level.least)
        if handover and (vote := handover.vote(coarse, level.shrink, level.factors)) is not None:
            result = replace(result, unary=result.unary - vote[..., *within(box, seen)])  # type: ignore[index]
        result = _overlaid(result, coarse, thick, level, within(box, seen), spacing)
    assert result is not None
    return result


def within_radii(evidence: Evidence, radii: Sequence[float]) -> Evidence:
    """Raise λ where the radius lies clearly outside the range."""
    assert evidence.scale is not None
    beyond = (radii[0] / evidence.scale).maximum(evidence.scale / radii[-1])
    return replace(evidence, unary=evidence.unary + 40 * (beyond - 1.15).clamp(0, 1))


def shrunk(image: Tensor, factors: Sequence[int]) -> Tensor:
    """Means over blocks. On CUDA, torch's pooling of volumes has no deterministic gradient."""
    for axis, factor in enumerate(factors, 2):
        whole, rest = divmod(image.shape[axis], factor)
        blocks = image.narrow(axis, 0, whole * factor).unflatten(axis, (whole, factor))
        means = blocks.mean(axis + 1)
        last = [image.narrow(axis, whole * factor, rest).mean(axis, keepdim=True)] if rest else []
        image = torch.cat([means, *last], axis) if last else means
    return image


def _interpolated(field: Tensor, place: Tensor) -> Tensor:
    """``(C, *S)`` at indices ``(N, D)``. On CUDA, `grid_sample` has no deterministic gradient."""
    last = numbers(place, tuple(size - 1 for size in field.shape[1:]))
    place = place.clamp(min=0).minimum(last).T
    low = place.floor()
    ends = torch.stack([low, (low + 1).minimum(last[:, None])], 1).long()
    shares, total = torch.stack([1 - (place - low), place - low], 1), field.new_zeros(())
    for corner in itertools.product((0, 1), repeat=len(place)):
        index: Any = (slice(None), *(x[k] for x, k in zip(ends, corner, strict=True)))
        weight = reduce(torch.mul, (x[k] for x, k in zip(shares, corner, strict=True)))
        total = total.addcmul(field[index], weight)
    return total


def _nothing(like: Tensor, spacing: tuple[float, ...]) -> Evidence:
    zero = torch.zeros_like(like)
    vector = zero.expand(-1, len(spacing), *zero.shape[2:])
    return Evidence(
        zero + NOTHING, vector, scale=zero + min(spacing), anchor=vector, spacing=spacing
    )


def _overlaid(
    fine: Evidence,
    coarse: Evidence,
    thick: Tensor,
    level: Level,
    box: Box,
    spacing: tuple[float, ...],
) -> Evidence:
    """The thick axes of `coarse` drawn thin into `fine`, which is a `box` of the same image."""
    assert fine.scale is not None and fine.anchor is not None and coarse.scale is not None
    known = holds_data(thick)
    if known and not thick.any():
        return fine

    def enlarged(mask: Tensor) -> Tensor:
        return interpolate(mask.byte(), scale_factor=level.factors)[..., *box].bool()  # type: ignore[index]

    # Inside a thick vessel, a finer level sees only its texture and its walls.
    steps = [step * k for step, k in zip(spacing, level.factors, strict=True)]
    depth = _depth(coarse, thick, steps)
    linear = "bilinear" if len(steps) == 2 else "trilinear"
    inside = interpolate(depth, scale_factor=level.factors, mode=linear)[..., *box] > 0  # type: ignore[index]
    unary = fine.unary.where(~inside | (fine.scale > 0.6 * level.least), NOTHING)
    fields = torch.cat([unary, fine.scale, fine.direction, fine.anchor], 1)
    near = enlarged(largest_within(thick.to(unary.dtype), 3))[:, 0]
    axes, grid = _axes(coarse, thick, steps), size_of(box)
    for item in range(len(fields)):
        if known:
            index = near[item].nonzero()
        else:
            index = torch.cartesian_prod(*(torch.arange(n, device=near.device) for n in grid))
        corner, factors = (unary.new_tensor(x) for x in ([x.start for x in box], level.factors))
        drawn, taken = _drawn(axes[item], (index + corner + 0.5) / factors - 0.5, steps, spacing)
        at: Any = (item, slice(None), *index.T)
        fields[at] = drawn.where(taken, fields[at])
    unary, radius, direction, anchor = fields.split([1, 1, len(grid), len(grid)], 1)
    return replace(fine, unary=unary, direction=direction, scale=radius, anchor=anchor)


def _depth(coarse: Evidence, thick: Tensor, steps: Sequence[float]) -> Tensor:
    """The most of radius² − distance² over the thick sites, which is above 0 inside a vessel."""
    assert coarse.scale is not None and coarse.anchor is not None
    room = (coarse.scale - coarse.anchor.square().sum(1, keepdim=True).sqrt()).detach()
    depth = (room.relu() + min(steps) / 4).square().where(thick, -((6 * min(steps)) ** 2))
    for axis, step in enumerate(steps, 2):
        ends = [MOST_RADIUS * (a == axis) for a in reversed(range(2, depth.ndim)) for _ in range(2)]
        near = pad(depth, ends, value=-math.inf).unfold(axis, 2 * MOST_RADIUS + 1, 1)
        squares = tuple((k * step) ** 2 for k in range(-MOST_RADIUS, MOST_RADIUS + 1))
        depth = (near.movedim(-1, 0) - numbers(depth, squares).view(-1, *[1] * depth.ndim)).amax(0)
    return depth


def _axes(coarse: Evidence, thick: Tensor, steps: Sequence[float]) -> Tensor:
    """What can be interpolated of the axes: each field times a weight, which is 0 off them."""
    assert coarse.scale is not None and coarse.anchor is not None
    tangent = coarse.direction * (coarse.direction.square().sum(1, keepdim=True) + 1e-12).rsqrt()
    point = coarse.anchor + pixel_centres(coarse.unary, steps)
    # A tangent has no sign, but its outer product with itself does not care.
    outer = (tangent[:, :, None] * tangent[:, None]).flatten(1, 2)
    fields = [
        torch.ones_like(coarse.unary),
        (2 * coarse.unary).clamp(min=-6.0),
        coarse.scale,
        point,
        outer,
    ]
    weight = (1 - 2 * coarse.unary.sigmoid()) * thick
    return torch.cat([thick.to(weight.dtype), torch.cat(fields, 1) * weight], 1)


def _drawn(
    axes: Tensor, place: Tensor, steps: Sequence[float], spacing: Sequence[float]
) -> tuple[Tensor, Tensor]:
    """λ, radius, direction and anchor ``(C, N)`` at coarse indices ``(N, D)``, and which count."""
    d, sums = len(steps), _interpolated(axes, place)
    share, (unary, radius, point, outer) = (
        sums[0],
        (sums[2:] / (sums[1] + 1e-9)).split([1, 1, d, d * d]),
    )
    outer = outer.unflatten(0, (d, d))
    longest = outer.diagonal().argmax(1).expand(1, d, -1)
    tangent = outer.gather(0, longest)[0]
    tangent = tangent * (tangent.square().sum(0) + 1e-12).rsqrt()
    way = point - place.T * place.new_tensor(steps)[:, None]
    way = way - tangent * (way * tangent).sum(0)
    voxels = ((way / place.new_tensor(spacing)[:, None]).square().sum(0) + 1e-12).sqrt()
    unary = unary + (12 * (voxels - 0.8).relu() + 60 * (0.2 - share).relu()).clamp(max=NOTHING)
    return torch.cat([unary, radius, tangent, way]), (share > 0.02)[None]
