"""The front-end of the models of release 0.2.0. Only stored models use it.

Their network has no head for the body, and needed more rules, by these `GeneralConstants`:

- A picture gets a second look, transposed.
- With `in_pairs`, thick slices are also seen averaged in pairs, where a fibre that is smeared over
  slices looks more like a tube. That view may only lower λ, since it hides thin and short curves.
  `paired_off_crest` narrows it to one slice.
- `thick_cost` is added to λ where a vessel is too thick for the level, in full from 1.2 times the
  largest radius that the level sees well.
- Curves are carried on over the last `border` full-size voxels, where the network is unsure.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from torch import Tensor

from curvnet.fields import Evidence, spacing_of
from curvnet.frontends.filters.resizing import shrunk
from curvnet.frontends.handover import HandoverConstants
from curvnet.frontends.pyramid import Level
from curvnet.frontends.shipped.front_end import ShippedFrontEnd
from curvnet.frontends.shipped.rules import GeneralConstants
from curvnet.frontends.shipped.slices import pairing, slice_axis, unpaired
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

    def _first_axis(self, steps: Sequence[float]) -> int:
        return slice_axis(steps)

    def _pairing(self) -> list[int]:
        spacing = spacing_of(self.spacing, self.dimensions)
        return pairing(spacing) if self.constants.in_pairs else super()._pairing()

    def _seen(
        self, axis: int, image: Tensor, levels: Levels, level: Level, blurs: Mapping[float, Tensor]
    ) -> Evidence:
        unit = self._unit(levels, level)
        found = self._both_ways(axis, image[:, 0], unit, blurs)
        if level.shrink > 1 or 2 not in self._pairing():
            return found
        paired = self._run_with_axis_first(axis, shrunk(image, self._pairing())[:, 0], unit).unary
        paired = unpaired(paired, 2 + axis, image.shape[2 + axis], self.constants.paired_off_crest)
        return replace(found, unary=found.unary.minimum(paired))

    def _both_ways(
        self, axis: int, grey: Tensor, unit: Tensor, blurs: Mapping[float, Tensor]
    ) -> Evidence:
        found = self._run_with_axis_first(axis, grey, unit, blurs)
        if self.dimensions == 3:
            return found
        # A flipped picture would not do: the network's grid would then start at a tile's far end.
        other, names = (
            self._run_with_axis_first(1 - axis, grey, unit, blurs),
            ("unary", "scale", "anchor"),
        )
        return replace(found, **{x: (getattr(found, x) + getattr(other, x)) / 2 for x in names})

    def _level_evidence(self, image: Tensor, level: Level, levels: Levels) -> Evidence:
        found = super()._level_evidence(image, level, levels)
        if level != self.pyramid()[-1]:
            assert found.scale is not None and found.spacing is not None
            widest = self._radius_limits()[1] * min(found.spacing)
            too_thick = (5 * found.scale.detach() / widest - 5).clamp(0, 1)
            found = replace(found, unary=found.unary + self.constants.thick_cost * too_thick)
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
