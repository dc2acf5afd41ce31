"""Smooth a graph's curves by minimising the paper's energy, with its points as sites and q fixed.

The energy weighs curvature against the distance that a point moves, which is divided by σ, the
expected error of its position. A point's neighbours lie a few links along its branch.

The image does not show the centre-line in a junction's zone, where tubes overlap, or in the cap,
the rounded end of a tip. There σ is infinite, so the curve is simply continued straight.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from curvnet.energy.curvature import Curvature
from curvnet.energy.potentials import Energy
from curvnet.graph.arrays.branches import Branches
from curvnet.graph.geometry.junctions import (
    lines_of,
    meeting_points,
    weighted_by_thickness,
    zones_of,
)
from curvnet.graph.graph import SOMA, Graph
from curvnet.kernels.components import Vector
from curvnet.kernels.pairs import ListPairs, padded_count
from curvnet.solver.mean_field import Colouring
from curvnet.solver.variational import Problem, Schedule, solve

# The co-circular term hardly penalises a circular arc, so a winding vessel keeps its length.
CURVATURE = Curvature("cocircular", chord_smoothing=0.5, bending=0.05)
# σ is SIGMA_PIXELS plus SIGMA_RADII times the radius.
SIGMA_PIXELS, SIGMA_RADII = 0.25, 0.04
CURVATURE_WEIGHT = 10.0
# A site's neighbours lie this many strides away on either side. A stride is half as many links as
# the branch's radius, and at least one, so thick vessels are smoothed over a longer way.
NEIGHBOUR_STRIDES = 1, 2, 3
# The length of a tip's cap.
CAP_IN_RADII = 0.7
SCHEDULE = Schedule(iterations=3, inner_steps=6, sweeps=0)
SITES_AT_ONCE = 1 << 18
# Kernels take 0.2 s to compile, once in a process. From this many sites on, ten graphs repay that.
FEWEST_SITES_TO_COMPILE = 6_000


def refined(
    graph: Graph, stretch: Sequence[float], trust: Tensor | None = None, solving: bool = True
) -> Graph:
    """Smooth the curves and place the junctions. Lengths are in units of the finest spacing.

    Args:
        stretch: The spacing divided by its smallest value.
        trust: How firmly each point is held at its position, as a factor on its 1 / σ².
        solving: If false, the curves are not smoothed. Only junctions and their zones move.
    """
    if not len(graph.edges):
        return graph
    branches = Branches(graph)
    node, zones = torch.from_numpy(branches.node), zones_of(graph, branches)
    tips = np.flatnonzero((branches.degree == 1) & (zones == 0) & solving)
    zones[tips] = _cap_lengths(branches, tips, np.array(stretch))
    rows, is_site = graph.points[node], branches.beyond(zones)
    if solving:
        sigma = rows.new_tensor(SIGMA_PIXELS + SIGMA_RADII * branches.radius)
        rows = _solved(branches, rows, is_site, sigma**-2 * (1 if trust is None else trust[node]))
    points = torch.zeros_like(graph.points).index_add(0, node, rows)
    points = points / torch.bincount(node, minlength=len(points))[:, None]
    points = _with_tips(branches, rows, zones, tips, points)
    points, zones = _with_junctions(graph, branches, rows, zones, points)
    return _run_straight(graph, branches, points, branches.beyond(zones))


def _cap_lengths(branches: Branches, tips: np.ndarray, stretch: np.ndarray) -> np.ndarray:
    """The length of each tip's cap. Thick slices make it longer for a vessel that runs along z."""
    start = branches.start[tips]
    radius = branches.radius[branches.row_at(tips, 2 * branches.radius[start])]
    way = abs(branches.points[branches.row_at(tips, 2 + 2 * radius)] - branches.points[start])
    slices = (way * (stretch - 1)).sum(1) / way.sum(1).clip(min=1e-9)
    return np.minimum(CAP_IN_RADII * radius + slices, branches.length[tips >> 1] / 4)


