"""Write a program as LLVM vector code, for `LANES` sites at a time.

A kernel is ``void kernel(int64 *job)``. Several threads may call it with the same job. Each takes
the next chunk of sites from a counter in the job, until none is left.

The job is a row of 8-byte words. The first six are the next chunk, the numbers of items, sites and
neighbours, and the array of offsets or neighbours. Each input and each output follows. A number
takes one word. An array takes two: its address, and its stride from one item to the next. With N
sites of K neighbours each, values for each pair are laid out as ``(N / LANES, K, LANES)``, so that
the kernel goes through them in the order of memory.
"""

import math
import struct
from collections.abc import Hashable

from curvnet.kernels.pairs import LANES
from curvnet.kernels.program import (
    AFTER,
    BEFORE,
    COMPACT,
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

CHUNK = 64 * LANES

_MASK, _INDICES = f"<{LANES} x i1>", f"<{LANES} x i32>"
_BINARY = {
    **{name: f"f{name} contract" for name in ("add", "sub", "mul")},
    **{name: f"fcmp o{name}" for name in ("gt", "ge", "lt", "eq")},
    "div": "fdiv",
}


def source_of(program: Program, bits: int) -> str:
    """The program as LLVM's text, in float32 or float64. It needs no library to link against."""
    return _Writer(program, bits).module()


class _Writer:
    def __init__(self, program: Program, bits: int) -> None:
        self.program, self.bits = program, bits
        self.scalar = "float" if bits == 32 else "double"
        self.real, self.suffix = f"<{LANES} x {self.scalar}>", f"v{LANES}f{bits}"
        self.lines: list[str] = []
        self.declarations: set[str] = set()
        self.names: dict[int, str] = {}
        self.addresses: dict[Hashable, str] = {}
        self._words, self._count, self._neighbour, self._place = 1, 0, "", ""

    def module(self) -> str:
        for name in ("items", "sites", "neighbours"):
            self.lines.append(f"%{name} = add i64 0, {self._word('i64')}")
        self.lines += [
            f"%last = sub i64 %sites, {LANES}",
            f"%rounded = add i64 %sites, {CHUNK - 1}",
            f"%chunks = udiv i64 %rounded, {CHUNK}",
            "br label %claim",
            "claim:",
            "%turn = atomicrmw add ptr %job, i64 1 monotonic",
            "%item = udiv i64 %turn, %chunks",
            "%work = icmp slt i64 %item, %items",
            "br i1 %work, label %chunk, label %done",
            "chunk:",
            "%number = urem i64 %turn, %chunks",
            f"%first = mul i64 %number, {CHUNK}",
            f"%limit = add i64 %first, {CHUNK}",
        ]
        stop = self._call("i64", "smin.i64", "i64 %limit", "i64 %sites")
        self.addresses["pairs"] = self._array("i32")
        for key, kind in (self.program.inputs | self.program.kinds).items():
            is_number = kind == NUMBER
            self.addresses[key] = self._word("double") if is_number else self._array(self.scalar)
        self._phase(ONCE)
        self.lines += ["br label %body", "body:", "%at = phi i64 [%first, %chunk], [%next, %step]"]
        # If the last vector would run past the end, move it back to overlap the one before it.
        site = self._call("i64", "smin.i64", "i64 %at", "i64 %last")
        self.lines.append(f"%i = add i64 0, {site}")
        self._phase(BEFORE)
        if self.program.pairs:
            self._loop()
        self._phase(AFTER)
        self._store(SITES, "%i")
        self.lines += [
            "br label %step",
            "step:",
            f"%next = add i64 %at, {LANES}",
            f"%more = icmp slt i64 %next, {stop}",
            "br i1 %more, label %body, label %claim",
            "done:",
            "ret void",
        ]
        start = 'define void @kernel(ptr %job) nounwind "no-builtins" {'
        return "\n".join([*sorted(self.declarations), start, *self.lines, "}"])

    def _loop(self) -> None:
        program, emit, real, needed = self.program, self._emit, self.real, "true"
        if program.guard is not None:
            guard = f"{_MASK} {self.names[program.guard]}"
            needed = self._call("i1", f"vector.reduce.or.v{LANES}i1", guard)
        self.lines += [f"br i1 {needed}, label %loop, label %after", "loop:"]
        self.lines.append("%k = phi i64 [0, %body], [%following, %loop]")
        self.lines += [
            f"%part{at} = phi {real} [zeroinitializer, %body], [%more{at}, %loop]"
            for at in program.sums
        ]
        start, row = emit("mul i64 %i, %neighbours"), emit(f"mul i64 %k, {LANES}")
        self._place = emit(f"add i64 {start}, {row}")
        go_on = self._find_neighbours()
        self._phase(LOOP)
        self._store(PAIRS, self._place)
        for at in program.sums:
            term = self.names[program.ops[at].args[0]]
            self.lines.append(f"%more{at} = fadd contract {real} %part{at}, {term}")
        self.lines.append("%following = add i64 %k, 1")
        end = emit(f"lshr i64 %neighbours, {int(program.pairs == ONE_WAY)}")
        more = emit(f"and i1 {emit(f'icmp slt i64 %following, {end}')}, {go_on}")
        self.lines += [f"br i1 {more}, label %loop, label %after", "after:"]
        for at in program.sums:
            self.names[at] = emit(f"phi {real} [zeroinitializer, %body], [%more{at}, %loop]")

    def _find_neighbours(self) -> str:
        """Emit the lookup of the k-th neighbours. Returns the condition that more may follow."""
        emit, pairs = self._emit, self.addresses["pairs"]
        if self.program.pairs in (GRID, ONE_WAY):
            offset = emit(f"load i32, ptr {self._element('i32', pairs, '%k')}")
            j = emit(f"add i64 %i, {emit(f'sext i32 {offset} to i64')}")
            # Keep the index in bounds. That changes it only for padding, whose results are unused.
            j = self._call("i64", "smin.i64", f"i64 {j}", "i64 %last")
            self._neighbour = self._call("i64", "smax.i64", f"i64 {j}", "i64 0")
            return "true"
        place = emit(f"add i64 %i, {emit('mul i64 %k, %sites')}")
        row = self._element("i32", pairs, place)
        self._neighbour = j = emit(f"load {_INDICES}, ptr {row}, align 4")
        if self.program.pairs != COMPACT:
            return "true"
        least = self._call("i32", f"vector.reduce.smin.v{LANES}i32", f"{_INDICES} {j}")
        return emit(f"icmp slt i64 {emit(f'sext i32 {least} to i64')}, {emit('sub i64 %sites, 1')}")

    def _phase(self, phase: int) -> None:
        for at, op in self.program.during(phase):
            if op.name != "sum":
                self.names[at] = self._op(op, *(self.names[k] for k in op.args))

    def _op(self, op: Op, a: str = "", b: str = "", c: str = "") -> str:
        match op.name:
            case "constant":
                return self._constant(op.detail)
            case "input":
                return self._input(*op.detail)
            case "other":
                return self._other(self.addresses[op.detail[0]])
            case "neg":
                return self._emit(f"fneg {self.real} {a}")
            case "where":
                return self._choose(a, b, c)
            case "abs" | "sqrt":
                name = "fabs" if op.name == "abs" else "sqrt"
                return self._call(self.real, f"{name}.{self.suffix}", f"{self.real} {a}")
            case "rsqrt":
                return self._binary("div", 1.0, self._op(Op("sqrt"), a))
            case "exp":
                return self._exp(a)
            case "log":
                return self._log(a)
            case "sigmoid":
                below = self._binary("add", 1.0, self._exp(self._op(Op("neg"), a)))
                return self._binary("div", 1.0, below)
        return self._binary(op.name, a, b)

    def _exp(self, x: str) -> str:
        """exp(x) as 2ⁿ times a Taylor series, since LLVM's exp and rint may call the C library."""
        binary, whole = self._binary, f"<{LANES} x i{self.bits}>"
        mantissa, bias, terms = (23, 127, 7) if self.bits == 32 else (52, 1023, 13)
        for test, bound in (("lt", -80.0), ("gt", 80.0)):
            x = self._choose(binary(test, x, bound), self._constant(bound), x)
        # Adding this rounds to a whole number, and leaves the biased exponent in the lowest bits.
        shift = 1.5 * 2**mantissa + bias
        shifted = binary("add", binary("mul", x, 1 / math.log(2)), shift)
        rest = binary("sub", x, binary("mul", binary("sub", shifted, shift), math.log(2)))
        series = self._constant(1 / math.factorial(terms))
        for k in reversed(range(terms)):
            series = binary("add", binary("mul", series, rest), 1 / math.factorial(k))
        bits = self._emit(f"bitcast {self.real} {shifted} to {whole}")
        bits = self._emit(f"shl {whole} {bits}, splat (i{self.bits} {mantissa})")
        return binary("mul", self._emit(f"bitcast {whole} {bits} to {self.real}"), series)

    def _log(self, x: str) -> str:
        """For a finite x above 0. It is split into 2ⁿ and a rest near 1, which gets a series."""
        binary, emit, whole = self._binary, self._emit, f"<{LANES} x i{self.bits}>"
        mantissa, terms, codes = (23, 4, "fi") if self.bits == 32 else (52, 10, "dq")
        (least,) = struct.unpack(codes[1], struct.pack(codes[0], math.sqrt(0.5)))
        bits, shift = (
            emit(f"bitcast {self.real} {x} to {whole}"),
            f"splat (i{self.bits} {mantissa})",
        )
        power = emit(f"sub {whole} {bits}, splat (i{self.bits} {least})")
        power = emit(f"ashr {whole} {power}, {shift}")
        bits = emit(f"sub {whole} {bits}, {emit(f'shl {whole} {power}, {shift}')}")
        rest = emit(f"bitcast {whole} {bits} to {self.real}")
        ratio = binary("div", binary("sub", rest, 1.0), binary("add", rest, 1.0))
        square, series = binary("mul", ratio, ratio), self._constant(2 / (2 * terms + 1))
        for k in reversed(range(terms)):
            series = binary("add", binary("mul", series, square), 2 / (2 * k + 1))
        power = binary("mul", emit(f"sitofp {whole} {power} to {self.real}"), math.log(2))
        return binary("add", power, binary("mul", series, ratio))

    def _input(self, key: Hashable, kind: str) -> str:
        emit, address = self._emit, self.addresses[key]
        if kind in (SITES, PAIRS):
            return self._load(address, "%i" if kind == SITES else self._place)
        if kind == ITEMS:
            number = emit(f"load {self.scalar}, ptr {address}")
        else:
            number = emit(f"fptrunc double {address} to float") if self.bits == 32 else address
        one = emit(f"insertelement {self.real} poison, {self.scalar} {number}, i64 0")
        return emit(
            f"shufflevector {self.real} {one}, {self.real} poison, {_INDICES} zeroinitializer"
        )

    def _other(self, address: str) -> str:
        if self.program.pairs in (GRID, ONE_WAY):
            return self._load(address, self._neighbour)
        at = self._emit(f"getelementptr {self.scalar}, ptr {address}, {_INDICES} {self._neighbour}")
        everywhere = f"{_MASK} splat(i1 true)", f"{self.real} poison"
        name, pointers = f"masked.gather.{self.suffix}.v{LANES}p0", f"<{LANES} x ptr> {at}"
        return self._call(self.real, name, pointers, "i32 4", *everywhere)

    def _store(self, kind: str, index: str) -> None:
        for key, at in self.program.outputs.items():
            if self.program.kinds[key] == kind:
                to = self._element(self.scalar, self.addresses[key], index)
                self.lines.append(f"store {self.real} {self.names[at]}, ptr {to}, align 4")

    def _load(self, address: str, index: str) -> str:
        at = self._element(self.scalar, address, index)
        return self._emit(f"load {self.real}, ptr {at}, align 4")

    def _element(self, kind: str, address: str, index: str | int) -> str:
        return self._emit(f"getelementptr {kind}, ptr {address}, i64 {index}")

    def _binary(self, name: str, *operands: str | float) -> str:
        a, b = (x if isinstance(x, str) else self._constant(x) for x in operands)
        return self._emit(f"{_BINARY[name]} {self.real} {a}, {b}")

    def _choose(self, condition: str, yes: str, no: str) -> str:
        return self._emit(f"select {_MASK} {condition}, {self.real} {yes}, {self.real} {no}")

    def _constant(self, x: float) -> str:
        exact = struct.unpack("f", struct.pack("f", x))[0] if self.bits == 32 else x
        return f"splat ({self.scalar} 0x{struct.pack('>d', exact).hex()})"

    def _call(self, result: str, name: str, *arguments: str) -> str:
        kinds = (x[: x.index(">") + 1] if x[0] == "<" else x.split()[0] for x in arguments)
        self.declarations.add(f"declare {result} @llvm.{name}({', '.join(kinds)})")
        return self._emit(f"call {result} @llvm.{name}({', '.join(arguments)})")

    def _array(self, element: str) -> str:
        address, step = self._word("ptr"), self._word("i64")
        return self._element(element, address, self._emit(f"mul i64 %item, {step}"))

    def _word(self, kind: str) -> str:
        at = self._element("i64", "%job", self._words)
        self._words += 1
        return self._emit(f"load {kind}, ptr {at}")

    def _emit(self, instruction: str) -> str:
        self._count += 1
        self.lines.append(f"%v{self._count} = {instruction}")
        return f"%v{self._count}"
