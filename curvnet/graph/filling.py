"""The voxels within a graph's tubes."""

from collections.abc import Iterator, Sequence

import numpy as np

from curvnet.graph.arrays.vectors import expand_counts
from curvnet.graph.arrays.walking import GraphFields
from curvnet.kernels.blocks import Box, size_of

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
        self._stretch = np.array(spacing) / min(spacing)
        self._segments = segments_of(graph, np.zeros(len(shape)), min(spacing), 1.0)

    def __getitem__(self, box: Box) -> np.ndarray:
        mask, stretch = np.zeros(size_of(box), bool), self._stretch
        sizes, first = np.array(mask.shape), self._segments[..., 0] / stretch[0]
        reach = self._segments[..., -2].max(1) / stretch[0] + 1
        segments = self._segments[
            (first.max(1) + reach >= box[0].start) & (first.min(1) - reach <= box[0].stop)
        ]
        segments[..., :-2] -= stretch * [span.start for span in box]
        for index, distance, radius, _ in near_voxels(segments, sizes, stretch):
            mask.ravel()[index[distance <= radius]] = True
        start, end = np.rint(segments[..., :-2] / stretch).transpose(1, 0, 2)
        steps = abs(end - start).max(1).astype(int)
        line, rank = expand_counts(steps + 1)
        axis = start[line] + (rank / steps[line].clip(min=1))[:, None] * (end - start)[line]
        axis = np.floor(axis + 0.5).astype(int)
        mask[tuple(axis[((axis >= 0) & (axis < sizes)).all(1)].T)] = True
        return mask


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
