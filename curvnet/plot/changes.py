"""A tracing before and after it was moved onto the image."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from curvnet.graph.editing import without
from curvnet.graph.geometry.widths import SUPPORTED_Q
from curvnet.graph.graph import Graph
from curvnet.io.geometry import Geometry
from curvnet.plot.canvas import strokes
from curvnet.plot.panels import VIEWS, draw_projections

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def draw_changes(
    pictures: Sequence[np.ndarray],
    geometry: Geometry,
    before: Graph,
    after: Graph,
) -> "Figure":
    """Draw both graphs over the scan's projections, as `draw_projections` takes them."""
    from matplotlib.lines import Line2D

    empty_graph = without(after, np.arange(len(after.points)))
    grid, style = geometry.shape, ("plain", False, geometry.unit)
    figure = draw_projections(pictures, grid, empty_graph, geometry.spacing, *style, geometry)
    old, new = (x.points.numpy(force=True)[x.edges.numpy()] for x in (before, after))
    is_unsupported = (after.q.numpy()[after.edges.numpy()] < SUPPORTED_Q).any(1)
    layers = {
        "before": (old, "#3d8bff"),
        "after": (new[~is_unsupported], "#ffd000"),
        "after, with no support in the image": (new[is_unsupported], "#ff2020"),
    }
    for axes, plane in zip(figure.axes, VIEWS[len(grid)], strict=True):
        for segments, colour in layers.values():
            strokes(axes, segments[..., list(plane)], colour, 0.9)
    keys = [Line2D([], [], color=colour, label=name) for name, (_, colour) in layers.items()]
    figure.legend(handles=keys, loc="outside upper center", ncols=3, frameon=False)
    return figure
