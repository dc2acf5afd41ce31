"""The constants that a model's output depends on, beside its weights and settings.

A module keeps its own as `constants`, a named tuple. Files hold them under the tuple's name, so
that a change of the defaults cannot change a saved model.
"""

import json
import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from torch import nn

Constants = Mapping[str, Mapping[str, Any]]


def constants_of(model: nn.Module) -> Constants:
    return {type(x.constants).__name__: x.constants._asdict() for x in _owners(model)}


def restore_constants(model: nn.Module, saved: Constants) -> None:
    """Give the model a file's constants. Those that the file lacks get their first values."""
    first = json.loads(Path(__file__).with_name("first_constants.json").read_bytes())
    for owner in _owners(model):
        now, kind = owner.constants, type(owner.constants).__name__
        values = {**first.get(kind, {}), **saved.get(kind, {})}
        checked = {name: _like(name, x, getattr(now, name, None)) for name, x in values.items()}
        owner.constants = now._replace(**checked)


def _owners(model: nn.Module) -> Iterator[Any]:
    return (x for x in model.modules() if hasattr(getattr(x, "constants", None), "_asdict"))


def _like(name: str, value: Any, default: Any) -> Any:
    """The value in its default's type. One far above the default could ask for any work."""
    if (
        isinstance(default, tuple)
        and isinstance(value, list | tuple)
        and len(value) == len(default)
    ):
        return tuple(_like(name, x, y) for x, y in zip(value, default, strict=True))
    numbers = all(isinstance(x, int | float) and math.isfinite(x) for x in (value, default))
    if not numbers or not 0 <= value <= 10 * max(default, 1):
        raise ValueError(f"the constant {name} is {value}")
    return type(default)(value)
