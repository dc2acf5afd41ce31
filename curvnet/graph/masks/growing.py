"""Grow a graph's centre-lines out to the vessels' walls, without changing its pieces and loops.

It is thinning run backward: a voxel is added only if that joins nothing and encloses nothing. So
two vessels that touch in the image, but not in the graph, keep a seam between them.
"""

import numpy as np

from curvnet.graph.masks.thinning import CENTRE, STEPS, is_one_piece, is_simple
from curvnet.kernels.loops import loop

# Lines that meet at a sharp angle touch again on the grid, and enclose a pinhole. So a voxel this
# near to a centre-line may close a hole. A real loop is wider than that.
PINHOLE = 1.05
# Voxels are added in layers of this thickness, in voxels.
LAYER = 0.75


def grow(mask: np.ndarray, index: np.ndarray, distance: np.ndarray) -> None:
    """Add to the mask what can be added of the voxels ``(N, D)``, of which none lies on its border.

    Args:
        distance: How many voxels each lies from its centre-line. The nearest are added first.
    """
    flat, strides = mask.reshape(-1), np.array(mask.strides)
    in_mask = np.flatnonzero(STEPS[:, 0] * (mask.ndim == 2) == 0)
    bits = in_mask[in_mask != CENTRE]
    offsets, keys = STEPS[bits, -mask.ndim :] @ strides, index @ strides
    # Two voxels whose indices are odd or even alike never touch, so they can be added together.
    parity, layer = (index & 1) @ (1 << np.arange(mask.ndim)), (distance / LAYER).astype(int)
    order = layer.argsort(kind="stable")
    layers, waiting = np.split(order, np.flatnonzero(np.diff(layer[order])) + 1), order[:0]
    has_grown = True
    # A voxel that is refused may be accepted once its neighbours are in.
    while layers or (has_grown and len(waiting)):
        waiting = np.r_[waiting, layers.pop(0)] if layers else waiting
        for turn in range(1 << mask.ndim):
            due = waiting[parity[waiting] == turn]
            _add(flat, keys[due], offsets, bits, distance[due] < PINHOLE)
        is_in = flat[keys[waiting]]
        waiting, has_grown = waiting[~is_in], is_in.any()


@loop
def _add(
    flat: np.ndarray, keys: np.ndarray, offsets: np.ndarray, bits: np.ndarray, is_near: np.ndarray
) -> None:
    for n in range(len(keys)):
        code = 0
        for k in range(len(bits)):
            code |= np.int64(flat[keys[n] + offsets[k]]) << bits[k]
        flat[keys[n]] |= is_one_piece(code) if is_near[n] else is_simple(code)
