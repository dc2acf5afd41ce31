"""Evidence for contrast edges from image gradients (Marin et al., section 5.1)."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor, nn

from curvnet.fields import Evidence, check_floating, full_precision
from curvnet.frontends.base import FrontEnd, WholeScan, channels_last_advice
from curvnet.frontends.filters.hessian import largest_eigenpair
from curvnet.frontends.filters.scale_space import blur_flat
from curvnet.frontends.filters.stencils import Around, Stencil
from curvnet.frontends.mappings import AffineMapping
from curvnet.frontends.statistics.levels import Levels, Survey, block_ranges, extremes, median
from curvnet.frontends.statistics.padding import padding_of, without_padding
from curvnet.kernels import blocks
from curvnet.kernels.components import TINY, Vector, apply, dot, scale, transpose
from curvnet.kernels.stages import run_small, run_stage

# An image with more pixels than this is processed in strips, to save memory.
STRIP_PIXELS = 1 << 18
# Leaving outliers out never shrinks the range below this many times that of a calm block of the
# image. Otherwise the noise would fill the range, and pass for edges.
LEAST_RANGE_OVER_CALM = 12


class GradientConstants(NamedTuple):
    """The constants of `GradientFrontEnd`. They were chosen on the first ten photographs of CFGD.

    Attributes:
        least_range: The range of intensities is taken to be at least this, so that the noise of a
            blank image is not stretched into edges.
        chroma: The weight of a change in colour, where one in brightness has 1.
        dark: A step counts for more in a darker place. This is added to the brightness first, so
            that a step in a black place does not count infinitely.
        unit: The slope that has a strength of 1, as a share of the range for each pixel.
        off_ridge: The strength that a pixel loses for each pixel of its distance from the edge. The
            first half pixel is free.
        robust: Whether hot pixels, lettering and padding are left out of the range.
    """

    least_range: float = 0.02
    chroma: float = 3.0
    dark: float = 0.03
    unit: float = 0.022
    off_ridge: float = 1.0
    robust: bool = True


class SobelFrontEnd(FrontEnd):
    """The paper's recipe: the grey image's Sobel gradients, divided by their standard deviation."""

    task, dimensions, reach, bytes_per_voxel = "edges", 2, 1, 100

    def __init__(self, *, mapping: nn.Module | None = None) -> None:
        super().__init__()
        self.mapping = AffineMapping() if mapping is None else mapping

    def forward(self, image: Tensor, variance: Tensor | None = None) -> Evidence:
        """The image's evidence. For a tile, `variance` is that of its whole scan's gradients."""
        check_image(image)
        with full_precision(image) as image:
            size, along = self.gradient(image)
            if variance is None:
                variance = size.var((2, 3), correction=0, keepdim=True)
            spread = (variance + 1e-8).sqrt()
            return Evidence(self.mapping(size / spread), along / spread)

    def statistics(self, scan: WholeScan) -> Tensor:
        return scan.census(self._steepness)[0]

    def _steepness(self, image: Tensor) -> Tensor:
        return self.gradient(image)[0]

    def gradient(self, image: Tensor) -> tuple[Tensor, Tensor]:
        """The gradient's length, and the gradient turned by 90° to run along the edge."""
        from kornia.color import rgb_to_grayscale
        from kornia.filters import spatial_gradient

        grey = rgb_to_grayscale(image) if image.shape[1] == 3 else image.mean(1, keepdim=True)
        by_x, by_y = spatial_gradient(grey).unbind(2)
        return (by_x.square() + by_y.square() + TINY).sqrt(), torch.cat([by_x, -by_y], 1)


