"""A DICOM series or one DICOM file, whose world is LPS, in millimetres."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from curvnet.errors import FileError, check_claim, check_fits, reading
from curvnet.io.pictures import natural_key
from curvnet.io.source import Choice, Source, make_affine, pick_index, pick_series

DICOM_SUFFIXES = (".dcm", ".ima", ".dicom")

_SAME_PLACE = 1e-3  # Millimetres.
_UNEVEN = 0.1  # How far a slice may lie off the regular grid, as a part of one step.


@dataclass(frozen=True)
class _Frame:
    """One picture: a classic file, or one of the frames of a multi-frame file."""

    path: Path
    header: Any
    index: int

    def get(self, group: str, keyword: str, default: Any = None) -> Any:
        """An attribute of the frame's own functional group, the shared one, or the file."""
        own = self.header.get("PerFrameFunctionalGroupsSequence", [])[self.index : self.index + 1]
        shared = self.header.get("SharedFunctionalGroupsSequence", [])
        items = [item for holder in (*own, *shared) for item in holder.get(group, [])]
        values = (item.get(keyword) for item in (*items, self.header))
        return next((value for value in values if value not in (None, "")), default)

    @property
    def position(self) -> np.ndarray:
        return np.array(self.get("PlanePositionSequence", "ImagePositionPatient", ()), float)

    @property
    def orientation(self) -> np.ndarray:
        """The directions along a row and down a column, as rows."""
        cosines = self.get(
            "PlaneOrientationSequence", "ImageOrientationPatient", (1, 0, 0, 0, 1, 0)
        )
        return np.array(cosines, float).reshape(2, 3)


