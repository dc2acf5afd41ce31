"""Imaris 5, which is HDF5 with a dataset for each resolution, time point and channel."""

import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from curvnet.errors import FileError, check_header_size
from curvnet.io.formats.hdf5 import Hdf5Array, open_file
from curvnet.io.geometry import unit_name
from curvnet.io.pictures import natural_key
from curvnet.io.source import Choice, Source, library, make_affine, pick_index, pick_series


def open_imaris(path: Path, choice: Choice) -> Source:
    if not library(path, "h5py", "hdf5").is_hdf5(path):
        raise FileError(f"{path}: is not in the format of Imaris 5; save it again from Imaris")
    with open_file(path) as file:
        names = _members(file, r"DataSet\d*")
        if not names:
            raise FileError(f"{path}: holds no Imaris image; if it is plain HDF5, name it .h5")
        name = names[pick_series(path, [(str(i), x) for i, x in enumerate(names)], choice.series)]
        group = file[name]["ResolutionLevel 0"]
        for word, chosen, flag in (
            ("TimePoint", choice.time, "--time"),
            ("Channel", choice.channel, "--channel"),
        ):
            members = _members(group, rf"{word} \d+")
            group = group[members[pick_index(path, len(members), chosen, flag)]]
        notes = _texts(file[name.replace("DataSet", "DataSetInfo")]["Image"]) | _texts(group)
        # The dataset is padded to whole chunks.
        sizes = [int(notes.get(f"ImageSize{axis}") or notes[axis]) for axis in "XYZ"]
        data = group["Data"]
        shape = tuple(sizes[::-1])
        check_header_size(path, sizes, 1, held=0 if np.greater(shape, data.shape).any() else np.inf)
        # Its file may be another one, to which this one links.
        array = Hdf5Array(Path(data.file.filename).absolute(), data.name, shape, data.dtype)
    # The extents reach to the outer walls of the voxels.
    low, high = (
        np.array([float(notes[f"Ext{end}{i}"]) for i in range(3)]) for end in ("Min", "Max")
    )
    steps = (high - low) / sizes
    affine = make_affine(steps, low + steps / 2)
    return Source(array, "ZYX", affine, unit=unit_name(notes.get("Unit") or "um"), settled="CT")


def _members(group: Any, pattern: str) -> list[str]:
    return sorted((name for name in group if re.fullmatch(pattern, name)), key=natural_key)


def _texts(node: Any) -> dict[str, str]:
    """Imaris writes each attribute as an array of single bytes."""

    def text(value: ArrayLike) -> str:
        if np.asarray(value).dtype.kind != "S":
            return "".join(map(str, np.ravel(value)))
        letters = np.asarray(value).tobytes().rstrip(b"\0")
        try:
            return letters.decode()
        except UnicodeDecodeError:
            return letters.decode("latin-1")

    return {name: text(value) for name, value in node.attrs.items()}
