"""Values at a few voxels of a large grid."""

import numpy as np

from curvnet.kernels.loops import loop


class VoxelMarks:
    """A value for each position, which marks the voxels that surround it. They are in a hash table.

    A voxel that several mark gets their largest value if `is_largest`, and otherwise the last.
    """

    def __init__(
        self, positions: np.ndarray, values: np.ndarray, shape: tuple[int, ...], is_largest: bool
    ) -> None:
        self._sizes = np.array(shape)
        slots = 1 << (5 * len(values) << len(shape) >> 2).bit_length()
        self._keys, self._values = np.full(slots, -1), np.zeros(slots)
        low = np.floor(positions).astype(int)
        _mark(low, np.asarray(values, float), self._sizes, is_largest, self._keys, self._values)

    def at(self, voxels: np.ndarray, corner: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """The values at flat indices into a box, and 0 at −1."""
        found = _looked_up(voxels.ravel(), corner, sizes, self._sizes, self._keys, self._values)
        return found.reshape(voxels.shape)


@loop
def _slot(keys: np.ndarray, key: int) -> int:
    """Where the key is, or would be. Voxels side by side stay close, which spares the cache."""
    slot = (key >> 2) % 1000000007 * 2654435761 >> 7 << 2 | key & 3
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
                slot = _slot(keys, key)
                keys[slot], marks[slot] = key, max(marks[slot] * is_largest, values[n])


@loop
def _looked_up(
    voxels: np.ndarray,
    corner: np.ndarray,
    sizes: np.ndarray,
    shape: np.ndarray,
    keys: np.ndarray,
    marks: np.ndarray,
) -> np.ndarray:
    found = np.zeros(len(voxels))
    for n in range(len(voxels)):
        rest, key, stride = voxels[n], 0, 1
        for axis in range(len(shape) - 1, -1, -1):
            key += (rest % sizes[axis] + corner[axis]) * stride
            rest, stride = rest // sizes[axis], stride * shape[axis]
        if voxels[n] >= 0:
            found[n] = marks[_slot(keys, key)]
    return found
