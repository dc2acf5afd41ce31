"""Scans read into memory, and written with their geometry."""

from collections.abc import Sequence

import numpy as np

from curvnet.io.atomic import atomic_output, check_suffix
from curvnet.io.errors import FileError, PathLike
from curvnet.io.formats import metaimage, nifti, npy, nrrd, tiff
from curvnet.io.geometry import Geometry
from curvnet.io.lazy import SCAN_SUFFIXES, Scan, open_scan
from curvnet.io.pictures import write_picture

__all__ = [
    "SCAN_OUTPUT_SUFFIXES",
    "SCAN_SUFFIXES",
    "Scan",
    "check_scan_output",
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


def write_scan(path: PathLike, array: np.ndarray, geometry: Geometry) -> None:
    """Write an array on the grid of ``geometry``. A mask is stored as 0 and 1, in 8 bits.

    TIFF keeps only the spacing, and ``.npy`` and PNG nothing. PNG takes 8-bit counts as they
    are, and shows other values from 0 (black) to 1 (white).
    """
    array = np.asarray(array)
    if array.shape != geometry.shape:
        raise ValueError(f"the array is {array.shape}, but its geometry is {geometry.shape}")
    suffix = check_scan_output(path, array.ndim)
    if suffix == ".png":
        write_picture(path, array / 255 if array.dtype == np.uint8 else array)
        return
    dtype = {"b1": "u1", "f2": "f4"}.get(array.dtype.str[1:], array.dtype.str[1:])
    with atomic_output(path) as temporary:
        _WRITERS[suffix](temporary, np.ascontiguousarray(array, f"<{dtype}"), geometry)
