"""Which level of a pyramid answers for a vessel, when a finer one sees something there too."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import interpolate

from curvnet.fields import Evidence
from curvnet.frontends.scale_space import blurred
from curvnet.kernels.blocks import Box
from curvnet.kernels.windows import largest_within, mean_within


class HandoverConstants(NamedTuple):
    radius: float = 5.0
    """From so many of a level's voxels the next level, of half the size, takes over."""
    still_fine: float = 1.25
    """A level sees well up to this multiple of that radius."""
    alike: float = 0.2
    """A finer axis with this share of a thick vessel's radius may be the same vessel's."""
    lead: float = 0.5
    """The finer level keeps such a vessel if its λ is lower by this."""
    sure: float = 2.0
    brighter: float = 1.7
    """A bundle holds curves with this −λ, which are so many times as bright as it is itself."""
    window: int = 7
    ground: float = 5.0
    """In coarse voxels: the window in which a vessel is judged as one, and its ground's blur."""
    votes: tuple[float, float] = (0.5, 0.35)
    most_vote: float = 2.5
    """What the λ at a half and at a quarter of the size count toward that of a thin curve, up to
    this λ. A real curve still shows at a smaller size, and texture does not."""


class View(NamedTuple):
    evidence: Evidence
    image: Tensor
    """Shape ``(B, 1, *S)``, with bright vessels."""


class Handover(nn.Module):
    def __init__(self, constants: HandoverConstants) -> None:
        super().__init__()
        self.constants = constants

    def vote(self, coarse: Evidence, shrink: int, factors: Sequence[int]) -> Tensor | None:
        """What a level takes from λ, on the finest grid."""
        own = self.constants
        if not (weight := dict(zip((2, 4), own.votes, strict=True)).get(shrink)):
            return None
        opinion = weight * largest_within(-coarse.unary, 3).clamp(-own.most_vote, own.most_vote)
        return interpolate(opinion, scale_factor=factors)

    @torch.no_grad()
    def taken_over(
        self, fine: View, coarse: View, factors: Sequence[int], box: Box, least: float
    ) -> Tensor:
        """The sites of `coarse` that stand for a vessel of more than the `least` radius.

        A finer level, which covers the `box`, keeps a vessel that it finds hardly thicker and is
        surer of. It also keeps a bundle of curves, which a shrunk copy shows as one.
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
            """A mean over the nearby sites, so that those across one vessel decide alike."""
            return mean_within(weight * field, window) / total

        # Beyond a tile's box no rival shows. Sites there follow those within, if any are near.
        say, spans = torch.full_like(unary, 1e-3), zip(box, factors, strict=True)
        say[:, :, *(slice(x.start // k, -(-x.stop // k)) for x, k in spans)] = 1

        certainty, width = -fine.evidence.unary[sites], fine.evidence.scale[sites]
        is_alike = (width > own.alike * radius.flatten()[cell]) & (width < own.still_fine * least)
        rival = largest_within(by_cell(certainty * is_alike, "amax"), 3)
        is_surer = along_the_axis(say * (largest_within(-unary, 3) + own.lead - rival)) > 0

        ground = blurred(coarse.image[:, 0], own.ground)[:, None]
        sure = (certainty > own.sure).to(unary.dtype)
        count, heights = (
            mean_within(by_cell(x, "sum"), window) * window ** len(factors)
            for x in (sure, sure * (fine.image[sites] - ground.flatten()[cell]))
        )
        height = along_the_axis(coarse.image - ground)
        is_bundle = (count > window * max(factors) / 2) & (heights > own.brighter * height * count)
        return (unary < 0) & (along_the_axis(radius) > least) & is_surer & ~is_bundle
