"""Run a program on a CPU, as one compiled kernel on torch's threads."""

import ctypes
import math
import struct
from functools import cache

from torch import Tensor

from curvnet.kernels import buffers, jit
from curvnet.kernels.calls import Extent, Inputs, Outputs, readable
from curvnet.kernels.llvm import CHUNK, source_of
from curvnet.kernels.pairs import LANES
from curvnet.kernels.program import NUMBER, SITES, Program
from curvnet.kernels.reference import evaluated
from curvnet.kernels.threads import on_threads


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
    on_threads(kernel, job, items * sites * (1 + neighbours // 8) // (2 * CHUNK))
    return outputs


@cache
def _kernel(program: Program, bits: int) -> tuple[jit.Kernel, struct.Struct]:
    kinds = (*program.inputs.values(), *program.kinds.values())
    layout = "qqqqQq" + "".join("d" if kind == NUMBER else "Qq" for kind in kinds)
    return jit.compiled(source_of(program, bits)), struct.Struct(layout)
