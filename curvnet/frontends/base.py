"""What a front-end tells a `Detector` of itself, and what it may ask of a tiled scan."""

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
from curvnet.frontends.levels import Levels, Survey, merge, one_channel
from curvnet.frontends.padding import padding_of, without_padding
from curvnet.frontends.pyramid import NOTHING
from curvnet.kernels.blocks import Box


class WholeScan(Protocol):
    """A scan that is too large to hold. The functions given to it run on tiles, on any worker."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def thumbnail(self) -> Tensor:
        """Its voxels at the `padding.thumbnail_steps`, shape ``(1, C, *S)``."""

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
    has_walls = False
    """Whether its vessels surely have that polarity in grey, so that walls can be measured."""
    spacing: Sequence[float] | None = None
    stride = 1
    """A tile must start at a multiple of this to give what the whole image does."""
    bytes_per_voxel: float = 1000
    """The peak memory of a run with the layer, on a CPU's kernels."""
    bytes_on_tensors: float = 0
    """Its own peak on the tensor path, if that is more."""

    def __setattr__(self, name: str, value: Any) -> None:
        """Its settings are checked whenever they are set, and act from the next call."""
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
        is_open = spacing is None or self.dimensions is None
        return spacing if is_open else spacing_of(spacing, self.dimensions or 0)

    def statistics(self, scan: WholeScan) -> Any:
        """What it measures on a whole image. On a tile it gets this as its second argument."""
        return None

    def on_box(self, image: Tensor, statistics: Any, box: Box | None) -> Evidence:
        """The evidence on a box of a tile."""
        return cropped(self(image, statistics), box or ())

    def near_reach(self, dimensions: int) -> list[int] | None:
        """What `on_box` works on in full around its box, if that is less than the `reach`."""
        return None

    def radius_range(self, dimensions: int) -> tuple[float, float] | None:
        """The radii that it looks for, in the units of `spacing`, if it has such a range."""
        return None

    def arguments(self) -> dict[str, Any]:
        """The constructor's arguments that it keeps. Their names are public, so they last."""
        names = inspect.signature(type(self)).parameters
        return {name: getattr(self, name) for name in names if hasattr(self, name)}


class SurveyedFrontEnd(FrontEnd):
    """A front-end for vessels that scales its input by the scan's `Levels`, and ignores padding.

    It gives `on_box` for any box or none, and `_survey`. Its `constants` have `robust`: whether
    it resists padding and outliers, which a model of format 1 must not begin to do.
    """

    constants: Any

    def forward(self, image: Tensor, levels: Levels | None = None) -> Evidence:
        """`levels` stands in for the image's own, when it is a tile of a larger one."""
        return self.on_box(image, levels, None)

    def statistics(self, scan: WholeScan) -> Levels:
        padding = self._padding(self._grey(scan.thumbnail()))
        surveys = scan.survey(partial(self.survey, padding=padding))
        return self._merged(surveys, scan.shape)._replace(padding=padding)

    def levels_of(self, image: Tensor) -> Levels:
        with full_precision(image) as image:
            return self._prepared(image, None)[2]

    def survey(self, image: Tensor, core: Sequence[slice], padding: Tensor) -> Survey:
        """Survey the `core` of a tile."""
        with full_precision(image) as image:
            return self._survey(*without_padding(self._grey(image), padding), core)

    def _survey(self, grey: Tensor, outside: Tensor | None, core: Sequence[slice]) -> Survey:
        raise NotImplementedError

    def _merged(self, surveys: Sequence[Survey], shape: Sequence[int]) -> Levels:
        return merge(surveys, shape, self.constants.robust)

    def _grey(self, image: Tensor) -> Tensor:
        return one_channel(image, self.polarity)

    def _padding(self, grey: Tensor) -> Tensor:
        return (
            padding_of(grey)
            if self.constants.robust
            else grey.new_full((grey.shape[0], 1), math.nan)
        )

    def _filled(self, image: Tensor, levels: Levels | None) -> tuple[Tensor, Tensor | None, Tensor]:
        """The image as `_grey` with its padding filled, where that was, and its value."""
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
    def _without(evidence: Evidence, outside: Tensor | None, box: Box | None) -> Evidence:
        """Nothing is found in the padding."""
        if outside is None:
            return evidence
        padded = outside[(slice(None), *(box or ()))][:, None]
        return replace(evidence, unary=evidence.unary.where(~padded, NOTHING))


def check_volume(volume: Tensor) -> None:
    if not isinstance(volume, Tensor):
        raise TypeError(f"volume is a {type(volume).__name__}: pass a tensor (torch.as_tensor)")
    shape = tuple(volume.shape)
    if len(shape) not in (4, 5) or 0 in shape or shape[1] > 4:
        raise ValueError(
            f"the input has shape {shape}: pass (B, C, H, W) or (B, C, Z, H, W) with up to 4 "
            f"channels, as in {colour_first(shape) or 'volume[None, None]'}"
        )


def colour_first(shape: Sequence[int]) -> str | None:
    """How to make a batch of what looks like ``(H, W, C)`` or ``(B, H, W, C)``, if it does."""
    if len(shape) not in (3, 4) or shape[-1] not in (3, 4) or min(shape[-3:-1]) <= 4:
        return None
    way = "permute(2, 0, 1)[None]" if len(shape) == 3 else "permute(0, 3, 1, 2)"
    return f"image.{way}, since the last axis looks like colour"


def check_radii(radii: Sequence[float] | float | None) -> list[float] | None:
    if radii is None:
        return None
    values = sorted(
        set(torch.as_tensor(radii, dtype=torch.float64, device="cpu").flatten().tolist())
    )
    if not values or not all(0 < radius < math.inf for radius in values):
        raise ValueError(f"radii is {radii}: pass positive lengths, such as (1, 4)")
    return values
