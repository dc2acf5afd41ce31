"""Arrays in HDF5, through h5py, with the attributes that Fiji and ilastik give them."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from curvnet.errors import FileError
from curvnet.io.formats.npy import bare_axes, named_axes
from curvnet.io.source import Box, Choice, Source, library, micrometre_affine, pick_series


@dataclass(frozen=True)
class Hdf5Array:
    """The dataset with this `name`. `shape` may be smaller than the dataset, to hide padding."""

    path: Path
    name: str
    shape: tuple[int, ...]
    dtype: np.dtype

    def __getitem__(self, box: Box) -> np.ndarray:
        with open_file(self.path) as file:
            dataset = file[self.name]
            settings, h5py = dataset.id.get_create_plist(), library(self.path, "h5py", "hdf5")
            codes = (settings.get_filter(i)[0] for i in range(settings.get_nfilters()))
            if not all(map(h5py.h5z.filter_avail, codes)):
                library(self.path, "hdf5plugin", "hdf5")  # It adds LZ4, Blosc and the like.
            return np.asarray(dataset[box])


def open_file(path: Path) -> Any:
    return library(path, "h5py", "hdf5").File(path, "r")


def open_hdf5(path: Path, choice: Choice) -> Source:
    names = []

    def note(name: str, node: Any) -> None:
        if len(getattr(node, "shape", None) or ()) >= 2 and node.dtype.kind in "biuf":
            names.append(name)

    with open_file(path) as file:
        file.visititems(note)
        if not names:
            raise FileError(f"{path}: holds no array of 2 or more axes; save the image as one")
        titles = [(str(i), name, f"/{name}") for i, name in enumerate(names)]
        # If a dataset's name is a number, --series could mean that name or an index. So only names
        # are offered.
        if any(name.isdecimal() for name in names):
            titles = [(name, "", f"/{name}") for name in names]
        dataset = file[names[pick_series(path, titles, choice.series)]]
        _check_sources(path, dataset)
        array = Hdf5Array(path.absolute(), dataset.name, dataset.shape, dataset.dtype)
        labels = [axis.label for axis in dataset.dims]
        if "axistags" in dataset.attrs:
            labels = [axis["key"] for axis in json.loads(dataset.attrs["axistags"])["axes"]]
        steps = np.ravel(dataset.attrs.get("element_size_um", ()))[::-1].tolist()
    affine, unit = micrometre_affine([*steps, 0, 0, 0][:3])
    axes = named_axes(labels, array.shape) or bare_axes(path, array.shape, choice)
    return Source(array, axes, affine, unit=unit)


def _check_sources(path: Path, dataset: Any) -> None:
    """HDF5 gives zeros for the parts of a virtual dataset whose files it cannot find."""
    for source in dataset.virtual_sources() if dataset.is_virtual else ():
        name = source.file_name
        if name != "." and not ((path.parent / name).is_file() or Path(name).is_file()):
            raise FileError(f"{path}: it needs {name}, which is missing; copy both together")
