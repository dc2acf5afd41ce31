"""The base classes of the front-ends, and how they work with a scan that is cut into tiles."""

import inspect
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Protocol

import torch
from torch import Tensor, nn

from curvnet.errors import check_choice, check_number
from curvnet.fields import Evidence, cropped, full_precision, spacing_of
from curvnet.frontends.pyramid import RULED_OUT
from curvnet.frontends.statistics.levels import Levels, Survey, merge, one_channel
from curvnet.frontends.statistics.padding import padding_of, without_padding
from curvnet.kernels.blocks import Box


class WholeScan(Protocol):
    """A scan that is too large for the memory, as a front-end sees it while measuring it.

    The functions given to its methods run on one tile at a time, possibly in other processes.
    """

    @property
    def shape(self) -> tuple[int, ...]: ...

    def thumbnail(self) -> Tensor:
        """A small copy, of every n-th voxel by `padding.thumbnail_steps`, shape ``(1, C, *S)``."""

    def survey(self, look: Callable[[Tensor, Sequence[slice]], Survey]) -> list[Survey]:
        """Call ``look(tile, core)`` on a representative sample of the tiles.

        The core is the part of a tile that is left without the margin it shares with others.
        """

    def census(self, field: Callable[[Tensor], Tensor]) -> tuple[Tensor, Tensor]:
        """The variance of ``field(tile)`` over the scan, and a sample of it as ``(1, 1, M)``."""


class FrontEnd(nn.Module):
    """The base of curvnet's own front-ends.

    Its attributes describe a front-end to a `Detector`. Their values here are also the defaults for
    a user's front-end that does not inherit from it.

    Each subclass also has a `reach`: how many voxels away the image still affects a voxel's
    evidence. That is a number, one number for each axis, or a method that gives either from the
    number of dimensions.

    Attributes:
        task: "vessels" or "edges".
        dimensions: 2 or 3, or None if it takes both images and volumes.
        channels: How many channels it needs, or 1 if it takes any number.
        polarity: Whether it looks for "bright" or "dark" structures.
        has_walls: Whether its vessels are sure to have that polarity in the grey image. If so,
            `trace` can find their walls there and measure their radii.
        spacing: The size of a voxel along each axis, or None for 1.
        stride: A tile must start at a multiple of this to give what the whole image does.
        bytes_per_voxel: The peak memory of a run with the layer, with the CPU's fused kernels.
        bytes_on_tensors: Its own peak memory without fused kernels, if that is more.
    """

    task = "vessels"
    dimensions: int | None = None
    channels = 1
    polarity = "bright"
    has_walls = False
    spacing: Sequence[float] | None = None
    stride = 1
    bytes_per_voxel: float = 1000
    bytes_on_tensors: float = 0

    def __setattr__(self, name: str, value: Any) -> None:
        """Check a setting whenever it is assigned. It takes effect from the next call."""
        checks: dict[str, Callable[[], Any]] = {
            "polarity": lambda: check_choice(name, value, ("bright", "dark")),
            "structure": lambda: check_choice(name, value, ("curve", "sheet")),
            "sensitivity": lambda: check_number(name, value, positive=True),
            "blur": lambda: check_number(name, value),
            "radii": lambda: check_radii(value),
            "spacing": lambda: self._checked_spacing(value),
        }
        super().__setattr__(name, checks[name]() if name in checks else value)

    def _checked_spacing(self, spacing: Sequence[float] | None) -> Sequence[float] | None:
        cannot_check = spacing is None or self.dimensions is None
        return spacing if cannot_check else spacing_of(spacing, self.dimensions or 0)

    def statistics(self, scan: WholeScan) -> Any:
        """Measure what it needs of the scan as a whole. Each tile's call then gets the result."""
        return None

    def on_box(self, image: Tensor, statistics: Any, box: Box | None) -> Evidence:
        """The evidence on a box of a tile."""
        return cropped(self(image, statistics), box or ())

    def near_reach(self, dimensions: int) -> list[int] | None:
        """How many voxels around its box `on_box` works on at full resolution.

        It is None if that is the whole `reach`.
        """
        return None

    def radius_range(self, dimensions: int) -> tuple[float, float] | None:
        """The radii that it looks for, in the units of `spacing`, if it has such a range."""
        return None

    def arguments(self) -> dict[str, Any]:
        """The current values of those of the constructor's arguments that it keeps.

        These names are public, so they can be stored and will still hold in later releases.
        """
        names = inspect.signature(type(self)).parameters
        return {name: getattr(self, name) for name in names if hasattr(self, name)}


