"""The table of a wide neighbourhood on a CPU, where a loop lists it far faster than torch."""

import numpy as np
import torch
from torch import Tensor

from curvnet.kernels.loops import loop


def compact_table(number: Tensor, place: Tensor, offsets: Tensor, dead: int) -> Tensor:
    """For places ``(B, N)`` in a grid of `number`s: the live ones at the offsets, ``(B, K, N)``."""
    table = np.full((len(place), len(offsets), place.shape[1]), dead, np.int32)
    most = _fill(number.numpy(), place.contiguous().numpy(), offsets.numpy(), dead, table)
    return torch.from_numpy(table[:, :most])


@loop
def _fill(
    number: np.ndarray, place: np.ndarray, offsets: np.ndarray, dead: int, table: np.ndarray
) -> int:
    most = 1
    for item in range(len(place)):
        for site in range(place.shape[1]):
            count = 0
            for offset in offsets:
                table[item, count, site] = other = number[place[item, site] + offset]
                count += other != dead
            most = max(most, count)
    return most
