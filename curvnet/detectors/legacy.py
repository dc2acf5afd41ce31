"""What only stored models and state dicts of earlier formats need. A new model uses none of it."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torch import Tensor

BECAME_EARLIER = (
    "this state is of a model that an earlier release shipped, so the model has become that one, "
    "with new parameters: make any optimiser after loading it"
)


def earlier_shipped(dimensions: int) -> Path:
    """The model of release 0.2.0. A training that began from it needs its weights to finish."""
    return Path(__file__).with_name("earlier") / f"vessels{dimensions}d.safetensors"


def first_constants() -> dict[str, dict[str, Any]]:
    """The value of each constant for a file that lacks it, by the name of its class.

    A file lacks the constants that were added after it was written, and one of format 1 has none.
    With these values the model behaves as it did when it was saved.
    """
    return json.loads(Path(__file__).with_name("first_constants.json").read_bytes())


def earlier_settings(state: Mapping[str, Tensor], prefix: str) -> dict[str, Any] | None:
    """The `Settings` that a shipped model must change to take an earlier release's state.

    Release 0.2.0 shipped narrower networks without a body, and 0.1.0 plain U-Nets, under the same
    names. Their state dicts must still load.
    """
    head = state.get(f"{prefix}front_end.network.head.weight")
    if head is not None and len(head) == head.ndim - 1:
        downs = (f"{prefix}front_end.network.down.{level}.0.weight" for level in range(len(state)))
        return {
            "bodies": False,
            "widths": [head.shape[1], *(len(state[x]) for x in downs if x in state)],
        }
    if f"{prefix}front_end.head.weight" not in state:
        return None
    firsts = (f"{prefix}front_end.down.{level}.0.weight" for level in range(len(state)))
    widths = [len(state[name]) for name in firsts if name in state]
    return {
        "front_end": "unet",
        "widths": widths,
        "bodies": False,
        "layer": {},
        "radii": None,
        "shift": 0.0,
        "coarseness": 0.0,
        "tracing": {},
    }
