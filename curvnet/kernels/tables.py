"""Small tensors that depend on sizes alone, such as a blur's matrix, are made once."""

from collections.abc import Callable, Hashable
from functools import lru_cache, wraps
from typing import Any

import torch
from torch import Tensor

from curvnet.kernels.stages import holds_data


def remembered(most: int) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Turns ``make(dtype, device, *key)`` into ``get(like, *key)``. Leave its result as it is."""

    def decorate(make: Callable[..., Any]) -> Callable[..., Any]:
        @lru_cache(most)
        def kept(*key: Hashable) -> Any:
            # Autograd refuses what was made in inference mode.
            with torch.inference_mode(False):
                return make(*key)

        @wraps(make)
        def get(like: Tensor, *key: Hashable) -> Any:
            is_real = holds_data(like) and not torch._C._are_functorch_transforms_active()
            return (kept if is_real else make)(like.dtype, like.device, *key)

        return get

    return decorate


@remembered(128)
def ramp(dtype: torch.dtype, device: torch.device, size: int, step: float) -> Tensor:
    """0, step, 2 × step and so on."""
    return torch.arange(size, dtype=dtype, device=device) * step


@remembered(128)
def numbers(dtype: torch.dtype, device: torch.device, values: tuple[Any, ...]) -> Tensor:
    return torch.tensor(values, dtype=dtype, device=device)
