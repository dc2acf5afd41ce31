"""Which way curves run, in degrees from x toward y, from 0 up to 180. In 3D it is seen along z."""

import numpy as np

from curvnet.graph.arrays.branches import Branches
from curvnet.graph.arrays.vectors import norm, normalised
from curvnet.graph.arrays.walking import GraphFields


def degrees_of(vectors: np.ndarray) -> np.ndarray:
    """The orientation of vectors ``(N, D)`` in array order."""
    # Without the rounding, a vector a hair below the x axis would give 180.
    return np.degrees(np.arctan2(vectors[:, -2], vectors[:, -1])).round(4) % 180


def long_axes(graph: GraphFields) -> np.ndarray:
    """The orientation of the straight line that fits each branch best."""
    branches = Branches(graph)
    centres = np.stack([branches.mean(x) for x in branches.points.T], axis=1)
    offsets = branches.points - centres[branches.branch]
    lengths = branches.chords + np.roll(branches.chords, 1)
    return _main_axes(offsets, lengths, branches.branch, len(centres))[0]


def alignment_table(graph: GraphFields, group: np.ndarray, groups: int) -> dict[str, np.ndarray]:
    """The main orientation of each group of points' edges, and their nematic order parameter."""
    points, (a, b) = graph.points.detach().double().numpy(), graph.edges.numpy().T
    chords, d = points[b] - points[a], points.shape[1]
    orientation, share = _main_axes(normalised(chords), norm(chords), group[a], groups)
    return {"orientation": orientation, "alignment": ((d * share - 1) / (d - 1)).clip(0, 1)}


def _main_axes(
    vectors: np.ndarray, weights: np.ndarray, group: np.ndarray, groups: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each group's principal axis, and its share of the second moment. With no length, 0 and 0."""
    moments = np.zeros((groups, vectors.shape[1], vectors.shape[1]))
    np.add.at(moments, group, np.einsum("n,ni,nj->nij", weights, vectors, vectors))
    sizes, axes = np.linalg.eigh(moments)
    return degrees_of(axes[..., -1]), sizes[:, -1] / sizes.sum(1).clip(min=1e-300)
