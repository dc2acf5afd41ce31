"""The fairly straight ways from the end of one branch to the end of another."""

from typing import NamedTuple

import numpy as np

from curvnet.graph.arrays.branches import Branches
from curvnet.graph.arrays.vectors import expand_counts, norm, pairs_in_groups, rank_in_group

# These only bound the search. Lengths are in units of each arm's `scale`.
_LONGEST, _MOST_BRANCHES = 35, 5
# Seen from _BEHIND its start, a passage must get this share of its length away, less the slack.
_STRAIGHT, _SLACK, _BEHIND = 0.55, 2, 4


class Passages(NamedTuple):
    """Ways that leave arm `a` at its start, and enter arm `b` at its start."""

    a: np.ndarray
    b: np.ndarray
    length: np.ndarray
    via: np.ndarray
    """The arms that each runs along, in order, and then -1."""

    def only(self, rows: np.ndarray) -> "Passages":
        return Passages(*(x[rows] for x in self))

    def shortest(self) -> "Passages":
        """One for each pair of arms."""
        pair = self.a * (self.b.max(initial=0) + 1) + self.b
        return self.only(rank_in_group(pair, self.length) == 0)


def passages(branches: Branches, scale: np.ndarray) -> Passages:
    """All passages, each once. `scale` is given for each arm."""
    arms, start = np.arange(len(branches.end)), branches.points[branches.start]
    behind = branches.points[branches.row_at(arms, _BEHIND * scale)]

    def is_straight(a: np.ndarray, b: np.ndarray, length: np.ndarray) -> np.ndarray:
        needed = _STRAIGHT * (length + norm(start[a] - behind[a])) - _SLACK * scale[a]
        return norm(start[b] - behind[a]) >= needed

    # A step leads to another arm at the same point.
    order = branches.end.argsort(kind="stable")
    i, j = (order[x] for x in pairs_in_groups(branches.end[order]))
    i, j = (x[branches.degree[j] > 0] for x in (i, j))
    source, target = np.divmod(np.sort(np.r_[i, j] * len(arms) + np.r_[j, i]), len(arms))
    first, found = source.searchsorted(np.arange(len(arms) + 1)), []
    ways = Passages(arms, arms, 0.0 * arms, np.full((len(arms), _MOST_BRANCHES + 1), -1))
    for hop in range(_MOST_BRANCHES + 1):
        way, turn = expand_counts(np.diff(first)[ways.b])
        ways = ways.only(way)._replace(b=target[first[ways.b[way]] + turn])
        is_short = ways.length <= _LONGEST * scale[ways.a]
        ways = ways.only(is_short & is_straight(ways.a, ways.b, ways.length)).shortest()
        found.append(ways.only(ways.a < ways.b))
        ways.via[:, hop] = ways.b
        ways = ways._replace(b=ways.b ^ 1, length=ways.length + branches.length[ways.b >> 1])
    return Passages(*map(np.concatenate, zip(*found, strict=True))).shortest()
