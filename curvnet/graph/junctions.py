"""Where branches meet. Inside a junction the image is a blob, and says little of their axes.

So each arm has a *zone*, as far as its tube overlaps another, and runs straight through it. Lengths
are in units of the finest spacing.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from curvnet.graph.branches import Branches
from curvnet.graph.editing import changed, contracted
from curvnet.graph.graph import SOMA, Graph
from curvnet.graph.nearness import spread_out
from curvnet.graph.vectors import norm, pairs_in_groups, row_dot

# Two tubes disturb each other while their axes are nearer than this multiple of their radii, less
# a slack in pixels, and in any case within the last number.
OVERLAP, SLACK, NEAREST = 1.25, 0.8, 0.5
# Overlaps are looked for at so many places, up to so many radii along an arm.
PLACES, FARTHEST = 12, 7.0
# An arm's line is taken over a length of so many pixels, and so many radii.
WINDOW = 5.0, 1.5
# The error of a point on an arm, and of a junction's first place: in pixels, and in radii.
POINT_ERROR, JUNCTION_ERROR = (0.2, 0.02), (0.6, 0.8)
# An arm is a trunk from so many times the radius of the thinnest beside it.
TRUNK = 1.3
# Forks closer than this are one, in a volume and in a plane.
MERGE = 1.0, 2.0
# The two halves of a line through a crossing are aligned by at least this cosine.
STRAIGHT_ON = 0.94


class Lines(NamedTuple):
    """What each arm points along, away from its start."""

    point: Tensor
    direction: Tensor
    weight: Tensor
    """1 / the variance of where it passes that start, or 0 if it has no line."""


def zones_of(graph: Graph, branches: Branches) -> np.ndarray:
    """The length of each arm's zone, or 0 if it starts at no junction."""
    zones, arms = np.zeros(len(branches.end)), np.flatnonzero(branches.degree > 2)
    arms = arms[branches.end[arms].argsort(kind="stable")]
    size, length = branches.radius[branches.start[arms]], branches.length[arms >> 1]
    # The far half of a ring is the other arm's.
    length = np.where(branches.end[arms] == branches.end[arms ^ 1], length / 2, length)
    distance = np.minimum(FARTHEST * (size + 0.3), length)[:, None] * np.linspace(0, 1, PLACES)
    rows = branches.row_at(arms[:, None], distance)
    points, radius = branches.points[rows], np.median(branches.radius[rows[:, 3:]], 1)
    a, b = pairs_in_groups(branches.end[arms])
    # With the pairs on the last axis, and in single precision, this is several times as fast.
    offsets, thinner = (points - points[:, :1]).T.astype("f4"), np.minimum(radius[a], radius[b])
    apart = np.sum([(x.take(a, 1)[:, None] - x.take(b, 1)) ** 2 for x in offsets], 0)
    for one, other, gaps in ((a, b, apart.min(1).T ** 0.5), (b, a, apart.min(0).T ** 0.5)):
        # A twig hardly disturbs a trunk.
        limit = (OVERLAP * (radius[other] + thinner) - SLACK).clip(min=NEAREST)
        clear = np.c_[gaps[:, 1:] > limit[:, None], np.ones(len(one), bool)].argmax(1)
        rest = limit - gaps[np.arange(len(one)), clear]
        np.maximum.at(zones, arms[one], distance[one, clear] + np.minimum(rest, distance[one, 1]))
    if graph.type is not None:
        at_soma = graph.type.numpy()[branches.end] == SOMA
        zones[at_soma] = branches.radius[branches.start[at_soma]] + 1
    return zones


