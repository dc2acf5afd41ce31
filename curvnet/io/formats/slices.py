"""A single picture, or a folder with one picture for each slice."""

import re
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from curvnet.errors import FileError, reading
from curvnet.io.formats.tiff import is_plain, read_region, tiff_spacing
from curvnet.io.pictures import (
    PICTURE_SUFFIXES,
    TIFF_SUFFIXES,
    check_tiff_page,
    decode_picture,
    natural_key,
)
from curvnet.io.source import Box, Choice, Source, pick_index, pick_series

_MARKERS = {
    "--channel": re.compile(r"(?<![a-z])(?:c|ch|channel)[_ -]?(\d+)", re.IGNORECASE),
    "--time": re.compile(r"(?<![a-z])(?:t|time)[_ -]?(\d+)", re.IGNORECASE),
}


@dataclass(frozen=True)
class SliceStack:
    """Pictures of one size in a folder, as an array ``(Z, Y, X, C)``."""

    folder: Path
    names: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    def __getitem__(self, box: Box) -> np.ndarray:
        out = np.empty([part.stop - part.start for part in box], self.dtype)
        for plane, name in zip(out, self.names[box[0]], strict=True):
            size, pixels = _read_slice(self.folder / name, box[1:3])
            if pixels.shape[-1] > self.shape[-1] and (pixels == pixels[..., :1]).all():
                pixels = pixels[..., :1]
            fits = pixels.shape[-1] <= self.shape[-1] and pixels.dtype == self.dtype
            if size != self.shape[1:3] or not fits:
                raise FileError(
                    f"{self.folder / name}: differs from {self.names[0]} in size or type of "
                    "pixel; move it out of the folder, or export the slices again"
                )
            plane[...] = pixels if pixels.shape[-1] == 1 else pixels[..., box[3]]
        return out


def open_picture(path: Path, choice: Choice) -> Source:
    return Source(decode_picture(path, keep_channels=choice.channel is not None), "YXS")


def open_slices(folder: Path, choice: Choice) -> Source:
    files = _choose_series(folder, list_pictures(folder), choice.series)
    files, by_channel = _choose_marked(folder, files, "--channel", choice.channel)
    files, by_time = _choose_marked(folder, files, "--time", choice.time)
    _check_numbering(folder, files)
    size, corner = _read_slice(files[0], (slice(0, 1), slice(0, 1)))
    names = tuple(file.name for file in files)
    shape = (len(files), *size, corner.shape[-1])
    affine, unit = np.eye(4), "pixel"
    if files[0].suffix.lower() in TIFF_SUFFIXES:
        import tifffile

        with tifffile.TiffFile(files[0]) as tiff:
            affine, unit = tiff_spacing(tiff)
            if tiff.imagej_metadata and "spacing" not in tiff.imagej_metadata and affine[0, 0] != 1:
                affine[2, 2] = np.nan
    stack = SliceStack(folder.absolute(), names, shape, corner.dtype)
    return Source(stack, "ZYXS", affine, unit=unit, settled="C" * by_channel + "T" * by_time)


def list_pictures(folder: Path) -> list[Path]:
    """The folder's pictures in natural order, without hidden files."""
    files = (file for file in folder.iterdir() if file.suffix.lower() in PICTURE_SUFFIXES)
    return sorted((f for f in files if not f.name.startswith(".") and f.is_file()), key=natural_key)


def _read_slice(path: Path, box: Box) -> tuple[tuple[int, ...], np.ndarray]:
    """The picture's height and width, and a box of it as ``(h, w, C)``."""
    if path.suffix.lower() in TIFF_SUFFIXES:
        import tifffile

        # OME's description would make each slice stand for the whole set.
        with reading(path, "TIFF"), tifffile.TiffFile(path, is_ome=False) as tiff:
            page = tiff.pages.first
            if tiff.series[0].shape == page.shape and page.axes == "YX" and is_plain(page):
                check_tiff_page(path, page)
                if any(part.stop > n for part, n in zip(box, page.shape, strict=True)):
                    box = (slice(0, 1), slice(0, 1))  # The caller reports the size.
                return page.shape, read_region(page, box).astype(page.dtype)[..., None]
    pixels = decode_picture(path, keep_channels=True)
    return pixels.shape[:2], pixels[box]


def _choose_series(folder: Path, files: list[Path], series: str | None) -> list[Path]:
    """The files whose names differ only in their numbers. A lone preview is left out."""
    if not files:
        raise FileError(f"{folder}: holds no slices; give a folder of pictures or DICOM files")
    groups = defaultdict(list)
    for file in files:
        groups[re.sub(r"\d+", "#", file.name.lower())].append(file)
    runs = {pattern: group for pattern, group in groups.items() if len(group) > 1}
    if not runs:
        return files
    names = [(str(i), pattern) for i, pattern in enumerate(runs)]
    return list(runs.values())[pick_series(folder, names, series)]


def _choose_marked(
    folder: Path, files: list[Path], flag: str, chosen: int | None
) -> tuple[list[Path], bool]:
    """One channel or time point of names like ``z07_ch1.tif``, and whether there were several."""
    groups = defaultdict(list)
    for file in files:
        mark = _MARKERS[flag].search(file.stem)
        groups[int(mark[1]) if mark else 0].append(file)
    if len(groups) in (1, len(files)):
        return files, False
    return groups[sorted(groups)[pick_index(folder, len(groups), chosen, flag)]], True


def _check_numbering(folder: Path, files: list[Path]) -> None:
    numbers = [[int(digits) for digits in re.findall(r"\d+", file.stem)] for file in files]
    counters = [column for column in zip(*numbers, strict=False) if len(set(column)) > 1]
    if len(counters) != 1:
        return
    steps = np.diff(np.array(counters[0], float))
    if np.mean(steps == steps.min()) >= 0.5 and steps.max() > steps.min():
        at = int(steps.argmax())
        raise FileError(
            f"{folder}: a slice is missing between {files[at].name} and {files[at + 1].name}; "
            "restore it, or number the files without a gap"
        )
