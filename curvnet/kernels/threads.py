"""Run work on torch's own OpenMP threads.

Those keep the cores busy for a while after each torch operation, waiting for the next. Threads of
our own would have to compete with them.
"""

import ctypes
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

import torch

_forked = False


def _note_fork() -> None:
    global _forked
    _forked = True


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


def on_threads(function: Any, job: Any, most: int) -> None:
    """Call the C ``function(job)`` on up to `most` threads at once, and on one at least."""
    threads = min(torch.get_num_threads(), most)
    if threads <= 1:
        function(job)
    # OpenMP's threads do not survive a fork, and waiting for them would never end.
    elif not _forked and (parallel := _torch_openmp()):
        parallel(function, job, threads, 0)
    else:
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(function, [job] * threads))


@cache
def _torch_openmp() -> Callable[..., None] | None:
    try:
        parallel = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (OSError, AttributeError):
        return None
    parallel.argtypes = ctypes.c_void_p, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint
    parallel.restype = None
    return parallel
