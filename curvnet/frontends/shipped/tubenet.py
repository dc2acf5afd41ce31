"""The network of the shipped models. It counts in voxels, and finds radii of up to about ten."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import interpolate, linear, pad

from curvnet.fields import Evidence, full_precision
from curvnet.frontends.filters.hessian import axis_of
from curvnet.frontends.filters.scale_space import blurred
from curvnet.kernels.components import Vector, scale
from curvnet.kernels.stages import is_cpu_no_grad, run_small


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

    def forward(self, grey: Tensor, unit: Tensor, hidden: list[Tensor] | None = None) -> Evidence:
        """The evidence for ``(B, *S)``. Each item is divided by its `unit`, roughly its noise.

        The features at half the resolution are appended to `hidden`.
        """
        with full_precision(grey) as grey:
            x = self._inputs(grey / unit.view(-1, *[1] * (grey.ndim - 1)))
        x, skips, sizes = self.stem(x.to(self.stem.weight.dtype)).relu_(), [], []
        for down in self.down:
            sizes.append(x.shape[2:])
            skips.append(_padded_to_even(x))
            x = down(skips[-1])
        for level in range(len(skips) - 1, 0, -1):
            x = self.up[level](_cropped(self._widened(level, x, skips.pop()), sizes[level]))
        if hidden is not None:
            hidden.append(x)
        half = _pointwise(self.shape_head, x)
        if isinstance(self.up[0], nn.Identity) and is_cpu_no_grad(x, self.head.weight):
            x = _cropped(self._head_by_slices(x, skips.pop()), sizes[0])
        else:
            x = self.up[0](_cropped(self._widened(0, x, skips.pop()), sizes[0]))
            x = _pointwise(self.head, x)
        with full_precision(x) as x:
            x, half = x.contiguous(), half.to(x.dtype).contiguous()
            shape = torch.stack(run_small(_radius_and_direction, *half.flatten(2).unbind(1)), 1)
            shape = interpolate(shape.unflatten(2, half.shape[2:]), scale_factor=2.0)
            shape = _cropped(shape, sizes[0])
            unary = x[:, :1] + self.constants.start_unary
            anchor = x[:, 1 : grey.ndim]
            body = x[:, grey.ndim :] if x.shape[1] > grey.ndim else None
            return Evidence(unary, shape[:, 1:], scale=shape[:, :1], anchor=anchor, body=body)

    def _widened(self, level: int, x: Tensor, skip: Tensor) -> Tensor:
        return self.widen[level](x).add_(skip).relu_()

    def _head_by_slices(self, x: Tensor, skip: Tensor) -> Tensor:
        """The last `_widened` and the head for a volume, worked out two slices at a time.

        That is faster, since two slices fit in the CPU's cache and the whole volume does not.
        """
        widen, head = self.widen[0], self.head
        assert isinstance(widen, nn.ConvTranspose3d)
        assert widen.bias is not None and head.bias is not None
        weight, bias = widen.weight.permute(2, 3, 4, 1, 0).flatten(0, 3), widen.bias.repeat(8)
        result, (rows, columns) = x.new_empty(len(x), len(head.bias), *skip.shape[2:]), x.shape[3:]
        for item, z in itertools.product(range(len(x)), range(x.shape[2])):
            cells = linear(x[item, :, z].movedim(0, -1), weight, bias)
            cells = cells.view(rows, columns, 2, 2, 2, -1).permute(2, 0, 3, 1, 4, 5)
            pair = skip[item, :, 2 * z : 2 * z + 2].movedim(0, -1)
            wide = (pair.reshape(cells.shape) + cells).relu_().reshape(-1, pair.shape[-1])
            mixed = torch.addmm(head.bias[:, None], head.weight.flatten(1), wide.T)
            result[item, :, 2 * z : 2 * z + 2] = mixed.view(-1, *pair.shape[:-1])
        return result

    def _inputs(self, grey: Tensor) -> Tensor:
        fine, wide = (grey - blurred(grey, sigma) for sigma in self.constants[:2])
        local = wide / (2 * blurred(wide.abs(), self.constants.contrast_blur) + 0.3)
        # With the channels last in memory, the convolutions are several times as fast.
        return torch.stack([_half_asinh(fine), _half_asinh(wide), local], -1).movedim(-1, 1)


class _Residual(nn.Module):
    def __init__(self, conv: type[nn.Conv2d | nn.Conv3d], width: int) -> None:
        super().__init__()
        self.first, self.second = conv(width, width, 3, 1, 1), conv(width, width, 3, 1, 1)
        nn.init.zeros_(self.second.weight)

    def forward(self, x: Tensor) -> Tensor:
        return self.second(self.first(x).relu_()).add_(x).relu_()


def _pointwise(head: nn.Conv2d | nn.Conv3d, x: Tensor) -> Tensor:
    """A convolution of size 1, as a matrix product. Torch's own would first copy all of `x`."""
    return linear(x.movedim(1, -1), head.weight.flatten(1), head.bias).movedim(-1, 1)


def _half_asinh(x: Tensor) -> Tensor:
    """Half of asinh, which torch itself computes many times more slowly."""
    return (x.abs() + (x * x + 1).sqrt()).log().copysign(x) / 2


def _radius_and_direction(log_radius: Tensor, *lower: Tensor) -> Vector:
    return 0.25 + log_radius.clamp(max=3.5).exp(), *scale(*axis_of(lower))


def _padded_to_even(x: Tensor) -> Tensor:
    """Pad by one voxel each axis whose size is odd."""
    ends = [n for size in reversed(x.shape[2:]) for n in (0, size % 2)]
    return pad(x, ends) if any(ends) else x


def _cropped(x: Tensor, shape: Sequence[int]) -> Tensor:
    return x[:, :, *map(slice, shape)]
