"""The ways to run the network's convolutions: by torch, or by the CPU's own kernel."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from curvnet.kernels import convolution
from curvnet.kernels.convolution import RowGrid
from curvnet.kernels.stages import holds_data, is_for_loops, on_cpu, run_on_grids

Convolve = Callable[[Any, Tensor, Tensor | None], Tensor]
"""Gives ``relu(layer(x) + skip)`` from those three, and may overwrite `skip`."""

# For fewer features than this, torch is done before the kernel is set up.
FEWEST_VALUES = 1 << 15


def by_torch(layer: Any, x: Tensor, skip: Tensor | None) -> Tensor:
    if layer.stride[0] == 2 and not layer.transposed:
        ends = [n for size in reversed(x.shape[2:]) for n in (0, size % 2)]
        x = pad(x, ends) if any(ends) else x
    x = layer(x)
    return x.relu_() if skip is None else _added(x[:, :, *map(slice, skip.shape[2:])], skip)


def _added(x: Tensor, skip: Tensor) -> Tensor:
    """On a GPU, one kernel does both steps."""
    if on_cpu(x) or not holds_data(x) or x.requires_grad or x.stride() != skip.stride():
        return (skip + x).relu_()
    axis = 1 if x.is_contiguous() else -1
    total = run_on_grids(_rectified_sum, x.movedim(1, axis), skip.movedim(1, axis))
    return total.movedim(axis, 1)


def _rectified_sum(x: Tensor, skip: Tensor) -> Tensor:
    return (x + skip).clamp(min=0.0)


def is_for_kernel(network: nn.Module, parts: Sequence[nn.Module], x: Tensor) -> bool:
    """Whether the kernel can run all convolutions in these parts of a network, for this input."""
    if not is_for_loops(x) or x.dtype != torch.float32 or torch.is_autocast_enabled("cpu"):
        return False
    layers = (y for part in parts for y in part.modules() if hasattr(y, "kernel_size"))
    # Under `torch.func`, the weights are wrapped and no longer parameters.
    is_plain = all(type(y) is nn.Parameter for y in network.parameters())
    is_learning = torch.is_grad_enabled() and any(y.requires_grad for y in network.parameters())
    return is_plain and not is_learning and all(map(convolution.suits, layers))


class ByKernel:
    """A `Convolve` for one run of the network."""

    def __init__(self) -> None:
        self._rows: dict[tuple[int, ...], RowGrid] = {}

    def __call__(self, layer: Any, x: Tensor, skip: Tensor | None) -> Tensor:
        if x.numel() < FEWEST_VALUES or not convolution.suits(layer):
            return by_torch(layer, x, skip)
        return convolution.convolved(layer, x, *self.rows_of(layer, x, skip), skip)

    def rows_of(self, layer: Any, x: Tensor, skip: Tensor | None) -> tuple[RowGrid, RowGrid]:
        """Those of the input and of the result."""
        sizes = [-(-n // layer.stride[0]) for n in x.shape[2:]] if skip is None else skip.shape[2:]
        shapes = (len(x), *x.shape[2:]), (len(x), *sizes)
        self._rows |= {own: self.laid_out(own) for own in {*shapes} - self._rows.keys()}
        return self._rows[shapes[0]], self._rows[shapes[1]]

    def laid_out(self, shape: tuple[int, ...]) -> RowGrid:
        return RowGrid(shape)