def lines_of(
    branches: Branches, rows: Tensor, zones: np.ndarray, arms: np.ndarray, window: float = 1.0
) -> Lines:
    """The chords of these arms just beyond their zones. `rows` holds each row's position."""
    zone, room = zones[arms], branches.length[arms >> 1] - zones[arms ^ 1]
    near = branches.row_at(arms, zone)
    radius = branches.radius[near]
    stop = np.minimum(zone + window * (WINDOW[0] + WINDOW[1] * radius), room)
    far = branches.row_at(arms, np.maximum(stop, zone))
    start, middle, end = (rows[torch.from_numpy(x)] for x in (near, (near + far) // 2, far))
    span = ((end - start).square().sum(1) + 1e-12).sqrt()
    direction, bulge = (end - start) / span[:, None], middle - start
    bulge = bulge - direction * (bulge * direction).sum(1, keepdim=True)
    lever = rows.new_tensor(zone) / span.clamp(min=0.1)
    error = rows.new_tensor(POINT_ERROR[0] + POINT_ERROR[1] * radius)
    variance = error**2 * (lever**2 + (1 + lever) ** 2)
    variance = variance + bulge.square().sum(1) * (4 * lever * (1 + lever)) ** 2
    return Lines(start, direction, torch.from_numpy((far != near) & (stop > zone)) / variance)


def led_by_trunks(
    lines: Lines, group: np.ndarray, guess: Tensor, heading: Tensor, radius: np.ndarray
) -> Lines:
    """A twig may move a junction along its trunk, but not off its axis.

    So thick arms weigh more. One that has no line of its own keeps its first `heading`.
    """
    thinnest = np.full(len(guess), np.inf)
    np.minimum.at(thinnest, group, radius)
    ratio = radius.clip(min=1) / thinnest[group].clip(min=1)
    own, error = lines.weight[:, None] > 0, POINT_ERROR[0] + POINT_ERROR[1] * radius
    steady = guess.new_tensor((ratio - TRUNK).clip(0, 1) / (3 * error) ** 2)
    weight = lines.weight.where(own[:, 0], steady) * guess.new_tensor(ratio**3)
    return Lines(lines.point.where(own, guess[group]), lines.direction.where(own, heading), weight)


def meeting_points(lines: Lines, group: np.ndarray, guess: Tensor, radius: np.ndarray) -> Tensor:
    """For each group of lines, the point nearest to them and to a first guess."""
    index, identity = torch.from_numpy(group), torch.eye(guess.shape[1]).to(guess)
    across = identity - lines.direction[:, :, None] * lines.direction[:, None]
    across = across * lines.weight[:, None, None]
    prior = guess.new_tensor(JUNCTION_ERROR[0] + JUNCTION_ERROR[1] * radius) ** -2
    matrix = (prior[:, None, None] * identity).index_add(0, index, across)
    pulls = (across * (lines.point - guess[index])[:, None]).sum(2)
    return guess + torch.linalg.solve(matrix, torch.zeros_like(guess).index_add(0, index, pulls))


def merge_junctions(graph: Graph) -> Graph:
    """Two forks are one crossing if they nearly touch, or if two lines run straight through."""
    branches, flat = Branches(graph), graph.points.shape[1] == 2
    degree, ends = branches.degree.reshape(-1, 2), branches.end.reshape(-1, 2)
    inner = np.flatnonzero((degree.min(1) > 2) & (ends[:, 0] != ends[:, 1]))
    length, radius = branches.length[inner], graph.radius.numpy()[ends[inner]].min(1)
    merges = length <= (MERGE[1] + 1.5 * radius if flat else MERGE[0])
    # In a plane, lines that cross at a slant share a long stretch.
    doubtful = np.flatnonzero(~merges & (length < 8 * radius) & (degree[inner].max(1) == 3) & flat)
    if len(doubtful):
        merges[doubtful] = _are_crossings(graph, branches, inner[doubtful], radius[doubtful])
    if not len(inner := inner[merges]):
        return graph
    # A junction takes part in one merge, or a row of forks would shrink to a point.
    order = ends[inner].ravel().argsort(kind="stable")
    a, b = pairs_in_groups(ends[inner].ravel()[order])
    inner = inner[spread_out(length[merges].argsort().argsort(), order[a] >> 1, order[b] >> 1)]
    merging = np.zeros(len(ends), bool)
    merging[inner] = True
    rows = np.flatnonzero(merging[branches.branch])
    return _shrunk(graph, branches.node[rows], branches.branch[rows], ends[inner])


def _shrunk(graph: Graph, nodes: np.ndarray, branch: np.ndarray, ends: np.ndarray) -> Graph:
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
    return has_lines & (np.maximum(*aligned) > STRAIGHT_ON) & (miss < 0.5 + 0.3 * radius)
