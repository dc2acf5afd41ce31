"""Curves as coloured segments, and which branch a click means."""

import itertools
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from matplotlib import colormaps

from curvnet.graph.arrays.reachability import pieces_of
from curvnet.graph.arrays.vectors import expand_counts, norm
from curvnet.napari.corrections import links_of
from curvnet.napari.curves import Curves
from curvnet.plot.legends import RAMP, scale_for, unit_label

COLOURINGS = ("radius", "probability", "piece", "fibre")
# The ramp up to yellow. Its reds would not show on a photograph of vessels.
COLD = RAMP[:4]
SELECTED, STUB = (1.0, 1.0, 1.0, 1.0), (0.5, 0.5, 0.5, 1.0)
# In voxels. napari shows a segment in the slice where it starts, so a longer one is cut.
LONGEST_SEGMENT = 2.0


class Segments(NamedTuple):
    vectors: np.ndarray
    """The start of each and the way to its end, in voxels, shape ``(K, 2, D)``."""
    links: np.ndarray
    """The two points of the graph that each lies between."""
    branch: np.ndarray


class Legend(NamedTuple):
    name: str
    low: float
    high: float


def segments_of(curves: Curves) -> Segments:
    """A lone point is a segment one voxel long."""
    (links, branch), voxels = links_of(curves.graph), curves.voxels
    start, way = voxels[links[:, 0]], voxels[links[:, 1]] - voxels[links[:, 0]]
    is_lone = links[:, 0] == links[:, 1]
    start[is_lone, -1], way[is_lone, -1] = start[is_lone, -1] - 0.5, 1
    counts = np.ceil(norm(way) / LONGEST_SEGMENT).astype(int).clip(1, 1000)
    link, rank = expand_counts(counts)
    way = (way / counts[:, None])[link]
    return Segments(
        np.stack([start[link] + rank[:, None] * way, way], 1), links[link], branch[link]
    )


def colours_of(
    curves: Curves, segments: Segments, colouring: str, chosen: Collection[int] = ()
) -> tuple[np.ndarray, Legend | None]:
    """RGBA for each segment, and what the ends of the ramp stand for. Chosen branches are white."""
    graph, legend = curves.world, None
    if colouring in ("piece", "fibre"):
        piece = pieces_of(graph.edges.numpy(), len(graph.points))[segments.links[:, 0]]
        piece = piece if colouring == "piece" else _fibre_of(curves, segments.links)
        # Steps of the golden ratio around the hues keep pieces with near numbers apart.
        colours = colormaps["hsv"]((0.4 + piece * 0.618034) % 1)
        colours[piece < 0] = STUB
    else:
        is_radius = colouring == "radius"
        values = (graph.radius if is_radius else graph.q).numpy()
        scale = scale_for(values if is_radius else np.array([0.0, 1.0]), COLD)
        colours = scale.cmap(np.asarray(scale.norm(values[segments.links].mean(1))))
        unit = f" ({unit_label(curves.unit, len(curves.geometry.shape))})" * is_radius
        legend = Legend(colouring + unit, *scale.get_clim())
    colours[np.isin(segments.branch, list(chosen))] = SELECTED
    return colours, legend


def _fibre_of(curves: Curves, links: np.ndarray) -> np.ndarray:
    """The number of a fibre that runs along each link, or −1."""
    owner = {
        (min(pair), max(pair)): number
        for number, fibre in enumerate(curves.graph.fibres())
        for pair in itertools.pairwise(fibre.tolist())
    }
    return np.array([owner.get((min(pair), max(pair)), -1) for pair in links.tolist()], int)


def nearest_to_ray(
    vectors: np.ndarray, place: np.ndarray, direction: np.ndarray | None, reach: float
) -> int | None:
    """The segment that passes nearest to a place, as seen along a direction, if within reach."""
    start, way = vectors[:, 0] - place, vectors[:, 1]
    if direction is not None:
        unit = direction / np.linalg.norm(direction)
        start, way = (x - np.outer(x @ unit, unit) for x in (start, way))
    share = (-(start * way).sum(1) / (way * way).sum(1).clip(min=1e-300)).clip(0, 1)
    distance = norm(start + share[:, None] * way)
    return int(distance.argmin()) if len(distance) and distance.min() <= reach else None
