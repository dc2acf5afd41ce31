"""What is traced: a layer's data, and the file from which the command would read the same."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from curvnet.errors import FileError, ResultWarning
from curvnet.io.geometry import METRES, Geometry, unit_ratio
from curvnet.io.lazy import LazyArray, ScanFile, open_file
from curvnet.io.pictures import luminance
from curvnet.kernels.blocks import Box
from curvnet.pipeline.opening.kinds import parts_of

# The units that `--unit` takes.
UNITS = ("nm", "um", "mm")
# How many of a file's channels are tried, to find the one that a layer shows.
MOST_CHANNELS = 8


@dataclass(frozen=True, eq=False)
class Picked:
    """A layer as plain values.

    Attributes:
        data: All of the layer's array. If `is_rgb`, its last axis is colour.
        index: The place on each leading axis, such as time. The axes after these are traced.
        scale: The spacing of the traced axes, in array order and in `unit`.
        channel: One colour of an RGB layer, in place of its luminance.
        path: The file that the layer came from.
    """

    data: Any
    scale: tuple[float, ...]
    unit: str = "pixel"
    index: tuple[int, ...] = ()
    is_rgb: bool = False
    is_labels: bool = False
    channel: int | None = None
    path: Path | None = None


@dataclass(frozen=True)
class Plane:
    """The traced part of a layer, as an array that is read a box at a time."""

    picked: Picked

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.picked.data.shape[len(self.picked.index) :][: len(self.picked.scale)])

    def colours(self) -> list["Plane"]:
        if not self.picked.is_rgb or self.picked.channel is not None:
            return [self]
        return [Plane(replace(self.picked, channel=k)) for k in range(3)]

    def __getitem__(self, box: Box) -> np.ndarray:
        picked = self.picked
        values = np.asarray(picked.data[(*picked.index, *box)])
        if not picked.is_rgb:
            return values
        return luminance(values[..., :3]) if picked.channel is None else values[..., picked.channel]


@dataclass(frozen=True, eq=False)
class Subject:
    """The input of the pipeline.

    Attributes:
        scan: The file, if it holds just what the layer shows. Otherwise the layer's `Plane`.
        part: The flags that choose from the file, and ``spacing``.
        unit: The value of ``--unit``.
        notes: What the user should know of these choices.
    """

    scan: Path | Plane
    geometry: Geometry
    part: dict[str, Any] = field(default_factory=dict)
    unit: str | None = None
    notes: tuple[ResultWarning, ...] = ()

    def is_like(self, other: "Subject") -> bool:
        """Whether both are the same part of one file or array."""
        if isinstance(self.scan, Plane) and isinstance(other.scan, Plane):
            one, two = self.scan.picked, other.scan.picked
            is_same = one.data is two.data and (one.index, one.channel) == (two.index, two.channel)
        else:
            is_same = self.scan == other.scan
        return is_same and (self.part, self.unit) == (other.part, other.unit)


def subject_of(picked: Picked) -> Subject:
    """The layer's spacing holds. If it has none, its file's does."""
    plane, scale, unit = Plane(picked), np.array(picked.scale, float), picked.unit
    if len(plane.shape) not in (2, 3) or 0 in plane.shape:
        raise ValueError(f"the layer has shape {plane.shape}; choose a picture or a volume")
    if unit in METRES and unit not in UNITS:
        scale, unit = scale * unit_ratio(unit, "mm"), "mm"
    named, is_bare = unit if unit in UNITS else None, unit not in UNITS and (scale == 1).all()

    found = next(_readings(picked, plane), None)
    if found is None:
        if is_bare:
            return Subject(plane, Geometry(plane.shape))
        geometry = Geometry(plane.shape, tuple(scale), unit=named or "unknown")
        return Subject(plane, geometry, {"spacing": geometry.spacing[::-1]}, named)

    (path, part, geometry), notes = found, []
    if named and geometry.unit in METRES:
        scale = scale * unit_ratio(named, geometry.unit)
    is_own = np.allclose(scale, geometry.spacing, rtol=1e-6, atol=0)
    stored = f"{' '.join(f'{x:.4g}' for x in geometry.spacing[::-1])} ({geometry.unit})"
    if is_bare and not is_own:
        notes.append(f"the layer has no spacing, so its file's is used: {stored}")
    elif not is_own or (named and geometry.unit not in METRES):
        if not is_own and geometry.unit != "pixel":
            notes.append(f"the layer's spacing is used, and not its file's, which is {stored}")
        part = part | {"spacing": tuple(scale[::-1].tolist())}
        geometry = open_file(path, **part).geometry
    named = None if named == geometry.unit else named
    if named and geometry.unit not in METRES:
        geometry = replace(geometry, unit=named)
    return Subject(
        path, geometry, part, named, tuple(ResultWarning(x, kind="layer spacing") for x in notes)
    )


def _readings(picked: Picked, plane: Plane) -> Iterator[tuple[Path, dict[str, Any], Geometry]]:
    """The ways to read the layer's file that give the layer's values."""
    if picked.path is None:
        return
    channels = [picked.channel] if picked.is_rgb else [None, *range(MOST_CHANNELS)]
    spacings = [None, picked.scale[::-1]]  # Some stacks open only once they are given one.
    for spacing, time, channel in itertools.product(spacings, [None, *picked.index], channels):
        given = {"spacing": spacing, "time": time, "channel": channel}
        part: dict[str, Any] = {name: x for name, x in given.items() if x is not None}
        try:
            scan = open_file(picked.path, **part)
            is_same = _shows(scan, plane)
        except FileError:
            continue
        if is_same:
            yield picked.path, part, scan.geometry


def _shows(scan: ScanFile[LazyArray], plane: Plane) -> bool:
    """Whether the layer equals the file. One in memory may be painted on, so all is compared."""
    if scan.data.shape != plane.shape:
        return False
    boxes = list(parts_of(plane.shape))
    if not isinstance(plane.picked.data, np.ndarray):
        boxes = boxes[:: max(1, len(boxes) // 3)]
    # The luminance of a grey that is stored as colour has rounding errors.
    slack = 1e-6 if plane.picked.is_rgb else 0
    return all(np.allclose(scan.data[x], plane[x], slack, 0, equal_nan=True) for x in boxes)
