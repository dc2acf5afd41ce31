"""NIfTI-1 and NIfTI-2, whose world is RAS, and Analyze 7.5, which names none."""

import gzip
import logging
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from curvnet.errors import FileError
from curvnet.io.atomic import suffix_of
from curvnet.io.geometry import METRES, Geometry
from curvnet.io.raw import RawArray, is_gzipped
from curvnet.io.source import Choice, Source, Stored, make_affine, write_values, written_type

HEADER_SUFFIXES, _VOXEL_SUFFIXES = (".hdr", ".hdr.gz"), (".img", ".img.gz")
PAIR_SUFFIXES = (*HEADER_SUFFIXES, *_VOXEL_SUFFIXES)

_UNITS = {1: "m", 2: "mm", 3: "um"}  # By the three low bits of xyzt_units.
_SILENT = logging.Logger("curvnet.io.nifti", logging.CRITICAL + 1)


def open_nifti(path: Path, choice: Choice) -> Source:
    import nibabel

    header = _read_header(path, nibabel.Nifti1Header, nibabel.Nifti2Header)
    return _source(header, path, max(header.get_data_offset(), header.single_vox_offset))


def open_pair(path: Path, choice: Choice) -> Source:
    """A header in ``.hdr`` with its voxels in ``.img``, from the path of either."""
    import nibabel

    is_header = suffix_of(path) in HEADER_SUFFIXES
    wanted = _VOXEL_SUFFIXES if is_header else HEADER_SUFFIXES
    if (other := _partner(path, wanted)) is None:
        raise FileError(f"{path}: has no {wanted[0]} file of the same name; copy both together")
    header_file, voxels = (path, other) if is_header else (other, path)
    kinds = nibabel.Nifti1Header, nibabel.Nifti2Header, nibabel.Spm2AnalyzeHeader
    header = _read_header(header_file, *kinds)
    return _source(header, voxels, header.get_data_offset())


def _partner(path: Path, suffixes: tuple[str, ...]) -> Path | None:
    stem = path.name[: -len(suffix_of(path))]
    others = (path.with_name(stem + x) for suffix in suffixes for x in (suffix, suffix.upper()))
    return next((other for other in others if other.is_file()), None)


def _read_header(path: Path, *kinds: Any) -> Any:
    with gzip.open(path) if is_gzipped(path) else path.open("rb") as stream:
        block = stream.read(540)
    kind = next((kind for kind in kinds if kind.may_contain_header(block)), None)
    if kind is None:
        raise FileError(f"{path}: has no NIfTI header; check that it is complete and is NIfTI")
    header = kind(block[: kind.sizeof_hdr], check=False)
    header.check_fix(logger=_SILENT)
    return header


def _source(header: Any, path: Path, offset: int) -> Source:
    shape, dtype = header.get_data_shape()[::-1], header.get_data_dtype()
    axes = "XYZTCQQ"[: len(shape)][::-1]
    if dtype.names:
        shape, axes, dtype = (*shape, len(dtype.names)), axes + "S", np.dtype(np.uint8)
    array = RawArray(path.absolute(), shape, dtype, offset, 0 if is_gzipped(path) else None)

    slope, intercept = header.get_slope_inter()
    rescale = (slope or 1, intercept or 0)
    unit = _UNITS.get(int(header.get("xyzt_units", 0)) & 7)
    # ITK converts a NIfTI file's lengths to millimetres.
    source = Source(array, axes, rescale=rescale, itk_unit="mm" if unit else "")
    if header.get("sform_code") or header.get("qform_code"):
        return replace(source, affine=header.get_best_affine(), frame="RAS", unit=unit or "mm")
    # The standard's first method: no orientation. nibabel would centre and mirror the grid.
    affine = make_affine(header["pixdim"][1:4].astype(float))
    return replace(source, affine=affine, unit=unit or "unknown")


def write_nifti(path: Path, array: Stored, geometry: Geometry) -> None:
    import nibabel

    affine, unit = geometry.in_frame("RAS").affine(), geometry.unit
    if unit in METRES and unit not in _UNITS.values():
        unit = "um" if METRES[unit] < METRES["um"] else "mm"
        affine[:3] *= METRES[geometry.unit] / METRES[unit]
    zooms, origin = np.linalg.norm(affine[:3, :3], axis=0), affine[:3, 3]
    # NIfTI-1 holds sizes in 16 bits and positions in float32, which is too coarse for coordinates
    # on a map. NIfTI-2 is used where either does not fit.
    origin_fits = abs(origin.astype(np.float32) - origin).max() < zooms.min() / 10
    kind = nibabel.Nifti1Image if origin_fits and max(array.shape) < 2**15 else nibabel.Nifti2Image
    dtype = written_type(array)
    blank = np.broadcast_to(np.zeros((), dtype), array.shape[::-1])
    image = kind(blank, None, kind.header_class(endianness="<"), dtype=dtype)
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
