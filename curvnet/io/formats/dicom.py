"""A DICOM series or one DICOM file, whose world is LPS, in millimetres."""

from itertools import islice
from pathlib import Path

import numpy as np

from curvnet.errors import FileError, check_fits, reading
from curvnet.io.formats.dicom_frames import DicomFrame, read_frames
from curvnet.io.formats.dicom_pixels import read_pixels
from curvnet.io.formats.dicom_series import UNEVEN, choose_series, dicom_files, is_even
from curvnet.io.pictures import PICTURE_SUFFIXES, natural_key
from curvnet.io.source import AS_SLICES, Choice, Source, make_affine, pick_index

_SAME_PLACE = 1e-3  # Millimetres.


def is_dicom_folder(folder: Path, pictures: int) -> bool:
    """Whether DICOM files outnumber the ``pictures``. Without any, sub-folders count too."""
    if any((folder / name).is_file() for name in ("DICOMDIR", "dicomdir")):
        return True
    found = dicom_files(folder, "*" if pictures else "**/*")
    return len(list(islice(found, pictures + 1))) >= max(pictures, 1)


def list_dicom_pictures(folder: Path) -> list[Path]:
    """The DICOM files directly in a folder, in natural order, except reports and indices."""

    def has_picture(file: Path) -> bool:
        try:
            with reading(file, "DICOM"):
                return bool(read_frames(file))
        except FileError:  # Keep it, so that reading it later reports the error.
            return True

    files = (x for x in dicom_files(folder, "*") if x.suffix.lower() not in PICTURE_SUFFIXES)
    return sorted(filter(has_picture, files), key=natural_key)


def open_dicom(path: Path, choice: Choice) -> Source:
    frames = choose_series(path, choice)
    first = frames[0]
    unit = "mm" if first.pixel else "pixel"
    in_plane = first.orientation.T * (first.pixel or (1, 1))
    if not all(frame.position.size for frame in frames):
        steps = np.linalg.norm(in_plane, axis=0).tolist()
        affine = make_affine(np.array([*steps, abs(first.gap or (np.nan if first.pixel else 1))]))
        axes = "TYXS" if first.is_film else "ZYXS"
        return Source(read_pixels(path, frames), axes, affine, unit=unit)

    frames = _choose_time(path, frames, choice.time)
    positions = np.array([frame.position for frame in frames])
    step, even = first.normal, is_even(positions)
    if len(frames) > 1:  # With a tilted gantry, the step is not along the normal.
        step = (positions[-1] - positions[0]) / (len(frames) - 1)
    depths = np.linalg.norm(positions - positions[0], axis=1)
    if not even and len(choice.spacing) != 3:
        gaps = np.diff(depths)
        at, flag = int(gaps.argmax()), " ".join(f"{x:g}" for x in np.linalg.norm(in_plane, axis=0))
        raise FileError(
            f"{path}: a slice is missing or the slices are uneven, with {gaps[at]:g} mm after "
            f"{frames[at].path.name} and {gaps.min():g} mm elsewhere; restore it, or interpolate "
            f"with --spacing {flag} {gaps.min():g}"
        )
    pixels = read_pixels(path, frames)
    if not even:
        pixels = _interpolate(path, pixels, depths, choice.spacing[2])
    affine = make_affine(np.column_stack([in_plane, step]), positions[0])
    return Source(pixels, "ZYXS", affine, "LPS", unit, settled="T")


def _choose_time(path: Path, frames: list[DicomFrame], time: int | None) -> list[DicomFrame]:
    """One frame for each position, in order along the normal. Repeats are time points."""
    normal = frames[0].normal
    depths = np.array([frame.position @ normal for frame in frames])
    order = np.argsort(depths)
    places = np.split(order, np.flatnonzero(np.diff(depths[order]) > _SAME_PLACE) + 1)
    counts = {len(place) for place in places}
    if len(counts) > 1:
        raise FileError(
            f"{path}: some positions have {max(counts)} slices and others {min(counts)}; "
            "restore the missing files, or keep one acquisition in the folder"
        )
    may_be_slices = len(places) == 1 and frames[0].shares_a_position and time is None
    index = pick_index(path, counts.pop(), time, "--time", AS_SLICES * may_be_slices)

    def moment(i: int) -> tuple[int, int]:
        return int(frames[i].header.get("TemporalPositionIdentifier") or 0), i

    return [frames[sorted(place, key=moment)[index]] for place in places]


def _interpolate(path: Path, pixels: np.ndarray, depths: np.ndarray, step: float) -> np.ndarray:
    """Slices at every ``step``, each a linear blend of its two neighbours."""
    shape = (int(depths[-1] / step + UNEVEN) + 1, *pixels.shape[1:])
    check_fits(path, shape, 4)
    out = np.empty(shape, np.float32)
    for z, at in enumerate(np.interp(np.arange(len(out)) * step, depths, np.arange(len(depths)))):
        below = min(int(at), len(depths) - 2)
        out[z] = (below + 1 - at) * pixels[below] + (at - below) * pixels[below + 1]
    return out
