"""The front-end of the shipped models.

One network runs on the image, and again on ever smaller copies of it, in which thick vessels are
thin. Each size is a level of the pyramid.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from curvnet.fields import Evidence, full_precision, spacing_of
from curvnet.frontends.base import SurveyedFrontEnd, check_radii, check_volume
from curvnet.frontends.filters.resizing import enlarged, shrunk
from curvnet.frontends.filters.scale_space import blurred, round_blurs
from curvnet.frontends.handover import Handover
from curvnet.frontends.pyramid import Level, levels_for, through_pyramid, within_radii
from curvnet.frontends.shipped.bricks import FEWEST_VOXELS, LOOK_BLURS, Look, cheap_look
from curvnet.frontends.shipped.contrast import Contrast
from curvnet.frontends.shipped.preferences import (
    SHRINKS,
    Features,
    Preferences,
    network_features,
    plain_features,
)
from curvnet.frontends.shipped.rules import PICTURES, VOLUMES, GeneralConstants, adjusted
from curvnet.frontends.shipped.slices import slice_axis
from curvnet.frontends.shipped.tubenet import TubeNet
from curvnet.frontends.statistics.levels import (
    Levels,
    Survey,
    at_voxels,
    block_ranges,
    sample_sites,
)
from curvnet.kernels.blocks import Box
from curvnet.kernels.stages import is_for_loops, run_small
from curvnet.kernels.tables import numbers
from curvnet.kernels.windows import largest_within

# How many voxels around a box the network must see on each level, finest first, in that level's
# voxels. The layer's margin comes on top. The last number holds for all further levels too, and
# decides how far beyond itself every tile must read.
CONTEXT = {2: (48, 48, 48, 27), 3: (4, 7, 8, 5)}
# The last level sees radii up to this many times `largest_radius`.
BEYOND_LAST_LEVEL = 2.2
# For `faintest_line`, a scan has at least this share of its range as noise.
LINE_FLOOR = 0.001
# The cheap look tells thick from thin in voxels that are up to this many times as long as wide.
MOST_STRETCH = 1.6


class ShippedFrontEnd(SurveyedFrontEnd):
    """Evidence for vessels of any width, from an image or a volume in any range.

    Args:
        dimensions: 2 or 3.
        widths: The network's channels at each of its levels.
        polarity: "bright" or "dark" structures.
        radii: The least and the largest radius, in the units of `spacing`.
        spacing: The size of a voxel.
        coarseness: Above 0 favours thick curves and those that still show in a shrunk image.
        mappings: The number of its `Preferences`.
    """

    constants: GeneralConstants
    dimensions: int
    has_walls = has_body = True
    defaults = {2: PICTURES, 3: VOLUMES}  # noqa: RUF012

    def __init__(
        self,
        dimensions: int,
        *,
        widths: Sequence[int],
        polarity: str = "bright",
        radii: Sequence[float] | None = None,
        spacing: Sequence[float] | None = None,
        coarseness: float = 0.0,
        mappings: int = 0,
    ) -> None:
        super().__init__()
        self.dimensions, self.coarseness = dimensions, coarseness
        self.spacing, self.polarity = spacing, polarity
        self.radii, self.network = check_radii(radii), TubeNet(dimensions, widths, self.has_body)
        self.constants, own = self.defaults[dimensions]
        self.handover, self.contrast = Handover(own), Contrast() if dimensions == 3 else None
        self.preferences = Preferences(mappings, widths[1]) if mappings else None
        self.bytes_per_voxel = 450 if dimensions == 2 else 330

    @property
    def stride(self) -> int:  # type: ignore[override]
        return self.network.stride * self._levels_seen()[-1].shrink

    def reach(self, dimensions: int) -> list[int]:
        last = self._levels_seen()[-1]
        return [self._context(last) * k for k in last.factors]

    def near_reach(self, dimensions: int) -> list[int]:
        return [(CONTEXT[dimensions][0] + self.network.stride // 4) * k for k in self._pairing()]

    def radius_range(self, dimensions: int) -> tuple[float, float]:
        if self.radii:
            return self.radii[0], self.radii[-1]
        return 0.0, BEYOND_LAST_LEVEL * self.constants.largest_radius * min(self.spacing or [1])

    def on_box(self, image: Tensor, statistics: Levels | None, box: Box | None) -> Evidence:
        evidence, outside, features = self._unmapped(image, statistics, box)
        if self.preferences is not None:
            evidence = replace(evidence, unary=evidence.unary + self.preferences(features()))
        evidence = within_radii(evidence, self.radii) if self.radii else evidence
        return self._ruled_out_in_padding(evidence, outside, box)

    @property
    def skips_background(self) -> bool:
        return bool(self.constants.faintest_line and self.contrast)

    def search_everywhere(self) -> None:
        self.constants = self.constants._replace(faintest_line=0.0)

    def described(self, image: Tensor) -> list[Features]:
        """What its `Preferences` see, or would see."""
        return self._unmapped(image, None, None)[2]()

    def _unmapped(
        self, image: Tensor, statistics: Levels | None, box: Box | None
    ) -> tuple[Evidence, Tensor | None, Callable[[], list[Features]]]:
        check_volume(image)
        if image.ndim - 2 != self.dimensions:
            wanted = "(B, C, H, W)" if self.dimensions == 2 else "(B, C, Z, H, W)"
            raise ValueError(f"the input has shape {tuple(image.shape)}: this model takes {wanted}")
        with full_precision(image) as image:
            grey, outside, levels = self._prepared(image, statistics)
            grey = grey - levels.low.view(-1, *[1] * self.dimensions)
        spacing = spacing_of(self.spacing, self.dimensions)
        contexts: list[Tensor] = []
        evidence = through_pyramid(
            partial(self._level_evidence, levels=levels),
            grey[:, None],
            box,
            levels=self.pyramid(),
            spacing=spacing,
            contexts=self._contexts(),
            stride=self.network.stride,
            handover=self.handover,
            finest=self._pairing(),
            on_coarse_level=partial(self._keep_context, contexts) if self.coarseness else None,
        )
        if self.coarseness:
            assert evidence.scale is not None
            size = (evidence.scale.detach() / (self.constants.middle_radius * min(spacing))).log()
            per_coarseness = sum(contexts, -self.constants.radius_weight * size)
            evidence = replace(evidence, unary=evidence.unary + self.coarseness * per_coarseness)
        return evidence, outside, partial(self._features, grey, levels, evidence, box)

    def _features(
        self, grey: Tensor, levels: Levels, evidence: Evidence, box: Box | None
    ) -> list[Features]:
        spacing = spacing_of(self.spacing, self.dimensions)
        box, axis = box or tuple(map(slice, grey.shape[1:])), 1 + slice_axis(spacing)
        span = levels.span.view(-1, *[1] * self.dimensions)
        features = [plain_features(grey / span, evidence, box, spacing)]
        for level in self._mapped_levels():
            hidden: list[Tensor] = []
            copy = shrunk(grey[:, None], level.factors)[:, 0].transpose(1, axis)
            unary = self.network(copy, self._unit(levels, level), hidden).unary
            own, unary = (x.transpose(2, 1 + axis) for x in (hidden[0], unary))
            features += network_features(own, unary, level.factors, box)
        return features

    def _mapped_levels(self) -> list[Level]:
        spacing = spacing_of(self.spacing, self.dimensions)
        every = levels_for(spacing, [0.0, 100 * min(spacing)], *self._radius_limits(), 2)
        return [x for x in every if x.shrink in SHRINKS]

    def _levels_seen(self) -> list[Level]:
        mapped = [] if self.preferences is None else self._mapped_levels()
        return sorted([*self.pyramid(), *mapped], key=lambda level: level.shrink)

    def _unit(self, levels: Levels, level: Level) -> Tensor:
        floor = float(self.constants.range_floor)
        return run_small(_noise_with_floor, levels.noise, 1 / level.shrink, levels.span, floor)

    def on_one_level(self, patches: Tensor, levels: Levels) -> Evidence:
        """The network's evidence with no adjustment, for training on patches from any one level."""
        steps = spacing_of(self.spacing, self.dimensions)
        unit = levels.noise + self.constants.range_floor * levels.span
        found = self._run_with_axis_first(slice_axis(steps), self._grey(patches), unit)
        return _in_physical_units(found, steps)

    def _keep_context(self, kept: list[Tensor], coarse: Evidence, level: Level, box: Box) -> None:
        """Append to `kept` what each unit of coarseness adds to λ from the quarter-size level."""
        if level.shrink == 4:
            own, least = self.constants, -largest_within(-coarse.unary, 3)
            wide = enlarged(least, level.factors, box, smoothly=True)
            kept.append(own.context_weight * wide.clamp(-own.most_context, own.most_context))

    def pyramid(self) -> list[Level]:
        spacing = spacing_of(self.spacing, self.dimensions)
        radii = self.radii or [0.0, self.constants.largest_radius * min(spacing)]
        return levels_for(spacing, radii, *self._radius_limits(), 2)

    def _radius_limits(self) -> tuple[float, float]:
        """The radius from which the next level takes over, and the largest that is seen well."""
        radius = max(1.0, self.handover.constants.radius)
        return radius, radius * max(1.0, self.handover.constants.still_fine)

    def _contexts(self) -> list[int]:
        return [self._context(x) for x in self.pyramid()]

    def _context(self, level: Level) -> int:
        return CONTEXT[self.dimensions][min(level.shrink.bit_length(), 4) - 1]

    def _pairing(self) -> list[int]:
        """How many voxels a second view of the full size averages along each axis."""
        return [1] * self.dimensions

    def _level_evidence(self, image: Tensor, level: Level, levels: Levels) -> Evidence:
        """The evidence of one level, from its copy of the image."""
        spacing = spacing_of(self.spacing, self.dimensions)
        steps = [step * k for step, k in zip(spacing, level.factors, strict=True)]
        thickest = self._first_axis(steps)
        wanted = [*self.network.constants[:2]]
        wanted += [*self.contrast.constants.blurs, *LOOK_BLURS] if self.contrast else []
        blurs = round_blurs(image[:, 0], wanted)
        found = self._seen(thickest, image, levels, level, blurs)
        assert found.scale is not None
        unary, filled = adjusted(found, self.constants, level.shrink)
        if self.contrast is not None:
            across = thickest if level.shrink == 1 else None
            unary = self.contrast(
                unary, blurs, levels.span, filled, found.scale[:, 0].detach(), across
            )
        return _in_physical_units(replace(found, unary=unary[:, None]), steps)

    def _first_axis(self, steps: Sequence[float]) -> int:
        """The network was trained with thick slices, and a microscope's smear, along that axis.

        The smear stays along the scan's slices on a shrunk level, whose own `steps` are near cubes.
        """
        return slice_axis(spacing_of(self.spacing, self.dimensions))

    def _seen(
        self, axis: int, image: Tensor, levels: Levels, level: Level, blurs: Mapping[float, Tensor]
    ) -> Evidence:
        look = partial(self._look, levels, level) if self._may_skip(image, level) else None
        return self._run_with_axis_first(axis, image[:, 0], self._unit(levels, level), blurs, look)

    def _may_skip(self, image: Tensor, level: Level) -> bool:
        """Only in one large volume on a CPU, and only if nothing but the vessels is wanted."""
        is_large = len(image) == 1 and image.numel() >= FEWEST_VOXELS
        is_context = level.shrink > 1 and (self.coarseness or any(self.handover.constants.votes))
        return self.skips_background and is_large and not is_context and is_for_loops(image)

    def _look(self, levels: Levels, level: Level, blurs: Mapping[float, Tensor]) -> Look:
        steps = np.multiply(spacing_of(self.spacing, self.dimensions), level.factors)
        noise = _noise_with_floor(levels.noise, 1 / level.shrink, levels.span, LINE_FLOOR)
        # A shrunk level is there for thick vessels, but in thick slices those look thin.
        only_thick = bool(level.least and steps.max() <= MOST_STRETCH * steps.min())
        return cheap_look(blurs, self.constants.faintest_line * noise, only_thick)

    def _run_with_axis_first(
        self,
        axis: int,
        grey: Tensor,
        unit: Tensor,
        blurs: Mapping[float, Tensor] | None = None,
        look: Callable[[Mapping[float, Tensor]], Look] | None = None,
    ) -> Evidence:
        """Run the network with this axis swapped with the first, and swap its result back."""
        blurs = {sigma: x.transpose(1, 1 + axis) for sigma, x in (blurs or {}).items()}
        found = self.network(grey.transpose(1, 1 + axis), unit, None, blurs, look and look(blurs))
        if not axis:
            return found
        order = [axis if a == 0 else 0 if a == axis else a for a in range(self.dimensions)]
        found = replace(found, direction=found.direction[:, order], anchor=found.anchor[:, order])
        return found._map(lambda x: x.transpose(2, 2 + axis))

    def _survey(self, grey: Tensor, outside: Tensor | None, core: Sequence[slice]) -> Survey:
        grey, inside = grey.detach(), (slice(None), *core)
        detail = (grey - blurred(grey, self.network.constants.fine_blur))[inside]
        grey, outside = grey[inside], None if outside is None else outside[inside]
        index, busy, grain = sample_sites(grey, outside)
        samples = at_voxels(detail[:, None], index)
        return Survey(
            samples, grain, busy, block_ranges(grey[:, None]), grain.new_zeros(grain.shape[0], 1)
        )


def _noise_with_floor(noise: Tensor, share: float, span: Tensor, floor: float) -> Tensor:
    return noise * share + floor * span


def _in_physical_units(found: Evidence, steps: Sequence[float]) -> Evidence:
    """Convert evidence from voxels to physical units, for voxels of the size `steps`."""
    assert found.scale is not None and found.anchor is not None
    direction, anchor = found.direction, found.anchor
    if len(set(steps)) > 1:
        stretch = numbers(anchor, tuple(steps)).view(-1, *[1] * len(steps))
        anchor, longer = anchor * stretch, direction * stretch
        sizes = (x.square().sum(1, keepdim=True) + 1e-12 for x in (direction, longer))
        direction = longer * torch.div(*sizes).sqrt()
    elif steps[0] != 1:
        anchor = anchor * steps[0]
    scale = found.scale if min(steps) == 1 else found.scale * min(steps)
    return replace(found, direction=direction, scale=scale, anchor=anchor, spacing=tuple(steps))
