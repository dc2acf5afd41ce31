"""Runs a program in plain tensor ops: to check a GPU's kernel, or where sites are very few."""

import torch
from torch import Tensor

from curvnet.kernels.calls import Extent, Inputs, Launch, Outputs
from curvnet.kernels.pairs import GridPairs, ListPairs
from curvnet.kernels.program import ITEMS, ONE_WAY, PAIRS, SITES, Program

# Enough sites to span several of a GPU's blocks.
SITES_COMPARED = 304
# A value matches if it is off by at most this fraction of its own size plus its field's mean size.
TOLERANCE = 2e-3
# This fraction of the values may fail to match, since rounding can flip a choice between formulas.
ALLOWED_MISMATCHES = 0.03


def disagrees(launch: Launch, program: Program, extent: Extent, values: Inputs) -> bool:
    """Whether `launch` and plain tensor ops give different results on a sample of the input.

    The sample is a run of sites from the middle of the first item. Their neighbours' indices are
    wrapped around so that they lie in the sample too.
    """
    count = min(SITES_COMPARED, extent.sites)
    part, pairs = slice(start := (extent.sites - count) // 2, start + count), extent.pairs
    if isinstance(pairs, ListPairs):
        pairs = ListPairs((pairs.table[:1, :, part] - start) % count)
    elif pairs is not None:
        pairs = GridPairs(tuple(x % (count // 4) for x in pairs.offsets))
    small, inputs = extent._replace(items=1, sites=count, pairs=pairs), {}
    for key, kind in program.inputs.items():
        if isinstance(x := values[key], Tensor):
            x = x.detach()
            x = x.flatten()[:1] if kind == ITEMS else x[:1, ..., part].contiguous()
        inputs[key] = x
    found, expected = launch(program, small, inputs), evaluated(program, small, inputs)
    for key, truth in expected.items():
        size = truth.abs().nan_to_num(0, 0).mean()
        is_close = (found[key] - truth).abs() <= TOLERANCE * (truth.abs() + size) + 1e-6
        if (~is_close & truth.isfinite()).float().mean() > ALLOWED_MISMATCHES:
            return True
    return False


def evaluated(program: Program, extent: Extent, values: Inputs) -> Outputs:
    """Run a program as a `Launch` does. Inside, all values broadcast to ``(B, K, N)``."""
    items, sites, dtype, device, pairs = extent
    done: dict[int, Tensor] = {}
    shapes = {SITES: (items, 1, sites)}
    if program.pairs and pairs is not None:
        table, _, count = pairs.for_kernels(device)
        if table.ndim == 1:
            table = (torch.arange(sites, device=device) + table[:, None]).clamp(0, sites - 1)
        shapes[PAIRS] = items, count, sites
    for at, op in program.ops.items():
        args = [done[k] for k in op.reads]
        if op.name in ("constant", "input", "other"):
            x = op.detail if op.name == "constant" else values[op.detail[0]]
            x = torch.as_tensor(x, dtype=dtype, device=device)
            done[at] = x = x[:, None] if x.ndim == 2 else x
            if op.name == "other":
                done[at] = x.expand(shapes[PAIRS]).gather(2, table.long().expand(shapes[PAIRS]))
        elif op.name == "sum":
            visited = count // 2 if program.pairs == ONE_WAY else count
            done[at] = args[0].expand(shapes[PAIRS])[:, :visited].sum(1, keepdim=True)
        else:
            done[at] = getattr(torch, op.name)(*args)
    fields = {
        key: done[at].expand(shapes[program.kinds[key]]) for key, at in program.outputs.items()
    }
    return {key: x[:, 0] if program.kinds[key] == SITES else x for key, x in fields.items()}
