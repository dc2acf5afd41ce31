"""Which level of a pyramid answers for a vessel, when a finer one sees something there too."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from curvnet.fields import Evidence
from curvnet.frontends.scale_space import blurred
from curvnet.kernels.blocks import Box
from curvnet.kernels.windows import largest_within, mean_within

# A finer axis with this share of a thick vessel's radius may be the same vessel's.
ALIKE = 0.2
# A finer level sees well up to this multiple of the radius from which the next takes over.
STILL_FINE = 1.25
# A bundle holds curves that are sure by this λ, and so many times as bright as it is itself.
SURE, BRIGHTER = -2.0, 1.7
# In coarse voxels: the window over which a vessel is judged as one, and the blur for its ground.
WINDOW, GROUND = 7, 5.0


class View(NamedTuple):
    evidence: Evidence
    image: Tensor
    """Shape ``(B, 1, *S)``, with bright vessels."""


@torch.no_grad()
def taken_over(
    fine: View, coarse: View, factors: Sequence[int], box: Box, least: float, lead: float
) -> Tensor:
    """The sites of `coarse` that stand for a vessel of more than the `least` radius.

    A finer level, which covers the `box`, keeps a vessel that it finds hardly thicker, if its λ
    is lower by the `lead`. It also keeps a bundle of curves, which a shrunk copy shows as one.
    """
    unary, radius = coarse.evidence.unary, coarse.evidence.scale
    assert radius is not None and fine.evidence.scale is not None
    sites = (fine.evidence.unary < 0).nonzero(as_tuple=True)
    cell = sites[0]
    for index, span, k, size in zip(sites[2:], box, factors, unary.shape[2:], strict=True):
        cell = cell * size + (index + span.start) // k

    def by_cell(values: Tensor, reduce: str) -> Tensor:
        return unary.new_zeros(unary.numel()).scatter_reduce(0, cell, values, reduce).view_as(unary)

    weight = (-unary).relu()
    total = mean_within(weight, WINDOW).clamp(min=1e-9)

    def along_the_axis(field: Tensor) -> Tensor:
        """A mean over the nearby sites, so that those across one vessel decide alike."""
        return mean_within(weight * field, WINDOW) / total

    certainty = -fine.evidence.unary[sites]
    width = fine.evidence.scale[sites]
    is_alike = (width > ALIKE * radius.flatten()[cell]) & (width < STILL_FINE * least)
    rival = largest_within(by_cell(certainty * is_alike, "amax"), 3)
    is_surer = along_the_axis(largest_within(-unary, 3) + lead - rival) > 0

    ground = blurred(coarse.image[:, 0], GROUND)[:, None]
    sure = (certainty > -SURE).to(unary.dtype)
    count, heights = (
        mean_within(by_cell(x, "sum"), WINDOW) * WINDOW ** len(factors)
        for x in (sure, sure * (fine.image[sites] - ground.flatten()[cell]))
    )
    height = along_the_axis(coarse.image - ground)
    is_bundle = (count > WINDOW * max(factors) / 2) & (heights > BRIGHTER * height * count)
    return (unary < 0) & (along_the_axis(radius) > least) & is_surer & ~is_bundle
