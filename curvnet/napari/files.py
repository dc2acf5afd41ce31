"""What napari's Open and Save call. A scan opens with its spacing, and a tracing on its scan."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import dask.array
import napari
import numpy as np
from napari.utils.notifications import show_warning
from numpy.typing import ArrayLike

from curvnet.errors import FileError
from curvnet.graph.graph import Graph
from curvnet.io.atomic import suffix_of
from curvnet.io.geometry import METRES, Geometry
from curvnet.io.lazy import LazyArray, ScanFile, open_file
from curvnet.io.source import ChannelError
from curvnet.io.swc import read_swc_graph, stated_frame, stated_unit
from curvnet.io.vtp import read_vtp
from curvnet.napari import layers
from curvnet.napari.curves import Curves
from curvnet.napari.drawing import colours_of, segments_of
from curvnet.napari.placing import best_reading
from curvnet.napari.subject import Plane, subject_of

LayerData = tuple[ArrayLike, dict[str, Any], str]
# In bytes. A larger scan is read a slice at a time, as it is shown.
LARGEST_IN_MEMORY = 2**30


def reader_for(path: str | list[str]) -> Callable[[str], list[LayerData]] | None:
    """Several files as one stack are left to other readers."""
    if not isinstance(path, str):
        return None
    return read_tracing if suffix_of(path) in (".swc", ".vtp") else read_scan


def read_tracing(path: str) -> list[LayerData]:
    """On the topmost scan that it lies in, or else at the file's own coordinates."""
    curves, viewer = curves_in(Path(path)), napari.current_viewer()
    scans = [x for x in reversed(viewer.layers) if layers.is_scan(x)] if viewer else []
    index, placement = tuple[int, ...](), dict[str, Any]()
    if not len(curves.graph.points):
        raise FileError(f"{path}: holds no curve; open another file")
    for scan in scans:
        try:
            at = layers.index_of(scan, viewer.dims.point, len(curves.geometry.shape) == 2)
            picked = layers.picked_from(scan, at)
            geometry = subject_of(picked).geometry
            curves, guess = best_reading(curves, geometry, Plane(picked))
        except ValueError:
            continue
        placed, index, placement = curves.on(geometry, geometry.unit), at, layers.placement_of(scan)
        if guess:
            show_warning(f"{Path(path).name} names no unit, and fits {scan.name} best {guess}")
        break
    else:
        placed = curves
        if scans:
            show_warning(f"{Path(path).name} lies in none of the open scans; check their spacing")
        else:
            placement = _units_of(curves.geometry)
    segments = segments_of(placed)
    style = layers.style_of(placed) | {"edge_color": colours_of(placed, segments, "radius")[0]}
    named = {"name": Path(path).name, "metadata": {layers.CURVES: curves}}
    return [(layers.vectors_at(segments, index), named | placement | style, "vectors")]


def curves_in(path: Path) -> Curves:
    """An SWC or a VTP file in its own world. It is 2D if every z is 0."""
    if suffix_of(path) == ".vtp":
        graph, frame, unit = read_vtp(path)
    else:
        graph, frame, unit = read_swc_graph(path), stated_frame(path), stated_unit(path)
    if not graph.points[:, 0].any():
        flat = Graph.from_edges(graph.points[:, 1:], graph.edges)
        graph = replace(graph, points=flat.points, tangent=flat.tangent)
    return Curves(graph, Geometry((1,) * graph.points.shape[1], frame=frame, unit=unit), unit)


def read_scan(path: str) -> list[LayerData]:
    """A layer for each channel, at index × spacing."""
    scans, found = list(_channels(path)), list[LayerData]()
    for number, scan in enumerate(scans):
        colours, geometry = scan.data.colours(), scan.geometry
        name = Path(path).name + f" [{number}]" * (len(scans) > 1)
        settings = {"name": name, "scale": geometry.spacing, "rgb": len(colours) == 3}
        settings |= _units_of(geometry)
        if len(scans) > 1:
            settings["blending"] = "additive"
        planes = [_array(x) for x in colours]
        found.append((np.stack(planes, -1) if len(planes) > 1 else planes[0], settings, "image"))
    return found


def write_layer(path: str, _: np.ndarray, attributes: dict[str, Any]) -> list[str]:
    curves = attributes["metadata"].get(layers.CURVES)
    if curves is None:
        raise ValueError(f"{attributes['name']} holds no complete curves; choose a traced layer")
    if remark := curves.write(path):
        show_warning(f"{Path(path).name} {remark}")
    return [path]


def _channels(path: str) -> Iterator[ScanFile[LazyArray]]:
    try:
        yield open_file(path)
    except ChannelError:
        for channel in itertools.count():
            try:
                yield open_file(path, channel=channel)
            except FileError:
                if not channel:
                    raise
                return


def _array(data: LazyArray) -> np.ndarray | dask.array.Array:
    if data.in_memory or np.prod(data.shape) * data.dtype.itemsize <= LARGEST_IN_MEMORY:
        return data[...]
    chunks = (1, -1, -1) if data.ndim == 3 else "auto"
    return dask.array.from_array(
        data, chunks, name=False, fancy=False, meta=np.empty(0, data.dtype)
    )


def _units_of(geometry: Geometry) -> dict[str, tuple[str, ...]]:
    """A layer's setting for the grid's unit, by pint's name for it. Pixels need none."""
    name = {"usfoot": "survey_foot"}.get(geometry.unit, geometry.unit)
    return {"units": (name,) * len(geometry.shape)} if geometry.unit in METRES else {}
