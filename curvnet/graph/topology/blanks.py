"""Cut the curves that a detector drew across plain background, as a network does in a short gap."""

import numpy as np

from curvnet.graph.arrays.branches import Branches
from curvnet.graph.arrays.nearness import pairs_within
from curvnet.graph.editing import without
from curvnet.graph.graph import Graph
from curvnet.graph.topology.surroundings import Support
from curvnet.graph.topology.visibility import NOISE_REACH, Visibility, ridges_of

# A node is compared with the brightest one within this many links on either side.
AROUND = 12
# It is blank if the image there has lost this share of the contrast that both of those have.
LOST_SHARE = 0.9
# That contrast must be this many times the noise, or a dip would say little.
CLEAR_IN_NOISE = 8.0


def without_blanks(graph: Graph, support: Support, longest: float) -> tuple[Graph, Support]:
    """Remove each run of blank nodes that is over `longest` or at a tip, and the sites by it."""
    if (image := support.image) is None or not len(graph.edges):
        return graph, support
    branches, stretch = Branches(graph), image.stretch
    points, radius, rows = branches.points, branches.radius, np.arange(len(branches.node))
    way = points[branches.shifted(2)] - points[branches.shifted(-2)]
    ridge, level = ridges_of(image, points, way, radius)
    level = np.mean([level[branches.shifted(k)] for k in (-1, 0, 1)], 0)
    sides = (
        np.stack([branches.shifted(sign * k) for k in range(AROUND + 1)], 1) for sign in (-1, 1)
    )
    before, after = (x[rows, level[x].argmax(1)] for x in sides)
    # A network may also run on past a curve's end. There the one side stands for both.
    is_loose = (branches.degree == 1).reshape(-1, 2)[branches.branch].T
    at_start = is_loose[0] & (rows - branches.first[branches.branch] < AROUND)
    at_end = is_loose[1] & (branches.last[branches.branch] - rows < AROUND)
    before, after = np.where(at_start, after, before), np.where(at_end, before, after)
    contrast = np.minimum(ridge[before], ridge[after])
    is_blank = (contrast > 0) & (
        np.minimum(level[before], level[after]) - level > LOST_SHARE * contrast
    )
    is_blank &= ridge < (1 - LOST_SHARE) * contrast

    blank = np.flatnonzero(is_blank)
    run = np.cumsum(np.diff(blank, prepend=-2) > 1) - 1
    first = blank[np.unique(run, return_index=True)[1]]
    is_cut = np.bincount(run, branches.chords[blank]) > longest
    is_cut[run[graph.degree.numpy()[branches.node[blank]] == 1]] = True
    first, runs = first[is_cut], np.flatnonzero(is_cut)
    for group, sample in image.around(points[first], 2 * (radius[first] + NOISE_REACH), None):
        at = first[group]
        noise = Visibility(sample, points[at, None], way[at], radius[at]).noise[:, 0]
        is_cut[runs[group]] = contrast[at] > CLEAR_IN_NOISE * noise
    gone = blank[is_cut[run]]
    beside = pairs_within(support.sites.position, points[gone] / stretch, np.full(len(gone), 2.0))[
        0
    ]
    is_left = np.ones(len(support.sites.q), bool)
    is_left[beside] = False
    return without(graph, branches.node[gone]), support._replace(
        sites=support.sites.select(is_left)
    )
