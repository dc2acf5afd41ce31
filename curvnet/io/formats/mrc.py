"""MRC and CCP4 maps, in ångströms. mrcfile reads the header, and plain voxels follow it."""

import struct
from pathlib import Path

import numpy as np

from curvnet.errors import FileError
from curvnet.io.atomic import suffix_of
from curvnet.io.raw import RawArray, is_gzipped
from curvnet.io.source import Choice, Source, library, make_affine

_STACK_SUFFIXES = (".mrcs", ".st", ".ali")  # Particles, and series of tilts.
MRC_SUFFIXES = (".mrc", ".mrc.gz", ".map", ".map.gz", ".rec", *_STACK_SUFFIXES)

# The program IMOD marks its files with a number at this byte. The flags after it say whether the
# file follows the standard for signed bytes, and for the sign of the origin.
_IMOD_AT, _IMOD_STAMP = 152, 1146047817
_SIGNED_BYTES, _STANDARD_ORIGIN = 1, 4


def open_mrc(path: Path, choice: Choice) -> Source:
    if any(path.with_suffix(suffix).is_file() for suffix in (".par", ".PAR")):
        raise FileError(f"{path}: is half of a Philips scan; convert it to NIfTI with parrec2nii")
    mrcfile = library(path, "mrcfile", "mrc")
    # Older microscopes leave out the marks that the standard of 2014 asks for.
    with mrcfile.open(path, header_only=True, permissive=True) as file:
        header = file.header
    dtype = mrcfile.utils.data_dtype_from_header(header)
    shape = mrcfile.utils.data_shape_from_header(header)
    stamp, flags = struct.unpack_from(
        f"{header.mode.dtype.byteorder}2i", header.tobytes(), _IMOD_AT
    )
    is_imod = stamp == _IMOD_STAMP
    if dtype == np.int8 and (not flags & _SIGNED_BYTES if is_imod else header.dmax > 127):
        dtype = np.dtype(np.uint8)
    offset = header.nbytes + int(header.nsymbt)
    array = RawArray(path.absolute(), shape, dtype, offset, 0 if is_gzipped(path) else None)

    # Which of x, y and z the columns, the rows and the sections run along.
    order = [int(header[name]) - 1 for name in ("mapc", "mapr", "maps")]
    order = order if sorted(order) == [0, 1, 2] else [0, 1, 2]
    axes = ("".join("XYZ"[i] for i in order) + "T")[: len(shape)][::-1]
    # Space group 0 means a stack of pictures, but IMOD also uses it for volumes. Those have more
    # than one sample along z in their unit cell, so `mz` tells them apart.
    if len(shape) == 3 and (
        suffix_of(path) in _STACK_SUFFIXES or (header.ispg, header.mz) == (0, 1)
    ):
        axes = axes.replace("Z", "T")
    if not header.cella.x > 0 < header.mx:
        return Source(array, axes)
    steps = _cell(header) / np.maximum([header.mx, header.my, header.mz], 1)
    origin = np.array(header.origin.tolist())
    if is_imod and not flags & _STANDARD_ORIGIN:
        origin = -origin
    if not origin.any():
        origin = steps[:, order] @ [header.nxstart, header.nystart, header.nzstart]
    return Source(array, axes, make_affine(steps, origin + 0.0), unit="angstrom")


def _cell(header: np.recarray) -> np.ndarray:
    """The unit cell's edges as columns. A crystal's need not be perpendicular."""
    angles = np.array(header.cellb.tolist())
    alpha, beta, gamma = np.where(angles > 0, np.sin(np.radians(90 - angles)), 0)
    cosines = np.array([[1, gamma, beta], [gamma, 1, alpha], [beta, alpha, 1]])
    return np.linalg.cholesky(cosines).T * header.cella.tolist()
