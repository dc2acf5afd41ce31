"""Choosing the sites, the voxels that the layer solves for (Marin et al., section 5.2).

The paper takes either a fixed share of the voxels, or ridges that pass two thresholds.
"""

import numpy as np
import torch
from torch import Tensor

from curvnet.kernels.stages import on_cpu
from curvnet.kernels.windows import adjacent_pairs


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

    count = len(index)
    if not count:
        return strong
    ends = adjacent_pairs(index).T
    matrix = csr_array((np.ones(ends.shape[1], bool), tuple(ends)), shape=(count, count))
    piece = connected_components(matrix, directed=False)[1]
    return np.isin(piece, piece[strong])
