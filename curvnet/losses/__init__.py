"""Losses for training. `CurveLoss` takes logits. The others compare `Estimate` with `Targets`."""

from curvnet.labels.targets import Targets
from curvnet.losses.curve import CurveLoss
from curvnet.losses.terms import continuity, detection, direction, position, radius, total

__all__ = [
    "CurveLoss",
    "Targets",
    "continuity",
    "detection",
    "direction",
    "position",
    "radius",
    "total",
]
