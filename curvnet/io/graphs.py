"""Traced graphs, written in the world frame of the scan that they came from."""

import base64
from collections.abc import Iterator
from dataclasses import replace
from html import escape
from typing import TYPE_CHECKING

import numpy as np

from curvnet.errors import FileError, PathLike
from curvnet.io.atomic import check_suffix, write_lines
from curvnet.io.geometry import Geometry, unit_ratio
from curvnet.io.swc import write_swc
from curvnet.io.tables import in_3d, text_rows, vector_columns, write_table

if TYPE_CHECKING:
    from curvnet.graph.graph import Graph

_XML = '<?xml version="1.0" encoding="UTF-8"?>'
_VTK_TYPES = {"f4": "Float32", "f8": "Float64", "i8": "Int64"}
# The radius is written three times: under our name, VMTK's, and that of VMTK's extension for 3D
# Slicer. VMTK stores its radii as doubles.
_VTK_RADII = {"radius": "f4", "MaximumInscribedSphereRadius": "f8", "Radius": "f8"}


def check_graph_output(path: PathLike, ndim: int) -> str:
    """The suffix of ``path``, if that format can hold a graph traced in ``ndim`` dimensions."""
    suffix = check_suffix(path, GRAPH_SUFFIXES)
    if suffix == ".svg" and ndim != 2:
        raise FileError(f"{path}: SVG cannot hold a 3D graph; use .swc, .vtp, .csv or .graphml")
    return suffix


def write_graph(path: PathLike, graph: "Graph", geometry: Geometry) -> None:
    """Save a graph, in coordinates that make it lie over its scan in other programs.

    The file holds the scan's world coordinates, in x, y, z order and in the scan's unit. It is
    written whole or not at all, and replaces any file of that name. The suffix picks the format.

    - ``.swc``, for neuron tools, holds trees with radii. Loops are opened.
    - ``.vtp``, for ParaView, 3D Slicer and VMTK, holds curves. Each point has its radius, its
      probability q and its tangent, the direction of the curve.
    - ``.graphml``, for NetworkX and other graph tools, holds every point and edge.
    - ``.csv`` has a row for each point of each branch, with the columns ``x, y, z``, the tangent
      ``tx, ty, tz``, ``q``, ``radius``, and the branch's number as ``curve``. A 2D world has no
      ``z`` or ``tz``.
    - ``.svg``, for 2D only, is a drawing to lay over the picture. It uses the picture's own
      coordinates.

    VTP, GraphML and CSV also hold each point's `label`, if the graph has one.

    Args:
        path: The file to write. Its folder must exist.
        graph: The centre-lines, with positions as index times ``geometry.spacing`` in array order.
            So trace them with that spacing, and do not convert them to the world first.
        geometry: The `geometry` that `read_scan` gave for the scan.

    Raises:
        ValueError: If the graph and the geometry differ in their number of axes, or the file cannot
            be written.

    Example:
        A line from x = 1 to x = 8, at y = 2:

        >>> from pathlib import Path
        >>> import numpy as np
        >>> import torch
        >>> import curvnet
        >>> np.save("scan.npy", np.zeros((10, 10)))
        >>> geometry = curvnet.io.read_scan("scan.npy").geometry
        >>> points = torch.tensor([[2.0, 1], [2, 8]])
        >>> line = curvnet.Graph.from_edges(points, torch.tensor([[0, 1]]), radius=1.5)
        >>> curvnet.io.write_graph("line.csv", line, geometry)
        >>> print(Path("line.csv").read_text())
        x,y,tx,ty,q,radius,curve
        1,2,1,0,1,1.5,0
        8,2,1,0,1,1.5,0
    """
    if graph.points.shape[1] != (dimensions := len(geometry.shape)):
        remedy = "pass the geometry of the scan that it was traced in"
        raise ValueError(f"this is a {graph}, but the geometry is {dimensions}D: {remedy}")
    _WRITERS[check_graph_output(path, dimensions)](path, graph, geometry)


