"""Choosing the sites, the voxels that the layer solves for (Marin et al., section 5.2).

The paper takes either a fixed share of the voxels, or ridges that pass two thresholds.
"""

import itertools

import numpy as np
import torch
from torch import Tensor

from curvnet.kernels.stages import on_cpu


def percentile_cut(unary: Tensor, share: float) -> Tensor:
    """The λ below which this share of each item's voxels lies, shape ``(B,)``."""
    flat = unary.detach().flatten(1)
    rank = max(1, round(share * flat.shape[1]))
    # `kthvalue` is quicker than sorting, but CUDA may refuse it in deterministic mode.
    return flat.kthvalue(rank, 1).values if on_cpu(flat) else flat.sort(1).values[:, rank - 1]


def hysteresis(weak: Tensor, strong: Tensor) -> Tensor:
    """The connected pieces of `weak` that touch `strong`, for masks of shape ``(B, 1, *S)``."""
    from scipy import ndimage

    kept = []
    for candidates, seeds in zip(weak[:, 0].cpu().numpy(), strong[:, 0].cpu().numpy(), strict=True):
        labels, count = ndimage.label(candidates, np.ones((3,) * candidates.ndim))
        seeded = np.zeros(count + 1, bool)
        seeded[labels[seeds & candidates]] = True
        kept.append(seeded[labels])
    return torch.from_numpy(np.stack(kept))[:, None].to(weak.device)


def listed_hysteresis(index: np.ndarray, strong: np.ndarray) -> np.ndarray:
    """`hysteresis` for a list of weak voxels: which of them are connected to a `strong` one.

    `index` holds their indices, shape ``(N, D)``, sorted as they lie in the array.
    """
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import connected_components

    count, dimensions = index.shape
    if not count:
        return strong
    # A spare voxel at the end of each row keeps neighbours from wrapping round.
    strides = np.r_[np.cumprod(index.max(0)[:0:-1].astype(np.int64) + 2)[::-1], 1]
    place, links = index @ strides, []
    for offset in itertools.product((-1, 0, 1), repeat=dimensions):
        if (step := offset @ strides) > 0:
            other = place.searchsorted(place + step).clip(max=count - 1)
            found = np.flatnonzero(place[other] == place + step)
            links.append([found, other[found]])
    ends = np.concatenate(links, 1)
    matrix = csr_array((np.ones(ends.shape[1], bool), tuple(ends)), shape=(count, count))
    piece = connected_components(matrix, directed=False)[1]
    return np.isin(piece, piece[strong])
