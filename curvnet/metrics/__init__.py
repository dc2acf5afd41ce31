"""Scores for edge maps and for traced trees."""

from curvnet.metrics.edges import EdgeCounts, EdgeScore, edge_counts, ods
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
    "TreeScore",
    "count_pieces",
    "edge_counts",
    "junction_score",
    "ods",
    "radius_error",
    "tree_score",
]
