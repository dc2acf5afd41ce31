"""Runs a program in plain tensor ops: to check a GPU's kernel, or where sites are very few."""

from collections.abc import Hashable

import torch
from torch import Tensor

from curvnet.kernels.calls import Extent, Inputs, Launch, Outputs
from curvnet.kernels.components import Scalar
from curvnet.kernels.pairs import GridPairs, ListPairs
from curvnet.kernels.program import ITEMS, ONE_WAY, PAIRS, SITES, Program

# Enough sites to span several of a GPU's blocks, and enough items to tell their strides apart.
SITES_COMPARED, ITEMS_COMPARED = 304, 2
# A value matches if it is off by at most this fraction of its own size plus its field's usual size.
TOLERANCE = 2e-3
# This fraction of the values may fail to match, since rounding can flip a choice between formulas.
ALLOWED_MISMATCHES = 0.03


def disagrees(launch: Launch, program: Program, extent: Extent, values: Inputs) -> bool:
    """Whether `launch` and plain tensor ops give different results on generated inputs.

    A real input would not do. On a blank image a wrong kernel may be right, and on a smooth one a
    right kernel's result may be nothing but rounding. Only the kinds of `values` are used.
    """
    extent, values = _generated(program, extent, values)
    expected = evaluated(program, extent, values)
    exact = evaluated(program, extent._replace(dtype=torch.float64), values)
    found = launch(program, extent, values)
    for key, truth in exact.items():
        size = truth.abs().where(truth.isfinite() & (truth != 0), torch.nan).nanmedian()
        allowed = TOLERANCE * (truth.abs() + size.nan_to_num()) + 1e-6
        is_known = (expected[key] - truth).abs() <= allowed / 10
        is_wrong = is_known & ~((found[key] - truth).abs() <= allowed)
        if is_wrong.sum() > ALLOWED_MISMATCHES * (is_known & (truth != 0)).sum():
            return True
    return False


def _generated(program: Program, extent: Extent, values: Inputs) -> tuple[Extent, Inputs]:
    """Random inputs. Some sites get both signs, and some a number that they may be compared to."""
    random, pairs, count = torch.Generator().manual_seed(0), extent.pairs, SITES_COMPARED
    if isinstance(pairs, ListPairs):
        shape = ITEMS_COMPARED, pairs.table.shape[1], count
        table = torch.randint(count - 1, shape, generator=random, device="cpu")
        pairs = ListPairs(table.to(extent.device), pairs.compact)
    elif pairs is not None:
        pairs = GridPairs(tuple(range(1, len(pairs.offsets) + 1)), pairs.one_way)
    neighbours = 0 if pairs is None else pairs.for_kernels(extent.device)[2]
    sizes = {ITEMS: (1,), SITES: (count,), PAIRS: (neighbours, count)}

    def drawn(*shape: int) -> Tensor:
        return torch.randint(64, 256, shape, generator=random, device="cpu") / 256

    inputs: dict[Hashable, Scalar] = {key: drawn().item() for key in program.inputs}
    numbers = [inputs[key] for key in program.inputs if not isinstance(values[key], Tensor)]
    for key, kind in program.inputs.items():
        if isinstance(values[key], Tensor):
            x = drawn(ITEMS_COMPARED, *sizes[kind])
            if kind != ITEMS:
                x[..., : count // 2] -= drawn(*x.shape)[..., : count // 2].round()
                for k, number in enumerate(numbers):
                    x[drawn(*x.shape) < 0.25 + 0.2 / (k + 1)] = number
            inputs[key] = x.to(extent.device, extent.dtype)
    return extent._replace(items=ITEMS_COMPARED, sites=count, pairs=pairs), inputs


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
