"""The layer's options, each checked whenever it is set. `CurvatureLayer` explains them."""

from collections.abc import Callable
from functools import partial
from typing import Any

from curvnet.energy.curvature import KINDS
from curvnet.errors import check_choice, check_count, check_number
from curvnet.kernels.stages import BACKENDS
from curvnet.solver.variational import ALGORITHMS

Check = Callable[[str, Any], Any]


def _reach(name: str, value: float) -> float:
    if not 1 <= value <= 12:
        raise ValueError(f"{name} is {value}: pass a number of pixels from 1 to 12")
    return value if type(value) is int else float(value)


def _flag(name: str, value: object) -> bool:
    return bool(value)


def _or_none(check: Check) -> Check:
    return lambda name, value: None if value is None else check(name, value)


OPTIONS: dict[str, Check] = {
    "iterations": partial(check_count, least=0),
    "curvature": partial(check_choice, choices=KINDS),
    "curvature_weight": check_number,
    "truncation": check_number,
    "structure": partial(check_choice, choices=("curve", "sheet")),
    "reach": _reach,
    "chord_smoothing": check_number,
    "reweighting_offset": check_number,
    "bending": check_number,
    "inner_steps": partial(check_count, least=1),
    "sweeps": partial(check_count, least=0),
    "backward_iterations": _or_none(partial(check_count, least=1)),
    "checkpoint": _flag,
    "tolerance": _or_none(check_number),
    "record_energy": _flag,
    "backend": partial(check_choice, choices=BACKENDS),
    "algorithm": partial(check_choice, choices=ALGORITHMS),
}
# These options affect speed, memory, gradients or extra output, but not q or the tangents.
RESULT_NEUTRAL_OPTIONS = ("backward_iterations", "checkpoint", "record_energy", "backend")
