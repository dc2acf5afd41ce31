"""Scans read into memory, and written with their geometry."""

import math
from collections.abc import Sequence

import numpy as np

from curvnet.errors import FileError, PathLike
from curvnet.io.atomic import atomic_output, check_suffix
from curvnet.io.formats import metaimage, nifti, npy, nrrd, tiff
from curvnet.io.geometry import Geometry
from curvnet.io.lazy import SCAN_SUFFIXES, Scan, open_scan
from curvnet.io.pictures import MAX_PIXELS, write_counts, write_picture
from curvnet.io.source import Stored

__all__ = [
    "SCAN_OUTPUT_SUFFIXES",
    "SCAN_SUFFIXES",
    "Scan",
    "check_scan_output",
    "check_scan_size",
    "read_scan",
    "write_scan",
]

_WRITERS = {
    **dict.fromkeys((".nii", ".nii.gz"), nifti.write_nifti),
    ".nrrd": nrrd.write_nrrd,
    ".mha": metaimage.write_metaimage,
    **dict.fromkeys((".tif", ".tiff"), tiff.write_tiff),
    ".npy": npy.write_npy,
}
SCAN_OUTPUT_SUFFIXES = (*_WRITERS, ".png")


def read_scan(
    path: PathLike,
    *,
    spacing: Sequence[float] | None = None,
    channel: int | None = None,
    time: int | None = None,
    series: str | int | None = None,
) -> Scan[np.ndarray]:
    """Read a whole scan into a contiguous array. The options are those of ``open_scan``."""
    scan = open_scan(path, spacing=spacing, channel=channel, time=time, series=series)
    return Scan(scan.data[...], scan.geometry)


def check_scan_output(path: PathLike, ndim: int) -> str:
    """The suffix of ``path``, if that format can hold a scan with ``ndim`` axes."""
    suffix = check_suffix(path, SCAN_OUTPUT_SUFFIXES)
    if suffix == ".png" and ndim != 2:
        raise FileError(f"{path}: a PNG cannot hold a volume; use one of {', '.join(_WRITERS)}")
    return suffix


def check_scan_size(path: PathLike, shape: Sequence[int]) -> None:
    """Raise if one slice of floats is more than the format can hold."""
    suffix, pixels = check_scan_output(path, len(shape)), math.prod(shape[-2:])
    if suffix in (".png", ".tif", ".tiff") and pixels > MAX_PIXELS - 2**23 * (suffix != ".png"):
        raise FileError(f"{path}: {pixels:,} pixels are too many for this format; use .nii or .npy")


def write_scan(path: PathLike, array: Stored, geometry: Geometry) -> None:
    """Write an array on the grid of ``geometry``. A mask is stored as 0 and 1, in 8 bits.

    TIFF keeps only the spacing, and ``.npy`` and PNG nothing. PNG takes 8-bit counts as they
    are, and shows other values from 0 (black) to 1 (white). The array is read in slabs, so it
    need not be in memory.
    """
    array = array if isinstance(getattr(array, "dtype", None), np.dtype) else np.asarray(array)
    if array.shape != geometry.shape:
        raise ValueError(f"the array is {array.shape}, but its geometry is {geometry.shape}")
    suffix = check_scan_output(path, len(array.shape))
    if suffix != ".png":
        with atomic_output(path) as temporary:
            _WRITERS[suffix](temporary, array, geometry)
    elif array.dtype == np.uint8:
        write_counts(path, array[tuple(slice(0, n) for n in array.shape)])
    else:
        write_picture(path, array)
