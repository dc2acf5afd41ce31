"""Memory for the outputs of CPU kernels. Fresh pages can cost as much as the kernel itself."""

import math
import weakref
from collections import deque
from contextlib import suppress

import numpy as np
import torch
from torch import Tensor

# Buffers of these sizes are used again, and so many bytes of them may lie idle.
LEAST_BYTES, MOST_BYTES, IDLE_BYTES = 1 << 17, 1 << 25, 1 << 27
ALIGNMENT = 64

# A buffer comes back on whichever thread frees it, so only atomic operations touch these.
_idle: dict[int, deque[np.ndarray]] = {}


def empty(shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
    """In float32 or float64."""
    size = math.prod(shape) * dtype.itemsize
    if size < LEAST_BYTES:
        return torch.empty(shape, dtype=dtype, device="cpu")
    # Rounding up by at most an eighth lets lists of sites of nearly one length share buffers.
    grain = 1 << size.bit_length() - 4
    raw = _taken(-(-size // grain) * grain)
    part = np.ndarray(shape, f"f{dtype.itemsize}", raw)
    if len(raw) <= MOST_BYTES:
        weakref.finalize(part, _put_back, raw).atexit = False
    return torch.from_numpy(part)


def _taken(size: int) -> np.ndarray:
    with suppress(KeyError, IndexError):
        return _idle[size].pop()
    # NumPy asks for huge pages for a large array, which spares most of its page faults.
    raw = np.empty(size + ALIGNMENT, np.uint8)
    return raw[-raw.ctypes.data % ALIGNMENT :][:size]


def _put_back(raw: np.ndarray) -> None:
    if sum(size * len(x) for size, x in _idle.copy().items()) + len(raw) > IDLE_BYTES:
        # The sizes of an earlier task would otherwise keep those of this one out for good.
        for size in _idle.copy().keys() - {len(raw)}:
            _idle.pop(size, None)
    kept = _idle.setdefault(len(raw), deque(maxlen=IDLE_BYTES // len(raw)))
    kept.append(raw)
