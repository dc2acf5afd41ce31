"""Scans read into memory, and written with their geometry."""

import math
from collections.abc import Sequence

import numpy as np

from curvnet.errors import FileError, PathLike
from curvnet.io.atomic import atomic_output, check_suffix
from curvnet.io.formats import metaimage, nifti, npy, nrrd, tiff
from curvnet.io.geometry import Geometry
from curvnet.io.lazy import ScanFile, open_file
from curvnet.io.pictures import MAX_PIXELS, write_counts, write_picture
from curvnet.io.source import Stored
from curvnet.kernels.blocks import whole_of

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
) -> ScanFile[np.ndarray]:
    """Read a picture or a volume into memory, with its voxel size and its place in the world.

    It reads one channel at one time point. A file that holds several is refused until you choose
    one. The message then names a flag of the command, such as ``--channel``, which is the argument
    of the same name here.

    Args:
        path: A file, such as TIFF, NIfTI, NRRD, MetaImage, DICOM, PNG or ``.npy``, or a folder of
            slices or of DICOM files. Zarr, CZI, ND2, LIF, MRC, Imaris and HDF5 each need an
            optional library.
        spacing: The size of a voxel, to use in place of the file's, in the file's unit. Its order
            is (x, y) or (x, y, z), as in files and on the command line. That is the reverse of
            ``geometry.spacing``. Three values also make a stack whose slices are marked as channels
            or time points count as a volume.
        channel: Which of several channels to read, from 0. Without it, an RGB picture gives its
            luminance, a weighted mean of the three colours.
        time: Which of several time points to read, from 0.
        series: Which of several images in the file to read, such as scenes or stage positions, by
            number or by name. The error that you get without it lists them.

    Returns:
        An object with the two attributes `data` and `geometry`.

        `data` is a NumPy array of shape ``(H, W)`` or ``(Z, H, W)``. It holds the file's own values
        and number type, not scaled to [0, 1]. If the file gives a slope and an intercept, as CT
        scans do, they are applied. That, and luminance, give floats.

        `geometry` says where the voxels lie in the *world*, the coordinates in which other programs
        show the file.

        - ``geometry.spacing``: The size of a voxel in array order, (y, x) or (z, y, x), as
          detectors and `trace_mask` take it. It is 1 if the format has none.
        - ``geometry.unit``: The unit of all its lengths, such as "mm" or "um". If the file names
          none, it is "pixel" for a spacing of 1 and "unknown" otherwise.
        - ``geometry.frame``: What the world's axes mean. In "RAS", x, y and z grow toward a
          patient's right, front and head, in "LAS" toward the left, front and head, and in "LPS"
          toward the left, back and head. "map" is a GeoTIFF's east and north. "image" is for files
          that name no frame, where x runs along a row and y down a column.
        - ``geometry.to_world(points)``: Converts positions of shape ``(N, D)``, given as index
          times spacing in array order like those of a `Graph`, to a NumPy array of world
          coordinates in (x, y) or (x, y, z) order. A single slice through a patient gives three
          coordinates.

    Raises:
        ValueError: If the file is missing, damaged, of an unknown format or larger than 64 GiB in
            memory, or if its format needs a library that is not installed. Also if `channel`,
            `time`, `series` or `spacing` is needed and not given, or does not fit the file.

    Example:
        Four slices that lie 2 apart, with pixels of 0.5:

        >>> import numpy as np
        >>> import curvnet
        >>> np.save("stack.npy", np.full((4, 10, 20), 700, np.uint16))
        >>> scan = curvnet.io.read_scan("stack.npy", spacing=(0.5, 0.5, 2))  # x, y, z
        >>> scan.data.shape, int(scan.data.max())
        ((4, 10, 20), 700)
        >>> scan.geometry.spacing  # z, y, x
        (2.0, 0.5, 0.5)
        >>> last_voxel = np.array([[3, 9, 19]]) * scan.geometry.spacing
        >>> scan.geometry.to_world(last_voxel).tolist()  # x, y, z
        [[9.5, 4.5, 6.0]]
    """
    scan = open_file(path, spacing=spacing, channel=channel, time=time, series=series)
    return ScanFile(scan.data[...], scan.geometry)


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
        write_counts(path, array[whole_of(array.shape)])
    else:
        write_picture(path, array)
