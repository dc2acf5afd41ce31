"""From a mask or a label image to a `Graph` with the same pieces and loops."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from numpy.typing import ArrayLike

from curvnet.fields import as_array, spacing_of
from curvnet.graph.editing import changed
from curvnet.graph.geometry.shaping import with_geometry
from curvnet.graph.graph import Graph
from curvnet.graph.masks.artefacts import without_thinning_artefacts
from curvnet.graph.masks.runs import Runs
from curvnet.graph.masks.thinning import Voxels, links_of, may_end, thinned
from curvnet.graph.sampling import ImageSampler
from curvnet.kernels.blocks import Box, within

# A voxel's depth is its distance to the background. To bound the memory, depths are computed in
# blocks with sides of this many voxels, in 2D and in 3D.
BLOCK = {2: 1024, 3: 128}
# About this many voxels are thinned at a time.
VOXELS_PER_BATCH = 1 << 20


def trace_mask(mask: ArrayLike, spacing: Sequence[float] | None = None) -> Graph:
    """Find the centre-lines and radii of a segmentation that you already have.

    The graph has exactly as many separate pieces and loops as the mask. Voxels that touch only at a
    corner count as connected. In a volume, closed cavities are filled first. An object that touches
    the border is taken to go on beyond it.

    Args:
        mask: An array or a tensor of shape ``(H, W)`` or ``(Z, H, W)``, with no axis of length 0.
            Pass booleans, or a label image of whole numbers, in which 0 is the background and every
            other number is an object of its own.
        spacing: The size of a voxel, above 0, in array order, (y, x) or (z, y, x). It gives the
            graph its units. By default it is 1.

    Returns:
        A `Graph` on the CPU. Its `label` holds the number of each point's object, which is 1 for a
        boolean mask, and its probability `q` is 1 everywhere. A centre-line ends about one radius
        before its object does, so a round object is a single point.

    Example:
        A bar over rows 6 to 11 has its centre-line at 8.5, and a radius of 3:

        >>> import torch
        >>> import curvnet
        >>> mask = torch.zeros(20, 60, dtype=torch.bool)
        >>> mask[6:12] = True
        >>> graph = curvnet.trace_mask(mask)
        >>> round(graph.points[:, 0].mean().item(), 1), round(graph.radius.mean().item(), 1)
        (8.5, 3.0)
    """
    values = labels_of("mask", mask)
    runs = Runs(values.shape, [((0,) * values.ndim, values)])
    steps = spacing_of(spacing, values.ndim)
    return shaped_in_mask(topology_of(runs, steps), runs, steps)


def labels_of(name: str, mask: ArrayLike) -> np.ndarray:
    """The mask as a NumPy array, checked to be 2D or 3D and to hold booleans or whole numbers."""
    values = as_array(mask)
    if values.dtype.kind not in "biuf":
        raise TypeError(f"{name} holds {values.dtype}: pass booleans or whole numbers")
    if values.ndim not in (2, 3) or not values.size:
        raise ValueError(f"{name} has shape {values.shape}: pass (H, W) or (Z, H, W)")
    if values.dtype.kind == "f" and not (np.isfinite(values) & (values == values.round())).all():
        raise ValueError(f"{name} holds other than whole numbers: threshold it, as in x > 0.5")
    return values


def skeleton_of(mask: np.ndarray) -> tuple[np.ndarray, ...]:
    """The indices of the voxels that thinning leaves."""
    runs = Runs(mask.shape, [((0,) * mask.ndim, mask)])
    keys = _skeleton(runs, np.ones(3), BLOCK[mask.ndim]).keys
    return tuple(runs.place(keys)[1].T[-mask.ndim :])


def topology_of(runs: Runs, spacing: tuple[float, ...]) -> Graph:
    """The mask's skeleton, in units of the finest spacing. It fills `runs`' cavities in place."""
    d, stretch = len(spacing), np.array(spacing) / min(spacing)
    if d == 3:
        runs.fill_cavities()
    voxels = _skeleton(runs, np.r_[1, stretch][-3:], BLOCK[d])
    number, index = runs.place(voxels.keys)
    points, edges = index[:, -d:] * stretch, links_of(voxels.keys, runs.strides[1:])
    # The wall lies between the last voxel inside and the first outside.
    radius = torch.from_numpy(voxels.depth.astype(float) - 0.4)
    graph = Graph.from_edges(torch.from_numpy(points), torch.from_numpy(edges), radius)
    return without_thinning_artefacts(changed(graph, label=number), _sampler(runs, spacing))


def shaped_in_mask(
    topology: Graph, runs: Runs, spacing: tuple[float, ...], somas: bool = True
) -> Graph:
    """The result of `topology_of` with exact positions and radii, and with the mask's labels."""
    graph = with_geometry(topology, spacing, _sampler(runs, spacing), somas=somas)
    assert graph.label is not None
    return changed(graph, label=runs.labels[graph.label.numpy()])


