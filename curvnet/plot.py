"""Pictures of results. None needs a display: save a figure with its ``savefig``."""

import html
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import torch
from torch import Tensor

from curvnet.fields import Estimate, spacing_of
from curvnet.graph.graph import Graph
from curvnet.graph.walking import walk

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = ["edge_overlay", "html_view", "projections"]

_DPI = 100
# The longer side of an overlay, in dots. Small images are enlarged so that tangents show.
_OVERLAY_DOTS = 2000
_MOST_TANGENTS = 300_000
# The longer side of a projection, in dots.
_PANEL_DOTS = 1200
_TREE_COLOUR = "#ff3b1f"


def edge_overlay(image: Tensor, estimate: Estimate) -> "Figure":
    """A short tangent at each likely point, on a pale copy of the image, as in the paper.

    Tangents are green for q ≥ ½ and black for ¼ ≤ q < ½. Where there are more than the picture can
    show, each small cell of the image keeps its likeliest one.

    Args:
        image: Grey or RGB, shape ``(C, H, W)``, in [0, 1]. Any other range is stretched to fit.
        estimate: The estimate for this image, as a batch of one.
    """
    from matplotlib.figure import Figure

    if image.ndim != 3 or estimate.q.shape != (1, 1, *image.shape[1:]):
        raise ValueError(
            f"image has shape {tuple(image.shape)} and estimate.q {tuple(estimate.q.shape)}: "
            "pass one image of shape (C, H, W) and its estimate, a batch of one"
        )
    shape, spacing = np.array(image.shape[1:]), np.array(spacing_of(estimate.spacing, 2))
    dots_per_unit = min(_OVERLAY_DOTS / (shape * spacing).max(), 24 / spacing.min())
    dots = np.rint(shape * spacing * dots_per_unit).clip(min=1)
    figure = Figure(figsize=tuple(dots[::-1] / _DPI), dpi=_DPI)
    axes = figure.add_axes((0, 0, 1, 1))
    axes.set_axis_off()

    backdrop = _shrunk(image if len(image) == 3 else image[:1], _OVERLAY_DOTS)
    if backdrop.min() < 0 or backdrop.max() > 1:
        backdrop = (backdrop - backdrop.min()) / max(np.ptp(backdrop), 1e-30)
    pale = (255 * (0.4 + 0.6 * backdrop)).astype(np.uint8)
    _show(axes, np.broadcast_to(pale, (3, *pale.shape[1:])).transpose(1, 2, 0), shape, spacing)

    q = estimate.q.detach()[0].float()
    sites, cell = _likeliest(q, max(int(shape.max() / _OVERLAY_DOTS), 1))
    point, tangent = (
        field.detach()[0].flatten(1)[:, sites].T.cpu().float().numpy()
        for field in (estimate.point, estimate.tangent)
    )
    half = 0.55 * cell * spacing.min() * tangent
    segments = np.stack([point - half, point + half], axis=1)
    sure = (q.flatten()[sites] >= 0.5).cpu().numpy()
    width = np.clip(0.2 * dots_per_unit * spacing.min(), 0.8, 2)
    _strokes(axes, segments[~sure], "black", width)
    _strokes(axes, segments[sure], "#00a800", 1.2 * width)
    return figure


