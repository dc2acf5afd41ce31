"""Zarr arrays and OME-Zarr images, in a folder or a zip file."""

import zipfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from curvnet.errors import FileError
from curvnet.io.formats.npy import bare_axes, named_axes
from curvnet.io.pictures import natural_key
from curvnet.io.source import Box, Choice, Source, library, measured_affine, pick_series

_Parts = tuple[str, ...]

_AXIS_TYPES = {"time": "T", "channel": "C"}
_METADATA_FILES = ("zarr.json", ".zarray", ".zgroup")


@dataclass(frozen=True)
class ZarrArray:
    """The array at `inner` in a Zarr store on disk."""

    path: Path
    inner: str
    shape: tuple[int, ...]
    dtype: np.dtype

    def __getitem__(self, box: Box) -> np.ndarray:
        with _opened(self.path, self.inner) as node:
            return np.asarray(node[box])


def is_zarr(path: Path) -> bool:
    if path.suffix.lower() in (".zip", ".ozx", ".zarr") and zipfile.is_zipfile(path):
        return _root_in_zip(path) is not None
    return any((path / name).is_file() for name in _METADATA_FILES)


def open_zarr(path: Path, choice: Choice) -> Source:
    with _opened(path, "" if path.is_dir() else _root_in_zip(path) or "") as root:
        node = _choose_image(path, root, choice.series)
        if hasattr(node, "shape"):
            image, level = _level_of(path, node.path) or ({}, {})
        else:
            image = _ome_metadata(node)["multiscales"][0]
            level = image["datasets"][0]
            node = node[level["path"]]
        array = ZarrArray(path.absolute(), node.path, node.shape, node.dtype)
        if image:
            return _described(array, image, level)
        labels = getattr(node.metadata, "dimension_names", None)
        axes = named_axes(labels or node.attrs.get("_ARRAY_DIMENSIONS") or (), node.shape)
    return Source(array, axes or bare_axes(path, node.shape, choice))


@contextmanager
def _opened(path: Path, inner: str) -> Iterator[Any]:
    zarr = library(path, "zarr", "zarr")
    if path.is_dir():
        yield zarr.open(path, path=inner, mode="r")
    else:
        with closing(zarr.storage.ZipStore(path, mode="r")) as store:
            yield zarr.open(store, path=inner, mode="r")


def _root_in_zip(path: Path) -> str | None:
    """Where the store begins. A folder that was zipped whole keeps its name inside."""
    with zipfile.ZipFile(path) as archive:
        names = [PurePosixPath(x) for x in archive.namelist() if x.endswith(_METADATA_FILES)]
    folders = [name.parent.parts for name in names if name.name in _METADATA_FILES]
    if not folders:
        return None
    roots = {parts for parts in folders if len(parts) == min(map(len, folders))}
    if len(roots) > 1:
        raise FileError(f"{path}: holds {len(roots)} Zarr stores; unzip it, and give one of them")
    return "/".join(roots.pop())


def _ome_metadata(group: Any) -> Any:
    """From OME-Zarr 0.5 on, the metadata lies under the key "ome"."""
    return group.attrs.get("ome", group.attrs)


def _images(node: Any, trail: _Parts = (), forks: _Parts = ()) -> Iterator[tuple[str, _Parts]]:
    """Yield the path of each image below a node, and the parts of that path that had siblings."""
    if hasattr(node, "shape") or _ome_metadata(node).get("multiscales"):
        yield "/".join(trail), forks
        return
    names = [well["path"] for well in _ome_metadata(node).get("plate", {}).get("wells", [])]
    names = names or [name for name in node if name not in ("OME", "labels")]
    for name in sorted(names, key=natural_key):
        yield from _images(node[name], (*trail, name), forks + (name,) * (len(names) > 1))


def _choose_image(path: Path, root: Any, chosen: str | None) -> Any:
    """The image that `chosen` names: by its path, the distinguishing part of that, or its well."""
    if chosen and not hasattr(root, "shape") and "/" in chosen and chosen in root:
        found = list(_images(root[chosen], (chosen.strip("/"),)))  # A plate is slow to walk.
    else:
        found = list(_images(root))
    if not found:
        raise FileError(f"{path}: this Zarr group holds no image; give the path of an array")
    names = []
    for trail, forks in found:
        well = "".join(trail.split("/")[:2]) if "plate" in _ome_metadata(root) else ""
        last = {fork.rpartition("/")[2] for fork in forks}
        names.append((trail, "", "/".join(forks), well, *(last if len(last) == 1 else ())))
    trail = found[pick_series(path, names, chosen if len(found) > 1 else None)][0]
    return root[trail] if trail else root


def _level_of(path: Path, inner: str) -> tuple[dict[str, Any], dict[str, Any]] | None:
    """If this array is one resolution level of an OME image, the metadata of both.

    That metadata lies in one of the groups above the array.
    """
    place = path.resolve() / inner
    for above in place.parents:
        if path.is_dir() and is_zarr(above):
            store, group = above, ""
        elif not path.is_dir() and above.is_relative_to(
            path.resolve() / (_root_in_zip(path) or "")
        ):
            store, group = path, "/".join(above.relative_to(path.resolve()).parts)
        else:
            continue
        with _opened(store, group) as node:
            for image in _ome_metadata(node).get("multiscales") or ():
                for level in image["datasets"]:
                    if above / level["path"] == place:
                        return image, level
    return None


def _described(array: ZarrArray, image: dict[str, Any], level: dict[str, Any]) -> Source:
    ndim = len(array.shape)
    described = _described_axes(image, level) or list("tczyx"[-ndim:])
    described = [{"name": axis} if isinstance(axis, str) else axis for axis in described]
    axes = "".join(
        axis["name"].upper()
        if axis["name"].upper() in tuple("TCZYX")
        else _AXIS_TYPES.get(axis.get("type"), "Q")
        for axis in described
    )
    spaces = [i for i, axis in enumerate(described) if axis.get("type") == "space"]
    if "X" not in axes:  # Spatial axes may have any names, and come in z, y, x order.
        letters = dict(zip(spaces[::-1], "XYZ", strict=False))
        axes = "".join(letters.get(i, axis) for i, axis in enumerate(axes))

    # From OME-Zarr 0.6 on, the image's transformations lead to other coordinate systems. Only those
    # of the level apply to its own.
    shared = [] if "coordinateSystems" in image else image.get("coordinateTransformations", [])
    scale, shift = np.ones(ndim), np.zeros(ndim)
    for outer in [*level.get("coordinateTransformations", []), *shared]:
        for step in outer.get("transformations", [outer]):
            scale = scale * step.get("scale", 1)
            shift = shift * step.get("scale", 1) + step.get("translation", 0)
    spatial = [axes.index(axis) for axis in "XYZ" if axis in axes]
    units = [described[i].get("unit") for i in spatial]
    affine, unit = measured_affine(scale[spatial], units, shift[spatial])
    return Source(array, axes, affine, unit=unit)


def _described_axes(image: dict[str, Any], level: dict[str, Any]) -> Any:
    if "coordinateSystems" not in image:
        return image.get("axes")
    output = level["coordinateTransformations"][0]["output"]
    name = output if isinstance(output, str) else output["name"]
    return next(system["axes"] for system in image["coordinateSystems"] if system["name"] == name)
