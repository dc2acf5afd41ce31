"""Axes that read in a scan's world frame, although the picture stays on the scan's grid."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from curvnet.io.geometry import Geometry

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

_OPPOSITE = dict(zip("RLAPSI", "LRPAIS", strict=True))


class WorldAxis(NamedTuple):
    """The world's axis that one of the grid's runs along most, as ``offset + slope * place``.

    Attributes:
        is_oblique: Whether that holds only along the line through the scan's middle.
        sides: The patient's sides at the grid's first and last voxel, or "".
    """

    name: str
    offset: float
    slope: float
    is_oblique: bool
    sides: str

    def label(self, unit: str) -> str:
        notes = [x for x in (unit, "at the scan's middle" * self.is_oblique) if x]
        return f"{self.name} ({', '.join(notes)})" if notes else self.name

    def put_on(self, axis: "Axis", unit: str) -> None:
        from matplotlib.ticker import MaxNLocator

        axis.set_label_text(self.label(unit))
        if (self.offset, self.slope) != (0, 1):
            low, high = np.sort(self.offset + self.slope * np.array(axis.get_view_interval()))
            ticks = np.asarray(MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(low, high))
            ticks = ticks[(ticks >= low) & (ticks <= high)]
            axis.set_ticks((ticks - self.offset) / self.slope, [f"{x + 0:.10g}" for x in ticks])


def world_axes(geometry: Geometry) -> list[WorldAxis]:
    """One for each of the grid's axes, in array order."""
    ways = np.array(geometry.direction)[:, ::-1].T
    extent = np.multiply(np.subtract(geometry.shape, 1), geometry.spacing)
    middle, found = geometry.to_world(extent / 2), []
    for own, k in zip(*linear_sum_assignment(-abs(ways)), strict=True):
        slope = ways[own, k]
        drift = np.delete(abs(ways[:, k]) * extent, own).sum() / 2
        last = geometry.frame[k] if geometry.frame in ("RAS", "LPS", "LAS") else ""
        sides = last and (_OPPOSITE[last] + last)[:: 1 if slope > 0 else -1]
        offset = middle[k] - slope * extent[own] / 2
        found.append(WorldAxis("xyz"[k], offset, slope, bool(drift > min(geometry.spacing)), sides))
    return found


def mark_sides(axes: "Axes", down: WorldAxis, across: WorldAxis) -> None:
    """Write the patient's sides at the edges of a panel whose first row is on top."""
    edges = (0.01, 0.5, "left", "center"), (0.99, 0.5, "right", "center")
    ends = (0.5, 0.99, "center", "top"), (0.5, 0.01, "center", "bottom")
    for side, (x, y, ha, va) in zip(across.sides + down.sides, (*edges, *ends), strict=False):
        axes.text(
            x, y, side, transform=axes.transAxes, ha=ha, va=va, color="#ffd000", weight="bold"
        )
