"""Compile a stage into one vectorised kernel with LLVM, which ships inside `llvmlite`.

A kernel is ``void kernel(int64 *job)``. Every thread that calls it takes chunks of sites from the
job's counter until none is left. The job is a row of 8-byte words: the `HEADER`, then the address
or value of each input, then the address of each output.
"""

import ctypes
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import llvmlite.binding as llvm

from curvnet.kernels.components import map_leaves
from curvnet.kernels.lanes import MASK, Lanes, Listing
from curvnet.kernels.pairs import LANES

HEADER = ("next site", "sites", "neighbours of a site", "offsets or table")
CHUNK = 64 * LANES

# The kinds of argument. Any other leaf is compiled in as it is.
SITES, PAIRS, NUMBER = "<sites>", "<pairs>", "<number>"
GRID, TABLE, COMPACT = "<grid>", "<table>", "<compact table>"


class Kernel(NamedTuple):
    call: Any
    outputs: list[str]
    """`SITES` or `PAIRS`, for each array to allocate."""
    result: Any
    """The stage's result, with an index into `outputs` at each leaf."""
    engine: Any
    """Owns the machine code."""


@dataclass(frozen=True)
class _PairField:
    """Laid out as ``(N / LANES, K, LANES)``, so that a kernel reads it in one stream."""

    address: str
    output: int = -1


