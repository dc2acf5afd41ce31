"""Zeiss CZI, through pylibCZIrw, which lays the tiles of a mosaic at their places."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from curvnet.errors import FileError
from curvnet.io.source import (
    Box,
    Choice,
    Source,
    gather_planes,
    library,
    micrometre_affine,
    pick_index,
    pick_series,
)

_TYPES = {"8": "u1", "24": "u1", "16": "u2", "48": "u2", "32Float": "f4", "96Float": "f4"}

_Plane = dict[str, int]


@dataclass(frozen=True)
class CziArray:
    """One channel of one scene, ``(T, Z, Y, X, S)``.

    Attributes:
        planes: The file's coordinates of each time point and slice that it holds.
        corner: The scene's first x and y.
    """

    path: Path
    planes: dict[tuple[int, ...], _Plane]
    corner: tuple[int, int]
    shape: tuple[int, ...]
    dtype: np.dtype

    def __getitem__(self, box: Box) -> np.ndarray:
        (rows, columns, colours), (left, top) = box[2:], self.corner
        size = columns.stop - columns.start, rows.stop - rows.start
        region = left + columns.start, top + rows.start, *size

        def read(index: tuple[int, ...]) -> np.ndarray:
            if index not in self.planes:  # The library would give black.
                raise FileError(
                    f"{self.path}: slice {index[1]} of time point {index[0]} was not recorded; "
                    "choose another --time or --channel, or save the recorded part from ZEN"
                )
            plane = self.planes[index]
            blue_first = file.read(roi=region, plane=plane, scene=plane.get("S"))
            return blue_first[..., ::-1][..., colours]

        with _open(self.path) as file:
            return gather_planes(box, self.dtype, read, 2)


def open_czi(path: Path, choice: Choice) -> Source:
    blocks: list[tuple[_Plane, tuple[int, ...], str]] = []

    def note(_: int, block: Any) -> bool:
        rectangle = block.logicalRect
        corners = rectangle.x, rectangle.y, rectangle.x + rectangle.w, rectangle.y + rectangle.h
        blocks.append((block.coordinate.to_dict(), corners, block.pixelType.name))
        return True

    with _open(path) as file:
        file.enumerate_subblocks_subset(note, only_layer0=True)
        notes = ElementTree.fromstring(file.raw_metadata)
    if not blocks:
        raise FileError(f"{path}: holds no image at full size; export it from ZEN as OME-TIFF")

    def values(letter: str) -> list[int]:
        return sorted({plane.get(letter, 0) for plane, *_ in blocks})

    # Scenes, and such things as the views and the two lamps of a light sheet, are series.
    letters = sorted({x for plane, *_ in blocks for x in plane} - set("CTZ"), key="SVIRHB".find)
    letters = [letter for letter in letters if len(values(letter)) > 1]
    keys = [tuple(plane.get(x, 0) for x in letters) for plane, *_ in blocks]
    scenes = {x.get("Index"): x.get("Name", "") for x in notes.iterfind(".//Scenes/Scene")}
    names = []
    for i, key in enumerate(series := sorted(set(keys))):
        title = "_".join(f"{x}{n}" for x, n in zip(letters, key, strict=True))
        names.append((str(i), (letters == ["S"] and scenes.get(str(key[0]))) or title))
    chosen = series[pick_series(path, names, choice.series)]
    blocks = [block for block, key in zip(blocks, keys, strict=True) if key == chosen]

    corners = np.array([corners for _, corners, _ in blocks])
    (left, top), (right, bottom) = corners[:, :2].min(0).tolist(), corners[:, 2:].max(0).tolist()
    times, depths, channels = values("T"), values("Z"), values("C")
    if len(channels) > 1:  # Each may have its own type of pixel.
        channel = channels[pick_index(path, len(channels), choice.channel, "--channel")]
        blocks = [block for block in blocks if block[0]["C"] == channel]
    planes: dict[tuple[int, ...], _Plane] = {
        (x.get("T", 0) - times[0], x.get("Z", 0) - depths[0]): x for x, *_ in blocks
    }
    kind = blocks[0][2]
    counts = times[-1] - times[0] + 1, depths[-1] - depths[0] + 1
    shape = *counts, bottom - top, right - left, 3 if kind.startswith("Bgr") else 1
    dtype = np.dtype(_TYPES[kind.removeprefix("Bgr").removeprefix("Gray")])
    metres = (notes.findtext(f".//Scaling/Items/Distance[@Id='{x}']/Value") for x in "XYZ")
    affine, unit = micrometre_affine([1e6 * float(step or 0) for step in metres])
    array = CziArray(path.absolute(), planes, (left, top), shape, dtype)
    return Source(array, "TZYXS", affine, unit=unit, settled="C" * (len(channels) > 1))


def _open(path: Path) -> Any:
    return library(path, "pylibCZIrw.czi", "czi").open_czi(str(path))
