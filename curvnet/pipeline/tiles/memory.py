"""Hand freed memory back to the system.

glibc keeps what tiles of unequal sizes have freed, so a long job would grow beyond its plan.
"""

import ctypes
import sys
from functools import cache
from typing import Any


def release_freed() -> None:
    if trim := _malloc_trim():
        trim(ctypes.c_size_t(0))


@cache
def _malloc_trim() -> Any:
    """None where the C library is not glibc."""
    return getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None
