"""The front-end of the models of release 0.2.0. Stored models use it, and "vessels3d".

Their network has no head for the body, and needed two more rules: a second look at each picture,
and help at the border.
"""

from collections.abc import Sequence
from dataclasses import replace

from torch import Tensor

from curvnet.fields import Evidence
from curvnet.frontends.handover import HandoverConstants
from curvnet.frontends.pyramid import Level
from curvnet.frontends.shipped.front_end import GeneralConstants, ShippedFrontEnd
from curvnet.frontends.statistics.levels import Levels

_VOLUME = GeneralConstants(
    boldness=0.9, full_radius=0.8, full_caution=0.55, coarse_caution=0.8, in_pairs=True
)


class EarlierFrontEnd(ShippedFrontEnd):
    has_body = False
    defaults = {  # noqa: RUF012
        2: (GeneralConstants(), HandoverConstants()),
        3: (_VOLUME, HandoverConstants(votes=(0.0, 0.0))),
    }

    def _seen(self, axis: int, grey: Tensor, unit: Tensor) -> Evidence:
        found = super()._seen(axis, grey, unit)
        if self.dimensions == 3:
            return found
        # A flipped picture would not do: the network's grid would then start at a tile's far end.
        other, names = self._run_with_axis_first(1 - axis, grey, unit), ("unary", "scale", "anchor")
        return replace(found, **{x: (getattr(found, x) + getattr(other, x)) / 2 for x in names})

    def _level_evidence(self, image: Tensor, level: Level, levels: Levels) -> Evidence:
        found = super()._level_evidence(image, level, levels)
        depths = [self.constants.border // k for k in level.factors]
        return replace(found, unary=_extended_to_border(found.unary, found.direction, depths))


def _extended_to_border(unary: Tensor, direction: Tensor, depths: Sequence[int]) -> Tensor:
    """Extend curves to the image's border, where the network sees too little to find them.

    Over the last `depths` voxels of each axis, a voxel takes the λ of its inner neighbour if that
    is lower. The less squarely the curve there heads for the border, the more is added to it.
    """
    unary = unary.clone()
    for axis, (size, depth) in enumerate(zip(unary.shape[2:], depths, strict=True), 2):
        for k in range(depth if size > 4 * depth else 0, 0, -1):
            for inner, outer in ((k, k - 1), (size - 1 - k, size - k)):
                heading = direction.detach().narrow(axis, inner, 1).square()
                slant = 1 - heading[:, axis - 2, None] / (heading.sum(1, keepdim=True) + 1e-9)
                carried = unary.narrow(axis, inner, 1) + 5 * slant
                part = unary.narrow(axis, outer, 1)
                part.copy_(part.clone().minimum(carried))
    return unary
