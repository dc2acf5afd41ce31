"""From a mask or a label image to a `Graph` with the same pieces and loops."""

import math
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch
from numpy.typing import ArrayLike

from curvnet.fields import as_array, spacing_of
from curvnet.graph.editing import changed
from curvnet.graph.geometry.shaping import with_geometry
from curvnet.graph.graph import Graph
from curvnet.graph.masks.artefacts import without_thinning_artefacts
from curvnet.graph.masks.depths import Depths
from curvnet.graph.masks.runs import Runs
from curvnet.graph.masks.thinning import Voxels, links_of, thinned
from curvnet.graph.sampling import ImageSampler
from curvnet.kernels.blocks import Box, size_of, whole_of

# A voxel's depth is its distance to the background. To bound the memory, depths are computed in
# blocks with sides of this many voxels, in 2D and in 3D.
BLOCK = {2: 1024, 3: 128}
# Boxes of about this many voxels are thinned together, by one of at most so many threads.
VOXELS_PER_BATCH, MOST_THREADS = 1 << 20, 4
FEW_BOXES = 32
# A mask of one label and up to this many voxels is painted once for its radii, and not box by box.
HELD_VOXELS = 1 << 25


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

    stretch, bounds = np.divide(spacing, min(spacing)), runs.bounds()[..., -d:]
    shape, is_held = runs.shape[-d:], len(runs.labels) == 1 and math.prod(runs.shape) <= HELD_VOXELS
    held = whole_of(shape) if is_held else None
    return ImageSampler(read, shape, stretch, is_mask=True, bounds=bounds, held=held)


def _skeleton(runs: Runs, stretch: np.ndarray, edge: int) -> Voxels:
    """Thin each block apart from the voxels near its neighbours, then thin all that is left."""

    def thin(boxes: Sequence[tuple[int, Box]]) -> Voxels:
        *fields, frozen = map(np.concatenate, zip(*(depths.voxels(*x) for x in boxes), strict=True))
        voxels = Voxels(*fields).select(order := fields[0].argsort(kind="stable"))
        return voxels.select(thinned(voxels, runs.strides[1:], frozen[order]))

    depths, left = (
        Depths(runs, stretch, edge),
        [Voxels(*(np.zeros(0, x) for x in (int, "f4", "f4", bool)))],
    )
    batches = list(_batches(runs.boxes(edge)))
    # Many small boxes are mostly Python's work, and threads would only wait for each other.
    left += map(thin, (x for x in batches if len(x) > FEW_BOXES))
    with ThreadPoolExecutor(min(torch.get_num_threads(), MOST_THREADS)) as pool:
        left += pool.map(thin, (x for x in batches if len(x) <= FEW_BOXES))
    voxels = Voxels(*map(np.concatenate, zip(*left, strict=True)))
    voxels = voxels.select(voxels.keys.argsort(kind="stable"))
    return voxels.select(thinned(voxels, runs.strides[1:]))


def _batches(boxes: Iterable[tuple[int, Box]]) -> Iterator[list[tuple[int, Box]]]:
    batch, size = [], 0
    for number, box in boxes:
        batch.append((number, box))
        if (size := size + math.prod(size_of(box))) > VOXELS_PER_BATCH:
            yield batch
            batch, size = [], 0
    yield from [batch] if batch else ()
