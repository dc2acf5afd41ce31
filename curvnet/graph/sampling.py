"""The image around a graph's points, read a block at a time."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from torch import Tensor

from curvnet.kernels.blocks import Box, size_of, whole_of
from curvnet.kernels.loops import in_threads, loop

BLOCK_SIDE = {2: 1024, 3: 128}
# Small boxes are sampled together, until they hold this many points or this many voxels.
POINTS_AT_ONCE, VOXELS_AT_ONCE = 8192, 1 << 20

Frame = tuple[int, int, int, int, int, int, int]
"""Where a box starts in `Boxes.values`, its corner and its sizes. A picture is one slice."""


class Boxes(NamedTuple):
    """Boxes of an image. Loops take its fields as arguments, and read them by `value_at`.

    Attributes:
        frames: The `Frame` of each point of a group, or one for all.
        scale: The voxels for each unit of length, along z, y and x.
    """

    values: np.ndarray
    frames: np.ndarray
    scale: np.ndarray

    def __call__(self, at: np.ndarray) -> np.ndarray:
        """Interpolate at positions ``(N, ..., D)``. Outside the image, its nearest voxel counts."""
        found = np.empty(at.shape[:-1], np.float32)
        if each := found.size // max(len(at), 1):
            places = np.ascontiguousarray(at, float).reshape(len(at), each, -1)
            in_threads(_interpolate, len(at), 4 * each, *self, places, found.reshape(-1, each))
        return found


@dataclass(frozen=True)
class ImageSampler:
    """Access to an image with bright structures, which need not fit in memory.

    Positions are in units of its finest spacing.

    Attributes:
        read: Takes a box and a label's number, and gives that box of the image. For a mask it gives
            only the object with that number. For an image the number is ignored.
        stretch: The spacing divided by its smallest value.
        bounds: For each label, a box ``(2, D)`` on whose rim and beyond it is 0.
        held: A box that is read once and serves all points, as if it were the whole image.
    """

    read: Callable[[Box, int], np.ndarray]
    shape: tuple[int, ...]
    stretch: np.ndarray
    is_mask: bool = False
    bounds: np.ndarray | None = None
    held: Box | None = None

    @classmethod
    def of(cls, image: Tensor, spacing: Sequence[float]) -> "ImageSampler":
        def read(box: Box, _: int) -> np.ndarray:
            return image[box].float().numpy(force=True)

        shape, stretch = tuple(image.shape), np.array(spacing) / min(spacing)
        return cls(read, shape, stretch, held=whole_of(shape))

    @classmethod
    def blank(cls, shape: tuple[int, ...], stretch: np.ndarray) -> "ImageSampler":
        return cls(lambda box, _: np.zeros(size_of(box)), shape, stretch)

    def at(self, points: np.ndarray) -> np.ndarray:
        values = np.zeros(len(points), np.float32)
        for group, sample in self.around(points, np.zeros(len(points)), None):
            values[group] = sample(points[group])
        return values

    def around(
        self, points: np.ndarray, reach: np.ndarray, label: np.ndarray | None
    ) -> Iterator[tuple[np.ndarray, Boxes]]:
        """Yield groups of nearby points, as indices, each with a function to sample the image.

        That function is valid within `reach` of the group's points.
        """
        label = label if self.is_mask else None
        waiting: list[tuple[np.ndarray, Box]] = []
        count = voxels = 0
        for group, box in self.boxes(points, reach, label):
            waiting.append((group, box))
            count, voxels = count + len(group), voxels + math.prod(size_of(box))
            if count >= POINTS_AT_ONCE or voxels >= VOXELS_AT_ONCE:
                yield from self._together(waiting, label)
                waiting, count, voxels = [], 0, 0
        yield from self._together(waiting, label) if waiting else ()

    def _together(
        self, parts: Sequence[tuple[np.ndarray, Box]], label: np.ndarray | None
    ) -> Iterator[tuple[np.ndarray, Boxes]]:
        groups, boxes = zip(*parts, strict=True)
        sample = self._sampled(boxes, [0 if label is None else int(label[x[0]]) for x in groups])
        group, frames = np.concatenate(groups), sample.frames.repeat([*map(len, groups)], 0)
        for start in range(0, len(group), POINTS_AT_ONCE):
            some = slice(start, start + POINTS_AT_ONCE)
            yield group[some], sample._replace(frames=frames[some])

    def boxes(
        self, points: np.ndarray, reach: np.ndarray, label: np.ndarray | None = None, side: int = 0
    ) -> Iterator[tuple[np.ndarray, Box]]:
        """The points in each block of the image, as indices, and a box that holds their `reach`."""
        if self.held is not None:
            starts = range(0, len(points), POINTS_AT_ONCE)
            yield from (
                (np.arange(x, min(x + POINTS_AT_ONCE, len(points))), self.held) for x in starts
            )
            return
        label = np.zeros(len(points), int) if label is None else label
        side = side or BLOCK_SIDE[len(self.shape)]
        keys = np.c_[label, (points / self.stretch // side).astype(int)]
        order = np.lexsort(keys.T)
        if not len(order):
            return
        first = np.flatnonzero(np.r_[True, np.diff(keys[order], axis=0).any(1)])
        low = np.minimum.reduceat((points - reach[:, None])[order], first) / self.stretch
        high = np.maximum.reduceat((points + reach[:, None])[order], first) / self.stretch + 2
        start, stop = np.zeros(len(self.shape), int), np.array(self.shape)
        if self.bounds is not None:
            start, stop = self.bounds[label[order[first]]].swapaxes(0, 1).clip(0, stop)
        low = low.astype(int).clip(start, stop - 1)
        ends = zip(low.tolist(), high.astype(int).clip(low + 1, stop).tolist(), strict=True)
        for group, (a, b) in zip(np.split(order, first[1:]), ends, strict=True):
            yield group, tuple(map(slice, a, b))

    def block(self, box: Box, number: int = 0) -> np.ndarray:
        """A box of the image as floats, all of them finite. It must not be changed."""
        image = np.asarray(self.read(box, number), np.float32)
        if self.is_mask or (finite := np.isfinite(image)).all():
            return image
        return np.where(finite, image, np.median(image[finite]) if finite.any() else np.float32(0))

    def sampled(self, box: Box) -> Boxes:
        return self._sampled([box], [0])

    @cached_property
    def _held_values(self) -> np.ndarray:
        return self.block(self.held or ()).ravel()

    def _sampled(self, boxes: Sequence[Box], numbers: Sequence[int]) -> Boxes:
        each = zip(boxes, numbers, strict=True)
        blocks = [
            self._held_values if x == self.held else self.block(x, k).ravel() for x, k in each
        ]
        starts = itertools.accumulate(map(len, blocks), initial=0)
        frames = [
            (at, *(0, *(x.start for x in box))[-3:], *(1, *size_of(box))[-3:])
            for box, at in zip(boxes, starts, strict=False)
        ]
        values = blocks[0] if len(blocks) == 1 else np.concatenate(blocks)
        return Boxes(
            np.require(values, requirements="W"),
            np.array(frames),
            1 / np.r_[1.0, self.stretch][-3:],
        )


def in_3d(vectors: np.ndarray) -> np.ndarray:
    """Vectors for a loop: contiguous, in double precision, and with a z of 0 if they have none."""
    result = np.zeros((*vectors.shape[:-1], 3))
    result[..., -vectors.shape[-1] :] = vectors
    return result


@loop
def frame_of(frames: np.ndarray, point: int) -> Frame:
    k = min(point, len(frames) - 1)
    corner = frames[k, 0], frames[k, 1], frames[k, 2], frames[k, 3]
    return corner + (frames[k, 4], frames[k, 5], frames[k, 6])  # noqa: RUF005


@loop
def value_at(values: np.ndarray, frame: Frame, z: float, y: float, x: float) -> float:
    """The linear interpolation at a place that is given in voxels."""
    start, top, upper, left, depth, height, width = frame
    (k, dk, u), (j, dj, v) = _cell(z - top, depth), _cell(y - upper, height)
    i, di, w = _cell(x - left, width)
    at, down = start + (k * height + j) * width + i, dj * width
    near = _in_slice(values, at, down, di, v, w)
    if not u:
        return near
    return near + u * (_in_slice(values, at + dk * height * width, down, di, v, w) - near)


@loop
def _cell(place: float, size: int) -> tuple[int, int, float]:
    """The voxel before a place, the step to the one after it, and the share of that step."""
    place = min(place, size - 1.0) if place > 0 else 0.0  # This also catches NaN.
    before = int(place)
    return before, min(1, size - 1 - before), place - before


@loop
def _in_slice(values: np.ndarray, at: int, down: int, right: int, v: float, w: float) -> float:
    a, b = values[np.uint64(at)], values[np.uint64(at + right)]
    c, d = values[np.uint64(at + down)], values[np.uint64(at + down + right)]
    upper = a + w * (b - a)
    return upper + v * (c + w * (d - c) - upper)


@loop
def _interpolate(
    start: int,
    stop: int,
    values: np.ndarray,
    frames: np.ndarray,
    scale: np.ndarray,
    places: np.ndarray,
    found: np.ndarray,
) -> None:
    for point in range(start, stop):
        frame = frame_of(frames, point)
        for k in range(places.shape[1]):
            z, y, x = places[point, k, 0], places[point, k, -2], places[point, k, -1]
            found[point, k] = value_at(values, frame, z * scale[0], y * scale[1], x * scale[2])
