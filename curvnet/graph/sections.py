"""Measure each point's radius, centre and intensity across its tangent, in the image itself.

A wall lies where the image has fallen half-way from just inside it to just outside. Lengths are in
units of the finest spacing.
"""

from typing import NamedTuple

import numpy as np

from curvnet.graph.branches import Branches
from curvnet.graph.editing import changed, without_arms
from curvnet.graph.graph import SOMA, Graph
from curvnet.graph.vectors import norm, normalised, row_dot
from curvnet.graph.views import Sample, View

SAMPLES = 32
# In a volume, so many lines cross each point.
DIAMETERS = 4
# The wall is expected at the first guess of the radius, give or take this factor's log.
SURPRISE = 0.6
# The variance of an image's blur, and of a mask's, with that of interpolating.
BLUR = {False: 0.55, True: 0.25}
# Between these radii the measurement takes over from the detector's. A thinner tube is all blur.
RESOLVED = 1.3, 1.8
# It counts up to the first jitter along the curve, in radii, and not at all from the second.
JITTER = 0.08, 0.2
# Only walls with as little jitter as this place the axis better than a detector does.
SMOOTH = 0.025, 0.06
# Walls that would move it by more than a pixel and these many radii are another vessel's.
ASTRAY = 0.15, 0.3


class Walls(NamedTuple):
    distance: np.ndarray
    height: np.ndarray
    """The fall of the image across the wall."""
    level: np.ndarray
    """The image on it."""


def measured(graph: Graph, view: View, trimming: bool = True) -> Graph:
    """With the image's own radii and axes between its walls. `trimming` ends tips in their caps."""
    if not len(graph.edges):
        return graph
    branches, points, guess = Branches(graph), graph.points.numpy(), graph.radius.numpy()
    stride = 2 + (branches.radius / 2).astype(int)
    tangent = np.zeros_like(points)
    tangent[branches.node] = normalised(
        branches.points[branches.shifted(stride)] - branches.points[branches.shifted(-stride)]
    )
    shift, (radius, level) = np.zeros_like(points), np.zeros((2, len(points)))
    label = None if graph.label is None else graph.label.numpy()
    for group, sample in view.around(points, 2 * _reach(guess, view), label):
        found = _section(sample, view, points[group], tangent[group], guess[group])
        shift[group], radius[group], level[group] = found

    steady = _running_median(branches, radius)
    weight = moves = np.ones(len(points))
    if not view.is_mask:
        jitter = _running_median(branches, abs(radius / steady - 1))
        weight = _ramp(np.minimum(steady, 1.3 * guess), *RESOLVED) * (1 - _ramp(jitter, *JITTER))
        moves = 1 - _ramp(jitter, *SMOOTH)
    if graph.type is not None:
        weight[graph.type.numpy() == SOMA] = 0
    moves = moves * weight
    moves *= (graph.degree.numpy() <= 2) * (1 - _ramp((norm(shift) - 1) / steady, *ASTRAY))
    radius = guess + weight * (steady - guess)
    graph = changed(graph, points=points + moves[:, None] * shift, radius=radius)
    return _within_caps(graph, view, level) if trimming and not view.is_mask else graph


