"""A cost for curves that are very faint beside the rest of a volume.

The network finds every curve that it can see, but people who label scans leave out the faintest.
"""

from collections.abc import Mapping
from typing import NamedTuple

from torch import Tensor, nn
from torch.nn.functional import interpolate

from curvnet.kernels.stages import run_on_grids
from curvnet.kernels.windows import largest_within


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

    def forward(
        self,
        unary: Tensor,
        blurs: Mapping[float, Tensor],
        span: Tensor,
        filled: Tensor,
        radius: Tensor,
        across: int | None,
    ) -> Tensor:
        """λ with the cost added, shape ``(B, *S)``.

        Args:
            blurs: The volume after each of the constants' blurs.
            span: The range of intensities that a curve's contrast is compared with, ``(B, 1)``.
            filled: The share of that range that a vessel of this `radius` can show.
            across: The axis along which to look for echoes, or None to look for none.
        """
        own = self.constants
        sharp, soft, ground = (blurs[x] for x in own.blurs)
        depth, height, width = soft.shape[1:]
        darkest = -soft.detach()[:, None, ::2, ::2, ::2]
        darkest = largest_within(darkest, 2 * sum(own.ground_steps) + 1)
        darkest = interpolate(darkest, scale_factor=2.0)[:, 0, :depth, :height, :width]
        constants = own.darkest_share, own.faint_share, own.faint_cost, own.faint_most
        cost = run_on_grids(
            _with_faint, unary, sharp, soft, ground, darkest, span, filled, *constants
        )
        if across is None:
            return cost
        sharp = sharp.detach()
        window = [1 + 2 * sum(own.echo_steps) * (axis == across) for axis in range(3)]
        ends = [largest_within(x[:, None], window)[:, 0] for x in (-sharp, sharp)]
        echo = own.echo_share, own.echo_radius, own.echo_cost
        return run_on_grids(_with_echo, cost, sharp, *ends, radius.detach(), *echo)


def _with_faint(
    so_far: Tensor,
    sharp: Tensor,
    soft: Tensor,
    ground: Tensor,
    minus_darkest: Tensor,
    span: Tensor,
    filled: Tensor,
    darkest_share: float,
    faint_share: float,
    cost: float,
    most: float,
) -> Tensor:
    top = sharp.clamp(min=soft)
    height = (top - ground).clamp(min=darkest_share * (top + minus_darkest))
    share = height / (faint_share * span * filled).clamp(min=1e-30)
    return so_far + (-cost * share.clamp(min=1e-3, max=1.0).log()).clamp(max=most)


def _with_echo(
    so_far: Tensor,
    value: Tensor,
    minus_low: Tensor,
    high: Tensor,
    radius: Tensor,
    share: float,
    widest: float,
    cost: float,
) -> Tensor:
    """A voxel may be an echo from `share` of the brightest on, and surely is at half of that."""
    limit = share * (high + minus_low)
    surely = (2 * (limit - (value + minus_low)) / limit.clamp(min=1e-30)).clamp(min=0.0, max=1.0)
    return so_far + (cost * surely).where(radius < widest, 0.0)
