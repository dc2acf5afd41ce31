"""Run a program as a Triton kernel, after checking it against plain tensor ops on each GPU."""

import hashlib
import linecache
from contextlib import nullcontext
from functools import cache
from typing import Any

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor

from curvnet.kernels.calls import Extent, Inputs, KernelError, Outputs, readable
from curvnet.kernels.components import Scalar
from curvnet.kernels.program import SITES, Program
from curvnet.kernels.reference import disagrees
from curvnet.kernels.triton_source import parameters_of, source_of

# The number of sites in one block of GPU threads, and the number of warps, of 32 threads each, that
# run it. Triton's interpreter gets larger blocks, since it is faster with few.
BLOCK, WARPS, INTERPRETED_BLOCK = 128, 4, 1 << 16

_checked: set[tuple[Program, torch.dtype, torch.device]] = set()


def launch(program: Program, extent: Extent, values: Inputs) -> Outputs:
    """See `Launch`."""
    if extent.device.type != "cuda" and not is_interpreted():
        raise KernelError(f"the tensors are on {extent.device}, and TRITON_INTERPRET is not 1")
    try:
        if needs_check(extent.device) and (program, extent.dtype, extent.device) not in _checked:
            if disagrees(_run, program, extent, values):
                raise KernelError("a kernel's result differs from that of plain tensor ops")
            _checked.add((program, extent.dtype, extent.device))
        return _run(program, extent, values)
    except (KernelError, torch.OutOfMemoryError):
        raise
    except Exception as error:  # A compiler, a driver or a missing header may raise anything.
        raise KernelError(f"{type(error).__name__}: {error}") from error


def is_interpreted() -> bool:
    return bool(triton.knobs.runtime.interpret)


def needs_check(device: torch.device) -> bool:
    return device.type == "cuda"


@cache
def kernel_of(program: Program, bits: int, interpreted: bool) -> Any:
    """The program as a Triton function.

    Triton compiles from a function's source text. Ours has no file, so we put it in `linecache`.
    """
    source = source_of(program, bits)
    name = f"<curvnet kernel {hashlib.sha256(source.encode()).hexdigest()[:16]}>"
    linecache.cache[name] = len(source), None, source.splitlines(keepends=True), name
    names: dict[str, Any] = {"tl": tl, "__name__": __name__}
    exec(compile(source, name, "exec"), names)
    # Triton must not specialise on any parameter, or it would compile again for each new size and
    # alignment.
    plain = list(parameters_of(program, bits))
    return triton.jit(
        names["kernel"], do_not_specialize=plain, do_not_specialize_on_alignment=plain
    )


def _run(program: Program, extent: Extent, values: Inputs) -> Outputs:
    items, sites, dtype, device, pairs = extent
    table, step, neighbours = _no_pairs(device), 0, 0
    if program.pairs and pairs is not None:
        table, step, neighbours = pairs.for_kernels(device)
    arguments: list[Scalar] = [sites, neighbours, table, step]
    for key, kind in program.inputs.items():
        value = values[key]
        arguments += readable(value, kind, extent) if isinstance(value, Tensor) else [value]
    outputs = {}
    for key, kind in program.kinds.items():
        shape = (items, sites) if kind == SITES else (items, neighbours, sites)
        if not isinstance(out := values.get(key), Tensor):
            out = torch.empty(shape, dtype=dtype, device=device)
        outputs[key] = out
    interpreted = is_interpreted()
    block = min(triton.next_power_of_2(sites), INTERPRETED_BLOCK) if interpreted else BLOCK
    kernel = kernel_of(program, dtype.itemsize * 8, interpreted)
    grid = (items * triton.cdiv(sites, block),)
    with torch.cuda.device(device) if device.type == "cuda" else nullcontext():
        _start(kernel[grid], [*arguments, *outputs.values()], block)
    return outputs


def _start(kernel: Any, arguments: list[Scalar], block: int) -> None:
    with np.errstate(all="ignore"):  # The interpreter computes with NumPy.
        kernel(*arguments, BLOCK=block, num_warps=WARPS)


@cache
def _no_pairs(device: torch.device) -> Tensor:
    return torch.empty(1, dtype=torch.int32, device=device)