def _solved(branches: Branches, rows: Tensor, is_site: np.ndarray, stiffness: Tensor) -> Tensor:
    """Each row's position after smoothing. Large graphs are solved some branches at a time."""
    stride = np.rint(branches.mean(branches.radius) / 2).astype(int).clip(min=1)[branches.branch]
    ahead, behind = (torch.from_numpy(branches.shifted(k * stride)) for k in (2, -2))
    direction = normalize(rows[ahead] - rows[behind] + 1e-9)
    cuts = branches.first[np.unique(branches.first // SITES_AT_ONCE, return_index=True)[1]]
    schedule = replace(
        SCHEDULE, backend="tensor" if len(rows) < FEWEST_SITES_TO_COMPILE else "auto"
    )
    parts = []
    for part in map(slice, cuts, [*cuts[1:], len(rows)]):
        fields = rows[part], direction[part], stiffness[part]
        pairs = _neighbours_along_branches(branches.branch[part], stride[part], is_site[part])
        parts.append(_shifts(*fields, rows.new_tensor(is_site[part]), pairs, schedule))
    return rows + torch.cat(parts)


def _neighbours_along_branches(
    branch: np.ndarray, stride: np.ndarray, is_site: np.ndarray
) -> ListPairs:
    count, padding = len(branch), padded_count(len(branch)) - 1
    table = np.full((2 * len(NEIGHBOUR_STRIDES), padding + 1), padding, np.int32)
    steps = (*NEIGHBOUR_STRIDES, *(-x for x in NEIGHBOUR_STRIDES))
    for row, step in zip(table, steps, strict=True):
        other = np.arange(count) + step * stride
        inside = other.clip(0, count - 1)
        is_pair = (other == inside) & (branch[inside] == branch) & is_site[inside] & is_site
        row[:count] = np.where(is_pair, other, padding)
    return ListPairs(torch.from_numpy(table)[None])


def _shifts(
    anchor: Tensor,
    direction: Tensor,
    stiffness: Tensor,
    q: Tensor,
    pairs: ListPairs,
    schedule: Schedule,
) -> Tensor:
    """How far the solver moves each site from its `anchor`."""
    count = len(anchor)

    def pack(field: Tensor, padding: float = 0.0) -> Vector:
        spare = padded_count(count) - count
        return pad(field.reshape(count, -1).T, (0, spare), value=padding).contiguous().split(1)

    (q,) = pack(q)
    energy = Energy(
        unary=torch.zeros_like(q),
        direction=pack(direction, 1.0),
        anchor=pack(anchor),
        stiffness=pack(stiffness, 1.0)[0],
        weight=1.0,
        curvature=CURVATURE,
        curvature_weight=CURVATURE_WEIGHT,
        gamma=0.0,
        beta=0.0,
        truncation=0.0,
    )
    problem = Problem(pairs, Colouring(q - 1, 1), energy, damping=0.1, plane=False)
    return torch.cat(solve(problem, schedule, q).tangents.point).T[:count] - anchor


def _with_tips(
    branches: Branches, rows: Tensor, zones: np.ndarray, tips: np.ndarray, points: Tensor
) -> Tensor:
    """Move each tip onto the straight line that its branch follows before the cap."""
    lines, node = lines_of(branches, rows, zones, tips, 0.5), torch.from_numpy(branches.end[tips])
    depth = ((points[node] - lines.point) * lines.direction).sum(1, keepdim=True).clamp(max=0)
    ahead = (lines.point + depth * lines.direction).where(lines.weight[:, None] > 0, points[node])
    return points.index_copy(0, node, ahead)


def _with_junctions(
    graph: Graph, branches: Branches, rows: Tensor, zones: np.ndarray, points: Tensor
) -> tuple[Tensor, np.ndarray]:
    """Move each junction to where its arms point. Gives the new points and zones.

    If a junction moves along an arm, that arm's zone grows so that it still ends beyond it.
    """
    is_soma = graph.type is not None and graph.type.numpy()[branches.end] == SOMA
    arms = np.flatnonzero((branches.degree > 2) & np.logical_not(is_soma))
    node, group = np.unique(branches.end[arms], return_inverse=True)
    before, radius = points[node], graph.radius.numpy(force=True)[node]
    length = branches.length[arms >> 1]
    ahead = branches.row_at(arms, np.minimum(zones[arms] + 2, length / 2))
    heading = normalize(rows[ahead] - before[group])
    own = branches.radius[branches.row_at(arms[:, None], zones[arms, None] + [0, 2, 4])].min(1)
    lines = lines_of(branches, rows, zones, arms)
    lines = weighted_by_thickness(lines, group, before, heading, own)
    shift = meeting_points(lines, group, before, radius) - before
    # Limit the shift, so that a junction cannot reach the other end of one of its branches.
    run = (shift[group] * heading).sum(1)
    room = run.new_tensor(np.where(branches.degree[arms ^ 1] > 2, 0.4, 0.7) * length + 1e-9)
    excess = torch.ones_like(before[:, 0])
    excess = excess.scatter_reduce(0, torch.from_numpy(group), run / room, "amax")
    zones = zones.copy()
    zones[arms] = np.maximum(zones[arms], (run / excess[group]).numpy(force=True) + 1)
    return points.index_copy(0, torch.from_numpy(node), before + shift / excess[:, None]), zones


def _run_straight(graph: Graph, branches: Branches, points: Tensor, known: np.ndarray) -> Graph:
    """Lay the points of each zone evenly between its ends, with the radius found beyond it."""
    before, after = branches.between(known)
    rows = np.flatnonzero(before != after)
    before, after = before[rows], after[rows]
    node, a, b = (torch.from_numpy(branches.node[x]) for x in (rows, before, after))
    share = points.new_tensor((rows - before) / (after - before))[:, None]
    points = points.index_copy(0, node, points[a].lerp(points[b], share))
    radius_from = np.where(known[before], before, np.where(known[after], after, rows))
    radius = graph.radius.index_copy(0, node, graph.radius[branches.node[radius_from]])
    # A junction or a tip takes the largest radius among the points next to it. A soma keeps its
    # own.
    arms = np.flatnonzero(branches.degree > 0)
    if graph.type is not None:
        arms = arms[graph.type.numpy()[branches.end[arms]] != SOMA]
    beside = radius[branches.node[branches.row_after(arms, 1)]]
    ends = torch.from_numpy(branches.end[arms])
    radius = radius.scatter_reduce(0, ends, beside, "amax", include_self=False)
    return replace(graph, points=points, radius=radius)


def with_tangents(graph: Graph) -> Graph:
    """Set each tangent to the direction from the previous point on its branch to the next."""
    branches = Branches(graph)
    ahead, behind = (torch.from_numpy(branches.node[branches.shifted(k)]) for k in (1, -1))
    node, row = np.unique(branches.node, return_index=True)
    chord = (graph.points[ahead] - graph.points[behind])[row]
    moves = chord.detach().norm(dim=1, keepdim=True) > 1e-9
    return replace(graph, tangent=normalize(chord).where(moves, graph.tangent[node]))
