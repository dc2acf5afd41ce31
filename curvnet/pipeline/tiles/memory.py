"""Hand freed memory back to the system.

glibc keeps what tiles of unequal sizes have freed, so a long job would grow beyond its plan.
"""

import ctypes
import itertools
import sys
from functools import cache
from typing import Any

# Memory that was handed back is slow to get again, so that is done only after this many tasks.
TASKS_PER_RELEASE = 8

_tasks = itertools.count(1)


def release_freed() -> None:
    """Call it after each task."""
    if not next(_tasks) % TASKS_PER_RELEASE and (trim := _malloc_trim()):
        trim(ctypes.c_size_t(0))


@cache
def _malloc_trim() -> Any:
    """None where the C library is not glibc."""
    return getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None
