"""Losses for training. Each compares an `Estimate` with `Targets`, which are made from labels."""

from curvnet.labels.targets import Targets
from curvnet.losses.terms import continuity, detection, direction, position, radius, total

__all__ = ["Targets", "continuity", "detection", "direction", "position", "radius", "total"]
