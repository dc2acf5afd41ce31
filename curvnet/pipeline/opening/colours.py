"""Grey pictures of a scan in colour, each of which is worked out a box at a time."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import maximum_filter

from curvnet.frontends.filters.departure import SAMPLES, departure
from curvnet.io.pictures import luminance
from curvnet.kernels.blocks import Box, cut, widened, within
from curvnet.pipeline.opening.images import Image, Sliceable

# Without radii, polarity "any" finds lines up to this radius, in voxels of the finest spacing.
LARGEST_RADIUS = 20.0
# It ignores a departure below this share of the strong ones: shadows, gloss and the ground's grain.
# Chosen on the cables of experiments/real_fields.py.
FLOOR_SHARE = 0.2
# The flank of a line lies within this many voxels of its full height.
FLANK = 2
# The strong departures are measured in at most so many blocks, of this side in 2D and 3D.
SAMPLED_BLOCKS, BLOCK_SIDE = 9, {2: 768, 3: 96}


@dataclass(frozen=True)
class _Plane:
    array: Sliceable
    channel: int

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.array.shape[:-1])

    @property
    def in_memory(self) -> bool:
        return isinstance(self.array, np.ndarray)

    def __getitem__(self, box: Box) -> np.ndarray:
        return np.asarray(self.array[*box, slice(self.channel, self.channel + 1)])[..., 0]


def colours_last(array: Sliceable) -> list[Sliceable]:
    """The red, green and blue of an array ``(H, W, 3 or 4)``."""
    return [_Plane(array, k) for k in range(3)]


def colours_of(image: Image) -> Image:
    """The image with the colours that it was made grey from, if it has any."""
    first = image.data[0] if isinstance(image.data, list) and len(image.data) == 1 else None
    return Image([*first.colours()]) if first is not None and hasattr(first, "colours") else image


@dataclass(frozen=True)
class _Grey:
    """One channel that is made from an image's."""

    image: Image

    @property
    def shape(self) -> tuple[int, ...]:
        return self.image.shape

    @property
    def in_memory(self) -> bool:
        return self.image.in_memory


class Luminance(_Grey):
    def colours(self) -> list[Sliceable]:
        assert isinstance(self.image.data, list)
        return self.image.data

    def __getitem__(self, box: Box) -> np.ndarray:
        return luminance(np.moveaxis(self.image.stored(box), 0, -1))


@dataclass(frozen=True)
class Departure(_Grey):
    """What polarity "any" searches: how far each voxel's colour lies from its surroundings'."""

    steps: tuple[int, ...]
    floor: float = 0.0

    @classmethod
    def of(
        cls, image: Image, spacing: Sequence[float], largest: float | None, sensitivity: float
    ) -> "Departure":
        """`largest` is a radius in the unit of `spacing`."""
        width = 2 * (largest or LARGEST_RADIUS * min(spacing))
        plain = cls(
            colours_of(image), tuple(math.ceil(width / x / (SAMPLES // 2)) for x in spacing)
        )
        d = len(spacing)
        blocks = cut(image.shape, [BLOCK_SIDE[d]] * d, [0] * d)
        some = [plain[x.core].ravel() for x in blocks[:: math.ceil(len(blocks) / SAMPLED_BLOCKS)]]
        strong = np.quantile(np.nan_to_num(np.concatenate(some), posinf=0), 0.995)
        return replace(plain, floor=float(FLOOR_SHARE / sensitivity * strong))

    def __getitem__(self, box: Box) -> np.ndarray:
        wide = widened(box, [SAMPLES // 2 * step + FLANK for step in self.steps], self.shape)
        found = departure(self.image.read(wide)[0].numpy(), self.steps)
        if self.floor:
            # A line is dimmed as a whole, by its peak, so that it keeps its width.
            peak = maximum_filter(np.nan_to_num(found), 2 * FLANK + 1, mode="nearest")
            found *= (peak / np.float32(self.floor) - 1).clip(0, 1)
        return found[within(box, wide)]
