"""The vessels as the image shows them, with the pieces and loops of their graph."""

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np

from curvnet.graph.arrays.branches import Branches
from curvnet.graph.arrays.nearness import kd_tree
from curvnet.graph.arrays.vectors import norm, normalised
from curvnet.graph.editing import changed, evenly, in_pixels, selected, without_arms
from curvnet.graph.filling import Tubes
from curvnet.graph.graph import Graph
from curvnet.graph.masks.growing import grow
from curvnet.graph.sampling import BLOCK_SIDE, ImageSampler
from curvnet.graph.topology.visibility import ridges_of
from curvnet.io.geometry import Geometry
from curvnet.io.source import Stored
from curvnet.kernels.blocks import Box
from curvnet.pipeline.masks import SolvedMask
from curvnet.pipeline.opening.kinds import parts_of
from curvnet.pipeline.regional import Regions
from curvnet.pipeline.solved import Solved
from curvnet.pipeline.sparse_masks import PackedMask, centre_line_mask, packed, padded

# A wall may lie this many radii from its axis, and this many voxels more.
FARTHEST_WALL = 1.4, 1.0
# Where nothing shows a wall, as along a faded stretch, a vessel keeps this share of its radius.
NEAREST_WALL = 0.3

Inside = Callable[[Box], np.ndarray]


def segmentation_of(graph: Graph, solved: Solved | SolvedMask, is_whole: bool) -> Stored:
    """`is_whole` says that nothing was removed from the graph since it was traced."""
    geometry, shown = solved.scan.geometry, None
    if isinstance(solved, SolvedMask):
        mask = PackedMask(geometry.shape)
        mask.parts += [(box, packed(solved.objects(box) != 0)) for box in parts_of(geometry.shape)]
        return mask if is_whole else segmented(graph, geometry, mask, None)
    if solved.detector.has_walls:
        stretch = np.divide(geometry.spacing, min(geometry.spacing))
        shown = replace(solved.sampler(), stretch=stretch)
    body = solved.body()
    return segmented(graph, geometry, shown if body is None else body, solved.scan.searched)


def segmented(
    graph: Graph, geometry: Geometry, shown: Stored | ImageSampler | None, region: Inside | None
) -> PackedMask:
    """Grow the centre-lines of a graph, at index × the geometry's spacing, a block at a time.

    Args:
        shown: The voxels that look like vessel. Or it is the image, in which a wall
            lies half-way between its vessel and the ground. With None, the walls are round.
        region: Gives a box of the mask outside which nothing was searched.
    """
    shape, pixel = geometry.shape, min(geometry.spacing)
    result, lines = PackedMask(shape), centre_line_mask(_without_tips(graph), geometry)
    if not len(graph.points):
        return result
    graph, stretch = evenly(in_pixels(graph, pixel), 0.7), np.divide(geometry.spacing, pixel)
    points, radius, tree = graph.points.numpy(), graph.radius.numpy(), kd_tree(graph.points.numpy())
    reach = FARTHEST_WALL[0] * radius + FARTHEST_WALL[1] + (stretch.max() - 1) / 2
    body = None if isinstance(shown, ImageSampler) else shown
    near = _balls_around(
        graph, reach if body is None else NEAREST_WALL * radius + 1, shape, stretch
    )
    level = _wall_levels(graph, shown) if isinstance(shown, ImageSampler) else radius
    for group, box in ImageSampler.blank(shape, stretch).boxes(points, reach + stretch.max()):
        corner = np.array([span.start for span in box])
        in_body = None if body is None else body[box]
        is_near = near[box] if in_body is None else near[box] | in_body
        is_near &= True if region is None else region(box)
        index = np.argwhere(is_near)
        places = (index + corner) * stretch
        distance, nearest = tree.query(places, distance_upper_bound=reach.max())
        nearest = nearest.clip(max=len(points) - 1)
        is_in = distance < radius[nearest] * (1 if shown is None else NEAREST_WALL)
        if isinstance(shown, ImageSampler):
            # The mean of two places within the voxel steadies the wall against noise.
            sample, step = shown.sampled(box), 0.35 * stretch
            is_in |= sample(places - step) + sample(places + step) > 2 * level[nearest]
        elif in_body is not None:
            is_in |= in_body[is_near]
        # A voxel belongs to the block that holds its nearest point, from which it is reached.
        is_in &= np.isin(nearest, group) & (distance < reach[nearest])
        mask = padded(lambda part: result[part] | lines[part], box, shape)
        grow(mask, index[is_in] + 1, norm((places - points[nearest]) / stretch)[is_in])
        result.parts.append((box, packed(mask[(slice(1, -1),) * len(shape)])))
    return result


