"""Evidence from the logits of any segmentation network."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import logsigmoid

from curvnet.errors import check_choice
from curvnet.fields import Evidence, check_floating, full_precision, spacing_of
from curvnet.frontends.hessian import bright_ridge
from curvnet.frontends.levels import Levels
from curvnet.frontends.scale_space import blur_and_pad
from curvnet.frontends.stencils import Around, Stencil
from curvnet.frontends.vesselness import VesselnessFrontEnd
from curvnet.kernels.components import TINY, Vector, dot, scale
from curvnet.kernels.stages import run_stage

PASSED_ON = ("radii", "spacing")


class CrestConstants(NamedTuple):
    blur: float = 1.4
    off_crest: float = 10.0
    """λ rises by this much for each pixel between a site and the crest, beyond the first half."""


class LogitAdapter(nn.Module):
    """Turns logits, ``(B, 1, *S)``, into `Evidence`. It has no parameters.

    ``nn.Sequential(network, LogitAdapter(), CurvatureLayer())`` trains end to end.

    Args:
        kind: "mask" if the network fills each structure, so that its axis is wanted, or "line" if
            it marks boundaries or centre-lines.
        radii: For a mask, the radii to look for, as in `VesselDetector`.
        spacing: The size of a voxel, in array order.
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
        self.tubes = VesselnessFrontEnd(radii=radii, spacing=spacing)
        # Probabilities have neither padding nor outliers, and a network's patches are small.
        self.tubes.constants = self.tubes.constants._replace(largest_radius=0.0, robust=False)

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
        # Probabilities are absolute, so an empty map is not stretched until it shows something.
        one = logits.new_ones(logits.shape[0], 1)
        noise = logits.new_zeros(logits.shape[0], len(self.tubes._scales(logits.ndim - 2)))
        evidence = self.tubes(logits.sigmoid(), Levels.of_range(0 * one, one)._replace(noise=noise))
        on_axis = logsigmoid(-2 * evidence.unary)
        return replace(evidence, unary=-logits.clamp(max=4.0) - 2 * on_axis)

    def _from_line(self, logits: Tensor) -> Evidence:
        shape = logits.shape[2:]
        spacing = spacing_of(self.tubes.spacing, len(shape))
        # Unlike a probability, this does not level off along a confident crest.
        smooth = blur_and_pad(-logsigmoid(-logits[:, 0]), [self.constants.blur] * len(shape))
        stencil = Stencil(smooth.shape[1:])
        view, off_crest = stencil.around(smooth.flatten(1)), self.constants.off_crest
        fields = run_stage(_crest, view, spacing, off_crest)
        penalty, direction, anchor = (
            torch.stack([stencil.grid(x, shape) for x in field], 1) for field in fields
        )
        return Evidence(penalty - logits, direction, anchor=anchor, spacing=spacing)


def _crest(
    view: Around, spacing: tuple[float, ...], off_crest: float
) -> tuple[Vector, Vector, Vector]:
    ridge = bright_ridge(view.slope(), view.hessian(), plate=False)
    distance = (dot(ridge.way, ridge.way) + TINY).sqrt()
    aside = (distance - 0.5).clamp(min=0.0, max=1.0).where(ridge.shape > 0, 1.0)
    way = scale(ridge.way, (1.5 / distance).clamp(max=1.0))
    axis, anchor = (
        tuple(x * step for x, step in zip(vector, spacing, strict=True))
        for vector in (ridge.axis, way)
    )
    confidence = ridge.size / (ridge.size + 1e-3) * (dot(axis, axis) + TINY).rsqrt()
    return (aside * off_crest,), scale(axis, confidence), anchor
