"""A cache for small tensors that depend only on sizes, such as the matrix of a blur."""

from collections.abc import Callable, Hashable, Sequence
from functools import lru_cache, wraps
from typing import TypeVar

import torch
from torch import Tensor

from curvnet.kernels.stages import holds_data

Table = TypeVar("Table")


def remembered(most: int) -> Callable[[Callable[..., Table]], Callable[..., Table]]:
    """A decorator that caches up to `most` results of ``make(dtype, device, *key)``.

    The decorated function is called as ``get(like, *key)``, and takes the dtype and device from the
    tensor `like`. Its result is shared between callers, so never change it in place.
    """

    def decorate(make: Callable[..., Table]) -> Callable[..., Table]:
        @lru_cache(most)
        def kept(*key: Hashable) -> Table:
            # A later caller may need gradients, and autograd refuses inference-mode tensors.
            with torch.inference_mode(False):
                return make(*key)

        @wraps(make)
        def get(like: Tensor, *key: Hashable) -> Table:
            is_real = holds_data(like) and not torch._C._are_functorch_transforms_active()
            return (kept if is_real else make)(like.dtype, like.device, *key)

        return get

    return decorate


def grid_positions(like: Tensor, shape: Sequence[int], steps: Sequence[float]) -> Tensor:
    """Index × step for each pixel of a grid, shape ``(1, D, *shape)``."""
    axes = [_ramp(like, size, step) for size, step in zip(shape, steps, strict=True)]
    return torch.stack(torch.meshgrid(*axes, indexing="ij"))[None]


@remembered(128)
def _ramp(dtype: torch.dtype, device: torch.device, size: int, step: float) -> Tensor:
    return torch.arange(size, dtype=dtype, device=device) * step


@remembered(128)
def numbers(dtype: torch.dtype, device: torch.device, values: tuple[float, ...]) -> Tensor:
    return torch.tensor(values, dtype=dtype, device=device)
