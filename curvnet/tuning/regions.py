"""Which part of an image its labels speak for. The labels are graphs, as from `as_graph`."""

from dataclasses import replace

import numpy as np
import torch
from scipy import ndimage

from curvnet.graph.graph import Graph
from curvnet.graph.measure import resample
from curvnet.tuning.labelled import Labelled
from curvnet.tuning.score import Truth

COVERS = ("auto", "all", "box", "near")
# In voxels: how far beyond the labels' walls "box" and "near" reach.
MARGIN = 8
# Labels seem to cover only their box if the default finds so many times their length outside it,
# and only their own surroundings if it finds the second multiple inside it.
OUTSIDE, INSIDE = 1.0, 4.0
# No larger part of an image is tuned on.
LARGEST = {2: 1024, 3: 128}
# The detector is given so many voxels around the part that counts.
CONTEXT = {2: 128, 3: 16}


def covered(labelled: Labelled, covers: str) -> Labelled:
    """With what lies beyond "all", the labels' "box", or their "near" surroundings ignored."""
    if covers == "all":
        return labelled
    voxels, radius = _labelled_voxels(labelled)
    shape, inside = labelled.ignore.shape, np.zeros_like(labelled.ignore)
    margin = (MARGIN + radius[:, None]) / labelled.stretch
    if len(voxels) and covers == "box":
        inside[_box((voxels - margin).min(0), (voxels + margin).max(0), shape)] = True
    elif len(voxels):
        reach = np.zeros(shape, np.float32)
        reach[tuple(voxels.T)] = MARGIN + radius
        distance, nearest = ndimage.distance_transform_edt(
            reach == 0, labelled.stretch, return_indices=True
        )
        inside = distance <= reach[tuple(nearest)]
    return labelled._replace(ignore=labelled.ignore | ~inside)


def seems_to_cover(labelled: list[Labelled], found: list[Graph]) -> str:
    """Judged by how much the default has `found` away from the labels."""

    def lengths(covers: str) -> np.ndarray:
        truths = (truth_of(covered(x, covers)) for x in labelled)
        pairs = zip(truths, found, strict=True)
        return np.sum([(len(x.counted_points(graph)), len(x.points)) for x, graph in pairs], 0)

    (everywhere, true), (in_box, _) = lengths("all"), lengths("box")
    if in_box > INSIDE * true:
        return "near"
    return "box" if everywhere - in_box > OUTSIDE * true else "all"


def truth_of(labelled: Labelled) -> Truth:
    assert isinstance(labelled.label, Graph)
    return Truth(labelled.label, ~labelled.ignore, labelled.stretch)


def cropped(labelled: Labelled) -> Labelled:
    """Of a large image, the part around the middle of its labels."""
    shape = np.array(labelled.ignore.shape)
    edge, voxels = LARGEST[len(shape)], _labelled_voxels(labelled)[0]
    if shape.prod() <= edge ** len(shape):
        return labelled
    voxels = voxels if len(voxels) else shape[None] // 2
    low, high = voxels.min(0) - CONTEXT[len(shape)], voxels.max(0) + CONTEXT[len(shape)]
    sizes = np.minimum(high, shape) - low.clip(min=0)
    while sizes.prod() > edge ** len(shape):
        sizes[sizes.argmax()] *= 0.9
    middle = voxels[abs(voxels - np.median(voxels, 0)).sum(1).argmin()]
    start = (middle - sizes // 2).clip(low.clip(min=0), np.minimum(high, shape) - sizes)
    box, graph = _box(start, start + sizes - 1, tuple(shape)), labelled.label
    assert isinstance(graph, Graph)
    return labelled._replace(
        image=labelled.image[(slice(None), *box)].copy(),
        label=replace(graph, points=graph.points - torch.from_numpy(start * labelled.stretch)),
        ignore=labelled.ignore[box].copy(),
    )


def _labelled_voxels(labelled: Labelled) -> tuple[np.ndarray, np.ndarray]:
    """The indices along the labels that count, and the radii there."""
    assert isinstance(labelled.label, Graph)
    points, radius = resample(labelled.label, 1.0)
    voxels = np.rint(points / labelled.stretch).astype(int)
    inside = np.flatnonzero(((voxels >= 0) & (voxels < labelled.ignore.shape)).all(1))
    inside = inside[~labelled.ignore[tuple(voxels[inside].T)]]
    return voxels[inside], radius[inside]


def _box(low: np.ndarray, high: np.ndarray, shape: tuple[int, ...]) -> tuple[slice, ...]:
    ends = zip(low, high, shape, strict=True)
    return tuple(slice(max(0, int(a)), min(int(b) + 1, size)) for a, b, size in ends)
