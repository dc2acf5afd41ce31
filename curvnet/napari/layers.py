"""Between napari's layers and plain values."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from napari import Viewer
from napari.layers import Image, Labels, Layer, Shapes

from curvnet.graph.tracing import MIN_LENGTH
from curvnet.io.geometry import unit_name
from curvnet.io.source import Stored
from curvnet.napari.curves import Curves
from curvnet.napari.drawing import Segments, nearest_to_ray
from curvnet.napari.marks import Marks
from curvnet.napari.subject import Picked, Plane

# The key of a layer's `Curves` in its metadata.
CURVES = "curvnet"
# In pixels of the screen: how near a click must be.
CLICK_REACH = 8
# In voxels.
LINE_WIDTH = {2: 1.5, 3: 0.6}


def is_scan(layer: Layer) -> bool:
    return isinstance(layer, Image | Labels)


def is_labels(layer: Layer) -> bool:
    return isinstance(layer, Labels)


def usual_min_length(layer: Layer) -> float:
    """The least length to show before the first trace, when the model is not known yet."""
    return 0 if is_labels(layer) else MIN_LENGTH


def has_marks(layer: Layer) -> bool:
    return isinstance(layer, Shapes | Labels) or CURVES in layer.metadata


def index_of(layer: Layer, point: Sequence[float], slice_only: bool) -> tuple[int, ...]:
    """Where the viewer's sliders stand on the axes that are not traced."""
    count = max(layer.ndim - (2 if slice_only else 3), 0)
    place = np.rint(layer.world_to_data(point)[:count]).astype(int)
    return tuple(place.clip(0, np.array(_data(layer).shape[:count], int) - 1).tolist())


def picked_from(layer: Layer, index: tuple[int, ...], channel: int | None = None) -> Picked:
    """The spacing is the length of a step along each axis, however the layer is turned."""
    first, steps = len(index), np.linalg.norm(_to_world(layer)[0], axis=0)
    own = abs(np.asarray(layer.scale, float))
    steps, units = np.where(np.isclose(steps, own, 1e-9, 0), own, steps), layer.units[first:]
    if len({x.dimensionality for x in units}) > 1 or len({x == "pixel" for x in units}) > 1:
        raise ValueError(
            f"the layer's axes are in {', '.join(map(str, units))}, so they are no volume; "
            "tick 'This slice only', or give all of them a unit of length"
        )
    scale = (
        float((x * unit).to(units[-1]).magnitude)
        for x, unit in zip(steps[first:], units, strict=True)
    )
    is_rgb, path = bool(getattr(layer, "rgb", False)), layer.source.path
    return Picked(
        _data(layer),
        tuple(scale),
        unit_name(str(units[-1])),
        index,
        is_rgb,
        isinstance(layer, Labels),
        channel if is_rgb else None,
        Path(path) if path and Path(path).exists() else None,
    )


def marks_from(layer: Layer, scan: Layer, index: tuple[int, ...]) -> Marks:
    """On the grid of the `scan`'s layer. Strokes at another `index` are left out."""
    if CURVES in layer.metadata:
        if layer.metadata[CURVES] is None:
            raise ValueError(f"{layer.name} holds only a draft; choose other marks")
        return Marks(tracing=layer.metadata[CURVES])
    (own, shift), (theirs, origin), first = _to_world(layer), _to_world(scan), len(index)
    if layer.ndim < scan.ndim - first:
        raise ValueError(f"{layer.name} is {layer.ndim}D, but the scan is not; press New strokes")
    if isinstance(layer, Labels):
        last = slice(first - scan.ndim, None)
        pairs = (own[last, last], theirs[last, last]), (shift[last], origin[last])
        if not all(np.allclose(*pair) for pair in pairs):
            raise ValueError(f"{layer.name} does not lie on {scan.name}; give both one scale")
        extra = layer.ndim - (scan.ndim - first)
        at = ((0,) * extra + index)[len(index) :]
        return Marks(painted=Plane(Picked(_data(layer), (1.0,) * (scan.ndim - first), index=at)))
    strokes = []
    for vertices, kind in zip(layer.data, layer.shape_type, strict=True):
        if kind not in ("path", "line"):
            raise ValueError(f"{layer.name} holds a {kind}; remove it, and draw paths or lines")
        world = (vertices @ own.T + shift)[:, -scan.ndim :]
        absent = scan.ndim - world.shape[1]
        here = (theirs @ np.pad(index, (0, scan.ndim - first)) + origin)[:absent]
        world = np.c_[np.tile(here, (len(world), 1)), world]
        voxels = np.linalg.solve(theirs, (world - origin).T).T
        if (abs(voxels[:, :first] - index) <= 0.5).all():
            strokes.append(voxels[:, first:])
    return Marks(strokes)


