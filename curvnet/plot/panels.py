"""A graph on a scan's projections."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Literal

import numpy as np
import torch
from torch import Tensor

from curvnet.errors import check_choice
from curvnet.fields import spacing_of
from curvnet.graph.filling import near_voxels, segments_of
from curvnet.graph.graph import Graph
from curvnet.graph.orientation import degrees_of
from curvnet.io.geometry import Geometry
from curvnet.plot.canvas import DPI, show, shrunk, strokes
from curvnet.plot.frames import mark_sides, world_axes
from curvnet.plot.legends import SHADES, scale_for, unit_label, wheel

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable
    from matplotlib.figure import Figure, SubFigure

COLOURS = ("depth", "radius", "fibre", "orientation", "plain")
# The axes that run down and across each panel. A volume's views from above, from the side and from
# the front share their axes and their scale.
VIEWS = {2: [(0, 1)], 3: [(1, 2), (1, 0), (0, 2)]}
# The longer side of all panels together, in dots.
_PANEL_DOTS = 1200
_PLAIN, _OUTLINE, _STUB = "#ff3b1f", "white", "white"
# Hues that lie this share of a turn apart repeat as late as can be.
_GOLDEN = 0.381966
# The scan's white is drawn as this grey, so that the curves stand out on it.
_BRIGHTEST = 0.7
# Widths of lines, in typographic points. Lines get thinner where they would otherwise cover more
# than _MOST_COVER of their panel.
_WIDEST_LINE, _THINNEST_LINE, _MOST_COVER = 1.4, 0.45, 0.2
# In inches: a colour bar's thickness, its gap to the panel, and its least length.
_BAR_WIDTH, _BAR_GAP, _SHORTEST_BAR = 0.12, 0.08, 1.2
# In inches: the height of what is drawn below the panels.
_BELOW = 5.5
# A stretch that is less likely than this gets a rim of this colour.
DOUBTFUL_Q, _DOUBT = 0.7, "#ff30d0"


def projections(
    volume: Tensor,
    graph: Graph,
    spacing: Sequence[float] | None = None,
    polarity: Literal["bright", "dark"] = "bright",
    *,
    colour: Literal["depth", "radius", "fibre", "orientation", "plain"] | None = None,
    outlines: bool = False,
    unit: str | None = None,
) -> "Figure":
    """Draw a graph over its scan, to check the tracing by eye.

    A picture is shown as it is. A volume is shown as three projections, along z, x and y. Each
    pixel of a projection is the brightest (or darkest) voxel on that line of sight.

    Args:
        volume: The scan, with values in any range, of shape ``(H, W)`` or ``(Z, H, W)``. It has no
            batch or channel axis, is not empty, and has as many axes as the graph.
        graph: The centre-lines, with positions as index times spacing, as `trace` gives them.
        spacing: The size of a voxel, above 0, in array order, the same as the graph was traced
            with. By default it is 1.
        polarity: "bright" projects the maximum, for bright structures on a dark background. "dark"
            projects the minimum.
        colour: What a curve's colour shows. "depth" is its position along the line of sight,
            "radius" is its radius, "fibre" tells whole fibres apart, "orientation" is its angle
            from x toward y, and "plain" is one colour for all. Only a volume has a depth, which is
            its default. A picture's is radius. Doubtful stretches always get a magenta rim.
        outlines: Also draw the outline of the tubes, to check their radii against the image.
        unit: The name of the unit of `spacing`, such as "mm". It labels the axes, and converts
            nothing. By default the labels say pixels or voxels if there is no `spacing`, and name
            no unit if there is one.

    Returns:
        A Matplotlib figure with one panel for a picture, or three for a volume. It needs no
        display. Save it with its ``savefig``.

    Example:
        >>> import torch
        >>> import curvnet
        >>> volume = torch.zeros(8, 12, 16)
        >>> volume[4, 6, :] = 1
        >>> points = torch.tensor([[4.0, 6, 0], [4, 6, 15]])
        >>> line = curvnet.Graph.from_edges(points, torch.tensor([[0, 1]]))
        >>> figure = curvnet.plot.projections(volume, line, colour="plain", unit="mm")
        >>> [(panel.get_xlabel(), panel.get_ylabel()) for panel in figure.axes]
        [('x (mm)', 'y (mm)'), ('z (mm)', 'y (mm)'), ('x (mm)', 'z (mm)')]
    """
    volume = torch.as_tensor(volume).detach()
    if volume.ndim != graph.points.shape[1] or not volume.numel():
        raise ValueError(
            f"volume has shape {tuple(volume.shape)}, for a {graph}: "
            "pass (H, W) or (Z, H, W) to match, without a batch or a channel"
        )
    if polarity not in ("bright", "dark"):
        raise ValueError(f"polarity is {polarity!r}: pass 'bright' or 'dark'")
    voxels = volume.cpu().numpy(force=True)
    reduce = np.fmax.reduce if polarity == "bright" else np.fmin.reduce
    pictures = [voxels] if voxels.ndim == 2 else [reduce(voxels, axis) for axis in range(3)]
    unit = ("pixel" if spacing is None else "") if unit is None else unit
    return draw_projections(pictures, voxels.shape, graph, spacing, colour, outlines, unit)


def colour_for(colour: str | None, dimensions: int) -> str:
    """The colouring that was asked for, or else the usual one."""
    if colour == "depth" and dimensions == 2:
        raise ValueError("a picture has no depth to colour its curves by; choose radius or plain")
    usual = "depth" if dimensions == 3 else "radius"
    return usual if colour is None else check_choice("colour", colour, COLOURS)


def draw_projections(
    pictures: Sequence[np.ndarray],
    grid: Sequence[int],
    graph: Graph,
    spacing: Sequence[float] | None,
    colour: str | None,
    outlines: bool,
    unit: str,
    geometry: Geometry | None = None,
    below: Callable[["SubFigure"], None] | None = None,
) -> "Figure":
    """`projections`, given the projections along z, y and x of a scan of shape `grid`.

    They may have any resolution. For a 2D scan, `pictures` holds the scan itself. The axes read
    in the world frame of `geometry`. `below` draws more, under the panels.
    """
    from matplotlib.figure import Figure

    shape, steps, ndim = np.array(grid), np.array(spacing_of(spacing, len(grid))), len(grid)
    colour, extent = colour_for(colour, ndim), shape * steps
    shares = (extent / extent.max()).clip(min=0.05)
    unit = unit_label(unit, ndim)
    frame = world_axes(geometry or Geometry(tuple(grid), tuple(steps)))
    radius_name = f"radius ({unit})" if unit else "radius"

    heights, widths = shares[[-2, 0][: ndim - 1]], shares[[-1, 0][: ndim - 1]]
    inches = _PANEL_DOTS / DPI / max(widths.sum(), heights.sum())
    bars = {"depth": 2, "radius": 1, "orientation": 1}.get(colour, 0)
    size = inches * widths.sum() + 0.5 * ndim + 0.8 * bars, inches * heights.sum() + 0.5 * ndim
    page = Figure(figsize=size, dpi=DPI, layout="compressed")
    figure: Figure | SubFigure = page
    if below is not None:
        page = Figure((max(size[0], 9), size[1] + _BELOW), DPI, layout="constrained")
        figure, lower = page.subfigures(2, squeeze=False, height_ratios=(size[1], _BELOW))[:, 0]
        below(lower)
    cells = figure.add_gridspec(
        len(heights), len(widths), height_ratios=heights, width_ratios=widths
    )

    points = graph.points.detach().double().numpy()
    coloured, edges = _coloured(graph, colour), graph.edges.numpy()
    doubtful = edges[(graph.q.numpy(force=True)[edges] < DOUBTFUL_Q).all(1)]
    if len(doubtful):
        figure.suptitle(f"magenta rim: probability under {DOUBTFUL_Q}", fontsize="small")
    for k, (down, across) in enumerate(VIEWS[ndim]):
        axes, plane, hidden = figure.add_subplot(cells[k]), [down, across], 3 - down - across
        picture = pictures[0 if ndim == 2 else hidden].astype(np.float32)
        picture = shrunk(torch.from_numpy(picture if down < across else picture.T)[None], 2000)[0]
        black, white = _display_range(picture)
        show(axes, picture.clip(black, white), shape[plane], steps[plane])
        axes.images[0].set_clim(black, black + (white - black) / _BRIGHTEST)
        frame[across].put_on(axes.xaxis, unit)
        frame[down].put_on(axes.yaxis, unit)
        mark_sides(axes, frame[down], frame[across])
        if outlines:
            _outline(axes, graph, plane, extent[plane], steps.min())
        pairs, values, scale = coloured
        if colour == "depth":
            depth = frame[hidden].offset + frame[hidden].slope * points[:, hidden]
            values, scale = depth[pairs].mean(1), scale_for(depth)
        if colour == "fibre":
            strokes(axes, points[:, plane][edges], _STUB, _THINNEST_LINE)
        strokes(axes, points[:, plane][doubtful], _DOUBT, 2 * _WIDEST_LINE)
        zoom = 72 * inches / extent.max()
        _curves(axes, points[:, plane], pairs, values, scale, zoom, extent[plane])
        if scale and bars and len(points) and (colour == "depth" or k == min(1, ndim - 2)):
            label = frame[hidden].label(unit) if colour == "depth" else radius_name
            label = "orientation (degrees)" if colour == "orientation" else label
            _colour_bar(axes, scale, label, inches * extent[plane] / extent.max())
    return page


def _coloured(graph: Graph, colour: str) -> tuple[np.ndarray, np.ndarray, "ScalarMappable | None"]:
    """The pairs of points to link, a value for each, and its scale. A lone point is both of one."""
    points, lone = graph.points.detach().double().numpy(), np.flatnonzero(graph.degree.numpy() == 0)
    pairs = np.r_[graph.edges.numpy(), np.c_[lone, lone]]
    if colour == "orientation":
        return pairs, degrees_of(points[pairs[:, 1]] - points[pairs[:, 0]]), wheel(180)
    if colour == "fibre":
        steps = [np.c_[x[:-1], x[1:]] if len(x) > 1 else np.c_[x, x] for x in graph.fibres()]
        fibre = np.repeat(np.arange(len(steps)), [len(x) for x in steps])
        return np.concatenate([pairs[:0], *steps]), fibre * _GOLDEN % 1, wheel(1)
    values = graph.radius.detach().double().numpy()
    return pairs, values[pairs].mean(1), None if colour == "plain" else scale_for(values)


def _curves(
    axes: "Axes",
    points: np.ndarray,
    pairs: np.ndarray,
    values: np.ndarray,
    scale: "ScalarMappable | None",
    zoom: float,
    extent: np.ndarray,
) -> None:
    """Link the `pairs` of points, coloured by `values`, with higher values on top.

    `zoom` is the number of typographic points for each unit of length.
    """
    segments, is_lone = points[pairs], pairs[:, 0] == pairs[:, 1]
    length = np.linalg.norm(segments[:, 0] - segments[:, 1], axis=1).sum()
    width = np.clip(
        _MOST_COVER * zoom * extent.prod() / (length or 1e-30), _THINNEST_LINE, _WIDEST_LINE
    )
    share = 0 * values if scale is None else np.asarray(scale.norm(values))
    shades = (share * SHADES).clip(0, SHADES - 1).astype(int)
    for shade in np.unique(shades):
        colour = _PLAIN if scale is None else scale.cmap(shade)
        strokes(axes, segments[(shades == shade) & ~is_lone], colour, width)
        if len(dots := segments[(shades == shade) & is_lone, 0]):
            axes.plot(dots[:, 1], dots[:, 0], ".", color=colour, markersize=2)


def _outline(
    axes: "Axes", graph: Graph, plane: list[int], extent: np.ndarray, voxel: float
) -> None:
    """Outline all the projected tubes as one shape, so that no line runs across a junction."""
    cell = max(voxel / 4, extent.max() / 2000)
    shape, corner = np.ceil(extent / cell).astype(int) + 2, -voxel / 2
    flat = Graph.from_edges(graph.points.detach()[:, plane], graph.edges, graph.radius.detach())
    segments = segments_of(flat, np.full(2, corner), cell, 1.0)
    # The contour is interpolated between cells, so it needs distances one cell beyond the wall too.
    # Without them it would have steps.
    segments[..., -2] += 1
    inside = np.full(shape, -1.5, np.float32)
    for index, distance, radius, _ in near_voxels(segments, shape, np.ones(2)):
        np.maximum.at(inside.ravel(), index, radius - 1 - distance)
    if inside.min() < 0 < inside.max():
        y, x = (corner + cell * np.arange(n) for n in shape)
        axes.contour(x, y, inside, [0], colors=_OUTLINE, linewidths=0.6)


def _colour_bar(axes: "Axes", scale: "ScalarMappable", label: str, inches: np.ndarray) -> None:
    """Add a colour bar to the right of a panel whose height and width are `inches`.

    It is an inset of the panel, so it moves with the panel when the figure is laid out.
    """
    height, width = inches
    length = max(min(height, 3), _SHORTEST_BAR) / height
    bar = axes.inset_axes((1 + _BAR_GAP / width, 1 - length, _BAR_WIDTH / width, length))
    axes.figure.colorbar(scale, cax=bar, label=label)


def _display_range(picture: np.ndarray) -> tuple[float, float]:
    """The range of intensities without a few extreme ones, unless those are all there is."""
    low, high = np.percentile(picture, [0.1, 99.9])
    return (low, high) if low < high else (picture.min(), picture.max())
