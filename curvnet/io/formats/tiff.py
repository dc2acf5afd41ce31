"""TIFF stacks: their series, their axes and their pages."""

import itertools
import math
import struct
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from curvnet.errors import FileError, check_header_size
from curvnet.io.formats.scanimage import arrange_pages
from curvnet.io.formats.tiff_places import tiff_place
from curvnet.io.geometry import Geometry
from curvnet.io.pictures import check_tiff_page, decode_picture
from curvnet.io.raw import RawArray
from curvnet.io.source import (
    Box,
    Choice,
    Source,
    Stored,
    pick_position,
    write_values,
    written_type,
)

# tifffile's letters for positions, tiles, wells, angles and phases, and for spectra and lifetimes.
_LETTERS = {**dict.fromkeys("RPMJKA", "P"), **dict.fromkeys("EH", "C"), **{x: x for x in "TCSZYX"}}


@dataclass(frozen=True)
class PageStack:
    """An array made of TIFF pages of one shape, which fill its leading axes.

    Each of `pages` is a file's name and a page's index in it. With `by_offset`, it holds the byte
    offset of the page's uncompressed pixels instead of the index.
    """

    pages: tuple[tuple[str, int], ...]
    page_ndim: int
    shape: tuple[int, ...]
    dtype: np.dtype
    by_offset: bool = False

    def __getitem__(self, box: Box) -> np.ndarray:
        out = np.empty([part.stop - part.start for part in box], self.dtype)
        planes = iter(out.reshape(-1, *out.shape[-self.page_ndim :]))
        numbers = np.arange(len(self.pages)).reshape(self.shape[: -self.page_ndim])
        wanted = [self.pages[number] for number in numbers[box[: -self.page_ndim]].flat]
        for name, pages in itertools.groupby(wanted, key=lambda page: page[0]):
            with _open(name) as tiff:
                for _, at in pages:
                    next(planes)[...] = self._read(tiff, at, box[-self.page_ndim :])
        return out

    def _read(self, tiff: Any, at: int, box: Box) -> np.ndarray:
        if not self.by_offset:
            return read_region(tiff.pages[at], box)
        shape, dtype = self.shape[-self.page_ndim :], self.dtype.newbyteorder(tiff.byteorder)
        return RawArray(Path(tiff.filehandle.path), shape, dtype, at)[box]


def _open(path: Path | str) -> Any:
    import tifffile

    # Left to itself, tifffile guesses where ScanImage's pages lie, and may miss the last.
    return tifffile.TiffFile(path, is_scanimage=False)


def open_tiff(path: Path, choice: Choice) -> Source:
    import tifffile

    with _open(path) as tiff:
        _check_complete(path, tiff)
        number, position, pages, shape, axes = _choose_series(path, tiff, choice)
        series = tiff.series[number]
        first = series.keyframe
        place = tiff_place(tiff, number)
        if math.prod(shape) == first.size and number == 0 and not is_plain_picture(first):
            pixels = decode_picture(path, keep_channels=choice.channel is not None)
            return Source(pixels, "YXS", *place)

        array: Stored
        if pages is series and series.dataoffset is not None:
            dtype = series.dtype.newbyteorder(tiff.byteorder)
            array = RawArray(Path(first.parent.filehandle.path), shape, dtype, series.dataoffset)
        else:
            array = _stack_pages(path, list(pages), series, shape, _at(position, axes, shape))
        inverted = first.photometric == tifffile.PHOTOMETRIC.MINISWHITE and not tiff.is_imagej
        rescale = (-1, 2**first.bitspersample - 1) if inverted else (1, 0)
        axes = _name_axes(axes, series, choice, has_bands=place.frame == "map")
        gaps = {"no_data": _no_data(first), "valid": _valid(path, tiff, first)}
        return Source(array, axes, *place, rescale, position=position, **gaps)


def _no_data(page: Any) -> Any:
    """GDAL's value for pixels that are no part of the image, in the pixels' own type."""
    try:
        value = float(page.tags.valueof("GDAL_NODATA", "").replace(",", "."))
    except ValueError:
        return None
    with np.errstate(over="ignore"):
        return page.dtype.type(value) if page.dtype.kind == "f" else value


def _valid(path: Path, tiff: Any, first: Any) -> Any:
    """The page that masks the image, if there is one."""
    pages = (x.keyframe for x in tiff.series if x.keyframe.is_mask)
    mask = next((x for x in pages if x.shape == (first.imagelength, first.imagewidth)), None)
    return mask and PageStack(((str(path.absolute()), mask.index),), 2, mask.shape, mask.dtype)


