"""Leica LIF, through liffile."""

import logging
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from curvnet.errors import FileError
from curvnet.io.geometry import METRES, unit_name, unit_ratio
from curvnet.io.source import (
    Box,
    Choice,
    Source,
    gather_planes,
    library,
    micrometre_affine,
    pick_position,
)

# The wavelengths of emission and of excitation are channels. Tiles, angles and loops are places.
_LETTERS = {**{x: x for x in "TCSZYX"}, "λ": "C", "Λ": "C"}

logging.getLogger("liffile").addHandler(logging.NullHandler())


@dataclass(frozen=True)
class LifArray:
    """One of a file's images, with its axes as they are stored."""

    path: Path
    number: int
    shape: tuple[int, ...]
    dtype: np.dtype

    def __getitem__(self, box: Box) -> np.ndarray:
        with _open(self.path) as file:
            image = _images(self.path, file)[self.number]
            if "S" not in image.dims:
                return np.array(image.asarray(out="memmap")[box])
            # To put colours in order, the library must read whole pictures.
            leading = len(box) - len(image.frames.frame_dims)

            def read(index: tuple[int, ...]) -> np.ndarray:
                return image.frame(**dict(zip(image.dims, index, strict=False)))[box[leading:]]

            return gather_planes(box, self.dtype, read, leading)


def open_lif(path: Path, choice: Choice) -> Source:
    with _open(path) as file:
        images = _images(path, file)
        if not images:
            raise FileError(f"{path}: holds no image; export one from LAS X as TIFF")
        counts = [math.prod(n for x, n in i.sizes.items() if _letter(x) == "P") for i in images]
        number, position = pick_position(path, [x.path for x in images], counts, choice.series)
        image = images[number]
        array = LifArray(path.absolute(), number, image.shape, image.dtype)
        axes = "".join(map(_letter, image.dims))
        if "S" in axes and image.sizes["S"] != 3:
            axes = axes.replace("S", "C")
        affine, unit = micrometre_affine([_step(image, axis) for axis in "XYZ"])
    if "Y" not in axes:  # A section in x and z is a picture that stands upright in the world.
        axes, affine = axes.replace("Z", "Y"), affine[:, [0, 2, 1, 3]]
    return Source(array, axes, affine, unit=unit, position=position)


def _open(path: Path) -> Any:
    return library(path, "liffile", "lif").LifFile(path)


def _images(path: Path, file: Any) -> list[Any]:
    """The file's images, except lifetime imaging's photon counts, which liffile cannot decode."""
    return [x for x in file.images if isinstance(x, library(path, "liffile", "lif").LifImage)]


def _letter(name: str) -> str:
    return _LETTERS.get(name[0], "P")


def _step(image: Any, axis: str) -> float:
    """The spacing along an axis in micrometres, or 0 if it is not known."""
    notes = image.xml_element.find(
        f"./Data/Image//DimensionDescription[@DimID='{'XYZ'.index(axis) + 1}']"
    )
    unit = unit_name(None if notes is None else notes.get("Unit"))
    if axis not in image.coords or unit not in METRES:
        return 0
    return float(np.diff(image.coords[axis]).mean()) * unit_ratio(unit, "um")
