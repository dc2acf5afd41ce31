"""The cheapest way between two places through the image, however far apart they are.

It sees what a link sees: λ, the vessels' bodies, the curves that exist and the image's ridges.
Positions and radii count the finest spacing.
"""

from typing import NamedTuple

import numpy as np
import torch

from curvnet.frontends.filters.scale_space import blurred_by
from curvnet.graph.graph import Graph
from curvnet.graph.topology.surroundings import Scenery, Support, thick_tubes
from curvnet.kernels.blocks import Box

# A step on a curve costs 1. These are added off the curves, and on plain background.
OFF_CURVE_COST, BLANK_COST = 1.0, 40.0
# Ridges are looked for between each of these blurs and the next.
BLURS = 1.0, 2.0, 4.0, 8.0, 16.0
# The cost of the background falls to a quarter on a ridge of this share of the curves' own.
FAINT_RIDGE = 0.15
# One search covers at most this many voxels, and needs at least this margin around its ends.
MOST_VOXELS, LEAST_MARGIN = 1 << 24, 8


class Way(NamedTuple):
    """For each voxel along it: its place, the graph's node there or −1, and what λ shows."""

    points: np.ndarray
    node: np.ndarray
    seen: np.ndarray


def cheapest_way(
    graph: Graph, support: Support, stretch: np.ndarray, ends: np.ndarray, box: Box
) -> Way:
    """Within the box. It leaves the searched region only where it must."""
    from skimage.graph import MCP_Geometric

    scenery = Scenery.of(graph, support, stretch)
    corner, sizes = np.array([(x.start, x.stop - x.start) for x in box]).T
    first, last = (np.rint(ends / stretch).astype(int) - corner).clip(0, sizes - 1)
    every = np.ravel_multi_index(np.ogrid[box], support.shape)
    on_curve = scenery.nodes.at(every) > 0
    seen = np.maximum(scenery.seen.at(every), thick_tubes(graph, support.shape, stretch)[box])
    seen = seen if support.body is None else np.maximum(seen, support.body(box))
    lack = np.ones(sizes, np.float32)
    if support.image is not None:
        ridge = _ridges(support.image.block(box), stretch)
        own = np.median(ridge[on_curve]) if on_curve.any() else max(ridge[*first], ridge[*last])
        lack = 1 / (1 + ridge / max(FAINT_RIDGE * own, 1e-3 * ridge.max(), 1e-30))
    cost = (OFF_CURVE_COST + 4 * lack + BLANK_COST * lack**2 * (1 - seen)) * ~on_curve
    cost = cost if support.region is None else np.where(support.region(box), cost, BLANK_COST**2)
    search = MCP_Geometric(1 + cost, sampling=tuple(stretch))
    search.find_costs([first], [last])
    voxels = np.array(search.traceback(last))
    node = scenery.nodes.at(every[*voxels.T]).astype(int) - 1
    return Way((voxels + corner) * stretch, node, np.maximum(seen, on_curve)[*voxels.T])


def box_around(
    places: np.ndarray, margin: float, stretch: np.ndarray, shape: tuple[int, ...]
) -> Box | None:
    """With as much of the margin as one search can cover. None if the places lie too far apart."""
    for room in np.geomspace(max(margin, LEAST_MARGIN), LEAST_MARGIN, 12):
        low = ((places.min(0) - room) / stretch).astype(int).clip(0, np.array(shape) - 1)
        high = ((places.max(0) + room) / stretch + 2).astype(int).clip(low + 1, shape)
        if (high - low).prod() <= MOST_VOXELS:
            return tuple(map(slice, low.tolist(), high.tolist()))
    return None


def _ridges(image: np.ndarray, stretch: np.ndarray) -> np.ndarray:
    """How far each voxel stands above its surroundings and the noise, at its best width."""
    grey = torch.from_numpy(image - image.mean())[None]
    best, finer = torch.zeros_like(grey), blurred_by(grey, (BLURS[0] / stretch).tolist())
    for blur in BLURS[1:]:
        wider = blurred_by(grey, (blur / stretch).tolist())
        ridge, finer = finer - wider, wider
        best = best.maximum(ridge - ridge.flatten()[::7].abs().median())
    return best[0].numpy()
