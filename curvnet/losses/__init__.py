"""Losses on an `Estimate`, and the `Targets` that they compare it with."""

from curvnet.losses.targets import Targets
from curvnet.losses.terms import continuity, detection, direction, position, radius, total

__all__ = ["Targets", "continuity", "detection", "direction", "position", "radius", "total"]
