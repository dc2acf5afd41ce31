"""Sorting DICOM files into the volumes, films and pictures that ``--series`` chooses from."""

from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from curvnet.errors import FileError, reading
from curvnet.io.formats.dicom_frames import DicomFrame, is_dicom, read_frames
from curvnet.io.pictures import natural_key
from curvnet.io.source import AS_SLICES, Choice, pick_series

UNEVEN = 0.1
"""How far a slice may lie off the regular grid, as a part of one step."""

# A file whose storage class has one of these in its name is a slice of a volume.
_VOLUME_STORAGE_CLASSES = ("CT Image", "MR Image", "Positron Emission")


def dicom_files(folder: Path, pattern: str) -> Iterator[Path]:
    files = (file for file in folder.glob(pattern) if not file.name.startswith("."))
    return (file for file in files if file.is_file() and is_dicom(file))


def choose_series(path: Path, choice: Choice) -> list[DicomFrame]:
    """The frames that belong together, by instance number."""
    as_slices = len(choice.spacing) == 3 and choice.time is None
    groups: dict[str, dict[object, list[list[DicomFrame]]]] = defaultdict(lambda: defaultdict(list))
    seen = set()
    order: dict[Path, int] = {}
    for file in _files_of(path):
        with reading(file, "DICOM"):
            frames = read_frames(file, choice.spacing[2] if as_slices else None)
            if not frames:
                continue
            header = frames[0].header
            identity = (header.get("SOPInstanceUID", file), *frames[0].position)
            if identity in seen:  # A second copy of a file.
                continue
            seen.add(identity)
            order[file] = len(order)
            is_alone = _stands_alone(frames[0], as_slices)
            whole = header.get("ConcatenationUID", file) if is_alone else None
            stacks = groups[str(header.get("SeriesInstanceUID", ""))][whole]
            for frame in frames:
                stack = next((stack for stack in stacks if _alike(stack[0], frame)), None)
                if stack is None:
                    stacks.append(stack := [])
                stack.append(frame)
    if not groups:
        raise FileError(f"{path}: holds no DICOM picture; give the folder of a series")

    found, names = [], []
    for uid, parts in groups.items():
        stacks = [x for part in parts.values() for stack in part for x in _by_stack_id(stack)]
        stacks.sort(key=lambda stack: order[stack[0].path])
        # Scanners put a lone overview picture into the series that it shows.
        stacks = [stack for stack in stacks if len(stack) > 1] or stacks
        for i, stack in enumerate(stacks):
            header, part = stack[0].header, f".{i + 1}" if len(stacks) > 1 else ""
            number = f"{header.get('SeriesNumber') or 0}{part}"
            title = str(header.get("SeriesDescription") or "")
            is_one_of_many = part and len(order) > 1 and len({x.path for x in stack}) == 1
            name = stack[0].path.name if is_one_of_many else ""
            names.append((number, f"{title} {name}".strip(), title, name, uid + part))
            found.append(stack)
    is_loose = sum(len(stack) == 1 and not stack[0].position.size for stack in found) > 1
    hint = AS_SLICES if is_loose and not as_slices else ""
    frames = found[pick_series(path, names, choice.series, hint)]
    return sorted(frames, key=lambda frame: int(frame.header.get("InstanceNumber") or 0))


def is_even(positions: np.ndarray) -> bool:
    """Whether positions ``(N, 3)`` follow each other in equal steps."""
    regular, step = np.linspace(positions[0], positions[-1], max(2, len(positions)), retstep=True)
    return bool(np.linalg.norm(positions - regular, axis=1).max() <= UNEVEN * np.linalg.norm(step))


def _files_of(path: Path) -> list[Path]:
    """A folder's files, those that a DICOMDIR lists, or the file itself."""
    import pydicom

    if path.is_dir():
        return sorted(dicom_files(path, "**/*"), key=natural_key)
    index = pydicom.dcmread(path, stop_before_pixels=True, force=True)
    records = index.get("DirectoryRecordSequence", [])
    listed = [np.atleast_1d(x.ReferencedFileID) for x in records if x.get("ReferencedFileID")]
    files = []
    for parts in listed:
        # The index has capitals, but a mounted disc may show small letters.
        options = [path.parent.joinpath(*map(case, parts)) for case in (str, str.lower)]
        files.append(next((file for file in options if file.is_file()), options[0]))
        if not files[-1].is_file():
            raise FileError(
                f"{path}: lists {files[-1]}, which is missing; copy the whole disc, "
                "or give the folder to read the files that are there"
            )
    return sorted(files, key=natural_key) or [path]


def _stands_alone(frame: DicomFrame, as_slices: bool) -> bool:
    """Whether a file is complete in itself: a film, or a picture with no sign of being a slice."""
    if frame.count > 1:
        return frame.is_film or not frame.position.size
    kind = getattr(frame.header.get("SOPClassUID"), "name", "")
    is_slice = frame.position.size or frame.gap or frame.header.get("SliceLocation") is not None
    is_slice = is_slice or frame.is_film or any(word in kind for word in _VOLUME_STORAGE_CLASSES)
    return not (is_slice or as_slices)


def _alike(a: DicomFrame, b: DicomFrame) -> bool:
    one, other = ((x.header.Rows, x.header.Columns, len(x.pixel), bool(x.tile)) for x in (a, b))
    return (
        one == other
        and np.allclose(a.orientation, b.orientation, atol=1e-3)
        and np.allclose(a.pixel, b.pixel, rtol=1e-3)
    )


def _by_stack_id(frames: list[DicomFrame]) -> list[list[DicomFrame]]:
    """Split frames by their StackID, unless together they form one evenly spaced volume."""
    stacks = defaultdict(list)
    for frame in frames:
        stacks[frame.get("FrameContentSequence", "StackID")].append(frame)
    if len(stacks) > 1 and all(frame.position.size for frame in frames):
        positions = np.array([frame.position for frame in frames])
        positions = positions[np.argsort(positions @ frames[0].normal)]
        if np.ptp(positions, axis=0).any() and is_even(positions):
            return [frames]
    return list(stacks.values())
