"""What goes into the layer and what comes out.

`S` is the spatial shape and `D` its length. Vector components follow array order, (y, x) or
(z, y, x). A position is index × spacing, with the first pixel's centre at 0.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import KW_ONLY, dataclass, fields, replace
from typing import TypeGuard

import numpy as np
import torch
from torch import Tensor

from curvnet.batching import Batched, register_with_torch
from curvnet.kernels.tables import grid_positions


@register_with_torch
@dataclass(frozen=True, eq=False)
class Evidence(Batched):
    """What a filter or a network says about each pixel. This is the input of `CurvatureLayer`.

    It holds a batch of B images or volumes. S is their shape, ``(H, W)`` or ``(Z, H, W)``, and D is
    their number of axes, 2 or 3. Vectors follow the order of the array's axes, (y, x) or (z, y, x).
    Physical units are those of `spacing`, and so pixels by default. All tensors lie on one device,
    and all but `mask` hold floats.

    ``evidence[k]`` gives item k as a batch of one. A slice, a list or a mask gives several.

    Attributes:
        unary: The cost of calling a pixel part of a curve, the paper's λ, shape ``(B, 1, *S)``. It
            is negative where a curve is likely. Minus a network's logit will do.
        direction: Which way the curve runs there, the paper's g, shape ``(B, D, *S)``. For a
            sheet it is the normal. Its sign does not matter. Its length is the confidence, and 0
            means that the direction is unknown.
        scale: The structure's radius in physical units, shape ``(B, 1, *S)``, or None. The layer
            multiplies its `sigma` by this, so it may move the axis of a thick vessel farther.
        anchor: The vector from the pixel's centre to where the curve seems to pass, in physical
            units, shape ``(B, D, *S)``. The layer keeps the curve near that place. With None, it
            keeps it near the pixel's centre.
        mask: Which pixels the layer works on, its *sites*, as booleans of shape ``(B, 1, *S)``. The
            others get a probability of 0, so a sparse mask saves time. None means all pixels.
        spacing: The size of a pixel along each axis, as D positive numbers. None means 1 for each.
        body: The logit that the pixel lies inside a vessel, on its axis or not, shape
            ``(B, 1, *S)``, or None. The layer does not use it.

    Example:
        Evidence for a horizontal line along row 4. With no iterations the layer only turns each
        cost into a probability, 1 / (1 + exp(`unary`)).

        >>> import torch
        >>> import curvnet
        >>> unary = torch.full((1, 1, 9, 20), 3.0)
        >>> unary[..., 4, :] = -3
        >>> direction = torch.zeros(1, 2, 9, 20)
        >>> direction[:, 1] = 1  # (y, x) = (0, 1)
        >>> evidence = curvnet.Evidence(unary, direction)
        >>> q = curvnet.CurvatureLayer(iterations=0)(evidence).q
        >>> [round(x, 2) for x in q[0, 0, 3:6, 10].tolist()]  # rows 3, 4 and 5
        [0.05, 0.95, 0.05]
    """

    unary: Tensor
    direction: Tensor
    _: KW_ONLY
    scale: Tensor | None = None
    anchor: Tensor | None = None
    mask: Tensor | None = None
    spacing: Sequence[float] | None = None
    body: Tensor | None = None

    def __post_init__(self) -> None:
        scalars = "scale", "mask", "body"
        _check_fields(self, "unary", vectors=("direction", "anchor"), scalars=scalars)


@register_with_torch
@dataclass(frozen=True, eq=False)
class Estimate(Batched):
    """Where the curves are and which way they run, at each pixel.

    This is what `CurvatureLayer` and the detectors return. Its `q` marks centre-lines, and not
    the whole width of a vessel. Draw them with `rasterize`, or pass it to `trace` for a graph.

    It holds a batch of B images or volumes. S is their shape, ``(H, W)`` or ``(Z, H, W)``, and D is
    their number of axes, 2 or 3. Vectors follow the order of the array's axes, (y, x) or (z, y, x).
    A position is index × `spacing`, with the first pixel's centre at 0. The fields of the pixels
    are tensors of floats on one device.

    ``estimate[k]`` gives item k as a batch of one. A slice, a list or a mask gives several.

    Attributes:
        q: The probability that the pixel lies on a curve, from 0 to 1, shape ``(B, 1, *S)``.
        tangent: The curve's direction, as a unit vector of either sign, shape ``(B, D, *S)``. For a
            sheet it is the normal. It means little where `q` is low.
        point: The position of the curve near this pixel, finer than a pixel, shape ``(B, D, *S)``.
            It is the paper's p_i: the point of the fitted tangent line that is nearest to the
            pixel's centre, or to the evidence's `anchor` if there was one.
        radius: The structure's radius in the units of `spacing`, shape ``(B, 1, *S)``. It is the
            evidence's `scale`, and None if that was.
        curvature: 1 / the radius of the curve's bend, in the units of `spacing` and never negative,
            shape ``(B, 1, *S)``. A layer with ``curvature="cocircular"`` gives it for curves.
            Otherwise it is None.
        spacing: The size of a pixel along each axis, as D positive numbers. None means 1 for each.
        free_energy: The quantity that the layer lowers, at the start and after each iteration that
            ran, shape ``(B, iterations + 1)``. None unless the layer has ``record_energy=True``.
        image: The input in grey, negated if its vessels are dark, shape ``(B, 1, *S)``, or None.
            `VesselDetector` and the shipped models give it, and `trace` measures radii and finds
            cell bodies in it.
        tracing: The `max_gap` and `min_length` that `trace` takes by default, shape ``(B, 2)``, or
            None. A tuned model gives them, and may add its `join` as a third column.
        body: The probability that the pixel lies inside a vessel, shape ``(B, 1, *S)``, or None.
            The shipped models give it. `Result.segmentation` makes a mask of it.

    Example:
        A horizontal line passes a quarter of a pixel below the centres of row 4.

        >>> import torch
        >>> import curvnet
        >>> unary = torch.full((1, 1, 9, 20), 10.0)
        >>> unary[..., 4, :] = -10
        >>> direction, anchor = torch.zeros(2, 1, 2, 9, 20)
        >>> direction[:, 1], anchor[:, 0] = 1, 0.25
        >>> estimate = curvnet.CurvatureLayer()(curvnet.Evidence(unary, direction, anchor=anchor))
        >>> round(estimate.q[0, 0, 4, 10].item(), 2)
        1.0
        >>> [round(x, 2) for x in estimate.point[0, :, 4, 10].tolist()]  # (y, x)
        [4.25, 10.0]
        >>> [round(x, 2) for x in estimate.tangent[0, :, 4, 10].abs().tolist()]
        [0.0, 1.0]
    """

    q: Tensor
    tangent: Tensor
    point: Tensor
    _: KW_ONLY
    radius: Tensor | None = None
    curvature: Tensor | None = None
    spacing: Sequence[float] | None = None
    free_energy: Tensor | None = None
    image: Tensor | None = None
    tracing: Tensor | None = None
    body: Tensor | None = None
    _FLAT = "free_energy", "tracing"

    def __iter__(self) -> Iterator[Tensor]:
        """The fields, and then the geometry in a form that can be averaged. See `from_windows`."""
        yield from super().__iter__()
        offset = self.point - pixel_centres(self.q, self.spacing)
        square = (self.tangent[:, None] * self.tangent[:, :, None]).flatten(1, 2)
        # A curve is less exact near a window's border.
        index = pixel_centres(self.q, None)
        depth = index.minimum(index.flip(list(range(2, index.ndim)))).amin(1, keepdim=True)
        weight = self.q * ((depth + 1) / 8).clamp(max=1) ** 2
        yield torch.cat([weight, weight * offset, weight * square], 1)

    def __post_init__(self) -> None:
        scalars = "radius", "curvature", "image", "body"
        _check_fields(self, "q", vectors=("tangent", "point"), scalars=scalars)

    def rasterize(self, scale: float = 1) -> Tensor:
        """Draw the curves as a thin map of probabilities, at any resolution.

        Each pixel's probability `q` is written into the pixel that holds its `point`. Where several
        land in one pixel, the largest stays (Marin et al., section 5.1). Pixels on both sides of a
        curve land on it, so the map is thinner than `q`. Points outside the image are left out.

        Args:
            scale: How many times finer than the input the map is, a finite number above 0. It
                covers the same area. Above 2 the curves become dotted, and `trace` serves better.

        Returns:
            The map, shape ``(B, 1, *S)`` with each size in S multiplied by `scale` and rounded. It
            is 0 where no point lands. Gradients reach `q`, but not `point`.

        Example:
            Three pixels in a row all place the curve at x = 1.25.

            >>> import torch
            >>> import curvnet
            >>> q = torch.tensor([0.5, 0.75, 0.25]).view(1, 1, 1, 3)
            >>> tangent, point = torch.zeros(2, 1, 2, 1, 3)
            >>> tangent[:, 0], point[:, 1] = 1, 1.25
            >>> estimate = curvnet.Estimate(q, tangent, point)
            >>> estimate.rasterize()[0, 0].tolist()
            [[0.0, 0.75, 0.0]]
            >>> estimate.rasterize(scale=2)[0, 0, 1].tolist()
            [0.0, 0.0, 0.0, 0.75, 0.0, 0.0]
        """
        if not 0 < scale < math.inf:
            raise ValueError(f"scale is {scale}: pass a positive number, such as 2")
        return self._rasterized(self.q[:, 0], scale)

    def _rasterized(self, q: Tensor, scale: float) -> Tensor:
        """`rasterize` for any values ``(B, *S)`` of any type in place of q."""
        shape = q.shape[1:]
        sizes = [max(1, round(size * scale)) for size in shape]
        place = torch.zeros_like(q, dtype=torch.long)
        for axis, step in enumerate(spacing_of(self.spacing, len(shape))):
            from_edge = self.point[:, axis].detach() / step + 0.5
            index = (from_edge * (sizes[axis] / shape[axis])).floor()
            q = q.where((index >= 0) & (index < sizes[axis]), 0)
            place.mul_(sizes[axis]).add_(index.nan_to_num_().clamp_(0, sizes[axis] - 1).long())
        mask = q.new_zeros(q.shape[0], math.prod(sizes))
        mask = mask.scatter_reduce_(1, place.flatten(1), q.flatten(1), "amax")
        return mask.view(q.shape[0], 1, *sizes)


def from_windows(parts: Sequence[Tensor]) -> Estimate:
    """An estimate from the tuple into which MONAI blends those of its sliding windows.

    A window's points count from its own corner, and its tangents may have either sign. So neither
    can be averaged, but the offsets from the pixels can, and the tangents' outer products.
    """
    *own, geometry = (x.detach().as_subclass(Tensor).float() for x in parts)
    named, d = Estimate._named(own), geometry.ndim - 2
    _, offset, square = (geometry / geometry[:, :1].clamp(min=1e-30)).split([1, d, d * d], 1)
    rows = square.unflatten(1, (d, d))
    longest = rows.diagonal(0, 1, 2).argmax(-1)[:, None, None].expand_as(rows[:, :1])
    tangent = torch.nn.functional.normalize(rows.gather(1, longest)[:, 0], dim=1)
    point = pixel_centres(offset, named.get("spacing")) + offset
    return replace(Estimate(**named), tangent=tangent, point=point)


def is_from_windows(value: object) -> TypeGuard[tuple[Tensor, ...]]:
    is_tensors = isinstance(value, tuple) and all(isinstance(x, Tensor) for x in value)
    return isinstance(value, tuple) and is_tensors and len(value) == len(fields(Estimate)) + 1


def as_array(values: object) -> np.ndarray:
    """An array from anything like one, such as a tensor on a GPU or with gradients."""
    if isinstance(values, Tensor):
        values = (values.float() if values.dtype == torch.bfloat16 else values).numpy(force=True)
    return np.asarray(values)


def cropped(evidence: Evidence, box: Sequence[slice]) -> Evidence:
    """The evidence inside a box, which has one slice for each spatial axis."""
    return evidence._map(lambda x: x[:, :, *box])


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
    return grid_positions(like, like.shape[2:], spacing_of(spacing, like.ndim - 2))


@contextmanager
def full_precision(tensor: Tensor) -> Iterator[Tensor]:
    """Give the tensor as float32 or wider, with autocast off.

    Half precision has too few digits to hold a position to a fraction of a pixel.
    """
    kind = tensor.device.type
    # Enter an autocast block only if needed: an exported program that holds one cannot be loaded.
    is_on = kind != "meta" and torch.is_autocast_enabled(kind)
    with torch.autocast(kind, enabled=False) if is_on else nullcontext():
        yield tensor.to(torch.promote_types(tensor.dtype, torch.float32))


def check_floating(name: str, tensor: object, remedy: str = "convert it with .float()") -> None:
    if not isinstance(tensor, Tensor):
        raise TypeError(f"{name} is a {type(tensor).__name__}: pass a tensor (torch.as_tensor)")
    if not tensor.is_floating_point():
        raise TypeError(f"{name} is {tensor.dtype}, not floating point: {remedy}")


def _order(dimensions: int) -> str:
    return "(y, x)" if dimensions == 2 else "(z, y, x)"


def _check_fields(
    owner: Batched, lead: str, vectors: Sequence[str], scalars: Sequence[str]
) -> None:
    """Check that each field has the type, shape and device that go with the field named `lead`."""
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
