"""The constants of the shipped models, and how they adjust the network's λ on one level."""

from typing import NamedTuple

from torch import Tensor

from curvnet.fields import Evidence
from curvnet.frontends.handover import HandoverConstants
from curvnet.kernels.components import Vector
from curvnet.kernels.stages import run_on_grids
from curvnet.kernels.windows import largest_within

# `body_trust` counts from this radius in full-size voxels, and in full from twice that. It grows
# with the body's logit up to SURE_BODY.
THICK_FROM, SURE_BODY = 2.0, 6.0


class GeneralConstants(NamedTuple):
    """The constants that adjust the network's λ. The defaults are those of release 0.2.0 in 2D.

    Lengths are in the voxels of the level at hand, unless stated. A higher λ finds less. Model
    files hold this class's name, so it cannot follow that of `ShippedFrontEnd`.

    Attributes:
        largest_radius: The radius that the pyramid is built for if no radii are given, in voxels
            of the full-size image.
        range_floor: The network's unit of intensity is the noise plus this share of the range.
        boldness: Subtracted from the network's λ everywhere.
        full_radius: From this radius on, a vessel is taken to fill its voxels. A thinner one looks
            fainter than it is, so in a volume it needs less contrast.
        full_caution: Added to the λ of a vessel that fills its voxels. A thinner one is hard to
            see, and gets only a part of it.
        coarse_caution: Added to λ on the shrunk levels. A false axis there is costly, since it
            erases the thin curves around it.
        robust: Whether padding and hot pixels are left out of the range and the noise.
        context_weight: Each unit of coarseness adds this share of the λ at a quarter of the size.
        most_context: That λ is first limited to this much on either side of 0.
        radius_weight: Each unit of coarseness subtracts this times log(radius / `middle_radius`).
        middle_radius: The radius that coarseness neither favours nor penalises, in voxels of the
            full-size image.
        crest: If a voxel's λ lies more than this above its lowest neighbour's, the excess counts
            twice. That keeps an axis narrow, and two close ones apart. 0 turns it off.
        body_trust: Subtracted from the λ of a thick vessel whose body is sure. Its axis is unsure
            only in where it lies.
        faintest_line: A large volume is searched only around the lines that stand out by this many
            times the noise, on average. 0 searches everywhere. See `bricks`.
        thick_cost, border, in_pairs, paired_off_crest: For `EarlierFrontEnd` alone.
    """

    largest_radius: float = 32.0
    range_floor: float = 0.005
    boldness: float = 0.5
    full_radius: float = 2.2
    full_caution: float = 0.6
    coarse_caution: float = 2.0
    thick_cost: float = 3.0
    border: int = 3
    robust: bool = True
    in_pairs: bool = False
    paired_off_crest: float = 2.0
    context_weight: float = 0.35
    most_context: float = 5.0
    radius_weight: float = 0.7
    middle_radius: float = 1.65
    crest: float = 0.0
    body_trust: float = 0.0
    faintest_line: float = 0.0


# Chosen on the real fields, DRIVE's training half, DIADEM, VascuSynth and drawn tubes.
PICTURES = (
    GeneralConstants(range_floor=0.02, boldness=0.25, full_caution=1.2, crest=1.0, body_trust=1.0),
    HandoverConstants(
        alike=0.07, votes=(0.6, 0.45), most_vote=3.2, body_weight=1.0, kept_inside=0.6
    ),
)
VOLUMES = (
    GeneralConstants(
        boldness=1.4,
        full_radius=0.7,
        full_caution=0.55,
        coarse_caution=0.8,
        crest=1.75,
        body_trust=1.5,
        faintest_line=0.27,
    ),
    HandoverConstants(votes=(0.0, 0.0), body_weight=1.5, kept_inside=0.6),
)


def adjusted(found: Evidence, own: GeneralConstants, shrink: int) -> Vector:
    """The new λ, and how much of its voxels a vessel fills. Both are ``(B, *S)``."""
    assert found.scale is not None
    unary, radius = found.unary[:, 0], found.scale[:, 0].detach()
    if shrink == 1 and own.crest:
        unary = run_on_grids(_off_crest, unary, largest_within(-found.unary, 3), own.crest)
    shift = own.coarse_caution * (shrink > 1) - own.boldness
    constants = own.full_radius, own.full_caution, shift, own.body_trust, shrink / THICK_FROM
    return run_on_grids(_by_radius, unary, radius, found.body, *map(float, constants))


def _off_crest(unary: Tensor, minus_lowest: Tensor, crest: float) -> Tensor:
    return unary + (unary + minus_lowest - crest).clamp(min=0.0)


def _by_radius(
    unary: Tensor,
    radius: Tensor,
    body: Tensor | None,
    full_radius: float,
    caution: float,
    shift: float,
    trust: float,
    per_radius: float,
) -> Vector:
    filled = (radius / full_radius).clamp(max=1.0)
    filled = filled * filled
    unary = unary + caution * filled + shift
    if body is not None:
        thick = (radius * per_radius - 1).clamp(min=0.0, max=1.0)
        unary = unary - trust * thick * (body / SURE_BODY).clamp(min=0.0, max=1.0)
    return unary, filled
