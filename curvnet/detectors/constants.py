"""The constants that a model's output depends on, beside its weights and settings.

A module keeps its constants in a named tuple, as its attribute `constants`. A model file stores
them under the name of the tuple's class, so that a change of the defaults cannot change a saved
model. The names of those classes and of their fields must therefore never change.
"""

import math
from collections.abc import Iterator, Mapping
from typing import Any

from torch import nn

from curvnet.detectors.legacy import first_constants

Constants = Mapping[str, Mapping[str, Any]]


def constants_of(model: nn.Module) -> Constants:
    return {
        type(x.constants).__name__: x.constants._asdict() for x in _modules_with_constants(model)
    }


def restore_constants(model: nn.Module, saved: Constants) -> None:
    """Give the model the constants from its file, and `first_constants` for those it lacks."""
    first = first_constants()
    for owner in _modules_with_constants(model):
        now, kind = owner.constants, type(owner.constants).__name__
        values = {**first.get(kind, {}), **saved.get(kind, {})}
        checked = {
            name: _checked_constant(name, x, getattr(now, name, None)) for name, x in values.items()
        }
        owner.constants = now._replace(**checked)


def _modules_with_constants(model: nn.Module) -> Iterator[Any]:
    return (x for x in model.modules() if hasattr(getattr(x, "constants", None), "_asdict"))


def _checked_constant(name: str, value: Any, default: Any) -> Any:
    """The value from a file, checked and converted to the type of its default.

    A value far above the default is refused, since a damaged file could otherwise ask for any
    amount of time or memory.
    """
    are_sequences = isinstance(default, tuple) and isinstance(value, list | tuple)
    if are_sequences and len(value) == len(default):
        return tuple(_checked_constant(name, x, y) for x, y in zip(value, default, strict=True))
    numbers = all(isinstance(x, int | float) and math.isfinite(x) for x in (value, default))
    if not numbers or not 0 <= value <= 10 * max(default, 1):
        raise ValueError(f"the constant {name} is {value}")
    return type(default)(value)
