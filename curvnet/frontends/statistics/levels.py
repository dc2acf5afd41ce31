"""Measuring a scan's range of intensities and its noise, which together are its `Levels`.

Neither measure may be thrown off by hot pixels, lettering, or vessels that fill the view.
"""

import math
from collections.abc import Sequence
from functools import reduce
from types import EllipsisType
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, avg_pool3d, pad

from curvnet.kernels.components import Vector
from curvnet.kernels.stages import is_cpu_no_grad, on_cpu, run_small
from curvnet.kernels.tables import numbers, remembered

# The noise is measured at about this many voxels.
SAMPLES = 1 << 16
# Constant regions are recognised in patches of this many voxels along each axis.
PATCH = 8
# The range is measured in blocks of `BLOCK` voxels along each axis. Anything that spans fewer than
# `SPECK` voxels of a block along every axis is a speck.
BLOCK, SPECK = 16, 5
# A block is an outlier if its range is more than this many times that of a typical strong block.
OUTLIER_FACTOR = 5.0


class Survey(NamedTuple):
    """The samples from which `Levels` are worked out. Those of a scan's tiles can be merged.

    Attributes:
        samples: A band-pass filter's response at M voxels, for each of K scales or channels, shape
            ``(B, K, M)``.
        grain: The change from pixel to pixel at those voxels, shape ``(B, M)``. For white noise it
            is about as large as the first scale's samples.
        busy: Which of those voxels lie outside constant regions, shape ``(B, M)``.
        ranges: The lowest and highest value of each of N blocks, and then the same two without
            specks, shape ``(B, 4, N)``.
        peak: The largest response, shape ``(B, 1)``.
    """

    samples: Tensor
    grain: Tensor
    busy: Tensor
    ranges: Tensor
    peak: Tensor


class Levels(NamedTuple):
    """The range and the noise of each scan in a batch. Shapes are ``(B, 1)`` unless stated.

    Attributes:
        low: The lowest intensity.
        span: The highest intensity minus the lowest. It is never 0.
        peak: The largest response of the band-pass filter.
        noise: The standard deviation of the noise at each of K scales, shape ``(B, K)``.
        outliers: The share of the samples that exceed three times the noise. Pure noise gives
            0.0013, and vessels add to that.
        padding: The value of a constant frame around the image, or NaN if it has none.
    """

    low: Tensor
    span: Tensor
    peak: Tensor
    noise: Tensor
    outliers: Tensor
    padding: Tensor

    @classmethod
    def of_range(cls, low: Tensor, span: Tensor) -> "Levels":
        """The levels of an image without noise or padding."""
        none = torch.zeros_like(span)
        return cls(low, span, span, none, none, torch.full_like(span, math.nan))


def merge(surveys: Sequence[Survey], shape: Sequence[int], robust: bool) -> Levels:
    """The levels of a whole scan of this shape, from the surveys of its parts.

    If `robust` is False, the range runs from the lowest to the highest value, outliers included,
    and all texture counts as noise.
    """
    samples, grain, busy, ranges, peak = (
        torch.cat(x, -1) if len(x) > 1 else x[0] for x in zip(*surveys, strict=True)
    )
    low, span = value_range(*extremes(ranges, shape if robust else None))
    counted = busy | (busy.mean(-1, keepdim=True, dtype=samples.dtype) < 0.15)
    # Constant regions are not counted, since one outside the field of view says nothing of the
    # noise within. But a scan that is nearly all constant has no noise, and what varies in it is
    # structure. Then all samples count, and the noise comes out as 0.
    noise = 1.4826 * median(samples.abs(), counted[:, None])
    peak = peak.amax(1, keepdim=True)
    if robust:
        noise = noise * _share_of_noise(samples[:, 0], grain, counted, noise[:, :1])
        peak = peak.minimum(span)
    outliers = (samples[:, :2] > 3 * noise[:, :2, None]).mean((1, 2), dtype=noise.dtype)
    return Levels(low, span, peak, noise, outliers[:, None], torch.full_like(span, math.nan))


def _share_of_noise(samples: Tensor, grain: Tensor, counted: Tensor, typical: Tensor) -> Tensor:
    """The share of the `typical` response that is really noise, shape ``(B, 1)``.

    Noise, fine or coarse, is as often positive as negative, and has a bell-shaped histogram. If the
    samples are not like that, they come from vessels that fill the view. The noise is then
    estimated from the change between neighbouring pixels alone.
    """
    terms = run_small(_terms_to_sum, samples.detach(), grain, counted.to(grain.dtype), typical)
    sums = torch.stack(terms, 1).sum(2).split(1, 1)
    return run_small(_noise_share_from_sums, *sums, typical, torch.finfo(typical.dtype).tiny)


