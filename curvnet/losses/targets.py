"""`Targets` that releases up to 0.2.0 pickled name this module."""

from curvnet.labels.targets import Targets as Targets
