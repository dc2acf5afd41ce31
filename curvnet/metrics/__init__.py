"""Scores for edge maps, traced trees and masks."""

from curvnet.metrics.edges import EdgeCounts, EdgeScore, edge_counts, ods
from curvnet.metrics.masks import TopologyErrors, cl_dice, topology_errors
from curvnet.metrics.routes import RouteScore, route_score
from curvnet.metrics.trees import (
    JunctionScore,
    TreeScore,
    count_pieces,
    junction_score,
    radius_error,
    tree_score,
)

__all__ = [
    "EdgeCounts",
    "EdgeScore",
    "JunctionScore",
    "RouteScore",
    "TopologyErrors",
    "TreeScore",
    "cl_dice",
    "count_pieces",
    "edge_counts",
    "junction_score",
    "ods",
    "radius_error",
    "route_score",
    "topology_errors",
    "tree_score",
]