class _HasRobust(Protocol):
    @property
    def robust(self) -> bool: ...


class SurveyedFrontEnd(FrontEnd):
    """A front-end for vessels that scales its input by the scan's range and noise.

    It measures those `Levels` in a survey of the scan, and ignores any padding around it. A
    subclass implements `_survey`, and `on_box` both for a box and for None, the whole image.

    Its `constants` must have `robust`: whether padding and outliers are left out. That is False for
    a model from a file of format 1, so that the model still gives what it gave when saved.
    """

    constants: _HasRobust

    def forward(self, image: Tensor, levels: Levels | None = None) -> Evidence:
        """The image's evidence. For a tile, `levels` are the range and noise of its whole scan."""
        return self.on_box(image, levels, None)

    def statistics(self, scan: WholeScan) -> Levels:
        padding = self._padding(self._grey(scan.thumbnail()))
        surveys = scan.survey(partial(self.survey, padding=padding))
        return self._merged(surveys, scan.shape)._replace(padding=padding)

    def levels_of(self, image: Tensor) -> Levels:
        with full_precision(image) as image:
            return self._prepared(image, None)[2]

    def survey(self, image: Tensor, core: Sequence[slice], padding: Tensor) -> Survey:
        """Sample the range and noise in the `core` of a tile, the part without its margin."""
        with full_precision(image) as image:
            return self._survey(*without_padding(self._grey(image), padding), core)

    def _survey(self, grey: Tensor, outside: Tensor | None, core: Sequence[slice]) -> Survey:
        raise NotImplementedError

    def _merged(self, surveys: Sequence[Survey], shape: Sequence[int]) -> Levels:
        return merge(surveys, shape, self.constants.robust)

    def _grey(self, image: Tensor) -> Tensor:
        return one_channel(image, self.polarity)

    def _padding(self, grey: Tensor) -> Tensor:
        if self.constants.robust:
            return padding_of(grey)
        return grey.new_full((grey.shape[0], 1), math.nan)

    def _filled(self, image: Tensor, levels: Levels | None) -> tuple[Tensor, Tensor | None, Tensor]:
        """The grey image with its padding filled in, a mask of the padding, and its value."""
        grey = self._grey(image)
        padding = self._padding(grey) if levels is None else levels.padding
        return *(without_padding(grey, padding) if self.constants.robust else (grey, None)), padding

    def _prepared(
        self, image: Tensor, levels: Levels | None
    ) -> tuple[Tensor, Tensor | None, Levels]:
        grey, outside, padding = self._filled(image, levels)
        levels = levels or self._merged([self._survey(grey, outside, ())], grey.shape[1:])
        return grey, outside, levels._replace(padding=padding)

    @staticmethod
    def _ruled_out_in_padding(
        evidence: Evidence, outside: Tensor | None, box: Box | None
    ) -> Evidence:
        """The evidence with a λ so high in the padding that nothing is found there."""
        if outside is None:
            return evidence
        padded = outside[:, None, *(box or ())]
        return replace(evidence, unary=evidence.unary.where(~padded, RULED_OUT))


def check_volume(volume: Tensor) -> None:
    if not isinstance(volume, Tensor):
        raise TypeError(f"volume is a {type(volume).__name__}: pass a tensor (torch.as_tensor)")
    shape = tuple(volume.shape)
    if len(shape) not in (4, 5) or 0 in shape or shape[1] > 4:
        raise ValueError(
            f"the input has shape {shape}: pass (B, C, H, W) or (B, C, Z, H, W) with up to 4 "
            f"channels, as in {channels_last_advice(shape) or 'volume[None, None]'}"
        )


def channels_last_advice(shape: Sequence[int]) -> str | None:
    """Advice for an error message, if the shape looks like ``(H, W, C)`` or ``(B, H, W, C)``."""
    if len(shape) not in (3, 4) or shape[-1] not in (3, 4) or min(shape[-3:-1]) <= 4:
        return None
    way = "permute(2, 0, 1)[None]" if len(shape) == 3 else "permute(0, 3, 1, 2)"
    return f"image.{way}, since the last axis looks like colour"


def check_radii(radii: Sequence[float] | float | None) -> list[float] | None:
    if radii is None:
        return None
    given = torch.as_tensor(radii, dtype=torch.float64, device="cpu")
    values = sorted(set(given.flatten().tolist()))
    if not values or not all(0 < radius < math.inf for radius in values):
        raise ValueError(f"radii is {radii}: pass positive lengths, such as (1, 4)")
    return values
