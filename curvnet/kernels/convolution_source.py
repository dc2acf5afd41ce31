"""The kernel of `convolution`, as LLVM's text.

It is ``void kernel(int64 *job)``, and the job's words are the `NUMBERS` and then the addresses of
the `ARRAYS`. Each thread takes a row of the scratch, and then one group of patches after another.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import reduce

import numpy as np

# A product takes this many channels of this many patches, which just fill AVX2's registers.
CHANNELS, PATCHES = 16, 6
# This many patches share one reading of the weights.
GROUP = 2 * PATCHES

NUMBERS = "turn", "thread", "count", "inputs", "outputs", "room", "adds"
ARRAYS = (
    *(f"{side}.{part}" for side in ("taken", "given") for part in ("grid", "corners", "offsets")),
    *("rows", "result", "bias", "spare", "weights", "scratch"),
)
VECTOR = f"<{CHANNELS} x float>"

Index = str | int


def source_for(inward: np.ndarray, outward: np.ndarray, dimensions: int) -> str:
    """The matrices take one axis of a patch to the points, and back."""
    return _Convolution(inward, outward, dimensions).module()


class _Convolution:
    def __init__(self, inward: np.ndarray, outward: np.ndarray, dimensions: int) -> None:
        self.inward, self.outward, self.dimensions = inward, outward, dimensions
        self.points, self.lines, self.label = len(inward) ** dimensions, ["start:"], "start"

    def module(self) -> str:
        for k, name in enumerate(NUMBERS + ARRAYS):
            word, kind = self.at("%job", k, "i64"), "i64" if name in NUMBERS else "ptr"
            self.lines.append(f"%{name} = load {kind}, ptr {word}")
        thread = self.emit(f"atomicrmw add ptr {self.at('%job', 1, 'i64')}, i64 1 monotonic")
        # The scratch holds two patches, and then a group's products and factors, point by point. An
        # odd number of vectors for each point spreads them over the cache.
        own = self.at("%scratch", self.sum((thread, "%room")))
        *self.patches, self.products = (self.at(own, k * self.points, VECTOR) for k in range(3))
        self.factors = self.at(self.products, self.points * (GROUP + 1), VECTOR)
        blocks, results = (self.emit(f"udiv i64 %{x}, {CHANNELS}") for x in ("inputs", "outputs"))
        self.step = self.sum((blocks, GROUP), 1)
        self.lines += ["br label %claim", "claim:"]
        self.first = self.emit(f"atomicrmw add ptr %job, i64 {GROUP} monotonic")
        has_work = self.emit(f"icmp slt i64 {self.first}, %count")
        self.lines += [f"br i1 {has_work}, label %group, label %done", "group:"]
        self.label = "group"
        left = self.sum("%count", (self.first, -1))
        count = self.if_negative(self.sum(left, -GROUP), left, GROUP)
        with self.loop(count) as patch, self.loop(blocks) as block:
            self.take(patch, block, self.sum((patch, blocks), block))
        parts = self.emit(f"udiv i64 {self.sum(count, PATCHES - 1)}, {PATCHES}")
        with self.loop(results) as block:
            with self.loop(self.points) as point, self.loop(parts) as part:
                self.multiply(block, point, self.sum((part, PATCHES)))
            with self.loop(count) as patch:
                self.give(patch, block)
        start = 'define void @kernel(ptr %job) nounwind "no-builtins" {'
        return "\n".join([start, *self.lines, "br label %claim", "done:", "ret void", "}"])

    def take(self, patch: str, block: str, slot: str) -> None:
        number_of, spare = (
            self.numbers("%taken", patch),
            self.at("%spare", self.sum(("%inputs", 2))),
        )

        def read(voxel: str) -> str:
            rows = self.if_negative(number := number_of(voxel), spare, "%rows", "ptr")
            return self.load(self.at(rows, self.sum((number, "%inputs"), (block, CHANNELS))))

        def write(point: str, value: str) -> None:
            self.store(value, self.at(self.factors, self.sum((point, self.step), slot), VECTOR))

        self.transform(self.inward, read, write)

    def multiply(self, block: str, point: str, patch: str) -> None:
        factors = self.at(self.factors, self.sum((point, self.step)), VECTOR)
        rows = [self.at(factors, self.sum((self.sum(patch, k), "%inputs"))) for k in range(PATCHES)]
        matrix = self.sum((self.sum((block, self.points), point), "%inputs"))
        weights, before = self.at("%weights", matrix, VECTOR), self.label
        with self.loop("%inputs") as channel:
            zero, own = f"[zeroinitializer, %{before}]", range(PATCHES)
            sums = [self.emit(f"phi {VECTOR} {zero}, [%sum{k}, %{self.label}.last]") for k in own]
            weight = self.load(self.at(weights, channel, VECTOR))
            for k, row in enumerate(rows):
                one = self.emit(f"load <1 x float>, ptr {self.at(row, channel)}, align 4")
                mask = f"<{CHANNELS} x i32> zeroinitializer"
                every = self.emit(f"shufflevector <1 x float> {one}, <1 x float> poison, {mask}")
                term = self.emit(f"fmul contract {VECTOR} {every}, {weight}")
                self.lines.append(f"%sum{k} = fadd contract {VECTOR} {sums[k]}, {term}")
        place = self.at(self.products, self.sum((point, GROUP + 1), patch), VECTOR)
        for k in range(PATCHES):
            self.store(f"%sum{k}", self.at(place, k, VECTOR))

    def give(self, patch: str, block: str) -> None:
        number_of, bias = self.numbers("%given", patch), self.load(self.at("%bias", block, VECTOR))
        adds, zero = self.emit("icmp ne i64 %adds, 0"), f"{VECTOR} zeroinitializer"

        def read(point: str) -> str:
            return self.load(self.at(self.products, self.sum((point, GROUP + 1), patch), VECTOR))

        def write(voxel: str, value: str) -> None:
            number, unused = number_of(voxel), self.patches[(self.dimensions - 1) % 2]
            place = self.at("%result", self.sum((number, "%outputs"), (block, CHANNELS)))
            place = self.if_negative(number, unused, place, "ptr")
            zeros = self.at("%spare", "%inputs")
            skip = self.load(self.emit(f"select i1 {adds}, ptr {place}, ptr {zeros}"))
            value = self.add(self.add(value, bias), skip)
            is_low = f"<{CHANNELS} x i1> " + self.emit(f"fcmp ogt {zero}, {value}")
            self.store(self.emit(f"select {is_low}, {zero}, {VECTOR} {value}"), place)

        self.transform(self.outward, read, write)

    def transform(
        self, matrix: np.ndarray, read: Callable[[str], str], write: Callable[[str, str], None]
    ) -> None:
        """Apply a matrix along each axis of a patch, whose values are numbered in their order."""
        given, taken = matrix.shape
        for axis in range(self.dimensions):
            inner, is_last = taken ** (self.dimensions - 1 - axis), axis == self.dimensions - 1
            with self.loop(given**axis) as outer, self.loop(inner) as column:
                before, after = (self.sum((outer, n * inner), column) for n in (taken, given))
                places = [self.sum(before, k * inner) for k in range(taken)]
                source, target = self.patches[1 - axis % 2], self.patches[axis % 2]
                line = [self.load(self.at(source, x, VECTOR)) if axis else read(x) for x in places]
                for k, weights in enumerate(matrix):
                    terms = [self.scaled(x, w) for x, w in zip(line, weights, strict=True) if w]
                    value, place = reduce(self.add, terms), self.sum(after, k * inner)
                    if is_last:
                        write(place, value)
                    else:
                        self.store(value, self.at(target, place, VECTOR))

    def numbers(self, side: str, patch: str) -> Callable[[str], str]:
        """Gives the row of each voxel of one of the group's patches."""

        def word(array: str, index: str, kind: str = "i64") -> str:
            return self.emit(f"load {kind}, ptr {self.at(array, index, kind)}")

        start = word(f"{side}.corners", self.sum(self.first, patch))
        corner, offsets = self.at(f"{side}.grid", start, "i32"), f"{side}.offsets"
        return lambda k: self.emit(f"sext i32 {word(corner, word(offsets, k), 'i32')} to i64")

    @contextmanager
    def loop(self, count: Index) -> Iterator[str]:
        """It runs once at least."""
        name, before = f"loop{len(self.lines)}", self.label
        self.lines += [f"br label %{name}", f"{name}:"]
        self.label = name
        counter = self.emit(f"phi i64 [0, %{before}], [%{name}.next, %{name}.last]")
        yield counter
        self.lines += [f"br label %{name}.last", f"{name}.last:"]
        self.lines.append(f"%{name}.next = add i64 {counter}, 1")
        more = self.emit(f"icmp slt i64 %{name}.next, {count}")
        self.lines += [f"br i1 {more}, label %{name}, label %{name}.end", f"{name}.end:"]
        self.label = f"{name}.end"

    def emit(self, text: str) -> str:
        self.lines.append(f"%v{len(self.lines)} = {text}")
        return f"%v{len(self.lines) - 1}"

    def sum(self, *terms: Index | tuple[Index, Index]) -> str:
        """Of whole numbers. A pair is a product."""
        values = [
            self.emit("mul i64 {}, {}".format(*x)) if isinstance(x, tuple) else x for x in terms
        ]
        return str(reduce(lambda a, b: self.emit(f"add i64 {a}, {b}"), values))

    def if_negative(self, number: str, then: Index, otherwise: Index, kind: str = "i64") -> str:
        test = self.emit(f"icmp slt i64 {number}, 0")
        return self.emit(f"select i1 {test}, {kind} {then}, {kind} {otherwise}")

    def at(self, array: str, index: Index, kind: str = "float") -> str:
        return self.emit(f"getelementptr {kind}, ptr {array}, i64 {index}")

    def load(self, address: str) -> str:
        return self.emit(f"load {VECTOR}, ptr {address}, align 4")

    def store(self, value: str, address: str) -> None:
        self.lines.append(f"store {VECTOR} {value}, ptr {address}, align 4")

    def add(self, one: str, other: str) -> str:
        return self.emit(f"fadd contract {VECTOR} {one}, {other}")

    def scaled(self, value: str, factor: float) -> str:
        exact = f"float 0x{np.float64(np.float32(factor)).view(np.uint64):016X}"
        return self.emit(f"fmul contract {VECTOR} {value}, <{', '.join([exact] * CHANNELS)}>")
