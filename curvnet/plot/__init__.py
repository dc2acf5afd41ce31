"""Pictures of results. None needs a display: save a figure with its ``savefig``."""

from curvnet.plot.edges import edge_overlay
from curvnet.plot.page import html_view
from curvnet.plot.panels import projections

__all__ = ["edge_overlay", "html_view", "projections"]
