"""The voxels within a graph's tubes."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from curvnet.graph.arrays.vectors import expand_counts
from curvnet.graph.arrays.walking import GraphFields
from curvnet.kernels.blocks import Box, size_of
from curvnet.kernels.loops import loop

# Boxes are worked on in batches of about this many voxels, which stay in the cache.
_VOXELS_PER_BATCH = 1 << 16
# Edges are cut into segments of at most this many voxels. The box around a long slanted edge would
# be mostly empty, and slow to search.
_LONGEST_SEGMENT = 6


class Tubes:
    """A graph's tubes as a boolean array, of which only the box that is asked for is drawn.

    The centre-line itself is always drawn, so a tube thinner than a voxel has no gaps.
    """

    def __init__(self, graph: GraphFields, shape: Sequence[int], spacing: Sequence[float]) -> None:
        self.shape, self.dtype = tuple(shape), np.dtype(bool)
        self._stretch = np.r_[1, np.divide(spacing, min(spacing))][-3:]
        segments = segments_of(graph, np.zeros(len(shape)), min(spacing), 0.0)[..., :-1]
        self._segments = np.pad(segments, [(0, 0), (0, 0), (3 - len(shape), 0)])

    def __getitem__(self, box: Box) -> np.ndarray:
        sizes = size_of(box)
        mask, corner = np.zeros((1, *sizes)[-3:], bool), np.array([0, *(x.start for x in box)][-3:])
        _draw(self._segments, self._stretch, corner, mask)
        return mask.reshape(sizes)


@loop
def _draw(segments: np.ndarray, stretch: np.ndarray, corner: np.ndarray, mask: np.ndarray) -> None:
    """Each end of a segment has z, y, x and a radius."""
    low, high = np.empty(3, np.int64), np.empty(3, np.int64)
    for n in range(len(segments)):
        reach, steps = max(segments[n, 0, 3], segments[n, 1, 3]), 0
        for axis in range(3):
            a, b = segments[n, 0, axis] / stretch[axis], segments[n, 1, axis] / stretch[axis]
            wide = max(reach / stretch[axis], 0.5)
            low[axis] = max(math.ceil(min(a, b) - wide) - corner[axis], 0)
            high[axis] = min(math.floor(max(a, b) + wide) + 1 - corner[axis], mask.shape[axis])
            steps = max(steps, abs(round(b) - round(a)))
            if low[axis] >= high[axis]:
                break
        else:
            _draw_tube(segments[n], stretch, corner, low, high, mask)
            for step in range(steps + 1):
                for axis in range(3):
                    a, b = (
                        segments[n, 0, axis] / stretch[axis],
                        segments[n, 1, axis] / stretch[axis],
                    )
                    place = round(a) + step / max(steps, 1) * (round(b) - round(a))
                    low[axis] = math.floor(place + 0.5) - corner[axis]
                    if not 0 <= low[axis] < mask.shape[axis]:
                        break
                else:
                    mask[low[0], low[1], low[2]] = True


@loop
def _draw_tube(
    ends: np.ndarray,
    stretch: np.ndarray,
    corner: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    mask: np.ndarray,
) -> None:
    dz, dy, dx = ends[1, 0] - ends[0, 0], ends[1, 1] - ends[0, 1], ends[1, 2] - ends[0, 2]
    per_length, growth = 1 / max(dz * dz + dy * dy + dx * dx, 1e-12), ends[1, 3] - ends[0, 3]
    for k in range(low[0], high[0]):
        z = (k + corner[0]) * stretch[0] - ends[0, 0]
        for j in range(low[1], high[1]):
            y = (j + corner[1]) * stretch[1] - ends[0, 1]
            for i in range(low[2], high[2]):
                x = (i + corner[2]) * stretch[2] - ends[0, 2]
                t = min(max((z * dz + y * dy + x * dx) * per_length, 0.0), 1.0)
                square = (z - t * dz) ** 2 + (y - t * dy) ** 2 + (x - t * dx) ** 2
                mask[k, j, i] |= square <= (ends[0, 3] + t * growth) ** 2 + 1e-9


def segments_of(
    graph: GraphFields, origin: np.ndarray, unit: float, brightness: np.ndarray | float
) -> np.ndarray:
    """Cut all edges into short segments. A lone point becomes a segment of no length.

    The shape is ``(K, 2, D + 2)``. Each of a segment's two ends holds its position from `origin`,
    its radius, and its brightness. Lengths are divided by `unit`.
    """
    points = (graph.points.detach().double().numpy() - origin) / unit
    radius = graph.radius.detach().double().numpy() / unit
    rows = np.c_[points, radius, np.broadcast_to(brightness, radius.shape)]
    if not np.isfinite(rows).all() or (radius < 0).any():
        raise ValueError("the graph cannot be drawn: pass finite points, and radii of 0 or more")
    lone = np.flatnonzero(graph.degree.numpy() == 0)
    return _cut_short(rows[np.r_[graph.edges.numpy(), np.c_[lone, lone]]])


def _cut_short(segments: np.ndarray) -> np.ndarray:
    change = segments[:, 1] - segments[:, 0]
    counts = 1 + (np.linalg.norm(change[:, :-2], axis=1) / _LONGEST_SEGMENT).astype(int)
    whole, rank = expand_counts(counts)
    t = (rank[:, None] + [0, 1]) / counts[whole, None]
    return segments[whole, :1] + t[..., None] * change[whole, None]


def near_voxels(
    segments: np.ndarray, shape: np.ndarray, spacing: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]]:
    """Yield the voxels near each segment, in batches.

    A batch holds each voxel's flat index and distance from the segment, and the segment's radius
    and brightness at the nearest place. A voxel appears once for each segment that it is near.
    """
    reach = np.maximum(segments[..., -2].max(1, keepdims=True) + 0.5, 1)
    low = np.ceil((segments[..., :-2].min(1) - reach) / spacing).clip(0, shape).astype(int)
    high = np.floor((segments[..., :-2].max(1) + reach) / spacing + 1).clip(0, shape).astype(int)
    # Boxes of about one size are padded to the same size, so that they stack.
    sides = np.ceil(((high - low) * spacing).max(1) / 2) * (high > low).all(1)
    strides = np.r_[np.cumprod(shape[:0:-1])[::-1], 1]
    for side in np.unique(sides[sides > 0]):
        group = np.flatnonzero(sides == side)
        box = (high - low)[group].max(0)
        offsets = np.indices(box).reshape(len(box), -1)
        flat, local = strides @ offsets, (offsets * spacing[:, None]).astype(np.float32)
        squares = (local**2).sum(0)
        per_batch = max(_VOXELS_PER_BATCH // len(flat), 1)
        for first in range(0, len(group), per_batch):
            batch = group[first : first + per_batch]
            corner = np.minimum(low[batch], shape - box)
            start, change = segments[batch, 0], segments[batch, 1] - segments[batch, 0]
            start[:, :-2] -= corner * spacing
            start, change = start.astype(np.float32), change.astype(np.float32)
            a, chord = start[:, :-2], change[:, :-2]
            length2 = (chord**2).sum(1, keepdims=True)
            along = chord @ local - (chord * a).sum(1, keepdims=True)
            t = (along / np.maximum(length2, 1e-12)).clip(0, 1)
            distance2 = squares - 2 * a @ local + (a**2).sum(1, keepdims=True)
            distance2 += t * (t * length2 - 2 * along)
            near = np.flatnonzero(distance2 < reach[batch].astype(np.float32) ** 2)
            which, voxel = np.divmod(near, len(flat))
            t, distance = t.take(near), np.sqrt(distance2.take(near).clip(min=0))
            radius, brightness = (start[:, k][which] + t * change[:, k][which] for k in (-2, -1))
            yield (corner @ strides)[which] + flat[voxel], distance, radius, brightness
