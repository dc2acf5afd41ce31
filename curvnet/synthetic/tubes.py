"""Rendering a graph as round tubes, with partial volumes."""

from collections.abc import Sequence
from itertools import product

import numpy as np
import torch
from torch import Tensor

from curvnet.graph.filling import near_voxels, segments_of
from curvnet.graph.graph import Graph
from curvnet.graph.measure import resample
from curvnet.synthetic.grid import checked_grid, checked_vector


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
    segments = segments_of(graph, origin, unit, brightness)
    image = np.zeros(shape, np.float32)
    for index, distance, r, gain in near_voxels(segments, shape, spacing / unit):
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
