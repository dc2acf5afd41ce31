"""Measure each point's radius and centre in the image, from a cross-section of its tube.

Rays go out from the point, across its tangent. A ray meets the wall where the image has fallen
half-way from just inside the tube to just outside. Lengths are in units of the finest spacing.
"""

from typing import NamedTuple

import numpy as np

from curvnet.graph.arrays.branches import Branches
from curvnet.graph.arrays.vectors import norm, normalised, row_dot
from curvnet.graph.editing import changed, without_arms
from curvnet.graph.graph import SOMA, Graph
from curvnet.graph.sampling import Boxes, ImageSampler, frame_of, in_3d, value_at
from curvnet.kernels.loops import in_threads, loop

SAMPLES_PER_RAY = 32
# In a volume, the tube's width is measured along this many directions.
DIAMETERS = 4
# A wall is looked for near the first guess of the radius. This is the standard deviation of
# log(distance / guess).
LOG_RADIUS_SPREAD = 0.6
# The variance of the blur in pixels², interpolation included, keyed by whether it is a mask.
BLUR_VARIANCE = {False: 0.55, True: 0.25}
# The noise of a radius is at least this, keyed alike. A mask's walls lie on the grid.
LEAST_WALL_NOISE = {False: 0.02, True: 0.15}
# A single point's radius may stand out from both of its neighbours' by this many pixels.
LARGEST_SPIKE = 0.2

# Each pair below is the start and the end of a gradual change. A tube thinner than the first radius
# shows only the blur, and keeps the detector's radius. From the second on, the measured radius is
# used.
MEASURABLE_RADIUS = 1.3, 1.8
# A profile whose wall is this many radii wide has no flat top, as a Gaussian with 1.44 has none. It
# reads its half-width, with no correction for the blur.
ALL_SLOPE = 1.0, 1.4
# Jitter is how much the measured radius varies along the curve, as a share of it. The measurement
# counts in full up to the first value, and not at all from the second.
JITTER_FOR_RADIUS = 0.08, 0.2
# The same for the centre. Only very smooth walls place it better than a detector does.
JITTER_FOR_CENTRE = 0.025, 0.06
# A change of radius is real if it is this many times the noise.
CHANGE_IN_NOISE = 2.0, 5.0
# If the centre would move by more than a pixel plus this many radii, the walls probably belong to
# another vessel, and it stays.
TOO_FAR_A_SHIFT = 0.15, 0.3


class Walls(NamedTuple):
    distance: np.ndarray
    height: np.ndarray
    """The fall of the image across the wall."""
    level: np.ndarray
    """The image's value at the wall."""
    width: np.ndarray
    """How far that fall would reach, if it were as steep throughout as at the wall."""


def measured(graph: Graph, view: ImageSampler, trimming: bool = True) -> Graph:
    """Measure the radii in the image, and centre each point between its walls.

    With `trimming`, a curve that runs on past the end of its tube is cut back.
    """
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

    smoothed = _running_median(branches, radius)
    smoothed = _with_real_changes(branches, radius, smoothed, LEAST_WALL_NOISE[view.is_mask])
    weight = moves = np.ones(len(points))
    if not view.is_mask:
        jitter = _running_median(branches, abs(radius / smoothed - 1))
        measurable = _ramp(np.minimum(smoothed, 1.3 * guess), *MEASURABLE_RADIUS)
        # Blur only widens a thin tube, so walls that are narrower than the guess always count.
        weight = np.maximum(measurable, smoothed < guess) * (1 - _ramp(jitter, *JITTER_FOR_RADIUS))
        moves = measurable * (1 - _ramp(jitter, *JITTER_FOR_CENTRE))
    if graph.type is not None:
        weight[graph.type.numpy() == SOMA] = 0
    moves = moves * weight
    too_far = _ramp((norm(shift) - 1) / smoothed, *TOO_FAR_A_SHIFT)
    moves *= (graph.degree.numpy() <= 2) * (1 - too_far)
    radius = guess + weight * (smoothed - guess)
    graph = changed(graph, points=points + moves[:, None] * shift, radius=radius)
    return _with_tips_cut_back(graph, view, level) if trimming and not view.is_mask else graph