class _Writer:
    """Writes a kernel's loops around a stage, and stands in for its `Pairs`."""

    def __init__(self, bits: int) -> None:
        self.code = Listing(bits)
        self.entry: list[str] = []
        self.words = len(HEADER)
        self.outputs: list[str] = []
        self.pairs = GRID

    def argument(self, kind: Any) -> Any:
        code = self.code
        if kind == SITES:
            address = self._word("ptr")
            return Lanes(code, self._load(address, "%i").name, address)
        if kind == PAIRS:
            return _PairField(self._word("ptr"))
        if kind == NUMBER:
            number = self._word("double")
            if code.bits == 32:
                number = code.emit(f"fptrunc double {number} to float")
            one = code.emit(f"insertelement {code.real} poison, {code.scalar} {number}, i64 0")
            spread = f"{code.real} {one}, {code.real} poison, <{LANES} x i32> zeroinitializer"
            return Lanes(code, code.emit(f"shufflevector {spread}"), uniform=True)
        if kind in (GRID, TABLE, COMPACT):
            self.pairs = kind
            return self
        return kind

    def output(self, value: Lanes | _PairField) -> int:
        if isinstance(value, _PairField):
            return value.output
        self._store(value, self._word("ptr"), "%i")
        self.outputs.append(SITES)
        return len(self.outputs) - 1

    def sum(self, visit: Callable[..., Any], sites: Any, *stored: Any) -> tuple[Any, Any]:
        """`Pairs.sum` as a loop over each site's neighbours. What goes to them is dead code."""
        code = self.code
        loop = code.name()[1:]
        code.lines += [f"br label %{loop}.start", f"{loop}.start:", f"br label %{loop}", f"{loop}:"]
        top = len(code.lines)
        k = code.name()
        rows = code.emit("mul i64 %i, %neighbours")
        place = code.emit(f"add i64 {rows}, {code.emit(f'mul i64 {k}, {LANES}')}")
        fetch, go_on = (self._from_grid(k), "true") if self.pairs == GRID else self._from_table(k)
        others = map_leaves(lambda x: x if x.uniform else fetch(x.address), sites)
        loaded = map_leaves(lambda x: self._load(x.address, place), stored)
        mine, _, keep = visit(sites, others, *loaded)

        def carry(kind: str, name: str, zero: str, then: str) -> None:
            code.lines.insert(
                top, f"{name} = phi {kind} [{zero}, %{loop}.start], [{then}, %{loop}]"
            )

        def accumulate(term: Lanes) -> Lanes:
            so_far = Lanes(code, code.name())
            total = so_far + term
            carry(code.real, so_far.name, "zeroinitializer", total.name)
            return total

        def store(value: Lanes) -> _PairField:
            field = _PairField(self._word("ptr"), len(self.outputs))
            self._store(value, field.address, place)
            self.outputs.append(PAIRS)
            return field

        totals, kept = map_leaves(accumulate, mine), map_leaves(store, keep)
        following = code.emit(f"add i64 {k}, 1")
        carry("i64", k, "0", following)
        more = code.emit(f"icmp slt i64 {following}, %neighbours")
        more = code.emit(f"and i1 {more}, {go_on}")
        code.lines += [f"br i1 {more}, label %{loop}, label %{loop}.end", f"{loop}.end:"]
        return totals, kept

    def _from_grid(self, k: str) -> Callable[[str], Lanes]:
        emit = self.code.emit
        offset = emit(f"load i64, ptr {emit(f'getelementptr i64, ptr %pairs, i64 {k}')}")
        # Only dead sites in the margins are clamped, and what they read does not matter.
        j = emit(f"call i64 @llvm.smin.i64(i64 {emit(f'add i64 %i, {offset}')}, i64 %last)")
        j = emit(f"call i64 @llvm.smax.i64(i64 {j}, i64 0)")
        return lambda address: self._load(address, j)

    def _from_table(self, k: str) -> tuple[Callable[[str], Lanes], str]:
        """How to load the k-th neighbours, and whether there may be any after them."""
        code, indices, pointers = self.code, f"<{LANES} x i32>", f"<{LANES} x ptr>"
        place = code.emit(f"add i64 %i, {code.emit(f'mul i64 {k}, %sites')}")
        row = code.emit(f"getelementptr i32, ptr %pairs, i64 {place}")
        j = code.emit(f"load {indices}, ptr {row}, align 4")
        gather = f"{code.real} @llvm.masked.gather.{code.suffix}.v{LANES}p0"
        code.declarations.add(f"declare {gather}({pointers}, i32, {MASK}, {code.real})")

        def fetch(address: str) -> Lanes:
            at = code.emit(f"getelementptr {code.scalar}, ptr {address}, {indices} {j}")
            everywhere = f"{MASK} splat (i1 true), {code.real} poison"
            return code.value(f"call {gather}({pointers} {at}, i32 4, {everywhere})")

        if self.pairs != COMPACT:
            return fetch, "true"
        lowest = f"i32 @llvm.vector.reduce.smin.v{LANES}i32"
        code.declarations.add(f"declare {lowest}({indices})")
        least = code.emit(f"sext i32 {code.emit(f'call {lowest}({indices} {j})')} to i64")
        return fetch, code.emit(f"icmp slt i64 {least}, {code.emit('sub i64 %sites, 1')}")

    def _word(self, kind: str) -> str:
        name = self.code.name()
        self.entry += _read_word(name, kind, self.words)
        self.words += 1
        return name

    def _load(self, address: str, index: str) -> Lanes:
        at = self.code.emit(f"getelementptr {self.code.scalar}, ptr {address}, i64 {index}")
        return self.code.value(f"load {self.code.real}, ptr {at}, align 4")

    def _store(self, value: Lanes, address: str, index: str) -> None:
        at = self.code.emit(f"getelementptr {self.code.scalar}, ptr {address}, i64 {index}")
        self.code.lines.append(f"store {self.code.real} {value.name}, ptr {at}, align 4")

    def module(self) -> str:
        return "\n".join(
            [
                *self.code.declarations,
                "declare i64 @llvm.smin.i64(i64, i64)",
                "declare i64 @llvm.smax.i64(i64, i64)",
                "define void @kernel(ptr %job) nounwind {",
                *_read_word("%sites", "i64", 1),
                *_read_word("%neighbours", "i64", 2),
                *_read_word("%pairs", "ptr", 3),
                *self.entry,
                f"%last = sub i64 %sites, {LANES}",
                "br label %claim",
                "claim:",
                f"%first = atomicrmw add ptr %job, i64 {CHUNK} monotonic",
                f"%limit = add i64 %first, {CHUNK}",
                "%stop = call i64 @llvm.smin.i64(i64 %limit, i64 %sites)",
                "%work = icmp slt i64 %first, %sites",
                "br i1 %work, label %body, label %done",
                "body:",
                "%at = phi i64 [%first, %claim], [%next, %step]",
                # A last vector that would run over the end overlaps the one before it instead.
                "%i = call i64 @llvm.smin.i64(i64 %at, i64 %last)",
                *self.code.lines,
                "br label %step",
                "step:",
                f"%next = add i64 %at, {LANES}",
                "%more = icmp slt i64 %next, %stop",
                "br i1 %more, label %body, label %claim",
                "done:",
                "ret void",
                "}",
            ]
        )


def _read_word(name: str, kind: str, index: int) -> list[str]:
    at = f"{name}.at = getelementptr i64, ptr %job, i64 {index}"
    return [at, f"{name} = load {kind}, ptr {name}.at"]


def compile_stage(stage: Callable[..., Any], kinds: tuple[Any, ...], bits: int) -> Kernel:
    """Compile `stage` for arguments of these kinds, nested as the arguments are."""
    writer = _Writer(bits)
    result = map_leaves(writer.output, stage(*map_leaves(writer.argument, kinds)))
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
        cpu=llvm.get_host_cpu_name(), features=_host_features(), opt=2, jit=True
    )
    module = llvm.parse_assembly(writer.module(), llvm.create_context())
    passes = llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(speed_level=1))
    passes.getModulePassManager().run(module, passes)
    engine = llvm.create_mcjit_compiler(module, machine)
    engine.finalize_object()
    call = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(engine.get_function_address("kernel"))
    return Kernel(call, writer.outputs, result, engine)


def _host_features() -> str:
    try:
        return llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot list them on every platform; the CPU's name then decides.
        return ""
