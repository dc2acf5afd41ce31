"""Which level of a pyramid a vessel is taken from, when two levels both see something there."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from curvnet.fields import Evidence
from curvnet.frontends.filters.scale_space import blurred
from curvnet.kernels.blocks import Box
from curvnet.kernels.windows import largest_within, mean_within


class HandoverConstants(NamedTuple):
    """The constants of `Handover`. Fine and coarse refer to the larger and the smaller copy.

    Attributes:
        radius: The radius, in a level's own voxels, from which the next level takes over. That one
            has half the size.
        still_fine: A level still sees a vessel well up to this multiple of `radius`.
        alike: A fine axis may belong to the same vessel as a coarse one if its radius is more than
            this share of the coarse one's.
        lead: The fine level keeps such a vessel if its λ is lower than the coarse λ by this much.
        sure: A fine pixel counts as a sure curve if its λ is below minus this.
        brighter: A coarse vessel is really a bundle of thin ones if the sure curves in it are this
            many times as bright as it is itself.
        window: The width, in coarse voxels, of the window over which these tests are averaged.
        ground: The σ, in coarse voxels, of the blur that gives the background.
        votes: The weights with which the λ at half and at a quarter of the size are added to the
            full-size λ. A real curve still shows at a smaller size, and texture does not.
        most_vote: Each of those λ is first limited to this much on either side of 0.
        body_weight: A coarse λ falls by this where the next finer level sees the inside of a
            vessel, and rises by as much where it sees none.
        kept_inside: Within a coarse vessel, a finer curve is erased unless it has this share of
            that vessel's radius.
    """

    radius: float = 5.0
    still_fine: float = 1.25
    alike: float = 0.2
    lead: float = 0.5
    sure: float = 2.0
    brighter: float = 1.7
    window: int = 7
    ground: float = 5.0
    votes: tuple[float, float] = (0.5, 0.35)
    most_vote: float = 2.5
    body_weight: float = 0.0
    kept_inside: float = 0.0


class LevelView(NamedTuple):
    """One level of the pyramid.

    Attributes:
        evidence: What the front-end found there.
        image: The level's copy of the image, with bright vessels, shape ``(B, 1, *S)``.
    """

    evidence: Evidence
    image: Tensor


class Handover(nn.Module):
    def __init__(self, constants: HandoverConstants) -> None:
        super().__init__()
        self.constants = constants

    def vote(self, coarse: Evidence, shrink: int) -> Tensor | None:
        """What a shrunk level subtracts from λ, on its own grid, if anything."""
        own = self.constants
        if not (weight := dict(zip((2, 4), own.votes, strict=True)).get(shrink)):
            return None
        return weight * largest_within(-coarse.unary, 3).clamp(-own.most_vote, own.most_vote)

    @torch.no_grad()
    def taken_over(
        self, fine: LevelView, coarse: LevelView, factors: Sequence[int], box: Box, least: float
    ) -> Tensor:
        """A mask of the coarse voxels whose vessel replaces what the finer levels found there.

        Such a vessel has more than the `least` radius. The fine result, which covers the `box`,
        stays in two cases. One is a vessel that it finds at a radius it still sees well, and is
        surer of. The other is a bundle of thin curves, which a shrunk copy blurs into one.
        """
        own, unary, radius = self.constants, coarse.evidence.unary, coarse.evidence.scale
        assert radius is not None and fine.evidence.scale is not None
        sites, window = (fine.evidence.unary < 0).nonzero(as_tuple=True), own.window | 1
        cell = sites[0]
        for index, span, k, size in zip(sites[2:], box, factors, unary.shape[2:], strict=True):
            cell = cell * size + (index + span.start) // k

        def by_cell(values: Tensor, reduce: str) -> Tensor:
            cells = unary.new_zeros(unary.numel())
            return cells.scatter_reduce(0, cell, values, reduce).view_as(unary)

        weight = (-unary).relu()
        total = mean_within(weight, window).clamp(min=1e-9)

        def along_the_axis(field: Tensor) -> Tensor:
            """A mean over the likely voxels nearby, so that all of one vessel's decide alike."""
            return mean_within(weight * field, window) / total

        # Beyond a tile's box there is no fine result to compare with. Coarse voxels there get
        # almost no weight, so they follow the decision of any nearby voxels inside the box.
        influence, spans = torch.full_like(unary, 1e-3), zip(box, factors, strict=True)
        influence[:, :, *(slice(x.start // k, -(-x.stop // k)) for x, k in spans)] = 1

        certainty, width = -fine.evidence.unary[sites], fine.evidence.scale[sites]
        is_alike = (width > own.alike * radius.flatten()[cell]) & (width < own.still_fine * least)
        fine_certainty = largest_within(by_cell(certainty * is_alike, "amax"), 3)
        is_surer = (
            along_the_axis(influence * (largest_within(-unary, 3) + own.lead - fine_certainty)) > 0
        )

        ground = blurred(coarse.image[:, 0], own.ground)[:, None]
        sure = (certainty > own.sure).to(unary.dtype)
        count, heights = (
            mean_within(by_cell(x, "sum"), window) * window ** len(factors)
            for x in (sure, sure * (fine.image[sites] - ground.flatten()[cell]))
        )
        height = along_the_axis(coarse.image - ground)
        is_bundle = (count > window * max(factors) / 2) & (heights > own.brighter * height * count)
        return (unary < 0) & (along_the_axis(radius) > least) & is_surer & ~is_bundle
