"""Tables written as plain CSV."""

import csv
from collections.abc import Iterator, Mapping

import numpy as np
from numpy.typing import ArrayLike

from curvnet.errors import PathLike
from curvnet.io.atomic import atomic_output

_ROWS_AT_ONCE = 65536


def write_table(
    path: PathLike, columns: Mapping[str, ArrayLike], *, delimiter: str = ",", header: bool = True
) -> None:
    """Write columns of equal length as UTF-8 CSV: a header row, then the values."""
    arrays = [np.asarray(column) for column in columns.values()]
    if len({array.shape for array in arrays}) > 1 or any(array.ndim != 1 for array in arrays):
        shapes = {name: array.shape for name, array in zip(columns, arrays, strict=True)}
        raise ValueError(f"columns must be 1D and of one length, but their shapes are {shapes}")
    with atomic_output(path) as out, out.open("w", -1, "utf-8", "backslashreplace", "") as file:
        writer = csv.writer(file, delimiter=delimiter, lineterminator="\n")
        if header:
            writer.writerow(map(_as_text, columns))
        writer.writerows(text_rows(*arrays))


def text_rows(*columns: np.ndarray) -> Iterator[tuple[str, ...]]:
    """Each row's cells. Only a block of rows is held as text at a time."""
    for start in range(0, len(columns[0]) if columns else 0, _ROWS_AT_ONCE):
        yield from zip(*(_cells(x[start : start + _ROWS_AT_ONCE]) for x in columns), strict=True)


def vector_columns(vectors: np.ndarray, prefix: str = "") -> dict[str, np.ndarray]:
    """Name the components of ``(N, D)`` vectors in x, y, z order: ``tx``, ``ty``, ..."""
    return {prefix + axis: column for axis, column in zip("xyz", vectors.T, strict=False)}


def in_3d(vectors: np.ndarray) -> np.ndarray:
    """``(N, D)`` vectors in x, y, z order, with z = 0 if they have none."""
    return np.pad(vectors, ((0, 0), (0, 3 - vectors.shape[1])))


def _cells(values: np.ndarray) -> list[str]:
    """Values as text. Numbers get the digits that their type holds."""
    if values.dtype.kind in "biu":
        return list(map(str, (values + np.uint8(0)).tolist()))
    if values.dtype.kind != "f":
        return [_as_text(v) if isinstance(v, str) else str(v) for v in values.tolist()]
    form = "%.12g" if values.dtype.itemsize > 4 else "%.7g"
    return [form % value for value in (values + 0.0).tolist()]  # Adding 0 clears the sign of -0.


def _as_text(cell: str) -> str:
    """Keep a spreadsheet from running a name as a formula."""
    return f"'{cell}" if cell.lstrip(" ").startswith((*"=+-@\t\r\n",)) else cell
