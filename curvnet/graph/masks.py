"""From a mask or a label image to a `Graph` with the same pieces and loops."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch

from curvnet.fields import spacing_of
from curvnet.graph.editing import changed
from curvnet.graph.graph import Graph
from curvnet.graph.runs import Runs
from curvnet.graph.shaping import in_units, shaped
from curvnet.graph.skeletons import tidied
from curvnet.graph.thinning import Voxels, links_of, may_end, thinned
from curvnet.graph.views import View
from curvnet.kernels.blocks import Box, within

# Depths are taken in blocks of this edge, and about so many voxels are thinned at a time.
BLOCK, BATCH = {2: 1024, 3: 128}, 1 << 20


def trace_mask(mask: Any, spacing: Sequence[float] | None = None) -> Graph:
    """The axes of a segmentation, with exactly its pieces and loops.

    Voxels are connected at their corners too. In a volume, cavities are filled first. An object
    that touches the border is taken to go on beyond it.

    Args:
        mask: An array or a tensor of shape ``(H, W)`` or ``(Z, H, W)``: boolean, or whole numbers
            of which each but 0 is an object of its own.
        spacing: The size of a voxel in array order, which gives the graph its units.

    Returns:
        A graph whose `label` gives each point's object. A round object is one lone point.

    Example:
        >>> mask = torch.zeros(20, 60, dtype=torch.bool)
        >>> mask[6:12] = True
        >>> graph = trace_mask(mask)
        >>> round(graph.points[:, 0].mean().item(), 1), round(graph.radius.mean().item(), 1)
        (8.5, 3.0)
    """
    values = labels_of("mask", mask)
    runs = Runs(values.shape, [((0,) * values.ndim, values)])
    return graph_of(runs, spacing_of(spacing, values.ndim))


def labels_of(name: str, mask: Any) -> np.ndarray:
    """A checked array of booleans or whole numbers."""
    if isinstance(mask, torch.Tensor):
        mask = (mask.float() if mask.dtype == torch.bfloat16 else mask).numpy(force=True)
    values = np.asarray(mask)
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


def graph_of(runs: Runs, spacing: tuple[float, ...]) -> Graph:
    d, stretch = len(spacing), np.array(spacing) / min(spacing)
    if d == 3:
        runs.fill_cavities()
    voxels = _skeleton(runs, np.r_[1, stretch][-3:], BLOCK[d])
    number, index = runs.place(voxels.keys)
    points, edges = index[:, -d:] * stretch, links_of(voxels.keys, runs.strides[1:])
    # The wall lies between the last voxel inside and the first outside.
    radius = torch.from_numpy(voxels.depth.astype(float) - 0.4)
    graph = Graph.from_edges(torch.from_numpy(points), torch.from_numpy(edges), radius)

    def read(box: Box, number: int) -> np.ndarray:
        return runs.paint((slice(0, 1), *box)[-3:], number)[0 if d == 2 else ...]

    view = View(read, runs.shape[-d:], stretch, is_mask=True)
    graph = shaped(tidied(changed(graph, label=number), view), stretch, view)
    assert graph.label is not None
    return in_units(changed(graph, label=runs.labels[graph.label.numpy()]), min(spacing))


def _skeleton(runs: Runs, stretch: np.ndarray, edge: int) -> Voxels:
    """Each block is thinned but for what it shares with the next, and then all that is left."""
    left = [Voxels(*(np.zeros(0, kind) for kind in (int, "f4", "f4", bool)))]
    for batch in _batches(runs, stretch, edge):
        *fields, frozen = map(np.concatenate, zip(*batch, strict=True))
        voxels = Voxels(*fields).select(order := fields[0].argsort())
        left.append(voxels.select(thinned(voxels, runs.strides[1:], frozen[order])))
    voxels = Voxels(*map(np.concatenate, zip(*left, strict=True)))
    voxels = voxels.select(voxels.keys.argsort())
    return voxels.select(thinned(voxels, runs.strides[1:]))


def _batches(runs: Runs, stretch: np.ndarray, edge: int) -> Iterator[list[tuple[np.ndarray, ...]]]:
    from scipy.ndimage import gaussian_filter

    batch: list[tuple[np.ndarray, ...]] = []
    size = 0
    for number, box in runs.boxes(edge):
        depth, seen = _depths(runs, number, box, stretch)
        index = np.argwhere(depth[within(box, seen)]) + [x.start for x in within(box, seen)]
        # The steps of a slanted wall would split a flat vessel's crest in two.
        soft = gaussian_filter(depth, 1 / stretch, mode="nearest", truncate=2)
        own, order, ends = (
            depth[tuple(index.T)],
            soft[tuple(index.T)],
            may_end(soft, index, stretch),
        )
        index += [span.start for span in seen]
        # A voxel whose ball reaches into another block waits for it.
        low = index // edge * edge
        before = np.where(low > 0, index - low, np.inf)
        after = np.where(low + edge < runs.shape, low + edge - 1 - index, np.inf)
        frozen = (np.minimum(before, after) * stretch).min(1) <= own
        batch.append((runs.key(number, index), own, order, ends, frozen))
        if (size := size + len(own)) > BATCH:
            yield batch
            batch, size = [], 0
    if batch:
        yield batch


def _depths(runs: Runs, number: int, box: Box, stretch: np.ndarray) -> tuple[np.ndarray, Box]:
    """The distance to the ground in a box, and in as much around it as that takes."""
    from scipy.ndimage import distance_transform_edt

    margin = 6.0
    while True:
        sides = zip(box, np.ceil(margin / stretch).astype(int).tolist(), runs.shape, strict=True)
        seen = tuple(slice(max(0, x.start - k), min(n, x.stop + k)) for x, k, n in sides)
        mask = runs.paint(seen, number)
        axes = [a for a in range(3) if runs.shape[a] > 1] or [2]
        flat = mask.reshape([mask.shape[a] for a in axes])
        if mask.all() and mask.shape == runs.shape:  # Only the border bounds it.
            depth = distance_transform_edt(np.pad(flat, 1), stretch[axes])
            return depth[(slice(1, -1),) * len(axes)].reshape(mask.shape).astype("f4"), seen
        if mask.all():
            margin *= 2
            continue
        depth = distance_transform_edt(flat, stretch[axes]).reshape(mask.shape).astype("f4")
        deepest = float(depth[within(box, seen)].max())
        rims = (np.take(mask, k, a) for a in axes for k in (0, -1) if _is_cut(seen, runs, a, k))
        if deepest + 1 <= margin or not any(rim.any() for rim in rims):
            return depth, seen
        margin = math.ceil(deepest + 1)


def _is_cut(box: Box, runs: Runs, axis: int, end: int) -> bool:
    return box[axis].stop < runs.shape[axis] if end else box[axis].start > 0
