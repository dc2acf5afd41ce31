"""The tuned CPU path: run a stage as one compiled kernel on torch's threads."""

import ctypes
import math
import os
import struct
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from curvnet.kernels.components import map_leaves
from curvnet.kernels.llvm import (
    CHUNK,
    COMPACT,
    GRID,
    NUMBER,
    PAIRS,
    SITES,
    TABLE,
    Kernel,
    compile_stage,
)
from curvnet.kernels.pairs import LANES, GridPairs, ListPairs

_kernels: dict[Any, Kernel] = {}
_compiling = threading.Lock()
_forked = False


def _enter_child() -> None:
    global _forked
    _forked = True
    _compiling.release()


if hasattr(os, "register_at_fork"):
    # A fork waits for the compiler, or the child would inherit locks that no thread of its holds.
    os.register_at_fork(
        before=_compiling.acquire, after_in_parent=_compiling.release, after_in_child=_enter_child
    )


def run_fused(stage: Callable[..., Any], *arguments: Any) -> Any:
    """``stage(*arguments)``, without gradients.

    The leaves of the arguments may be fields of shape ``(B, N)`` or ``(1, N)``, numbers as floats
    or as tensors of shape ``()`` or ``(B, 1)``, `Pairs`, and what earlier stages kept for each
    pair. The stage is compiled anew for each value of any other leaf.
    """
    call = _Call()
    kinds = map_leaves(call.take, arguments)
    if call.sites < LANES:
        return stage(*arguments)
    key = stage, kinds, call.dtype
    with _compiling:
        if key not in _kernels:
            _kernels[key] = compile_stage(stage, kinds, torch.finfo(call.dtype).bits)
    kernel = _kernels[key]
    outputs = call.allocate(kernel.outputs)
    for item in range(call.items):
        _launch(kernel, call.job(item, outputs), call.sites)
    return map_leaves(outputs.__getitem__, kernel.result)


class _Call:
    """The arguments of one call, as a kernel reads them."""

    def __init__(self) -> None:
        self.inputs: list[Tensor | list[float]] = []
        self.items, self.sites, self.dtype = 1, 0, torch.float32
        self.neighbours, self.pairs = 0, torch.empty(0, device="cpu")

    def take(self, leaf: Any) -> Any:
        if isinstance(leaf, Tensor):
            return self._take_tensor(leaf)
        if isinstance(leaf, float):
            self.inputs.append([leaf])
            return NUMBER
        if isinstance(leaf, GridPairs):
            offsets = sorted(sign * offset for offset in leaf.offsets for sign in (1, -1))
            self.neighbours, self.pairs = len(offsets), torch.tensor(offsets, device="cpu")
            return GRID
        if isinstance(leaf, ListPairs):
            self.neighbours, self.pairs = leaf.table.shape[1], leaf.table.int().contiguous()
            return COMPACT if leaf.compact else TABLE
        return leaf

    def _take_tensor(self, tensor: Tensor) -> str:
        shape = tensor.shape
        if not shape or shape[-1] == 1:
            self.inputs.append(tensor.flatten().tolist())
            return NUMBER
        sites = shape[1] if len(shape) == 2 else shape[1] * LANES
        # A kernel checks nothing, so a mismatch here would read beyond an array.
        if self.sites and (sites, tensor.dtype) != (self.sites, self.dtype):
            raise ValueError("the fields of a stage differ in size or dtype")
        self.items, self.sites, self.dtype = max(self.items, shape[0]), sites, tensor.dtype
        self.inputs.append(tensor if tensor.stride(-1) == 1 else tensor.contiguous())
        return SITES if len(shape) == 2 else PAIRS

    def allocate(self, kinds: list[str]) -> list[Tensor]:
        shapes = {SITES: (self.sites,), PAIRS: (self.sites // LANES, self.neighbours, LANES)}
        return [_empty((self.items, *shapes[x]), self.dtype) for x in kinds]

    def job(self, item: int, outputs: list[Tensor]) -> Any:
        layout, pairs = "qqqQ", self.pairs[item] if self.pairs.ndim == 3 else self.pairs
        words: list[float] = [0, self.sites, self.neighbours, pairs.data_ptr()]
        for x in self.inputs + outputs:
            row = item if item and len(x) > 1 else 0
            if isinstance(x, list):
                layout += "d"
                words.append(x[row])
            else:
                layout += "Q"
                words.append(x.data_ptr() + (row and row * x.stride(0) * x.element_size()))
        job = (ctypes.c_int64 * len(words))()
        struct.pack_into(layout, job, 0, *words)
        return job


def _empty(shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
    """NumPy asks for huge pages for a large array, which spares most of its page faults."""
    size = math.prod(shape) * dtype.itemsize
    if size < 1 << 22:
        return torch.empty(shape, dtype=dtype, device="cpu")
    raw = np.empty(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return torch.from_numpy(raw[start : start + size]).view(dtype).view(shape)


def _launch(kernel: Kernel, job: Any, sites: int) -> None:
    threads = min(torch.get_num_threads(), sites // (2 * CHUNK))
    if threads <= 1:
        kernel.call(job)
    # OpenMP's threads do not survive a fork, and waiting for them would never end.
    elif not _forked and (parallel := _torch_openmp()):
        parallel(kernel.call, job, threads, 0)
    else:
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(kernel.call, [job] * threads))


@cache
def _torch_openmp() -> Any:
    """The entry to the OpenMP runtime that torch has loaded, where it has one.

    Its threads spin for a while after each torch op, so a second pool would fight them for cores.
    """
    try:
        parallel = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (OSError, AttributeError):
        return None
    parallel.argtypes = ctypes.c_void_p, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint
    parallel.restype = None
    return parallel
