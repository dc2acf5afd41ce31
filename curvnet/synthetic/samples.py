"""An image together with its truth."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from curvnet.graph.graph import Graph
from curvnet.synthetic.grid import checked_grid
from curvnet.synthetic.trees import random_tree
from curvnet.synthetic.tubes import draw, mask_of


@dataclass(frozen=True, eq=False)
class Sample:
    """Bright vessels on a dark ground.

    Attributes:
        image: Intensities, ``float32``, shape ``(1, *S)``.
        graph: The true axes and radii.
        mask: The voxels that are half inside a vessel or on its axis, boolean, shape ``(1, *S)``.
    """

    image: Tensor
    graph: Graph
    mask: Tensor


def vessel_tree(
    shape: Sequence[int],
    *,
    seed: int = 0,
    spacing: Sequence[float] | None = None,
    noise: float = 0.05,
) -> Sample:
    """One `random_tree` of brightness 1 on a ground of 0, in 2D or 3D.

    Args:
        shape: The spatial shape S.
        seed: Which tree, and which noise.
        spacing: The size of a voxel. By default 1.
        noise: The standard deviation of white Gaussian noise, which is not clipped.
    """
    if not 0 <= noise < np.inf:
        raise ValueError(f"noise is {noise}: pass a standard deviation, 0 or more")
    graph = random_tree(shape, seed=seed, spacing=spacing)
    clean = draw(graph, shape, spacing)
    grain = np.random.default_rng([seed, 1]).standard_normal(clean.shape, np.float32)
    mask = mask_of(graph, clean[0].numpy(), checked_grid(shape, spacing)[1])
    return Sample(clean + noise * torch.from_numpy(grain), graph, mask)
