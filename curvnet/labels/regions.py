"""Which part of an image was labelled, and so counts."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from curvnet.graph.graph import Graph
from curvnet.graph.measure import resample
from curvnet.labels.example import Example
from curvnet.labels.truth import Truth

COVERS = ("auto", "all", "box", "near")
# How many voxels beyond the labelled vessels' walls still count with "box" and "near".
MARGIN = 8
# For "auto", we compare the length that the default model finds with the labelled length. Over the
# first multiple outside the labels' box means "box". Over the second inside that box means "near".
OUTSIDE_BOX_RATIO, INSIDE_BOX_RATIO = 1.0, 4.0
# Tuning uses at most as many voxels as a square or a cube with this side, by dimensions.
LARGEST_SIDE = {2: 1024, 3: 128}
# A crop keeps this many voxels around the labels, since the detector needs their surroundings.
CROP_MARGIN = {2: 128, 3: 16}


def covered(example: Example, covers: str) -> Example:
    """A copy that ignores what lies outside the labels' "box", or is not "near" them."""
    if covers == "all":
        return example
    voxels, radius = _labelled_voxels(example)
    shape, inside = example.ignore.shape, np.zeros_like(example.ignore)
    margin = (MARGIN + radius[:, None]) / example.stretch
    if len(voxels) and covers == "box":
        inside[_box((voxels - margin).min(0), (voxels + margin).max(0), shape)] = True
    elif len(voxels):
        reach = np.zeros(shape, np.float32)
        reach[tuple(voxels.T)] = MARGIN + radius
        distance, nearest = ndimage.distance_transform_edt(
            reach == 0, example.stretch, return_indices=True
        )
        inside = distance <= reach[tuple(nearest)]
    return replace(example, ignore=example.ignore | ~inside)


def seems_to_cover(examples: list[Example], found: list[Graph]) -> str:
    """Guess "all", "box" or "near", from how much the default model has `found` off the labels."""

    def lengths(covers: str) -> np.ndarray:
        truths = (Truth(covered(x, covers)) for x in examples)
        pairs = zip(truths, found, strict=True)
        return np.sum([(len(x.counted_points(graph)), len(x.points)) for x, graph in pairs], 0)

    (everywhere, true), (in_box, _) = lengths("all"), lengths("box")
    if in_box > INSIDE_BOX_RATIO * true:
        return "near"
    return "box" if everywhere - in_box > OUTSIDE_BOX_RATIO * true else "all"


def cropped(example: Example) -> Example:
    """A copy whose label is a graph. A large image is cropped around the middle of its labels."""
    example = example.with_graph(example.graph)
    shape = np.array(example.ignore.shape)
    edge, voxels = LARGEST_SIDE[len(shape)], _labelled_voxels(example)[0]
    if shape.prod() <= edge ** len(shape):
        return example
    voxels = voxels if len(voxels) else shape[None] // 2
    low, high = voxels.min(0) - CROP_MARGIN[len(shape)], voxels.max(0) + CROP_MARGIN[len(shape)]
    sizes = np.minimum(high, shape) - low.clip(min=0)
    while sizes.prod() > edge ** len(shape):
        sizes[sizes.argmax()] *= 0.9
    middle = voxels[abs(voxels - np.median(voxels, 0)).sum(1).argmin()]
    start = (middle - sizes // 2).clip(low.clip(min=0), np.minimum(high, shape) - sizes)
    part = example.crop(_box(start, start + sizes - 1, tuple(shape)))
    # Copies, so that the whole image can be freed.
    return replace(part, image=part.image.clone(), ignore=part.ignore.copy())


def _labelled_voxels(example: Example) -> tuple[np.ndarray, np.ndarray]:
    """The voxels along the labelled curves that are not ignored, and the radius at each."""
    points, radius = resample(example.graph, 1.0)
    voxels = np.rint(points / example.stretch).astype(int)
    inside = np.flatnonzero(((voxels >= 0) & (voxels < example.ignore.shape)).all(1))
    inside = inside[~example.ignore[tuple(voxels[inside].T)]]
    return voxels[inside], radius[inside]


def _box(low: np.ndarray, high: np.ndarray, shape: tuple[int, ...]) -> tuple[slice, ...]:
    ends = zip(low, high, shape, strict=True)
    return tuple(slice(max(0, int(a)), min(int(b) + 1, size)) for a, b, size in ends)
