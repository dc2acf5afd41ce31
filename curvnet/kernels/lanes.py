"""A stand-in for Tensor that writes down, as LLVM vector code, the arithmetic done to it.

Running a stage on `Lanes` turns its Python lines into the body of a kernel for `LANES` sites at a
time. Only the Tensor methods that stages use are here.
"""

import math
import struct
from dataclasses import dataclass
from typing import Union

from curvnet.kernels.pairs import LANES

Operand = Union["Lanes", float]

MASK = f"<{LANES} x i1>"


class Listing:
    """The instructions of one kernel, in float32 or float64."""

    def __init__(self, bits: int) -> None:
        self.bits = bits
        self.scalar = "float" if bits == 32 else "double"
        self.real = f"<{LANES} x {self.scalar}>"
        self.whole = f"<{LANES} x i{bits}>"
        self.suffix = f"v{LANES}f{bits}"
        self.lines: list[str] = []
        self.declarations: set[str] = set()
        self._names = 0

    def name(self) -> str:
        self._names += 1
        return f"%v{self._names}"

    def emit(self, instruction: str) -> str:
        name = self.name()
        self.lines.append(f"{name} = {instruction}")
        return name

    def value(self, instruction: str) -> "Lanes":
        return Lanes(self, self.emit(instruction))

    def operand(self, x: Operand) -> str:
        if isinstance(x, Lanes):
            return x.name
        exact = struct.unpack("f", struct.pack("f", x))[0] if self.bits == 32 else float(x)
        return f"splat ({self.scalar} 0x{struct.pack('>d', exact).hex()})"

    def binary(self, operation: str, a: Operand, b: Operand) -> "Lanes":
        return self.value(f"{operation} {self.real} {self.operand(a)}, {self.operand(b)}")

    def intrinsic(self, name: str, x: "Lanes") -> "Lanes":
        function = f"{self.real} @llvm.{name}.{self.suffix}"
        self.declarations.add(f"declare {function}({self.real})")
        return self.value(f"call {function}({self.real} {x.name})")


@dataclass(frozen=True, eq=False)
class Lanes:
    listing: Listing
    name: str
    address: str | None = None
    """Where the whole field lies, if this is an input: neighbours are loaded from there."""
    uniform: bool = False
    """Whether this is a constant of the call, the same at every site."""

    def __add__(self, other: Operand) -> "Lanes":
        return self.listing.binary("fadd contract", self, other)

    def __sub__(self, other: Operand) -> "Lanes":
        return self.listing.binary("fsub contract", self, other)

    def __rsub__(self, other: Operand) -> "Lanes":
        return self.listing.binary("fsub contract", other, self)

    def __mul__(self, other: Operand) -> "Lanes":
        return self.listing.binary("fmul contract", self, other)

    def __truediv__(self, other: Operand) -> "Lanes":
        return self.listing.binary("fdiv", self, other)

    def __rtruediv__(self, other: Operand) -> "Lanes":
        return self.listing.binary("fdiv", other, self)

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> "Lanes":
        return self.listing.value(f"fneg {self.listing.real} {self.name}")

    def __gt__(self, other: Operand) -> "Lanes":
        return self.listing.binary("fcmp ogt", self, other)

    def __ge__(self, other: Operand) -> "Lanes":
        return self.listing.binary("fcmp oge", self, other)

    def __lt__(self, other: Operand) -> "Lanes":
        return self.listing.binary("fcmp olt", self, other)

    def __eq__(self, other: Operand) -> "Lanes":  # type: ignore[override]
        return self.listing.binary("fcmp oeq", self, other)

    def where(self, condition: "Lanes", other: Operand) -> "Lanes":
        real, otherwise = self.listing.real, self.listing.operand(other)
        choice = f"{real} {self.name}, {real} {otherwise}"
        return self.listing.value(f"select {MASK} {condition.name}, {choice}")

    def addcmul(self, a: "Lanes", b: "Lanes") -> "Lanes":
        return self + a * b

    def clamp(self, min: Operand | None = None, max: Operand | None = None) -> "Lanes":
        # Unordered comparisons let NaN through, as torch does.
        x = self if min is None else self.where(self.listing.binary("fcmp ugt", self, min), min)
        return x if max is None else x.where(self.listing.binary("fcmp ult", x, max), max)

    def abs(self) -> "Lanes":
        return self.listing.intrinsic("fabs", self)

    def sqrt(self) -> "Lanes":
        return self.listing.intrinsic("sqrt", self)

    def rsqrt(self) -> "Lanes":
        return 1 / self.sqrt()

    def sigmoid(self) -> "Lanes":
        return 1 / (1 + (-self).exp())

    def exp(self) -> "Lanes":
        """2ⁿ times a Taylor series. LLVM's own exp would call libm once for each lane."""
        code = self.listing
        mantissa, bias, terms = (23, 127, 7) if code.bits == 32 else (52, 1023, 13)
        x = self.clamp(min=-80.0, max=80.0)
        n = code.intrinsic("rint", x * (1 / math.log(2)))
        rest = x - n * math.log(2)
        series: Operand = 1.0
        for k in range(terms, 0, -1):
            series = 1 + rest * (1 / k) * series
        exponent = code.emit(f"fptosi {code.real} {(n + bias).name} to {code.whole}")
        bits = code.emit(f"shl {code.whole} {exponent}, splat (i{code.bits} {mantissa})")
        return code.value(f"bitcast {code.whole} {bits} to {code.real}") * series
