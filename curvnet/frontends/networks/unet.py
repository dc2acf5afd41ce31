"""A small U-Net that is trained from the start, for curves in images or volumes."""

import itertools
import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import interpolate, pad, softplus

from curvnet.errors import check_count
from curvnet.fields import Evidence, full_precision, spacing_of
from curvnet.frontends.base import FrontEnd, WholeScan, check_volume
from curvnet.frontends.filters.hessian import axis_of
from curvnet.frontends.filters.scale_space import blurred, kernel_radius
from curvnet.frontends.networks.layers import convolutions
from curvnet.frontends.pyramid import Level, levels_for, through_pyramid, within_radii
from curvnet.frontends.statistics.levels import (
    Levels,
    Survey,
    at_voxels,
    block_ranges,
    merge,
    one_channel,
    sample_sites,
)
from curvnet.kernels.blocks import Box
from curvnet.kernels.components import TINY, stretch


class UNetConstants(NamedTuple):
    """The constants of `UNetFrontEnd`.

    Attributes:
        background_blur: The network sees the image minus a blur of this σ, in voxels.
        range_floor: Its unit of intensity is the noise plus this share of the range.
        start_unary: Added to the network's λ. Few pixels lie on a structure, so an untrained
            network should find none.
        robust: Whether hot pixels and lettering are left out of the range.
    """

    background_blur: float = 6.0
    range_floor: float = 0.002
    start_unary: float = 3.0
    robust: bool = True


