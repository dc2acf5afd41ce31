"""Shrink and enlarge fields ``(B, C, *S)`` by whole factors."""

from collections.abc import Sequence
from functools import reduce

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, avg_pool3d, interpolate

from curvnet.kernels.blocks import Box, within
from curvnet.kernels.stages import holds_data, on_cpu


def shrunk(image: Tensor, factors: Sequence[int]) -> Tensor:
    """Average blocks of `factors` voxels. Torch's 3D pooling has no deterministic CUDA gradient."""
    if len(factors) > 1 and holds_data(image) and not (on_cpu(image) or image.requires_grad):
        sizes = [min(x) for x in zip(factors, image.shape[2:], strict=True)]
        return (avg_pool2d if len(sizes) == 2 else avg_pool3d)(image, sizes, ceil_mode=True)
    for axis, factor in enumerate(factors, 2):
        if factor == 1:
            continue
        whole, rest = divmod(image.shape[axis], factor)
        blocks = image.narrow(axis, 0, whole * factor).unflatten(axis, (whole, factor))
        first, second, *others = blocks.unbind(axis + 1)  # Torch's mean of so few is slow.
        means = reduce(Tensor.add_, others, first + second).div_(factor)
        last = [image.narrow(axis, whole * factor, rest).mean(axis, keepdim=True)] if rest else []
        image = torch.cat([means, *last], axis) if last else means
    return image


def enlarged(field: Tensor, factors: Sequence[int], box: Box, smoothly: bool = False) -> Tensor:
    """A box of the enlarged field. Its values are repeated, or `smoothly` interpolated."""
    spans = zip(box, factors, strict=True)
    part = [slice(max(0, x.start // k - smoothly), -(-x.stop // k) + smoothly) for x, k in spans]
    mode = ("bilinear" if len(box) == 2 else "trilinear") if smoothly else "nearest"
    wide = interpolate(field[:, :, *part], scale_factor=tuple(factors), mode=mode)
    covered = (slice(x.start * k, x.stop * k) for x, k in zip(part, factors, strict=True))
    return wide[:, :, *within(box, tuple(covered))]
