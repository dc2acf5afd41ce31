"""Output that appears whole or not at all."""

import os
import secrets
import stat
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from curvnet.errors import FileError, PathLike

_GZIPPED = (".nii.gz", ".hdr.gz", ".img.gz", ".mrc.gz", ".map.gz")


def suffix_of(path: PathLike) -> str:
    """The suffix in lower case, with the likes of ``.nii.gz`` counted as one."""
    name = Path(path).name.lower()
    return next((x for x in _GZIPPED if name.endswith(x)), Path(path).suffix.lower())


def check_suffix(path: PathLike, allowed: Collection[str]) -> str:
    """The suffix of an output, which must be one of ``allowed``."""
    suffix = suffix_of(path)
    if suffix not in allowed:
        raise FileError(f"{path}: cannot write this format; use one of {', '.join(allowed)}")
    return suffix


def check_writable(path: PathLike) -> None:
    """Raise now, before the long work, if ``atomic_output(path)`` would fail. Leaves nothing."""
    with _writing(path):
        _reserve(path)[1].unlink()


@contextmanager
def atomic_output(path: PathLike) -> Iterator[Path]:
    """Yield an empty file beside ``path``, with its suffixes, that replaces it on success."""
    with _writing(path):
        target, temporary = _reserve(path)
        try:
            yield temporary
            with suppress(OSError):  # There is no earlier file, or no permissions to copy.
                temporary.chmod(stat.S_IMODE(target.stat().st_mode))
            temporary.replace(target)
        except BaseException:
            with suppress(OSError):
                temporary.unlink()
            raise


def write_lines(path: PathLike, lines: Iterable[str]) -> None:
    """Write text in UTF-8, with the same line ends on every system."""
    with atomic_output(path) as out, out.open("w", encoding="utf-8", newline="\n") as file:
        file.writelines(f"{line}\n" for line in lines)


def _reserve(path: PathLike) -> tuple[Path, Path]:
    """The real target behind any link, and a new empty file beside it."""
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise FileError(f"{path}: the folder {Path(path).parent} does not exist; create it first")
    if target.exists() and not target.is_file():
        raise FileError(f"{path}: this is a folder or a device; give a file name")
    if target.exists() and not os.access(target, os.W_OK):
        raise FileError(f"{path}: the file is read-only; choose another name")
    suffixes = "".join(Path(path).suffixes[-2:])
    temporary = target.with_name(f".part-{secrets.token_hex(6)}{suffixes}")
    temporary.touch(exist_ok=False)
    return target, temporary


@contextmanager
def _writing(path: PathLike) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise FileError(
            f"{path}: cannot be written ({error.strerror or error}); choose another place"
        ) from error
