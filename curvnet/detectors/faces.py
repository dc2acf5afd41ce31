"""Keep the two faces of a thin wall apart, or two close curves, whose points are neighbours."""

import numpy as np
import torch
from scipy.spatial import KDTree

from curvnet.energy.nearest import CHUNK

# Neighbourhoods of these sizes are tried. The small one suits a curved wall.
COUNTS = 32, 64
# In a neighbourhood, the squared mean distance from its middle over the mean square is 0.64 for
# noise, 0.75 for an even spread, and 1 for two clean faces. Above this, there are two.
TWO_FACES = 0.84
# All points are looked at only if this share of a sample has two faces.
LEAST_SHARE, SAMPLES = 0.01, 1000


def parted(tree: KDTree, plane: bool) -> KDTree:
    """A tree in which the faces have moved apart, so that each point's neighbours are its own."""
    sample = np.arange(0, tree.n, tree.n // SAMPLES + 1)
    counts = [x for x in COUNTS if 12 * x <= tree.n]
    shares = [(_faces(tree, sample, x, plane)[0] > TWO_FACES).mean() for x in counts]
    if max(shares, default=0) < LEAST_SHARE:
        return tree
    count, chunks = (
        counts[np.argmax(shares)],
        np.split(np.arange(tree.n), range(CHUNK, tree.n, CHUNK)),
    )
    parts = (_faces(tree, rows, count, plane) for rows in chunks)
    twoness, away, near = map(np.concatenate, zip(*parts, strict=True))
    # Chance gives single points two faces, so their nearest neighbours must agree.
    is_two = np.median(twoness[near], 1) > TWO_FACES
    return KDTree(tree.data + away * is_two[:, None], balanced_tree=False) if is_two.any() else tree


def _faces(tree: KDTree, rows: np.ndarray, count: int, plane: bool) -> tuple[np.ndarray, ...]:
    """For these points: how clearly each has two faces, the way off the other, and neighbours."""
    distance, index = tree.query(tree.data[rows], count, workers=torch.get_num_threads())
    offsets = tree.data[index] - tree.data[index].mean(1, keepdims=True)
    # Between two faces, the points spread least across them. Two curves spread most along them.
    axes = np.linalg.eigh(offsets.swapaxes(1, 2) @ offsets)[1]
    across = axes[..., 0 if plane else -2]
    height = (offsets @ across[..., None])[..., 0]
    twoness = abs(height).mean(1) ** 2 / ((height**2).mean(1) + 1e-300)
    # A gap that is far below the spacing of the points is only the rounding of their coordinates.
    is_wide = abs(height).mean(1) > 0.04 * distance[:, -1]
    away = across * (np.sign(height[:, 0]) * distance[:, -1] / 2)[:, None]
    return twoness * is_wide, away, index[:, : count // 2].astype(np.int32)
