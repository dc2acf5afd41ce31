"""The network of the shipped models. It counts in voxels, and knows radii of up to about ten."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import interpolate, linear, pad

from curvnet.fields import Evidence, full_precision
from curvnet.frontends.hessian import axis_of
from curvnet.frontends.scale_space import blurred


class TubeNetConstants(NamedTuple):
    fine_blur: float = 1.5
    wide_blur: float = 5.0
    """The network sees the image less each of these blurs. A bright speck spoils only the wider."""
    contrast_blur: float = 4.0
    """It also sees the wider one in units of its own size over about this distance."""
    start_unary: float = 3.0
    """Few pixels lie on a structure, so λ starts here."""


class TubeNet(nn.Module):
    """A U-Net that does little at full resolution, where a volume would cost most.

    It has no normalising layers, so that an image gives the same in any tile and in any batch.

    Args:
        widths: The channels at each level, two levels at least. Each halves the resolution.
    """

    constants = TubeNetConstants()

    def __init__(self, dimensions: int, widths: Sequence[int]) -> None:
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
        self.head = conv(widths[0], 1 + dimensions, 1)
        # The radius and the direction change slowly, so half the resolution serves them.
        self.shape_head = conv(widths[1], 1 + dimensions * (dimensions + 1) // 2, 1)
        self.stride = 2 ** len(self.down)

    def forward(self, grey: Tensor, unit: Tensor) -> Evidence:
        """From ``(B, *S)``, and each item's `unit` of intensity: roughly that of its noise."""
        with full_precision(grey) as grey:
            x = self._inputs(grey / unit.view(-1, *[1] * (grey.ndim - 1)))
        x, skips = self.stem(x.to(self.stem.weight.dtype)).relu_(), []
        for down in self.down:
            skips.append(x)
            x = down(_evened(x, x, 1))
        for level in reversed(range(len(skips))):
            half, skip = x, skips.pop()
            x = self.up[level](_evened(self.widen[level](x), skip, -1).add_(skip).relu_())
        x, half = _mixed(self.head, x), _mixed(self.shape_head, half)
        with full_precision(x) as x:
            x, half = x.contiguous(), half.to(x.dtype).contiguous()
            axis, confidence = axis_of(half[:, 1:].unbind(1))
            radius = 0.25 + half[:, 0].clamp(max=3.5).exp()
            shape = torch.stack([radius, *(part * confidence for part in axis)], 1)
            shape = _evened(interpolate(shape, scale_factor=2.0), x, -1)
            unary = x[:, :1] + self.constants.start_unary
            return Evidence(unary, shape[:, 1:], scale=shape[:, :1], anchor=x[:, 1:])

    def _inputs(self, grey: Tensor) -> Tensor:
        fine, wide = (grey - blurred(grey, sigma) for sigma in self.constants[:2])
        local = wide / (2 * blurred(wide.abs(), self.constants.contrast_blur) + 0.3)
        # With the channels last in memory, the convolutions are several times as fast.
        return torch.stack([_squashed(fine), _squashed(wide), local], -1).movedim(-1, 1)


class _Residual(nn.Module):
    def __init__(self, conv: Any, width: int) -> None:
        super().__init__()
        self.first, self.second = conv(width, width, 3, 1, 1), conv(width, width, 3, 1, 1)
        nn.init.zeros_(self.second.weight)

    def forward(self, x: Tensor) -> Tensor:
        return self.second(self.first(x).relu_()).add_(x).relu_()


def _mixed(head: Any, x: Tensor) -> Tensor:
    """A convolution of size 1, for which torch itself would first copy all of `x`."""
    return linear(x.movedim(1, -1), head.weight.flatten(1), head.bias).movedim(-1, 1)


def _squashed(x: Tensor) -> Tensor:
    """Half of asinh, which torch itself computes many times more slowly."""
    return (x.abs() + (x * x + 1).sqrt()).log().copysign(x) / 2


def _evened(x: Tensor, like: Tensor, change: int) -> Tensor:
    """Add or drop a last voxel along each axis on which `like` has an odd number."""
    ends = [n for size in reversed(like.shape[2:]) for n in (0, change * (size % 2))]
    return pad(x, ends) if any(ends) else x
