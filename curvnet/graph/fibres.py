"""Whole fibres, as the cheapest way to pair the ends of branches.

Each end of a branch is joined to one other, along a passage, or else a fibre stops there. A passage
may run along other branches, and that is how fibres share a stretch. A branch whose two ends are
paired with each other is skipped, as the short ones within a crossing should be.

Lengths are in a branch's *scale*, 4/3 of a pixel plus 1/3 of its radius, so no unit matters.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from curvnet.graph.arrays.branches import Branches
from curvnet.graph.arrays.pairing import best_pairs
from curvnet.graph.arrays.passages import Passages, passages
from curvnet.graph.arrays.vectors import norm, normalised, rank_in_group, row_dot
from curvnet.graph.arrays.walking import GraphFields


class FibreWeights(NamedTuple):
    """The terms of the cost, chosen on worms, cables, barley roots and drawn fibres."""

    turn: float = 2.6
    """For the turn between two ends, to the power of 1.5."""
    curvature: float = 0.5
    """The share of the turn that their curvature predicts which is free."""
    offset: float = 6.5
    """For the step sideways that no arc between them explains, over their distance."""
    radius: float = 0.7
    """For the logarithm of the ratio of their radii."""
    brightness: float = 0.55
    """For the difference of their intensities, in standard deviations of the whole graph's."""
    passage: float = 0.025
    """For each scale of length between them."""
    gap: float = 0.18
    """This much more where no edge lies."""
    stop: float = 1.7
    """For a fibre that stops at a junction or a corner."""
    tip: float = 0.8
    """For one that stops at the loose end of a short branch."""
    long_tip: float = 1.0
    """Up to this much more for a long branch, which is the surer sign of a fibre that goes on."""
    skip: float = 0.36
    """For each scale of a skipped branch. So none longer than 2 stop / skip is ever skipped."""


WEIGHTS = FibreWeights()
# An end is described from beyond the junction that bends it: its direction over a short stretch,
# and its curvature, radius and brightness over a long one.
_MARGIN, _SHORT, _LONG = 2.7, 5, 15
# A turn of this many radians between chords of this length may be where two fibres meet end to end.
_CORNER_TURN, _CORNER_CHORD = 0.8, 2.4
# A branch of this length pays half of `long_tip`.
_LONG_BRANCH = 30
_ALONG = np.linspace(-0.5, 0.5, 8)


def corners(graph: GraphFields) -> Tensor:
    """Whether each point is the sharpest of a sharp bend within a branch."""
    branches = Branches(graph)
    points, pixel, scale = branches.points, *_scales(branches)
    steps = np.rint(_CORNER_CHORD * scale / pixel).astype(int)[branches.branch]
    before, after = branches.shifted(-steps), branches.shifted(steps)
    turn = norm(normalised(points[after] - points) - normalised(points - points[before]))
    rows = np.flatnonzero((turn > _CORNER_TURN) & (after - before == 2 * steps))
    bend = (np.diff(rows, prepend=-1) > 1).cumsum()
    is_corner = np.zeros(len(graph.points), bool)
    is_corner[branches.node[rows[rank_in_group(bend, -turn[rows]) == 0]]] = True
    return torch.from_numpy(is_corner)


def whole_fibres(graph: GraphFields) -> list[np.ndarray]:
    """See `Graph.fibres`. A fibre may stop at a root, so pass the `corners` as roots."""
    if not len(graph.edges):
        return list(np.arange(len(graph.points))[:, None])
    branches = Branches(graph)
    scale = _scales(branches)[1].repeat(2)
    label = np.zeros(len(scale)) if graph.label is None else graph.label.numpy()[branches.end]
    ways, size = passages(branches, scale, label), branches.length.repeat(2) / scale

    at_tip = WEIGHTS.tip + WEIGHTS.long_tip * size / (size + _LONG_BRANCH)
    stop = np.where(branches.degree == 1, at_tip, WEIGHTS.stop)
    pairs = np.r_[np.c_[ways.a, ways.b], np.arange(len(scale)).reshape(-1, 2)]
    cost = np.r_[_joining_costs(graph, branches, scale, ways), WEIGHTS.skip * size[::2]]
    chosen = best_pairs(pairs, stop[pairs].sum(1) - cost, branches.points[branches.start])
    joins, is_skipped = ways.only(chosen[: len(ways.a)]), chosen[len(ways.a) :]

    # A skipped branch that touches no fibre becomes one, or a fine mesh would vanish.
    in_use = np.r_[np.flatnonzero(~is_skipped.repeat(2)), joins.via[joins.via >= 0]]
    touches = np.isin(branches.end, branches.end[in_use]).reshape(-1, 2).any(1)
    return _followed(branches, joins, is_skipped & touches)


