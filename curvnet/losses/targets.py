"""What the losses compare an `Estimate` with, made from the labels that people have."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from scipy import ndimage
from scipy.spatial import KDTree
from torch import Tensor

from curvnet.errors import PathLike
from curvnet.fields import spacing_of
from curvnet.graph.graph import Graph

# In voxels: presence falls from 1 to 0 between these distances from the curve.
BAND = (0.75, 1.75)
# Beyond this many voxels the nearest point is not looked for.
FAR = 3.0


class Targets(NamedTuple):
    """Dense targets of shape ``(C, *S)``. A DataLoader stacks them to ``(B, C, *S)``.

    Vectors follow array order, and lengths count voxels along each axis.
    """

    presence: Tensor
    """1 on the curve and falling to 0 beside it, C = 1."""
    offset: Tensor
    """From the pixel's centre to the nearest point of the curve, C = D."""
    tangent: Tensor
    """The unit direction there, of either sign, C = D."""
    radius: Tensor
    """The radius there in units of the finest spacing, or 0 if it is unknown, C = 1."""
    weight: Tensor
    """0 for the pixels to ignore and 1 for the others, C = 1."""

    @classmethod
    def from_boundaries(
        cls, boundaries: ArrayLike, *, ignore: ArrayLike | None = None
    ) -> "Targets":
        """From a map of shape ``S`` that is non-zero on boundaries or centre-lines."""
        return _from_skeleton(_binary("boundaries", boundaries), None, ignore)

    @classmethod
    def from_mask(
        cls,
        mask: ArrayLike,
        *,
        spacing: Sequence[float] | None = None,
        ignore: ArrayLike | None = None,
    ) -> "Targets":
        """The axes and radii of a filled mask of shape ``S``."""
        filled = _binary("mask", mask)
        steps = np.array(spacing_of(spacing, filled.ndim))
        depth = ndimage.distance_transform_edt(filled, steps / steps.min())
        # The wall lies between the last voxel inside and the first outside.
        return _from_skeleton(filled, depth - 0.3, ignore)

    @classmethod
    def from_graph(
        cls,
        graph: Graph,
        shape: Sequence[int],
        *,
        spacing: Sequence[float] | None = None,
        ignore: ArrayLike | None = None,
    ) -> "Targets":
        """From a graph whose points are index × spacing."""
        if len(shape) != graph.points.shape[1]:
            raise ValueError(
                f"shape is {tuple(shape)}, but this is a {graph}: pass a size per axis"
            )
        steps = np.array(spacing_of(spacing, len(shape)))
        ends = graph.points.detach().double().numpy()[graph.edges.numpy()] / steps
        radii = graph.radius.detach().numpy()[graph.edges.numpy()] / steps.min()
        chords = ends[:, 1] - ends[:, 0]
        lengths = np.linalg.norm(chords, axis=1)
        counts = np.ceil(2 * lengths).astype(int)
        edge = np.repeat(np.arange(len(counts)), counts)
        t = (np.arange(len(edge)) - (counts.cumsum() - counts)[edge] + 0.5) / counts[edge]
        points = ends[edge, 0] + t[:, None] * chords[edge]
        radius = radii[edge, 0] * (1 - t) + radii[edge, 1] * t
        return _from_points(shape, points, chords[edge] / lengths[edge, None], radius, ignore)

    @classmethod
    def from_swc(
        cls,
        path: PathLike,
        shape: Sequence[int],
        *,
        spacing: Sequence[float] | None = None,
        ignore: ArrayLike | None = None,
    ) -> "Targets":
        """From an SWC file whose x, y and z are index × spacing."""
        from curvnet.io.swc import read_swc

        xyz, edges, radius = read_swc(path)
        points = torch.from_numpy(xyz[:, : len(shape)][:, ::-1].copy())
        graph = Graph.from_edges(points, torch.from_numpy(edges).long(), torch.from_numpy(radius))
        return cls.from_graph(graph, shape, spacing=spacing, ignore=ignore)


def _binary(name: str, labels: ArrayLike) -> np.ndarray:
    array = np.asarray(labels) != 0
    if array.ndim not in (2, 3):
        raise ValueError(f"{name} has shape {array.shape}: pass (H, W) or (Z, H, W)")
    return array


def _from_skeleton(mask: np.ndarray, depth: np.ndarray | None, ignore: ArrayLike | None) -> Targets:
    """Thin the mask, and fit a line through each pixel's neighbours to undo the staircase."""
    from skimage.morphology import skeletonize

    skeleton = skeletonize(mask)
    # Thinning in 3D can erase a whole bar of even width, but it keeps one that is a voxel wider.
    pieces, _ = ndimage.label(mask, np.ones((3,) * mask.ndim))
    lost = mask & ~np.isin(pieces, pieces[skeleton])
    if lost.any():
        skeleton |= skeletonize(ndimage.binary_dilation(lost, np.ones((2,) * mask.ndim))) & lost
    pixels = np.argwhere(skeleton).astype(float)
    radius = np.zeros(len(pixels)) if depth is None else depth[skeleton]
    if not len(pixels):
        return _from_points(mask.shape, pixels, pixels, radius, ignore)
    distance, near = KDTree(pixels).query(pixels, 9, distance_upper_bound=3.0)
    weights = np.exp(-0.5 * (distance / 1.6) ** 2)
    weights /= weights.sum(1, keepdims=True)
    around = pixels[near.clip(max=len(pixels) - 1)] - pixels[:, None]
    mean = np.einsum("nk,nkd->nd", weights, around)
    around -= mean[:, None]
    tangent = np.linalg.eigh(np.einsum("nk,nkd,nke->nde", weights, around, around))[1][..., -1]
    across = mean - tangent * (mean * tangent).sum(1, keepdims=True)
    return _from_points(mask.shape, pixels + across, tangent, radius, ignore)


def _from_points(
    shape: Sequence[int],
    points: np.ndarray,
    tangent: np.ndarray,
    radius: np.ndarray,
    ignore: ArrayLike | None,
) -> Targets:
    d = len(shape)
    weight = np.ones(shape, bool) if ignore is None else np.asarray(ignore) == 0
    if weight.shape != tuple(shape):
        raise ValueError(f"ignore has shape {weight.shape}: pass {tuple(shape)}, like the labels")
    fields = np.zeros((2 * d + 3, *shape), np.float32)
    fields[1], fields[-1] = FAR, weight
    inside = ((points > -FAR) & (points < np.array(shape) + FAR)).all(1)
    marked = np.zeros(shape, bool)
    marked[tuple(points[inside].round().astype(int).clip(0, np.array(shape) - 1).T)] = True
    pixels = np.argwhere(ndimage.maximum_filter(marked, 5))
    if len(pixels):
        nearest = KDTree(points).query(pixels)[1]
        offset, along = points[nearest] - pixels, tangent[nearest]
        # The points are samples of a curve, so half a voxel along it counts as on it.
        offset -= along * (offset * along).sum(1, keepdims=True).clip(-0.5, 0.5)
        presence = ((BAND[1] - np.linalg.norm(offset, axis=1)) / (BAND[1] - BAND[0])).clip(0, 1)
        values = np.column_stack([presence, offset, along, radius[nearest]])
        fields[(slice(-1), *pixels.T)] = values.T
    return Targets(*torch.from_numpy(fields).split([1, d, d, 1, 1]))
