"""Which voxels the layer solves for, in the two vessel experiments of the paper (section 5.2)."""

import numpy as np
import torch
from torch import Tensor


def percentile_cut(unary: Tensor, share: float) -> Tensor:
    """The λ below which this share of each item lies, shape ``(B,)``."""
    flat = unary.detach().flatten(1)
    return flat.kthvalue(max(1, round(share * flat.shape[1])), 1).values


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
