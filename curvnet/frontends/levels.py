"""A scan's intensity range and noise, and how they resist hot pixels, labels and dense vessels."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, avg_pool3d, pad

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
        return cls(low, span, span, 0 * span, 0 * span, span.detach() * math.nan)


def merge(surveys: Sequence[Survey], shape: Sequence[int], robust: bool = True) -> Levels:
    """The levels of a whole scan of this shape, from the surveys of its parts.

    Unless they are `robust`, the range is that of the extremes, and any texture is noise.
    """
    samples, grain, busy, ranges, peak = (torch.cat(x, -1) for x in zip(*surveys, strict=True))
    low, span = value_range(*extremes(ranges, shape if robust else None))
    counted = busy | (busy.to(samples.dtype).mean(-1, keepdim=True) < 0.15)
    # A scan is often constant outside its field of view, and that says nothing of the noise
    # within. But where nearly all of it is constant, it has no noise and what is busy is structure.
    noise = 1.4826 * median(samples.abs().where(counted[:, None], math.nan))
    peak = peak.amax(1, keepdim=True)
    if robust:
        noise, peak = (
            noise * _share_of_noise(samples[:, 0], grain, counted, noise),
            peak.minimum(span),
        )
    outliers = (samples[:, :2] > 3 * noise[:, :2, None]).to(noise.dtype).mean((1, 2))
    return Levels.of_range(low, span)._replace(peak=peak, noise=noise, outliers=outliers[:, None])


def _share_of_noise(samples: Tensor, grain: Tensor, counted: Tensor, noise: Tensor) -> Tensor:
    """How much of the typical response is noise, shape ``(B, 1)``.

    Noise of any grain is as often above its surroundings as below, and bell-shaped. Where the bulk
    of the samples is not, it is the vessels themselves, and only the finest grain shows the noise.
    """

    def mean(values: Tensor) -> Tensor:
        return (values * counted).sum(1, keepdim=True) / counted.sum(1, keepdim=True).clamp(min=1)

    typical = noise[:, :1]
    lopsided = (mean(samples.detach().sign()).abs() - 0.1) / 0.08
    # A tenth of a bell lies beyond 1.645 σ. Stripes have no such tail.
    tailless = (0.05 - mean((samples.abs() > 1.645 * typical).to(samples.dtype))) / 0.03
    white = 1.25 * mean(grain.abs())
    share = (2 * white / typical.clamp(min=torch.finfo(noise.dtype).tiny)).clamp(max=1.0)
    return 1 + (share - 1) * lopsided.maximum(tailless).clamp(0, 1)


def block_ranges(image: Tensor) -> Tensor:
    """`Survey.ranges` of ``(B, C, *S)``."""
    shape, d = image.shape[2:], image.ndim - 2
    edges = [min(BLOCK, size) for size in shape]
    ends = [
        n for size, edge in zip(shape[::-1], edges[::-1], strict=True) for n in (0, -size % edge)
    ]
    image = pad(image, ends, "replicate") if any(ends) else image
    split = [
        n for size, edge in zip(image.shape[2:], edges, strict=True) for n in (size // edge, edge)
    ]
    blocks, within = image.reshape(*image.shape[:2], *split), range(3, 2 * d + 2, 2)
    rows = []
    for reduce, largest in ((torch.amin, False), (torch.amax, True)):
        # A curve spans many rows of a block along at least one axis, and a speck does not.
        bodies = []
        for axis, edge in zip(within, edges, strict=True):
            profile = reduce(blocks, [1, *(a for a in within if a != axis)], keepdim=True)
            best = profile.movedim(axis, -1).flatten(1, -2).topk(min(SPECK, edge), -1, largest)
            bodies.append(best.values[..., -1])
        rows.append([best.values[..., 0], reduce(torch.stack(bodies), 0)])
    return torch.stack([rows[0][0], rows[1][0], rows[0][1], rows[1][1]], 1)


def extremes(ranges: Tensor, shape: Sequence[int] | None) -> tuple[Tensor, Tensor]:
    """The lowest and highest value, shape ``(B,)``. With the scan's shape, without outliers.

    Hot pixels, specks and a scale bar are far stronger than the rest, and fill fewer blocks than
    a structure that crosses the scan.
    """
    low, high, body_low, body_high = ranges.unbind(1)
    if shape is None:
        return low.amin(1), high.amax(1)
    bodies = (body_high - body_low).detach().sort(1, descending=True).values
    uneven = (bodies > 1e-4 * bodies[:, :1]).sum(1, keepdim=True)
    rank = (uneven // 3).clamp(max=round(1.5 * max(shape) / BLOCK) + 4)
    limit = (OUTLIER * bodies.gather(1, rank)).where(uneven > 0, math.inf)
    whole, body = high - low <= limit, body_high - body_low <= limit
    low = low.where(whole, body_low.where(body, math.inf))
    return low.amin(1), high.where(whole, body_high.where(body, -math.inf)).amax(1)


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


def sample_sites(
    grey: Tensor, outside: Tensor | None = None
) -> tuple[list[Tensor], Tensor, Tensor]:
    """Where to measure the noise of ``(B, *S)``, of which `outside` is padding.

    Returns:
        An index of shape ``(M,)`` for each axis; whether the image is busy there, as opposed to
        mostly constant like a masked-out region; and its grain there, which is 1 in size for white
        noise of σ 1 and hardly feels anything smooth. Both have shape ``(B, M)``.
    """
    shape = grey.shape[1:]
    flat = torch.arange(0, math.prod(shape), sample_step(shape), device=grey.device)
    index = [flat // math.prod(shape[a + 1 :]) % size for a, size in enumerate(shape)]
    changes = (grey != grey.roll(1, -1)).logical_or_(grey != grey.roll(1, -2))
    changes = (changes if outside is None else changes & ~outside).to(grey.dtype)
    pool = avg_pool2d if len(shape) == 2 else avg_pool3d
    patch = [min(PATCH, size) for size in shape]
    share = pool(changes[:, None], patch, ceil_mode=True)[:, 0]
    patches = (i // size for i, size in zip(index, patch, strict=True))
    # The second difference along x of that along y.
    steps, weights = torch.arange(-1, 2, device=grey.device), grey.new_tensor([1, -2, 1])
    y, x = ((index[a] + steps[:, None]).clamp(0, shape[a] - 1) for a in (-2, -1))
    around = grey[:, *index[:-2], y[:, None], x]  # type: ignore[index]
    grain = (around * (weights[:, None] * weights / 6)[..., None]).sum((1, 2))
    return index, share[:, *patches] > 0.7, grain  # type: ignore[index]
