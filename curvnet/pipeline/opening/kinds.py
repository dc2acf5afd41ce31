"""Tell a mask and a label image from an image, by their values."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from curvnet.io.lazy import LazyArray
from curvnet.kernels.blocks import Box, cut
from curvnet.pipeline.opening.images import Image

KINDS = ("image", "mask", "labels", "probability")
# The number of voxels that are read at a time.
VOXELS_PER_READ = 1 << 22
# Going two voxels into an object from the background, a label image keeps one value, whereas an
# image's rim rises in steps. In a label image, at most this share of such paths changes value.
MAX_STEPPED_SHARE = 0.25
# After this many changes of value inside objects, a scan can be called an image without reading on.
ENOUGH_CHANGES = 20_000
# In sparse photon counts, many voxels above 1 have no neighbour of their own value. A label image
# has at most this share of those, and a few more.
MAX_SPECK_SHARE, FEW_SPECKS = 0.15, 10


class Content(NamedTuple):
    kind: str
    values: tuple[np.generic, ...] = ()
    """For a mask, its two values, with the lower first."""


def content_of(image: Image) -> Content:
    """Decide whether a scan is a mask, a label image or an ordinary image.

    A mask has exactly two values. A label image holds whole numbers that are constant over each
    object, and at least half of it is 0.
    """
    seen = np.zeros(0)
    counts, may_be_labels = np.zeros(7, int), True
    for box in parts_of(image.shape):
        values = values_in(image, box)
        if len(seen) <= 2:
            found = _few_values(values)
            seen = np.union1d(seen, found) if len(seen) else found
        may_be_labels &= values.dtype.kind != "f" or bool((values == values.round()).all())
        counts += np.r_[_count_changes(values), _count_specks(values)] if may_be_labels else 0
        filled, rim_faces, inner_changes, entries, stepped, tried, specks = counts
        may_be_labels &= 2 * filled <= math.prod(image.shape)
        varies_inside = inner_changes > rim_faces or stepped > MAX_STEPPED_SHARE * entries
        varies_inside |= specks > MAX_SPECK_SHARE * tried + FEW_SPECKS
        if len(seen) > 2 and (
            not may_be_labels or (varies_inside and inner_changes > ENOUGH_CHANGES)
        ):
            return Content("image")
    if len(seen) == 2 and np.isfinite(seen).all():
        return Content("mask", tuple(seen))
    return Content("labels" if len(seen) > 2 and not varies_inside else "image")


def parts_of(shape: tuple[int, ...], tile: int | None = None) -> Iterator[Box]:
    """Boxes that cover a scan: tiles of this size, or else whole rows and slices for speed."""
    edges = [
        tile or max(1, VOXELS_PER_READ // math.prod(shape[k + 1 :])) for k in range(len(shape))
    ]
    return (block.core for block in cut(shape, edges, [0] * len(shape)))


def values_in(image: Image, box: Box) -> np.ndarray:
    """The values in a box, as stored. An RGB colour that is not grey becomes 0x1RRGGBB."""
    first = image.data[0] if isinstance(image.data, list) else None
    if isinstance(first, LazyArray) and first.with_gaps:
        return values_in(Image([replace(first, with_gaps=False)]), box)
    planes = first.colours() if isinstance(first, LazyArray) else []
    if len(planes) != 3 or planes[0].dtype != np.uint8:
        return image.stored(box)[0]
    red, green, blue = (plane[box].astype(np.int32) for plane in planes)
    return np.where((red == green) & (red == blue), red, 1 << 24 | red << 16 | green << 8 | blue)


def _few_values(values: np.ndarray) -> np.ndarray:
    """Up to three of the distinct values, which is enough to tell a mask from anything else."""
    low, high = values.min(), values.max()
    other = ((values != low) & (values != high)).argmax()
    return np.unique(np.array([low, high, values.flat[other]]))


def _count_specks(values: np.ndarray) -> tuple[int, int]:
    """Of some voxels above 1: their number, and how many touch no voxel of the same value."""
    index = np.flatnonzero(values > 1) if values.dtype.kind != "b" else np.zeros(0, int)
    voxels = np.stack(np.unravel_index(index[:: len(index) // 4096 + 1], values.shape), 1)
    # A neighbour beyond the box is unknown.
    sizes = np.array(values.shape)
    voxels = voxels[(((voxels > 0) & (voxels < sizes - 1)) | (sizes == 1)).all(1)]
    steps = np.argwhere(np.ones(np.minimum(sizes, 3))) - (sizes > 1)
    around = values[tuple((voxels[:, None] + steps).T)]
    return len(voxels), int(((around == values[tuple(voxels.T)]).sum(0) == 1).sum())


def _count_changes(values: np.ndarray) -> np.ndarray:
    """Five counts that tell a label image from an image. The background is 0.

    1. Voxels that are not background.
    2. Faces between such a voxel and the background.
    3. Faces between two such voxels of different values.
    4. Straight paths that lead from the background two voxels into an object.
    5. Those paths whose two voxels differ in value.
    """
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
