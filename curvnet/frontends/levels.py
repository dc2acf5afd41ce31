"""A scan's intensity range and noise. Nothing here waits for the device."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, avg_pool3d

SAMPLES = 1 << 16
PATCH = 8


class Survey(NamedTuple):
    """What the thresholds are made from. Surveys of a volume's tiles can be merged."""

    samples: Tensor
    """Band-pass responses, for each scale or channel, shape ``(B, K, M)``."""
    busy: Tensor
    """Which samples lie outside constant regions, shape ``(B, M)``."""
    low: Tensor
    high: Tensor
    peak: Tensor
    """The intensity range and the largest response, each of shape ``(B, 1)``."""


class Levels(NamedTuple):
    """Intensities of shape ``(B, 1)``, or ``(B, K)`` for the noise at each scale."""

    low: Tensor
    span: Tensor
    peak: Tensor
    noise: Tensor
    outliers: Tensor
    """The share of the samples over three times the noise: 0.0013 if there is nothing else."""

    @classmethod
    def of_range(cls, low: Tensor, span: Tensor) -> "Levels":
        """The levels of an image without noise."""
        return cls(low, span, span, 0 * span, 0 * span)


def merge(*surveys: Survey) -> Levels:
    """The levels of a whole scan, from the surveys of its parts."""
    samples, busy, low, high, peak = (torch.cat(x, -1) for x in zip(*surveys, strict=True))
    extent = value_range(low.amin(1), high.amax(1))
    noise = noise_level(samples, busy)
    outliers = (samples[:, :2] > 3 * noise[:, :2, None]).to(noise.dtype).mean((1, 2))
    return Levels(*extent, peak.amax(1, keepdim=True), noise, outliers[:, None])


def value_range(low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
    """The lowest value and a span that is never 0, from shape ``(B,)`` to ``(B, 1)``."""
    span = high - low
    return low[:, None], span.where(span > 0, 1.0)[:, None]


def one_channel(volume: Tensor, polarity: str) -> Tensor:
    """``(B, *S)`` with bright structures, from ``(B, C, *S)``. NaN becomes the median."""
    grey = volume[:, 0] if volume.shape[1] == 1 else volume.mean(1)
    grey = grey if polarity == "bright" else -grey
    some = grey.detach().flatten(1)[:, :: sample_step(grey.shape[1:])]
    middle = median(some.where(some.isfinite(), math.nan))
    return grey.where(grey.isfinite(), middle.view(-1, *[1] * (grey.ndim - 1)))


def sample_step(shape: Sequence[int]) -> int:
    """A step through the flat array that lines up with no axis."""
    step = max(1, math.prod(shape) // SAMPLES)
    while any(math.gcd(step, size) > 1 for size in shape[1:]):
        step += 1
    return step


def median(values: Tensor) -> Tensor:
    """The median of the last axis without its NaNs, or 0 if all are."""
    return values.nanmedian(-1).values.nan_to_num(0.0)


def sample_sites(grey: Tensor) -> tuple[list[Tensor], Tensor]:
    """Where to measure the noise of ``(B, *S)``.

    Returns:
        An index of shape ``(M,)`` for each axis, and whether the image is busy
        there, shape ``(B, M)``, as opposed to mostly constant like a masked-out region.
    """
    shape = grey.shape[1:]
    flat = torch.arange(0, math.prod(shape), sample_step(shape), device=grey.device)
    index = [flat // math.prod(shape[a + 1 :]) % size for a, size in enumerate(shape)]
    changes = (grey != grey.roll(1, -1)).logical_or_(grey != grey.roll(1, -2)).to(grey.dtype)
    pool = avg_pool2d if len(shape) == 2 else avg_pool3d
    patch = [min(PATCH, size) for size in shape]
    share = pool(changes[:, None], patch, ceil_mode=True)[:, 0]
    patches = (i // size for i, size in zip(index, patch, strict=True))
    return index, share[:, *patches] > 0.7  # type: ignore[index]


def noise_level(samples: Tensor, busy: Tensor) -> Tensor:
    """The standard deviation of samples ``(B, K, M)`` about 0, from their median size.

    A scan is often constant outside its field of view, and that says nothing of the noise within.
    But where nearly all of it is constant, it has no noise and what is busy is structure.
    """
    counted = busy | (busy.to(samples.dtype).mean(-1, keepdim=True) < 0.15)
    return 1.4826 * median(samples.abs().where(counted[:, None], math.nan))
