"""A scan's intensity range and noise, and how they resist hot pixels, labels and dense vessels."""

import math
from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, avg_pool3d, pad

from curvnet.kernels.components import Vector
from curvnet.kernels.stages import is_plain, on_cpu, run_small
from curvnet.kernels.tables import numbers, remembered

SAMPLES = 1 << 16
PATCH = 8
# The range is taken in blocks of this edge. What spans fewer of a block's rows is a speck.
BLOCK, SPECK = 16, 5
# A block is left out of the range if its own exceeds an ordinary strong block's so many times.
OUTLIER = 5.0


class Survey(NamedTuple):
    """What the levels are made from. Surveys of a volume's tiles can be merged."""

    samples: Tensor
    """Band-pass responses, for each scale or channel, shape ``(B, K, M)``."""
    grain: Tensor
    """The change from pixel to pixel there, scaled so that white noise gives the first's size."""
    busy: Tensor
    """Which samples lie outside constant regions, shape ``(B, M)``."""
    ranges: Tensor
    """Each block's lowest and highest value, and the same without specks, shape ``(B, 4, N)``."""
    peak: Tensor
    """The largest response, shape ``(B, 1)``."""


class Levels(NamedTuple):
    """Intensities of shape ``(B, 1)``, or ``(B, K)`` for the noise at each scale."""

    low: Tensor
    span: Tensor
    peak: Tensor
    noise: Tensor
    outliers: Tensor
    """The share of the samples over three times the noise: 0.0013 if there is nothing else."""
    padding: Tensor
    """The value of a frame around the image, or NaN."""

    @classmethod
    def of_range(cls, low: Tensor, span: Tensor) -> "Levels":
        """The levels of an image without noise or padding."""
        none = torch.zeros_like(span)
        return cls(low, span, span, none, none, torch.full_like(span, math.nan))


def merge(surveys: Sequence[Survey], shape: Sequence[int], robust: bool = True) -> Levels:
    """The levels of a whole scan of this shape, from the surveys of its parts.

    Unless they are `robust`, the range is that of the extremes, and any texture is noise.
    """
    samples, grain, busy, ranges, peak = (
        torch.cat(x, -1) if len(x) > 1 else x[0] for x in zip(*surveys, strict=True)
    )
    low, span = value_range(*extremes(ranges, shape if robust else None))
    counted = busy | (busy.to(samples.dtype).mean(-1, keepdim=True) < 0.15)
    # A scan is often constant outside its field of view, and that says nothing of the noise
    # within. But where nearly all of it is constant, it has no noise and what is busy is structure.
    noise = 1.4826 * median(samples.abs(), counted[:, None])
    peak = peak.amax(1, keepdim=True)
    if robust:
        noise = noise * _share_of_noise(samples[:, 0], grain, counted, noise[:, :1])
        peak = peak.minimum(span)
    outliers = (samples[:, :2] > 3 * noise[:, :2, None]).to(noise.dtype).mean((1, 2))
    return Levels(low, span, peak, noise, outliers[:, None], torch.full_like(span, math.nan))


def _share_of_noise(samples: Tensor, grain: Tensor, counted: Tensor, typical: Tensor) -> Tensor:
    """How much of the `typical` response is noise, shape ``(B, 1)``.

    Noise of any grain is as often above its surroundings as below, and bell-shaped. Where the bulk
    of the samples is not, it is the vessels themselves, and only the finest grain shows the noise.
    """
    tallies = run_small(_tallies, samples.detach(), grain, counted.to(grain.dtype), typical)
    sums = torch.stack(tallies, 1).sum(2).split(1, 1)
    return run_small(_share, *sums, typical, torch.finfo(typical.dtype).tiny)