def in_world(graph: "Graph", geometry: Geometry) -> "Graph":
    """The graph at its place in the world. As in any graph, x is the last coordinate."""
    exact = graph.points.double()
    points = geometry.to_world(graph.points.numpy(force=True))
    tangent = geometry.vectors_to_world(graph.tangent.numpy(force=True))
    return replace(
        graph, points=exact.new_tensor(points).flip(1), tangent=exact.new_tensor(tangent).flip(1)
    )


def in_unit(graph: "Graph", geometry: Geometry, unit: str) -> tuple["Graph", Geometry]:
    """A graph at index × spacing and its grid, both measured in another unit."""
    if unit == geometry.unit:
        return graph, geometry
    factor = unit_ratio(geometry.unit, unit)
    scaled = replace(graph, points=graph.points.double() * factor, radius=graph.radius * factor)
    return scaled, geometry.in_unit(unit)


def _write_csv(path: PathLike, graph: "Graph", geometry: Geometry) -> None:
    order, sizes = _walk(graph)
    columns = {name: column[order] for name, column in _columns(graph, geometry).items()}
    columns["curve"] = np.repeat(np.arange(len(sizes)), sizes)
    write_table(path, columns | {name: x[order] for name, x in _labels(graph).items()})


def _write_svg(path: PathLike, graph: "Graph", geometry: Geometry) -> None:
    """Draw in the picture's own plane, so that the drawing lies over it."""
    points, q = graph.points.numpy(force=True)[:, ::-1], graph.q.numpy(force=True)
    (height, width), (dy, dx) = geometry.shape, geometry.spacing

    def element(curve: np.ndarray) -> str:
        ring = len(curve) > 2 and curve[0] == curve[-1]
        drawn = curve[:-1] if ring else np.resize(curve, max(len(curve), 2))
        pairs = " ".join(f"{x:.7g},{y:.7g}" for x, y in points[drawn].tolist())
        tag = "polygon" if ring else "polyline"
        return f'<{tag} points="{pairs}" stroke-opacity="{q[curve].mean():.2f}"/>'

    pixel = min(dx, dy)
    lines = [
        _XML,
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{round(width * dx / pixel)}" '
        f'height="{round(height * dy / pixel)}" '
        f'viewBox="{-dx / 2:.9g} {-dy / 2:.9g} {width * dx:.9g} {height * dy:.9g}">',
        f"<desc>{escape(Geometry(geometry.shape, unit=geometry.unit).describe())}</desc>",
        f'<g fill="none" stroke="black" stroke-width="{0.6 * pixel:.6g}" '
        'stroke-linecap="round" stroke-linejoin="round">',
        *(element(curve.numpy()) for curve in graph.polylines()),
    ]
    write_lines(path, [*lines, "</g>", "</svg>"])


def _write_vtp(path: PathLike, graph: "Graph", geometry: Geometry) -> None:
    # 3D Slicer knows only RAS and LPS, and places a scan that names neither as if it were LPS.
    geometry = geometry if geometry.frame == "LPS" else geometry.in_frame("RAS")
    order, sizes = _walk(graph)
    cells = {"Verts": sizes == 1, "Lines": sizes > 1}
    points = in_3d(geometry.to_world(graph.points.numpy(force=True)))
    tangent = in_3d(geometry.vectors_to_world(graph.tangent.numpy(force=True)))
    radius = graph.radius.numpy(force=True)
    counts = " ".join(f'NumberOf{kind}="{group.sum()}"' for kind, group in cells.items())
    lines = [
        _XML,
        '<VTKFile type="PolyData" version="1.0" byte_order="LittleEndian" header_type="UInt64">',
        "<PolyData><FieldData>",
        _vtk_text("SPACE", "RAS" if geometry.frame == "RAS" else "LPS"),
        _vtk_text("FRAME", geometry.frame),
        _vtk_text("UNIT", geometry.unit),
        f'</FieldData><Piece NumberOfPoints="{len(points)}" {counts}>',
        '<PointData Scalars="radius" Vectors="tangent">',
        *(_vtk_array(name, radius, code) for name, code in _VTK_RADII.items()),
        _vtk_array("q", graph.q.numpy(force=True), "f4"),
        _vtk_array("tangent", tangent, "f4"),
        *(_vtk_array(name, values, "i8") for name, values in _labels(graph).items()),
        f"</PointData><Points>{_vtk_array('points', points, 'f8')}</Points>",
    ]
    for kind, group in cells.items():
        members = _vtk_array("connectivity", order[group.repeat(sizes)], "i8")
        offsets = _vtk_array("offsets", sizes[group].cumsum(), "i8")
        lines.append(f"<{kind}>{members}{offsets}</{kind}>")
    write_lines(path, [*lines, "</Piece></PolyData></VTKFile>"])


