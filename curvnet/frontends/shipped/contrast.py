"""A cost for curves that are very faint beside the rest of a volume.

The network finds every curve that it can see, but people who label scans leave out the faintest.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import interpolate

from curvnet.frontends.filters.scale_space import blurred


class ContrastConstants(NamedTuple):
    """The constants of `Contrast`. Lengths are in voxels.

    A curve's contrast is its height above the background. An echo is a side lobe of the
    microscope's blur: a faint copy of a bright curve, a few slices above or below it.

    Attributes:
        faint_share: A curve is faint if its contrast is below this share of the scan's range.
        faint_cost: λ rises by this for each factor of e by which the contrast falls short of that.
        faint_most: The most that λ rises for being faint.
        blurs: The σ of three blurs. The first removes noise, the second fills in a hollow vessel,
            and the third gives the background.
        darkest_share: Beside something bright, such as a bone, that background is too high. So the
            contrast is at least this share of the height above the darkest place nearby.
        ground_steps: The darkest place is looked for within twice the sum of these steps.
        echo_share: A voxel may be an echo if it has less than this share of the brightness of the
            brightest voxel above or below it.
        echo_steps: That voxel is looked for within the sum of these numbers of slices.
        echo_radius: Only a curve with a smaller radius than this can be an echo.
        echo_cost: What is added to the λ of an echo.
    """

    faint_share: float = 0.027
    faint_cost: float = 4.0
    faint_most: float = 5.0
    blurs: tuple[float, float, float] = (1.0, 2.5, 5.0)
    darkest_share: float = 0.3
    ground_steps: tuple[int, ...] = (1, 2, 1)
    echo_share: float = 0.07
    echo_steps: tuple[int, ...] = (1, 2, 4, 8)
    echo_radius: float = 3.0
    echo_cost: float = 20.0


class Contrast(nn.Module):
    """The cost that is added to λ for being faint, in volumes of shape ``(B, *S)``."""

    constants = ContrastConstants()

    def forward(self, grey: Tensor, span: Tensor, radius: Tensor, across: int | None) -> Tensor:
        """The cost of each voxel, shape ``(B, *S)``.

        Args:
            span: The range of intensities that a curve's contrast is compared with.
            across: The axis along which to look for echoes, or None to look for none.
        """
        own = self.constants
        sharp = blurred(grey, own.blurs[0])
        share = self._height(grey, sharp) / (own.faint_share * span).clamp(min=1e-30)
        cost = (-own.faint_cost * share.clamp(1e-3, 1).log()).clamp(max=own.faint_most)
        if across is None:
            return cost
        return cost + own.echo_cost * (radius < own.echo_radius) * self._echo(sharp, across)

    def _height(self, grey: Tensor, sharp: Tensor) -> Tensor:
        """Each voxel's height above the background, which is its contrast."""
        own, (depth, height, width) = self.constants, grey.shape[1:]
        soft = blurred(grey, own.blurs[1])
        darkest = soft.detach()[:, ::2, ::2, ::2].contiguous()
        for axis in (1, 2, 3):
            darkest = _running_extreme(darkest, axis, torch.minimum, own.ground_steps)
        darkest = interpolate(darkest[:, None], scale_factor=2.0)[:, 0, :depth, :height, :width]
        top = sharp.maximum(soft)
        return (top - blurred(grey, own.blurs[2])).maximum(own.darkest_share * (top - darkest))

    def _echo(self, volume: Tensor, axis: int) -> Tensor:
        """How surely a voxel is an echo: 0 at `echo_share` of the brightest, 1 at half of that."""
        volume, steps = volume.detach(), self.constants.echo_steps
        low, high = (
            _running_extreme(volume, axis + 1, x, steps) for x in (torch.minimum, torch.maximum)
        )
        limit = self.constants.echo_share * (high - low)
        return (2 * (limit - (volume - low)) / limit.clamp(min=1e-30)).clamp(0, 1)


def _running_extreme(
    field: Tensor, axis: int, extreme: Callable[..., Tensor], steps: Sequence[int]
) -> Tensor:
    """The running minimum or maximum along an axis, within the sum of `steps` on either side."""
    size = field.shape[axis]
    for shift in (x for x in steps if x < size):
        before, field = field, field.clone()
        for here, there in ((0, shift), (shift, 0)):
            part = field.narrow(axis, here, size - shift)
            extreme(part, before.narrow(axis, there, size - shift), out=part)
    return field