def placement_of(layer: Layer) -> dict[str, Any]:
    """What puts another layer's coordinates on this one's voxels."""
    names = "scale", "translate", "rotate", "shear", "units"
    return {x: getattr(layer, x) for x in names} | {"affine": layer.affine.affine_matrix}


def rescale(viewer: Viewer, scan: Layer, spacing: tuple[float, ...]) -> None:
    """Set the scale of a scan's last axes. The marks that lie on its voxels stay on them."""
    before, scale = np.array(scan.scale), np.r_[scan.scale[: -len(spacing)], spacing]
    for layer in [scan, *(x for x in viewer.layers if x is not scan and has_marks(x))]:
        if np.array_equal(layer.scale, before):
            layer.scale = np.copysign(scale, before)
    viewer.reset_view()


def vectors_at(segments: Segments, index: tuple[int, ...]) -> np.ndarray:
    leading = np.broadcast_to([index, (0,) * len(index)], (len(segments.vectors), 2, len(index)))
    return np.concatenate([leading, segments.vectors], 2)


def style_of(curves: Curves) -> dict[str, Any]:
    width = LINE_WIDTH[len(curves.geometry.shape)]
    # The axes of a volume lie inside its vessels, where a test of depth would hide them.
    blending = "translucent_no_depth"
    return {"vector_style": "line", "edge_width": width, "opacity": 1.0, "blending": blending}


def segment_at(
    layer: Layer, viewer: Viewer, position: Sequence[float], direction: Sequence[float] | None
) -> int | None:
    """The segment under the pointer, of those that are shown. `direction` is the view's, in 3D."""
    (matrix, shift), count = _to_world(layer), layer.ndim
    world = layer.data @ matrix.T + [shift, 0 * shift]
    shown = [x - (viewer.dims.ndim - count) for x in viewer.dims.displayed]
    shown = [x for x in shown if x >= 0]
    hidden = [x for x in range(count) if x not in shown]
    steps = abs(layer.data[:, 0] - layer.world_to_data(position))[:, hidden]
    margins = np.maximum(viewer.dims.margin_left, viewer.dims.margin_right)[-count:]
    depth = np.maximum(margins / abs(np.asarray(layer.scale)), 0.5)[hidden]
    seen = np.flatnonzero((steps <= depth).all(1))
    way = None if direction is None or len(shown) < 3 else np.array(direction)[-count:][shown]
    place, reach = np.array(position)[-count:][shown], CLICK_REACH / viewer.scene.camera.zoom
    found = nearest_to_ray(world[seen][..., shown], place, way, reach)
    return None if found is None else int(seen[found])


def line_of_sight(
    scan: Layer, viewer: Viewer, position: Sequence[float], direction: Sequence[float] | None
) -> tuple[np.ndarray, np.ndarray]:
    """The voxels at which a click enters and leaves the scan. On a slice they are the same."""
    start = end = np.array(scan.world_to_data(position))
    if viewer.dims.ndisplay == 3 and scan.ndim > 2:
        shown = [x - (viewer.dims.ndim - scan.ndim) for x in viewer.dims.displayed]
        start, end = scan.get_ray_intersections(np.array(position), np.array(direction), shown)
    if (
        start is None
        or ((start < -1) | (start > _data(scan).shape[: scan.ndim] + np.ones(1))).any()
    ):
        raise ValueError("the click lies outside the scan; click on a vessel")
    return start, end


def centre_on(viewer: Viewer, scan: Layer, voxel: Sequence[float]) -> None:
    """Move the view and the slice to a voxel."""
    world, dims = np.array(scan.data_to_world(voxel)), viewer.dims
    point = np.r_[dims.point[: dims.ndim - len(world)], world]
    for axis in dims.not_displayed:
        dims.set_point(axis, point[axis])
    viewer.scene.camera.center = tuple(point[list(dims.displayed)])


def _data(layer: Layer) -> Stored:
    return layer.data[0] if layer.multiscale else layer.data


def _to_world(layer: Layer) -> tuple[np.ndarray, np.ndarray]:
    """The matrix and the shift."""
    shift = np.array(layer.data_to_world(np.zeros(layer.ndim)))
    return np.array([layer.data_to_world(x) - shift for x in np.eye(layer.ndim)]).T, shift
