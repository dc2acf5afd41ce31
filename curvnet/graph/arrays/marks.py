"""Values at a few voxels of a large grid."""

import math
from typing import NamedTuple

import numpy as np

from curvnet.kernels.loops import loop


class VoxelMarks(NamedTuple):
    """A hash table, whose keys are flat indices. Without keys, `values` is the grid itself."""

    keys: np.ndarray
    values: np.ndarray

    @classmethod
    def of(
        cls, positions: np.ndarray, values: np.ndarray, shape: tuple[int, ...], is_largest: bool
    ) -> "VoxelMarks":
        """Each position marks the voxels that surround it.

        A voxel that several mark gets their largest value if `is_largest`, and otherwise the last.
        """
        slots, voxels = 1 << (5 * len(values) << len(shape) >> 2).bit_length(), math.prod(shape)
        is_grid = voxels <= 4 * slots
        marks = cls(np.full(0 if is_grid else slots, -1), np.zeros(voxels if is_grid else slots))
        low = np.floor(positions).astype(int)
        _mark(low, np.asarray(values, float), np.array(shape), is_largest, *marks)
        return marks

    def at(self, voxels: np.ndarray) -> np.ndarray:
        """The values at flat indices, which are 0 where there is no mark."""
        return _looked_up(voxels.ravel(), *self).reshape(voxels.shape)


@loop
def slot_of(keys: np.ndarray, key: int) -> int:
    """Where the key is, or would be. Voxels side by side stay close, which spares the cache."""
    if not len(keys):
        return key
    slot = ((key >> 2) & 0x7FFFFFFF) * 2654435761 >> 24 << 2 | key & 3
    while keys[slot & len(keys) - 1] != key and keys[slot & len(keys) - 1] >= 0:
        slot += 1
    return slot & len(keys) - 1


@loop
def _mark(
    low: np.ndarray,
    values: np.ndarray,
    shape: np.ndarray,
    is_largest: bool,
    keys: np.ndarray,
    marks: np.ndarray,
) -> None:
    for steps in range(1 << len(shape)):
        for n in range(len(low)):
            key = 0
            for axis in range(len(shape)):
                index = low[n, axis] + (steps >> len(shape) - 1 - axis & 1)
                if not 0 <= index < shape[axis]:
                    break
                key = key * shape[axis] + index
            else:
                slot = slot_of(keys, key)
                marks[slot] = max(marks[slot] * is_largest, values[n])
                if len(keys):
                    keys[slot] = key


@loop
def _looked_up(voxels: np.ndarray, keys: np.ndarray, marks: np.ndarray) -> np.ndarray:
    found = np.empty(len(voxels))
    for n in range(len(voxels)):
        found[n] = marks[slot_of(keys, voxels[n])]
    return found