def _at(position: int, axes: str, shape: tuple[int, ...]) -> np.ndarray:
    """Which of the array's planes belong to a stage position."""
    sizes = [n if _LETTERS.get(axis) == "P" else 1 for axis, n in zip(axes, shape, strict=True)]
    return np.arange(math.prod(sizes)).reshape(sizes) == position


def write_tiff(path: Path, array: Stored, geometry: Geometry) -> None:
    import tifffile

    dtype, ndim = written_type(array), len(array.shape)
    if dtype.str[1:] not in ("u1", "u2", "i2"):  # The only integer types that ImageJ holds.
        dtype = np.dtype("<f4")
    metadata: dict[str, Any] = {"axes": "ZYX"[-ndim:], "unit": geometry.unit}
    if ndim == 3:
        metadata["spacing"] = geometry.spacing[0]
    # Beyond 4 GB, ImageJ's format lists only the first slice, and tifffile remarks on that.
    with warnings.catch_warnings(action="ignore"):
        place = tifffile.imwrite(
            path,
            shape=array.shape,
            dtype=dtype,
            byteorder="<",
            imagej=True,
            photometric="minisblack",
            resolution=(1 / geometry.spacing[-1], 1 / geometry.spacing[-2]),
            metadata=metadata,
            returnoffset=True,
        )
    assert place is not None
    with path.open("r+b") as file:
        file.seek(place[0])
        write_values(file, array, dtype)


def is_plain_picture(page: Any) -> bool:
    """Whether the stored values are the picture: upright grey or RGB, with no alpha."""
    upright = page.tags.valueof("Orientation", 1) == 1
    grey_or_rgb = page.photometric in (1, 2) and page.bitspersample != 1
    slices_as_alpha = page.is_shaped and page.axes == "SYX"
    return bool(upright and grey_or_rgb and (slices_as_alpha or not any(page.extrasamples)))


