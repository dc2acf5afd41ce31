"""Finding padding: a constant frame, or the constant area outside a field of view.

It is no part of the image, so it must not affect the range and noise, or be traced.
"""

import itertools
import math
from collections.abc import Sequence
from functools import reduce

import numpy as np
import torch
from torch import Tensor

from curvnet.frontends.filters.scale_space import blurred
from curvnet.kernels.stages import holds_data
from curvnet.kernels.windows import largest_within

# Padding is recognised on at most so many samples along each axis.
THUMBNAIL = {2: 256, 3: 96}
# How many voxels away the image matters to `without_padding`.
PADDING_REACH = 8


def thumbnail_steps(shape: Sequence[int]) -> tuple[int, ...]:
    return tuple(math.ceil(size / THUMBNAIL[len(shape)]) for size in shape)


def padding_of(grey: Tensor) -> Tensor:
    """The value with which each item of ``(B, *S)`` is padded, or NaN, shape ``(B, 1)``."""
    if not holds_data(grey):
        return grey.new_full((grey.shape[0], 1), math.nan)
    steps = (slice(None, None, step) for step in thumbnail_steps(grey.shape[1:]))
    thumbnails = grey.detach()[(slice(None), *steps)].numpy(force=True)
    return grey.new_tensor([[_padding_value(x.astype(float))] for x in thumbnails]).view(-1, 1)


def without_padding(grey: Tensor, value: Tensor) -> tuple[Tensor, Tensor | None]:
    """Fill the padding of ``(B, *S)`` smoothly from the image, so that its border is no edge.

    It gives the filled image, and a mask of the padding or None if there is none.
    """
    if holds_data(value) and all(map(math.isnan, value.flatten().tolist())):
        return grey, None
    outside = _reaching_the_border(grey == value.view(-1, *[1] * (grey.ndim - 1)))
    if holds_data(outside) and not outside.any():
        return grey, None
    # Resampling leaves a rim of voxels that are partly padding.
    outside = largest_within(outside[:, None].to(grey.dtype), 3)[:, 0] > 0
    inside, axes = (~outside).to(grey.dtype), tuple(range(1, grey.ndim))
    kept = grey.where(~outside, 0.0)
    fill = kept.sum(axes, keepdim=True) / inside.sum(axes, keepdim=True).clamp(min=1)
    for sigma, prior in ((10.0, 1e-3), (PADDING_REACH / 3.2, 0.03)):
        fill = (blurred(kept, sigma) + prior * fill) / (blurred(inside, sigma) + prior)
    return grey.where(~outside, fill), outside


def _reaching_the_border(equal: Tensor) -> Tensor:
    """Which true voxels of ``(B, *S)`` reach the border along an axis through true voxels only."""
    reached, broken = torch.zeros_like(equal), ~equal
    for axis in range(1, equal.ndim):
        count = broken.cumsum(axis, dtype=torch.int32)
        reached = (count == 0) | (count == count.narrow(axis, -1, 1)) | reached
    return reached & equal


def _padding_value(image: np.ndarray) -> float:
    """The value with which the image is padded, or NaN if it is not.

    A clean or clipped background is constant too, and must not pass for padding. The difference is
    that padding surrounds a wide area of varying values, and that the step to that area is abrupt.
    """
    corners = {float(image[at]) for at in itertools.product((0, -1), repeat=image.ndim)}
    value = max(sorted(corners), key=lambda x: np.count_nonzero(image == x))
    equal = image == value
    if not 0.005 < equal.mean() < 0.9 or min(image.shape[-2:]) < 16:
        return math.nan
    least = 0.8 * np.count_nonzero(equal)
    # Only rows that end in the value can hold padding. That is quick to test, and rules out most
    # images.
    ends = (equal.take([0, -1], axis).any(axis, keepdims=True) for axis in range(image.ndim))
    if np.count_nonzero(equal & reduce(np.logical_or, ends)) < least:
        return math.nan
    outside = _reaching_the_border(torch.from_numpy(equal[None]))[0].numpy()
    if outside.sum() < least:
        return math.nan
    from scipy import ndimage

    window = [1] * (image.ndim - 2) + [size // 16 * 2 + 1 for size in image.shape[-2:]]
    deep, rim = ~ndimage.maximum_filter(outside, window), ndimage.maximum_filter(outside, 5)
    if deep.sum() <= 0.25 * (~outside).sum():
        return math.nan
    changes = abs(np.diff(image))[deep[..., 1:]]
    if not len(changes) or (changes == 0).mean() > 0.8:
        return math.nan
    jump, level = (np.median(abs(image[x] - value)) for x in (rim & ~outside, deep))
    return value if jump > max(3 * changes.mean(), 0.4 * level) else math.nan
