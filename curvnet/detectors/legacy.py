"""What only stored models and state dicts of earlier formats need. A new model uses none of it."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torch import Tensor

BECAME_UNET = (
    "this state is of a model that release 0.1.0 shipped, so the model has become that one, with "
    "new parameters: make any optimiser after loading it"
)


def first_constants() -> dict[str, dict[str, Any]]:
    """The value of each constant for a file that lacks it, by the name of its class.

    A file lacks the constants that were added after it was written, and one of format 1 has none.
    With these values the model behaves as it did when it was saved.
    """
    return json.loads(Path(__file__).with_name("first_constants.json").read_bytes())


def plain_unet_settings(state: Mapping[str, Tensor], prefix: str) -> dict[str, Any] | None:
    """The `Settings` that a shipped model must change to take this state, if it is a U-Net's.

    Release 0.1.0 shipped plain U-Nets under the same names, and their state dicts must still load.
    """
    if f"{prefix}front_end.head.weight" not in state:
        return None
    firsts = (f"{prefix}front_end.down.{level}.0.weight" for level in range(len(state)))
    widths = [len(state[name]) for name in firsts if name in state]
    return {
        "front_end": "unet",
        "widths": widths,
        "layer": {},
        "radii": None,
        "shift": 0.0,
        "coarseness": 0.0,
        "tracing": {},
    }
