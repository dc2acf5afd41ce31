"""Plain loops over NumPy arrays, compiled by Numba. They serve work that branches at each element.

A loop is compiled at its first call, and kept on disk. Numba notices only changes to the file that
holds it, so after a change to a loop that others call, delete the ``*.nbi`` files.
"""

import ctypes
import itertools
import warnings
from collections.abc import Callable
from functools import cache, cached_property
from typing import Any, TypeVar, cast

import torch

from curvnet.kernels.threads import on_threads

Loop = TypeVar("Loop", bound=Callable[..., Any])
_Callback = ctypes.CFUNCTYPE(None, ctypes.c_void_p)

# A thread is worth starting for about this many simple steps.
STEPS_PER_THREAD = 1 << 18
_OPTIONS = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract"},
    "no_cfunc_wrapper": True,
}


def loop(function: Loop) -> Loop:
    """A decorator. The compiled loop does not check its indices, and lets other threads run."""
    return cast(Loop, _Loop(function))


class _Loop:
    """Numba takes a while to import, so that waits for the first call."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def __call__(self, *arguments: Any) -> Any:
        return self._compiled(*arguments)

    @cached_property
    def _numba_type_(self) -> Any:
        """Lets other loops call this one. They need no entry for Python, which is slow to make."""
        self._inner = _numba().njit(self._function, no_cpython_wrapper=True, **_OPTIONS)
        return _numba().typeof(self._inner)

    @cached_property
    def _compiled(self) -> Callable[..., Any]:
        if (numba := _numba()) is None:
            return self._function
        try:
            return numba.njit(self._function, cache=True, **_OPTIONS)
        except RuntimeError:  # No folder can be written to.
            return numba.njit(self._function, **_OPTIONS)


def loops_compile() -> bool:
    return _numba() is not None


@cache
def _numba() -> Any:
    try:
        import numba
    except (ImportError, OSError) as error:  # As where the system forbids executable memory.
        message = f"Numba cannot be used ({error}), so tracing is very slow"
        warnings.warn(message, RuntimeWarning, stacklevel=1)
        return None
    return numba


def in_threads(work: Callable[..., None], count: int, steps: int, *arguments: Any) -> None:
    """Share ``work(start, stop, *arguments)`` among as many threads as torch may use.

    It covers `count` items, each of which takes about this many simple `steps`.
    """
    threads = min(count * steps // STEPS_PER_THREAD, count, torch.get_num_threads())
    if threads <= 1:
        return work(0, count, *arguments)
    ends = [count * k // threads for k in range(threads + 1)]
    waiting, errors = [*itertools.pairwise(ends)], []

    def take_one(_: object) -> None:
        try:
            work(*waiting.pop(), *arguments)
        except BaseException as error:  # C would drop it.
            errors.append(error)

    on_threads(_Callback(take_one), None, threads)
    if errors:
        raise errors[0]
    for start, stop in waiting:  # OpenMP may give fewer threads.
        work(start, stop, *arguments)
