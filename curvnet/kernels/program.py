"""A stage as a list of operations, from which its forward and backward kernels are written.

Running a stage on `Value`s in place of tensors records its arithmetic. Only the Tensor methods that
stages use are here. A program has one loop at most: all of a stage's sums share it.
"""

import struct
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Union

from curvnet.kernels.components import map_leaves

# The kinds of input: a Python float, or a tensor with a value for each item, site or pair.
NUMBER, ITEMS, SITES, PAIRS = "<number>", "<items>", "<sites>", "<pairs>"
# The kinds of neighbourhood: `GridPairs`, plain or `for_totals`, and `ListPairs`, plain or compact.
GRID, ONE_WAY, TABLE, COMPACT = "<grid>", "<grid, one way>", "<table>", "<compact table>"
# When an operation runs: once, before a site's loop over its neighbours, in that loop, or after it.
ONCE, BEFORE, LOOP, AFTER = range(4)
COMPARISONS = ("gt", "ge", "lt", "eq")

Operand = Union["Value", float]


class Op(NamedTuple):
    """One operation. `args` are the positions of earlier operations in the `Recorder`.

    Its `name` is that of one of `Value`'s methods, or one of these:

    "input", "other": An input at the site, and at its neighbour. `detail` is its key and its kind.
    "constant": `detail` is the number.
    "sum": Over the neighbours, of the first argument. The second is what the neighbour gets, and
        the third, if any, marks the sites that need the sum.
    """

    name: str
    args: tuple[int, ...] = ()
    detail: Any = None

    @property
    def reads(self) -> tuple[int, ...]:
        return self.args[::2] if self.name == "sum" else self.args


class Recorder:
    """Collects the operations of a stage, each distinct one once.

    While a stage is recorded, it gets the recorder in place of its `Pairs`.
    """

    def __init__(self, pairs: str | None = None) -> None:
        self.pairs = pairs
        self.ops: list[Op] = []
        self.phases: list[int] = []
        self._places: dict[Hashable, int] = {}

    def op(self, name: str, *operands: Operand, detail: Any = None) -> "Value":
        args = tuple(self.value(x).at for x in operands)
        op = Op(name, tuple(sorted(args)) if name in ("add", "mul") else args, detail)
        # Key a constant by its bytes, since a dictionary would take 0.0 and −0.0 for the same.
        key = struct.pack("d", detail) if name == "constant" else op
        if key not in self._places:
            self._places[key] = len(self.ops)
            self.phases.append(self._phase(op))
            self.ops.append(op)
        return Value(self, self._places[key])

    def value(self, x: Operand) -> "Value":
        return x if isinstance(x, Value) else self.op("constant", detail=float(x))

    def input(self, key: Hashable, kind: str) -> "Value":
        return self.op("input", detail=(key, kind))

    def other(self, x: "Value") -> "Value":
        if x.phase == ONCE:
            return x
        if self.ops[x.at].name != "input":
            raise TypeError("a stage can read only its inputs at a neighbour")
        return self.op("other", detail=self.ops[x.at].detail)

    def sum(
        self, visit: Callable[..., Any], sites: Any, *stored: Any, only: "Value | None" = None
    ) -> tuple[Any, Any]:
        """See `Pairs.sum`."""
        mine, theirs, keep = visit(sites, map_leaves(self.other, sites), *stored)
        needed = () if only is None else (only,)
        times = 2.0 if self.pairs == ONE_WAY else 1.0
        return map_leaves(lambda a, b: self.op("sum", a, b, *needed) * times, mine, theirs), keep

    def _phase(self, op: Op) -> int:
        if op.name == "input":
            return {SITES: BEFORE, PAIRS: LOOP}.get(op.detail[1], ONCE)
        phases = {self.phases[k] for k in op.args}
        if AFTER in phases and (LOOP in phases or op.name == "sum"):
            raise TypeError("a stage's sums must not depend on each other")
        return {"other": LOOP, "sum": AFTER}.get(op.name, max(phases, default=ONCE))


class Program:
    """The recorded operations that some outputs depend on.

    An output that is computed inside the loop over neighbours is stored for each pair.

    Attributes:
        inputs: The key and the kind of each input that is read.
        outputs: The operation that each key's output stores.
        guard: The operation that says whether a site needs its loop, or None if all sites do.
    """

    def __init__(self, recorder: Recorder, outputs: Mapping[Hashable, "Value"]) -> None:
        live = {x.at for x in outputs.values()}
        for at in reversed(range(len(recorder.ops))):
            live.update(recorder.ops[at].reads if at in live else ())
        self.recorder = recorder
        self.ops = {at: recorder.ops[at] for at in sorted(live)}
        self.phases = {at: recorder.phases[at] for at in self.ops}
        self.outputs = {key: x.at for key, x in outputs.items()}
        self.inputs = dict(x.detail for x in self.ops.values() if x.name in ("input", "other"))
        self.kinds = {key: PAIRS if x.phase == LOOP else SITES for key, x in outputs.items()}
        self.sums = [at for at, op in self.ops.items() if op.name == "sum"]
        self.pairs = recorder.pairs if self.sums or LOOP in self.phases.values() else None
        guards = {self.ops[at].args[2:] for at in self.sums}
        is_shared = len(guards) == 1 and PAIRS not in self.kinds.values()
        self.guard = next(iter(guards.pop()), None) if is_shared else None

    def during(self, phase: int) -> list[tuple[int, Op]]:
        return [(at, op) for at, op in self.ops.items() if self.phases[at] == phase]


def _method(name: str) -> Callable[..., "Value"]:
    """A method of `Value` that records the operation of this name, on itself and its arguments."""
    return lambda value, *others: value.recorder.op(name, value, *others)


@dataclass(frozen=True, eq=False)
class Value:
    """Stands in for a tensor while a stage is recorded. It is the result of operation `at`."""

    recorder: Recorder
    at: int

    @property
    def phase(self) -> int:
        return self.recorder.phases[self.at]

    __add__ = __radd__ = _method("add")
    __sub__ = _method("sub")
    __truediv__ = _method("div")
    __neg__ = _method("neg")
    __gt__ = _method("gt")
    __ge__ = _method("ge")
    __lt__ = _method("lt")
    __eq__ = _method("eq")  # type: ignore[assignment]
    abs = _method("abs")
    sqrt = _method("sqrt")
    rsqrt = _method("rsqrt")
    exp = _method("exp")
    log = _method("log")
    sigmoid = _method("sigmoid")

    def __mul__(self, other: Operand) -> "Value":
        is_one = not isinstance(other, Value) and other == 1
        return self if is_one else self.recorder.op("mul", self, other)

    __rmul__ = __mul__

    def __rsub__(self, other: Operand) -> "Value":
        return self.recorder.op("sub", other, self)

    def __rtruediv__(self, other: Operand) -> "Value":
        return self.recorder.op("div", other, self)

    def where(self, condition: "Value", other: Operand) -> "Value":
        return self.recorder.op("where", condition, self, other)

    def addcmul(self, a: "Value", b: "Value") -> "Value":
        return self + a * b

    def clamp(self, min: Operand | None = None, max: Operand | None = None) -> "Value":
        """As in torch, NaN stays NaN, and a value exactly at a bound still gets its gradient."""
        op = self.recorder.op
        x = self if min is None else op("where", self < min, min, self)
        return x if max is None else op("where", x > max, max, x)
