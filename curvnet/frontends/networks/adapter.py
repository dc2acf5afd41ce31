"""Evidence from the logits of any segmentation network."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from torch import Tensor, nn
from torch.nn.functional import logsigmoid

from curvnet.errors import check_choice
from curvnet.fields import Evidence, check_floating, full_precision, spacing_of
from curvnet.frontends.filters.hessian import bright_ridge, with_bounded_gradients
from curvnet.frontends.filters.scale_space import blur_and_pad
from curvnet.frontends.filters.stencils import Around, Stencil
from curvnet.frontends.networks.tubes import ProbabilityTubes
from curvnet.frontends.statistics.levels import Levels
from curvnet.kernels.components import TINY, Vector, dot, scale, stretch
from curvnet.kernels.stages import run_stage

# Reading or assigning one of these on the adapter reads or assigns it on its `tubes`.
PASSED_ON = ("radii", "spacing")


class CrestConstants(NamedTuple):
    """The constants for a map of lines. Its crest is the line along which the map is highest.

    Attributes:
        blur: The σ, in pixels, by which the map is smoothed before its crest is looked for.
        off_crest: λ rises by this much for each pixel of distance from the crest. The first half
            pixel is free, and the rise stops one pixel after that.
    """

    blur: float = 1.4
    off_crest: float = 10.0


class LogitAdapter(nn.Module):
    """Put your own segmentation network before the layer. The adapter has no parameters.

    A segmentation network gives a logit for each pixel: its score before the sigmoid, which is
    positive where it sees a structure. The layer also needs a direction and a position within the
    pixel, and the adapter works those out from the shape of the logits. Gradients pass through it,
    so ``nn.Sequential(network, LogitAdapter(), CurvatureLayer())`` trains as a whole. They
    are bounded for any logits, flat or saturated.

    Call it with logits as floats of shape ``(B, 1, *S)``, where S is ``(H, W)`` or ``(Z, H, W)``.
    For a network with two classes, pass ``logits[:, 1:] - logits[:, :1]``. It gives `Evidence`,
    with the cost `unary`, which is negative where a curve is likely, the curve's `direction`, and
    the `anchor` that places it within the pixel. For a mask it also gives the structure's radius,
    as `scale`.

    Args:
        kind: "mask" if the network marks the whole width of each vessel, and you want its
            centre-line. "line" if the network marks thin boundaries or centre-lines.
        radii: For a mask, the least and the largest radius to look for, in the unit of `spacing`.
            By default they run from about 1 to 32 voxels. Each must be above 0, and the largest
            from 0.2 to 200 voxels.
        spacing: The size of a voxel along each axis, as (y, x) or (z, y, x). Lengths come out in
            its unit. By default it is 1 along each.

    Example:
        A network has marked a vessel in rows 6 to 10. Only its middle row is likely to be a curve.

        >>> import torch
        >>> import curvnet
        >>> logits = torch.full((1, 1, 17, 24), -6.0)
        >>> logits[..., 6:11, :] = 6
        >>> evidence = curvnet.frontends.LogitAdapter()(logits)
        >>> (evidence.unary[0, 0, :, 12] < 0).nonzero().item()
        8
    """

    constants = CrestConstants()

    def __init__(
        self,
        *,
        kind: str = "mask",
        radii: Sequence[float] | None = None,
        spacing: Sequence[float] | None = None,
    ) -> None:
        super().__init__()
        self.kind = kind
        self.tubes = ProbabilityTubes(radii=radii, spacing=spacing)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.tubes, name) if name in PASSED_ON else super().__getattr__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "kind":
            check_choice(name, value, ("mask", "line"))
        if name in PASSED_ON and "tubes" in self._modules:
            return setattr(self.tubes, name, value)
        return super().__setattr__(name, value)

    def forward(self, logits: Tensor) -> Evidence:
        check_floating("logits", logits)
        if logits.ndim not in (4, 5) or logits.shape[1] != 1:
            raise ValueError(
                f"logits have shape {tuple(logits.shape)}: pass (B, 1, *S), "
                "as in logits[:, 1:] - logits[:, :1] for two classes"
            )
        with full_precision(logits) as logits:
            return self._from_mask(logits) if self.kind == "mask" else self._from_line(logits)

    def _from_mask(self, logits: Tensor) -> Evidence:
        # The range is fixed at 0 to 1. If it were measured, an empty map would be stretched until
        # its faintest ripples looked like vessels.
        one = logits.new_ones(logits.shape[0], 1)
        noise = logits.new_zeros(logits.shape[0], len(self.tubes._scales(logits.ndim - 2)))
        evidence = self.tubes(logits.sigmoid(), Levels.of_range(0 * one, one)._replace(noise=noise))
        on_axis = logsigmoid(-2 * evidence.unary)
        return replace(evidence, unary=-logits.clamp(max=4.0) - 2 * on_axis)

    def _from_line(self, logits: Tensor) -> Evidence:
        shape = logits.shape[2:]
        spacing = spacing_of(self.tubes.spacing, len(shape))
        # A probability is flat at 1 across a confident line, and so has no crest. The softplus of
        # the logits keeps rising, and has one.
        smooth = blur_and_pad(-logsigmoid(-logits[:, 0]), [self.constants.blur] * len(shape))
        stencil = Stencil(smooth.shape[1:])
        view = stencil.around(smooth.flatten(1))

        def crest(steady: bool) -> tuple[Tensor, ...]:
            fields = run_stage(_crest, view, spacing, self.constants.off_crest, steady)
            return stencil.grids(fields, shape)

        penalty, direction, anchor = with_bounded_gradients(crest, logits)
        return Evidence(penalty - logits, direction, anchor=anchor, spacing=spacing)


def _crest(
    view: Around, spacing: tuple[float, ...], off_crest: float, steady: bool
) -> tuple[Vector, Vector, Vector]:
    """The cost of lying off the crest, the crest's direction, and the vector to it."""
    ridge = bright_ridge(view.slope(), view.hessian(), False, steady)
    distance = (dot(ridge.to_crest, ridge.to_crest) + TINY).sqrt()
    off_by = (distance - 0.5).clamp(min=0.0, max=1.0).where(ridge.shape > 0, 1.0)
    to_crest = scale(ridge.to_crest, (1.5 / distance).clamp(max=1.0))
    axis, anchor = stretch(ridge.axis, spacing), stretch(to_crest, spacing)
    confidence = ridge.size / (ridge.size + 1e-3) * (dot(axis, axis) + TINY).rsqrt()
    return (off_by * off_crest,), scale(axis, confidence), anchor
