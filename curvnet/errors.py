"""One-line errors for arguments, files and missing libraries."""

import importlib
import logging
import math
import operator
import os
import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from types import ModuleType

PathLike = str | os.PathLike[str]

MAX_BYTES = 2**36
"""The most that one read may bring into memory: 64 GiB."""

DEFLATE_RATIO = 1032
"""No zlib or gzip stream expands by more than this."""

# Without a handler, these libraries would print their own warnings about a damaged file, on top of
# our one-line error.
for _library in ("tifffile", "PIL", "imagecodecs"):
    logging.getLogger(_library).addHandler(logging.NullHandler())


class FileError(ValueError):
    """A file cannot be used. The message is one line: ``file: cause; remedy``."""

    def __str__(self) -> str:
        return " ".join(super().__str__().splitlines())


class MissingLibraryError(FileError):
    """An optional library is not installed."""


class ResultWarning(UserWarning):
    """A result may not be what was wanted. It reads as one line: ``message; remedy``.

    It is a plain value until someone prints it or passes it to `warnings.warn`.

    Attributes:
        message: What looks wrong.
        remedy: What to try, in the command's flags.
        kind: A short name that stays the same whatever the figures, such as "wrong polarity".
    """

    def __init__(self, message: str = "", remedy: str = "", kind: str = "") -> None:
        super().__init__(f"{message}; {remedy}" if remedy else message)
        self.message, self.remedy, self.kind = message, remedy, kind


Warn = Callable[[ResultWarning], None]


def warn_caller(warning: ResultWarning) -> None:
    """Issue a Python warning from the first caller outside curvnet.

    Python shows a warning once for each line of code, so from a line of ours it would hide repeats.
    """
    frame, level = sys._getframe(), 1
    while frame.f_back and Path(frame.f_code.co_filename).is_relative_to(Path(__file__).parent):
        frame, level = frame.f_back, level + 1
    warnings.warn(warning, stacklevel=level)


def require(module: str, extra: str) -> ModuleType:
    """Import an optional library, or say how to install the extra that holds it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingLibraryError(
            f"this needs {module}, which is not installed; run: {install_command(extra)}"
        ) from error


def install_command(extra: str) -> str:
    """The pip command that installs an extra.

    It lists the extra's libraries, since curvnet is not on PyPI and ``curvnet[extra]`` would fail.
    """
    from importlib import metadata

    try:
        lines = metadata.requires("curvnet") or []
    except metadata.PackageNotFoundError:
        lines = []
    wanted = [f'"{line.partition(";")[0]}"' for line in lines if f'extra == "{extra}"' in line]
    return "pip install " + (" ".join(wanted) or f'".[{extra}]" in the folder of curvnet\'s source')


@contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """Turn whatever a parser raises on ``path`` into a FileError.

    Parsers raise anything from ``KeyError`` to ``struct.error`` on damaged input, so no
    shorter list than ``Exception`` would do.
    """
    try:
        if path.stat().st_size == 0 and path.is_file():
            raise FileError(f"{path}: the file is empty; copy or export it again")
        # The warning filters are global, so two threads must not save and restore them at once.
        is_main = threading.current_thread() is threading.main_thread()
        with warnings.catch_warnings(action="ignore") if is_main else nullcontext():
            yield
    except FileError:
        raise
    except FileNotFoundError as error:
        other = error.filename and Path(error.filename).name != path.name
        cause = f"it needs {error.filename}, which is missing" if other else "no such file"
        raise FileError(f"{path}: {cause}; check the path") from error
    except (PermissionError, IsADirectoryError) as error:
        cause = "it is a folder" if path.is_dir() else "permission denied"
        raise FileError(f"{path}: {cause}; give a file that you can read") from error
    except MemoryError as error:
        raise FileError(f"{path}: too large for the memory; crop it or work in tiles") from error
    except Exception as error:
        detail = " ".join(str(error).split())[:160] or type(error).__name__
        raise FileError(
            f"{path}: cannot be read as {kind} ({detail}); "
            "check that it is complete and that its suffix is right"
        ) from error


def check_header_size(
    path: Path, shape: Sequence[int], itemsize: int, held: float = math.inf
) -> None:
    """Refuse a header that describes an empty array, or one of more than ``held`` bytes.

    ``held`` is the most that the file's data could hold. The check keeps a damaged header from
    causing a huge allocation.
    """
    size = " x ".join(map(str, shape))
    if any(n <= 0 for n in shape):
        raise FileError(f"{path}: the header gives a size of {size}; export the file again")
    if math.prod(map(int, shape)) * itemsize > held:
        raise FileError(
            f"{path}: the header claims {size} values, more than the file holds; "
            "it is cut short or damaged, so copy it again"
        )


def check_fits(path: Path, shape: Sequence[int], itemsize: int) -> None:
    """Refuse to bring more than ``MAX_BYTES`` into memory."""
    if math.prod(map(int, shape)) * itemsize > MAX_BYTES:
        raise FileError(
            f"{path}: {' x '.join(map(str, shape))} values exceed the limit of "
            f"{MAX_BYTES // 2**30} GiB for one read; use --tile on Zarr, TIFF, NIfTI or .npy"
        )


def check_number(name: str, value: float, positive: bool = False) -> float:
    if not 0 <= value < math.inf or (positive and value == 0):
        wanted = "above 0" if positive else "from 0 up"
        raise ValueError(f"{name} is {value}: pass a number {wanted}")
    return float(value)


def check_count(name: str, value: int, least: int) -> int:
    """The value as a Python int, if it is an integer of any type and at least `least`."""
    with suppress(TypeError):
        if (count := operator.index(value)) >= least:
            return count
    raise ValueError(f"{name} is {value!r}: pass a whole number from {least} up")


def check_choice(name: str, value: str, choices: tuple[str, ...]) -> str:
    if value not in choices:
        raise ValueError(f"{name} is {value!r}: choose one of {', '.join(map(repr, choices))}")
    return value