class UNetFrontEnd(FrontEnd):
    """A small U-Net that learns to find curves in images or volumes.

    It starts with random weights, so train it first: ``curvnet train`` does so. Put it before a
    `CurvatureLayer`, and call ``eval()`` on it outside training. It subtracts the background and
    divides by the noise, so the range of the values does not matter.

    Call it with a tensor of B images of C channels, shape ``(B, C, *S)``, where S is ``(H, W)`` or
    ``(Z, H, W)`` of any size. It must not be empty. It gives `Evidence`, with the cost `unary`,
    which is negative where a curve is likely, the curve's `direction`, the `anchor` that places it
    within the pixel, and its radius as `scale`.

    Args:
        dimensions: 2 for images, or 3 for volumes.
        channels: How many channels the input has, from 1 to 4. With 1, it averages whatever
            channels it gets.
        widths: The number of feature channels at each level of the U-Net, as one or more positive
            numbers. Each further level halves the resolution, and so sees wider structures.
        polarity: "bright", or "dark" to negate the input first.
        spacing: The size of a voxel along each axis, above 0, as (y, x) or (z, y, x). By default it
            is 1 along each. It only gives `anchor` and `scale` their unit: the network counts in
            voxels, so use it on scans with about the spacing that it was trained on.

    Example:
        The evidence is the same for a brighter copy of the image, with more contrast.

        >>> import torch
        >>> import curvnet
        >>> network = curvnet.frontends.UNetFrontEnd().eval()
        >>> image = curvnet.synthetic.vessel_tree((32, 48)).image[None]
        >>> evidence = network(image)
        >>> torch.allclose(network(1000 * image + 50).unary, evidence.unary, atol=1e-3)
        True
    """

    constants = UNetConstants()
    dimensions: int
    spacing: tuple[float, ...]
    radii: Sequence[float] | None = None

    def __init__(
        self,
        dimensions: int = 2,
        channels: int = 1,
        *,
        widths: Sequence[int] = (16, 32, 48),
        polarity: str = "bright",
        spacing: Sequence[float] | None = None,
    ) -> None:
        super().__init__()
        if dimensions not in (2, 3):
            raise ValueError(f"dimensions is {dimensions}: pass 2 or 3")
        if not widths or min(widths) < 1:
            raise ValueError(f"widths is {widths}: pass channel counts, such as (16, 32, 48)")
        self.dimensions, self.channels = dimensions, check_count("channels", channels, 1)
        self.polarity, self.spacing = polarity, spacing_of(spacing, dimensions)
        self.bytes_per_voxel = 450 if dimensions == 2 else 1000
        conv = nn.Conv2d if dimensions == 2 else nn.Conv3d
        steps = list(itertools.pairwise(widths))
        # A volume's finest level costs most, so it gets one convolution less.
        top = (channels, widths[0], widths[0])[: 5 - dimensions]
        self.down = nn.ModuleList(
            [convolutions(dimensions, top)]
            + [convolutions(dimensions, (a, b, b), stride=2) for a, b in steps]
        )
        self.narrow = nn.ModuleList([conv(b, a, 1) for a, b in steps])
        self.up = nn.ModuleList([convolutions(dimensions, (a, a)) for a, _ in steps])
        self.head = conv(widths[0], 2 + dimensions + dimensions * (dimensions + 1) // 2, 1)

    @property
    def stride(self) -> int:  # type: ignore[override]
        return 2 ** len(self.up) * self._pyramid()[-1].shrink

    def reach(self, dimensions: int) -> list[int]:
        """How many voxels away the image still matters, along each axis."""
        return [self._context * k for k in self._pyramid()[-1].factors]

    def radius_range(self, dimensions: int) -> tuple[float, float] | None:
        return None if self.radii is None else (self.radii[0], self.radii[-1])

    def arguments(self) -> dict[str, Any]:
        return super().arguments() | {"radii": self.radii}

    def on_box(self, image: Tensor, statistics: Levels | None, box: Box | None) -> Evidence:
        check_volume(image)
        with full_precision(image) as image:
            planes = self._planes(image)
            levels = statistics or self._merged([self._survey(planes, ())], planes.shape[2:])
        look, pyramid = partial(self._level_evidence, levels=levels), self._pyramid()
        contexts, stride = [self._context] * len(pyramid), 2 ** len(self.up)
        evidence = through_pyramid(
            look,
            planes,
            box,
            levels=pyramid,
            spacing=self.spacing,
            contexts=contexts,
            stride=stride,
        )
        return within_radii(evidence, self.radii) if self.radii else evidence

    def forward(self, image: Tensor, levels: Levels | None = None) -> Evidence:
        """The image's evidence. For a tile, `levels` are the range and noise of its whole scan."""
        return self.on_box(image, levels, None)

    def statistics(self, scan: WholeScan) -> Levels:
        return self._merged(scan.survey(self.survey), scan.shape)

    def survey(self, image: Tensor, core: Sequence[slice]) -> Survey:
        """Sample the range and noise in the `core` of a tile, the part without its margin."""
        with full_precision(image) as image:
            return self._survey(self._planes(image), core)

    def _checked_spacing(self, spacing: Sequence[float] | None) -> tuple[float, ...]:
        return spacing_of(spacing, self.dimensions)

    @property
    def _context(self) -> int:
        return max(kernel_radius(self.constants.background_blur), 3 * 2 ** len(self.down))

    def _pyramid(self) -> list[Level]:
        """The sizes at which the network runs. Radii above 8 voxels need shrunk copies."""
        return levels_for(self.spacing, self.radii or [min(self.spacing)], 6.0, 8.0, 2)

    def _planes(self, image: Tensor) -> Tensor:
        if image.ndim - 2 != self.dimensions or self.channels not in (1, image.shape[1]):
            wanted = f"(B, {self.channels}, {'H, W' if self.dimensions == 2 else 'Z, H, W'})"
            raise ValueError(f"the input has shape {tuple(image.shape)}: this model takes {wanted}")
        planes = image if self.channels == 1 else image.flatten(0, 1)[:, None]
        return one_channel(planes, self.polarity).unflatten(0, (-1, self.channels))

    def _detail(self, planes: Tensor) -> Tensor:
        background = blurred(planes.flatten(0, 1), self.constants.background_blur)
        return planes - background.view_as(planes)

    def _survey(self, planes: Tensor, core: Sequence[slice]) -> Survey:
        planes, detail = planes.detach()[:, :, *core], self._detail(planes.detach())[:, :, *core]
        index, busy, grain = sample_sites(planes[:, 0])
        return Survey(at_voxels(detail, index), grain, busy, block_ranges(planes), grain[:, :1])

    def _merged(self, surveys: Sequence[Survey], shape: Sequence[int]) -> Levels:
        """The levels, with outliers left out of the range but with the plain measure of noise.

        The noise needs no correction, since a network learns what it means in its own images.
        """
        span = merge(surveys, shape, self.constants.robust).span
        return merge(surveys, shape, robust=False)._replace(span=span)

    def _level_evidence(self, planes: Tensor, level: Level, levels: Levels) -> Evidence:
        with full_precision(planes) as planes:
            unit = levels.noise + self.constants.range_floor * levels.span
            x = (self._detail(planes) / unit.view(*unit.shape, *[1] * self.dimensions)).asinh() / 2
        x = self._network(x.to(self.head.weight.dtype))
        steps = tuple(step * k for step, k in zip(self.spacing, level.factors, strict=True))
        with full_precision(x) as x:
            return self._evidence(x.contiguous(), steps)

    def _network(self, x: Tensor) -> Tensor:
        shape, multiple = x.shape[2:], 2 ** len(self.up)
        x = pad(x, [n for size in reversed(shape) for n in (0, -size % multiple)], "replicate")
        layout = torch.channels_last if self.dimensions == 2 else torch.channels_last_3d
        skips = []
        for level in self.down:
            x = level(x).contiguous(memory_format=layout)
            skips.append(x)
        for narrow, up, skip in reversed(list(zip(self.narrow, self.up, skips, strict=False))):
            x = up(skip + interpolate(narrow(x), scale_factor=2.0))
        return self.head(x)[..., *map(slice, shape)]

    def _evidence(self, outputs: Tensor, spacing: tuple[float, ...]) -> Evidence:
        d = self.dimensions
        unary, radius, anchor, entries = outputs.split([1, 1, d, d * (d + 1) // 2], 1)
        axis, confidence = axis_of(entries.unbind(1))
        direction = torch.stack(stretch(axis, spacing), 1)
        length = (direction.square().sum(1, keepdim=True) + TINY).sqrt()
        return Evidence(
            unary + self.constants.start_unary,
            direction * (confidence[:, None] / length),
            scale=(0.3 + softplus(radius, beta=math.log(2))) * min(spacing),
            anchor=torch.stack(stretch(anchor.unbind(1), spacing), 1),
            spacing=spacing,
        )
