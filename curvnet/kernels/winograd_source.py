"""The kernel of `winograd`, as LLVM's text.

It is ``void kernel(int64 *job)``, and the job's words are the `NUMBERS` and then the addresses of
the `ARRAYS`. Each thread takes a row of the scratch, and then one group of patches after another.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, reduce

import numpy as np

# A product takes this many channels of this many patches, which just fill AVX2's registers.
CHANNELS, PATCHES = 16, 6
# This many patches share one reading of the weights.
GROUP = 2 * PATCHES
# For each side of a patch, the points but for infinity. Whole numbers would lose more digits.
POINTS = {2: (0, 1, -1), 4: (0, 2 / 3, -2 / 3, 3 / 2, -3 / 2)}

NUMBERS = "turn thread count channels room adds".split()  # noqa: SIM905
ARRAYS = "rows skip spare result grid corners taken given weights bias scratch".split()  # noqa: SIM905
VECTOR = f"<{CHANNELS} x float>"

Index = str | int


def at_points(side: int, terms: int) -> np.ndarray:
    """The matrix that evaluates a polynomial of this many terms at the points."""
    return np.vstack([np.vander(POINTS[side], terms, increasing=True), np.eye(terms)[-1]])


@cache
def source_for(dimensions: int, side: int) -> str:
    return _Convolution(dimensions, side).module()


class _Convolution:
    def __init__(self, dimensions: int, side: int) -> None:
        self.dimensions, self.side, self.points = dimensions, side, (side + 2) ** dimensions
        self.lines, self.label = ["start:"], "start"

    def module(self) -> str:
        for k, name in enumerate(NUMBERS + ARRAYS):
            word, kind = self.at("%job", k, "i64"), "i64" if name in NUMBERS else "ptr"
            self.lines.append(f"%{name} = load {kind}, ptr {word}")
        thread = self.emit(f"atomicrmw add ptr {self.at('%job', 1, 'i64')}, i64 1 monotonic")
        # The scratch holds one patch, and then a group's products and inputs, point by point. An
        # odd number of vectors for each point spreads them over the cache.
        self.patch = self.at("%scratch", self.sum((thread, "%room")))
        self.products, self.product_step = self.at(self.patch, self.points, VECTOR), GROUP + 1
        self.inputs = self.at(self.products, self.points * self.product_step, VECTOR)
        blocks = self.emit(f"udiv i64 %channels, {CHANNELS}")
        self.input_step = self.sum((blocks, GROUP), 1)
        self.lines += ["br label %claim", "claim:"]
        self.first = self.emit(f"atomicrmw add ptr %job, i64 {GROUP} monotonic")
        has_work = self.emit(f"icmp slt i64 {self.first}, %count")
        self.lines += [f"br i1 {has_work}, label %group, label %done", "group:"]
        self.label = "group"
        with self.loop(GROUP) as patch, self.loop(blocks) as block:
            self.take(self.corner(patch), block, self.sum((patch, blocks), block))
        with self.loop(blocks) as block:
            with self.loop(self.points) as point, self.loop(GROUP // PATCHES) as part:
                self.multiply(block, point, self.sum((part, PATCHES)))
            with self.loop(GROUP) as patch:
                self.give(self.corner(patch), block, patch)
        start = 'define void @kernel(ptr %job) nounwind "no-builtins" {'
        return "\n".join([start, *self.lines, "br label %claim", "done:", "ret void", "}"])

    def take(self, corner: str, block: str, slot: str) -> None:
        def read(point: str) -> str:
            return self.load(self.row("%rows", self.number(corner, "%taken", point), block))

        def write(point: str, value: str) -> None:
            self.store(value, self.at(self.inputs, self.sum((point, self.input_step), slot), VECTOR))

        self.transform(np.linalg.inv(at_points(self.side, self.side + 2)).T, read, write)

    def multiply(self, block: str, point: str, patch: str) -> None:
        inputs = self.at(self.inputs, self.sum((point, self.input_step)), VECTOR)
        rows = [self.at(inputs, self.sum((self.sum(patch, k), "%channels"))) for k in range(PATCHES)]
        matrix = self.sum((self.sum((block, self.points), point), "%channels"))
        weights, before = self.at("%weights", matrix, VECTOR), self.label
        with self.loop("%channels") as channel:
            zero, own = f"[zeroinitializer, %{before}]", range(PATCHES)
            sums = [self.emit(f"phi {VECTOR} {zero}, [%sum{k}, %{self.label}.last]") for k in own]
            weight = self.load(self.at(weights, channel, VECTOR))
            for k, row in enumerate(rows):
                one = self.emit(f"load <1 x float>, ptr {self.at(row, channel)}, align 4")
                mask = f"<{CHANNELS} x i32> zeroinitializer"
                every = self.emit(f"shufflevector <1 x float> {one}, <1 x float> poison, {mask}")
                term = self.emit(f"fmul contract {VECTOR} {every}, {weight}")
                self.lines.append(f"%sum{k} = fadd contract {VECTOR} {sums[k]}, {term}")
        place = self.at(self.products, self.sum((point, self.product_step), patch), VECTOR)
        for k in range(PATCHES):
            self.store(f"%sum{k}", self.at(place, k, VECTOR))

    def give(self, corner: str, block: str, patch: str) -> None:
        bias, adds = self.load(self.at("%bias", block, VECTOR)), self.emit("icmp ne i64 %adds, 0")

        def read(point: str) -> str:
            place = self.sum((point, self.product_step), patch)
            return self.load(self.at(self.products, place, VECTOR))

        def write(voxel: str, value: str) -> None:
            number = self.number(corner, "%given", voxel)
            skipped = self.emit(f"select i1 {adds}, i64 {number}, i64 -1")
            value = self.add(self.add(value, bias), self.load(self.row("%skip", skipped, block)))
            is_low = self.emit(f"fcmp olt {VECTOR} {value}, zeroinitializer")
            cases = f"{VECTOR} zeroinitializer, {VECTOR} {value}"
            value = self.emit(f"select <{CHANNELS} x i1> {is_low}, {cases}")
            self.store(value, self.row("%result", self.if_negative(number, -3, number), block))

        self.transform(at_points(self.side, self.side).T, read, write)

    def transform(
        self, matrix: np.ndarray, read: Callable[[str], str], write: Callable[[str, str], None]
    ) -> None:
        """Apply a matrix along each axis of a patch, whose values are numbered in their order."""
        given, taken = matrix.shape
        for axis in range(self.dimensions):
            inner, is_last = taken ** (self.dimensions - 1 - axis), axis == self.dimensions - 1
            with self.loop(given**axis) as outer, self.loop(inner) as column:
                starts = (self.sum((outer, size * inner), column) for size in (taken, given))
                before, after = starts
                places = [self.sum(before, k * inner) for k in range(taken)]
                line = [self.load(self.at(self.patch, x, VECTOR)) if axis else read(x) for x in places]
                # A result never lies after its line, so it overwrites only what has been read.
                for k, weights in enumerate(matrix.round(12)):
                    terms = [self.scaled(x, w) for x, w in zip(line, weights, strict=True) if w]
                    value, place = reduce(self.add, terms), self.sum(after, k * inner)
                    if is_last:
                        write(place, value)
                    else:
                        self.store(value, self.at(self.patch, place, VECTOR))

    def corner(self, patch: str) -> str:
        """The last group is filled up with copies of its first patch."""
        own = self.sum(self.first, patch)
        own = self.if_negative(self.sum(own, ("%count", -1)), own, self.first)
        place = self.emit(f"load i64, ptr {self.at('%corners', own, 'i64')}")
        return self.at("%grid", place, "i32")

    def number(self, corner: str, offsets: str, k: str) -> str:
        offset = self.emit(f"load i64, ptr {self.at(offsets, k, 'i64')}")
        number = self.emit(f"load i32, ptr {self.at(corner, offset, 'i32')}")
        return self.emit(f"sext i32 {number} to i64")

    def row(self, rows: str, number: str, block: str) -> str:
        """Negative numbers count from the end of the three spare rows."""
        start = self.if_negative(number, self.at("%spare", self.sum(("%channels", 3))), rows, "ptr")
        return self.at(start, self.sum((number, "%channels"), (block, CHANNELS)))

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
        values = [self.emit("mul i64 {}, {}".format(*x)) if isinstance(x, tuple) else x for x in terms]
        return str(reduce(lambda a, b: self.emit(f"add i64 {a}, {b}"), values))

    def if_negative(self, number: str, then: Index, otherwise: str, kind: str = "i64") -> str:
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
