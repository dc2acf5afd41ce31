"""The panel's settings, and the command line that has the same."""

import os
import re
import shlex
import subprocess
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from curvnet.errors import ResultWarning
from curvnet.labels.snapping import REACH
from curvnet.napari.subject import Subject

# The flags that the panel has a control for, under the same name.
_CONTROLS = re.compile(r"--(polarity|radii|sensitivity|spacing|kind|channel|model)\b")
# By the kind of a warning, the remedies that replace those for which the panel has no control.
_REMEDIES = {
    "partial labels": "",
    "poor fit": "check that they belong to the image",
    "weak path": "check it, or Undo and click a shorter stretch",
    "short reach": "draw closer to the vessels",
    "unsupported tracing": "colour by probability to see where. Undo, and check --polarity or "
    f"draw within {REACH:g} voxels",
}


@dataclass(frozen=True)
class PanelSettings:
    """Each is the flag of ``curvnet vessels`` with its name. None leaves it out.

    Unlike its flag, `prune` counts voxels.
    """

    kind: str | None = None
    model: Path | None = None
    polarity: str | None = None
    radii: tuple[float, float] | None = None
    sensitivity: float | None = None
    min_length: float | None = None
    prune: float | None = None

    def prune_length(self, spacing: Sequence[float]) -> float | None:
        """In the scan's unit, with few digits."""
        return float(f"{self.prune * min(spacing):.4g}") if self.prune else None

    def with_sliders_of(self, other: "PanelSettings") -> "PanelSettings":
        return replace(
            self, sensitivity=other.sensitivity, min_length=other.min_length, prune=other.prune
        )


def command_line(subject: Subject, settings: PanelSettings) -> str:
    """For this system's shell. More inputs may be added at its end. SCAN stands for a layer
    that no file holds."""
    words = ["curvnet", "vessels"]
    own = {"prune": settings.prune_length(subject.geometry.spacing), "unit": subject.unit}
    for name, value in (vars(settings) | own | subject.part).items():
        if value is not None:
            values = value if isinstance(value, tuple) else (value,)
            words += [f"--{name.replace('_', '-')}", *map(_word, values)]
    scan = _word(subject.scan) if isinstance(subject.scan, Path) else "SCAN"
    words += ["-o", "traced/", "--summary", "traced/", scan]
    return subprocess.list2cmdline(words) if os.name == "nt" else shlex.join(words)


def in_panel_words(said: ResultWarning | str) -> str:
    """A warning or an error of the pipeline, with the panel's controls in place of flags."""
    if isinstance(said, ResultWarning):
        said = ResultWarning(said.message, _REMEDIES.get(said.kind, said.remedy))
    return _CONTROLS.sub(lambda flag: flag[1].capitalize(), str(said))


def numbers_in(text: str, name: str, count: int, meaning: str) -> tuple[float, ...] | None:
    """The positive numbers in a field, or None if it is empty."""
    words = re.split(r"[\s;]+|,\s+", text.strip())
    if words == [""]:
        return None
    try:
        numbers = tuple(map(float, words))
    except ValueError:
        numbers = ()
    if len(numbers) != count or not all(0 < x < float("inf") for x in numbers):
        raise ValueError(f"{name} is {text!r}; give {count} numbers above 0: {meaning}")
    return numbers


def _word(value: object) -> str:
    """A number keeps all of its digits, so that the command gives the very same graph."""
    if isinstance(value, Path):
        return str(value.absolute())
    return repr(float(value)).removesuffix(".0") if isinstance(value, float) else str(value)
