"""Converts `Evidence` into the solver's input, and the solver's result into an `Estimate`.

Evidence lies on a grid of pixels. The solver works on a flat list of sites, the pixels that take
part, with lengths in units of the finest spacing.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from curvnet.energy.layouts import ChosenPixels, EveryPixel, Layout
from curvnet.energy.potentials import Energy
from curvnet.fields import Estimate, Evidence, cropped, pixel_centres, spacing_of
from curvnet.kernels import blocks
from curvnet.kernels.components import Scalar, Vector
from curvnet.kernels.stages import run_stage
from curvnet.kernels.tables import numbers

# The longest edge of a block in pixels, for 2D and 3D. On a CPU, a large grid is solved block by
# block, which bounds the memory and keeps the data in the cache.
BLOCK_EDGE = {2: 448, 3: 96}


class PackedSites(NamedTuple):
    """The fields of an `Energy`, and the colours of a `Colouring`."""

    unary: Tensor
    direction: Vector
    anchor: Vector
    stiffness: Scalar
    colour: Tensor


def sites_of(layout: Layout, evidence: Evidence, sigma: Scalar, backend: str) -> PackedSites:
    unary = evidence.unary
    spacing = spacing_of(evidence.spacing, unary.ndim - 2)
    pixel, stiffness = min(spacing), sigma**-2
    # Only `EveryPixel` needs the mask. `ChosenPixels` has left the other pixels out already.
    mask = evidence.mask if isinstance(layout, EveryPixel) else None
    if evidence.scale is not None:
        size = layout.take(evidence.scale if mask is None else evidence.scale.where(mask, 1.0))
        size = layout.pack(size, dead=1.0)[:, 0]
        stiffness = run_stage(_stiffness, size, stiffness, pixel, backend=backend)
    anchor = layout.centres(unary, [step / pixel for step in spacing])
    if evidence.anchor is not None:
        anchor = anchor.add(layout.take(evidence.anchor), alpha=1 / pixel)
    colour = layout.colours(unary)
    return PackedSites(
        packed(layout, unary)[0],
        packed(layout, evidence.direction),
        layout.pack(anchor).expand(unary.shape[0], -1, -1).unbind(1),
        stiffness,
        layout.pack(colour if mask is None else colour.where(mask, -1.0), dead=-1.0)[:, 0],
    )


def packed(layout: Layout, field: Tensor) -> Vector:
    """A field of shape ``(B, C, *S)`` as C components of shape ``(B, N)``, one value per site."""
    return layout.pack(layout.take(field)).unbind(1)


def estimate_of(layout: Layout, evidence: Evidence, found: Sequence[Vector]) -> Estimate:
    """Put the solution back on the grid. `found` is q, tangent, point and perhaps curvature."""
    if isinstance(layout, ChosenPixels):
        values = torch.stack([x for field in found for x in field], 1)
        grids = layout.put(values, *_defaults_outside_mask(evidence, len(found) > 3))
    else:
        grids = [torch.stack([layout.unpack(x) for x in field], 1) for field in found]
    return _as_estimate(evidence, *grids)


def in_blocks(
    solve: Callable[[Evidence, Tensor | None], Estimate],
    evidence: Evidence,
    fixed_q: Tensor | None,
    overlap: int,
    stride: int,
) -> Estimate:
    """``solve(evidence, fixed_q)`` block by block, without gradients.

    Blocks start at multiples of the layer's `stride`, so q is updated in the whole grid's order.
    """
    like, shape = evidence.unary, evidence.unary.shape[2:]
    spacing = spacing_of(evidence.spacing, len(shape))

    def fields_in(box: blocks.Box) -> list[Tensor]:
        solved = solve(cropped(evidence, box), None if fixed_q is None else fixed_q[:, :, *box])
        origin = [span.start * step for span, step in zip(box, spacing, strict=True)]
        point = solved.point.add_(like.new_tensor(origin).view(-1, *[1] * len(shape)))
        return [x for x in (solved.q, solved.tangent, point, solved.curvature) if x is not None]

    parts = blocks.cut(shape, [BLOCK_EDGE[len(shape)]] * len(shape), [overlap] * len(shape), stride)
    return _as_estimate(evidence, *blocks.stitched(fields_in, parts))


def as_field(q: Scalar, like: Tensor) -> Tensor:
    """A probability, given as a number or a tensor, with the shape, dtype and device of `like`."""
    if not isinstance(q, Tensor):
        if not 0 <= q <= 1:
            raise ValueError(f"fixed_q is {q}: pass a probability, from 0 to 1")
        return like.new_full((), q).expand_as(like)
    if q.shape != like.shape:
        raise ValueError(f"q has shape {tuple(q.shape)}: pass {tuple(like.shape)}, like unary")
    return q.to(like)


def in_full_precision(evidence: Evidence) -> Evidence:
    if not isinstance(evidence, Evidence):
        kind = type(evidence).__name__
        raise TypeError(f"the layer got a {kind}: pass curvnet.Evidence(unary, direction)")
    dtype = torch.promote_types(evidence.unary.dtype, torch.float32)
    return evidence._map(lambda x: x.to(dtype) if x.is_floating_point() else x)


def blank_outside_mask(evidence: Evidence) -> Evidence:
    """Zero the fields outside the mask. They may hold NaN there, which q = 0 would not cancel."""
    if (mask := evidence.mask) is None:
        return evidence
    blank = evidence._map(lambda x: x.where(mask, 0.0) if x.is_floating_point() else x)
    return replace(blank, scale=evidence.scale)


def check_values(energy: Energy, fixed_q: Tensor | None) -> None:
    """Refuse NaN and infinity. With even one, the solver would silently reject all its steps."""
    if fixed_q is not None and not ((fixed_q >= 0) & (fixed_q <= 1)).all():
        raise ValueError("fixed_q has values outside [0, 1]: pass probabilities")
    named = {
        "unary": [energy.unary],
        "direction": energy.direction,
        "anchor": energy.anchor,
        "scale": [energy.stiffness] if isinstance(energy.stiffness, Tensor) else [],
    }
    for name, field in named.items():
        # A finite sum quickly shows that all values are finite. A sum can also overflow, so the
        # values themselves are tested before an error is raised.
        if not all(math.isfinite(x.detach().sum()) or x.isfinite().all() for x in field):
            raise ValueError(f"{name} holds NaN or infinity: replace it, or leave it out by a mask")


def _stiffness(size: Tensor, stiffness: Scalar, pixel: float) -> Tensor:
    """1 / σ_i² for each site, where σ_i is the layer's sigma times the site's radius in pixels."""
    size = size / pixel
    return stiffness / (size * size).clamp(min=1e-6)


def _as_estimate(
    evidence: Evidence, q: Tensor, tangent: Tensor, point: Tensor, curvature: Tensor | None = None
) -> Estimate:
    size, spacing = evidence.scale, evidence.spacing
    return Estimate(q, tangent, point, radius=size, curvature=curvature, spacing=spacing)


def _defaults_outside_mask(evidence: Evidence, with_curvature: bool) -> list[Tensor]:
    """The values of pixels outside the mask: q = 0, any tangent, their centre and no curvature."""
    like, shape = evidence.unary, evidence.direction.shape
    first = numbers(like, (1, 0, 0)[: shape[1]]).view(-1, *[1] * shape[1])
    axis = first.expand(shape).clone(memory_format=torch.contiguous_format)
    point = pixel_centres(like, evidence.spacing).expand(shape)
    zeros = [like.new_zeros(like.shape) for _ in range(1 + with_curvature)]
    return [zeros[0], axis, point, *zeros[1:]]
