"""How deep each voxel of a mask lies, worked out a box at a time. A picture is one slice."""

import math

import numpy as np

from curvnet.graph.arrays.vectors import norm
from curvnet.graph.masks.runs import Runs
from curvnet.graph.masks.thinning import STEEPEST_END, STEPS, may_end
from curvnet.kernels.blocks import Box, widened, within
from curvnet.kernels.loops import loop
from curvnet.kernels.taps import blur_into

# The first margin that is tried around a box, in units of the finest spacing.
FIRST_MARGIN = 6


class Depths:
    """The voxels of a mask, for thinning in blocks whose sides are `edge` long."""

    def __init__(self, runs: Runs, stretch: np.ndarray, edge: int) -> None:
        self._runs, self._stretch, self._edge = runs, stretch.astype(float), edge
        self._rises = (STEEPEST_END * norm(STEPS * stretch)).astype("f4")
        self._steps, self._bounds = stretch.tolist(), runs.bounds().tolist()
        # The depths are blurred, because the voxel steps of a slanted wall would otherwise give a
        # flat vessel two ridges of greatest depth.
        self._bells = [(1 / x, int(2 / x + 0.5)) for x in self._steps][runs.shape[0] == 1 :]

    def voxels(self, number: int, box: Box) -> tuple[np.ndarray, ...]:
        """The fields of `Voxels` for a label's box in one block, and which not to thin yet."""
        runs, (depth, covered) = self._runs, self._depths(number, box)
        near = widened(box, 3, runs.shape)
        depth = np.ascontiguousarray(depth[within(near, covered)])
        order = blur_into(np.empty_like(depth), depth, self._bells, True).astype("f4")
        count = np.count_nonzero(depth[within(box, near)])
        fields = tuple(np.empty(count, x) for x in (int, "f4", "f4", bool, bool))
        spans = np.array(
            [(a.start, a.stop, b.start, n) for a, b, n in zip(box, near, runs.shape, strict=True)]
        )
        _list(
            depth,
            order,
            spans,
            number,
            runs.strides,
            self._stretch,
            self._edge,
            self._rises,
            *fields,
        )
        return fields

    def _depths(self, number: int, box: Box) -> tuple[np.ndarray, Box]:
        """Each voxel's distance to the background, and the box that these distances cover.

        That is `box` with a margin, which grows until it holds each voxel's nearest background.
        """
        shape, margin = self._runs.shape, FIRST_MARGIN
        while True:
            wide = widened(box, [max(3, math.ceil(margin / x)) for x in self._steps], shape)
            mask = self._runs.paint(wide, number)
            if mask.shape == shape and mask.all():  # There is no background at all.
                rim = [int(size > 1 or axis == 2) for axis, size in enumerate(shape)]
                depth = _distances(np.pad(mask, [(x, x) for x in rim]), self._stretch)
                return depth[*(slice(x, x + n) for x, n in zip(rim, shape, strict=True))], wide
            depth = _distances(mask, self._stretch)
            ends = zip(wide, *self._bounds[number], shape, strict=True)
            if all(x.start <= max(low, 0) and x.stop >= min(high, n) for x, low, high, n in ends):
                return depth, wide
            if (deepest := depth[within(box, wide)].max()) + 1 <= margin:
                return depth, wide
            margin = math.ceil(deepest + 1) if deepest < np.inf else 2 * margin


def _distances(mask: np.ndarray, stretch: np.ndarray) -> np.ndarray:
    squares = np.where(mask, np.inf, 0.0)
    for axis in (a for a in (2, 1, 0) if mask.shape[a] > 1):
        _lowest_parabolas(
            squares.ravel(), mask.shape[axis], math.prod(mask.shape[axis + 1 :]), stretch[axis] ** 2
        )
    return np.sqrt(squares, out=squares)


@loop
def _lowest_parabolas(squares: np.ndarray, size: int, width: int, weight: float) -> None:
    """One axis of Felzenszwalb and Huttenlocher's transform, on an array ``(…, size, width)``."""
    place, height, begins = np.empty(size), np.empty(size), np.empty(size + 1)
    for line in range(len(squares) // size):
        first, count, at = line // width * size * width + line % width, 0, 0.0
        for k in range(size):
            own = squares[first + k * width]
            if own == np.inf:
                continue
            while count:
                lead = (own - height[count - 1]) / weight + k * k - place[count - 1] ** 2
                at = lead / (2 * (k - place[count - 1]))
                if at > begins[count - 1]:
                    break
                count -= 1
            place[count], height[count], begins[count] = k, own, at if count else -np.inf
            count += 1
        begins[count], lowest = np.inf, 0
        for k in range(size if count else 0):
            while begins[lowest + 1] < k:
                lowest += 1
            squares[first + k * width] = height[lowest] + weight * (k - place[lowest]) ** 2


@loop
def _list(
    depth: np.ndarray,
    order: np.ndarray,
    spans: np.ndarray,
    number: int,
    strides: np.ndarray,
    stretch: np.ndarray,
    edge: int,
    rises: np.ndarray,
    keys: np.ndarray,
    depths: np.ndarray,
    orders: np.ndarray,
    ends: np.ndarray,
    frozen: np.ndarray,
) -> None:
    """`spans` has for each axis the box's start and stop, the arrays' start and the mask's size."""
    count = 0
    for z in range(spans[0, 0], spans[0, 1]):
        for y in range(spans[1, 0], spans[1, 1]):
            for x in range(spans[2, 0], spans[2, 1]):
                k, j, i = z - spans[0, 2], y - spans[1, 2], x - spans[2, 2]
                if not depth[k, j, i]:
                    continue
                key, room = number * strides[0], np.inf
                # A voxel that is nearer to another block than to the background depends on that
                # block. It is left for the last round, which sees all blocks.
                for axis, index in enumerate((z, y, x)):
                    key, inside = key + (index + 1) * strides[axis + 1], index % edge
                    if index >= edge:
                        room = min(room, inside * stretch[axis])
                    if index - inside + edge < spans[axis, 3]:
                        room = min(room, (edge - 1 - inside) * stretch[axis])
                keys[count], depths[count], orders[count] = key, depth[k, j, i], order[k, j, i]
                ends[count], frozen[count] = may_end(order, k, j, i, rises), room <= depths[count]
                count += 1