def _write_graphml(path: PathLike, graph: "Graph", geometry: Geometry) -> None:
    columns, edges = _columns(graph, geometry), graph.edges.numpy(force=True)
    ends = geometry.to_world(graph.points.numpy(force=True))[edges]
    lengths = np.linalg.norm(ends[:, 0] - ends[:, 1], axis=-1)
    keys = [("frame", "graph", "string"), ("unit", "graph", "string"), ("length", "edge", "double")]
    keys += [(name, "node", "double") for name in columns]
    keys += [(name, "node", "long") for name in _labels(graph)]
    columns |= _labels(graph)

    def lines() -> Iterator[str]:
        yield _XML
        yield '<graphml xmlns="http://graphml.graphdrawing.org/xmlns">'
        for name, owner, kind in keys:
            yield f'<key id="{name}" for="{owner}" attr.name="{name}" attr.type="{kind}"/>'
        yield '<graph edgedefault="undirected">'
        yield f'<data key="frame">{escape(geometry.frame)}</data>'
        yield f'<data key="unit">{escape(geometry.unit)}</data>'
        node = "".join(f'<data key="{name}">%s</data>' for name in columns)
        for i, row in enumerate(text_rows(*columns.values())):
            yield f'<node id="{i}">{node % row}</node>'
        for a, b, length in text_rows(*edges.T, lengths):
            yield f'<edge source="{a}" target="{b}"><data key="length">{length}</data></edge>'
        yield "</graph></graphml>"

    write_lines(path, lines())


def _columns(graph: "Graph", geometry: Geometry) -> dict[str, np.ndarray]:
    tangent = geometry.vectors_to_world(graph.tangent.numpy(force=True))
    return {
        **vector_columns(geometry.to_world(graph.points.numpy(force=True))),
        **vector_columns(tangent.astype(np.float32), "t"),
        "q": graph.q.numpy(force=True),
        "radius": graph.radius.numpy(force=True),
    }


def _labels(graph: "Graph") -> dict[str, np.ndarray]:
    return {} if graph.label is None else {"label": graph.label.numpy()}


def _walk(graph: "Graph") -> tuple[np.ndarray, np.ndarray]:
    from curvnet.graph.arrays.walking import walk

    return walk(graph)


def _vtk_array(name: str, values: np.ndarray, code: str) -> str:
    data = values.astype(f"<{code}").tobytes()
    return (
        f'<DataArray type="{_VTK_TYPES[code]}" Name="{name}" format="binary" '
        f'NumberOfComponents="{values.shape[1] if values.ndim == 2 else 1}">'
        f"{base64.b64encode(len(data).to_bytes(8, 'little') + data).decode()}</DataArray>"
    )


def _vtk_text(name: str, text: str) -> str:
    codes = " ".join(map(str, text.encode() + b"\0"))
    return f'<Array type="String" Name="{name}" NumberOfTuples="1" format="ascii">{codes}</Array>'


_WRITERS = {
    ".swc": write_swc,
    ".vtp": _write_vtp,
    ".csv": _write_csv,
    ".graphml": _write_graphml,
    ".svg": _write_svg,
}
GRAPH_SUFFIXES = tuple(_WRITERS)