class GradientFrontEnd(FrontEnd):
    """Measure how strong an edge each pixel lies on. It is the front-end of `EdgeDetector`.

    It blurs the picture, and finds the steepest change of brightness or colour at each pixel. The
    edge's strength is that slope relative to the picture's range, and is about 1 for the faintest
    edge worth finding. A parabola across the edge places it to a fraction of a pixel.

    Call it with pictures as for `EdgeDetector.forward`, shape ``(B, C, H, W)``. It gives
    `Evidence`, with vectors in (y, x) order:

    - `unary`: the cost of calling each pixel part of an edge, shape ``(B, 1, H, W)``. It is
      negative where an edge is likely.
    - `direction`: which way the edge runs, longer where it is stronger, shape ``(B, 2, H, W)``.
    - `anchor`: the vector from the pixel's centre to the edge, in pixels, shape ``(B, 2, H, W)``.

    Args:
        blur: How much the picture is smoothed first, as in `EdgeDetector`.
        sensitivity: A factor on the strength, as in `EdgeDetector`. Above 1 finds fainter edges.
        mapping: A module that turns three features, shape ``(B, 3, H, W)``, into `unary`. They are
            the strength, the pixels by which the edge is more than half a pixel away, and the
            brightness from 0 to 1. By default it is ``AffineMapping(offset=2.6, slope=2.0)``.

    Example:
        A step between columns 9 and 10 lies half a pixel to the right of column 9.

        >>> import torch
        >>> import curvnet
        >>> image = torch.zeros(1, 1, 20, 20)
        >>> image[..., 10:] = 1
        >>> evidence = curvnet.frontends.GradientFrontEnd()(image)
        >>> bool(evidence.unary[0, 0, 5, 9] < 0), bool(evidence.unary[0, 0, 5, 2] < 0)
        (True, False)
        >>> round(evidence.anchor[0, 1, 5, 9].item(), 1)
        0.5
    """

    features, constants = 3, GradientConstants()
    task, dimensions, bytes_per_voxel = "edges", 2, 100

    def __init__(
        self, *, blur: float = 1.4, sensitivity: float = 1.0, mapping: nn.Module | None = None
    ) -> None:
        super().__init__()
        self.blur, self.sensitivity = blur, sensitivity
        self.mapping = AffineMapping(offset=2.6, slope=2.0) if mapping is None else mapping

    def forward(self, image: Tensor, levels: Levels | None = None) -> Evidence:
        """The image's evidence. For a tile, `levels` hold the range of its whole scan."""
        check_image(image)
        with full_precision(image) as image:
            return self._evidence(image, levels or self.levels_of(image))

    @property
    def reach(self) -> int:
        """How many pixels away the image still matters."""
        return math.ceil(3 * self.blur) + 2 + getattr(self.mapping, "reach", 0)

    def statistics(self, scan: WholeScan) -> Levels:
        padding = self._padding(scan.thumbnail())
        surveys = scan.survey(partial(self._survey, padding=padding))
        return self._levels(torch.cat([x.ranges for x in surveys], -1), scan.shape)

    def levels_of(self, image: Tensor) -> Levels:
        return self._levels(self._ranges(image, (), self._padding(image)), image.shape[2:])

    def _evidence(self, image: Tensor, levels: Levels) -> Evidence:
        rows = max(64, STRIP_PIXELS // image.shape[3])
        unary, direction, anchor = self._in_strips(partial(self._strip, levels=levels), image, rows)
        return Evidence(unary, direction, anchor=anchor)

    def _in_strips(self, work: Callable[[Tensor], Vector], image: Tensor, rows: int) -> Vector:
        """The fields that `work` gives for the image, from at most this many rows at a time."""
        height, width = image.shape[2:]
        if height <= rows:
            return work(image)
        strips = blocks.cut([height, width], [rows, width], [self.reach, 0])
        return blocks.stitched(lambda box: work(image[:, :, *box]), strips)

    def _padding(self, image: Tensor) -> Tensor | None:
        return padding_of(image[:, 0]) if self.constants.robust else None

    def _ranges(self, image: Tensor, core: Sequence[slice], padding: Tensor | None) -> Tensor:
        """The range of each block of the image.

        Padding is first replaced by the median, so that it does not widen the range. Its border is
        still found as an edge.
        """
        outside = None if padding is None else without_padding(image[:, 0], padding)[1]
        if outside is not None:
            inside = ~outside[:, None]
            middle = median(image.flatten(2), inside.flatten(2))
            image = image.where(inside, middle[..., None, None])
        return block_ranges(image[:, :, *core])

    def _survey(self, image: Tensor, core: Sequence[slice], padding: Tensor | None) -> Survey:
        none = image.new_zeros(len(image), 1)
        return Survey(none[:, None], none, none > 0, self._ranges(image, core, padding), none)

    def _levels(self, ranges: Tensor, shape: Sequence[int]) -> Levels:
        whole = extremes(ranges, None)
        kept = extremes(ranges, shape) if self.constants.robust else whole
        spans = ranges[:, 1] - ranges[:, 0]
        calm = spans.topk(spans.shape[1] // 4 + 1, largest=False).values[:, -1:]
        least = float(self.constants.least_range)
        return Levels.of_range(*run_small(_range, *whole, *kept, calm, least))

    def _steepest(self, image: Tensor, blur: float, levels: Levels) -> tuple[Stencil, Vector]:
        """`_gradient` of the blurred image, as flat fields with one pixel of padding left."""
        stencil, smooth = blur_flat(image, blur, 2)
        channels = tuple(stencil.around(x) for x in smooth)
        return stencil, run_stage(
            _gradient, channels, levels.low, levels.span, self.constants.chroma
        )

    def _strip(self, image: Tensor, levels: Levels) -> tuple[Tensor, Tensor, Tensor]:
        stencil, (magnitude, *rest) = self._steepest(image, self.blur, levels)
        rest = [stencil.around(x).centre for x in rest]
        fields = run_stage(
            _peak, stencil.around(magnitude), *rest, self.sensitivity, self.constants
        )
        features, direction, anchor = stencil.grids(fields, image.shape[2:])
        return self.mapping(features), direction, anchor


def check_image(image: Tensor) -> None:
    check_floating("image", image, "scale it to [0, 1], as in image / 255")
    shape = tuple(image.shape)
    if len(shape) != 4 or 0 in shape:
        add_axes = "image[None, None]" if len(shape) == 2 else "image[None]"
        remedy = channels_last_advice(shape) or add_axes
        raise ValueError(f"image has shape {shape}: pass (B, C, H, W), as in {remedy}")
    if shape[1] > 16:
        raise ValueError(f"image {shape} has {shape[1]} channels: use .permute(0, 3, 1, 2)")


def _range(
    lowest: Tensor, highest: Tensor, low: Tensor, high: Tensor, calm: Tensor, least: float
) -> tuple[Tensor, Tensor]:
    """The lowest value and the span by which the image is scaled.

    `lowest` and `highest` are its extremes with outliers, and `low` and `high` those without.
    `calm` is the span of a block with little in it.
    """
    whole = highest - lowest
    # The supposed outlier may be the only object in the image. Without it the range would be that
    # of the noise, so the span is kept well above that.
    span = (
        (high - low)
        .clamp(min=whole.clamp(max=LEAST_RANGE_OVER_CALM * calm))
        .where(whole > least, least)
    )
    low = low.clamp(max=(highest - span).clamp(min=lowest))
    return low, span.clamp(min=whole.clamp(min=least) * 1e-3)


def _gradient(channels: tuple[Around, ...], low: Tensor, span: Tensor, chroma: float) -> Vector:
    """The magnitude and normal of the steepest change over all channels, and the brightness."""
    by_axis = transpose([x.slope() for x in channels])
    slopes = [_luma_and_chroma(values, chroma) for values in by_axis]
    by_y, by_x = (scale(values, 1 / span) for values in slopes)
    yy, xx, xy = dot(by_y, by_y), dot(by_x, by_x), dot(by_y, by_x)
    total = yy + xx + TINY
    share, normal = largest_eigenpair(((yy / total, xy / total), (xy / total, xx / total)))
    brightness = (_luma_and_chroma(tuple(x.centre for x in channels), chroma)[0] - low) / span
    return (share * total + TINY).sqrt(), *normal, brightness


def _luma_and_chroma(values: Vector, chroma: float) -> Vector:
    """Luma and weighted chroma of three channels (BT.601). Other channels count alike."""
    if len(values) != 3:
        return scale(values, len(values) ** -0.5)
    red, green, blue = values
    luma = red * 0.299 + green * 0.587 + blue * 0.114
    return luma, (blue - luma) * (0.564 * chroma), (red - luma) * (0.713 * chroma)


def _peak(
    magnitude: Around,
    n_y: Tensor,
    n_x: Tensor,
    brightness: Tensor,
    sensitivity: float,
    constants: GradientConstants,
) -> tuple[Vector, Vector, Vector]:
    """Features, direction and anchor, from a parabola through the magnitude along the normal."""
    normal = n_y, n_x
    bend = -dot(apply(magnitude.hessian(), normal), normal)
    to_edge = dot(magnitude.slope(), normal) / bend.clamp(min=magnitude.centre * 0.05)
    to_edge = to_edge.clamp(min=-1.5, max=1.5)
    # To the eye, the same step is stronger in a darker place. Applying a tone curve to the image
    # would do that too, but would shift the edge. Scaling the strength does not.
    gain = sensitivity / constants.unit
    strength = magnitude.centre * gain * (4 * (brightness.clamp(min=0.0) + constants.dark)).rsqrt()
    off_ridge = (to_edge.abs() - 0.5).clamp(min=0.0)
    features = strength - off_ridge * constants.off_ridge, off_ridge, brightness * 1.0
    return features, scale((n_x, -n_y), strength.clamp(max=2.0)), scale(normal, to_edge)