def _scales(branches: Branches) -> tuple[float, np.ndarray]:
    """The size of a pixel, as far as a graph shows it, and each branch's scale."""
    lengths = (x[x > 0] for x in (branches.chords, 2 * branches.radius))
    pixel = min((float(np.median(x)) for x in lengths if len(x)), default=1.0)
    return pixel, (4 * pixel + branches.mean(branches.radius)) / 3


def _joining_costs(
    graph: GraphFields, branches: Branches, scale: np.ndarray, ways: Passages
) -> np.ndarray:
    """The cost of carrying a fibre along each passage."""
    arms, length = np.arange(len(scale))[:, None], branches.length.repeat(2)
    margin = np.minimum(_MARGIN * scale, length / 4)
    short, long = (np.minimum(x * scale, length - 2 * margin) for x in (_SHORT, _LONG))

    def sampled(values: np.ndarray, stretch: np.ndarray) -> np.ndarray:
        distance = margin[:, None] + stretch[:, None] * (_ALONG + 0.5)
        return branches.at(
            arms >> 1, np.where(arms & 1, length[:, None] - distance, distance), values
        )

    near = sampled(branches.points, short)
    centre, heading = near.mean(1), -normalised(_ALONG @ near)
    # The second derivative of a fitted parabola. It is drawn toward 0 if the stretch is short.
    bow = 2 * np.linalg.pinv(np.vander(_ALONG, 3))[0] @ sampled(branches.points, long)
    bow *= (long**2 / (long**4 + (_LONG / 3 * scale) ** 4))[:, None]
    bow -= heading * row_dot(bow, heading)[:, None]

    values = torch.zeros(len(graph.points)) if graph.intensity is None else graph.intensity
    shade = values.detach().double().nan_to_num(0, 0, 0).numpy()[branches.node]
    looks = np.c_[np.log(branches.radius.clip(scale.min() / 5)), shade / (shade.std() or 1)]
    radius, brightness = np.median(sampled(looks, long), axis=1).T

    a, b = ways.a, ways.b
    unit, chord = (scale[a] + scale[b]) / 2, centre[b] - centre[a]
    span = norm(chord)[:, None]
    turn = heading[a] + heading[b] + WEIGHTS.curvature * span * (bow[a] + bow[b]) / 2
    offset = norm(chord - span * normalised(heading[a] - heading[b]))
    offset = np.hypot(offset, unit / 2) - unit / 2  # Within its own width a fibre may well shift.
    return (
        WEIGHTS.turn * norm(turn) ** 1.5
        + WEIGHTS.offset * offset / (norm(chord) + _SHORT * unit)
        + WEIGHTS.radius * abs(radius[a] - radius[b])
        + WEIGHTS.brightness * abs(brightness[a] - brightness[b])
        + (WEIGHTS.passage * ways.length + WEIGHTS.gap * ways.gap) / unit
    )


def _followed(branches: Branches, joins: Passages, is_left_out: np.ndarray) -> list[np.ndarray]:
    """The points of each chain of joined branches. Lone points come last."""
    onward = {}
    for a, b, via in zip(joins.a, joins.b, joins.via, strict=True):
        onward[a], onward[b] = [*via[via >= 0], b], [*via[via >= 0][::-1] ^ 1, a]
    nodes, is_done, fibres = np.split(branches.node, branches.first[1:]), is_left_out.copy(), []
    # Open chains go first, so that whatever is left is a ring.
    for first in sorted(range(len(branches.end)), key=lambda arm: arm in onward):
        if is_done[first >> 1]:
            continue
        chain = [first]
        while not is_done[chain[-1] >> 1]:
            is_done[chain[-1] >> 1] = True
            chain += onward.get(chain[-1] ^ 1, [])
        parts = [nodes[arm >> 1][:: -1 if arm & 1 else 1] for arm in chain]
        if first in onward:
            parts[-1] = parts[-1][:1]
        rest = (after[int(after[0] == before[-1]) :] for before, after in pairwise(parts))
        fibres.append(np.concatenate([parts[0], *rest]))
    return sorted(fibres, key=lambda fibre: len(fibre) == 1)
