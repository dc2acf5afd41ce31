"""The order in which nodes are linked, gaps are bridged, and what is false is removed."""

import numpy as np
import torch

from curvnet.graph.arrays.vectors import normalised
from curvnet.graph.editing import changed
from curvnet.graph.graph import Graph
from curvnet.graph.topology import cleaning
from curvnet.graph.topology.grouping import Points
from curvnet.graph.topology.linking import bridge_gaps, join_crossings, join_overlaps, linked

# A twig must reach this many voxels beyond its trunk's wall, in 2D and in 3D. A picture's corners
# and texture give more false twigs than a volume does.
SHORTEST_TWIG = {2: 1.0, 3: 0.3}
# Pieces of fewer voxels are dropped before gaps are bridged, so that specks are not strung
# together.
SHORTEST_BRIDGING_PIECE = 2.0


def connect(
    nodes: Points, stretch: np.ndarray, pixel: float, max_gap: float, min_length: float
) -> Graph:
    """Link the nodes, bridge gaps, and remove what is false. This settles the topology.

    The graph's lengths are in units of the finest spacing, whose physical size is `pixel`.
    """
    fields = nodes.position, np.zeros((0, 2), int), nodes.radius / pixel, nodes.tangent, nodes.q
    graph, shortest_twig = (
        linked(Graph(*map(torch.from_numpy, fields)), stretch),
        min(SHORTEST_TWIG[len(stretch)], min_length),
    )
    if min_length:
        graph = cleaning.prune_enclosed(cleaning.prune_spurs(graph, shortest_twig), stretch)
        graph = cleaning.drop_specks(graph, min(SHORTEST_BRIDGING_PIECE, min_length))
    if max_gap:
        graph = join_overlaps(bridge_gaps(graph, stretch, max_gap), stretch)
    if min_length:
        # One side of a loop can lie within another only if the tubes are thick.
        graph = (
            cleaning.open_loops_without_hole(graph, stretch)
            if (graph.radius > 1.5).any()
            else graph
        )
        graph = cleaning.prune_spurs(cleaning.trim_tips(graph), shortest_twig)
        graph = cleaning.drop_specks(graph, min_length, by_certainty=True)
    graph = join_crossings(graph)
    points, tangent = (x.numpy() * stretch for x in (graph.points, graph.tangent))
    return changed(graph, points=points, tangent=normalised(tangent))
