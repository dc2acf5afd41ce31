"""Gaussian blurs, as products with banded matrices, as fused sums of shifted views, or as loops.

All are faster than torch's convolution.
"""

import math
from collections.abc import Iterable, Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from curvnet.frontends.filters.stencils import Stencil
from curvnet.kernels import blocks, buffers
from curvnet.kernels.components import Vector
from curvnet.kernels.precision import exact_products
from curvnet.kernels.stages import is_for_loops, on_cpu, run_stage
from curvnet.kernels.tables import remembered
from curvnet.kernels.taps import blur_into

# A longer axis than this is blurred in pieces. Its matrix would be mostly zeros, and those take as
# long to multiply as the rest.
PIECE = {1: 96, 2: 96, 3: 36}
# On a GPU, starting more kernels costs more than those zeros. So an axis up to this long stays
# whole.
WHOLE_AXIS = 512
# One fused kernel adds up at most this many shifted views.
TAPS = 16


def kernel_radius(sigma: float) -> int:
    return math.ceil(3.2 * sigma)


def blur_and_pad(image: Tensor, sigmas: Sequence[float], repeats: bool = False) -> Tensor:
    """Blur ``(B, *S)`` by a σ in pixels for each axis, and add one pixel on every side.

    Nothing is assumed beyond the border: the Gaussian is cut off there, and scaled to sum to 1
    again. The added pixel continues most of the slope at the border. If it repeated the border's
    value instead, a slope would end in a kink that looks like a ridge.

    With `repeats`, the border's values go on beyond it. That suits a mask, whose wide vessels would
    otherwise seem to lie beyond the border too.
    """
    return blur_each(image, [sigmas], repeats)[0]


def blur_each(
    image: Tensor, sigmas: Sequence[Sequence[float]], repeats: bool = False, padded: bool = True
) -> Sequence[Tensor]:
    """`blur_and_pad` for each of several blurs. Unless `padded`, no pixel is added."""
    if on_cpu(image) or max(image.shape[1:]) > WHOLE_AXIS:
        return [_in_pieces(image, blur, repeats, padded) for blur in sigmas]
    shape, fields = image.shape[1:], image[:, None]
    # Each product blurs the last axis and makes it the first.
    for size, blurs in reversed(list(zip(shape, zip(*sigmas, strict=True), strict=True))):
        lines = fields.flatten(2).unflatten(2, (-1, size))
        with exact_products():
            fields = _matrices(image, size, blurs, repeats, padded) @ lines.mT
    return fields.flatten(2).unflatten(2, [size + 2 * padded for size in shape]).unbind(1)


def _in_pieces(image: Tensor, sigmas: Sequence[float], repeats: bool, padded: bool) -> Tensor:
    if not padded and is_for_loops(image):
        result = buffers.empty(tuple(image.shape), image.dtype)
        bells = [(sigma, kernel_radius(sigma)) for sigma in sigmas]
        blur_into(result.numpy(), image.detach().contiguous().numpy(), bells, repeats)
        return result
    for axis, sigma in enumerate(sigmas, start=1):
        size = image.shape[axis]
        lines = image.reshape(-1, size, math.prod(image.shape[axis + 1 :]))
        pieces = []
        for piece in blocks.cut([size], [PIECE[len(sigmas)]], [kernel_radius(sigma)]):
            part, (core,), (inner,) = lines[:, piece.padded[0]], piece.core, piece.inner
            ends = padded and core.start == 0, padded and core.stop == size
            matrix = _matrix(image, inner.start, inner.stop, part.shape[1], sigma, *ends, repeats)
            last = axis == len(sigmas)
            with exact_products():
                pieces.append(part[..., 0] @ matrix.T if last else matrix @ part)
        joined = pieces[0] if len(pieces) == 1 else torch.cat(pieces, 1)
        image = joined.view(*image.shape[:axis], size + 2 * padded, *image.shape[axis + 1 :])
    return image


