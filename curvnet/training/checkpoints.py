"""What a checkpoint records of its run, so that resuming with other settings is noticed."""

import json
from collections.abc import Mapping
from typing import Any

VERSION = 3


def stamp(settings: Mapping[str, Any]) -> dict[str, Any]:
    """The settings as plain values, which ``torch.load`` takes with ``weights_only``."""
    return {"version": VERSION, "settings": json.loads(json.dumps(settings))}


def check_unchanged(saved: Mapping[str, Any] | None, settings: Mapping[str, Any]) -> None:
    """Fail unless a checkpoint's `stamp` is that of these settings."""
    if not saved:
        raise ValueError("the checkpoint is not one of curvnet's; start a new run")
    if saved["version"] > VERSION:
        raise ValueError(f"the checkpoint has version {saved['version']}; upgrade curvnet")
    before, now = saved["settings"], stamp(settings)["settings"]
    changes = [
        f"{key} was {before[key]} and is now {now[key]}"
        for key in now
        if key in before and before[key] != now[key]
    ]
    if changes:
        raise ValueError(f"cannot resume: {', '.join(changes)}; restore that, or start a new run")
