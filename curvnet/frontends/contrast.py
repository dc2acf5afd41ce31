"""How faint a curve is beside the others. A network finds all it can see, and people do not."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import interpolate

from curvnet.frontends.scale_space import blurred


class ContrastConstants(NamedTuple):
    faint_share: float = 0.027
    faint_cost: float = 4.0
    faint_most: float = 5.0
    """λ rises by the cost for each factor of e that a contrast lies below this share of the range,
    and at most by so much."""
    blurs: tuple[float, float, float] = (1.0, 2.5, 5.0)
    """In voxels: against the noise, to fill a lumen, and for the ground."""
    darkest_share: float = 0.3
    ground_steps: tuple[int, ...] = (1, 2, 1)
    """That ground rises beside a bone. So this share of the height over the darkest place counts
    too, within twice the sum of these steps."""
    echo_share: float = 0.07
    echo_steps: tuple[int, ...] = (1, 2, 4, 8)
    echo_radius: float = 3.0
    echo_cost: float = 20.0
    """A curve under this radius is a scanner's side lobe if it has no more than this share of the
    brightness within the sum of these many slices."""


class Contrast(nn.Module):
    """What is added to λ in volumes ``(B, *S)`` for being faint."""

    constants = ContrastConstants()

    def forward(self, grey: Tensor, span: Tensor, radius: Tensor, across: int | None) -> Tensor:
        """`span` is the range to compare with. Echoes are looked for along the axis `across`."""
        own = self.constants
        sharp = blurred(grey, own.blurs[0])
        share = self._height(grey, sharp) / (own.faint_share * span).clamp(min=1e-30)
        cost = (-own.faint_cost * share.clamp(1e-3, 1).log()).clamp(max=own.faint_most)
        if across is None:
            return cost
        return cost + own.echo_cost * (radius < own.echo_radius) * self._echo(sharp, across)

    def _height(self, grey: Tensor, sharp: Tensor) -> Tensor:
        """Over the ground."""
        own, (depth, height, width) = self.constants, grey.shape[1:]
        soft = blurred(grey, own.blurs[1])
        ground = soft.detach()[:, ::2, ::2, ::2].contiguous()
        for axis in (1, 2, 3):
            ground = _running(ground, axis, torch.minimum, own.ground_steps)
        ground = interpolate(ground[:, None], scale_factor=2.0)[:, 0, :depth, :height, :width]
        top = sharp.maximum(soft)
        return (top - blurred(grey, own.blurs[2])).maximum(own.darkest_share * (top - ground))

    def _echo(self, volume: Tensor, axis: int) -> Tensor:
        """From 0 to 1 as a voxel falls from the `echo_share` to half of it."""
        volume, steps = volume.detach(), self.constants.echo_steps
        low, high = (_running(volume, axis + 1, x, steps) for x in (torch.minimum, torch.maximum))
        limit = self.constants.echo_share * (high - low)
        return (2 * (limit - (volume - low)) / limit.clamp(min=1e-30)).clamp(0, 1)


def _running(
    field: Tensor, axis: int, extreme: Callable[..., Tensor], steps: Sequence[int]
) -> Tensor:
    size = field.shape[axis]
    for shift in (x for x in steps if x < size):
        before, field = field, field.clone()
        for here, there in ((0, shift), (shift, 0)):
            part = field.narrow(axis, here, size - shift)
            extreme(part, before.narrow(axis, there, size - shift), out=part)
    return field
