"""How faint a curve is beside the others. A network finds all it can see, and people do not."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from curvnet.frontends.scale_space import blurred

# Blurs in voxels: against the noise, to fill a lumen, and for the ground.
SHARP, SOFT, WIDE = 1.0, 2.5, 5.0
# That ground rises beside a bone. So a share of the height over the darkest place counts too,
# within twice the sum of these steps.
DARKEST_SHARE, GROUND_STEPS = 0.3, (1, 2, 1)
# A scanner's side lobes lie within the sum of these many slices.
ECHO_STEPS = (1, 2, 4, 8)


def faintness(grey: Tensor, sharp: Tensor, enough: Tensor) -> Tensor:
    """The log of the factor by which the height of volumes over their ground is not `enough`.

    `sharp` is the same after a blur of `SHARP`.
    """
    soft = blurred(grey, SOFT)
    ground = soft.detach()[:, ::2, ::2, ::2].contiguous()
    for axis in (1, 2, 3):
        ground = _running(ground, axis, torch.minimum, GROUND_STEPS)
    depth, height, width = grey.shape[1:]
    ground = interpolate(ground[:, None], scale_factor=2.0)[:, 0, :depth, :height, :width]
    top = sharp.maximum(soft)
    contrast = (top - blurred(grey, WIDE)).maximum(DARKEST_SHARE * (top - ground))
    return -(contrast / enough.clamp(min=1e-30)).clamp(1e-3, 1).log()


def ghostliness(volume: Tensor, axis: int, share: float) -> Tensor:
    """From 0 to 1 as a voxel falls from this share to half of it, of the range along an axis."""
    volume = volume.detach()
    low, high = (_running(volume, axis + 1, x, ECHO_STEPS) for x in (torch.minimum, torch.maximum))
    limit = share * (high - low)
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
