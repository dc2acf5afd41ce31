"""Run a program on a CPU, as one compiled kernel on torch's threads."""

import ctypes
import math
import os
import struct
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import torch
from torch import Tensor

from curvnet.kernels import buffers, jit
from curvnet.kernels.calls import Extent, Inputs, Outputs, readable
from curvnet.kernels.llvm import CHUNK, source_of
from curvnet.kernels.pairs import LANES
from curvnet.kernels.program import NUMBER, SITES, Program
from curvnet.kernels.reference import evaluated

_forked = False


def _note_fork() -> None:
    global _forked
    _forked = True


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


def launch(program: Program, extent: Extent, values: Inputs) -> Outputs:
    """See `Launch`."""
    items, sites, dtype, device, pairs = extent
    if sites < LANES:  # Too few to fill one vector, as when a stage has one value for each item.
        return evaluated(program, extent, values)
    (kernel, layout), neighbours = _kernel(program, dtype.itemsize * 8), 0
    words: list[float] = [0, items, sites, 0, 0, 0]
    if program.pairs and pairs is not None:
        table, step, neighbours = pairs.for_kernels(device)
        words[3:] = neighbours, table.data_ptr(), step
    held = []  # `readable` may make a copy, which must stay alive until the kernel has run.
    for key, kind in program.inputs.items():
        if isinstance(value := values[key], Tensor):
            held.append(array := readable(value, kind, extent))
            words += array[0].data_ptr(), array[1]
        else:
            words.append(value)
    outputs = {}
    for key, kind in program.kinds.items():
        shape = (sites,) if kind == SITES else (sites // LANES, neighbours, LANES)
        if not isinstance(out := values.get(key), Tensor):
            out = buffers.empty((items, *shape), dtype)
        outputs[key] = out
        words += out.data_ptr(), math.prod(shape)
    job = (ctypes.c_int64 * len(words))()
    layout.pack_into(job, 0, *words)
    _launch(kernel, job, items * sites * (1 + neighbours // 8))
    return outputs


@cache
def _kernel(program: Program, bits: int) -> tuple[jit.Kernel, struct.Struct]:
    kinds = (*program.inputs.values(), *program.kinds.values())
    layout = "qqqqQq" + "".join("d" if kind == NUMBER else "Qq" for kind in kinds)
    return jit.compiled(source_of(program, bits)), struct.Struct(layout)


def _launch(kernel: jit.Kernel, job: ctypes.Array[ctypes.c_int64], work: int) -> None:
    threads = min(torch.get_num_threads(), work // (2 * CHUNK))
    if threads <= 1:
        kernel(job)
    # OpenMP's threads do not survive a fork, and waiting for them would never end.
    elif not _forked and (parallel := _torch_openmp()):
        parallel(kernel, job, threads, 0)
    else:
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(kernel, [job] * threads))


@cache
def _torch_openmp() -> Callable[..., None] | None:
    """The function that runs code on torch's own OpenMP threads, or None if there is none.

    Those threads keep the cores busy for a while after each torch operation, waiting for the next.
    Threads of our own would have to compete with them.
    """
    try:
        parallel = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (OSError, AttributeError):
        return None
    parallel.argtypes = ctypes.c_void_p, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint
    parallel.restype = None
    return parallel
