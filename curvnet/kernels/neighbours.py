"""The table of a wide neighbourhood on a CPU, where a loop lists it far faster than torch."""

import numpy as np
import torch
from torch import Tensor

from curvnet.kernels.loops import in_threads, loop


def compact_table(number: Tensor, place: Tensor, offsets: Tensor, dead: int) -> Tensor:
    """For places ``(B, N)`` in a grid of `number`s: the live ones at the offsets, ``(B, K, N)``."""
    table = np.full((len(place), len(offsets), place.shape[1]), dead, np.int32)
    counts = np.zeros(place.shape, np.int32)
    given = number.numpy(), place.contiguous().numpy(), offsets.numpy(), dead, table, counts
    in_threads(_fill, place.shape[1], len(place) * len(offsets), *given)
    return torch.from_numpy(table[:, : counts.max(initial=1)])


@loop
def _fill(
    start: int,
    stop: int,
    number: np.ndarray,
    place: np.ndarray,
    offsets: np.ndarray,
    dead: int,
    table: np.ndarray,
    counts: np.ndarray,
) -> None:
    for item in range(len(place)):
        for site in range(start, stop):
            count = 0
            for offset in offsets:
                table[item, count, site] = other = number[place[item, site] + offset]
                count += other != dead
            counts[item, site] = count
