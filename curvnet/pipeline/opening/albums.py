"""Tell a folder of unrelated pictures from the slices of one volume."""

from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from curvnet.errors import ResultWarning
from curvnet.io.formats.slices import SliceStack
from curvnet.io.lazy import LazyArray
from curvnet.pipeline.opening.images import Image

# This many pairs of neighbouring pictures are compared, in a middle part of at most this side.
PAIRS, SIDE = 5, 512
# Pictures show more than noise if their odd and even pixels correlate by the first value. Slices of
# the real stacks then correlate with the next by 0.4 or more, and photographs by 0.2 at most.
SHOWS_SOMETHING, RELATED = 0.4, 0.25


def about_folder(image: Image) -> Iterator[ResultWarning]:
    data = image.data[0] if isinstance(image.data, list) else None
    if not (isinstance(data, LazyArray) and isinstance(data.source.array, SliceStack)):
        return
    if data.ndim < 3 or min(data.shape[1:]) < 32:
        return
    middle = [slice(max(0, n - SIDE) // 2, (n + SIDE) // 2) for n in data.shape[1:]]
    alike = []
    for k in np.unique(np.linspace(0, data.shape[0] - 2, PAIRS + 2)[1:-1].astype(int)):
        pair = np.nan_to_num(data[slice(k, k + 2), *middle].astype(np.float32))
        if all(_correlation(x[:-1:2, :-1:2], x[1::2, 1::2], 0.75) > SHOWS_SOMETHING for x in pair):
            alike.append(_correlation(pair[0], pair[1], 1.5))
    if alike and np.quantile(alike, 0.75) < RELATED:
        message = "the folder is read as one volume, but its pictures look unrelated"
        remedy = f"to trace each by itself, name the files, as in {data.path.name}/*"
        yield ResultWarning(message, remedy, "unrelated slices")


def _correlation(one: np.ndarray, other: np.ndarray, blur: float) -> float:
    """Of their details. Only the signs count, so that a shared rim does not decide."""
    details = (
        ndimage.gaussian_filter(x, blur) - ndimage.gaussian_filter(x, 3 * blur)
        for x in (one, other)
    )
    a, b = (np.sign(x) * (abs(x) > 1e-3 * abs(x).max()) * 1.0 for x in details)
    return float((a * b).sum() / np.sqrt((a * a).sum() * (b * b).sum() + 1e-30))
