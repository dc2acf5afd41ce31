"""The backward pass of a stage, as two more programs.

The first takes the gradients from the outputs back to the stage's sums. The second takes them on
through the loop over neighbours. A bar marks a gradient: ḡ is that by a sum, and k̄ that by a value
kept for a pair. A visit (see `Pairs.sum`) treats both sites of a pair alike. So the gradient at
site i is again a sum over its neighbours j: of the derivative of

    ḡ_i · to_first + ḡ_j · to_second + k̄ · keep

by the pair's first site. Each site writes only its own gradient, so no atomic additions are needed.

The programs' inputs and outputs have these keys, beside the stage's own:

    ("total", op)       a sum's value from the forward pass
    ("sum", op)         the gradient by that sum, ḡ
    ("bar", output)     the gradient by an output
    ("so far", input)   the gradient by an input, before this program adds to it
    ("new", input)      the same, after
"""

from collections.abc import Collection, Hashable, Mapping
from functools import cache
from typing import NamedTuple

from curvnet.kernels.calls import Recording
from curvnet.kernels.program import (
    COMPARISONS,
    LOOP,
    ONCE,
    PAIRS,
    SITES,
    Op,
    Program,
    Recorder,
    Value,
)

# If a loop has more operations than this, its sums are stored for the backward pass. Those of a
# shorter loop are computed again.
SHORT_LOOP = 200

Sums = Mapping[tuple[str, int], Value]


class Forward(NamedTuple):
    program: Program
    varying: list[Hashable]
    """The outputs that have a gradient."""
    kept: set[Hashable]
    """The inputs and totals that the backward pass may read."""


@cache
def forward(stage: Recording, needs: frozenset[Hashable]) -> Forward:
    """Plan a forward pass that stores what the backward pass reads.

    `needs` holds the numbers of the inputs that need a gradient.
    """
    active = _active(stage, needs)
    varying: list[Hashable] = [key for key, x in stage.outputs.items() if x.at in active]
    programs = backward(stage, needs, frozenset(varying), frozenset())
    kept = {key for x in programs for key in x.inputs}
    totals = {("total", at): Value(stage.recorder, at) for at in stage.program.sums}
    outputs = stage.outputs | {key: x for key, x in totals.items() if key in kept}
    return Forward(Program(stage.recorder, outputs), varying, kept)


@cache
def backward(
    stage: Recording,
    needs: frozenset[Hashable],
    given: frozenset[Hashable],
    begun: frozenset[Hashable],
) -> list[Program]:
    """The programs that add to the inputs' gradients, from those of the `given` outputs.

    A gradient with a value for each pair is large. So it is read only if its input is in `begun`,
    which means that an earlier program has written to it. Otherwise it starts from 0.
    """
    outputs = {key: x for key, x in stage.outputs.items() if key in given}
    sites = _Reverse(stage, needs, has_totals=len(stage.program.during(LOOP)) > SHORT_LOOP)
    for key, x in outputs.items():
        if x.phase != LOOP:
            sites.add(x.at, sites.new.input(("bar", key), SITES))
    sites.run()
    sums = {("sum", at): sites.bars[at] for at in stage.program.sums if at in sites.bars}

    pairs = _Reverse(stage, needs, has_totals=False)
    for key in sums:
        bar, (first, second, *_) = pairs.new.input(key, SITES), stage.recorder.ops[key[1]].args
        pairs.add(first, bar, in_loop=True)
        pairs.add(second, pairs.new.other(bar), in_loop=True)
    for key, x in outputs.items():
        if x.phase == LOOP:
            pairs.add(x.at, pairs.new.input(("bar", key), PAIRS), in_loop=True)
    pairs.run()
    # The loop visits each pair from both of its sites. That counts the gradient of a constant such
    # as γ twice, so it is halved.
    programs = sites.program(begun, 1.0, sums), pairs.program(begun, 0.5, {})
    return [x for x in programs if x.outputs]


def _active(stage: Recording, needs: Collection[Hashable]) -> set[int]:
    """The operations that depend on an input that needs a gradient."""
    active: set[int] = set()
    for at, op in enumerate(stage.recorder.ops):
        if op.name in ("input", "other"):
            active.update([at] if op.detail[0] in needs else [])
        elif op.name not in COMPARISONS and not active.isdisjoint(op.args):
            active.add(at)
    return active


class _Reverse:
    """Reverse-mode differentiation of a stage, recorded into a new `Recorder`.

    It does not go back through a sum, or into a neighbour's input: `backward` handles those.
    `bars` holds the gradient by each operation.
    """

    def __init__(self, stage: Recording, needs: Collection[Hashable], has_totals: bool) -> None:
        self.old, self.new = stage.recorder, Recorder(stage.recorder.pairs)
        self.active = _active(stage, needs)
        self.values: list[Value] = []
        self.bars: dict[int, Value] = {}
        self._from_loop: dict[int, Value] = {}
        for at, op in enumerate(self.old.ops):
            if op.name == "sum" and has_totals:
                self.values.append(self.new.input(("total", at), SITES))
            else:
                args = (self.values[k] for k in op.args)
                self.values.append(self.new.op(op.name, *args, detail=op.detail))

    def add(self, at: int, bar: Value, in_loop: bool = False) -> None:
        if at in self.active:
            bars = self._from_loop if in_loop and self.old.phases[at] != LOOP else self.bars
            bars[at] = bars[at] + bar if at in bars else bar

    def run(self) -> None:
        for at, op in reversed(list(enumerate(self.old.ops))):
            if (share := self._from_loop.get(at)) is not None:
                self.add(at, self.new.op("sum", share, share))
            if at in self.bars and op.args and op.name != "sum":
                for arg, bar in self._chain(op, self.values[at], self.bars[at]):
                    self.add(arg, bar, in_loop=self.old.phases[at] == LOOP)

    def program(self, begun: Collection[Hashable], constant_factor: float, sums: Sums) -> Program:
        outputs: dict[Hashable, Value] = dict(sums.items())
        for at, bar in self.bars.items():
            if (op := self.old.ops[at]).name == "input":
                key, kind = op.detail
                bar = bar * (constant_factor if self.old.phases[at] == ONCE else 1.0)
                if kind != PAIRS or key in begun:
                    bar = bar + self.new.input(("so far", key), PAIRS if kind == PAIRS else SITES)
                outputs["new", key] = bar
        return Program(self.new, outputs)

    def _chain(self, op: Op, y: Value, bar: Value) -> list[tuple[int, Value]]:
        a, *rest = (self.values[k] for k in op.args)
        match op.name:
            case "add":
                bars = [bar, bar]
            case "sub":
                bars = [bar, -bar]
            case "mul":
                bars = [bar * rest[0], bar * a]
            case "div":
                bars = [bar / rest[0], -(bar / rest[0] * y)]
            case "neg":
                bars = [-bar]
            case "where":
                bars = [bar, bar.where(a, 0.0), self.new.op("where", a, 0.0, bar)]
            case "abs":
                bars = [bar.where(a > 0, (-bar).where(a < 0, 0.0))]
            case "sqrt":
                bars = [bar * 0.5 / y]
            case "rsqrt":
                bars = [bar * -0.5 * (y * y * y)]
            case "exp":
                bars = [bar * y]
            case "log":
                bars = [bar / a]
            case "sigmoid":
                bars = [bar * (y * (1 - y))]
        return list(zip(op.args, bars, strict=True))
