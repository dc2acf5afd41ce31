"""A web page on which a graph can be turned in 3D."""

import html
from typing import Any

import numpy as np

from curvnet.graph.arrays.walking import walk
from curvnet.graph.graph import Graph


def html_view(graph: Graph, *, title: str = "Centre-lines", unit: str = "") -> str:
    """Make a web page on which a graph can be turned and zoomed in 3D.

    The curves are coloured by their radius, and junctions are white dots. The page holds all that
    it needs, so it opens without a network, and takes a few megabytes.

    Args:
        graph: The centre-lines, in 2D or 3D. The last column of its points is shown as x.
        title: The page's heading, as plain text.
        unit: The name of the unit of the graph's points, such as "µm". It labels the axes, and
            converts nothing.

    Returns:
        The page's HTML. Write it to a file in UTF-8, and open that in a browser.

    Example:
        >>> from pathlib import Path
        >>> import torch
        >>> import curvnet
        >>> points = torch.tensor([[0.0, 0, 0], [2, 4, 8]])
        >>> line = curvnet.Graph.from_edges(points, torch.tensor([[0, 1]]))
        >>> page = curvnet.plot.html_view(line, title="One vessel", unit="mm")
        >>> _ = Path("vessel.html").write_text(page, encoding="utf-8")
        >>> "<h1>One vessel</h1>" in page, "radius (mm)" in page
        (True, True)
    """
    import plotly.graph_objects as go

    values = np.zeros((len(graph.points), 4), np.float32)
    values[:, : graph.points.shape[1]] = graph.points.detach().numpy()[:, ::-1]
    values[:, 3] = graph.radius.detach().numpy()
    indices, sizes = walk(graph)
    # Plotly breaks a line at a position of NaN, so one follows each polyline. It keeps a radius,
    # which the colour scale needs.
    ends = sizes.cumsum()
    line_rows = np.insert(
        values[indices], ends, values[indices[ends - 1]] * [np.nan, np.nan, np.nan, 1], 0
    )
    degree = graph.degree.numpy()

    suffix = f" ({html.escape(unit, quote=False)})" if unit else ""
    shared = {"hovertemplate": "x %{x:.5g}<br>y %{y:.5g}<br>z %{z:.5g}<br>radius %{customdata:.3g}"}
    line = {"color": line_rows[:, 3], "coloraxis": "coloraxis", "width": 5}
    marker = {"color": "white", "size": 2}
    layers: list[tuple[np.ndarray, dict[str, Any]]] = [
        (line_rows, {"name": "centre-lines", "mode": "lines", "line": line, "showlegend": False}),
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
        "coloraxis": {
            "colorscale": _RADIUS_COLOURS,
            "colorbar": {"title": f"radius{suffix}", "len": 0.6},
        },
        "scene": _scene(values[:, :3], suffix, flat=graph.points.shape[1] == 2),
    }
    # Plotly would otherwise offer a button that uploads the data.
    config = {"displaylogo": False, "showSendToCloud": False}
    view = go.Figure(traces, layout).to_html(
        full_html=False, include_plotlyjs=True, div_id="view", config=config
    )
    return _PAGE.format(title=html.escape(title), view=view)


# Every colour stands out against the dark page.
_RADIUS_COLOURS = ["#4cc9f0", "#b8e986", "#ffd23f", "#ff3b1f"]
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
    """Plotly's axes and camera, which show all points to scale. A 2D graph is seen face on."""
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
