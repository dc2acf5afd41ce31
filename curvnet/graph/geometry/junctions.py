"""Place junctions, and merge two forks that are really one crossing.

Inside a junction the tubes overlap in a blob, so the image does not show their centre-lines. The
part of an arm whose tube overlaps another is its *zone*. We take the arm's direction just beyond
its zone, and continue it straight through. Lengths are in units of the finest spacing.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from curvnet.graph.arrays.branches import Branches
from curvnet.graph.arrays.nearness import cheapest_without_conflicts
from curvnet.graph.arrays.vectors import norm, normalised, pairs_in_groups, row_dot
from curvnet.graph.editing import changed, contracted
from curvnet.graph.graph import SOMA, Graph

# Two tubes overlap where their centre-lines are closer than OVERLAP_FACTOR times the sum of their
# radii, less OVERLAP_SLACK pixels. Closer than LEAST_CLEARANCE pixels, they always do.
OVERLAP_FACTOR, OVERLAP_SLACK, LEAST_CLEARANCE = 1.25, 0.8, 0.5
# The overlap is tested at this many places along an arm, up to this far from the junction.
ZONE_SAMPLES, LONGEST_ZONE_IN_RADII = 12, 7.0
# An arm's direction is taken over a length of LINE_PIXELS plus LINE_RADII times its radius.
LINE_PIXELS, LINE_RADII = 5.0, 1.5
# An arm whose line misses its junction by more than this has turned within its zone. A straight
# way would cut that corner, so the zone is then only the junction's radius.
MOST_MISS_PIXELS, MOST_MISS_RADII = 3.0, 0.6
# How far off a point on an arm is expected to be: a part in pixels plus a part in radii.
POINT_ERROR_PIXELS, POINT_ERROR_RADII = 0.2, 0.02
# The same for a junction's position before it is refined.
JUNCTION_ERROR_PIXELS, JUNCTION_ERROR_RADII = 0.6, 0.8
# An arm counts as a trunk once it is this many times as thick as the thinnest at its junction.
TRUNK_RADIUS_RATIO = 1.3
# Two forks closer than this are merged into one junction. In 2D, 1.5 radii are added to it.
MERGE_DISTANCE_3D, MERGE_DISTANCE_2D = 1.0, 2.0
# That radius is at most this many times the twigs' own, or all twigs on a wide trunk would merge.
MERGE_IN_TWIGS = 3.0
# Two arms continue each other through a crossing if the cosine of the bend is above this.
STRAIGHT_ON_COSINE = 0.94


class Lines(NamedTuple):
    """A straight line for each arm, whose direction leads away from the arm's start."""

    point: Tensor
    direction: Tensor
    weight: Tensor
    """1 / the variance of the line's position at the junction, or 0 if the arm is too short."""


def zones_of(graph: Graph, branches: Branches) -> np.ndarray:
    """The length of each arm's zone, or 0 if it starts at no junction."""
    zones, arms = np.zeros(len(branches.end)), np.flatnonzero(branches.degree > 2)
    arms = arms[branches.end[arms].argsort(kind="stable")]
    size, length = branches.radius[branches.start[arms]], branches.length[arms >> 1]
    # Both arms of a ring start at the same junction, so each gets half of its length.
    length = np.where(branches.end[arms] == branches.end[arms ^ 1], length / 2, length)
    longest = np.minimum(LONGEST_ZONE_IN_RADII * (size + 0.3), length)
    distance = longest[:, None] * np.linspace(0, 1, ZONE_SAMPLES)
    rows = branches.row_at(arms[:, None], distance)
    points, radius = branches.points[rows], np.median(branches.radius[rows[:, 3:]], 1)
    a, b = pairs_in_groups(branches.end[arms])
    # With the pairs on the last axis, and in single precision, this is several times as fast.
    offsets, thinner = (points - points[:, :1]).T.astype("f4"), np.minimum(radius[a], radius[b])
    apart = np.sum([(x.take(a, 1)[:, None] - x.take(b, 1)) ** 2 for x in offsets], 0)
    for one, other, gaps in ((a, b, apart.min(1).T ** 0.5), (b, a, apart.min(0).T ** 0.5)):
        # A thin twig hardly shifts a thick trunk's centre-line. So an arm's own radius counts only
        # up to that of the other arm.
        limit = OVERLAP_FACTOR * (radius[other] + thinner) - OVERLAP_SLACK
        limit = limit.clip(min=LEAST_CLEARANCE)
        clear = np.c_[gaps[:, 1:] > limit[:, None], np.ones(len(one), bool)].argmax(1)
        rest = limit - gaps[np.arange(len(one)), clear]
        np.maximum.at(zones, arms[one], distance[one, clear] + np.minimum(rest, distance[one, 1]))
    turns = _misses(branches, arms, zones[arms]) > MOST_MISS_PIXELS + MOST_MISS_RADII * size
    zones[arms[turns]] = np.minimum(zones[arms], size)[turns]
    if graph.type is not None:
        at_soma = graph.type.numpy()[branches.end] == SOMA
        zones[at_soma] = branches.radius[branches.start[at_soma]] + 1
    return zones


