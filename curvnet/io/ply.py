"""The vertices of a PLY file. Faces and other elements are passed over."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import BinaryIO

import numpy as np

from curvnet.errors import FileError, PathLike, check_header_size, reading
from curvnet.io.atomic import atomic_output

_TYPES = {
    **{"int8": "i1", "uint8": "u1", "int16": "i2", "uint16": "u2", "int32": "i4", "uint32": "u4"},
    **{"char": "i1", "uchar": "u1", "short": "i2", "ushort": "u2", "int": "i4", "uint": "u4"},
    **{"int64": "i8", "uint64": "u8", "float32": "f4", "float64": "f8"},
    **{"float": "f4", "double": "f8"},
}
_BYTE_ORDERS = {"ascii": "", "binary_little_endian": "<", "binary_big_endian": ">"}
_MAX_HEADER_LINES = 10_000


@dataclass
class _Element:
    """One table of a PLY file, such as its vertices or its faces.

    A property has one number type. A list has two: that of its length, and that of its items.
    """

    name: str
    count: int
    properties: dict[str, list[str]] = field(default_factory=dict)

    @property
    def has_lists(self) -> bool:
        return any(len(types) > 1 for types in self.properties.values())

    def record(self, order: str) -> np.dtype:
        """The layout of one row, if its lists are empty."""
        return np.dtype([(name, order + types[0]) for name, types in self.properties.items()])


def read_ply(path: Path) -> np.ndarray:
    """The vertices as float64 x, y[, z]."""
    with reading(path, "PLY"), path.open("rb") as file:
        order, elements = _read_header(path, file)
        for element in elements:
            least = element.record(order).itemsize if order else len(element.properties)
            held = path.stat().st_size - file.tell()
            if element.count:
                check_header_size(path, (element.count,), max(least, 1), held)
            if element.name == "vertex":
                return _read_vertices(path, file, element, order)
            _skip(file, element, order)
    raise FileError(f"{path}: has no vertex element; export the points again")


def write_ply(path: PathLike, columns: Mapping[str, np.ndarray]) -> None:
    """Write float32 and float64 columns as the properties of binary vertices."""
    rows = np.rec.fromarrays(
        list(columns.values()), dtype=[(n, c.dtype.newbyteorder("<")) for n, c in columns.items()]
    )
    header = ["ply", "format binary_little_endian 1.0", f"element vertex {len(rows)}"]
    for name, column in columns.items():
        header.append(f"property {'double' if column.itemsize == 8 else 'float'} {name}")
    with atomic_output(path) as out, out.open("wb") as file:
        file.write("\n".join([*header, "end_header\n"]).encode())
        file.write(rows.tobytes())


def _read_header(path: Path, file: BinaryIO) -> tuple[str, list[_Element]]:
    if file.readline(16).decode("utf-8-sig", "replace").strip().lower() != "ply":
        raise FileError(f'{path}: does not start with "ply"; check that its suffix is right')
    order, elements = None, []
    for _ in range(_MAX_HEADER_LINES):
        line = file.readline(2**16).decode("latin-1")
        match line.lower().split():
            case ["format", name, _] if name in _BYTE_ORDERS:
                order = _BYTE_ORDERS[name]
            case ["element", name, count] if count.isdecimal():
                elements.append(_Element(name, int(count)))
            case ["property", kind, name] if elements and kind in _TYPES:
                elements[-1].properties[name] = [_TYPES[kind]]
            case ["property", "list", length, kind, name] if elements:
                elements[-1].properties[name] = [_TYPES[length], _TYPES[kind]]
            case ["end_header"] if order is not None:
                return order, elements
            case ["comment" | "obj_info", *_] | []:
                pass
            case _:
                raise ValueError(f"bad header line {line.strip()[:60]!r}")
    raise EOFError("the header has no end")


def _skip(file: BinaryIO, element: _Element, order: str) -> None:
    if not order:
        for _ in range(element.count):
            file.readline()
    elif not element.has_lists:
        file.seek(element.count * element.record(order).itemsize, 1)
    else:
        for _, types in itertools.product(range(element.count), element.properties.values()):
            first = np.frombuffer(file.read(int(types[0][1])), order + types[0])[0]
            if len(types) > 1:
                file.seek(max(int(first), 0) * int(types[1][1]), 1)


def _read_vertices(path: Path, file: BinaryIO, element: _Element, order: str) -> np.ndarray:
    names = list(element.properties)
    axes = [axis for axis in "xyz" if axis in names]
    if axes[:2] != ["x", "y"] or element.has_lists:
        raise FileError(f"{path}: its vertices need x and y, and no lists; export plain points")
    if not element.count:
        return np.empty((0, len(axes)))
    if order:
        rows = np.fromfile(file, element.record(order), element.count)
        points = np.column_stack([rows[axis].astype(np.float64) for axis in axes])
    else:
        lines = itertools.islice(filter(bytes.strip, file), element.count)
        points = np.loadtxt(map(bytes.decode, lines), ndmin=2)[:, [names.index(a) for a in axes]]
    check_header_size(path, (element.count,), 1, held=len(points))
    return points
