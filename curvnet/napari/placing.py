"""Where a tracing lies on a scan, if its file does not say what its numbers mean."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from curvnet.graph.measure import resample
from curvnet.io.geometry import Geometry
from curvnet.napari.curves import Curves
from curvnet.napari.subject import Plane

# A guess at another frame or unit must have this many times the contrast along its curves.
NEEDED_GAIN = 1.2
# How many voxels are read along the curves, and again all over the scan for its background.
SAMPLES = 200


def best_reading(curves: Curves, geometry: Geometry, plane: Plane) -> tuple[Curves, str]:
    """The curves as they best follow the scan's vessels, and a remark if that took a guess.

    Raises:
        ValueError: If no reading lies in the scan.
    """
    fitting = []
    for reading, remark in _readings(curves, geometry):
        with suppress(ValueError):
            fitting.append((reading, remark, reading.on(geometry, geometry.unit)))
    if len(fitting) > 1:
        places = np.random.default_rng(0).random((SAMPLES, len(plane.shape))) * plane.shape
        ground = np.nanmedian(_values(plane, places))
        leads = [
            _contrast(x, plane, ground) / (NEEDED_GAIN if remark else 1) for _, remark, x in fitting
        ]
        fitting = [fitting[int(np.argmax(leads))]]
    if not fitting:
        curves.on(geometry, geometry.unit)
    return fitting[0][:2]


def _readings(curves: Curves, geometry: Geometry) -> Iterator[tuple[Curves, str]]:
    yield curves, ""
    if curves.unit != "unknown" or curves.geometry.frame != "image" or geometry.unit == "pixel":
        return
    yield replace(curves, geometry=Geometry(curves.geometry.shape), unit="pixel"), "as voxels"
    if geometry.frame in ("RAS", "LPS", "LAS"):
        for frame in (x for x in ("RAS", "LPS") if x != geometry.frame):
            yield replace(curves, geometry=replace(curves.geometry, frame=frame)), f"in {frame}"


def _contrast(curves: Curves, plane: Plane, ground: float) -> float:
    spacing = curves.geometry.spacing
    points = np.r_[resample(curves.graph, min(spacing))[0] / spacing, curves.voxels]
    values = _values(plane, points[:: 1 + len(points) // SAMPLES] + 0.5)
    return float(abs(np.nan_to_num(values - ground).mean()))


def _values(plane: Plane, places: np.ndarray) -> np.ndarray:
    voxels = places.astype(int).clip(0, np.array(plane.shape) - 1).tolist()
    return np.array([plane[tuple(slice(k, k + 1) for k in x)].item() for x in voxels], float)
