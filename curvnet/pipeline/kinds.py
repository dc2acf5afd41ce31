"""Tell a mask and a label image from an image, by their values."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from curvnet.kernels.blocks import Box, cut
from curvnet.pipeline.images import Image

KINDS = ("image", "mask", "labels")
# So many voxels are read at a time.
PART = 1 << 22
# In a label image, at most this share of the ways in from the ground meets two values at once. The
# rim of a drawn or a thresholded image rises in steps.
STEPPED = 0.25
# So many changes of value are enough to call a scan an image, without reading the rest.
PLENTY = 20_000


class Content(NamedTuple):
    kind: str
    values: tuple[Any, ...] = ()
    """A mask's two, the lower first."""


def content_of(image: Image) -> Content:
    """A mask has two values. Labels are whole numbers, constant over each object, on mostly 0."""
    seen: Any = None
    counts, may_be_labels = np.zeros(5, int), True
    for box in parts_of(image.shape):
        values = values_in(image, box)
        if seen is None or len(seen) <= 2:
            found = _few_values(values)
            seen = found if seen is None else np.union1d(seen, found)
        may_be_labels &= values.dtype.kind != "f" or bool((values == values.round()).all())
        counts += _changes(values) if may_be_labels else 0
        filled, rims, touches, entries, stepped = counts
        may_be_labels &= 2 * filled <= math.prod(image.shape)
        is_rough = touches > rims or stepped > STEPPED * entries
        if len(seen) > 2 and (not may_be_labels or (is_rough and touches > PLENTY)):
            return Content("image")
    if len(seen) == 2 and np.isfinite(seen).all():
        return Content("mask", tuple(seen))
    return Content("labels" if len(seen) > 2 and not is_rough else "image")


def parts_of(shape: tuple[int, ...], tile: int | None = None) -> Iterator[Box]:
    """Tiles, or else boxes of whole rows and slices, which files give fastest."""
    edges = [tile or max(1, PART // math.prod(shape[k + 1 :])) for k in range(len(shape))]
    return (block.core for block in cut(shape, edges, [0] * len(shape)))


def values_in(image: Image, box: Box) -> np.ndarray:
    """As stored. A colour that is no grey is the number 0x1RRGGBB."""
    planes: Any = getattr(image.data[0], "colours", list)() if isinstance(image.data, list) else []
    if len(planes) != 3 or planes[0].dtype != np.uint8:
        return image.stored(box)[0]
    red, green, blue = (plane[box].astype(np.int32) for plane in planes)
    return np.where((red == green) & (red == blue), red, 1 << 24 | red << 16 | green << 8 | blue)


def _few_values(values: np.ndarray) -> np.ndarray:
    """Up to three of them."""
    low, high = values.min(), values.max()
    other = ((values != low) & (values != high)).argmax()
    return np.unique(np.array([low, high, values.flat[other]]))


def _changes(values: np.ndarray) -> np.ndarray:
    """The voxels that are not 0, their faces to the ground and to other values, the ways of two
    voxels in from the ground, and those of them that meet two values."""
    filled, counts = values != 0, np.zeros(5, int)
    counts[0] = np.count_nonzero(filled)
    for axis in range(values.ndim) if counts[0] else ():
        line, on = values.swapaxes(0, axis), filled.swapaxes(0, axis)
        both = on[1:] & on[:-1]
        touch = both & (line[1:] != line[:-1])
        entries, stepped = (
            np.count_nonzero(x[1:] & ~on[:-2]) + np.count_nonzero(x[:-1] & ~on[2:])
            for x in (both, touch)
        )
        counts[1:] += np.count_nonzero(on[1:] != on[:-1]), np.count_nonzero(touch), entries, stepped
    return counts