def is_dicom(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(132)[128:] == b"DICM" or path.suffix.lower() in DICOM_SUFFIXES


def is_dicom_folder(folder: Path, pictures: int) -> bool:
    """Whether DICOM files outnumber the ``pictures``. Without any, sub-folders count too."""
    found = _dicom_files(folder, "*" if pictures else "**/*")
    return len(list(islice(found, pictures + 1))) >= max(pictures, 1)


def open_dicom(path: Path, choice: Choice) -> Source:
    frames = _choose_series(path, choice.series)
    first = frames[0]
    measures = "PixelMeasuresSequence"
    pixel = first.get(measures, "PixelSpacing", first.header.get("ImagerPixelSpacing"))
    unit = "mm" if pixel else "pixel"
    # The standard gives the distance between rows first.
    in_plane = first.orientation.T * np.array(pixel or (1, 1), float)[::-1]
    normal = np.cross(*first.orientation)
    if not all(frame.position.size == 3 for frame in frames):
        gap = first.get(measures, "SpacingBetweenSlices", first.get(measures, "SliceThickness"))
        steps = np.linalg.norm(in_plane, axis=0).tolist()
        affine = make_affine(np.array([*steps, abs(gap or (np.nan if pixel else 1))], float))
        is_film = "FrameTime" in first.header or "FrameTimeVector" in first.header
        return Source(_read_pixels(path, frames), "TYXS" if is_film else "ZYXS", affine, unit=unit)

    frames = _choose_time(path, frames, normal, choice.time)
    positions = np.array([frame.position for frame in frames])
    step, even = normal, True
    if len(frames) > 1:  # The step leaves the normal when the gantry is tilted.
        step = (positions[-1] - positions[0]) / (len(frames) - 1)
        regular = positions[0] + np.arange(len(frames))[:, None] * step
        even = np.linalg.norm(positions - regular, axis=1).max() <= _UNEVEN * np.linalg.norm(step)
    depths = np.linalg.norm(positions - positions[0], axis=1)
    if not even and len(choice.spacing) != 3:
        gaps = np.diff(depths)
        at, flag = int(gaps.argmax()), " ".join(f"{x:g}" for x in np.linalg.norm(in_plane, axis=0))
        raise FileError(
            f"{path}: a slice is missing or the slices are uneven, with {gaps[at]:g} mm after "
            f"{frames[at].path.name} and {gaps.min():g} mm elsewhere; restore it, or interpolate "
            f"with --spacing {flag} {gaps.min():g}"
        )
    pixels = _read_pixels(path, frames)
    if not even:
        pixels = _interpolate(path, pixels, depths, choice.spacing[2])
    affine = make_affine(np.column_stack([in_plane, step]), positions[0])
    return Source(pixels, "ZYXS", affine, "LPS", unit, settled="T")


def _dicom_files(folder: Path, pattern: str) -> Iterator[Path]:
    files = (file for file in folder.glob(pattern) if not file.name.startswith("."))
    return (file for file in files if file.is_file() and is_dicom(file))


def _choose_series(path: Path, chosen: str | None) -> list[_Frame]:
    """The frames of one series that share a size and an orientation, by instance number."""
    import pydicom

    groups: dict[str, list[list[_Frame]]] = defaultdict(list)
    seen = set()
    for file in sorted(_dicom_files(path, "**/*"), key=natural_key) if path.is_dir() else [path]:
        with reading(file, "DICOM"):
            header = pydicom.dcmread(file, stop_before_pixels=True, force=True)
            kind = header.file_meta.get("MediaStorageSOPClassUID") or header.get("SOPClassUID")
            if "Rows" not in header:
                if kind is None or "Image Storage" in kind.name:
                    raise FileError(f"{file}: is cut short or is not DICOM; copy it again")
                continue  # A report or an index.
            count = int(header.get("NumberOfFrames") or 1)
            _check_size(file, header, count)
            frame = _Frame(file, header, 0)
            identity = (header.get("SOPInstanceUID", file), *frame.position)
            if identity in seen:  # A second copy of a file.
                continue
            seen.add(identity)
            stacks = groups[str(header.get("SeriesInstanceUID", ""))]
            stack = next((stack for stack in stacks if _alike(stack[0], frame)), None)
            if stack is None:
                stacks.append(stack := [])
            stack.extend(_Frame(file, header, index) for index in range(count))
    if not groups:
        raise FileError(f"{path}: holds no DICOM picture; give the folder of a series")

    found, names = [], []
    for uid, stacks in groups.items():
        # Scanners put a lone overview picture into the series that it shows.
        stacks = [stack for stack in stacks if len(stack) > 1] or stacks
        for i, stack in enumerate(stacks):
            header, part = stack[0].header, f".{i + 1}" if len(stacks) > 1 else ""
            number = f"{header.get('SeriesNumber') or 0}{part}"
            names.append((number, str(header.get("SeriesDescription") or ""), uid + part))
            found.append(stack)
    frames = found[pick_series(path, names, chosen)]
    return sorted(frames, key=lambda frame: int(frame.header.get("InstanceNumber") or 0))


def _check_size(path: Path, header: Any, count: int) -> None:
    syntax = header.file_meta.get("TransferSyntaxUID")
    shape, size = (count, header.Rows, header.Columns), path.stat().st_size
    if syntax and (syntax.is_compressed or syntax.is_deflated):
        check_claim(path, shape, 1, held=10_000 * size if count < size else 0)
    else:
        check_claim(path, shape, header.BitsAllocated, held=8 * size)


def _alike(a: _Frame, b: _Frame) -> bool:
    same_size = (a.header.Rows, a.header.Columns) == (b.header.Rows, b.header.Columns)
    return same_size and np.allclose(a.orientation, b.orientation, atol=1e-3)


def _choose_time(
    path: Path, frames: list[_Frame], normal: np.ndarray, time: int | None
) -> list[_Frame]:
    """One frame for each position, in order along the normal. Repeats are time points."""
    depths = np.array([frame.position @ normal for frame in frames])
    order = np.argsort(depths)
    places = np.split(order, np.flatnonzero(np.diff(depths[order]) > _SAME_PLACE) + 1)
    counts = {len(place) for place in places}
    if len(counts) > 1:
        raise FileError(
            f"{path}: some positions have {max(counts)} slices and others {min(counts)}; "
            "restore the missing files, or keep one acquisition in the folder"
        )
    index = pick_index(path, counts.pop(), time, "--time")

    def moment(i: int) -> tuple[int, int]:
        return int(frames[i].header.get("TemporalPositionIdentifier") or 0), i

    return [frames[sorted(place, key=moment)[index]] for place in places]


def _read_pixels(path: Path, frames: list[_Frame]) -> np.ndarray:
    """The frames' real values, ``(Z, Y, X, C)``."""
    group = "PixelValueTransformationSequence"
    scales = [
        (float(f.get(group, "RescaleSlope", 1)), float(f.get(group, "RescaleIntercept", 0)))
        for f in frames
    ]
    rescaled = set(scales) != {(1, 0)}
    out, decoded, name = np.empty(0), np.empty(0), None
    for z, (frame, (slope, intercept)) in enumerate(zip(frames, scales, strict=True)):
        if frame.path != name:
            decoded, name = _decode(frame.path), frame.path
        if z == 0:
            dtype = np.dtype(np.float32) if rescaled else decoded.dtype
            check_fits(path, (len(frames), *decoded.shape[1:]), dtype.itemsize)
            out = np.empty((len(frames), *decoded.shape[1:]), dtype)
        out[z] = decoded[frame.index] * slope + intercept if rescaled else decoded[frame.index]
    return out


def _decode(path: Path) -> np.ndarray:
    """All the frames of one file as a viewer shows them, ``(N, Y, X, C)``."""
    import pydicom
    from pydicom.pixels import apply_color_lut, get_decoder

    with reading(path, "DICOM"):
        data = pydicom.dcmread(path, force=True)
        if "TransferSyntaxUID" not in data.file_meta:
            data.file_meta.TransferSyntaxUID = pydicom.uid.ImplicitVRLittleEndian
        syntax = data.file_meta.TransferSyntaxUID
        if not get_decoder(syntax).is_available:
            raise FileError(f"{path}: is compressed as {syntax.name}; run: pip install python-gdcm")
        pixels = data.pixel_array
        if data.PhotometricInterpretation == "PALETTE COLOR":
            pixels = apply_color_lut(pixels, data)
        elif data.PhotometricInterpretation == "MONOCHROME1":  # The lowest value is white.
            pixels = ~pixels if data.PixelRepresentation else 2**data.BitsStored - 1 - pixels
        count = int(data.get("NumberOfFrames") or 1)
        return pixels.reshape(count, data.Rows, data.Columns, -1)


def _interpolate(path: Path, pixels: np.ndarray, depths: np.ndarray, step: float) -> np.ndarray:
    """Slices at every ``step``, each a linear blend of its two neighbours."""
    shape = (int(depths[-1] / step + _UNEVEN) + 1, *pixels.shape[1:])
    check_fits(path, shape, 4)
    out = np.empty(shape, np.float32)
    for z, at in enumerate(np.interp(np.arange(len(out)) * step, depths, np.arange(len(depths)))):
        below = min(int(at), len(depths) - 2)
        out[z] = (below + 1 - at) * pixels[below] + (at - below) * pixels[below + 1]
    return out
