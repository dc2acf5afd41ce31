"""NRRD, whose header names its own world."""

import gzip
from pathlib import Path
from typing import Any

import numpy as np

from curvnet.errors import check_fits, check_header_size
from curvnet.io.geometry import Geometry
from curvnet.io.source import Choice, Source, Stored, measured_affine, write_values, written_type

_SPACES = {
    "RAS": "right-anterior-superior",
    "LAS": "left-anterior-superior",
    "LPS": "left-posterior-superior",
}
_OTHER_SPACES = ("scanner-xyz", "3D-right-handed", "3D-left-handed")
_KINDS = {"domain": " ", "space": " ", "time": "T", "rgb-color": "S", "rgba-color": "S"}
_NO_KIND = ("", "none", "???")


def open_nrrd(path: Path, choice: Choice) -> Source:
    import nrrd

    with path.open("rb") as file:
        header = nrrd.read_header(file)
        sizes = header["sizes"].tolist()
        check_header_size(path, sizes, 1)
        check_fits(path, sizes, 1)
        # pynrrd allocates for the bytes that it finds, never for the sizes that are claimed.
        array = nrrd.read_data(header, file, str(path), index_order="C")

    axes = _axes(header)
    spatial = [axes.index(axis) for axis in "XYZ" if axis in axes]
    origin = np.zeros(0)
    if "space directions" in header:
        steps = np.array([header["space directions"][i] for i in spatial], float).T[:3]
        units = header.get("space units", [""])[:3]
    else:
        steps, origin = _along_axes(header, spatial)
        units = [header.get("units", [""] * len(axes))[i] for i in spatial]
    affine, unit = measured_affine(steps, units, header.get("space origin", origin)[:3])
    frame = _frame(header.get("space", ""))
    unit = "mm" if unit == "unknown" and frame in _SPACES else unit
    return Source(array, axes[::-1], affine, frame, unit, itk_unit=unit)


def write_nrrd(path: Path, array: Stored, geometry: Geometry) -> None:
    import nrrd

    geometry = geometry.as_in_itk()
    space = _SPACES.get(geometry.frame, geometry.frame if geometry.frame in _OTHER_SPACES else None)
    width = 3 if space else len(geometry.origin)
    dtype, affine = written_type(array), geometry.affine()
    header = {
        "type": {"float32": "float", "float64": "double"}.get(dtype.name, dtype.name),
        "dimension": width,  # ITK wants as many axes as the world has.
        **({"space": space} if space else {"space dimension": width}),
        "sizes": " ".join(map(str, (*array.shape[::-1], 1)[:width])),
        "space directions": nrrd.format_matrix(affine[:width, :width].T),
        "kinds": " ".join(["domain"] * width),
        "endian": "little",
        "encoding": "gzip",
        "space origin": nrrd.format_vector(affine[:width, 3]),
    }
    if geometry.unit not in ("pixel", "unknown"):
        header["space units"] = " ".join([f'"{geometry.unit}"'] * width)
    lines = ["NRRD0005", *(f"{key}: {value}" for key, value in header.items()), "", ""]
    with path.open("wb") as file:
        file.write("\n".join(lines).encode("ascii", "replace"))
        with gzip.GzipFile("", "wb", 1, file, mtime=0) as stream:
            write_values(stream, array, dtype)


def _along_axes(header: dict[str, Any], spatial: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """The steps and the first sample's centre, from the fields that describe each axis alone."""

    def field(*names: str, default: float | str = np.nan) -> np.ndarray:
        values = next((header[x] for x in names if x in header), [default] * len(header["sizes"]))
        return np.array(values.split() if isinstance(values, str) else values)[spatial]

    low, high = field("axis mins", "axismins"), field("axis maxs", "axismaxs")
    # NRRD's "axis mins" is the first sample's centre if the centering is "node". Otherwise it is
    # that sample's outer edge, half a step earlier.
    is_node = field("centerings", "centers", default="cell") == "node"
    steps = field("spacings")
    steps = np.where(np.isnan(steps), (high - low) / (field("sizes") - is_node), steps)
    steps = np.ones(len(spatial)) if np.isnan(steps).all() else steps
    return steps, np.nan_to_num(low + np.where(is_node, 0, np.nan_to_num(steps) / 2))


def _axes(header: dict[str, Any]) -> str:
    """A letter for each axis, fastest first."""
    count = len(header["sizes"])
    kinds = [kind.lower() for kind in header.get("kinds", [""] * count)]
    letters = []
    for kind, step in zip(kinds, header.get("space directions", [0] * count), strict=True):
        if step is None or np.isnan(step).all():
            letters.append(_KINDS.get(kind, "Q").strip() or "Q")
        else:
            letters.append(" " if kind in _NO_KIND else _KINDS.get(kind, "Q"))
    spatial = iter("XYZ")
    return "".join(next(spatial, "Q") if letter == " " else letter for letter in letters)


def _frame(space: str) -> str:
    space = space.lower().removesuffix("-time")
    for short, long in _SPACES.items():
        if space in (long, short.lower(), short.lower() + "t"):
            return short
    return next((name for name in _OTHER_SPACES if name.lower() == space), "image")