def _section(
    sample: Boxes, view: ImageSampler, centre: np.ndarray, tangent: np.ndarray, guess: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each point, the shift to the tube's centre, the radius, and the image at the wall."""
    across = _normals(tangent, view.stretch)
    rays, count = np.concatenate([across, -across], 1), across.shape[1]
    # Thick slices add blur along z. `blur` is the variance along each ray, and `sideways` is the
    # variance at right angles to it within the cross-section.
    slices = (view.stretch**2 - 1) / 4
    blur = BLUR_VARIANCE[view.is_mask] + across**2 @ slices
    sideways = np.roll(blur, count // 2, 1) * (count > 1)
    shift = np.zeros_like(centre)
    for _ in range(2):
        walls = _walls(sample, view, centre + shift, rays, guess, np.tile(blur, 2))
        ahead, behind = np.split(walls.distance, 2, 1)
        heights = np.minimum(*np.split(walls.height, 2, 1))
        # A ray that runs into a side branch, or out of the image, meets no wall.
        has_wall = _ramp(heights / walls.height.max(1, keepdims=True).clip(min=1e-30), 0.15, 0.4)
        half = (ahead + behind) / 2
        shift += (across * (has_wall * (ahead - behind) / 2)[..., None]).sum(1) / max(1, count / 2)
        # Sideways blur makes a round tube look thinner, so we correct for it. The correction is
        # limited, since even an endless blur only gives the tube's projection.
        softness = np.mean(np.split(walls.width, 2, 1), 0) / half.clip(min=0.1)
        thinning = sideways / (half**2 + 4 * sideways + 1e-9) * (1 - _ramp(softness, *ALL_SLOPE))
        half = half / np.sqrt(1 - thinning)
        middle = np.median(half, 1, keepdims=True)
        weight, prior = has_wall / blur**2, 1e-3 / blur[:, 0] ** 2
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


def _reach(radius: np.ndarray, view: ImageSampler) -> np.ndarray:
    return 1.7 * radius + 2 + view.stretch.max()


def _walls(
    sample: Boxes,
    view: ImageSampler,
    centre: np.ndarray,
    rays: np.ndarray,
    guess: np.ndarray,
    blur: np.ndarray,
) -> Walls:
    """Find the wall along each of the rays ``(N, K, D)`` from each centre.

    It is at the steepest fall of the image, with a preference for distances near the `guess`.
    """
    step, place = _reach(guess, view) / (SAMPLES_PER_RAY - 1), np.arange(SAMPLES_PER_RAY)
    deviation = np.log(((step[:, None] * place + 0.5) / (guess[:, None] + 0.5)).astype("f4"))
    prior = np.exp(-0.5 * (deviation / LOG_RADIUS_SPREAD) ** 2)
    near = ((2.7 * np.sqrt(blur) + 0.2 * guess[:, None]) / step[:, None]).astype(int)
    starts, steps = in_3d(centre) * sample.scale, in_3d(rays) * step[:, None, None] * sample.scale
    found = np.empty((4, *near.shape))
    arguments = sample.values, sample.frames, starts, steps, prior, near, found
    in_threads(_find_walls, len(centre), 4 * SAMPLES_PER_RAY * rays.shape[1], *arguments)
    crossing, height, level, width = found
    distance = np.where(np.isnan(crossing), guess[:, None], crossing * step[:, None])
    return Walls(distance, height, level, width * step[:, None])


@loop
def _find_walls(
    start: int,
    stop: int,
    values: np.ndarray,
    frames: np.ndarray,
    centres: np.ndarray,
    steps: np.ndarray,
    prior: np.ndarray,
    near: np.ndarray,
    found: np.ndarray,
) -> None:
    """The fields of `Walls`, in steps. Its two sides lie within `near` of the steepest fall."""
    profile, last = np.empty(SAMPLES_PER_RAY, np.float32), SAMPLES_PER_RAY - 1
    for n in range(start, stop):
        frame, z, y, x = frame_of(frames, n), centres[n, 0], centres[n, 1], centres[n, 2]
        for ray in range(steps.shape[1]):
            dz, dy, dx = steps[n, ray, 0], steps[n, ray, 1], steps[n, ray, 2]
            for k in range(last + 1):
                profile[k] = value_at(values, frame, z + k * dz, y + k * dy, x + k * dx)
            steepest, most = 0, -np.inf
            for k in range(last + 1):
                fall = (profile[max(k - 2, 0)] - profile[min(k + 2, last)]) * prior[n, k]
                if fall > most:
                    steepest, most = k, fall
            top, outer = max(0, steepest - near[n, ray]), profile[steepest]
            for k in range(top, steepest + 1):
                top = k if profile[k] > profile[top] else top
            for k in range(steepest, min(steepest + near[n, ray], last) + 1):
                outer = min(outer, profile[k])
            level, beyond = (profile[top] + outer) / 2, top + 1
            while beyond <= last and not profile[beyond] < level:
                beyond += 1
            crossing, height, drop = np.nan, 0.0, 1.0
            if beyond <= last:
                height, drop = (
                    profile[top] - outer,
                    max(profile[beyond - 1] - profile[beyond], 1e-30),
                )
                crossing = beyond - (level - profile[beyond]) / drop
            found[0, n, ray], found[1, n, ray] = crossing, height
            found[2, n, ray], found[3, n, ray] = level, height / drop


def _with_tips_cut_back(graph: Graph, view: ImageSampler, level: np.ndarray) -> Graph:
    """Cut each tip back to one radius before the end of its tube.

    That is where a tube with a round end has its last centre. A detector goes on into the blur.
    """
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
        distance = reach[group, None] * np.linspace(0, 1, SAMPLES_PER_RAY)
        profile = sample(start[group, None] + heading[group, None] * distance[..., None])
        is_in = profile >= level[branches.node[base[group]], None]
        # The last fall counts, since beads and noise dip below the level too.
        last = SAMPLES_PER_RAY - 1 - is_in[:, ::-1].argmax(1)
        ends = is_in[:, :4].all(1) & (last < SAMPLES_PER_RAY - 1)
        wall[group[ends]] = ((last + 0.5) / (SAMPLES_PER_RAY - 1) * reach[group])[ends]
    cut = np.minimum(span - (wall - radius) - 0.5, span).clip(min=0)
    rows = abs(branches.row_at(tips, cut) - branches.start[tips]) * (cut > 0)
    return without_arms(
        graph, branches, tips, np.minimum(rows, (branches.sizes[tips >> 1] - 2) // 2)
    )


def _with_real_changes(
    branches: Branches, radius: np.ndarray, smoothed: np.ndarray, least: float
) -> np.ndarray:
    """Put back the narrowings and bulges that smoothing took out, if they stand out from the noise.

    The noise is how much the radius bends from point to point, over a longer stretch.
    """
    own, rows = radius[branches.node], smoothed[branches.node]
    before, after = (own[branches.shifted(k)] for k in (-1, 1))
    bend = abs(own - (before + after) / 2)
    stride = 2 + (branches.radius / 2).astype(int)
    noise = np.median([bend[branches.shifted(k * stride)] for k in range(-6, 7)], 0)
    steady = np.median([before, own, after], 0)
    change = own.clip(steady - LARGEST_SPIKE, steady + LARGEST_SPIKE) - rows
    result, chance = smoothed.copy(), noise + least
    result[branches.node] = rows + change * _ramp(abs(change) / chance, *CHANGE_IN_NOISE)
    return result


def _running_median(branches: Branches, values: np.ndarray) -> np.ndarray:
    """Smooth values along each branch, over about a radius either way, ignoring outliers.

    Of seven values around each point, the middle three are averaged.
    """
    stride, rows = 1 + (branches.radius / 3).astype(int), values[branches.node]
    result = values.copy()
    around = np.stack([rows[branches.shifted(k * stride)] for k in range(-3, 4)], 1)
    result[branches.node] = np.sort(around)[:, 2:5].mean(1)
    return result


def _ramp(x: np.ndarray, low: float, high: float) -> np.ndarray:
    """0 up to `low`, 1 from `high`, and linear in between."""
    return ((x - low) / (high - low)).clip(0, 1)
