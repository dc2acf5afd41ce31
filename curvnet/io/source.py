"""What every format of scan is opened as, and what the user asks of it."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from curvnet.errors import FileError

Box = tuple[slice, ...]
"""One slice for each axis, with a start, a later stop, and no step."""


class Stored(Protocol):
    """An array, in memory or on disk, that can give a box of itself."""

    @property
    def shape(self) -> tuple[int, ...]: ...
    @property
    def dtype(self) -> np.dtype[Any]: ...
    def __getitem__(self, box: Box, /) -> np.ndarray: ...


def slabs(array: Stored, dtype: np.dtype[Any]) -> Iterator[np.ndarray]:
    """The array in order, a few megabytes or one slice at a time, contiguous and of this type."""
    count, *rest = array.shape
    step = max(1, 2**22 // math.prod(rest))
    for start in range(0, count, step):
        box = slice(start, min(start + step, count)), *(slice(0, n) for n in rest)
        yield np.ascontiguousarray(array[box], dtype)


def written_type(array: Stored) -> np.dtype[Any]:
    """The nearest little-endian type that every format has."""
    code = array.dtype.str[1:]
    return np.dtype("<" + {"b1": "u1", "f2": "f4"}.get(code, code))


def write_values(file: Any, array: Stored, dtype: np.dtype[Any]) -> None:
    for slab in slabs(array, dtype):
        file.write(slab.data.cast("B"))


@dataclass(frozen=True)
class Choice:
    """The flags that settle what a file leaves open. ``spacing`` is in x, y[, z] order."""

    spacing: tuple[float, ...] = ()
    channel: int | None = None
    time: int | None = None
    series: str | None = None


@dataclass(frozen=True)
class Source:
    """A file's whole array, before a channel or a time point is chosen.

    Attributes:
        axes: A letter for each axis: X, Y, Z, T, C, S for red, green and blue, or Q for unknown.
        affine: The 4 × 4 map from indices (x, y, z, 1) to the world. NaN is an unknown spacing.
        rescale: The slope and intercept that turn stored values into real ones.
        settled: "C" or "T", or both, if the array is the chosen channel or time point already.
    """

    array: Stored
    axes: str
    affine: np.ndarray = field(default_factory=lambda: np.eye(4))
    frame: str = "image"
    unit: str = "pixel"
    rescale: tuple[float, float] = (1, 0)
    settled: str = ""


def make_affine(steps: np.ndarray, origin: Sequence[float] | np.ndarray = ()) -> np.ndarray:
    """An affine from spacings along x, y[, z], or from a matrix with those steps as columns."""
    steps = np.diag(steps) if steps.ndim == 1 else steps
    affine = np.eye(4)
    affine[: steps.shape[0], : steps.shape[1]] = steps
    affine[: len(origin), 3] = origin
    return affine


def pick_index(path: Path, count: int, chosen: int | None, flag: str, hint: str = "") -> int:
    """The channel or time point to read. With several, the user must have chosen."""
    things = {"--channel": "channel", "--time": "time point"}[flag] + "s" * (count != 1)
    if (chosen is None and count > 1) or not 0 <= (chosen or 0) < count:
        raise FileError(
            f"{path}: holds {count} {things}; choose one with {flag}, from 0 to {count - 1}{hint}"
        )
    return chosen or 0


def pick_series(path: Path, names: Sequence[Sequence[str]], chosen: str | None) -> int:
    """The index of the series to read. Each has several ``names``, and any of them selects it."""
    found = [i for i, own in enumerate(names) if chosen is None or chosen in own]
    if len(found) == 1:
        return found[0]
    # Where two series share a number, only their last name, the identifier, tells them apart.
    shown = None if len({own[0] for own in names}) < len(names) else 2
    listed = ", ".join(" = ".join(filter(None, own[:shown])) for own in names[:12])
    listed += ", ..." * (len(names) > 12)
    raise FileError(f"{path}: holds {len(names)} series ({listed}); choose one with --series")
