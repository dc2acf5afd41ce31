"""Keep every digit of a matrix product, whatever the user has set."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch


@contextmanager
def exact_products() -> Iterator[None]:
    """Undo ``set_float32_matmul_precision("high")``: its 10 bits leave no second differences."""
    libraries: tuple[Any, ...] = torch.backends.cuda, torch.backends.mkldnn
    backends = [x.matmul for x in libraries]
    asked = [] if torch.compiler.is_compiling() else [x.fp32_precision for x in backends]
    if set(asked) <= {"none", "ieee"}:
        yield
        return
    try:
        overall = torch.get_float32_matmul_precision()
    except RuntimeError:  # The user has set it for one backend only.
        overall = "highest"
    torch.set_float32_matmul_precision("highest")
    try:
        yield
    finally:
        torch.set_float32_matmul_precision(overall)
        for backend, precision in zip(backends, asked, strict=True):
            backend.fp32_precision = precision
