"""The one search for a threshold, which `tune` and the last step of training share.

The threshold is a shift of λ, the cost of calling a pixel part of a curve.
"""

import math
from collections.abc import Callable

MOST_STEPS = 8


def best_shift(
    merit_at: Callable[[float], float | None],
    merit: float,
    step: float,
    *,
    patience: int,
    lowest: float = -math.inf,
) -> float:
    """Shift by ever more steps for as long as that helps, and give the best shift, or 0.

    Args:
        merit_at: Tries a shift. It may answer None if the result says only that the search must go
            on.
        merit: What a shift must beat.
        patience: The search ends after this many shifts in a row that are no better.
        lowest: A falling search stays above this.
    """
    best, worse = 0.0, 0
    for shift in (k * step for k in range(1, MOST_STEPS + 1)):
        if worse == patience or (step < 0 and shift <= lowest):
            break
        if (tried := merit_at(shift)) is not None and tried > merit:
            best, merit = shift, tried
        worse = 0 if tried is None or best == shift else worse + 1
    return best
