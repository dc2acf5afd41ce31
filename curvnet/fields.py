"""What goes into the layer and what comes out.

`S` is the spatial shape and `D` its length. Vector components follow array order, (y, x) or
(z, y, x). A position is index × spacing, with the first pixel's centre at 0.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import KW_ONLY, dataclass
from typing import Any

import torch
from torch import Tensor

from curvnet.batching import Batched, at_home_in_torch
from curvnet.kernels.tables import ramp


@at_home_in_torch
@dataclass(frozen=True, eq=False)
class Evidence(Batched):
    """What a front-end knows about each pixel."""

    unary: Tensor
    """λ, negative where structure is likely, shape ``(B, 1, *S)``."""
    direction: Tensor
    """g, along a curve or normal to a sheet, shape ``(B, D, *S)``. Its length is the confidence."""
    _: KW_ONLY
    scale: Tensor | None = None
    """The structure's radius in physical units, shape ``(B, 1, *S)``. σ_i is sigma × scale."""
    anchor: Tensor | None = None
    """The way from the pixel's centre to the structure, in physical units, ``(B, D, *S)``."""
    mask: Tensor | None = None
    """Which pixels are sites, boolean of shape ``(B, 1, *S)``. The others get q = 0."""
    spacing: Sequence[float] | None = None
    """The size of a pixel along each axis, 1 by default."""

    def __post_init__(self) -> None:
        _check_fields(self, "unary", vectors=("direction", "anchor"), scalars=("scale", "mask"))


@at_home_in_torch
@dataclass(frozen=True, eq=False)
class Estimate(Batched):
    """A probability and a tangent for each pixel."""

    q: Tensor
    """The probability that the pixel lies on the structure, shape ``(B, 1, *S)``."""
    tangent: Tensor
    """A unit vector of either sign, shape ``(B, D, *S)``. For sheets it is the normal."""
    point: Tensor
    """p_i, the projection of the site onto its tangent, shape ``(B, D, *S)``."""
    _: KW_ONLY
    radius: Tensor | None = None
    """The evidence's scale, if it had one, shape ``(B, 1, *S)``."""
    curvature: Tensor | None = None
    """1 / the radius of the bend, in physical units and never negative, shape ``(B, 1, *S)``.
    The co-circular term gives it, for curves."""
    spacing: Sequence[float] | None = None
    free_energy: Tensor | None = None
    """On request: at the start and after each iteration, shape ``(B, iterations + 1)``."""
    image: Tensor | None = None
    """The input in grey, negated if its vessels are dark, shape ``(B, 1, *S)``. `VesselDetector`
    and the shipped models give it, and `trace` measures radii and finds somas in it."""
    tracing: Tensor | None = None
    """The `max_gap` and `min_length` that `trace` takes by default, shape ``(B, 2)``. A tuned model
    gives them."""

    def __post_init__(self) -> None:
        scalars = "radius", "curvature", "image"
        _check_fields(self, "q", vectors=("tangent", "point"), scalars=scalars)

    def rasterize(self, scale: float = 1) -> Tensor:
        """The paper's mask: q at the quantised p_i, the largest where several meet (section 5.1).

        Args:
            scale: The resolution relative to the input. The mask covers the same area.

        Returns:
            Shape ``(B, 1, *(scale × S))``, rounded. Gradients reach q.
        """
        if not 0 < scale < math.inf:
            raise ValueError(f"scale is {scale}: pass a positive number, such as 2")
        shape = self.q.shape[2:]
        sizes = [max(1, round(size * scale)) for size in shape]
        q = self.q[:, 0]
        place = torch.zeros_like(q, dtype=torch.long)
        for axis, step in enumerate(spacing_of(self.spacing, len(shape))):
            index = (
                (self.point[:, axis].detach() / step + 0.5) * (sizes[axis] / shape[axis])
            ).floor()
            q = q.where((index >= 0) & (index < sizes[axis]), 0.0)
            place.mul_(sizes[axis]).add_(index.nan_to_num_().clamp_(0, sizes[axis] - 1).long())
        mask = q.new_zeros(q.shape[0], math.prod(sizes))
        return mask.scatter_reduce(1, place.flatten(1), q.flatten(1), "amax").view(
            q.shape[0], 1, *sizes
        )


