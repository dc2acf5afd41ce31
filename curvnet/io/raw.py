"""Boxes read from a C-ordered array in a file, plain or deflated. Nothing is memory-mapped."""

import math
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial
from pathlib import Path
from typing import BinaryIO

import numpy as np

from curvnet.errors import DEFLATE_RATIO, check_header_size
from curvnet.io.source import Box

_BYTES_PER_READ = 2**22  # The most bytes read at once.
# Reading this many unwanted bytes costs about as much as one more read.
_MOST_UNWANTED_BYTES = 2**14
_BOOKMARK_EVERY = 2**24
_GZIP_OR_ZLIB = 32 + zlib.MAX_WBITS


@dataclass(frozen=True)
class RawArray:
    """An array that starts ``offset`` bytes into a file.

    With ``deflated_at``, a gzip or zlib stream starts at that byte of the file, and ``offset``
    counts bytes of what the stream holds.
    """

    path: Path
    shape: tuple[int, ...]
    dtype: np.dtype
    offset: int = 0
    deflated_at: int | None = None

    def __post_init__(self) -> None:
        held = self.path.stat().st_size
        if self.deflated_at is not None:
            held = (held - self.deflated_at) * DEFLATE_RATIO
        check_header_size(self.path, self.shape, self.dtype.itemsize, held - self.offset)

    def __getitem__(self, box: Box) -> np.ndarray:
        out = np.empty([part.stop - part.start for part in box], self.dtype)
        with self.path.open("rb") as file:
            if self.deflated_at is None:
                self._fill(out, box, self.offset, partial(_read_at, file))
            else:
                status = self.path.stat()
                marks = _bookmarks(self.path, self.deflated_at, status.st_size, status.st_mtime_ns)
                stream = _Inflater(file, marks)
                self._fill(out, box, self.offset, stream.read_at)
                if all(part.stop == n for part, n in zip(box, self.shape, strict=True)):
                    stream.verify()
        return out

    def _fill(
        self, out: np.ndarray, box: Box, offset: int, read_at: Callable[[int, int], bytes]
    ) -> None:
        """Fill `out` with a box of the array's last axes, which start at byte `offset`.

        The reads only ever move forward in the file, as a compressed stream requires.
        """
        inner = self.shape[len(self.shape) - len(box) + 1 :]
        stride = math.prod(inner) * self.dtype.itemsize
        offset += box[0].start * stride
        if inner and (stride > _BYTES_PER_READ or stride - out[0].nbytes > _MOST_UNWANTED_BYTES):
            for i in range(len(out)):
                self._fill(out[i], box[1:], offset + i * stride, read_at)
            return
        for i in range(0, len(out), _BYTES_PER_READ // stride):
            part = out[i : i + _BYTES_PER_READ // stride]
            data = read_at(offset + i * stride, len(part) * stride)
            if len(data) < len(part) * stride:
                raise EOFError("the data is cut short")
            part[...] = np.frombuffer(data, self.dtype).reshape(-1, *inner)[:, *box[1:]]


def is_gzipped(path: Path) -> bool:
    """Whether the file starts as gzip does. The raw voxels of an .img may do so by chance."""
    with path.open("rb") as file:
        return file.read(3) == b"\x1f\x8b\x08" and path.suffix.lower() != ".img"


def _read_at(file: BinaryIO, offset: int, count: int) -> bytes:
    file.seek(offset)
    return file.read(count)


@lru_cache(maxsize=4)
def _bookmarks(path: Path, start: int, *version: int) -> dict[int, tuple[int, "zlib._Decompress"]]:
    """The places at which this process can resume decompressing a file.

    Each maps a number of decompressed bytes to the position in the file and zlib's state there.
    `version` is only part of the cache's key, so that a changed file starts afresh.
    """
    return {0: (start, zlib.decompressobj(_GZIP_OR_ZLIB))}


class _Inflater:
    """Reads forward in a compressed stream, starting from the last bookmark before each read."""

    def __init__(self, file: BinaryIO, marks: dict[int, tuple[int, "zlib._Decompress"]]) -> None:
        self.file, self.marks = file, marks
        self._resume(0)

    def read_at(self, offset: int, count: int) -> bytes:
        mark = offset - offset % _BOOKMARK_EVERY
        while mark > self.position and mark not in self.marks:
            mark -= _BOOKMARK_EVERY
        if mark > self.position:
            self._resume(mark)
        while self.position < offset:
            self._inflate(min(offset - self.position, _BYTES_PER_READ))
        pieces = []
        while self.position < offset + count:
            pieces.append(self._inflate(offset + count - self.position))
        return b"".join(pieces)

    def verify(self) -> None:
        """Run to the stream's end, where zlib compares the checksum."""
        while not self.state.eof:
            self._inflate(_BYTES_PER_READ)

    def _resume(self, mark: int) -> None:
        place, state = self.marks[mark]
        self.file.seek(place)
        self.position, self.state, self.pending = mark, state.copy(), b""

    def _inflate(self, most: int) -> bytes:
        if self.state.eof:  # A gzip file may be several streams in a row.
            self.state = zlib.decompressobj(_GZIP_OR_ZLIB)
        packed = self.pending or self.file.read(2**15)
        most = min(most, _BOOKMARK_EVERY - self.position % _BOOKMARK_EVERY)
        data: bytes = self.state.decompress(packed, most)
        if not packed and not data:
            raise EOFError("the data is cut short")
        self.pending = self.state.unused_data if self.state.eof else self.state.unconsumed_tail
        self.position += len(data)
        if data and self.position % _BOOKMARK_EVERY == 0:
            self.marks[self.position] = (self.file.tell() - len(self.pending), self.state.copy())
        return data
