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

import math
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
    is_open = ~is_sure[here >> 1]
    here, other = here[is_open], there[is_open] >> 1
    meeting = (bend * bends - loose_end - junction).repeat(2)[is_open]
    zeros, q = torch.zeros(len(place)).double(), torch.where(is_sure | (own < 0), 1.0, 0.5).double()
    alone, gain = zeros + (loose_end - junction), (-own - 2 * junction).where(~is_sure, math.inf)
    for _ in range(SWEEPS):
        absent = 1 - q.clamp(1e-9, 1 - 1e-9).index_select(0, other)
        # An end costs a junction, unless no other piece is present there, or just one.
        none = (zeros + 1).scatter_reduce(0, here, absent, "prod")
        added = none * alone.index_add(0, here, meeting / absent - meeting)
        q = q.lerp((gain - added[::2] - added[1::2]).sigmoid(), STEP)
    return q
