"""Which detector the settings of `curvnet vessels` ask for."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from curvnet.detectors.detector import Detector
from curvnet.detectors.files import load
from curvnet.detectors.vessels import VesselDetector
from curvnet.errors import PathLike
from curvnet.pipeline.images import Image
from curvnet.pipeline.thickness import wider_radii


@dataclass(frozen=True)
class VesselChoice:
    """`process_scan` describes the settings. None leaves one to the detector."""

    model: PathLike | None = None
    paper: bool = False
    mode: str | None = None
    polarity: str | None = None
    radii: Sequence[float] | None = None
    sensitivity: float | None = None

    def __post_init__(self) -> None:
        for name, others in (("paper", ("model", "sensitivity")), ("model", ("radii", "mode"))):
            for other in others:
                if getattr(self, name) and getattr(self, other) is not None:
                    raise ValueError(f"{name} cannot be combined with {other}; leave one out")

    def named(self) -> Detector | None:
        """The model that was asked for, which decides how a scan is read."""
        return None if self.model is None else load_for("vessels", self.model)

    def detector(
        self, image: Image, spacing: Sequence[float], warn: Callable[[str], None]
    ) -> Detector:
        names = "mode", "polarity", "radii", "sensitivity"
        settings = {name: x for name in names if (x := getattr(self, name)) is not None}
        if self.model is not None:
            return load_for("vessels", self.model, spacing=spacing, **settings)
        polarity = self.polarity or "bright"
        if self.radii is None and (radii := wider_radii(image.data[0], spacing, polarity)):
            warn(f"shows thick vessels, so using --radii {radii[0]:g} {radii[1]:g}")
            settings["radii"] = radii
        return (VesselDetector.paper if self.paper else VesselDetector)(spacing=spacing, **settings)


def load_for(task: str, name: PathLike, **settings: Any) -> Detector:
    """A model, which must have been trained for this task."""
    model = load(name, **settings)
    if model.task != task:
        raise ValueError(f"{name}: this model finds {model.task}; use curvnet {model.task}")
    return model
