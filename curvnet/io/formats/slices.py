"""A folder with one picture for each slice."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from curvnet.errors import FileError, reading
from curvnet.io.formats.slice_names import choose_slices
from curvnet.io.formats.tiff import is_plain_picture, read_region
from curvnet.io.formats.tiff_places import Place, tiff_place
from curvnet.io.pictures import (
    PICTURE_SUFFIXES,
    TIFF_SUFFIXES,
    check_tiff_page,
    decode_picture,
    natural_key,
)
from curvnet.io.source import Box, Choice, Source


@dataclass(frozen=True)
class SliceStack:
    """Pictures of one size in a folder, as an array ``(Z, Y, X, C)``."""

    folder: Path
    names: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: np.dtype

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


def open_slices(folder: Path, choice: Choice) -> Source:
    if not (files := list_pictures(folder)):
        raise FileError(f"{folder}: holds no slices; give a folder of pictures or DICOM files")
    files, settled = choose_slices(folder, files, choice, _has_colour)
    size, corner = _read_slice(files[0], (slice(0, 1), slice(0, 1)))
    names = tuple(file.name for file in files)
    shape = (len(files), *size, corner.shape[-1])
    place = Place(np.eye(4))
    if files[0].suffix.lower() in TIFF_SUFFIXES:
        import tifffile

        with tifffile.TiffFile(files[0]) as tiff:
            place, notes = tiff_place(tiff), tiff.imagej_metadata
            if notes and "spacing" not in notes and place.affine[0, 0] != 1:
                place.affine[2, 2] = np.nan
    stack = SliceStack(folder.absolute(), names, shape, corner.dtype)
    return Source(stack, "ZYXS", *place, settled=settled)


def list_pictures(folder: Path) -> list[Path]:
    """The folder's pictures in natural order, without hidden files."""
    files = (file for file in folder.iterdir() if file.suffix.lower() in PICTURE_SUFFIXES)
    return sorted((f for f in files if not f.name.startswith(".") and f.is_file()), key=natural_key)


def _has_colour(path: Path) -> bool:
    return _read_slice(path, (slice(0, 1), slice(0, 1)))[1].shape[-1] > 1


def _read_slice(path: Path, box: Box) -> tuple[tuple[int, ...], np.ndarray]:
    """The picture's height and width, and a box of it as ``(h, w, C)``."""
    if path.suffix.lower() in TIFF_SUFFIXES:
        import tifffile

        # With its OME metadata, tifffile would open the whole set of files for each slice.
        with reading(path, "TIFF"), tifffile.TiffFile(path, is_ome=False) as tiff:
            page = tiff.pages.first
            if tiff.series[0].shape == page.shape and page.axes == "YX" and is_plain_picture(page):
                check_tiff_page(path, page)
                if any(part.stop > n for part, n in zip(box, page.shape, strict=True)):
                    box = (slice(0, 1), slice(0, 1))  # The caller reports the size.
                return page.shape, read_region(page, box).astype(page.dtype)[..., None]
    pixels = decode_picture(path, keep_channels=True)
    return pixels.shape[:2], pixels[box]
