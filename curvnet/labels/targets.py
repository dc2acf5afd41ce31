"""What the losses compare an `Estimate` with, made from the labels that people have."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from scipy import ndimage
from torch import Tensor

from curvnet.errors import PathLike
from curvnet.fields import as_array, spacing_of
from curvnet.graph.arrays.nearness import kd_tree
from curvnet.graph.arrays.vectors import expand_counts
from curvnet.graph.graph import Graph
from curvnet.io.swc import read_swc
from curvnet.labels.axes import thinned

# In voxels: presence falls from 1 to 0 between these distances from the curve.
PRESENCE_FADE = (0.75, 1.75)
# In voxels: the offset given to pixels that have no curve nearby, and how far outside the image a
# curve is still taken into account.
FAR_FROM_CURVE = 3.0
MOST_CLASSES = 32


class Targets(NamedTuple):
    """The right answer at each pixel, which the losses compare an `Estimate` with.

    Make one from your labels with `from_mask`, `from_boundaries`, `from_swc` or `from_graph`. It
    describes one image or volume of shape S, with D = 2 or 3 axes. A `DataLoader` stacks several,
    which puts a batch axis before each shape below. The losses take either form.

    Vectors follow the order of the array's axes, (y, x) or (z, y, x), and count pixels along each
    axis, whatever the spacing. `offset`, `tangent` and `radius` are filled in only within about two
    pixels of a curve.

    Attributes:
        presence: How much the pixel counts as part of a curve, shape ``(1, *S)``. It is 1 up to
            0.75 pixels from the centre-line, and falls evenly to 0 at 1.75 pixels.
        offset: The vector from the pixel's centre to the nearest point of the centre-line, shape
            ``(D, *S)``.
        tangent: The curve's direction at that point, as a unit vector of either sign, shape
            ``(D, *S)``.
        radius: The structure's radius at that point, in units of the finest spacing, shape
            ``(1, *S)``. It is 0 where it is unknown.
        weight: 0 for the pixels that the losses ignore, and 1 for the others, shape ``(1, *S)``.

    Example:
        A line runs along row 4. The pixel above it is one step in y away.

        >>> import torch
        >>> import curvnet
        >>> line = torch.zeros(9, 20)
        >>> line[4] = 1
        >>> targets = curvnet.losses.Targets.from_boundaries(line)
        >>> targets.presence[0, :, 10].tolist()
        [0.0, 0.0, 0.0, 0.75, 1.0, 0.75, 0.0, 0.0, 0.0]
        >>> targets.offset[:, 3, 10].tolist()  # (y, x)
        [1.0, 0.0]
    """

    presence: Tensor
    offset: Tensor
    tangent: Tensor
    radius: Tensor
    weight: Tensor

    @classmethod
    def from_boundaries(
        cls, boundaries: ArrayLike, *, ignore: ArrayLike | None = None
    ) -> "Targets":
        """Make targets from a drawing of lines, such as outlines or centre-lines.

        Thick lines are thinned to one pixel first. The radius is left unknown.

        Args:
            boundaries: An array of shape ``(H, W)`` or ``(Z, H, W)`` that is non-zero on the lines.
            ignore: An array of the same shape that is non-zero where the losses should not look,
                such as where nobody labelled. By default every pixel counts.

        Returns:
            `Targets` of that shape, in float32 on the CPU.

        Example:
            >>> import torch
            >>> import curvnet
            >>> line = torch.zeros(9, 20)
            >>> line[4] = 1  # along x
            >>> targets = curvnet.losses.Targets.from_boundaries(line)
            >>> targets.presence[0, :, 10].argmax().item()
            4
            >>> targets.tangent[:, 4, 10].abs().tolist()  # (y, x)
            [0.0, 1.0]
        """
        return _from_skeleton(_binary("boundaries", boundaries, ignore), None, ignore)

    @classmethod
    def from_mask(
        cls,
        mask: ArrayLike,
        *,
        spacing: Sequence[float] | None = None,
        ignore: ArrayLike | None = None,
    ) -> "Targets":
        """Make targets from a segmentation in which the vessels or fibres are filled in.

        The mask is thinned to its centre-lines. The radius is their distance to the nearest pixel
        of the background, less 0.3 pixels, since the wall lies before that pixel's centre.

        Args:
            mask: An array of shape ``(H, W)`` or ``(Z, H, W)`` that is non-zero in the structure.
            spacing: The size of a pixel along each axis, above 0, in array order. By default 1.
            ignore: Where the losses should not look, as in `from_boundaries`.

        Returns:
            `Targets` of that shape, in float32 on the CPU.

        Example:
            A bar fills rows 2 to 6. Its axis is row 4, which is 3 pixels from the background.

            >>> import torch
            >>> import curvnet
            >>> mask = torch.zeros(9, 40)
            >>> mask[2:7] = 1
            >>> targets = curvnet.losses.Targets.from_mask(mask)
            >>> targets.presence[0, :, 20].argmax().item()
            4
            >>> round(targets.radius[0, 4, 20].item(), 1)
            2.7
        """
        filled = _binary("mask", mask, ignore)
        steps = np.array(spacing_of(spacing, filled.ndim))
        depth = ndimage.distance_transform_edt(filled, steps / steps.min())
        # `depth` reaches the centre of the first voxel outside, and the wall lies before that.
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
        """Make targets from a graph of centre-lines, such as a tracing.

        Unlike a drawing, a graph gives positions that are finer than a pixel.

        Args:
            graph: The centre-lines and their radii. Its points are index × spacing, in array order.
                It may reach beyond the image. Points without an edge are left out.
            shape: The image's shape, ``(H, W)`` or ``(Z, H, W)``, with as many axes as the graph.
            spacing: A pixel's size along each axis, above 0, in the graph's units. By default 1.
            ignore: Where the losses should not look, as in `from_boundaries`.

        Returns:
            `Targets` of that shape, in float32 on the CPU.

        Example:
            A vessel of radius 2 runs a quarter of a pixel below the centres of row 4.

            >>> import torch
            >>> import curvnet
            >>> points = torch.tensor([[4.25, 0.0], [4.25, 19.0]])
            >>> graph = curvnet.Graph.from_edges(points, torch.tensor([[0, 1]]), radius=2.0)
            >>> targets = curvnet.losses.Targets.from_graph(graph, (9, 20))
            >>> targets.offset[0, 4, 10].item(), targets.radius[0, 4, 10].item()
            (0.25, 2.0)
        """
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
        edge, rank = expand_counts(counts)
        t = (rank + 0.5) / counts[edge]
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
        """Make targets from an SWC file, the usual format for traced neurons.

        Args:
            path: The file. Its x, y and z must be index × spacing, with the first pixel's centre at
                0. For a 2D image, z is not used.
            shape: The image's shape, ``(H, W)`` or ``(Z, H, W)``.
            spacing: The size of a pixel along each axis, above 0, in array order and in the file's
                units. By default 1 for each.
            ignore: Where the losses should not look, as in `from_boundaries`.

        Returns:
            `Targets` of that shape, in float32 on the CPU.

        Raises:
            ValueError: If the file is missing or is not valid SWC.

        Example:
            A fibre runs along x at y = 4 and z = 2. The columns of the file are the point's number,
            its type, x, y, z, its radius and its parent.

            >>> import curvnet
            >>> with open("fibre.swc", "w") as file:
            ...     print("1 0 0 4 2 1.5 -1", file=file)
            ...     print("2 0 19 4 2 1.5 1", file=file)
            >>> targets = curvnet.losses.Targets.from_swc("fibre.swc", (5, 9, 20))
            >>> targets.presence[0, 2, 4, 10].item(), targets.radius[0, 2, 4, 10].item()
            (1.0, 1.5)
        """
        xyz, edges, radius = read_swc(path)
        points = torch.from_numpy(xyz[:, : len(shape)][:, ::-1].copy())
        graph = Graph.from_edges(points, torch.from_numpy(edges).long(), torch.from_numpy(radius))
        return cls.from_graph(graph, shape, spacing=spacing, ignore=ignore)


def _binary(name: str, labels: ArrayLike, ignore: ArrayLike | None) -> np.ndarray:
    array = as_array(labels)
    if array.ndim not in (2, 3):
        raise ValueError(f"{name} has shape {array.shape}: pass (H, W) or (Z, H, W)")
    marked = array != 0
    fits = ignore is not None and as_array(ignore).shape == array.shape
    values = np.unique(array[marked & (as_array(ignore) == 0) if fits else marked]).astype(float)
    # Alone, 255 is the white of a picture. Beside a few small classes, it marks what to skip.
    skips = len(values) > 1 and values[-1] == 255 and values[-2] < MOST_CLASSES
    if skips or not (values > 0).all():
        wrong = 255 if skips else values[~(values > 0)][0]
        raise ValueError(
            f"{name} holds {wrong:g}, which is no class: pass ignore= with the pixels to skip"
        )
    return marked


def _from_skeleton(mask: np.ndarray, depth: np.ndarray | None, ignore: ArrayLike | None) -> Targets:
    """Targets from a mask's thinned centre-lines.

    Thinned lines are jagged, so each pixel moves onto a line fitted through its neighbours.
    """
    skeleton = thinned(mask)
    pixels = np.argwhere(skeleton).astype(float)
    radius = np.zeros(len(pixels)) if depth is None else depth[skeleton]
    if not len(pixels):
        return _from_points(mask.shape, pixels, pixels, radius, ignore)
    distance, near = kd_tree(pixels).query(pixels, 9, distance_upper_bound=3.0)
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
    """Targets from dense samples of the curves. Each pixel takes the values of its nearest one."""
    d = len(shape)
    weight = np.ones(shape, bool) if ignore is None else as_array(ignore) == 0
    if weight.shape != tuple(shape):
        raise ValueError(f"ignore has shape {weight.shape}: pass {tuple(shape)}, like the labels")
    fields = np.zeros((2 * d + 3, *shape), np.float32)
    fields[1], fields[-1] = FAR_FROM_CURVE, weight
    inside = ((points > -FAR_FROM_CURVE) & (points < np.array(shape) + FAR_FROM_CURVE)).all(1)
    marked = np.zeros(shape, bool)
    marked[tuple(points[inside].round().astype(int).clip(0, np.array(shape) - 1).T)] = True
    pixels = np.argwhere(ndimage.maximum_filter(marked, 5))
    if len(pixels):
        nearest = kd_tree(points).query(pixels)[1]
        offset, along = points[nearest] - pixels, tangent[nearest]
        # The curve goes on between its samples, so drop up to half a voxel of the offset along it.
        offset -= along * (offset * along).sum(1, keepdims=True).clip(-0.5, 0.5)
        full, none = PRESENCE_FADE
        presence = ((none - np.linalg.norm(offset, axis=1)) / (none - full)).clip(0, 1)
        values = np.column_stack([presence, offset, along, radius[nearest]])
        fields[(slice(-1), *pixels.T)] = values.T
    return Targets(*torch.from_numpy(fields).split([1, d, d, 1, 1]))
