"""What a Hessian's response at each scale must exceed, from a scan's noise and range."""

import math
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from curvnet.frontends.classical.multiscale import Scale
from curvnet.frontends.statistics.levels import Levels
from curvnet.kernels.components import Matrix, Vector
from curvnet.kernels.stages import run_small


def thresholds(
    levels: Levels,
    unit: Tensor,
    radii: Sequence[float],
    widths: Sequence[tuple[float, ...]],
    gains: Sequence[float],
    tubes: bool,
    constants: Any,
) -> tuple[tuple[Scale, ...], Tensor]:
    """Each scale with its thresholds, and the strongest response, in this `unit` of intensity.

    Args:
        radii: The radius of each scale, in voxels.
        widths: The σ of each scale's blur along each axis, in voxels.
        gains: The response of the two finest scales to white noise of σ 1.
        tubes: Whether the structures are tubes in a volume, as opposed to lines or plates.
        constants: `VesselnessConstants`.
    """
    noise, own = levels.noise.split(1, 1), constants
    ratio = run_small(_correlation, noise[:2], unit, tuple(gains))
    correlation = ratio ** own.correlation_power[len(widths[0]) - 2]
    factors = tuple(
        (
            float(own.common_noise[tubes]),
            own.rare_noise[tubes] * max(1.0, radius) ** own.scale_power,
            min(1.0, radius / own.full_radius) ** 1.1,
        )
        for radius in radii
    )
    known = levels.peak, levels.span, levels.outliers, correlation
    floors = float(own.contrast_floor), float(own.range_floor)
    rows, peak = run_small(_limits, noise, unit, *known, factors, *floors)
    scales = zip(radii, widths, rows, strict=True)
    return tuple(Scale(math.log(radius), width, *row) for radius, width, row in scales), peak


def _capped_noise(noise: Vector, unit: Tensor) -> Vector:
    """The noise at each scale, limited to 4 times that at the finest.

    What measures far more at a coarse scale is not noise, but structures that fill the view.
    """
    return tuple(x.clamp(max=4 * noise[0]) / unit for x in noise)


def _correlation(noise: Vector, unit: Tensor, gains: tuple[float, ...]) -> Tensor:
    """How much more noise the second scale has than white noise would give, from 1 to 2.5."""
    # White noise of these strengths would explain the noise at the two finest scales.
    white = [x / gain + 1e-9 for x, gain in zip(_capped_noise(noise, unit), gains, strict=True)]
    return (white[-1] / white[0]).clamp(min=1.0, max=2.5)


def _limits(
    noise: Vector,
    unit: Tensor,
    peak: Tensor,
    span: Tensor,
    outliers: Tensor,
    correlation: Tensor,
    factors: tuple[tuple[float, float, float], ...],
    contrast_floor: float,
    range_floor: float,
) -> tuple[Matrix, Tensor]:
    floor = (peak * contrast_floor + span * range_floor) / unit
    # The fewer vessels there are, the likelier it is that a faint ridge is noise.
    caution = correlation * (1.45 - 100 * outliers).clamp(min=0.95, max=1.3)
    rows = []
    for level, (common, rare, filled) in zip(_capped_noise(noise, unit), factors, strict=True):
        faintest, noisy = floor * filled, caution * level
        rows.append((level, noisy * common, noisy * rare + 0.1 * faintest, faintest))
    return tuple(rows), peak.clamp(min=span * range_floor) / unit
