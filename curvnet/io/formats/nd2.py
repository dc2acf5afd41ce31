"""Nikon ND2, through the library nd2."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from curvnet.errors import FileError
from curvnet.io.source import (
    Box,
    Choice,
    Source,
    gather_planes,
    library,
    micrometre_affine,
    pick_position,
)


@dataclass(frozen=True)
class Nd2Array:
    """The file as ``(..., C, Y, X, S)``. The leading axes are loops, such as time or z."""

    path: Path
    shape: tuple[int, ...]
    dtype: np.dtype

    def __getitem__(self, box: Box) -> np.ndarray:
        loops, (_, height, width, colours) = self.shape[:-4], self.shape[-4:]

        def read(index: tuple[int, ...]) -> np.ndarray:
            number = int(np.ravel_multi_index(index, loops)) if loops else 0
            if number >= file.attributes.sequenceCount:  # The library would give black.
                raise FileError(
                    f"{self.path}: the recording stopped after {file.attributes.sequenceCount} of "
                    f"{math.prod(loops)} frames; choose an earlier --time or --series"
                )
            frame = file.read_frame(number)
            frame = frame.reshape(file.attributes.channelCount or 1, height, width, -1)
            if colours == 3:
                frame = frame[..., ::-1]  # Blue comes first in the file.
            else:
                frame = np.moveaxis(frame, -1, 1).reshape(self.shape[-4:])
            return frame[box[-4:]]

        with _open(self.path) as file:
            return gather_planes(box, self.dtype, read, len(loops))


def open_nd2(path: Path, choice: Choice) -> Source:
    with _open(path) as file:
        sizes, dtype, steps = dict(file.sizes), np.dtype(file.dtype), list(file.voxel_size())
        if not file.is_legacy:  # The library gives 1 for a step that is not known.
            known = [_is_measured(file.metadata, axis) for axis in range(3)]
            steps = np.multiply(steps, known).tolist()
    frame = [sizes.pop(axis, 1) for axis in "CYXS"]
    axes = "".join(axis if axis in "TZ" else "P" for axis in sizes)
    count = math.prod(n for axis, n in sizes.items() if axis not in "TZ")
    _, position = pick_position(path, [""], [count], choice.series)
    affine, unit = micrometre_affine(steps)
    array = Nd2Array(path.absolute(), (*sizes.values(), *frame), dtype)
    return Source(array, axes + "CYXS", affine, unit=unit, position=position)


def _is_measured(metadata: Any, axis: int) -> bool:
    """Whether x, y or z has a known step. In a line scan, y is time."""
    volumes = [channel.volume for channel in metadata.channels or ()]
    return any(x.axesCalibrated[axis] and x.axesInterpretation[axis] == "distance" for x in volumes)


def _open(path: Path) -> Any:
    return library(path, "nd2", "nd2").ND2File(path)
