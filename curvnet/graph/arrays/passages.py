"""The fairly straight ways from the end of one branch to the end of another."""

from typing import NamedTuple

import numpy as np

from curvnet.graph.arrays.branches import Branches
from curvnet.graph.arrays.nearness import pairs_within
from curvnet.graph.arrays.vectors import expand_counts, norm, pairs_in_groups, rank_in_group

# These only bound the search. Lengths are in units of each arm's `scale`.
_LONGEST, _WIDEST_GAP, _MOST_BRANCHES = 35, 10, 5
# Seen from _BEHIND its start, a passage must get this share of its length away, less the slack.
_STRAIGHT, _SLACK, _BEHIND = 0.75, 2, 4


class Passages(NamedTuple):
    """Ways that leave arm `a` at its start, and enter arm `b` at its start."""

    a: np.ndarray
    b: np.ndarray
    length: np.ndarray
    gap: np.ndarray
    """The part of the length that lies on no edge. It is one step, to or from a loose end."""
    via: np.ndarray
    """The arms that each runs along, in order, and then -1."""

    def only(self, rows: np.ndarray) -> "Passages":
        return Passages(*(x[rows] for x in self))

    def shortest(self) -> "Passages":
        """One for each pair of arms, with a gap only where that saves much."""
        pair = self.a * (self.b.max(initial=0) + 1) + self.b
        return self.only(rank_in_group(pair, self.length + 3 * self.gap) == 0)


def passages(branches: Branches, scale: np.ndarray, label: np.ndarray) -> Passages:
    """All passages, each once. `scale` and `label` are given for each arm."""
    arms, start = np.arange(len(branches.end)), branches.points[branches.start]
    behind = branches.points[branches.row_at(arms, _BEHIND * scale)]

    def is_straight(a: np.ndarray, b: np.ndarray, length: np.ndarray) -> np.ndarray:
        needed = _STRAIGHT * (length + norm(start[a] - behind[a])) - _SLACK * scale[a]
        return norm(start[b] - behind[a]) >= needed

    # A step leads to another arm at the same point, or over a gap.
    order, tips = branches.end.argsort(kind="stable"), np.flatnonzero(branches.degree == 1)
    i, j = (order[x] for x in pairs_in_groups(branches.end[order]))
    far, tip = pairs_within(start, start[tips], _WIDEST_GAP * scale[tips])
    tip = tips[tip]
    faces = is_straight(tip, far, norm(start[far] - start[tip])) & (tip >> 1 != far >> 1)
    i, j = np.r_[i, tip[faces]], np.r_[j, far[faces]]
    allowed = (label[i] == label[j]) & (branches.degree[j] > 0)
    i, j = i[allowed], j[allowed]
    steps = np.unique(np.r_[i, j] * len(arms) + np.r_[j, i])
    source, target = steps // len(arms), steps % len(arms)
    first, width = source.searchsorted(np.r_[arms, len(arms)]), norm(start[source] - start[target])

    zero, found = np.zeros(len(arms)), []
    ways = Passages(arms, arms, zero, zero, np.full((len(arms), _MOST_BRANCHES + 1), -1))
    for hop in range(_MOST_BRANCHES + 1):
        way, turn = expand_counts(np.diff(first)[ways.b])
        step = first[ways.b[way]] + turn
        a, _, length, gap, via = ways.only(way)
        ways = Passages(a, target[step], length + width[step], gap + width[step], via)
        is_short = (ways.length <= _LONGEST * scale[a]) & (gap * width[step] == 0)
        ways = ways.only(is_short & is_straight(a, ways.b, ways.length)).shortest()
        found.append(ways.only(ways.a < ways.b))
        ways.via[:, hop] = ways.b
        ways = ways._replace(b=ways.b ^ 1, length=ways.length + branches.length[ways.b >> 1])
    return Passages(*map(np.concatenate, zip(*found, strict=True))).shortest()
