"""The paper's model one level up: its sites are pieces of curve, and mean field gives each a q.

A piece is a stretch that the detector found, or a candidate link between two of those. It costs its
own evidence and bend. Where pieces meet, the cost depends on how many are present:

| present | cost |
| --- | --- |
| none | 0 |
| one | a loose end |
| two | the bend between them, so that a smooth meeting earns the paper's γ, here two loose ends |
| more | a junction for each one beyond the second |
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

SWEEPS = 16
# All pieces are updated at once, so each moves only this share of the way. Otherwise two rivals
# would switch on and off together.
STEP = 0.5


class Weights(NamedTuple):
    """The energy's weights, as experiments/link_weights.py learns them on generated scenes.

    Attributes:
        evidence: What a voxel of a sure stretch earns.
        join: What a link earns.
        dip, end_dip: What it costs if the image along it falls by the whole contrast of its curve,
            on its way into the side of another curve, or to a loose end.
        gap: What such a fall costs in addition where the image shows no ridge.
        faint, blank: What a pixel of a link costs where λ shows no curve, and in addition where
            the image shows no ridge either.
        length: What it costs for each width of the curves that it joins.
        bend: The cost of squared curvature, along a link and where two pieces meet.
    """

    evidence: float
    join: float
    dip: float
    end_dip: float
    gap: float
    faint: float
    blank: float
    length: float
    bend: float
    loose_end: float
    junction: float


# Curves that cross in a picture pass each other in a volume, so each has its own.
WEIGHTS = {
    2: Weights(1.58, 2.5, 1.78, 1.2, 3.54, 0.15, 1.12, 0.09, 0.68, 0.31, 0.22),
    3: Weights(2.42, 1.83, 1.68, 1.16, 6.86, 0.31, 1.0, 0.28, 1.57, 0.33, 0.18),
}
# The weights before these belong to the columns of `Pieces.features`.
OWN_WEIGHTS = Weights._fields.index("loose_end")
EVIDENCE, JOIN, DIP, END_DIP, GAP, FAINT, BLANK, LENGTH, BEND = range(OWN_WEIGHTS)


class Pieces(NamedTuple):
    """P pieces of curve, and where they meet. End 2p is the first of piece p, and 2p + 1 its last.

    Attributes:
        features: What each piece's own cost is linear in, shape ``(P, OWN_WEIGHTS)``.
        is_sure: Whether a piece is present whatever it costs, shape ``(P,)``.
        place: The number of the node at each end, shape ``(2P,)``.
        pairs: The ends that meet, each pair once, shape ``(K, 2)``.
        bends: The squared curvature between the ends of each pair, shape ``(K,)``.
    """

    features: np.ndarray
    is_sure: np.ndarray
    place: np.ndarray
    pairs: np.ndarray
    bends: np.ndarray


def mean_field(pieces: Pieces, weights: Tensor) -> Tensor:
    """The probability of each piece, shape ``(P,)``. It passes gradients to the `Weights`."""
    features, is_sure, place, pairs, bends = map(torch.from_numpy, pieces)
    own, (bend, loose_end, junction) = features @ weights[:OWN_WEIGHTS], weights[OWN_WEIGHTS - 1 :]
    here, there = torch.cat([pairs, pairs.flip(1)]).T
    meeting, zeros = (bend * bends - loose_end).repeat(2), torch.zeros(len(place)).double()
    q = torch.where(is_sure | (own < 0), 1.0, 0.5).double()
    for _ in range(SWEEPS):
        other = q.clamp(1e-9, 1 - 1e-9)[there >> 1]
        # At each end: the chance that no other piece is present there, and that just one is.
        none = zeros.index_add(0, here, (-other).log1p()).exp()
        only = none[here] * other / (1 - other)
        more = 1 - none - zeros.index_add(0, here, only)
        added = loose_end * none + zeros.index_add(0, here, only * meeting) + junction * more
        q = q.lerp((-own - added.view(-1, 2).sum(1)).sigmoid(), STEP).where(~is_sure, 1.0)
    return q