def read_region(page: Any, box: Box) -> np.ndarray:
    """A box of one page, for which only the strips or tiles that it touches are read."""
    parts = dict(zip(page.axes, box, strict=True))
    samples, whole = parts.get("S", slice(0, 1)), slice(0, 1)
    planes, colours = (samples, whole) if page.shaped[0] > 1 else (whole, samples)
    wanted = (planes, parts.get("Z", whole), parts["Y"], parts["X"], colours)
    if page.is_final:
        dtype = page.dtype.newbyteorder(page.parent.byteorder)
        raw = RawArray(Path(page.parent.filehandle.path), page.shape, dtype, page.dataoffsets[0])
        return raw[box]
    piece = (1, 1, min(page.rowsperstrip, page.imagelength), page.imagewidth, page.shaped[-1])
    if page.is_tiled:
        piece = (1, page.tiledepth, page.tilelength, page.tilewidth, page.shaped[-1])
    grid = [-(-n // edge) for n, edge in zip(page.shaped, piece, strict=True)]
    touched = [range(w.start // e, -(-w.stop // e)) for w, e in zip(wanted, piece, strict=True)]
    out = np.zeros([part.stop - part.start for part in wanted], page.dtype)
    for cell in itertools.product(*touched):
        index = int(np.ravel_multi_index(cell, grid))
        if not page.databytecounts[index]:  # A sparse file leaves out its blank tiles.
            continue
        page.parent.filehandle.seek(page.dataoffsets[index])
        data = page.parent.filehandle.read(page.databytecounts[index])
        values, corner, _ = page.decode(data, index, jpegtables=page.jpegtables)
        starts = [at - part.start for at, part in zip(corner, wanted, strict=True)]
        values = values[None][tuple(slice(max(-start, 0), None) for start in starts)]
        target = out[tuple(slice(max(start, 0), None) for start in starts)]
        shared = tuple(map(slice, map(min, target.shape, values.shape)))
        target[shared] = values[shared]
    return out.reshape([part.stop - part.start for part in box])


def _check_complete(path: Path, tiff: Any) -> None:
    """Refuse a file that is cut short. tifffile would silently give the pages before the cut."""
    tiff.filehandle.seek(tiff.pages.next_page_offset)
    last = tiff.filehandle.read(tiff.tiff.offsetsize)
    cut = len(last) < tiff.tiff.offsetsize or struct.unpack(tiff.tiff.offsetformat, last)[0]
    if tiff.is_imagej and not tiff.is_ome and not cut:
        found = sum(series.size for series in tiff.series) // math.prod(tiff.pages.first.shaped[1:])
        # A slice that was saved alone may keep its stack's description. It ends with its pixels.
        first = tiff.pages.first
        end = max(np.add(first.dataoffsets, first.databytecounts))
        is_alone = len(tiff.pages) == 1 and (first.offset >= end or tiff.filehandle.size - end < 2)
        cut = found < tiff.imagej_metadata.get("images", 1) and not is_alone
    if cut:
        raise FileError(f"{path}: the stack is cut short; copy or export it again")


def _choose_series(
    path: Path, tiff: Any, choice: Choice
) -> tuple[int, int, Any, tuple[int, ...], str]:
    """The series' number, the position in it, and its pages, shape and axes."""
    every = [x for x in tiff.series if not x.keyframe.is_mask] or tiff.series
    first = every[0]
    if first.kind in ("uniform", "generic") and len(every) == 1 and first.keyframe.is_scanimage:
        order, axes = arrange_pages(path, first.keyframe, len(first))
        pages = [first[index] for index in order.ravel().tolist()]
        return 0, 0, pages, (*order.shape, *first.keyframe.shape), axes + first.keyframe.axes
    alike = all((s.shape, s.dtype) == (first.keyframe.shape, first.dtype) for s in every)
    if len(every) > 1 and alike and not tiff.is_ome:  # Slices that were appended one at a time.
        return 0, 0, [series[0] for series in every], (len(every), *first.shape), "Z" + first.axes
    counts = [
        math.prod(n for axis, n in zip(s.axes, s.shape, strict=True) if _LETTERS.get(axis) == "P")
        for s in every
    ]
    only_previews = all(16 * s.size <= first.size for s in every[1:])
    if only_previews and (choice.series is None or counts[0] > 1):
        counts = counts[:1]
    titles = [s.name or "x".join(map(str, s.shape)) for s in every]
    number, position = pick_position(path, titles, counts, choice.series)
    chosen = every[number]
    return tiff.series.index(chosen), position, chosen, chosen.shape, chosen.axes


def _stack_pages(
    path: Path, pages: list[Any], series: Any, shape: tuple[int, ...], is_read: np.ndarray
) -> PageStack:
    """Only the planes that are read must exist, as a run may have stopped at a later position."""
    # Micro-Manager lists its pages in an index of its own. Their numbers there are not their order
    # in the file, so they are read by their byte offsets.
    first, by_offset = series.keyframe, series.kind in ("mmstack", "ndtiff")
    pages = [None if x is None or (by_offset and not x.dataoffsets[0]) else x for x in pages]
    planes = shape[: -first.ndim]
    is_needed = np.broadcast_to(is_read.any(tuple(range(len(planes), len(shape)))), planes).ravel()
    if any(
        x is None and (len(pages) != len(is_needed) or is_needed[k]) for k, x in enumerate(pages)
    ):
        raise FileError(f"{path}: some of its slices are missing; copy all the files of the set")
    check_header_size(path, shape, 1, held=len(pages) * first.size)
    for page in (x for x in pages if x is not None):
        check_tiff_page(path, page)
    places = tuple(
        (page.parent.filehandle.path, page.dataoffsets[0] if by_offset else page.index)
        if page is not None
        else ("", 0)
        for page in pages
    )
    if shape[-first.ndim :] != first.shape:
        raise FileError(f"{path}: its pages do not form a stack; export it as OME-TIFF")
    return PageStack(places, first.ndim, shape, first.dtype, by_offset)


def _name_axes(axes: str, series: Any, choice: Choice, has_bands: bool) -> str:
    if "S" in axes:
        # Left to its defaults, tifffile stores three or four slices as planes of colour.
        if series.kind == "shaped" and axes.endswith("SYX") and choice.channel is None:
            axes = axes.replace("S", "Q" if "Z" in axes else "Z")
        elif series.keyframe.photometric not in (2, 6):
            axes = axes.replace("S", "C" if has_bands else "Q")
    axes = "".join(_LETTERS.get(axis, "Q") for axis in axes)
    if "Z" not in axes and "Q" in axes:
        before, _, after = axes.rpartition("Q")
        axes = before + ("Z" if "X" in after else "C") + after
    return axes
