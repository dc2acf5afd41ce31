"""Zarr arrays, and the finest level of an OME-Zarr image."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from curvnet.errors import FileError, require
from curvnet.io.formats.npy import bare_axes
from curvnet.io.geometry import common_unit
from curvnet.io.source import Box, Choice, Source, make_affine, pick_series

_AXIS_TYPES = {"time": "T", "channel": "C"}


@dataclass(frozen=True)
class ZarrArray:
    """An array in a Zarr store on disk."""

    path: Path
    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    def __getitem__(self, box: Box) -> np.ndarray:
        return np.asarray(_open(self.path)[box])


def is_zarr(path: Path) -> bool:
    return any((path / name).is_file() for name in ("zarr.json", ".zarray", ".zgroup"))


def open_zarr(path: Path, choice: Choice) -> Source:
    place, node = path.absolute(), _open(path)
    while not hasattr(node, "shape") and not _multiscales(node):
        names = sorted(name for name in node if name not in ("OME", "labels"))
        if not names:
            raise FileError(f"{path}: this Zarr group holds no image; give the path of an array")
        chosen = choice.series if len(names) > 1 else None
        place /= names[pick_series(path, [(name,) for name in names], chosen)]
        node = _open(place)
    if not hasattr(node, "shape"):
        return _open_image(place, _multiscales(node)[0])
    array = ZarrArray(place, node.shape, node.dtype)
    labels = getattr(node.metadata, "dimension_names", None) or node.attrs.get("_ARRAY_DIMENSIONS")
    axes = "".join(str(label).upper() for label in labels or ())
    named = len(axes) == node.ndim and set("YX") <= set(axes) <= set("TCZYX")
    return Source(array, axes if named else bare_axes(path, node.shape, choice))


def _open(path: Path) -> Any:
    try:
        zarr = require("zarr", "zarr")
    except FileError as error:
        raise type(error)(f"{path}: {error}") from error
    return zarr.open(path, mode="r")


def _multiscales(group: Any) -> Any:
    """From OME-Zarr 0.5 on, the metadata lies under the key "ome"."""
    return group.attrs.get("ome", group.attrs).get("multiscales")


def _open_image(path: Path, image: dict[str, Any]) -> Source:
    level = image["datasets"][0]
    node = _open(path / level["path"])
    described = _described_axes(image, level) or list("tczyx"[-node.ndim :])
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

    # From 0.6 on, the image's own transformations lead to other worlds than its intrinsic one.
    shared = [] if "coordinateSystems" in image else image.get("coordinateTransformations", [])
    scale, shift = np.ones(node.ndim), np.zeros(node.ndim)
    for outer in [*level.get("coordinateTransformations", []), *shared]:
        for step in outer.get("transformations", [outer]):
            scale = scale * step.get("scale", 1)
            shift = shift * step.get("scale", 1) + step.get("translation", 0)
    spatial = [axes.index(axis) for axis in "XYZ" if axis in axes]
    factors, unit = common_unit([described[i].get("unit") for i in spatial])
    affine = make_affine(scale[spatial] * factors, shift[spatial] * factors)
    return Source(ZarrArray(path / level["path"], node.shape, node.dtype), axes, affine, unit=unit)


def _described_axes(image: dict[str, Any], level: dict[str, Any]) -> Any:
    if "coordinateSystems" not in image:
        return image.get("axes")
    output = level["coordinateTransformations"][0]["output"]
    name = output if isinstance(output, str) else output["name"]
    return next(system["axes"] for system in image["coordinateSystems"] if system["name"] == name)
