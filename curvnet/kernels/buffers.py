"""Reuses memory for the outputs of CPU kernels.

Getting fresh memory from the operating system can take as long as the kernel itself.
"""

import math
import weakref
from collections import deque
from contextlib import suppress

import numpy as np
import torch
from torch import Tensor

# Only buffers between these sizes are reused.
LEAST_BYTES, MOST_BYTES = 1 << 17, 1 << 25
# The most memory that unused buffers may hold in all.
IDLE_BYTES = 1 << 27
ALIGNMENT = 64

# The unused buffers, by size. A buffer is returned on whichever thread frees its tensor, and there
# is no lock, so every operation on these must be atomic.
_idle: dict[int, deque[np.ndarray]] = {}


def empty(shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
    """Like `torch.empty` on the CPU, for float32 or float64, but from a reused buffer if it can."""
    size = math.prod(shape) * dtype.itemsize
    if size < LEAST_BYTES:
        return torch.empty(shape, dtype=dtype, device="cpu")
    # Round the size up by at most an eighth, so that outputs of similar sizes can share buffers.
    grain = 1 << size.bit_length() - 4
    raw = _take_buffer(-(-size // grain) * grain)
    part = np.ndarray(shape, f"f{dtype.itemsize}", raw)
    if len(raw) <= MOST_BYTES:
        weakref.finalize(part, _put_back, raw).atexit = False
    return torch.from_numpy(part)


def _take_buffer(size: int) -> np.ndarray:
    with suppress(KeyError, IndexError):
        return _idle[size].pop()
    # Allocate through NumPy, which asks for huge pages and so avoids most page faults.
    raw = np.empty(size + ALIGNMENT, np.uint8)
    return raw[-raw.ctypes.data % ALIGNMENT :][:size]


def _put_back(raw: np.ndarray) -> None:
    if sum(size * len(x) for size, x in _idle.copy().items()) + len(raw) > IDLE_BYTES:
        # The pool is full. Drop all other sizes, or an earlier task's buffers would fill it for
        # good.
        for size in _idle.copy().keys() - {len(raw)}:
            _idle.pop(size, None)
    kept = _idle.setdefault(len(raw), deque(maxlen=IDLE_BYTES // len(raw)))
    kept.append(raw)