def projections(
    volume: Tensor,
    graph: Graph,
    spacing: Sequence[float] | None = None,
    polarity: Literal["bright", "dark"] = "bright",
) -> "Figure":
    """The graph on top of a volume's three projections, or of the picture itself in 2D.

    Args:
        volume: Intensities in any range, shape ``(*S)``.
        graph: Centre-lines at index × spacing.
        spacing: The size of a voxel, in array order. By default 1.
        polarity: Project the maximum for bright structures, and the minimum for dark ones.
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
    return draw_projections(pictures, voxels.shape, graph, spacing)


def draw_projections(
    pictures: Sequence[np.ndarray],
    grid: Sequence[int],
    graph: Graph,
    spacing: Sequence[float] | None,
) -> "Figure":
    """`projections`, from the views along each axis of a grid. They may have any resolution."""
    from matplotlib.figure import Figure

    shape, steps, ndim = np.array(grid), np.array(spacing_of(spacing, len(grid))), len(grid)
    extent, names = shape * steps, "zyx"[-ndim:]
    extent = (extent / extent.max()).clip(min=0.05)

    # The views from above, from the side and from the front share their axes and their scale.
    views = [(0, 1)] if ndim == 2 else [(1, 2), (1, 0), (0, 2)]
    heights, widths = extent[[-2, 0][: ndim - 1]], extent[[-1, 0][: ndim - 1]]
    inches = _PANEL_DOTS / _DPI / max(widths.sum(), heights.sum())
    size = inches * widths.sum() + 1, inches * heights.sum() + 1
    figure = Figure(figsize=size, dpi=_DPI, layout="compressed")
    cells = figure.add_gridspec(
        len(heights), len(widths), height_ratios=heights, width_ratios=widths
    )

    points = graph.points.detach().numpy()
    for k, (down, across) in enumerate(views):
        axes, plane = figure.add_subplot(cells[k]), [down, across]
        picture = pictures[0 if ndim == 2 else 3 - down - across].astype(np.float32)
        picture = _shrunk(torch.from_numpy(picture if down < across else picture.T)[None], 2000)[0]
        _show(axes, picture.clip(*_window(picture)), shape[plane], steps[plane])
        _strokes(axes, points[:, plane][graph.edges.numpy()], _TREE_COLOUR, 1.0)
        lone = points[graph.degree.numpy() == 0]
        axes.plot(lone[:, across], lone[:, down], ".", color=_TREE_COLOUR, markersize=2)
        axes.set(xlabel=names[across], ylabel=names[down])
    return figure


def html_view(graph: Graph, *, title: str = "Centre-lines", unit: str = "") -> str:
    """A web page that shows the graph in 3D, coloured by radius. It needs no network.

    Args:
        graph: Centre-lines in array order, so its last coordinate is shown as x.
        title: The page's heading, as plain text.
        unit: The unit of length, as plain text.
    """
    import plotly.graph_objects as go

    values = np.zeros((len(graph.points), 4), np.float32)
    values[:, : graph.points.shape[1]] = graph.points.detach().numpy()[:, ::-1]
    values[:, 3] = graph.radius.detach().numpy()
    indices, sizes = walk(graph)
    # A repeated row without a position lifts the pen between polylines.
    ends = sizes.cumsum()
    pen = np.insert(
        values[indices], ends, values[indices[ends - 1]] * [np.nan, np.nan, np.nan, 1], 0
    )
    degree = graph.degree.numpy()

    suffix = f" ({html.escape(unit, quote=False)})" if unit else ""
    shared = {"hovertemplate": "x %{x:.5g}<br>y %{y:.5g}<br>z %{z:.5g}<br>radius %{customdata:.3g}"}
    line = {"color": pen[:, 3], "coloraxis": "coloraxis", "width": 5}
    marker = {"color": "white", "size": 2}
    layers: list[tuple[np.ndarray, dict[str, Any]]] = [
        (pen, {"name": "centre-lines", "mode": "lines", "line": line, "showlegend": False}),
        (values[degree > 2], {"name": "junctions", "mode": "markers", "marker": marker}),
        (values[degree == 0], {"name": "lone points", "mode": "markers", "marker": marker}),
    ]
    traces = [
        go.Scatter3d(
            x=rows[:, 0], y=rows[:, 1], z=rows[:, 2], customdata=rows[:, 3], **shared, **style
        )
        for rows, style in layers
    ]
    layout = {
        "template": "plotly_dark",
        "margin": dict.fromkeys("lrtb", 0),
        "legend": {"x": 0, "y": 0},
        "coloraxis": {"colorscale": _WARM, "colorbar": {"title": f"radius{suffix}", "len": 0.6}},
        "scene": _scene(values[:, :3], suffix, flat=graph.points.shape[1] == 2),
    }
    # Plotly would otherwise offer a button that uploads the data.
    config = {"displaylogo": False, "showSendToCloud": False}
    view = go.Figure(traces, layout).to_html(
        full_html=False, include_plotlyjs=True, div_id="view", config=config
    )
    return _PAGE.format(title=html.escape(title), view=view)


# Every colour stands out against the dark page.
_WARM = ["#4cc9f0", "#b8e986", "#ffd23f", "#ff3b1f"]
_PAGE = """<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{title}</title>
<style>
body {{ margin: 0; height: 100vh; overflow: hidden; background: #111; color: #eee; }}
h1 {{ position: absolute; z-index: 1; margin: 16px; font: 20px sans-serif; }}
</style>
</head>
<body>
<h1>{title}</h1>
{view}
</body>
</html>
"""


def _scene(xyz: np.ndarray, suffix: str, *, flat: bool) -> dict[str, Any]:
    """A box around the points, true to scale and wholly in view. A picture faces the viewer."""
    low, high = (xyz.min(0), xyz.max(0)) if len(xyz) else np.zeros((2, 3))
    margin = 0.03 * ((high - low).max() or 1)
    ranges = np.stack([low - margin, high + margin], axis=1).tolist()
    sides = high - low + 2 * margin
    axes = [
        {"title": name + suffix, "range": ends} for name, ends in zip("xyz", ranges, strict=True)
    ]
    camera = {"eye": {"x": 1.1, "y": -2.1, "z": 1.2}}
    if flat:
        axes[2]["visible"] = False
        camera = {"eye": {"x": 0, "y": 0, "z": -1.9}, "up": {"x": 0, "y": -1, "z": 0}}
    return {
        **dict(zip(("xaxis", "yaxis", "zaxis"), axes, strict=True)),
        "aspectmode": "manual",
        "aspectratio": dict(zip("xyz", (2 * sides / np.linalg.norm(sides)).tolist(), strict=True)),
        "camera": camera,
        "dragmode": "orbit",
    }


def _likeliest(q: Tensor, cell: int) -> tuple[Tensor, int]:
    """The flat indices of each cell's best site with q ≥ ¼, and the cell size that bounds them."""
    while True:
        best, sites = torch.nn.functional.max_pool2d(q, cell, ceil_mode=True, return_indices=True)
        if len(likely := sites[best >= 0.25]) <= _MOST_TANGENTS:
            return likely, cell
        cell = max(cell + 1, int(cell * math.sqrt(len(likely) / _MOST_TANGENTS)))


def _shrunk(image: Tensor, longest: int) -> np.ndarray:
    """A ``(C, H, W)`` image, averaged down if a side is longer than given."""
    size = [min(n, math.ceil(n * longest / max(image.shape[1:]))) for n in image.shape[1:]]
    small = torch.nn.functional.adaptive_avg_pool2d(image.detach().float(), (size[0], size[1]))
    return small.nan_to_num(0, 0, 0).cpu().numpy()


def _window(picture: np.ndarray) -> tuple[float, float]:
    """The range of intensities without a few extreme ones, unless those are all there is."""
    low, high = np.percentile(picture, [0.1, 99.9])
    return (low, high) if low < high else (picture.min(), picture.max())


def _show(axes: "Axes", picture: np.ndarray, shape: np.ndarray, spacing: np.ndarray) -> None:
    """Put the first pixel's centre at 0, at the top left."""
    (top, left), (bottom, right) = -0.5 * spacing, (shape - 0.5) * spacing
    axes.imshow(picture, cmap="gray", extent=(left, right, bottom, top))
    axes.set_autoscale_on(False)


def _strokes(axes: "Axes", segments: np.ndarray, colour: str, width: float) -> None:
    """Draw ``(N, 2, 2)`` segments in (y, x) order, as few lines with gaps, which is quickest."""
    for first in range(0, len(segments), 10_000):
        gapped = np.insert(segments[first : first + 10_000], 2, np.nan, axis=1)
        y, x = gapped.reshape(-1, 2).T
        axes.plot(x, y, color=colour, linewidth=width, solid_capstyle="round", snap=False)
