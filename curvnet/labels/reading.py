"""Images and their labels, read from files or arrays and checked against each other."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch
from numpy.typing import ArrayLike
from scipy import ndimage
from torch import Tensor

from curvnet.errors import FileError, PathLike
from curvnet.fields import as_array, spacing_of
from curvnet.frontends.base import channels_last_advice
from curvnet.graph.graph import Graph
from curvnet.graph.masks.centre_lines import labels_of
from curvnet.io.atomic import suffix_of
from curvnet.io.formats.zarr import is_zarr
from curvnet.io.geometry import Geometry
from curvnet.io.labels import pair_files
from curvnet.io.lazy import open_file
from curvnet.io.pictures import PICTURE_SUFFIXES, TIFF_SUFFIXES, as_floats, read_picture
from curvnet.io.tracings import (
    check_not_inverted,
    check_on_scan,
    mask_on,
    swc_on,
)
from curvnet.labels.example import Example

Files = tuple[Path, Path, Path | None, Path | None]
"""An image, its label, and the masks of what to ignore and of what counts."""


@dataclass(frozen=True)
class Reader:
    """Reads images as ``curvnet vessels`` and ``curvnet edges`` will. See `PairedFolders`."""

    task: str = "vessels"
    colour: bool = False
    channel: int | None = None
    spacing: Sequence[float] | None = None
    """As x, y[, z]."""
    swc_in_voxels: bool = False
    time: int | None = None
    series: str | None = None

    def read(self, files: Sequence[Files]) -> Iterator[Example]:
        """Yield each image with its label. At the end, one error names every file at fault."""
        faults: list[str] = []
        names: dict[int, list[str]] = {2: [], 3: []}
        for one in files:
            try:
                example = self._read_one(*one)
            except FileError as error:
                faults.append(str(error))
            else:
                names[len(example.spacing)].append(example.name)
                yield example
        if all(names.values()):
            fewer = 2 if len(names[2]) < len(names[3]) else 3
            faults.append(f"{', '.join(names[fewer])}: {fewer}D, unlike the others; use one kind")
        _raise_if_any(faults)

    def read_alike(self, files: Sequence[Files]) -> list[Example]:
        """All of them, with the same number of channels."""
        examples = list(self.read(files))
        if len({len(x.image) for x in examples}) < 2:
            return examples
        if self.task == "edges":
            return [replace(x, image=x.image.expand(3, -1, -1).contiguous()) for x in examples]
        return replace(self, colour=False).read_alike(files)

    def _read_one(
        self, path: Path, label: Path, ignore: Path | None, within: Path | None
    ) -> Example:
        image, geometry = self._image(path)
        ignored = np.zeros(geometry.shape, bool)
        if ignore:
            ignored |= mask_on(ignore, path.name, geometry)
        if within:
            ignored |= ~mask_on(within, path.name, geometry)
        if not np.isfinite(image).all(0).any():
            raise FileError(f"{path}: no voxel has a finite value; export the scan again")
        pixels, unknown = _fill_unknown(image, to_unit_range=self.task == "vessels")
        marked = self._label(label, path, geometry)
        return Example(path.name, pixels, geometry.spacing, marked, ignored | unknown, self.task)

    def _image(self, path: Path) -> tuple[np.ndarray, Geometry]:
        if self.task == "edges":
            picture = _picture(path)
            return picture, Geometry(picture.shape[1:])
        scan = open_file(
            path, spacing=self.spacing, channel=self.channel, time=self.time, series=self.series
        )
        is_picture = scan.data.ndim == 2 and suffix_of(path) in PICTURE_SUFFIXES
        if self.colour and self.channel is None and is_picture:
            picture = _picture(path)
            if picture.shape == (3, *scan.data.shape):
                return picture, scan.geometry
        return scan.data.searchable()[...].astype(np.float32)[None], scan.geometry

    def _label(self, label: Path, path: Path, geometry: Geometry) -> np.ndarray | Graph:
        if suffix_of(label) == ".swc":
            return swc_on(label, path.name, geometry, self.swc_in_voxels)
        mask = check_not_inverted(mask_on(label, path.name, geometry), label)
        is_edges = self.task == "edges"
        if is_edges and ndimage.binary_erosion(mask, iterations=3).sum() > 0.3 * mask.sum():
            raise FileError(f"{label}: holds filled regions; for edges, give their outlines")
        return mask


def _picture(path: Path) -> np.ndarray:
    """As `read_picture`, but with NaN where the file declares that it holds no data."""
    if suffix_of(path) in TIFF_SUFFIXES:
        with suppress(FileError):  # Not every picture can be opened as a scan.
            data = open_file(path).data.searchable()
            if data.with_gaps and data.ndim == 2:
                values = np.stack([plane[...] for plane in data.colours()], -1)
                return np.where(np.isnan(values).any(-1), np.nan, as_floats(values, str(path)))
    return read_picture(path)


def paired(
    images: PathLike, labels: PathLike, ignore: PathLike | None, within: PathLike | None
) -> list[Files]:
    """Match images with their labels and masks, given as single files or as folders.

    If `ignore` or `within` is a single file, it is used for every image.
    """
    faults, partners = [], []
    for other in (labels, ignore, within):
        if other is not None and not Path(other).exists():
            faults.append(f"{other}: no such folder or file; check the path")
        elif other is not None and _is_folder(other) and _is_folder(labels):
            try:
                partners.append(dict(pair_files(images, other)))
            except FileError as error:
                faults.append(str(error))
        else:
            partners.append({Path(images): other and Path(other)})  # type: ignore[dict-item]
    _raise_if_any(faults)
    return [
        (path, label, *(some.get(path, some.get(Path(images))) for some in partners[1:]))  # type: ignore[misc]
        for path, label in partners[0].items()
    ]


def from_arrays(
    name: str,
    image: ArrayLike,
    label: ArrayLike | Graph,
    within: ArrayLike | None,
    spacing: Sequence[float] | None,
) -> Example:
    """An image of shape ``S``, with a mask or a graph. The spacing is in array order."""
    values = as_array(image)
    if values.dtype.kind not in "biuf":
        raise TypeError(f"{name} is a {type(image).__name__}: pass a path or an array of numbers")
    if values.ndim not in (2, 3) or (spacing is None and channels_last_advice(values.shape)):
        raise ValueError(
            f"{name} has shape {values.shape}: pass one channel, as (H, W) or (Z, H, W)"
        )
    if not np.isfinite(values).any():
        raise ValueError(f"{name} has no finite value: pass another")
    geometry = Geometry(values.shape, spacing_of(spacing, values.ndim))

    def mask(role: str, given: ArrayLike) -> np.ndarray:
        marked = labels_of(f"the {role} of {name}", given) != 0
        if marked.shape != values.shape:
            raise ValueError(f"the {role} of {name} has shape {marked.shape}: pass {values.shape}")
        return marked

    if isinstance(label, Graph):
        check_on_scan(label, f"the label of {name}", name, geometry, "at index × spacing")
    else:
        label = check_not_inverted(mask("label", label), f"the label of {name}")
    grey, unknown = _fill_unknown(values.astype(np.float32)[None], to_unit_range=True)
    ignore = unknown if within is None else unknown | ~mask("region", within)
    return Example(name, grey, geometry.spacing, label, ignore)


def _fill_unknown(image: np.ndarray, to_unit_range: bool) -> tuple[Tensor, np.ndarray]:
    """Fill the pixels that are NaN or infinite with the median. Also return where they were."""
    known = np.isfinite(image).all(0)
    if not known.all():
        image[:, ~known] = np.median(image[:, known])
    if to_unit_range:
        image = (image - image.min()) / (np.ptp(image) or 1)
    return torch.from_numpy(image), ~known


def _is_folder(path: PathLike) -> bool:
    return Path(path).is_dir() and not is_zarr(Path(path))


def _raise_if_any(faults: Sequence[str]) -> None:
    if faults:
        raise FileError(" | ".join(dict.fromkeys(faults)))
