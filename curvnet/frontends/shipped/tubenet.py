"""The network of the shipped models. It counts in voxels, and finds radii of up to about ten."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import interpolate, linear, pad

from curvnet.fields import Evidence, full_precision
from curvnet.frontends.filters.hessian import axis_of
from curvnet.frontends.filters.scale_space import blurred, round_blurs
from curvnet.frontends.shipped.bricks import Convolve, Look, in_bricks
from curvnet.kernels import winograd
from curvnet.kernels.components import Vector, scale
from curvnet.kernels.stages import holds_data, is_cpu_no_grad, on_cpu, run_on_grids

# The head works on about this many voxels of half the resolution at a time.
CELLS_AT_ONCE = 1024
# For fewer features than this, torch's own convolution is done sooner than Winograd's.
FEWEST_VALUES = 1 << 16


class TubeNetConstants(NamedTuple):
    """The constants of `TubeNet`. Each blur is a σ in voxels.

    Attributes:
        fine_blur: The network's first input is the image minus this blur. It stays usable close to
            a bright speck, which spoils the second.
        wide_blur: Its second input is the image minus this blur.
        contrast_blur: Its third input is the second, divided by its own mean size under this blur.
        start_unary: Added to the network's λ. Few pixels lie on a structure, so an untrained
            network should find none.
    """

    fine_blur: float = 1.5
    wide_blur: float = 5.0
    contrast_blur: float = 4.0
    start_unary: float = 3.0


class TubeNet(nn.Module):
    """A U-Net that does little at full resolution, where a volume would cost most.

    It has no normalising layers, so that an image gives the same in any tile and in any batch.

    Args:
        widths: The channels at each level, two levels at least. Each halves the resolution.
        bodies: Whether it also says which pixels lie inside a vessel.
    """

    constants = TubeNetConstants()

    def __init__(self, dimensions: int, widths: Sequence[int], bodies: bool = False) -> None:
        super().__init__()
        if len(widths) < 2 or min(widths) < 1:
            raise ValueError(f"widths is {widths}: pass two or more channel counts, as in (16, 32)")
        flat = dimensions == 2
        conv, widen = (nn.Conv2d, nn.ConvTranspose2d) if flat else (nn.Conv3d, nn.ConvTranspose3d)

        def plain(width: int) -> list[nn.Module]:
            return [conv(width, width, 3, 1, 1), nn.ReLU(inplace=True)]

        self.stem = conv(3, widths[0], 3, 1, 1)
        self.down, self.widen, self.up = nn.ModuleList(), nn.ModuleList(), nn.ModuleList()
        for level, (fine, coarse) in enumerate(itertools.pairwise(widths)):
            costly = level == 0 and not flat
            work = plain(coarse) if costly else [_Residual(conv, coarse)]
            self.down.append(nn.Sequential(conv(fine, coarse, 2, 2), nn.ReLU(inplace=True), *work))
            self.widen.append(widen(coarse, fine, 2, 2))
            self.up.append(nn.Identity() if costly else nn.Sequential(*plain(fine)))
        self.head = conv(widths[0], 1 + dimensions + bodies, 1)
        # The radius and the direction change slowly, so they are predicted at half the resolution.
        self.shape_head = conv(widths[1], 1 + dimensions * (dimensions + 1) // 2, 1)
        self.stride = 2 ** len(self.down)

    def forward(
        self,
        grey: Tensor,
        unit: Tensor,
        hidden: list[Tensor] | None = None,
        blurs: Mapping[float, Tensor] | None = None,
        look: Look | None = None,
    ) -> Evidence:
        """The evidence for ``(B, *S)``. Each item is divided by its `unit`, roughly its noise.

        Args:
            hidden: The features at half the resolution are appended to it.
            blurs: `grey` after the constants' first two blurs, if that is known.
            look: Where vessels are possible, so that the rest need not be searched.
        """
        own = self.constants
        with full_precision(grey) as grey:
            blurs = blurs or round_blurs(grey, own[:2])
            fine, wide = blurs[own.fine_blur], blurs[own.wide_blur]
            fine, wide, size = run_on_grids(_details, grey, fine, wide, unit)
            inputs = run_on_grids(_inputs, fine, wide, blurred(size, own.contrast_blur))
            del fine, wide, size
        cubes = (x for x in self.modules() if x is not self.stem and any(getattr(x, "padding", ())))
        look = look if look and all(winograd.suits(x, grey) for x in cubes) else None
        if look and (found := in_bricks(self._evidence, inputs, look, self.stride)) is not None:
            return found
        # With the channels last in memory, the convolutions are several times as fast.
        inputs = torch.stack(inputs, -1).movedim(-1, 1)
        return self._evidence(inputs, _convolved, hidden)

    def _evidence(self, x: Tensor, conv: Convolve, hidden: list[Tensor] | None = None) -> Evidence:
        """`conv` runs each convolution but the widening ones."""
        x, skips, sizes = conv(self.stem, x.to(self.stem.weight.dtype), None), [], []
        for down in self.down:
            sizes.append(x.shape[2:])
            skips.append(_padded_to_even(x))
            x = _through(down, skips[-1], conv)
        for level in range(len(skips) - 1, 0, -1):
            x = _cropped(_added(self.widen[level](x), skips.pop()), sizes[level])
            x = _through(self.up[level], x, conv)
        if hidden is not None:
            hidden.append(x)
        half, d = _pointwise(self.shape_head, x), x.ndim - 2
        if isinstance(self.up[0], nn.Identity) and is_cpu_no_grad(x, self.head.weight):
            x = _cropped(self._head_by_slices(x, skips.pop()), sizes[0])
        else:
            x = _cropped(_added(self.widen[0](x), skips.pop()), sizes[0])
            x = _pointwise(self.head, _through(self.up[0], x, conv))
        with full_precision(x) as x:
            x, half = x.contiguous(), half.to(x.dtype).contiguous()
            shape = torch.stack(run_on_grids(_radius_and_direction, *half.unbind(1)), 1)
            shape = _cropped(interpolate(shape, scale_factor=2.0), sizes[0])
            unary = x[:, :1] + self.constants.start_unary
            body = x[:, 1 + d :] if x.shape[1] > 1 + d else None
            return Evidence(
                unary, shape[:, 1:], scale=shape[:, :1], anchor=x[:, 1 : 1 + d], body=body
            )

    def _head_by_slices(self, x: Tensor, skip: Tensor) -> Tensor:
        """The last widening and the head for a volume, worked out a few slices at a time.

        That is faster, since those fit in the CPU's cache and the whole volume does not.
        """
        widen, head = self.widen[0], self.head
        assert isinstance(widen, nn.ConvTranspose3d)
        assert widen.bias is not None and head.bias is not None
        weight, bias = widen.weight.permute(2, 3, 4, 1, 0).flatten(0, 3), widen.bias.repeat(8)
        result, (rows, columns) = x.new_empty(len(head.bias), skip[:, 0].numel()), x.shape[3:]
        count = max(1, CELLS_AT_ONCE // (rows * columns))
        slices = x.movedim(1, -1).flatten(0, 1).split(count)
        pairs = skip.movedim(1, -1).reshape(-1, 2, rows, 2, columns, 2, skip.shape[1]).split(count)
        parts = result.split(8 * count * rows * columns, 1)
        for cells, pair, part in zip(slices, pairs, parts, strict=True):
            cells = linear(cells, weight, bias).unflatten(-1, (2, 2, 2, -1))
            wide = (pair + cells.permute(0, 3, 1, 4, 2, 5, 6)).relu_().reshape(-1, skip.shape[1])
            part.copy_(torch.addmm(head.bias[:, None], head.weight.flatten(1), wide.T))
        return result.view(-1, len(x), *skip.shape[2:]).transpose(0, 1)


class _Residual(nn.Module):
    def __init__(self, conv: type[nn.Conv2d | nn.Conv3d], width: int) -> None:
        super().__init__()
        self.first, self.second = conv(width, width, 3, 1, 1), conv(width, width, 3, 1, 1)
        nn.init.zeros_(self.second.weight)

    def forward(self, x: Tensor, conv: Convolve) -> Tensor:
        return conv(self.second, conv(self.first, x, None), x)


def _through(layers: nn.Module, x: Tensor, conv: Convolve) -> Tensor:
    """`conv` includes the ReLU. Those modules only keep the numbers of the stored weights."""
    for layer in layers.children():
        if not isinstance(layer, nn.ReLU):
            x = layer(x, conv) if isinstance(layer, _Residual) else conv(layer, x, None)
    return x


def _convolved(layer: Any, x: Tensor, skip: Tensor | None) -> Tensor:
    if winograd.suits(layer, x) and x.numel() >= FEWEST_VALUES:
        return winograd.convolved(layer, x, winograd.dense_patches((len(x), *x.shape[2:])), skip)
    return layer(x).relu_() if skip is None else _added(layer(x), skip)


def _added(x: Tensor, skip: Tensor) -> Tensor:
    """On a GPU, one kernel does both steps."""
    if on_cpu(x) or not holds_data(x) or x.requires_grad or x.stride() != skip.stride():
        return x.add_(skip).relu_()
    axis = 1 if x.is_contiguous() else -1
    total = run_on_grids(_rectified_sum, x.movedim(1, axis), skip.movedim(1, axis))
    return total.movedim(axis, 1)


def _rectified_sum(x: Tensor, skip: Tensor) -> Tensor:
    return (x + skip).clamp(min=0.0)


def _pointwise(head: nn.Conv2d | nn.Conv3d, x: Tensor) -> Tensor:
    """A convolution of size 1, as a matrix product. Torch's own would first copy all of `x`."""
    assert head.bias is not None
    weight = head.weight.flatten(1).expand(x.shape[0], -1, -1)
    return torch.baddbmm(head.bias[:, None], weight, x.flatten(2)).unflatten(2, x.shape[2:])


def _details(grey: Tensor, fine: Tensor, wide: Tensor, unit: Tensor) -> Vector:
    wide = (grey - wide) / unit
    return (grey - fine) / unit, wide, wide.abs()


def _inputs(fine: Tensor, wide: Tensor, size: Tensor) -> Vector:
    return _half_asinh(fine), _half_asinh(wide), wide / (2 * size + 0.3)


def _half_asinh(x: Tensor) -> Tensor:
    size = (x.abs() + (x * x + 1).sqrt()).log() / 2
    return size.where(x >= 0, -size)


def _radius_and_direction(log_radius: Tensor, *lower: Tensor) -> Vector:
    return 0.25 + log_radius.clamp(max=3.5).exp(), *scale(*axis_of(lower))


def _padded_to_even(x: Tensor) -> Tensor:
    """Pad by one voxel each axis whose size is odd."""
    ends = [n for size in reversed(x.shape[2:]) for n in (0, size % 2)]
    return pad(x, ends) if any(ends) else x


def _cropped(x: Tensor, shape: Sequence[int]) -> Tensor:
    return x[:, :, *map(slice, shape)]
