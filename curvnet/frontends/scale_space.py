"""Gaussian blur as a product with banded matrices, which BLAS does faster than a convolution."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from curvnet.kernels import blocks

# A longer axis is cut into pieces, since the zeros outside the band cost as much as the band.
PIECE = {1: 96, 2: 96, 3: 36}


def kernel_radius(sigma: float) -> int:
    return math.ceil(3.2 * sigma)


def blur_and_pad(image: Tensor, sigmas: Sequence[float]) -> Tensor:
    """Blur ``(B, *S)`` by a σ in pixels for each axis, and add one pixel on every side.

    Nothing is assumed beyond the border: the kernel is cut there and normalised again. The added
    pixel carries on most of the slope, so that a border draws no ridge.
    """
    for axis, sigma in enumerate(sigmas, start=1):
        size = image.shape[axis]
        lines = image.reshape(math.prod(image.shape[:axis]), size, -1)
        pieces = []
        for piece in blocks.cut([size], [PIECE[len(sigmas)]], [kernel_radius(sigma)]):
            matrix = _matrix(piece, size, sigma, image)
            part = lines[:, piece.padded[0]]
            last = axis == len(sigmas)
            pieces.append(part[..., 0] @ matrix.T if last else matrix @ part)
        joined = pieces[0] if len(pieces) == 1 else torch.cat(pieces, 1)
        image = joined.view(*image.shape[:axis], size + 2, *image.shape[axis + 1 :])
    return image


def blurred(image: Tensor, sigma: float) -> Tensor:
    """``(B, *S)`` after a round blur of σ pixels."""
    inner: Any = (..., *[slice(1, -1)] * (image.ndim - 1))
    return blur_and_pad(image, [sigma] * (image.ndim - 1))[inner]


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


def _matrix(piece: blocks.Block, size: int, sigma: float, like: Tensor) -> Tensor:
    rows, columns = (
        torch.arange(span.start, span.stop, device=like.device, dtype=like.dtype)
        for (span,) in piece
    )
    distance = (rows[:, None] - columns).abs()
    weights = (
        (-0.5 * (distance / sigma).square()).exp().where(distance <= kernel_radius(sigma), 0.0)
    )
    weights = weights / weights.sum(1, keepdim=True)
    slope = max(0.35, 1 - 0.5 / sigma**2)
    inner = min(1, len(weights) - 1)
    parts = [weights]
    if piece.core[0].start == 0:
        parts.insert(0, weights[0].lerp(weights[inner], -slope)[None])
    if piece.core[0].stop == size:
        parts.append(weights[-1].lerp(weights[-1 - inner], -slope)[None])
    return torch.cat(parts)