def blur_flat(image: Tensor, sigma: float, margin: int) -> tuple[Stencil, Vector]:
    """The blurred channels of ``(B, C, H, W)``, each flattened, with `margin` pixels of padding.

    Beyond the border, the border's pixels are repeated.
    """
    reach = math.ceil(3 * sigma)
    padded = pad(image, [reach + margin] * 4, mode="replicate")
    flat = padded.flatten(2).flatten(0, 1)
    bell = [math.exp(-0.5 * (x / sigma) ** 2) for x in range(-reach, reach + 1) if reach]
    for stride in (1, padded.shape[3]):
        source, count = flat, flat.shape[1] - 2 * reach * stride
        taps = [(source.narrow(1, k * stride, count), x / sum(bell)) for k, x in enumerate(bell)]
        for start in range(0, len(taps), TAPS):
            flat = run_stage(_weighted, tuple(taps[start : start + TAPS]), flat if start else None)
    return Stencil(padded.shape[2:]), flat.unflatten(0, (-1, image.shape[1])).unbind(1)


def blurred(image: Tensor, sigma: float) -> Tensor:
    """``(B, *S)`` after a round blur of σ pixels."""
    return blurred_by(image, [sigma] * (image.ndim - 1))


def blurred_by(image: Tensor, sigmas: Sequence[float]) -> Tensor:
    return blur_each(image, [sigmas], padded=False)[0]


def round_blurs(image: Tensor, sigmas: Iterable[float]) -> dict[float, Tensor]:
    """`blurred` for each σ. On a GPU they take as few launches as one."""
    own = sorted(set(sigmas))
    each = blur_each(image, [[x] * (image.ndim - 1) for x in own], padded=False)
    return dict(zip(own, each, strict=True))


def white_noise_gain(sigmas: Sequence[float], weights: Sequence[float]) -> float:
    """The standard deviation of Σ weight × second difference, for blurred unit white noise."""
    plain, curved, mixed = [], [], []
    for sigma in sigmas:
        reach = kernel_radius(sigma)
        bell = [math.exp(-0.5 * (x / sigma) ** 2) for x in range(-reach, reach + 1)]
        bell = [0.0, 0.0, *(x / sum(bell) for x in bell), 0.0, 0.0]
        bends = [a - 2 * b + c for a, b, c in zip(bell, bell[1:], bell[2:], strict=False)]
        plain.append(sum(x * x for x in bell))
        curved.append(sum(x * x for x in bends) / plain[-1])
        mixed.append(sum(x * y for x, y in zip(bell[1:], bends, strict=False)) / plain[-1])
    terms = [
        weights[a] * weights[b] * (curved[a] if a == b else mixed[a] * mixed[b])
        for a in range(len(sigmas))
        for b in range(len(sigmas))
    ]
    return math.sqrt(sum(terms) * math.prod(plain))


def _weighted(taps: tuple[tuple[Tensor, float], ...], so_far: Tensor | None) -> Tensor:
    terms = [field * weight for field, weight in taps]
    total = sum(terms[1:], terms[0])
    return total if so_far is None else total + so_far


@remembered(24)
def _matrices(
    dtype: torch.dtype,
    device: torch.device,
    size: int,
    sigmas: tuple[float, ...],
    repeats: bool,
    padded: bool,
) -> Tensor:
    return torch.stack(
        [_band(dtype, device, 0, size, size, x, padded, padded, repeats) for x in sigmas]
    )


def _band(
    dtype: torch.dtype,
    device: torch.device,
    start: int,
    stop: int,
    size: int,
    sigma: float,
    is_first: bool,
    is_last: bool,
    repeats: bool,
) -> Tensor:
    """The matrix that blurs a line of `size` pixels, and keeps those from `start` to `stop`.

    At the first and the last end of the whole axis, it also gives the pixel that is added there.
    """
    columns = torch.arange(size, device=device, dtype=dtype)
    distance = (columns[start:stop, None] - columns).abs()
    bell = (-0.5 * (distance / sigma).square()).exp()
    weights = bell.where(distance <= kernel_radius(sigma), 0.0)
    if repeats:
        beyond = torch.arange(1, kernel_radius(sigma) + 1, device=device, dtype=dtype)
        for column in (0, -1):
            away = distance[:, column, None] + beyond
            tail = (-0.5 * (away / sigma).square()).exp() * (away <= kernel_radius(sigma))
            weights[:, column] += tail.sum(1)
    weights = weights / weights.sum(1, keepdim=True)
    slope, inner = max(0.35, 1 - 0.5 / sigma**2), min(1, stop - start - 1)
    parts = [weights]
    if is_first:
        parts.insert(0, weights[0].lerp(weights[inner], -slope)[None])
    if is_last:
        parts.append(weights[-1].lerp(weights[-1 - inner], -slope)[None])
    return torch.cat(parts)


_matrix = remembered(512)(_band)
