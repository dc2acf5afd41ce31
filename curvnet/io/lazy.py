"""Scans opened without reading their voxels."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from types import EllipsisType
from typing import Any, Generic, TypeVar

import numpy as np

from curvnet.errors import FileError, PathLike, check_fits, check_header_size, reading
from curvnet.io.atomic import suffix_of
from curvnet.io.foreign import refuse_foreign
from curvnet.io.formats import (
    czi,
    dicom,
    hdf5,
    imaris,
    lif,
    metaimage,
    mrc,
    nd2,
    nifti,
    npy,
    nrrd,
    picture,
    slices,
    tiff,
    zarr,
)
from curvnet.io.formats.dicom_frames import DICOM_SUFFIXES, is_dicom
from curvnet.io.geometry import Geometry
from curvnet.io.pictures import PICTURE_SUFFIXES, TIFF_SUFFIXES, luminance
from curvnet.io.source import AS_SLICES, Box, Choice, Source, TimeError, pick_index
from curvnet.kernels.blocks import whole_of

Data = TypeVar("Data")
_Index = int | slice | EllipsisType
_Opener = Callable[[Path, Choice], Source]

_MOST_HELD_VALUES = 1 << 21
_OPENERS: dict[str, tuple[str, _Opener]] = {
    **dict.fromkeys((".nii", ".nii.gz"), ("NIfTI", nifti.open_nifti)),
    **dict.fromkeys(nifti.PAIR_SUFFIXES, ("NIfTI or Analyze", nifti.open_pair)),
    **dict.fromkeys((".nrrd", ".nhdr"), ("NRRD", nrrd.open_nrrd)),
    **dict.fromkeys((".mha", ".mhd"), ("MetaImage", metaimage.open_metaimage)),
    **dict.fromkeys(DICOM_SUFFIXES, ("DICOM", dicom.open_dicom)),
    **dict.fromkeys(PICTURE_SUFFIXES, ("a picture", picture.open_picture)),
    **dict.fromkeys((*TIFF_SUFFIXES, ".lsm"), ("TIFF", tiff.open_tiff)),
    ".npy": ("a NumPy array", npy.open_npy),
    ".czi": ("CZI", czi.open_czi),
    ".nd2": ("ND2", nd2.open_nd2),
    ".lif": ("LIF", lif.open_lif),
    **dict.fromkeys(mrc.MRC_SUFFIXES, ("MRC", mrc.open_mrc)),
    ".ims": ("Imaris 5", imaris.open_imaris),
    **dict.fromkeys((".h5", ".hdf5", ".hdf"), ("HDF5", hdf5.open_hdf5)),
}
SCAN_SUFFIXES = (*_OPENERS, ".zarr")


@dataclass(frozen=True)
class ScanFile(Generic[Data]):
    """One channel at one time: ``data`` in (z,) y, x order, and its place in the world."""

    data: Data
    geometry: Geometry


@dataclass(frozen=True)
class LazyArray:
    """A picklable array that reads what it is asked for. It holds no open file.

    Attributes:
        fixed: For each stored axis, the part that is always read, such as the chosen channel. It is
            None for z, y and x.
        with_gaps: Give NaN where the file says that it holds no data.
    """

    path: Path
    kind: str
    source: Source
    fixed: tuple[slice | None, ...]
    with_gaps: bool = False

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.source.array.shape[axis] for axis in self._spatial)

    @property
    def ndim(self) -> int:
        return len(self._spatial)

    @property
    def dtype(self) -> np.dtype:
        stored = self.source.array.dtype.newbyteorder("=")
        if self.source.rescale != (1, 0) or slice(0, 3) in self.fixed or self.with_gaps:
            return np.result_type(stored, np.float32)
        return stored

    @property
    def in_memory(self) -> bool:
        return isinstance(self.source.array, np.ndarray)

    def searchable(self) -> "LazyArray":
        """The array as a detector should see it."""
        declares = self.source.no_data is not None or self.source.valid is not None
        return replace(self, with_gaps=declares)

    def held_if_small(self) -> "LazyArray":
        """A small picture is decoded once, since several steps would each decode it again."""
        stored = self.source.array
        if self.in_memory or self.ndim > 2 or math.prod(stored.shape) > _MOST_HELD_VALUES:
            return self
        with reading(self.path, self.kind):
            values = np.asarray(stored[whole_of(stored.shape)])
        return replace(self, source=replace(self.source, array=values))

    def colours(self) -> list["LazyArray"]:
        """The red, green and blue of a colour image as three arrays, or a grey image alone."""
        if slice(0, 3) not in self.fixed:
            return [self]
        axis = self.fixed.index(slice(0, 3))
        before, after = self.fixed[:axis], self.fixed[axis + 1 :]
        return [replace(self, fixed=(*before, slice(k, k + 1), *after)) for k in range(3)]

    def __array__(self, dtype: np.dtype | None = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[...], dtype)

    def __getitem__(self, key: _Index | tuple[_Index, ...]) -> np.ndarray:
        """Index with integers, slices and ``...``, as in NumPy. The result is a new array."""
        given = key if isinstance(key, tuple) else (key,)
        parts = [part for part in given if not isinstance(part, EllipsisType)]
        at = given.index(...) if ... in given else len(given)
        parts[at:at] = [slice(None)] * (self.ndim - len(parts))
        if (count := len(parts) + given[at + 1 :].count(...)) != self.ndim:
            raise IndexError(f"{count} indices for an array of shape {self.shape}")
        wanted: list[int | range] = [range(n)[x] for n, x in zip(self.shape, parts, strict=True)]
        ranges = [range(i, i + 1) if isinstance(i, int) else i for i in wanted]
        shape = [len(indices) for indices in wanted if isinstance(indices, range)]
        if not all(ranges):
            return np.empty(shape, self.dtype)
        check_fits(self.path, [len(indices) for indices in ranges], self.dtype.itemsize)
        box = tuple(slice(min(r[0], r[-1]), max(r[0], r[-1]) + 1) for r in ranges)
        steps = tuple(slice(None, None, r.step) for r in ranges)
        with reading(self.path, self.kind):
            if ranges[0].step == 1:
                return np.ascontiguousarray(self._read(box)[steps]).reshape(shape)
            planes = (self._read((slice(i, i + 1), *box[1:]))[steps].copy() for i in ranges[0])
            return np.concatenate(list(planes)).reshape(shape)

    @property
    def _spatial(self) -> list[int]:
        """The stored axes that are z, y and x."""
        free = [axis for axis, part in enumerate(self.fixed) if part is None]
        return sorted(free, key=lambda axis: "ZYX".index(self.source.axes[axis]))

    def _read(self, box: Box) -> np.ndarray:
        asked = dict(zip(self._spatial, box, strict=True))
        block = self.source.array[tuple(part or asked[i] for i, part in enumerate(self.fixed))]
        block = np.moveaxis(block, self._spatial, range(self.ndim))
        block = block.reshape(*block.shape[: self.ndim], -1)
        is_gap = self.with_gaps and (block == self.source.no_data).all(-1)
        block = luminance(block) if block.shape[-1] == 3 else block[..., 0]
        block = block.astype(self.dtype, copy=self.in_memory)
        if self.source.rescale != (1, 0):
            block *= self.source.rescale[0]
            block += self.source.rescale[1]
        if self.with_gaps:
            is_hidden = self.source.valid is not None and self.source.valid[box[-2:]] == 0
            block = np.where(is_gap | is_hidden, np.nan, block).astype(self.dtype)
        return block


def open_file(
    path: PathLike,
    *,
    spacing: Sequence[float] | None = None,
    channel: int | None = None,
    time: int | None = None,
    series: str | int | None = None,
) -> ScanFile[LazyArray]:
    """Open a scan, 2D or 3D. NRRD, DICOM and pictures other than TIFF are held in memory.

    The arguments are those of `read_scan`.
    """
    path = Path(path)
    given = () if spacing is None else tuple(map(float, spacing))
    if not all(0 < step < math.inf for step in given):
        raise FileError(f"{path}: --spacing must be positive, not {' '.join(map(str, given))}")
    choice = Choice(given, channel, time, None if series is None else str(series))
    with reading(path, "a scan"):
        kind, opener = _format_of(path)
    with reading(path, kind):
        source = opener(path, choice)
        check_header_size(path, source.array.shape, 1)
        if source.array.dtype.kind not in "biuf":
            raise FileError(f"{path}: holds {source.array.dtype} values; save real numbers")
        source = _name_axes(path, source, choice)
        data = LazyArray(path, kind, source, _fix_axes(path, source, choice))
        geometry = _geometry(path, source, data.shape, given)
    # A worker may have another working folder.
    return ScanFile(replace(data, path=path.absolute()), geometry)


def count_times(path: PathLike, **part: Any) -> int:
    """The number of time points or frames. `part` has the other arguments of `open_file`."""
    try:
        open_file(path, **part, time=-1)
    except TimeError as error:
        return error.count
    return 1


def _format_of(path: Path) -> tuple[str, _Opener]:
    if zarr.is_zarr(path):
        return "Zarr", zarr.open_zarr
    if path.is_dir():
        if suffix_of(path) == ".n5":
            refuse_foreign(path)
        if dicom.is_dicom_folder(path, pictures=len(slices.list_pictures(path))):
            return "DICOM", dicom.open_dicom
        return "a folder of slices", slices.open_slices
    # Scanners also use suffixes such as .img for DICOM files.
    suffix = suffix_of(path)
    if (suffix in nifti.PAIR_SUFFIXES or suffix not in _OPENERS) and is_dicom(path):
        return "DICOM", dicom.open_dicom
    if suffix in _OPENERS:
        return _OPENERS[suffix]
    refuse_foreign(path)
    raise FileError(f"{path}: not a known kind of scan; use one of {', '.join(SCAN_SUFFIXES)}")


def _name_axes(path: Path, source: Source, choice: Choice) -> Source:
    """Decide what the file's unknown axes are, and whether its channels or times are slices.

    An axis of length 1, other than y and x, gets the letter ``1``.
    """
    axes = "".join(
        axis if n > 1 or axis in "YX" else "1"
        for axis, n in zip(source.axes, source.array.shape, strict=True)
    )
    non_spatial = [axis for axis in axes if axis in "CTQ"]
    if "Z" not in axes and len(non_spatial) == 1 and choice.wants_slices:
        axes = axes.replace(non_spatial[0], "Z")
    timed = choice.time is not None and choice.channel is None
    for name in "TC" if timed or axes.count("Q") > 1 else "CT":
        axes = axes if name in axes else axes.replace("Q", name, 1)
    if any(axes.count(x) > 1 for x in "SZYX") or not set("YX") <= set(axes) <= set("1PTCSZYX"):
        raise FileError(
            f"{path}: an array of shape {source.array.shape} is no 2D or 3D image; "
            "save one image or volume"
        )
    return replace(source, axes=axes)


def _fix_axes(path: Path, source: Source, choice: Choice) -> tuple[slice | None, ...]:
    """`LazyArray.fixed` for the chosen channel, time point and position."""
    axes, shape = source.axes, source.array.shape
    parts: list[slice | None] = [None if axis in "ZYX" else slice(0, 1) for axis in axes]

    def fix(letter: str, chosen: int | None, flag: str = "") -> None:
        own = [i for i, axis in enumerate(axes) if axis == letter]
        sizes = [shape[i] for i in own]
        hint = AS_SLICES if "Z" not in axes and chosen is None else ""
        index = pick_index(path, math.prod(sizes), chosen, flag, hint) if flag else chosen
        for i, at in zip(own, np.unravel_index(index or 0, sizes or 1), strict=False):
            parts[i] = slice(int(at), int(at) + 1)

    channel = None if "C" in source.settled else choice.channel
    time = None if "T" in source.settled else choice.time
    if "S" in axes and "C" not in axes and channel is not None:
        fix("S", channel, "--channel")
    else:
        fix("C", channel, "--channel")
        if "S" in axes:
            parts[axes.index("S")] = slice(0, 3)
    fix("T", time, "--time")
    fix("P", source.position)
    return tuple(parts)


def _geometry(
    path: Path, source: Source, shape: tuple[int, ...], given: Sequence[float]
) -> Geometry:
    ndim = len(shape)
    if given and not ndim <= len(given) <= 3:
        names = " ".join("XYZ"[:ndim])
        raise FileError(f"{path}: is {ndim}D, so give {ndim} values: --spacing {names}")
    steps, origin = source.affine[:3, :ndim], source.affine[:3, 3]
    lengths = np.linalg.norm(steps, axis=0)
    known = np.isfinite(lengths) & (lengths > 0)
    if not given and not known.all():
        raise FileError(
            f"{path}: has no usable spacing along {'xyz'[int(known.argmin())]}; "
            "give all of them with --spacing"
        )
    direction = np.where(known, steps / np.where(known, lengths, 1), np.eye(3, ndim))
    if ndim == 2 and not direction[2].any() and (source.frame == "image" or not origin[2]):
        direction, origin = direction[:2], origin[:2]
    spacing = tuple(given[:ndim] if given else lengths)[::-1]
    unit = source.unit
    if unit in ("pixel", "unknown"):
        unit = "pixel" if set(spacing) == {1} else "unknown"
    place = tuple(origin), tuple(direction), source.frame
    return Geometry(shape, spacing, *place, unit, source.itk_unit)
