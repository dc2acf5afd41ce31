"""NIfTI-1 and NIfTI-2, whose world is RAS."""

import gzip
import logging
from contextlib import nullcontext
from pathlib import Path

import numpy as np

from curvnet.errors import FileError
from curvnet.io.geometry import METRES, Geometry
from curvnet.io.raw import RawArray
from curvnet.io.source import Choice, Source, Stored, make_affine, write_values, written_type

_UNITS = {1: "m", 2: "mm", 3: "um"}  # By the three low bits of xyzt_units.
_SILENT = logging.Logger("curvnet.io.nifti", logging.CRITICAL + 1)


def open_nifti(path: Path, choice: Choice) -> Source:
    import nibabel

    with path.open("rb") as file:
        deflated = file.read(2) == b"\x1f\x8b"
    with gzip.open(path) if deflated else path.open("rb") as stream:
        block = stream.read(540)
    kinds = [k for k in (nibabel.Nifti1Header, nibabel.Nifti2Header) if k.may_contain_header(block)]
    if not kinds:
        raise FileError(f"{path}: has no NIfTI header; check that it is complete and is NIfTI")
    header = kinds[0](block[: kinds[0].sizeof_hdr], check=False)
    header.check_fix(logger=_SILENT)

    shape, dtype = header.get_data_shape()[::-1], header.get_data_dtype()
    axes = "XYZTCQQ"[: len(shape)][::-1]
    if dtype.names:
        shape, axes, dtype = (*shape, len(dtype.names)), axes + "S", np.dtype(np.uint8)
    offset = max(header.get_data_offset(), header.single_vox_offset)
    array = RawArray(path.absolute(), shape, dtype, offset, 0 if deflated else None)

    slope, intercept = header.get_slope_inter()
    rescale = (slope or 1, intercept or 0)
    unit = _UNITS.get(int(header["xyzt_units"]) & 7)
    if header["sform_code"] or header["qform_code"]:
        return Source(array, axes, header.get_best_affine(), "RAS", unit or "mm", rescale)
    # The standard's first method: no orientation. nibabel would centre and mirror the grid.
    affine = make_affine(header["pixdim"][1:4].astype(float))
    return Source(array, axes, affine, "image", unit or "unknown", rescale)


def write_nifti(path: Path, array: Stored, geometry: Geometry) -> None:
    import nibabel

    affine, unit = geometry.in_frame("RAS").affine(), geometry.unit
    if unit in METRES and unit not in _UNITS.values():
        unit = "um" if unit == "nm" else "mm"
        affine[:3] *= METRES[geometry.unit] / METRES[unit]
    kind = nibabel.Nifti1Image if max(array.shape) < 2**15 else nibabel.Nifti2Image
    dtype = written_type(array)
    blank = np.broadcast_to(np.zeros((), dtype), array.shape[::-1])
    image = kind(blank, None, kind.header_class(endianness="<"), dtype=dtype)
    zooms = np.linalg.norm(affine[:3, :3], axis=0)
    image.header["pixdim"][1:4] = zooms
    image.header["xyzt_units"] = {name: code for code, name in _UNITS.items()}.get(unit, 0)
    if geometry.frame != "image" or not np.allclose(affine, make_affine(zooms)):
        image.set_sform(affine, "scanner")
        turn = affine[:3, :3] / zooms
        if np.allclose(turn.T @ turn, np.eye(3), atol=1e-4):  # A qform cannot hold a shear.
            image.set_qform(affine, "scanner")
    image.update_header()
    image.header.set_slope_inter(1, 0)
    packed = path.suffix.lower() == ".gz"
    with (
        path.open("wb") as file,
        gzip.GzipFile("", "wb", 1, file, mtime=0) if packed else nullcontext(file) as stream,
    ):
        image.header.write_to(stream)
        write_values(stream, array, dtype)