def _tallies(samples: Tensor, grain: Tensor, counted: Tensor, typical: Tensor) -> Vector:
    sign = counted.where(samples > 0, (-counted).where(samples < 0, 0.0))
    # A tenth of a bell lies beyond 1.645 σ. Stripes have no such tail.
    tail = counted.where(samples.abs() > 1.645 * typical, 0.0)
    return counted, sign, tail, grain.abs() * counted


def _share(
    count: Tensor, sign: Tensor, tail: Tensor, grain: Tensor, typical: Tensor, tiny: float
) -> Tensor:
    count = count.clamp(min=1.0)
    lopsided, tailless = ((sign / count).abs() - 0.1) / 0.08, (0.05 - tail / count) / 0.03
    white = 1.25 * (grain / count)
    share = (2 * white / typical.clamp(min=tiny)).clamp(max=1.0)
    return 1 + (share - 1) * lopsided.clamp(min=tailless).clamp(min=0.0, max=1.0)


def block_ranges(image: Tensor) -> Tensor:
    """`Survey.ranges` of ``(B, C, *S)``."""
    shape, d = image.shape[2:], image.ndim - 2
    # The lowest values are found as the highest of the negative.
    low, high = (image[:, 0],) * 2 if image.shape[1] == 1 else (image.amin(1), image.amax(1))
    image, edges = torch.stack([-low, high], 1), [min(BLOCK, size) for size in shape]
    ends = [
        n for size, edge in zip(shape[::-1], edges[::-1], strict=True) for n in (0, -size % edge)
    ]
    image = pad(image, ends, "replicate") if any(ends) else image
    split = [
        n for size, edge in zip(image.shape[2:], edges, strict=True) for n in (size // edge, edge)
    ]
    blocks, within = image.reshape(-1, 2, *split), range(3, 2 * d + 2, 2)
    # A curve spans many rows of a block along at least one axis, and a speck does not.
    bodies = []
    for axis, edge in zip(within, edges, strict=True):
        profile = blocks
        for other in (a for a in within if a != axis):
            profile = profile.amax(other, keepdim=True)
        best = _largest(profile.movedim(axis, -1), min(SPECK, edge)).flatten(2, -2)
        bodies.append(best[..., -1])
    ranges = torch.cat([best[..., 0], reduce(torch.maximum, bodies)], 1)
    return ranges * numbers(ranges, (-1, 1, -1, 1))[:, None]


def _largest(rows: Tensor, count: int) -> Tensor:
    """The values of `topk`. NumPy sorts such short rows several times as fast."""
    if not is_plain(rows):
        return rows.topk(count).values
    return torch.from_numpy(np.sort(rows.numpy(force=True))[..., : -count - 1 : -1].copy())


def extremes(ranges: Tensor, shape: Sequence[int] | None) -> tuple[Tensor, Tensor]:
    """The lowest and highest value, shape ``(B, 1)``. With the scan's shape, without outliers.

    Hot pixels, specks and a scale bar are far stronger than the rest, and fill fewer blocks than
    a structure that crosses the scan.
    """
    low, high, body_low, body_high = ranges.unbind(1)
    if shape is not None:
        bodies = (body_high - body_low).detach().sort(1, descending=True).values
        uneven = (bodies > 1e-4 * bodies[:, :1]).sum(1, keepdim=True)
        rank = (uneven // 3).clamp(max=round(1.5 * max(shape) / BLOCK) + 4)
        low, high = run_small(_ordinary, *ranges.unbind(1), bodies.gather(1, rank), bodies[:, :1])
    return low.amin(1, keepdim=True), high.amax(1, keepdim=True)


def _ordinary(
    low: Tensor, high: Tensor, body_low: Tensor, body_high: Tensor, strong: Tensor, most: Tensor
) -> tuple[Tensor, Tensor]:
    limit = (OUTLIER * strong).where(most > 0, math.inf)
    whole, body = limit >= high - low, limit >= body_high - body_low
    low = low.where(whole, body_low.where(body, math.inf))
    return low, high.where(whole, body_high.where(body, -math.inf))


def value_range(low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
    """The lowest value and a span that is never 0, shape ``(B, 1)``."""
    return low, run_small(_span, low, high)


def _span(low: Tensor, high: Tensor) -> Tensor:
    return (high - low).where(high > low, 1.0)


def one_channel(volume: Tensor, polarity: str) -> Tensor:
    """``(B, *S)`` with bright structures, from ``(B, C, *S)``. NaN becomes the median."""
    grey = volume[:, 0] if volume.shape[1] == 1 else volume.mean(1)
    grey = grey if polarity == "bright" else -grey
    # The sum is the quick test.
    if on_cpu(grey) and grey.detach().sum().isfinite():
        return grey
    some = grey.detach().flatten(1)[:, :: sample_step(grey.shape[1:])]
    middle = median(some).view(-1, *[1] * (grey.ndim - 1))
    return grey.where(grey.abs() < math.inf, middle)


def sample_step(shape: Sequence[int]) -> int:
    """A step through the flat array that lines up with no axis."""
    step = max(1, math.prod(shape) // SAMPLES)
    while any(math.gcd(step, size) > 1 for size in shape[1:]):
        step += 1
    return step


def median(values: Tensor, counted: Tensor | None = None) -> Tensor:
    """The lower median of the last axis's finite values that are `counted`, or 0 if there is none.

    In deterministic mode CUDA refuses torch's own along an axis, and ONNX has none.
    """
    known = values.abs() < math.inf
    known = known if counted is None else known & counted
    if on_cpu(values) and values.numel():
        rows = values.where(known, math.nan).reshape(-1, values.shape[-1])
        return torch.stack([x.nanmedian() for x in rows]).view(values.shape[:-1]).nan_to_num(0.0)
    ordered = values.where(known, math.inf).sort(-1).values
    middle = ordered.gather(-1, (known.sum(-1, keepdim=True) - 1).div(2, rounding_mode="trunc"))
    return middle[..., 0].nan_to_num(0.0, 0.0)


def sample_sites(
    grey: Tensor, outside: Tensor | None = None
) -> tuple[list[Tensor], Tensor, Tensor]:
    """Where to measure the noise of ``(B, *S)``, of which `outside` is padding.

    Returns:
        An index of shape ``(M,)`` for each axis; whether the image is busy there, as opposed to
        mostly constant like a masked-out region; and its grain there, which is 1 in size for white
        noise of σ 1 and hardly feels anything smooth. Both have shape ``(B, M)``.
    """
    shape = tuple(grey.shape[1:])
    index, patches, around, weights = _samples(grey, shape)
    changes = (grey != grey.roll(1, -1)).logical_or_(grey != grey.roll(1, -2))
    changes = (changes if outside is None else changes & ~outside).to(grey.dtype)
    pool = avg_pool2d if len(shape) == 2 else avg_pool3d
    share = pool(changes[:, None], [min(PATCH, size) for size in shape], ceil_mode=True)[:, 0]
    return index, share[:, *patches] > 0.7, (grey[:, *around] * weights).sum((1, 2))


@remembered(3)
def _samples(dtype: torch.dtype, device: torch.device, shape: tuple[int, ...]) -> tuple[Any, ...]:
    """The indices of the samples, of their patches and of their neighbours, with their weights."""
    flat = torch.arange(0, math.prod(shape), sample_step(shape), device=device)
    index = [flat // math.prod(shape[a + 1 :]) % size for a, size in enumerate(shape)]
    patches = [i // min(PATCH, size) for i, size in zip(index, shape, strict=True)]
    # The second difference along x of that along y.
    steps = torch.arange(-1, 2, device=device)
    y, x = ((index[a] + steps[:, None]).clamp(0, shape[a] - 1) for a in (-2, -1))
    weights = (3 * steps.abs() - 2).to(dtype)
    return index, patches, [*index[:-2], y[:, None], x], (weights[:, None] * weights / 6)[..., None]
