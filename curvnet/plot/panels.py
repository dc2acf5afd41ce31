"""A graph on a scan's projections."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Literal

import numpy as np
import torch
from torch import Tensor

from curvnet.errors import check_choice
from curvnet.fields import spacing_of
from curvnet.graph.filling import near_voxels, segments_of
from curvnet.graph.graph import Graph
from curvnet.plot.canvas import DPI, show, shrunk, strokes
from curvnet.plot.legends import SHADES, scale_for, unit_label

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable
    from matplotlib.figure import Figure

COLOURS = ("depth", "radius", "plain")
# The longer side of all panels together, in dots.
_PANEL_DOTS = 1200
_PLAIN, _OUTLINE = "#ff3b1f", "white"
# The scan's white is drawn as this grey, so that the curves stand out on it.
_BRIGHTEST = 0.7
# In points. Lines get thinner where they would cover more than a share of their panel.
_WIDEST, _THINNEST, _MOST_COVER = 1.4, 0.45, 0.2
# In inches: a colour bar's thickness, its gap to the panel, and its least length.
_BAR, _BAR_GAP, _SHORTEST_BAR = 0.12, 0.08, 1.2


def projections(
    volume: Tensor,
    graph: Graph,
    spacing: Sequence[float] | None = None,
    polarity: Literal["bright", "dark"] = "bright",
    *,
    colour: Literal["depth", "radius", "plain"] | None = None,
    outlines: bool = False,
    unit: str | None = None,
) -> "Figure":
    """The graph on top of a volume's three projections, or of the picture itself in 2D.

    Args:
        volume: Intensities in any range, shape ``(*S)``.
        graph: Centre-lines at index × spacing.
        spacing: The size of a voxel, in array order. By default 1.
        polarity: Project the maximum for bright structures, and the minimum for dark ones.
        colour: What a curve's colour tells. "depth" is its place along the axis that a panel looks
            down, and "plain" is one colour. By default depth in a volume, and radius in a picture.
        outlines: Also draw the outline of the tubes, to check their radii against the image.
        unit: The name of the unit of `spacing`, for the axes. Without a spacing it is pixels.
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
) -> "Figure":
    """`projections`, from the views along each axis of a grid. They may have any resolution."""
    from matplotlib.figure import Figure

    shape, steps, ndim = np.array(grid), np.array(spacing_of(spacing, len(grid))), len(grid)
    colour, extent = colour_for(colour, ndim), shape * steps
    shares = (extent / extent.max()).clip(min=0.05)
    unit = unit_label(unit, ndim)
    *names, radius_name = (f"{x} ({unit})" if unit else x for x in (*"zyx"[-ndim:], "radius"))

    # The views from above, from the side and from the front share their axes and their scale.
    views = [(0, 1)] if ndim == 2 else [(1, 2), (1, 0), (0, 2)]
    heights, widths = shares[[-2, 0][: ndim - 1]], shares[[-1, 0][: ndim - 1]]
    inches = _PANEL_DOTS / DPI / max(widths.sum(), heights.sum())
    bars = {"depth": 2, "radius": 1, "plain": 0}[colour]
    size = inches * widths.sum() + 0.5 * ndim + 0.8 * bars, inches * heights.sum() + 0.5 * ndim
    figure = Figure(figsize=size, dpi=DPI, layout="compressed")
    cells = figure.add_gridspec(
        len(heights), len(widths), height_ratios=heights, width_ratios=widths
    )

    points, radius = (x.detach().double().numpy() for x in (graph.points, graph.radius))
    for k, (down, across) in enumerate(views):
        axes, plane, hidden = figure.add_subplot(cells[k]), [down, across], 3 - down - across
        picture = pictures[0 if ndim == 2 else hidden].astype(np.float32)
        picture = shrunk(torch.from_numpy(picture if down < across else picture.T)[None], 2000)[0]
        black, white = _window(picture)
        show(axes, picture.clip(black, white), shape[plane], steps[plane])
        axes.images[0].set_clim(black, black + (white - black) / _BRIGHTEST)
        axes.set(xlabel=names[across], ylabel=names[down])
        if outlines:
            _outline(axes, graph, plane, extent[plane], steps.min())
        values = points[:, hidden] if colour == "depth" else radius
        scale = None if colour == "plain" else scale_for(values)
        _curves(axes, graph, plane, values, scale, 72 * inches / extent.max(), extent[plane])
        if scale is not None and len(points) and (colour == "depth" or k == min(1, ndim - 2)):
            label = names[hidden] if colour == "depth" else radius_name
            _colour_bar(axes, scale, label, inches * extent[plane] / extent.max())
    return figure


