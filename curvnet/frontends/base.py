"""What a front-end tells a `Detector` of itself, and what it may ask of a tiled scan."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any, Protocol

from torch import Tensor, nn

from curvnet.frontends.levels import Survey


class WholeScan(Protocol):
    """A scan that is too large to hold. The functions given to it run on tiles, on any worker."""

    def extremes(self) -> tuple[Tensor, Tensor]:
        """Its lowest and its highest value, each of shape ``(1,)``."""

    def survey(self, look: Callable[[Tensor, Sequence[slice]], Survey]) -> list[Survey]:
        """``look(tile, core)`` for enough of the tiles to stand for all."""

    def census(self, field: Callable[[Tensor], Tensor]) -> tuple[Tensor, Tensor]:
        """The variance of ``field(tile)`` over the scan, and a sample of it as ``(1, 1, M)``."""


class FrontEnd(nn.Module):
    """The base of curvnet's own front-ends. Its attributes are the defaults for anyone else's.

    Each also has a `reach`: how many voxels away the image still matters. That is a number, one
    for each axis, or a method that gives either for a number of dimensions.
    """

    task = "vessels"
    dimensions: int | None = None
    """None if it takes images and volumes."""
    channels = 1
    """1 if it takes any number."""
    polarity = "bright"
    spacing: Sequence[float] | None = None
    stride = 1
    """A tile must start at a multiple of this to give what the whole image does."""
    bytes_per_voxel: float = 1000
    """The peak memory of a run with the layer."""

    def statistics(self, scan: WholeScan) -> Any:
        """What it measures on a whole image. On a tile it gets this as its second argument."""
        return None

    def arguments(self) -> dict[str, Any]:
        """The constructor's arguments that it keeps. Their names are public, so they last."""
        names = inspect.signature(type(self)).parameters
        return {name: getattr(self, name) for name in names if hasattr(self, name)}
