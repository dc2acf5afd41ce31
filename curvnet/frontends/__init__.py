"""Front-ends, which turn an image or a volume into `Evidence`, and their λ-mappings."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from curvnet.frontends.adapter import LogitAdapter
    from curvnet.frontends.gradients import GradientFrontEnd
    from curvnet.frontends.mappings import AffineMapping, MonotoneMapping, NetworkMapping
    from curvnet.frontends.networks import ResNetFrontEnd, UNetFrontEnd
    from curvnet.frontends.vesselness import VesselnessFrontEnd

__all__ = [
    "AffineMapping",
    "GradientFrontEnd",
    "LogitAdapter",
    "MonotoneMapping",
    "NetworkMapping",
    "ResNetFrontEnd",
    "UNetFrontEnd",
    "VesselnessFrontEnd",
]


def __getattr__(name: str) -> Any:
    # In this order, only the front-ends that need kornia wait for it.
    for home in ("mappings", "vesselness", "adapter", "gradients", "networks"):
        if name in __all__ and hasattr(module := import_module(f"{__name__}.{home}"), name):
            return getattr(module, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
