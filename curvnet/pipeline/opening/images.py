"""A job's input image, and the parts of it that are sent to workers."""

from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from curvnet.io.pictures import as_floats
from curvnet.kernels.blocks import Box, size_of

NOTHING_FINITE = "no voxel has a finite value; export the scan again"


class Sliceable(Protocol):
    """An array of NumPy, torch, Zarr, HDF5 or any other kind that can give a box of itself."""

    @property
    def shape(self) -> tuple[int, ...]: ...
    def __getitem__(self, box: Box, /) -> ArrayLike: ...


@dataclass(frozen=True)
class Image:
    """An array ``(C, *S)`` that is read a box at a time.

    Attributes:
        data: An array-like of shape ``(C, *S)``, or a list with one of shape ``S`` per channel.
        is_picture: Its values are a picture file's, which an edge detector needs in [0, 1].
        fill: The value that replaces NaN and infinity. With None they stay.
        black_and_white: The stored values that `read` scales to 0 and 1.
    """

    data: Sliceable | list[Sliceable]
    is_picture: bool = False
    fill: float | None = None
    black_and_white: tuple[float, float] = (0, 1)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.data[0].shape if isinstance(self.data, list) else self.data.shape[1:])

    @property
    def channels(self) -> int:
        return len(self.data) if isinstance(self.data, list) else self.data.shape[0]

    @property
    def in_memory(self) -> bool:
        first = self.data[0] if isinstance(self.data, list) else self.data
        return isinstance(first, np.ndarray) or getattr(first, "in_memory", False)

    def stored(self, box: Box) -> np.ndarray:
        if isinstance(self.data, list):
            return np.stack([np.asarray(channel[box]) for channel in self.data])
        return np.array(self.data[(slice(None), *box)])

    def read(self, box: Box) -> Tensor:
        """Shape ``(1, C, *size)``, in float32."""
        stored = self.stored(box)
        values = stored.astype(np.float32, order="C", copy=False)
        if self.fill is not None and stored.dtype.kind == "f":
            values[~np.isfinite(values)] = self.fill
        if self.black_and_white != (0, 1):
            black, white = self.black_and_white
            values = (values - black) / (white - black)
        return torch.from_numpy(values)[None]

    def read_all(self) -> Tensor:
        box = tuple(slice(0, n) for n in self.shape)
        if self.is_picture:
            picture = as_floats(np.moveaxis(self.stored(box), 0, -1), "the picture")
            return torch.from_numpy(picture)[None]
        values = self.read(box)
        if not np.isfinite(values.numpy()).any():
            raise ValueError(NOTHING_FINITE)
        return values


class Part:
    """A box of an image. A worker reads it from the file, or is sent these voxels alone."""

    def __init__(self, image: Image, box: Box) -> None:
        self.image, self.box = image, box

    def read(self) -> Tensor:
        return self.image.read(self.box)

    def __reduce__(self) -> tuple[Any, ...]:
        if not self.image.in_memory:
            return Part, (self.image, self.box)
        crop = replace(self.image, data=self.image.stored(self.box))
        return Part, (crop, tuple(slice(0, n) for n in size_of(self.box)))
