"""The steps from a graph's topology to its geometry, in units of the finest spacing."""

from dataclasses import replace

import numpy as np
import torch

from curvnet.graph.editing import changed, divided
from curvnet.graph.graph import Graph
from curvnet.graph.junctions import merge_junctions
from curvnet.graph.refining import refined, with_tangents
from curvnet.graph.sections import measured
from curvnet.graph.skeletons import without_ribs, without_stairs
from curvnet.graph.somas import with_somas
from curvnet.graph.vectors import norm
from curvnet.graph.views import View

# In voxels.
LONGEST_LINK = 2.7


def shaped(graph: Graph, stretch: np.ndarray, view: View | None, tubes: bool = True) -> Graph:
    """Somas, crossings, radii and smooth axes. Edges, which are no `tubes`, keep their points."""
    if view is not None:
        graph = with_somas(graph, view)
    if view is not None and not view.is_mask:
        # A fibre that is smeared across slices is a sheet. Ribs fork, so it takes two rounds.
        graph = without_ribs(without_ribs(graph, view), view)
    graph = _with_short_links(graph, stretch)
    if view is not None:
        graph = measured(graph, view)
    if view is not None and view.is_mask and stretch.max() > 1:
        graph = without_stairs(graph, 2 * (stretch - 1))
    graph = refined(merge_junctions(graph), stretch.tolist(), solving=tubes)
    if not tubes:
        return graph
    graph = with_tangents(_with_short_links(graph, stretch))
    if view is not None:
        limit = torch.from_numpy((np.array(view.shape) - 0.5) * stretch)
        graph = replace(graph, points=graph.points.clamp(torch.from_numpy(-stretch / 2), limit))
    return graph


def in_units(graph: Graph, pixel: float) -> Graph:
    """From units of the finest spacing, which is a `pixel`, to the scan's, in single precision."""
    fields = {"points": graph.points * pixel, "radius": graph.radius * pixel}
    fields |= {"tangent": graph.tangent, "q": graph.q}
    return changed(graph, **{name: x.float() for name, x in fields.items()})


def _with_short_links(graph: Graph, stretch: np.ndarray) -> Graph:
    """One link from a trunk's wall to its axis would make the branch a cone."""
    ends = graph.points.numpy().take(graph.edges.numpy(), 0)
    voxels = norm((ends[:, 0] - ends[:, 1]) / stretch)
    return divided(graph, np.where(voxels > LONGEST_LINK, voxels / 1.3, 0).astype(int))
