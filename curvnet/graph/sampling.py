"""The image around a graph's points, read a block at a time."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import grid_sample

from curvnet.kernels.blocks import Box, size_of

BLOCK_SIDE = {2: 1024, 3: 128}
POINTS_AT_ONCE = 8192

Sample = Callable[[np.ndarray], np.ndarray]
"""Interpolates the image at positions ``(..., D)``. Outside it, the nearest voxel is used."""


@dataclass(frozen=True)
class ImageSampler:
    """Access to an image with bright structures, which need not fit in memory.

    Positions are in units of its finest spacing.

    Attributes:
        read: Takes a box and a label's number, and gives that box of the image. For a mask it gives
            only the object with that number. For an image the number is ignored.
        stretch: The spacing divided by its smallest value.
    """

    read: Callable[[Box, int], np.ndarray]
    shape: tuple[int, ...]
    stretch: np.ndarray
    is_mask: bool = False

    @classmethod
    def of(cls, image: Tensor, spacing: Sequence[float]) -> "ImageSampler":
        def read(box: Box, _: int) -> np.ndarray:
            return image[box].float().numpy(force=True)

        return cls(read, tuple(image.shape), np.array(spacing) / min(spacing))

    @classmethod
    def blank(cls, shape: tuple[int, ...], stretch: np.ndarray) -> "ImageSampler":
        return cls(lambda box, _: np.zeros(size_of(box)), shape, stretch)

    def at(self, points: np.ndarray) -> np.ndarray:
        values = np.zeros(len(points), np.float32)
        for group, sample in self.around(points, np.zeros(len(points)), None):
            values[group] = sample(points[group])
        return values

    def around(
        self, points: np.ndarray, reach: np.ndarray, label: np.ndarray | None
    ) -> Iterator[tuple[np.ndarray, Sample]]:
        """Yield groups of nearby points, as indices, each with a function to sample the image.

        That function is valid within `reach` of the group's points.
        """
        for group, box in self.boxes(points, reach, label):
            sample = self.sampled(box, 0 if label is None else int(label[group[0]]))
            for start in range(0, len(group), POINTS_AT_ONCE):
                yield group[start : start + POINTS_AT_ONCE], sample

    def boxes(
        self, points: np.ndarray, reach: np.ndarray, label: np.ndarray | None = None, side: int = 0
    ) -> Iterator[tuple[np.ndarray, Box]]:
        """The points in each block of the image, as indices, and a box that holds their `reach`."""
        label = np.zeros(len(points), int) if label is None else label
        side = side or BLOCK_SIDE[len(self.shape)]
        keys = np.c_[label, (points / self.stretch // side).astype(int)]
        order = np.lexsort(keys.T)
        cuts = np.flatnonzero(np.diff(keys[order], axis=0).any(1)) + 1
        for group in np.split(order, cuts) if len(order) else ():
            low = (points[group] - reach[group, None]).min(0) / self.stretch
            high = (points[group] + reach[group, None]).max(0) / self.stretch + 2
            low = low.astype(int).clip(0, np.array(self.shape) - 1)
            high = high.astype(int).clip(low + 1, self.shape)
            yield group, tuple(map(slice, low.tolist(), high.tolist()))

    def block(self, box: Box, number: int = 0) -> np.ndarray:
        """A box of the image as floats, all of them finite."""
        image = np.array(self.read(box, number), np.float32)
        if not (finite := np.isfinite(image)).all():
            image[~finite] = np.median(image[finite]) if finite.any() else 0
        return image

    def sampled(self, box: Box, number: int = 0) -> Sample:
        corner = np.array([span.start for span in box])
        return partial(_sample, torch.from_numpy(self.block(box, number)), corner, self.stretch)


def _sample(image: Tensor, corner: np.ndarray, stretch: np.ndarray, at: np.ndarray) -> np.ndarray:
    sizes, d = np.array(image.shape), image.ndim
    grid = torch.from_numpy(at.reshape(-1, d))
    scale, shift = 2 / (stretch * sizes), (1 - 2 * corner) / sizes - 1
    grid = torch.from_numpy(shift).addcmul(grid, torch.from_numpy(scale)).float().flip(1)
    grid = grid.view(1, *[1] * (d - 1), len(grid), d)
    values = grid_sample(image[None, None], grid, padding_mode="border", align_corners=False)
    return values.numpy().reshape(at.shape[:-1])
