"""Write a program as a Triton kernel, in which each thread of a GPU has one site.

With N sites of K neighbours each, values for each pair are laid out as ``(K, N)``. Adjacent threads
then read adjacent memory, which is fastest on a GPU.
"""

import math
from collections.abc import Hashable

from curvnet.kernels.program import (
    AFTER,
    BEFORE,
    GRID,
    ITEMS,
    LOOP,
    NUMBER,
    ONCE,
    ONE_WAY,
    PAIRS,
    SITES,
    Op,
    Program,
)

_FORMS = {
    "add": "{} + {}",
    "sub": "{} - {}",
    "mul": "{} * {}",
    "div": "{} / {}",
    "neg": "-{}",
    "gt": "{} > {}",
    "ge": "{} >= {}",
    "lt": "{} < {}",
    "eq": "{} == {}",
    "where": "tl.where({}, {}, {})",
    "abs": "tl.abs({})",
    "sqrt": "tl.sqrt({})",
    "rsqrt": "1 / tl.sqrt({})",
    "exp": "tl.exp({})",
    "log": "tl.log({})",
    "sigmoid": "1 / (1 + tl.exp(-{}))",
}


def parameters_of(program: Program, bits: int) -> dict[str, str]:
    """The kernel's parameters, with their types as Triton's compiler names them."""
    names = {"sites": "i64", "neighbours": "i32", "pairs": "*i32", "pairs_step": "i64"}
    for number, kind in enumerate(program.inputs.values()):
        if kind == NUMBER:
            names[f"a{number}"] = f"fp{bits}"
        else:
            names |= {f"a{number}": f"*fp{bits}", f"a{number}_step": "i64"}
    return names | {f"out{number}": f"*fp{bits}" for number in range(len(program.outputs))}


def source_of(program: Program, bits: int) -> str:
    """A function ``kernel``, to be run on a grid of items × blocks."""
    real, loop = f"tl.float{bits}", []
    arrays = {key: f"a{number}" for number, key in enumerate(program.inputs)}

    def phase(which: int) -> list[str]:
        ops = (x for x in program.during(which) if x[1].name != "sum")
        return [f"v{at} = {_expression(op, arrays, real)}" for at, op in ops]

    def stores(kind: str, place: str) -> list[str]:
        return [
            f"tl.store(out{number} + {place}, v{at}, live)"
            for number, (key, at) in enumerate(program.outputs.items())
            if program.kinds[key] == kind
        ]

    if program.pairs:
        loop = [f"v{at} = tl.full([BLOCK], 0, {real})" for at in program.sums]
        if program.guard is not None:
            loop.append(
                f"neighbours = tl.where(tl.max(v{program.guard}.to(tl.int32)) > 0, neighbours, 0)"
            )
        if program.pairs in (GRID, ONE_WAY):
            find = "j = tl.minimum(tl.maximum(i + tl.load(pairs + k), 0), sites - 1)"
        else:
            find = "j = tl.load(pairs + item * pairs_step + place)"
        body = ["place = k * sites + i", find, *phase(LOOP)]
        body += stores(PAIRS, "item * sites * neighbours + place")
        body += [f"v{at} += v{program.ops[at].args[0]}" for at in program.sums]
        end = "neighbours // 2" if program.pairs == ONE_WAY else "neighbours"
        loop += ["k = 0", f"while k < {end}:", *(f"    {line}" for line in [*body, "k += 1"])]
    types = {"i64": ": tl.int64", "i32": ": tl.int32", f"fp{bits}": f": {real}"}
    parameters = [name + types.get(x, "") for name, x in parameters_of(program, bits).items()]
    lines = [
        "blocks = (sites + BLOCK - 1) // BLOCK",
        "item = tl.program_id(0).to(tl.int64) // blocks",
        "i = tl.program_id(0).to(tl.int64) % blocks * BLOCK + tl.arange(0, BLOCK)",
        # Threads beyond the end work on the last site, and store nothing.
        "live = i < sites",
        "i = tl.minimum(i, sites - 1)",
        *phase(ONCE),
        *phase(BEFORE),
        *loop,
        *phase(AFTER),
        *stores(SITES, "item * sites + i"),
    ]
    start = f"def kernel({', '.join(parameters)}, BLOCK: tl.constexpr):"
    return "\n    ".join([start, *lines]) + "\n"


def _expression(op: Op, arrays: dict[Hashable, str], real: str) -> str:
    if op.name == "constant":
        number = repr(op.detail) if math.isfinite(op.detail) else f"float('{op.detail}')"
        return f"tl.full([1], {number}, {real})"
    if op.name not in ("input", "other"):
        return _FORMS[op.name].format(*(f"v{k}" for k in op.args))
    name, kind = arrays[op.detail[0]], op.detail[1]
    if kind == NUMBER:
        return f"tl.full([1], {name}, {real})"
    place = {ITEMS: "tl.arange(0, 1)", PAIRS: "place"}.get(kind, "i" if op.name == "input" else "j")
    return f"tl.load({name} + item * {name}_step + {place})"