def _misses(branches: Branches, arms: np.ndarray, zones: np.ndarray) -> np.ndarray:
    """By how much each arm, continued straight back from beyond its zone, misses its junction."""
    near = branches.row_at(arms, zones)
    far = branches.row_at(arms, zones + LINE_PIXELS + LINE_RADII * branches.radius[near])
    way = normalised(branches.points[far] - branches.points[near])
    back = branches.points[near] - branches.points[branches.start[arms]]
    return norm(back - way * row_dot(back, way)[:, None]) * (far != near)


def lines_of(
    branches: Branches, rows: Tensor, zones: np.ndarray, arms: np.ndarray, window: float = 1.0
) -> Lines:
    """A line through two points of each arm, just beyond its zone.

    `rows` holds each row's position, and `window` scales the distance between the two points.
    """
    zone, room = zones[arms], branches.length[arms >> 1] - zones[arms ^ 1]
    near = branches.row_at(arms, zone)
    radius = branches.radius[near]
    stop = np.minimum(zone + window * (LINE_PIXELS + LINE_RADII * radius), room)
    far = branches.row_at(arms, np.maximum(stop, zone))
    start, middle, end = (rows[torch.from_numpy(x)] for x in (near, (near + far) // 2, far))
    span = ((end - start).square().sum(1) + 1e-12).sqrt()
    direction, bulge = (end - start) / span[:, None], middle - start
    bulge = bulge - direction * (bulge * direction).sum(1, keepdim=True)
    # A line is less certain the farther it is extended back, and the more the arm bends.
    extrapolation = rows.new_tensor(zone) / span.clamp(min=0.1)
    error = rows.new_tensor(POINT_ERROR_PIXELS + POINT_ERROR_RADII * radius)
    variance = error**2 * (extrapolation**2 + (1 + extrapolation) ** 2)
    variance = variance + bulge.square().sum(1) * (4 * extrapolation * (1 + extrapolation)) ** 2
    return Lines(start, direction, torch.from_numpy((far != near) & (stop > zone)) / variance)


def weighted_by_thickness(
    lines: Lines, group: np.ndarray, guess: Tensor, heading: Tensor, radius: np.ndarray
) -> Lines:
    """Give the lines of thick arms more weight in placing their junction.

    A twig can then move a junction along its trunk, but not off the trunk's centre-line. An arm
    that is too short to have a line gets one from the junction's `guess`, along its `heading`.
    `group` holds the number of each arm's junction.
    """
    thinnest = np.full(len(guess), np.inf)
    np.minimum.at(thinnest, group, radius)
    ratio = radius.clip(min=1) / thinnest[group].clip(min=1)
    own, error = lines.weight[:, None] > 0, POINT_ERROR_PIXELS + POINT_ERROR_RADII * radius
    fallback_weight = guess.new_tensor((ratio - TRUNK_RADIUS_RATIO).clip(0, 1) / (3 * error) ** 2)
    weight = lines.weight.where(own[:, 0], fallback_weight) * guess.new_tensor(ratio**3)
    return Lines(lines.point.where(own, guess[group]), lines.direction.where(own, heading), weight)


def meeting_points(lines: Lines, group: np.ndarray, guess: Tensor, radius: np.ndarray) -> Tensor:
    """For each group of lines, the point nearest to them and to its `guess`, by least squares."""
    index, identity = torch.from_numpy(group), torch.eye(guess.shape[1]).to(guess)
    across = identity - lines.direction[:, :, None] * lines.direction[:, None]
    across = across * lines.weight[:, None, None]
    prior = guess.new_tensor(JUNCTION_ERROR_PIXELS + JUNCTION_ERROR_RADII * radius) ** -2
    matrix = (prior[:, None, None] * identity).index_add(0, index, across)
    pulls = (across * (lines.point - guess[index])[:, None]).sum(2)
    return guess + torch.linalg.solve(matrix, torch.zeros_like(guess).index_add(0, index, pulls))


def merge_junctions(graph: Graph) -> Graph:
    """Two forks are one crossing if they nearly touch, or if two lines run straight through."""
    branches, is_2d = Branches(graph), graph.points.shape[1] == 2
    degree, ends = branches.degree.reshape(-1, 2), branches.end.reshape(-1, 2)
    inner = np.flatnonzero((degree.min(1) > 2) & (ends[:, 0] != ends[:, 1]))
    length, radius = branches.length[inner], graph.radius.numpy()[ends[inner]].min(1)
    if is_2d:
        thinnest = np.full(len(graph.points), np.inf)
        np.minimum.at(thinnest, branches.end, branches.mean(branches.radius).repeat(2))
        size = np.minimum(radius, MERGE_IN_TWIGS * thinnest[ends[inner]].max(1))
        merges = length <= MERGE_DISTANCE_2D + 1.5 * size
    else:
        merges = length <= MERGE_DISTANCE_3D
    # In 2D, two vessels that cross at a shallow angle overlap for a long way, and are traced as two
    # forks that lie far apart.
    doubtful = np.flatnonzero(~merges & (length < 8 * radius) & (degree[inner].max(1) == 3) & is_2d)
    if len(doubtful):
        merges[doubtful] = _are_crossings(graph, branches, inner[doubtful], radius[doubtful])
    if not len(inner := inner[merges]):
        return graph
    # Each junction takes part in at most one merge. Otherwise a row of forks would shrink to a
    # point.
    order = ends[inner].ravel().argsort(kind="stable")
    a, b = pairs_in_groups(ends[inner].ravel()[order])
    inner = inner[
        cheapest_without_conflicts(length[merges].argsort().argsort(), order[a] >> 1, order[b] >> 1)
    ]
    merging = np.zeros(len(ends), bool)
    merging[inner] = True
    rows = np.flatnonzero(merging[branches.branch])
    return _collapsed(graph, branches.node[rows], branches.branch[rows], ends[inner])


def _collapsed(graph: Graph, nodes: np.ndarray, branch: np.ndarray, ends: np.ndarray) -> Graph:
    """Each of these branches becomes one point: its thicker end, moved to its middle."""
    points, radius, edges = graph.points.numpy().copy(), graph.radius.numpy(), graph.edges.numpy()
    kept = np.where(radius[ends[:, 0]] >= radius[ends[:, 1]], ends[:, 0], ends[:, 1])
    points[kept] = points[ends].mean(1)
    into, place = np.arange(len(points)), np.full(len(points), -2)
    into[nodes], place[nodes] = kept[np.unique(branch, return_inverse=True)[1]], range(len(nodes))
    a, b = edges.T
    inner = (into[a] == into[b]) & (abs(place[a] - place[b]) == 1)
    return contracted(changed(graph, points=points), into, inner)


def _are_crossings(
    graph: Graph, branches: Branches, inner: np.ndarray, radius: np.ndarray
) -> np.ndarray:
    """Whether the four arms around each `inner` branch form two straight lines that meet."""
    own = 2 * inner[:, None] + [0, 1]
    order = branches.end.argsort(kind="stable")
    arms = order[branches.end[order].searchsorted(branches.end[own])[..., None] + np.arange(3)]
    arms = arms[arms != own[..., None]]
    lines = lines_of(branches, torch.from_numpy(branches.points), zones_of(graph, branches), arms)
    group, guess = np.arange(len(arms)) // 4, graph.points[branches.end[own]].mean(1)
    way = (lines.point - meeting_points(lines, group, guess, radius)[group]).numpy()
    direction = lines.direction.numpy()
    miss = norm(way - direction * row_dot(way, direction)[:, None]).reshape(-1, 4).max(1)
    direction = direction.reshape(len(inner), 4, -1)
    aligned = [-row_dot(direction[:, :2], direction[:, x]).max(1) for x in ([2, 3], [3, 2])]
    has_lines = (lines.weight.numpy().reshape(-1, 4) > 0).all(1)
    return has_lines & (np.maximum(*aligned) > STRAIGHT_ON_COSINE) & (miss < 0.5 + 0.3 * radius)
