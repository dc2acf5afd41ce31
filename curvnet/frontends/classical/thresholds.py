"""What a Hessian's response at each scale must exceed, from a scan's noise and range.

These are stages on a few numbers, which `VesselnessFrontEnd` runs. `unit` is that of intensity.
"""

from torch import Tensor

from curvnet.kernels.components import Matrix, Vector


def _capped_noise(noise: Vector, unit: Tensor) -> Vector:
    """The noise at each scale, limited to 4 times that at the finest.

    What measures far more at a coarse scale is not noise, but structures that fill the view.
    """
    return tuple(x.clamp(max=4 * noise[0]) / unit for x in noise)


def noise_correlation(noise: Vector, unit: Tensor, gains: tuple[float, ...]) -> Tensor:
    """How much more noise the second scale has than white noise would give, from 1 to 2.5."""
    # White noise of these strengths would explain the noise at the two finest scales.
    white = [x / gain + 1e-9 for x, gain in zip(_capped_noise(noise, unit), gains, strict=True)]
    return (white[-1] / white[0]).clamp(min=1.0, max=2.5)


def limits(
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
    """The last four fields of each `Scale`, and the strongest response."""
    floor = (peak * contrast_floor + span * range_floor) / unit
    # The fewer vessels there are, the likelier it is that a faint ridge is noise.
    caution = correlation * (1.45 - 100 * outliers).clamp(min=0.95, max=1.3)
    rows = []
    for level, (common, rare, filled) in zip(_capped_noise(noise, unit), factors, strict=True):
        faintest, noisy = floor * filled, caution * level
        rows.append((level, noisy * common, noisy * rare + 0.1 * faintest, faintest))
    return tuple(rows), peak.clamp(min=span * range_floor) / unit
