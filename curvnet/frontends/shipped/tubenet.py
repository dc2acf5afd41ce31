"""The network of the shipped models. It counts in voxels, and finds radii of up to about ten."""

import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import interpolate

from curvnet.fields import Evidence, full_precision
from curvnet.frontends.filters.hessian import axis_of
from curvnet.frontends.filters.scale_space import blurred, round_blurs
from curvnet.frontends.shipped.bricks import Look, in_bricks
from curvnet.frontends.shipped.convolving import ByKernel, Convolve, by_torch, is_for_kernel
from curvnet.kernels.components import Vector, scale
from curvnet.kernels.stages import run_on_grids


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
        is_fast = is_for_kernel(self, (self.down, self.widen, self.up), inputs[0])
        if look and is_fast and (found := in_bricks(self._evidence, inputs, look, self.stride)):
            return found
        # With the channels last in memory, the convolutions are several times as fast.
        inputs = torch.stack(inputs, -1).movedim(-1, 1)
        return self._evidence(inputs, ByKernel() if is_fast else by_torch, hidden)

    def _evidence(self, x: Tensor, conv: Convolve, hidden: list[Tensor] | None = None) -> Evidence:
        x, d, skips = conv(self.stem, x.to(self.stem.weight.dtype), None), x.ndim - 2, []
        for down in self.down:
            skips.append(x)
            x = _through(down, x, conv)
        for widen, up in zip(self.widen[:0:-1], self.up[:0:-1], strict=True):
            x = _through(up, conv(widen, x, skips.pop()), conv)
        if hidden is not None:
            hidden.append(x)
        half = _pointwise(self.shape_head, x)
        x = _pointwise(self.head, _through(self.up[0], conv(self.widen[0], x, skips.pop()), conv))
        with full_precision(x) as x:
            x, half = x.contiguous(), half.to(x.dtype).contiguous()
            shape = torch.stack(run_on_grids(_radius_and_direction, *half.unbind(1)), 1)
            shape = interpolate(shape, scale_factor=2.0)[:, :, *map(slice, x.shape[2:])]
            unary = x[:, :1] + self.constants.start_unary
            body = x[:, 1 + d :] if x.shape[1] > 1 + d else None
            return Evidence(
                unary, shape[:, 1:], scale=shape[:, :1], anchor=x[:, 1 : 1 + d], body=body
            )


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
