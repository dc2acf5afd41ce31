"""The colours that stand for numbers, and the names of units."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from matplotlib.cm import ScalarMappable

# Each of these stands out against black and against grey.
RAMP = ("#3d5bff", "#00c2e0", "#2fd14a", "#ffd000", "#ff7a00", "#ff1f4b")
SHADES = 48


def scale_for(values: np.ndarray, colours: Sequence[str] = RAMP) -> "ScalarMappable":
    """A colour scale for these values. It ignores the most extreme, such as a soma's radius."""
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import LinearSegmentedColormap, Normalize

    low, high = np.percentile(values, [0.5, 99.5], method="nearest") if len(values) else (0.0, 1.0)
    spare = 0 if high - low > 1e-5 * abs(high) else 0.1 * abs(high) or 1
    ramp = LinearSegmentedColormap.from_list("curvnet", colours, SHADES)
    return ScalarMappable(Normalize(low - spare, high + spare), ramp)


def wheel(period: float) -> "ScalarMappable":
    """A colour scale from 0 to `period`, which ends in the colour that it starts with."""
    return scale_for(np.array([0, period]), (*RAMP, "#d84dff", RAMP[0]))


def unit_label(unit: str, dimensions: int) -> str:
    """A `Geometry`'s unit as a reader would write it."""
    samples = "voxels" if dimensions == 3 else "pixels"
    return {"um": "µm", "pixel": samples, "unknown": "unit of the spacing"}.get(unit, unit)
