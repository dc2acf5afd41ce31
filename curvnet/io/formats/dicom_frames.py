"""The pictures that one DICOM file holds, and where each lies in the patient."""

import math
import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from curvnet.errors import FileError, check_header_size
from curvnet.io.source import Box

if TYPE_CHECKING:
    from pydicom import Dataset

DICOM_SUFFIXES = (".dcm", ".ima", ".dicom")

_MEASURES = "PixelMeasuresSequence"
_FILMED = ("XA", "RF", "US", "ES")  # Angiography, fluoroscopy, ultrasound and endoscopy.


@dataclass(frozen=True, eq=False)
class DicomFrame:
    """One picture: a classic file, a frame of a multi-frame file, or a tile of a mosaic.

    Attributes:
        shift: From the position that the file gives to this picture's own.
        tile: The picture's rows and columns in a mosaic.
    """

    path: Path
    header: "Dataset"
    index: int
    shift: np.ndarray | float = 0.0
    tile: Box = ()

    def get(self, group: str, keyword: str, default: Any = None) -> Any:
        """An attribute of the frame's own functional group, the shared one, or the file."""
        own = self.header.get("PerFrameFunctionalGroupsSequence", [])[self.index : self.index + 1]
        shared = self.header.get("SharedFunctionalGroupsSequence", [])
        items = [item for holder in (*own, *shared) for item in holder.get(group, [])]
        values = (item.get(keyword) for item in (*items, self.header))
        return next((value for value in values if value not in (None, "")), default)

    @cached_property
    def position(self) -> np.ndarray:
        """The centre of the first pixel. It is empty if the file gives none."""
        given = np.array(self.get("PlanePositionSequence", "ImagePositionPatient", ()), float)
        return given + self.shift if given.size == 3 else np.empty(0)

    @cached_property
    def orientation(self) -> np.ndarray:
        """The directions along a row and down a column, as rows."""
        cosines = self.get(
            "PlaneOrientationSequence", "ImageOrientationPatient", (1, 0, 0, 0, 1, 0)
        )
        return np.array(cosines, float).reshape(2, 3)

    @cached_property
    def pixel(self) -> tuple[float, ...]:
        """A pixel's width and height, if they are known. The standard gives the height first."""
        imager = self.get("FramePixelDataPropertiesSequence", "ImagerPixelSpacing", ())
        return tuple(map(float, self.get(_MEASURES, "PixelSpacing", imager)))[::-1]

    @property
    def normal(self) -> np.ndarray:
        return np.cross(*self.orientation)

    @property
    def gap(self) -> float:
        """The distance from one slice to the next, or 0 if the file gives none."""
        thickness = self.get(_MEASURES, "SliceThickness", 0)
        return float(self.get(_MEASURES, "SpacingBetweenSlices", thickness))

    @property
    def count(self) -> int:
        """How many frames its file holds."""
        return int(self.header.get("NumberOfFrames") or 1)

    @property
    def shares_a_position(self) -> bool:
        """Whether its file gives one position for all of several frames."""
        groups = self.header.get("PerFrameFunctionalGroupsSequence", [])[:1]
        has_own = any("PlanePositionSequence" in group for group in groups)
        return self.count > 1 and self.position.size > 0 and not has_own

    @property
    def is_film(self) -> bool:
        if "FrameTime" in self.header or "FrameTimeVector" in self.header:
            return True
        is_placed = self.gap or self.position.size
        return self.count > 1 and self.header.get("Modality") in _FILMED and not is_placed


def is_dicom(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(132)[128:] == b"DICM" or path.suffix.lower() in DICOM_SUFFIXES


def read_frames(path: Path, step: float | None = None) -> list[DicomFrame]:
    """A file's pictures, without their pixels. A report or an index has none.

    Frames that share one position become slices. They lie `step` apart, unless the file gives their
    distances itself.
    """
    import pydicom

    header = pydicom.dcmread(path, stop_before_pixels=True, force=True)
    kind = header.file_meta.get("MediaStorageSOPClassUID") or header.get("SOPClassUID")
    if "Rows" not in header:
        if kind is None or "Image Storage" in kind.name:
            raise FileError(f"{path}: is cut short or is not DICOM; copy it again")
        return []
    first = DicomFrame(path, header, 0)
    _check_size(path, header, first.count)
    if "MOSAIC" in (header.get("ImageType") or ()):
        return _mosaic_tiles(first)
    frames = [DicomFrame(path, header, index) for index in range(first.count)]
    if first.shares_a_position and (depths := _depths(first, step)) is not None:
        return [replace(x, shift=z * first.normal) for x, z in zip(frames, depths, strict=True)]
    return frames


def _check_size(path: Path, header: "Dataset", count: int) -> None:
    syntax = header.file_meta.get("TransferSyntaxUID")
    shape, size = (count, header.Rows, header.Columns), path.stat().st_size
    if syntax and (syntax.is_compressed or syntax.is_deflated):
        check_header_size(path, shape, 1, held=10_000 * size if count < size else 0)
    else:
        check_header_size(path, shape, header.BitsAllocated, held=8 * size)


def _depths(first: DicomFrame, step: float | None) -> np.ndarray | None:
    """How far each frame lies from the file's one position, or None if they are time points."""
    header = first.header
    for keyword in ("GridFrameOffsetVector", "SliceLocationVector"):
        offsets = np.array(header.get(keyword) or (), float)
        if offsets.size == first.count:
            return offsets - offsets[0]
    is_timed = first.is_film or first.get("FrameContentSequence", "TemporalPositionIndex")
    gap = None if is_timed else first.get(_MEASURES, "SpacingBetweenSlices")
    gap = gap or step
    return np.arange(first.count) * float(gap) if gap else None


def _mosaic_tiles(whole: DicomFrame) -> list[DicomFrame]:
    """Siemens lays a volume's slices side by side, and counts them in its private header."""
    with warnings.catch_warnings(action="ignore"):  # It warns that it is experimental.
        from nibabel.nicom import csareader

    header, notes = whole.header, csareader.get_csa_header(whole.header)
    count = notes and csareader.get_n_mosaic(notes)
    normal = csareader.get_slice_normal(notes) if notes else None
    if not count or normal is None or not (whole.gap and whole.pixel and whole.position.size):
        raise FileError(
            f"{whole.path}: is a Siemens mosaic that has lost the tags describing its slices; "
            "export it again with its private tags, or convert it with dcm2niix"
        )
    side = math.ceil(math.sqrt(count))
    height, width = header.Rows // side, header.Columns // side
    # The position is that of a picture as large as the mosaic, centred on the first slice.
    margins = np.array([header.Columns - width, header.Rows - height]) / 2
    corner = margins * whole.pixel @ whole.orientation
    step = whole.gap * whole.normal * np.sign(whole.normal @ normal)
    tiles = []
    for z in range(count):
        top, left = z // side * height, z % side * width
        tile = slice(top, top + height), slice(left, left + width)
        tiles.append(replace(whole, shift=corner + z * step, tile=tile))
    return tiles
