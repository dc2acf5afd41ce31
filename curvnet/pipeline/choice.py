"""Which detector the settings of `curvnet vessels` ask for."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from curvnet.detectors.detector import Detector
from curvnet.detectors.files import load
from curvnet.detectors.vessels import VesselDetector
from curvnet.errors import PathLike, check_choice, check_number
from curvnet.frontends.base import check_radii
from curvnet.pipeline.masks import MaskReading
from curvnet.pipeline.opening.colours import Departure
from curvnet.pipeline.opening.images import Image
from curvnet.pipeline.opening.kinds import KINDS, content_of
from curvnet.pipeline.opening.scan import Scan


@dataclass(frozen=True)
class VesselChoice:
    """The arguments of `process_scan` that choose a detector. None means the detector's default."""

    model: PathLike | None = None
    paper: bool = False
    mode: str | None = None
    polarity: str | None = None
    radii: Sequence[float] | None = None
    sensitivity: float | None = None
    kind: str | None = None

    def __post_init__(self) -> None:
        if self.polarity is not None:
            check_choice("polarity", self.polarity, ("bright", "dark", "any"))
        if self.kind is not None:
            check_choice("kind", self.kind, KINDS)
            if self.kind != "image" and self.polarity == "any":
                raise ValueError(f"--kind {self.kind} is bright or dark; leave out --polarity any")
            if self.kind != "image" and self.names_a_detector:
                raise ValueError(f"--kind {self.kind} needs no detector; leave one of the two out")
        for name, others in (("paper", ("model", "sensitivity")), ("model", ("mode",))):
            for other in others:
                if getattr(self, name) and getattr(self, other) is not None:
                    raise ValueError(f"{name} cannot be combined with {other}; leave one out")

    @property
    def names_a_detector(self) -> bool:
        return self.paper or self.model is not None or self.mode is not None

    def named(self) -> Detector | None:
        """Load `model`, if one was given. Its dimensions and channels decide how a scan is read."""
        return None if self.model is None else load_for("vessels", self.model)

    def as_searched(self, scan: Scan) -> Scan:
        """With polarity "any", a picture in which every line is bright takes the scan's place."""
        if self.polarity != "any":
            return scan
        if getattr(self.named(), "channels", 1) != 1:
            raise ValueError("this --model reads all three colours; leave out --polarity any")
        largest = None if self.radii is None else max(check_radii(self.radii) or [0])
        sensitivity = check_number("sensitivity", self.sensitivity or 1, positive=True)
        image = Departure.of(scan.image, scan.geometry.spacing, largest, sensitivity)
        return replace(scan, image=Image([image]))

    def for_scan(self, scan: Scan, resumes: bool = False) -> Detector | MaskReading:
        """The detector for an image, or else how to read the mask that the scan turns out to be.

        Only images leave tiles behind, so a job that `resumes` is of one unless `kind` is given.
        """
        is_image = self.kind == "image" or self.names_a_detector or self.polarity == "any"
        if not is_image and (self.kind or not resumes):
            content = content_of(scan.image)
            if (kind := self.kind or content.kind) != "image":
                unused = tuple(x for x in ("radii", "sensitivity") if getattr(self, x) is not None)
                return MaskReading(kind, content, self.polarity == "dark", unused)
        return self.detector(scan.geometry.spacing)

    def detector(self, spacing: Sequence[float]) -> Detector:
        """The shipped model, unless a `mode` or `paper` asks for the classical detector."""
        names = "mode", "polarity", "radii", "sensitivity"
        settings = {name: x for name in names if (x := getattr(self, name)) is not None}
        settings |= {"polarity": "bright"} if self.polarity == "any" else {}
        if self.paper or self.mode is not None:
            make = VesselDetector.paper if self.paper else VesselDetector
            return make(spacing=spacing, **settings)
        name = self.model or f"vessels{len(spacing)}d"
        return load_for("vessels", name, spacing=spacing, **settings)


def load_for(task: str, name: PathLike, **settings: Any) -> Detector:
    """A model, which must have been trained for this task."""
    model = load(name, **settings)
    if model.task != task:
        raise ValueError(f"{name}: this model finds {model.task}; use curvnet {model.task}")
    return model
