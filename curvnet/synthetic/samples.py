"""A generated image together with the true curves in it."""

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
    """A generated image of bright vessels on a dark background, with the right answer.

    `vessel_tree` and `training_sample` make one. Use it to try a detector, to score it with
    `curvnet.metrics`, or to train it. Below, S is ``(H, W)`` or ``(Z, H, W)``.

    Attributes:
        image: The intensities, as ``float32`` of shape ``(1, *S)``. A detector takes a batch, so
            pass it ``image[None]``.
        graph: The true centre-lines and radii, as a `Graph`.
        mask: Which voxels are vessel, as booleans of shape ``(1, *S)``. They are those that lie at
            least half inside a vessel, or that a centre-line runs through.

    Example:
        Without noise, a vessel has a brightness of 1 and the background has 0.

        >>> import curvnet
        >>> sample = curvnet.synthetic.vessel_tree((48, 64), noise=0)
        >>> sample.image.min().item(), sample.image.max().item()
        (0.0, 1.0)
        >>> y, x = sample.graph.points.round().long().T
        >>> bool(sample.mask[0, y, x].all())  # the centre-lines lie inside the mask
        True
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
    """Make an image or a volume of one branching vessel tree, whose true shape is known.

    It is a `random_tree`, drawn with a brightness of 1 on a background of 0, plus noise. Use it to
    try or test a detector. For the clutter and blur of real scans, see `training_sample`.

    Args:
        shape: The size in voxels, ``(H, W)`` or ``(Z, H, W)``, as positive whole numbers.
        seed: A whole number from 0 that chooses the tree and the noise. The same seed gives the
            same sample.
        spacing: The size of a voxel along each axis, above 0, in the order of `shape`. The graph's
            positions and radii are in its unit. By default it is 1 along each.
        noise: The standard deviation of the Gaussian noise that is added to each voxel, finite and
            not negative. The result is not clipped, so it may lie below 0 and above 1.

    Returns:
        A `Sample` with the `image` and the `mask`, each of shape ``(1, *shape)``, and the true
        `graph`.

    Example:
        >>> import curvnet
        >>> clean = curvnet.synthetic.vessel_tree((64, 64), seed=3, noise=0)
        >>> noisy = curvnet.synthetic.vessel_tree((64, 64), seed=3, noise=0.2)
        >>> round((noisy.image - clean.image).std().item(), 1)  # the same tree, plus the noise
        0.2
    """
    if not 0 <= noise < np.inf:
        raise ValueError(f"noise is {noise}: pass a standard deviation, 0 or more")
    graph = random_tree(shape, seed=seed, spacing=spacing)
    clean = draw(graph, shape, spacing)
    grain = np.random.default_rng([seed, 1]).standard_normal(clean.shape, np.float32)
    mask = mask_of(graph, clean[0].numpy(), checked_grid(shape, spacing)[1])
    return Sample(clean + noise * torch.from_numpy(grain), graph, mask)
