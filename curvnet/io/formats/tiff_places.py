"""A TIFF file's spacing and place, as OME, Zeiss, ImageJ, Micro-Manager or GeoTIFF note them."""

import math
from typing import Any, NamedTuple
from xml.etree.ElementTree import fromstring

import numpy as np

from curvnet.io.geometry import METRES
from curvnet.io.source import make_affine, measured_affine, micrometre_affine

# Programs write so many dots an inch when they know no size.
SCREEN_DOTS = 72, 96
# GeoTIFF's tags and codes.
_SCALE, _TIE_POINTS, _MATRIX = 33550, 33922, 34264
_GEOGRAPHIC, _PIXEL_IS_POINT = 2, 2
_MAP_UNITS = {9001: "m", 9002: "foot", 9003: "usfoot", 9036: "km", 9101: "radian", 9102: "degree"}


class Place(NamedTuple):
    """As in `Source`."""

    affine: np.ndarray
    frame: str = "image"
    unit: str = "pixel"


def tiff_place(tiff: Any, series: int = 0) -> Place:
    """The file's spacing, origin and unit. A resolution meant for printing is ignored."""
    steps, units = [1.0, 1.0, 1.0], ["pixel"] * 3
    if (on_map := _on_map(tiff)) is not None:
        return on_map
    if tiff.is_ome and (images := fromstring(tiff.ome_metadata).findall("{*}Image/{*}Pixels")):
        pixels = images[series]
        if pixels.get("PhysicalSizeX"):
            steps = [float(pixels.get(f"PhysicalSize{axis}", "nan")) for axis in "XYZ"]
            units = [pixels.get(f"PhysicalSize{axis}Unit", "um") for axis in "XYZ"]
    elif tiff.is_lsm:
        steps = [tiff.lsm_metadata[f"VoxelSize{axis}"] * 1e6 for axis in "XYZ"]
        units = ["um"] * 3
    elif tiff.is_imagej:
        notes, tags = tiff.imagej_metadata, tiff.pages.first.tags
        ratios = [tags.valueof(f"{axis}Resolution", (1, 1)) for axis in "XY"]
        steps = [length / count if count else math.nan for count, length in ratios]
        steps.append(abs(float(notes.get("spacing", 1))))
        units = [str(notes.get(f"{axis}unit", notes.get("unit", ""))) for axis in ("", "y", "z")]
    elif tiff.is_mmstack or tiff.is_ndtiff:
        notes = tiff.micromanager_metadata.get("Summary", {})
        pixel, gap = (float(notes.get(name) or 0) for name in ("PixelSize_um", "z-step_um"))
        affine, unit = micrometre_affine([pixel, pixel, gap])
        return Place(affine, unit=unit)
    affine, unit = measured_affine(np.array(steps), units)
    if unit in METRES and (math.isnan(steps[2]) or steps[2] in (1, steps[0])):
        dots = METRES["inch"] / METRES[unit] / affine.diagonal()[:2]
        if any(np.allclose(dots, x, rtol=2e-4) for x in SCREEN_DOTS):
            return Place(np.eye(4))
    return Place(affine, unit=unit)


def _on_map(tiff: Any) -> Place | None:
    """A GeoTIFF's place. Tie points without a scale describe a warp, which no affine holds."""
    page = tiff.pages.first
    scale, ties, matrix = (page.tags.valueof(tag) for tag in (_SCALE, _TIE_POINTS, _MATRIX))
    if matrix is not None:
        matrix = np.reshape(matrix, (4, 4))
        steps, corner = matrix[:2, :2], matrix[:2, 3]
    elif scale is not None:
        steps = np.diag([scale[0], -scale[1]])  # Rows run south.
        tie = np.zeros(6) if ties is None else np.ravel(ties)
        corner = tie[3:5] - steps @ tie[:2]
    else:
        return None
    keys = page.geotiff_tags or {}
    if keys.get("GTRasterTypeGeoKey") != _PIXEL_IS_POINT:
        corner = corner + steps @ [0.5, 0.5]
    code = keys.get("ProjLinearUnitsGeoKey", 0)
    if keys.get("GTModelTypeGeoKey") == _GEOGRAPHIC:
        code = keys.get("GeogAngularUnitsGeoKey", 9102)
    affine = make_affine(steps, corner)
    affine[2, 2] = math.nan
    return Place(affine, "map", _MAP_UNITS.get(code, "unknown"))
