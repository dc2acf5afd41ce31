"""What all readers of scans share: the `Source` that they give, and the user's `Choice`."""

import itertools
import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from gzip import GzipFile
from pathlib import Path
from types import ModuleType
from typing import BinaryIO, Protocol

import numpy as np

from curvnet.errors import FileError, MissingLibraryError, require
from curvnet.io.geometry import common_unit

AS_SLICES = ", or give three --spacing values to read them as slices"
_MOST_LISTED = 40

Box = tuple[slice, ...]
"""One slice for each axis, with a start, a later stop, and no step."""


class TimeError(FileError):
    """No time point was chosen, or one that is not among the file's `count`."""

    count: int


class ChannelError(FileError):
    """A file cannot be read as it was asked for, and choosing a channel may help."""


class Stored(Protocol):
    """An array, in memory or on disk, that can give a box of itself."""

    @property
    def shape(self) -> tuple[int, ...]: ...
    @property
    def dtype(self) -> np.dtype: ...
    def __getitem__(self, box: Box, /) -> np.ndarray: ...


def slabs(array: Stored, dtype: np.dtype) -> Iterator[np.ndarray]:
    """The array in order, a few megabytes or one slice at a time, contiguous and of this type."""
    count, *rest = array.shape
    step = max(1, 2**22 // math.prod(rest))
    for start in range(0, count, step):
        box = slice(start, min(start + step, count)), *(slice(0, n) for n in rest)
        yield np.ascontiguousarray(array[box], dtype)


def gather_planes(
    box: Box, dtype: np.dtype, read: Callable[[tuple[int, ...]], np.ndarray], leading: int
) -> np.ndarray:
    """Fill a box with what `read` gives for each index along its `leading` axes."""
    out = np.empty([part.stop - part.start for part in box], dtype)
    indices = itertools.product(*(range(part.start, part.stop) for part in box[:leading]))
    for plane, index in zip(out.reshape(-1, *out.shape[leading:]), indices, strict=True):
        plane[...] = read(index)
    return out


def library(path: Path, module: str, extra: str) -> ModuleType:
    """The optional library that reads this file."""
    try:
        return require(module, extra)
    except MissingLibraryError as error:
        raise MissingLibraryError(f"{path}: {error}") from error


def written_type(array: Stored) -> np.dtype:
    """The nearest little-endian type that every format has."""
    code = array.dtype.str[1:]
    return np.dtype("<" + {"b1": "u1", "f2": "f4"}.get(code, code))


def write_values(file: BinaryIO | GzipFile, array: Stored, dtype: np.dtype) -> None:
    for slab in slabs(array, dtype):
        file.write(slab.data.cast("B"))


@dataclass(frozen=True)
class Choice:
    """The user's flags for how to read a file. ``spacing`` is in x, y[, z] order."""

    spacing: tuple[float, ...] = ()
    channel: int | None = None
    time: int | None = None
    series: str | None = None

    @property
    def wants_slices(self) -> bool:
        """Whether to read a file's one axis of channels or time points as z.

        The user asks for that by giving three spacings, and no channel or time point.
        """
        return len(self.spacing) == 3 and self.channel is None and self.time is None


@dataclass(frozen=True)
class Source:
    """A file's whole array, before a channel or a time point is chosen.

    Attributes:
        axes: A letter for each axis: X, Y, Z, T for time, C for channels, S for red, green and
            blue, P for places such as stage positions, or Q for unknown. Several axes of T, C or P
            are numbered as if they were one.
        affine: The 4 × 4 map from indices (x, y, z, 1) to the world. NaN is an unknown spacing.
        rescale: The slope and intercept that turn stored values into real ones.
        settled: Holds "C" if the reader has already picked the channel, and "T" if it has already
            picked the time point.
        position: The chosen index along P.
        itk_unit: As in `Geometry`.
        no_data: The stored value that the file declares to be no part of the image.
        valid: A mask ``(Y, X)`` that says the same, with 0.
    """

    array: Stored
    axes: str
    affine: np.ndarray = field(default_factory=lambda: np.eye(4))
    frame: str = "image"
    unit: str = "pixel"
    rescale: tuple[float, float] = (1, 0)
    settled: str = ""
    position: int = 0
    itk_unit: str = ""
    no_data: float | None = None
    valid: Stored | None = None


def make_affine(steps: np.ndarray, origin: Sequence[float] | np.ndarray = ()) -> np.ndarray:
    """An affine from spacings along x, y[, z], or from a matrix with those steps as columns."""
    steps = np.diag(steps) if steps.ndim == 1 else steps
    affine = np.eye(4)
    affine[: steps.shape[0], : steps.shape[1]] = steps
    affine[: len(origin), 3] = origin
    return affine


def measured_affine(
    steps: np.ndarray, units: Sequence[str | None], origin: Sequence[float] | np.ndarray = ()
) -> tuple[np.ndarray, str]:
    """`make_affine` for a world whose axes each have their unit, and the one unit of the result."""
    factors, unit = common_unit(units)
    affine = make_affine(steps, origin)
    rows = affine[: len(factors)]
    rows[:, :3] = np.where(rows[:, :3] == 0, 0, rows[:, :3] * factors[:, None])
    rows[:, 3] *= np.nan_to_num(factors)
    return affine, unit


def micrometre_affine(steps: Sequence[float]) -> tuple[np.ndarray, str]:
    """An affine and its unit, from a microscope's steps along x, y and z in micrometres.

    A step of 0 or NaN along x means that the file is not calibrated, which gives pixels.
    """
    return (make_affine(np.abs(steps)), "um") if abs(steps[0]) > 0 else (np.eye(4), "pixel")


def pick_index(path: Path, count: int, chosen: int | None, flag: str, hint: str = "") -> int:
    """The channel or time point to read. With several, the user must have chosen."""
    things = {"--channel": "channel", "--time": "time point"}[flag] + "s" * (count != 1)
    if (chosen is None and count > 1) or not 0 <= (chosen or 0) < count:
        error = (ChannelError if flag == "--channel" else TimeError)(
            f"{path}: holds {count} {things}; choose one with {flag}, from 0 to {count - 1}{hint}"
        )
        vars(error)["count"] = count
        raise error
    return chosen or 0


def pick_series(
    path: Path,
    names: Sequence[Sequence[str]],
    chosen: str | None,
    hint: str = "",
    error: type[FileError] = FileError,
) -> int:
    """The index of the series to read. Each has several ``names``, and any of them selects it."""
    found = [i for i, own in enumerate(names) if chosen is None or chosen in own]
    found = [i for i in found if names[i][0] == chosen] or found
    if len(found) == 1:
        return found[0]
    # Where two series share a number, only their last name, the identifier, tells them apart.
    uses = Counter(own[0] for own in names)
    shown = ([*own[:2], own[-1] * (uses[own[0]] > 1)] for own in names)
    listed = [" = ".join(filter(None, own)) for own in shown]
    if len(listed) > _MOST_LISTED:
        listed[_MOST_LISTED - 1 : -1] = ["..."]
    raise error(
        f"{path}: holds {len(names)} series ({', '.join(listed)}); choose one with --series{hint}"
    )


def pick_position(
    path: Path, titles: Sequence[str], counts: Sequence[int], chosen: str | None
) -> tuple[int, int]:
    """The index of the image to read, and of the stage position within it.

    Each image has a title, and `counts` says how many positions it has.
    """
    places = [(i, k) for i, count in enumerate(counts) for k in range(count)]
    names = []
    for i, k in places:
        if counts[i] == 1:
            names.append((str(i), titles[i]))
        else:
            number = f"{i}.{k}" if len(counts) > 1 else str(k)
            names.append((number, f"{titles[i]} position {k}".lstrip()))
    return places[pick_series(path, names, chosen)]