def _sampler(runs: Runs, spacing: tuple[float, ...]) -> ImageSampler:
    d = len(spacing)

    def read(box: Box, number: int) -> np.ndarray:
        return runs.paint((slice(0, 1), *box)[-3:], number)[0 if d == 2 else ...]

    return ImageSampler(read, runs.shape[-d:], np.divide(spacing, min(spacing)), is_mask=True)


def _skeleton(runs: Runs, stretch: np.ndarray, edge: int) -> Voxels:
    """Thin each block apart from the voxels near its neighbours, then thin all that is left."""
    left = [Voxels(*(np.zeros(0, kind) for kind in (int, "f4", "f4", bool)))]
    for batch in _batches(runs, stretch, edge):
        *fields, frozen = map(np.concatenate, zip(*batch, strict=True))
        voxels = Voxels(*fields).select(order := fields[0].argsort())
        left.append(voxels.select(thinned(voxels, runs.strides[1:], frozen[order])))
    voxels = Voxels(*map(np.concatenate, zip(*left, strict=True)))
    voxels = voxels.select(voxels.keys.argsort())
    return voxels.select(thinned(voxels, runs.strides[1:]))


def _batches(runs: Runs, stretch: np.ndarray, edge: int) -> Iterator[list[tuple[np.ndarray, ...]]]:
    """Yield lists of blocks. Each has the fields of `Voxels`, and which voxels not to thin yet."""
    from scipy.ndimage import gaussian_filter

    batch: list[tuple[np.ndarray, ...]] = []
    size = 0
    for number, box in runs.boxes(edge):
        depth, padded_box = _depths(runs, number, box, stretch)
        index = np.argwhere(depth[within(box, padded_box)]) + [
            x.start for x in within(box, padded_box)
        ]
        # The depths are blurred, because the voxel steps of a slanted wall would otherwise give a
        # flat vessel two ridges of greatest depth.
        blurred = gaussian_filter(depth, 1 / stretch, mode="nearest", truncate=2)
        own, order, ends = (
            depth[tuple(index.T)],
            blurred[tuple(index.T)],
            may_end(blurred, index, stretch),
        )
        index += [span.start for span in padded_box]
        # A voxel that is nearer to another block than to the background depends on that block. It
        # is left for the last round, which sees all blocks.
        low = index // edge * edge
        before = np.where(low > 0, index - low, np.inf)
        after = np.where(low + edge < runs.shape, low + edge - 1 - index, np.inf)
        frozen = (np.minimum(before, after) * stretch).min(1) <= own
        batch.append((runs.key(number, index), own, order, ends, frozen))
        if (size := size + len(own)) > VOXELS_PER_BATCH:
            yield batch
            batch, size = [], 0
    if batch:
        yield batch


def _depths(runs: Runs, number: int, box: Box, stretch: np.ndarray) -> tuple[np.ndarray, Box]:
    """Each voxel's distance to the background, and the box that these distances cover.

    That is `box` with a margin, which grows until it holds the nearest background of each voxel.
    """
    from scipy.ndimage import distance_transform_edt

    margin = 6.0
    while True:
        sides = zip(box, np.ceil(margin / stretch).astype(int).tolist(), runs.shape, strict=True)
        padded_box = tuple(slice(max(0, x.start - k), min(n, x.stop + k)) for x, k, n in sides)
        mask = runs.paint(padded_box, number)
        axes = [a for a in range(3) if runs.shape[a] > 1] or [2]
        flat = mask.reshape([mask.shape[a] for a in axes])
        if mask.all() and mask.shape == runs.shape:  # There is no background at all.
            depth = distance_transform_edt(np.pad(flat, 1), stretch[axes])
            return depth[(slice(1, -1),) * len(axes)].reshape(mask.shape).astype("f4"), padded_box
        if mask.all():
            margin *= 2
            continue
        depth = distance_transform_edt(flat, stretch[axes]).reshape(mask.shape).astype("f4")
        deepest = float(depth[within(box, padded_box)].max())
        cut_faces = (
            np.take(mask, k, a) for a in axes for k in (0, -1) if _is_cut(padded_box, runs, a, k)
        )
        if deepest + 1 <= margin or not any(rim.any() for rim in cut_faces):
            return depth, padded_box
        margin = math.ceil(deepest + 1)


def _is_cut(box: Box, runs: Runs, axis: int, end: int) -> bool:
    """Whether the box stops short of the mask's border, at its first (0) or last (−1) face."""
    return box[axis].stop < runs.shape[axis] if end else box[axis].start > 0
