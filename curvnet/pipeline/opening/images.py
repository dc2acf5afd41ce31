"""A job's input image, and the parts of it that are sent to workers."""

from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from curvnet.io.pictures import as_floats
from curvnet.kernels.blocks import Box, whole_of, within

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

    def only(self, box: Box) -> "Image":
        """An image to send to a worker. Of one in memory it holds just this box."""
        if not self.in_memory:
            return self
        return replace(self, data=_Crop(self.stored(box), box, (self.channels, *self.shape)))

    def read_all(self) -> Tensor:
        box = whole_of(self.shape)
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
        return Part, (self.image.only(self.box), self.box)


@dataclass(frozen=True)
class _Crop:
    """The `values` in a box of an array ``(C, *S)``. Beyond the box, its border repeats."""

    values: np.ndarray
    box: Box
    shape: tuple[int, ...]

    def __getitem__(self, key: Box) -> np.ndarray:
        part, ends = self.values[key[0]], [(0, 0)]
        for axis, span in enumerate(within(key[1:], self.box), 1):
            count, last = span.stop - span.start, part.shape[axis] - 1
            low, high = (min(max(x, 0), last) for x in (span.start, span.stop - 1))
            part, before = (
                part[(slice(None),) * axis + (slice(low, high + 1),)],
                max(low - span.start, 0),
            )
            before = min(before, count - part.shape[axis])
            ends.append((before, count - part.shape[axis] - before))
        return np.pad(part, ends, "edge") if np.any(ends) else part