def cropped(evidence: Evidence, box: Sequence[slice]) -> Evidence:
    where: Any = (..., *box)
    return evidence._map(lambda x: x[where])


def spacing_of(spacing: Sequence[float] | None, dimensions: int) -> tuple[float, ...]:
    """A checked spacing, with its default filled in."""
    if spacing is None:
        return (1.0,) * dimensions
    steps = tuple(float(step) for step in spacing) if hasattr(spacing, "__len__") else ()
    if len(steps) != dimensions or not all(0 < step < math.inf for step in steps):
        order = _order(dimensions)
        raise ValueError(f"spacing is {spacing}: pass {dimensions} positive numbers, as {order}")
    return steps


def pixel_centres(like: Tensor, spacing: Sequence[float] | None) -> Tensor:
    """The position of each pixel of a ``(B, C, *S)`` tensor, shape ``(1, D, *S)``."""
    steps = zip(like.shape[2:], spacing_of(spacing, like.ndim - 2), strict=True)
    axes = [ramp(like, size, step) for size, step in steps]
    return torch.stack(torch.meshgrid(*axes, indexing="ij"))[None]


@contextmanager
def full_precision(tensor: Tensor) -> Iterator[Tensor]:
    """Give the tensor as float32 or wider, with autocast off: a half cannot hold a sub-pixel."""
    kind = tensor.device.type
    # An exported program does not load again if it holds such a block.
    is_on = kind != "meta" and torch.is_autocast_enabled(kind)
    with torch.autocast(kind, enabled=False) if is_on else nullcontext():
        yield tensor.to(torch.promote_types(tensor.dtype, torch.float32))


def check_floating(name: str, tensor: Any, remedy: str = "convert it with .float()") -> None:
    if not isinstance(tensor, Tensor):
        raise TypeError(f"{name} is a {type(tensor).__name__}: pass a tensor (torch.as_tensor)")
    if not tensor.is_floating_point():
        raise TypeError(f"{name} is {tensor.dtype}, not floating point: {remedy}")


def _order(dimensions: int) -> str:
    return "(y, x)" if dimensions == 2 else "(z, y, x)"


def _check_fields(owner: Any, lead: str, vectors: Sequence[str], scalars: Sequence[str]) -> None:
    first = getattr(owner, lead)
    check_floating(lead, first)
    shape = tuple(first.shape)
    if len(shape) not in (4, 5) or shape[1] != 1 or 0 in shape[2:]:
        raise ValueError(f"{lead} has shape {shape}: pass (B, 1, H, W) or (B, 1, Z, H, W)")
    dimensions = len(shape) - 2
    spacing_of(owner.spacing, dimensions)
    for name in (*vectors, *scalars):
        field = getattr(owner, name)
        if field is None and name not in ("direction", "tangent", "point"):
            continue
        if name != "mask":
            check_floating(name, field)
        elif getattr(field, "dtype", None) != torch.bool:
            raise TypeError("mask is not a boolean tensor: pass one, such as mask > 0")
        wanted = (shape[0], dimensions if name in vectors else 1, *shape[2:])
        if name in vectors and field.ndim == first.ndim and field.shape[1] != dimensions:
            kind = "an image" if dimensions == 2 else "a volume"
            raise ValueError(
                f"{name} has {field.shape[1]} channels, but {lead} {shape} is {kind}: "
                f"pass {dimensions}, in {_order(dimensions)} order"
            )
        if field.shape != wanted:
            raise ValueError(f"{name} has shape {tuple(field.shape)}: pass {wanted}, like {lead}")
        if field.device != first.device:
            raise ValueError(f"{name} is on {field.device}: move it to {first.device}, like {lead}")
