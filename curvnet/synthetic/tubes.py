"""Rendering a graph as round tubes, with partial volumes."""

from collections.abc import Iterator, Sequence
from itertools import product

import numpy as np
import torch
from torch import Tensor

from curvnet.graph.graph import Graph
from curvnet.graph.measure import resample
from curvnet.synthetic.grid import checked_grid, checked_vector

# Boxes are worked on in batches of about this many voxels, which stay in the cache.
_BATCH = 1 << 16
# Longer edges are cut to this many voxels, so that their boxes hold little but tube.
_LONGEST = 6


def draw(
    graph: Graph,
    shape: Sequence[int],
    spacing: Sequence[float] | None = None,
    origin: Sequence[float] | None = None,
) -> Tensor:
    """The share of each voxel that lies within the graph's radius of its edges, shape ``(1, *S)``.

    The work follows the volume of the tubes in view, so a large image can be drawn slab by slab.

    Args:
        graph: The axes. The radius varies linearly along each edge, and a lone point is a ball.
        shape: The spatial shape S.
        spacing: The size of a voxel, in the graph's units. By default 1.
        origin: The position of the first voxel's centre, in the graph's units. By default 0.
    """
    sizes, voxel = checked_grid(shape, spacing)
    start = checked_vector("origin", origin, np.zeros(len(sizes)))
    if graph.points.shape[1] != len(sizes):
        raise ValueError(f"shape is {shape}, but this is a {graph}: pass one size per axis")
    # A long voxel is the mean of several that are about as long as they are wide.
    parts = np.ceil(voxel / voxel.min() - 0.1).astype(int)
    image = np.zeros(sizes, np.float32)
    for shift in product(*((np.arange(n) + 0.5) / n - 0.5 for n in parts)):
        image += paint(graph, sizes, voxel, start + voxel * shift)
    image /= parts.prod()
    return torch.from_numpy(image)[None]


def paint(
    graph: Graph,
    shape: np.ndarray,
    spacing: np.ndarray,
    origin: np.ndarray,
    *,
    rounding: float = 0.0,
    brightness: np.ndarray | float = 1.0,
) -> np.ndarray:
    """Tubes whose walls are as soft as the finest spacing, shape ``(*S)``.

    Args:
        rounding: 0 for a flat cross-section, up to 1 for that of a cylinder seen from the side.
        brightness: A factor for each point of the graph.
    """
    unit = spacing.min()
    points = (graph.points.detach().double().numpy() - origin) / unit
    radius = graph.radius.detach().double().numpy() / unit
    rows = np.c_[points, radius, np.broadcast_to(brightness, radius.shape)]
    if not np.isfinite(rows).all() or (radius < 0).any():
        raise ValueError("the graph cannot be drawn: pass finite points, and radii of 0 or more")
    lone = np.flatnonzero(graph.degree.numpy() == 0)
    segments = _cut(rows[np.r_[graph.edges.numpy(), np.c_[lone, lone]]])

    image = np.zeros(shape, np.float32)
    for index, distance, r, gain in _near_voxels(segments, shape, spacing / unit):
        value = gain * _coverage(distance, r, len(shape))
        if rounding:
            value *= np.sqrt(1 - rounding * np.minimum(distance / (r + 0.5), 1) ** 2)
        np.maximum.at(image.ravel(), index, value)
    return image


def mask_of(graph: Graph, coverage: np.ndarray, spacing: np.ndarray) -> Tensor:
    """The voxels that are half covered or that an axis runs through, shape ``(1, *S)``."""
    mask = coverage >= 0.5
    voxels = np.rint(resample(graph, spacing.min() / 2)[0] / spacing).astype(int)
    mask[tuple(voxels[((voxels >= 0) & (voxels < mask.shape)).all(1)].T)] = True
    return torch.from_numpy(mask)[None]


def _coverage(distance: np.ndarray, radius: np.ndarray, dimensions: int) -> np.ndarray:
    """A ramp one voxel wide, whose integral is the tube's cross-section however thin that is.

    A tube thinner than a voxel fades instead of narrowing, and so keeps its sub-voxel position.
    """
    if dimensions == 2:
        return (np.maximum(radius, 0.5) + 0.5 - distance).clip(0, 1) * np.minimum(2 * radius, 1)
    # A ramp around radius R holds π(R² + 1/12). At R = ½ it is a cone.
    middle = np.sqrt(np.maximum(radius**2 - 1 / 12, 0.25))
    return (middle + 0.5 - distance).clip(0, 1) * np.minimum(3 * radius**2, 1)


def _cut(segments: np.ndarray) -> np.ndarray:
    """Segments, as two rows of (*position, radius, brightness) each, cut into short pieces."""
    change = segments[:, 1] - segments[:, 0]
    counts = 1 + (np.linalg.norm(change[:, :-2], axis=1) / _LONGEST).astype(int)
    whole = np.repeat(np.arange(len(counts)), counts)
    rank = np.arange(len(whole)) - (counts.cumsum() - counts)[whole]
    t = (rank[:, None] + [0, 1]) / counts[whole, None]
    return segments[whole, :1] + t[..., None] * change[whole, None]


def _near_voxels(
    segments: np.ndarray, shape: np.ndarray, spacing: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]]:
    """Batches of voxels near a segment: flat index, distance, and radius and brightness there."""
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
        per_batch = max(_BATCH // len(flat), 1)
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
            radius, gain = (start[:, k][which] + t * change[:, k][which] for k in (-2, -1))
            yield (corner @ strides)[which] + flat[voxel], distance, radius, gain
