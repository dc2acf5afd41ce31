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

    turn: float = 2.0
    """For the turn between two ends, to the power of 1.5."""
    curvature: float = 0.6
    """The share of the turn that their curvature predicts which is free."""
    offset: float = 7.0
    """For the step sideways that no arc between them explains, over their distance."""
    detour: float = 2.6
    """For the share by which the way between them is longer than their distance, up to 1."""
    radius: float = 2.2
    """For the logarithm of the ratio of their radii."""
    neck: float = 0.8
    """For that of the smaller radius to the least on the way, as where two tips touch."""
    brightness: float = 1.35
    """For the difference of their intensities, in standard deviations of the whole graph's."""
    stop: float = 1.95
    """For a fibre that stops at a junction or a corner."""
    tip: float = 0.62
    """For one that stops at a loose end."""
    skip: float = 0.36
    """For each scale of a skipped branch. So none longer than 2 stop / skip is ever skipped."""


WEIGHTS = FibreWeights()
# An end is described from beyond the junction that bends it: its direction over a short stretch,
# and its curvature, radius and brightness over a long one.
_MARGIN, _SHORT, _LONG = 2.1, 5.8, 11.5
# Within about its own width a fibre may well shift sideways.
_FREE_OFFSET = 0.85
# A turn of this many radians between chords of this length may be where two fibres meet end to end.
_CORNER_TURN, _CORNER_CHORD = 0.8, 2.4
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
    ways, size = passages(branches, scale), branches.length / scale[::2]
    stop = np.where(branches.degree == 1, WEIGHTS.tip, WEIGHTS.stop)
    pairs = np.r_[np.c_[ways.a, ways.b], np.arange(len(scale)).reshape(-1, 2)]
    cost = np.r_[_joining_costs(graph, branches, scale, ways), WEIGHTS.skip * size]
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
    margin = np.minimum(_MARGIN * scale, 0.3 * length)
    short, long = (np.minimum(x * scale, length - 2 * margin) for x in (_SHORT, _LONG))

    def sampled(values: np.ndarray, stretch: np.ndarray, start: np.ndarray = margin) -> np.ndarray:
        distance = start[:, None] + stretch[:, None] * (_ALONG + 0.5)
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
    at_end = sampled(looks[:, :1], margin, 0 * margin).min((1, 2))
    on_way = np.r_[np.minimum.reduceat(looks[:, 0], branches.first), np.inf][ways.via >> 1]
    thinnest = np.c_[at_end[a], at_end[b], on_way].min(1)

    unit, chord = (scale[a] + scale[b]) / 2, centre[b] - centre[a]
    span, to_centre = norm(chord), margin + short / 2
    turn = heading[a] + heading[b] + WEIGHTS.curvature * span[:, None] * (bow[a] + bow[b]) / 2
    offset = norm(chord - span[:, None] * normalised(heading[a] - heading[b]))
    offset = np.hypot(offset, _FREE_OFFSET * unit) - _FREE_OFFSET * unit
    way = to_centre[a] + ways.length + to_centre[b]
    return (
        WEIGHTS.turn * norm(turn) ** 1.5
        + WEIGHTS.offset * offset / (span + _SHORT * unit)
        + WEIGHTS.detour * (way / np.maximum(span, 1e-9 * unit) - 1).clip(0, 1)
        + WEIGHTS.radius * abs(radius[a] - radius[b])
        + WEIGHTS.neck * (np.minimum(radius[a], radius[b]) - thinnest).clip(min=0)
        + WEIGHTS.brightness * abs(brightness[a] - brightness[b])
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