def _balls_around(
    graph: Graph, reach: np.ndarray, shape: tuple[int, ...], stretch: np.ndarray
) -> Tubes:
    """A few balls that hold all within each point's reach. Tubes that wide are slow to draw."""
    step = 2 ** np.floor(np.log2(reach / 1.5))
    cells = np.c_[step, graph.points.numpy() // step[:, None]]
    first, cell = np.unique(cells, axis=0, return_index=True, return_inverse=True)[1:]
    radius, points = np.zeros(len(first)), graph.points.numpy()
    np.maximum.at(radius, cell, reach + norm(points - points[first[cell]]))
    balls = changed(selected(graph, first, np.zeros((0, 2), int)), radius=radius)
    return Tubes(balls, shape, stretch.tolist())


def _without_tips(graph: Graph) -> Graph:
    """A loose end may touch another curve on the grid. So its last points are grown, not drawn."""
    branches = Branches(graph)
    tips = np.flatnonzero(branches.degree == 1)
    return without_arms(graph, branches, tips, ((branches.sizes[tips >> 1] - 1) // 2).clip(max=2))


def _wall_levels(graph: Graph, image: ImageSampler) -> np.ndarray:
    """For each point, the image's value half-way between its vessel and the ground beside it."""
    points = graph.points.numpy()
    ridge, level = ridges_of(image, points, graph.tangent.numpy(), graph.radius.numpy())
    around = kd_tree(points).query(points, list(range(1, min(len(points), 15) + 1)))[1]
    # At a junction or a soma, the ground beside a point is another vessel.
    ridge, level = np.quantile(ridge[around], 0.75, axis=1), np.median(level[around], 1)
    return np.where(ridge > 0, level - ridge / 2, np.inf)


def volumes_and_walls(
    mask: Stored,
    solved: Solved | SolvedMask,
    labels: Sequence[int],
    regions: Regions | None,
    geometry: Geometry,
) -> np.ndarray:
    """`volume_and_wall` of the whole mask, each label's part and each region's, as columns."""
    rows = [volume_and_wall(mask.__getitem__, parts_of(geometry.shape), geometry)]
    if isinstance(solved, SolvedMask) and labels:
        boxes = defaultdict(list)
        for number, box in solved.runs.boxes(BLOCK_SIDE[len(geometry.shape)]):
            boxes[solved.runs.labels[number]].append(box[-len(geometry.shape) :])
        for label in labels:
            own = partial(_part_with_label, mask, solved, label)
            rows.append(volume_and_wall(own, boxes[label], geometry))
    if regions is not None:
        rows.append(volume_and_wall(mask.__getitem__, parts_of(geometry.shape), geometry, regions))
    return np.column_stack(rows)


def _part_with_label(mask: Stored, solved: SolvedMask, label: int, box: Box) -> np.ndarray:
    return mask[box] & (solved.objects(box) == label)


def volume_and_wall(
    read: Inside, boxes: Iterable[Box], geometry: Geometry, regions: Regions | None = None
) -> np.ndarray:
    """The volume of a mask within these boxes, and the area of its wall. In 2D, area and length.

    Counting the faces of voxels would overstate a slanted wall by up to three quarters. So it
    counts how often lines in many directions cross the wall, which is Crofton's formula. The scan's
    border is no wall. With `regions`, there is a column for each.
    """
    d, totals = len(geometry.shape), np.zeros(2 if regions is None else (2, len(regions.labels)))
    axes = np.array(geometry.direction)[:, ::-1] * geometry.spacing
    steps, weights = _crossing_weights(tuple(map(tuple, axes.T @ axes)))
    for box in boxes:
        mask = padded(read, box, geometry.shape, "edge")
        keys = (np.argwhere(mask[(slice(1, -1),) * d]) + 1) @ mask.strides
        pairs = zip(steps @ mask.strides, weights, strict=True)
        wall = sum(weight * ~mask.ravel()[keys + step] for step, weight in pairs)
        if regions is None:
            totals += len(keys), np.sum(wall)
        else:
            number = regions.numbers(box)[mask[(slice(1, -1),) * d]] + 1
            totals += [np.bincount(number, x, totals.shape[1] + 1)[1:] for x in (None, wall)]
    return totals * math.sqrt(np.linalg.det(axes.T @ axes))


@cache
def _crossing_weights(metric: tuple[tuple[float, ...], ...]) -> tuple[np.ndarray, np.ndarray]:
    """The steps to a voxel's neighbours, and the wall that each stands for, per voxel's volume."""
    steps = np.array([x for x in itertools.product((-1, 0, 1), repeat=len(metric)) if any(x)])
    ways = steps @ np.linalg.cholesky(metric)
    # Each step stands for the share of all directions that lie nearest to it.
    spread = np.random.default_rng(0).normal(size=(50_000, len(metric)))
    share = np.bincount((spread @ normalised(ways).T).argmax(1), minlength=len(steps)) / len(spread)
    return steps, (math.pi if len(metric) == 2 else 4) * share / norm(ways)