def _section(
    sample: Sample, view: View, centre: np.ndarray, tangent: np.ndarray, guess: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The way to the middle between the walls, the radius, and the image on the wall."""
    across = _normals(tangent, view.stretch)
    rays, count = np.concatenate([across, -across], 1), across.shape[1]
    # Along a ray, and across it within the section.
    slices = (view.stretch**2 - 1) / 4
    blur = BLUR[view.is_mask] + across**2 @ slices
    sideways = np.roll(blur, count // 2, 1) * (count > 1)
    shift = np.zeros_like(centre)
    for _ in range(2):
        walls = _walls(sample, view, centre + shift, rays, guess, np.tile(blur, 2))
        ahead, behind = np.split(walls.distance, 2, 1)
        heights = np.minimum(*np.split(walls.height, 2, 1))
        # A ray that runs into a side branch, or out of the image, meets no wall.
        sound = _ramp(heights / walls.height.max(1, keepdims=True).clip(min=1e-30), 0.15, 0.4)
        half = (ahead + behind) / 2
        shift += (across * (sound * (ahead - behind) / 2)[..., None]).sum(1) / max(1, count / 2)
        # A blur across the ray draws a round wall in, at most to that of a projection.
        half = half / np.sqrt(1 - sideways / (half**2 + 4 * sideways + 1e-9))
        middle = np.median(half, 1, keepdims=True)
        weight, prior = sound / blur**2, 1e-3 / blur[:, 0] ** 2
        half = np.where(blur > 2 * blur.min(1, keepdims=True), half, half.clip(0, 1.5 * middle))
        guess = (((weight * half).sum(1) + prior * guess) / (weight.sum(1) + prior)).clip(min=0.3)
    return shift, guess, np.median(walls.level, 1)


def _normals(tangent: np.ndarray, stretch: np.ndarray) -> np.ndarray:
    """Directions across each tangent, shape ``(N, K, D)``. The first lies within a slice."""
    if tangent.shape[1] == 2:
        return (tangent[:, ::-1] * [1, -1])[:, None]
    first = normalised(np.cross(tangent, np.eye(3)[stretch.argmax()] + [1e-4, 2e-4, 3e-4]))
    turn = np.arange(DIAMETERS)[:, None] * np.pi / DIAMETERS
    return first[:, None] * np.cos(turn) + np.cross(tangent, first)[:, None] * np.sin(turn)


def _reach(radius: np.ndarray, view: View) -> np.ndarray:
    return 1.7 * radius + 2 + view.stretch.max()


def _walls(
    sample: Sample,
    view: View,
    centre: np.ndarray,
    rays: np.ndarray,
    guess: np.ndarray,
    blur: np.ndarray,
) -> Walls:
    """Along the rays ``(N, K, D)`` from each centre."""
    step, place = _reach(guess, view) / (SAMPLES - 1), np.arange(SAMPLES)
    distance = (step[:, None] * place)[:, None]
    profile = sample(centre[:, None, None] + rays[:, :, None] * distance[..., None])
    fall = profile[..., (place - 2).clip(min=0)] - profile[..., (place + 2).clip(max=SAMPLES - 1)]
    surprise = np.log((distance + 0.5) / (guess[:, None, None] + 0.5)) / SURPRISE
    offset = place - (fall * np.exp(-0.5 * surprise**2).astype("f4")).argmax(2)[..., None]
    near = abs(offset) <= ((2.7 * np.sqrt(blur) + 0.2 * guess[:, None]) / step[:, None])[..., None]
    inside = np.where(near & (offset <= 0), profile, -np.inf)
    inner, outer = inside.max(2), np.where(near & (offset >= 0), profile, np.inf).min(2)
    level = (inner + outer) / 2
    beyond = ((profile < level[..., None]) & (place > inside.argmax(2)[..., None])).argmax(2)
    high, low = (
        np.take_along_axis(profile, (beyond[..., None] - k).clip(min=0), 2) for k in (1, 0)
    )
    crossing = beyond - (level - low[..., 0]) / (high - low)[..., 0].clip(min=1e-30)
    found = beyond > 0
    wall = np.where(found, crossing * step[:, None], guess[:, None])
    return Walls(wall, (inner - outer) * found, level)


def _within_caps(graph: Graph, view: View, level: np.ndarray) -> Graph:
    """An axis ends a radius before the wall of its tip. A detector carries it on into the blur."""
    branches = Branches(graph)
    tips = np.flatnonzero(branches.degree == 1)
    if graph.type is not None:
        tips = tips[graph.type.numpy()[branches.end[tips]] != SOMA]
    length, first = branches.length[tips >> 1], branches.radius[branches.start[tips]]
    radius = np.maximum(first, branches.radius[branches.row_at(tips, 2 * first + 2)])
    base = branches.row_at(tips, np.minimum(2 * radius + 1 + view.stretch.max(), length / 2))
    start, radius = branches.points[base], branches.radius[base]
    way = branches.points[branches.start[tips]] - start
    heading = normalised(way)
    span, wall = row_dot(way, heading), np.full(len(tips), np.inf)
    reach = span + radius + 1
    for group, sample in view.around(start, reach, None):
        distance = reach[group, None] * np.linspace(0, 1, SAMPLES)
        profile = sample(start[group, None] + heading[group, None] * distance[..., None])
        is_in = profile >= level[branches.node[base[group]], None]
        # The last fall counts, since beads and noise dip below the level too.
        last = SAMPLES - 1 - is_in[:, ::-1].argmax(1)
        ends = is_in[:, :4].all(1) & (last < SAMPLES - 1)
        wall[group[ends]] = ((last + 0.5) / (SAMPLES - 1) * reach[group])[ends]
    cut = np.minimum(span - (wall - radius) - 0.5, span).clip(min=0)
    rows = abs(branches.row_at(tips, cut) - branches.start[tips]) * (cut > 0)
    return without_arms(
        graph, branches, tips, np.minimum(rows, (branches.sizes[tips >> 1] - 2) // 2)
    )


def _running_median(branches: Branches, values: np.ndarray) -> np.ndarray:
    """Of each point's value and those along its branch, over about a radius either way."""
    stride, rows = 1 + (branches.radius / 3).astype(int), values[branches.node]
    result = values.copy()
    around = np.stack([rows[branches.shifted(k * stride)] for k in range(-3, 4)], 1)
    result[branches.node] = np.sort(around)[:, 2:5].mean(1)
    return result


def _ramp(x: np.ndarray, low: float, high: float) -> np.ndarray:
    return ((x - low) / (high - low)).clip(0, 1)