def _terms_to_sum(samples: Tensor, grain: Tensor, counted: Tensor, typical: Tensor) -> Vector:
    sign = counted.where(samples > 0, (-counted).where(samples < 0, 0.0))
    # A tenth of Gaussian noise lies beyond 1.645 σ. A regular pattern of stripes has no such tail.
    tail = counted.where(samples.abs() > 1.645 * typical, 0.0)
    return counted, sign, tail, grain.abs() * counted


def _noise_share_from_sums(
    count: Tensor, sign: Tensor, tail: Tensor, grain: Tensor, typical: Tensor, tiny: float
) -> Tensor:
    count = count.clamp(min=1.0)
    lopsided, tailless = ((sign / count).abs() - 0.1) / 0.08, (0.05 - tail / count) / 0.03
    white = 1.25 * (grain / count)
    share = (2 * white / typical.clamp(min=tiny)).clamp(max=1.0)
    return 1 + (share - 1) * lopsided.clamp(min=tailless).clamp(min=0.0, max=1.0)


def block_ranges(image: Tensor) -> Tensor:
    """The range of each block of an image ``(B, C, *S)``, as in `Survey.ranges`."""
    shape, d = image.shape[2:], image.ndim - 2
    # The lowest values are found as the highest of the negative.
    low, high = (image[:, 0],) * 2 if image.shape[1] == 1 else (image.amin(1), image.amax(1))
    image, edges = torch.stack([-low, high], 1), [min(BLOCK, size) for size in shape]
    axes = list(zip(shape, edges, strict=True))
    ends = [n for size, edge in reversed(axes) for n in (0, -size % edge)]
    image = pad(image, ends, "replicate") if any(ends) else image
    split = [n for size, edge in axes for n in ((size + edge - 1) // edge, edge)]
    blocks, within = image.reshape(-1, 2, *split), range(3, 2 * d + 2, 2)
    # A curve spans many rows of a block along at least one axis, and a speck does not. So the
    # highest value without specks is the `SPECK`-th highest of the rows' maxima, along the axis
    # where that is highest.
    speckless = []
    for axis, edge in zip(within, edges, strict=True):
        profile, others = blocks, [a for a in within if a != axis]
        # A CPU is faster axis by axis, and a GPU in one launch.
        for other in [[a] for a in others] if on_cpu(blocks) else [others]:
            profile = profile.amax(other, keepdim=True)
        best = _largest(profile.movedim(axis, -1), min(SPECK, edge)).flatten(2, -2)
        speckless.append(best[..., -1])
    ranges = torch.cat([best[..., 0], reduce(torch.maximum, speckless)], 1)
    return ranges * numbers(ranges, (-1, 1, -1, 1))[:, None]


def _largest(rows: Tensor, count: int) -> Tensor:
    """The values of `topk`. NumPy sorts such short rows several times as fast."""
    if not is_cpu_no_grad(rows):
        return rows.topk(count).values
    return torch.from_numpy(np.sort(rows.numpy(force=True))[..., : -count - 1 : -1].copy())


def extremes(ranges: Tensor, shape: Sequence[int] | None) -> tuple[Tensor, Tensor]:
    """The lowest and the highest value, each of shape ``(B, 1)``.

    If the scan's `shape` is given, outliers are left out. Hot pixels, specks and a scale bar are
    far stronger than the rest, but touch fewer blocks than a structure that crosses the scan. So
    the blocks are ranked by their range, and one far enough down the ranking sets the limit.
    """
    low, high, speckless_low, speckless_high = ranges.unbind(1)
    if shape is not None:
        speckless = (speckless_high - speckless_low).detach().sort(1, descending=True).values
        uneven = (speckless > 1e-4 * speckless[:, :1]).sum(1, keepdim=True)
        rank = (uneven // 3).clamp(max=round(1.5 * max(shape) / BLOCK) + 4)
        low, high = run_small(
            _without_outliers, *ranges.unbind(1), speckless.gather(1, rank), speckless[:, :1]
        )
    return low.amin(1, keepdim=True), high.amax(1, keepdim=True)


def _without_outliers(
    low: Tensor,
    high: Tensor,
    speckless_low: Tensor,
    speckless_high: Tensor,
    strong: Tensor,
    most: Tensor,
) -> tuple[Tensor, Tensor]:
    """Each block's extremes. An outlier loses its specks, and is dropped if that is not enough."""
    limit = (OUTLIER_FACTOR * strong).where(most > 0, math.inf)
    all_fits, speckless_fits = limit >= high - low, limit >= speckless_high - speckless_low
    low = low.where(all_fits, speckless_low.where(speckless_fits, math.inf))
    return low, high.where(all_fits, speckless_high.where(speckless_fits, -math.inf))


def value_range(low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
    """The lowest value and a span that is never 0, shape ``(B, 1)``."""
    return low, run_small(_span, low, high)


def _span(low: Tensor, high: Tensor) -> Tensor:
    return (high - low).where(high > low, 1.0)


def one_channel(volume: Tensor, polarity: str) -> Tensor:
    """Average the channels of ``(B, C, *S)`` to ``(B, *S)``, and negate it if structures are dark.

    NaN and infinity are replaced by the median.
    """
    grey = volume[:, 0] if volume.shape[1] == 1 else volume.mean(1)
    grey = grey if polarity == "bright" else -grey
    # A finite sum shows quickly that every value is finite.
    if on_cpu(grey) and grey.detach().sum().isfinite():
        return grey
    some = grey.detach().flatten(1)[:, :: sample_step(grey.shape[1:])]
    middle = median(some).view(-1, *[1] * (grey.ndim - 1))
    return grey.where(grey.abs() < math.inf, middle)


def sample_step(shape: Sequence[int]) -> int:
    """A step through the flattened array, chosen so that the samples do not line up in columns."""
    step = max(1, math.prod(shape) // SAMPLES)
    while any(math.gcd(step, size) > 1 for size in shape[1:]):
        step += 1
    return step


def median(values: Tensor, counted: Tensor | None = None) -> Tensor:
    """The lower median of the last axis's finite values that are `counted`, or 0 if there is none.

    Torch's own median along an axis is refused on CUDA in deterministic mode, and ONNX has none.
    """
    values = values.nan_to_num(math.inf, math.inf, math.inf)
    values = values if counted is None else values.masked_fill(~counted, math.inf)
    known = values < math.inf
    if on_cpu(values) and values.numel():
        rows = values.where(known, math.nan).reshape(-1, values.shape[-1])
        return torch.stack([x.nanmedian() for x in rows]).view(values.shape[:-1]).nan_to_num(0.0)
    ordered = values.sort(-1).values
    middle = ordered.gather(-1, (known.sum(-1, keepdim=True) - 1).div(2, rounding_mode="trunc"))
    return middle[..., 0].nan_to_num(0.0, 0.0)


def sample_sites(
    grey: Tensor, outside: Tensor | None = None
) -> tuple[list[Tensor], Tensor, Tensor]:
    """Choose M voxels at which to measure the noise of ``(B, *S)``. `outside` marks its padding.

    Returns:
        Three things about those voxels.

        - Their index along each axis, each of shape ``(M,)``.
        - Whether the image varies there, unlike a masked-out region, shape ``(B, M)``.
        - The grain there, shape ``(B, M)``. It has a standard deviation of 1 for white noise of σ
          1, and is near 0 for anything smooth.
    """
    shape = tuple(grey.shape[1:])
    index, patches, around, weights = _samples(grey, shape)
    changes = (grey != grey.roll(1, -1)).logical_or_(grey != grey.roll(1, -2))
    changes = (changes if outside is None else changes & ~outside).to(grey.dtype)
    pool = avg_pool2d if len(shape) == 2 else avg_pool3d
    share = pool(changes[:, None], [min(PATCH, size) for size in shape], ceil_mode=True)[:, 0]
    return index, at_voxels(share, patches) > 0.7, (at_voxels(grey, around) * weights).sum((1, 2))


def at_voxels(field: Tensor, index: Sequence[Tensor]) -> Tensor:
    """The values of ``(..., *S)`` at the voxels that have this index along each axis."""
    where: tuple[EllipsisType | Tensor, ...] = (..., *index)
    return field[where]


@remembered(3)
def _samples(
    dtype: torch.dtype, device: torch.device, shape: tuple[int, ...]
) -> tuple[list[Tensor], list[Tensor], list[Tensor], Tensor]:
    """The indices of the samples, of their patches and of their neighbours, with their weights."""
    flat = torch.arange(0, math.prod(shape), sample_step(shape), device=device)
    index = [flat // math.prod(shape[a + 1 :]) % size for a, size in enumerate(shape)]
    patches = [i // min(PATCH, size) for i, size in zip(index, shape, strict=True)]
    # The grain is the second difference along y, and then along x.
    steps = torch.arange(-1, 2, device=device)
    y, x = ((index[a] + steps[:, None]).clamp(0, shape[a] - 1) for a in (-2, -1))
    weights = (3 * steps.abs() - 2).to(dtype)
    return index, patches, [*index[:-2], y[:, None], x], (weights[:, None] * weights / 6)[..., None]
