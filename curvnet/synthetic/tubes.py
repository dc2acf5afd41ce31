"""Drawing a graph as round tubes. A voxel that is partly inside one gets a value in between."""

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
    """Draw a graph's centre-lines as bright tubes, in an image or a volume.

    Use it to make a test image from a tree whose shape you know. The time it takes depends on the
    volume of the tubes in view, so with `origin` a large image can be drawn piece by piece.

    Args:
        graph: The centre-lines and their radii. The radius changes linearly along each edge. Ends
            are round, and a point without edges becomes a ball. Its values must be finite, and no
            radius negative.
        shape: The image's size in voxels, ``(H, W)`` or ``(Z, H, W)``, as one positive whole number
            for each of the graph's axes.
        spacing: The size of a voxel along each axis, finite and above 0, in the graph's unit. By
            default it is 1 along each.
        origin: The position of the first voxel's centre, in the graph's unit. It must be finite. By
            default it is 0 along each axis.

    Returns:
        The share of each voxel that lies inside a tube, from 0 to 1, as ``float32`` of shape
        ``(1, *shape)``.

    Example:
        A line of radius 2 along row 4 reaches from y = 2 to 6, so it covers half of those two rows.

        >>> import torch
        >>> import curvnet
        >>> ends = torch.tensor([[4.0, 0.0], [4.0, 19.0]])
        >>> line = curvnet.Graph.from_edges(ends, torch.tensor([[0, 1]]), radius=2.0)
        >>> image = curvnet.synthetic.draw(line, (9, 20))
        >>> image[0, :, 10].round(decimals=2).tolist()
        [0.0, 0.0, 0.5, 1.0, 1.0, 1.0, 0.5, 0.0, 0.0]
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
    """Draw tubes whose walls fade out over one voxel of the finest spacing, shape ``(*S)``.

    Args:
        rounding: 0 for tubes that are evenly bright across. Up to 1, they dim toward their walls as
            a cylinder does in an X-ray.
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
    """The share of a voxel that a tube covers, from the voxel's distance to the tube's axis.

    It falls from 1 to 0 over one voxel, and its integral is the tube's true cross-section. A tube
    thinner than a voxel gets fainter and not narrower, so its exact position still shows.
    """
    if dimensions == 2:
        return (np.maximum(radius, 0.5) + 0.5 - distance).clip(0, 1) * np.minimum(2 * radius, 1)
    # A fall that is centred on the radius R has the integral π(R² + 1/12), so this solves for R. It
    # cannot be below ½, where the profile has become a cone.
    middle = np.sqrt(np.maximum(radius**2 - 1 / 12, 0.25))
    return (middle + 0.5 - distance).clip(0, 1) * np.minimum(3 * radius**2, 1)
