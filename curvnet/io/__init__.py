"""Files in and out, as NumPy arrays. The submodules are internal."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from curvnet.io.graphs import write_graph
    from curvnet.io.pictures import read_picture
    from curvnet.io.volumes import read_scan

__all__ = ["read_picture", "read_scan", "write_graph"]

_HOMES = {"read_picture": "pictures", "read_scan": "volumes", "write_graph": "graphs"}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
