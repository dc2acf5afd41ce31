"""Where a grid of samples lies in the world."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike

METRES = {
    **{"pm": 1e-12, "angstrom": 1e-10, "nm": 1e-9, "um": 1e-6, "mm": 1e-3, "cm": 1e-2, "dm": 0.1},
    **{"m": 1.0, "km": 1e3, "inch": 0.0254, "foot": 0.3048, "usfoot": 1200 / 3937},
}
"""The length of each known unit, in metres."""

_SIGNS_TO_RAS = {"RAS": (1, 1, 1), "LAS": (-1, 1, 1), "LPS": (-1, -1, 1)}
_SPELLINGS = {
    **{"micron": "um", "in": "inch", "inche": "inch", "px": "pixel", "voxel": "pixel"},
    **{"a": "angstrom", "ang": "angstrom", "ft": "foot", "feet": "foot"},
}
_PREFIXES = {
    **{"pico": "pm", "nano": "nm", "micro": "um", "milli": "mm", "centi": "cm", "deci": "dm"},
    **{"": "m", "kilo": "km"},
}


@dataclass(frozen=True)
class Geometry:
    """A grid's place in the world. ``Geometry(shape)`` is a plain grid of pixels.

    The world has W axes: as many as the grid, or 3 for a single slice through a patient.

    Attributes:
        shape: The grid's size, in array order: (y, x) or (z, y, x).
        spacing: The distance between samples, in array order.
        origin: The centre of the first sample, as world x, y[, z].
        direction: A ``(W, D)`` matrix whose columns are the world's unit vectors along the
            grid's x, y[, z]. They need not be perpendicular: a tilted gantry shears a CT scan.
        frame: "RAS", "LPS" or "LAS" for a patient, "map" for a GeoTIFF, "image" for none, or a
            NRRD file's own name.
        unit: A key of ``METRES``, "pixel", "unknown", or the file's own word.
        itk_unit: The unit of the numbers that ITK shows for the file that this grid came from.
    """

    shape: tuple[int, ...]
    spacing: tuple[float, ...] = ()
    origin: tuple[float, ...] = ()
    direction: tuple[tuple[float, ...], ...] = ()
    frame: str = "image"
    unit: str = "pixel"
    itk_unit: str = field(default="", compare=False, repr=False)

    def __post_init__(self) -> None:
        ndim = len(self.shape)
        spacing = np.array(self.spacing if len(self.spacing) else np.ones(ndim), float)
        width = len(self.origin) or len(self.direction) or ndim
        origin = np.array(self.origin if len(self.origin) else np.zeros(width), float)
        direction = np.array(self.direction if len(self.direction) else np.eye(width, ndim), float)
        if spacing.shape != (ndim,) or not (np.isfinite(spacing) & (spacing > 0)).all():
            raise ValueError(f"spacing must be {ndim} positive numbers, not {spacing.tolist()}")
        if direction.shape != (width, ndim) or not np.isfinite([*origin, *direction.flat]).all():
            raise ValueError(
                f"origin and direction must be finite, ({width},) and ({width}, {ndim})"
            )
        if np.linalg.matrix_rank(direction, tol=1e-6) < ndim:
            raise ValueError("the directions of the axes must be independent")
        # Plain tuples keep a geometry comparable and hashable, whatever sequences it was given.
        object.__setattr__(self, "shape", tuple(map(int, self.shape)))
        object.__setattr__(self, "spacing", tuple(spacing.tolist()))
        object.__setattr__(self, "origin", tuple(origin.tolist()))
        object.__setattr__(self, "direction", tuple(map(tuple, direction.tolist())))

    def to_world(self, points: ArrayLike) -> np.ndarray:
        """Positions ``(N, D)``, as index × spacing in array order, to world x, y[, z]."""
        return self._along_world_axes(points) + self.origin

    def from_world(self, points: ArrayLike) -> np.ndarray:
        """The inverse of ``to_world``. Points off a single slice are projected onto it."""
        offsets = np.asarray(points, float) - self.origin
        return np.ascontiguousarray((offsets @ np.linalg.pinv(self.direction).T)[..., ::-1])

    def vectors_to_world(self, vectors: ArrayLike) -> np.ndarray:
        """Tangents ``(N, D)`` in array order to world x, y[, z], each keeping its length."""
        turned = self._along_world_axes(vectors)
        before = np.linalg.norm(np.asarray(vectors, float), axis=-1, keepdims=True)
        after = np.linalg.norm(turned, axis=-1, keepdims=True)
        return turned * before / np.where(after > 0, after, 1)

    def in_frame(self, frame: str) -> "Geometry":
        """The same grid in another patient frame. A grid that has none is returned as it is."""
        if self.frame not in _SIGNS_TO_RAS:
            return self
        signs = np.multiply(_SIGNS_TO_RAS[self.frame], _SIGNS_TO_RAS[frame])[: len(self.origin)]
        direction = tuple(signs[:, None] * self.direction)
        return replace(self, origin=tuple(signs * self.origin), direction=direction, frame=frame)

    def in_unit(self, unit: str) -> "Geometry":
        """The same grid, measured in another of the known units."""
        factor = unit_ratio(self.unit, unit)
        spacing, origin = (tuple(factor * x for x in xs) for xs in (self.spacing, self.origin))
        return replace(self, spacing=spacing, origin=origin, unit=unit)

    def as_in_itk(self) -> "Geometry":
        """The grid in the unit that a NRRD or MetaImage file should be written in.

        ITK ignores the unit of those formats. So their numbers must match those that ITK shows for
        the original scan, or the two would not lie over each other.
        """
        unit = self.itk_unit or ("mm" if self.frame in _SIGNS_TO_RAS else self.unit)
        return self.in_unit(unit) if {unit, self.unit} <= METRES.keys() else self

    def affine(self) -> np.ndarray:
        """The 4 × 4 map from indices (x, y, z, 1) to the world. A 2D grid gains a unit normal."""
        matrix = np.eye(4)
        width, ndim = len(self.origin), len(self.shape)
        matrix[:width, :ndim] = np.multiply(self.direction, self.spacing[::-1])
        matrix[:width, 3] = self.origin
        if ndim == 2 and width == 3:
            normal = np.cross(matrix[:3, 0], matrix[:3, 1])
            matrix[:3, 2] = normal / np.linalg.norm(normal)
        return matrix + 0.0

    def describe(self) -> str:
        """The words with which a file says what its coordinates mean."""
        return f"frame: {self.frame}, unit: {self.unit}"

    def _along_world_axes(self, vectors: ArrayLike) -> np.ndarray:
        return np.asarray(vectors, float)[..., ::-1] @ np.transpose(self.direction)


def unit_name(text: str | None) -> str:
    """One spelling for each unit: "µm", "microns" and "micrometer" are all "um"."""
    # ImageJ writes letters beyond ASCII as escapes. Normalising then splits Å into an A and a ring,
    # and the ring is dropped.
    word = re.sub(r"\\u([0-9a-fA-F]{4})", lambda code: chr(int(code[1], 16)), text or "")
    word = unicodedata.normalize("NFKD", word).casefold().replace("μ", "u")
    word = "".join(letter for letter in word if letter.isascii() and letter.isalnum())
    word = word.replace("metre", "meter").removesuffix("s")
    if word.endswith("meter"):
        return _PREFIXES.get(word.removesuffix("meter"), word)
    return _SPELLINGS.get(word, word) or "unknown"


def unit_ratio(unit: str, other: str) -> float:
    """How many of the `other` unit make one `unit`. It is rounded, so that 1000 is exact."""
    return 1.0 if unit == other else float(f"{METRES[unit] / METRES[other]:.12g}")


def common_unit(units: Sequence[str | None]) -> tuple[np.ndarray, str]:
    """The factors that bring a length on each axis to the first axis's unit, and that unit.

    An axis that names no unit is left as it is. One that cannot be converted gets NaN.
    """
    names = [unit_name(unit) for unit in units]
    first, unnamed = names[0], ("unknown", "pixel")

    def factor(name: str) -> float:
        if name == first or name in unnamed or first in unnamed:
            return 1.0
        return unit_ratio(name, first) if {name, first} <= METRES.keys() else np.nan

    return np.array([factor(name) for name in names]), first