def _curves(
    axes: "Axes",
    graph: Graph,
    plane: list[int],
    values: np.ndarray,
    scale: "ScalarMappable | None",
    zoom: float,
    extent: np.ndarray,
) -> None:
    """One shade at a time, so that higher values lie on top. `zoom` is in points for each unit."""
    points, edges = graph.points.detach().numpy()[:, plane], graph.edges.numpy()
    segments, lone = points[edges], np.flatnonzero(graph.degree.numpy() == 0)
    length = np.linalg.norm(segments[:, 0] - segments[:, 1], axis=1).sum()
    width = np.clip(_MOST_COVER * zoom * extent.prod() / (length or 1e-30), _THINNEST, _WIDEST)

    def shades(values: np.ndarray) -> np.ndarray:
        share = 0 * values if scale is None else np.asarray(scale.norm(values))
        return (share * SHADES).clip(0, SHADES - 1).astype(int)

    of_edges, of_lone = shades(values[edges].mean(1)), shades(values[lone])
    for shade in np.union1d(of_edges, of_lone):
        colour = _PLAIN if scale is None else scale.cmap(shade)
        strokes(axes, segments[of_edges == shade], colour, width)
        if len(dots := points[lone[of_lone == shade]]):
            axes.plot(dots[:, 1], dots[:, 0], ".", color=colour, markersize=2)


def _outline(
    axes: "Axes", graph: Graph, plane: list[int], extent: np.ndarray, voxel: float
) -> None:
    """The rim of the tubes' shadow, which no wall crosses at a junction."""
    cell = max(voxel / 4, extent.max() / 2000)
    shape, corner = np.ceil(extent / cell).astype(int) + 2, -voxel / 2
    flat = Graph.from_edges(graph.points.detach()[:, plane], graph.edges, graph.radius.detach())
    segments = segments_of(flat, np.full(2, corner), cell, 1.0)
    # The field must reach a cell beyond the wall, or the rim would have steps.
    segments[..., -2] += 1
    inside = np.full(shape, -1.5, np.float32)
    for index, distance, radius, _ in near_voxels(segments, shape, np.ones(2)):
        np.maximum.at(inside.ravel(), index, radius - 1 - distance)
    if inside.min() < 0 < inside.max():
        y, x = (corner + cell * np.arange(n) for n in shape)
        axes.contour(x, y, inside, [0], colors=_OUTLINE, linewidths=0.6)


def _colour_bar(axes: "Axes", scale: "ScalarMappable", label: str, inches: np.ndarray) -> None:
    """To the right of a panel of this height and width. It belongs to it, and so follows it."""
    height, width = inches
    length = max(min(height, 3), _SHORTEST_BAR) / height
    bar = axes.inset_axes((1 + _BAR_GAP / width, 1 - length, _BAR / width, length))
    axes.figure.colorbar(scale, cax=bar, label=label)


def _window(picture: np.ndarray) -> tuple[float, float]:
    """The range of intensities without a few extreme ones, unless those are all there is."""
    low, high = np.percentile(picture, [0.1, 99.9])
    return (low, high) if low < high else (picture.min(), picture.max())
