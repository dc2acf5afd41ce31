"""Thin structures with sub-pixel position and direction (Marin, Boykov and Zhong, ICCV 2015)."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from curvnet import energy, frontends, io, losses, metrics, plot, synthetic
    from curvnet.clouds import fit_curve, fit_surface
    from curvnet.detectors import EdgeDetector, VesselDetector
    from curvnet.fields import Estimate, Evidence
    from curvnet.graph.graph import Graph
    from curvnet.graph.tracing import trace
    from curvnet.layer import CurvatureLayer
    from curvnet.models.files import load
    from curvnet.tiling.scans import trace_scan

__all__ = [
    "CurvatureLayer",
    "EdgeDetector",
    "Estimate",
    "Evidence",
    "Graph",
    "VesselDetector",
    "energy",
    "fit_curve",
    "fit_surface",
    "frontends",
    "io",
    "load",
    "losses",
    "metrics",
    "plot",
    "synthetic",
    "trace",
    "trace_scan",
]

# Names load on first use, so that `curvnet --help` does not wait for torch.
_HOMES = {
    "CurvatureLayer": "layer",
    "EdgeDetector": "detectors",
    "Estimate": "fields",
    "Evidence": "fields",
    "Graph": "graph.graph",
    "VesselDetector": "detectors",
    "fit_curve": "clouds",
    "fit_surface": "clouds",
    "load": "models.files",
    "trace": "graph.tracing",
    "trace_scan": "tiling.scans",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"curvnet.{_HOMES[name]}"), name)
    if name in __all__:
        return import_module(f"curvnet.{name}")
    raise AttributeError(f"module 'curvnet' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
