"""The classical detector of contrast edges."""

from typing import Any, Self

from torch import nn

from curvnet.detectors.detector import Detector
from curvnet.detectors.precise import PreciseLayer
from curvnet.frontends.gradients import GradientFrontEnd, SobelFrontEnd
from curvnet.frontends.precise import PreciseFrontEnd
from curvnet.layer import CurvatureLayer

EDGE_LAYER: dict[str, Any] = {
    "iterations": 2,
    "inner_steps": 2,
    "sigma": 0.7,
    "curvature_weight": 2.0,
}


class EdgeDetector(Detector):
    """Sub-pixel contrast edges: an image, ``(B, C, H, W)`` in [0, 1], to an `Estimate`.

    Args:
        blur: The σ in pixels of the Gaussian that precedes the gradient.
        sensitivity: Above 1 finds fainter edges, and below 1 only stronger ones.
        mapping: A λ-mapping to use in place of the default.
        layer: A `CurvatureLayer` to use in place of the default.

    Example:
        >>> import torch
        >>> image = torch.zeros(1, 1, 20, 20)
        >>> image[..., 10:] = 1
        >>> edges = EdgeDetector()(image)
        >>> round(edges.point[0, 1, 5, 9].item(), 1)
        9.5
    """

    def __init__(
        self,
        *,
        blur: float = 1.4,
        sensitivity: float = 1.0,
        mapping: nn.Module | None = None,
        layer: CurvatureLayer | None = None,
    ) -> None:
        front_end = GradientFrontEnd(blur=blur, sensitivity=sensitivity, mapping=mapping)
        super().__init__(front_end, layer or CurvatureLayer(**EDGE_LAYER))

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name == "blur" and isinstance(self.layer, PreciseLayer):
            self.layer.allow_for(value)

    @classmethod
    def paper(cls, *, curvature: str = "squared", gamma: float = 0.25) -> Self:
        """The recipe and constants of Marin et al., section 5.1."""
        layer = CurvatureLayer(
            iterations=10,
            sweeps=2,
            sigma=1.0,
            gamma=gamma,
            beta=0.0,
            truncation=1.0,
            curvature=curvature,
        )
        detector = cls(layer=layer)
        detector.front_end = SobelFrontEnd()
        return detector

    @classmethod
    def precise(cls, *, blur: float = 1.4, sensitivity: float = 1.0) -> Self:
        """For measuring: the best position and angle, and `Estimate.curvature`. It is slower."""
        detector = cls()
        detector.front_end = PreciseFrontEnd(blur=blur, sensitivity=sensitivity)
        detector.layer = PreciseLayer(detector.layer, blur)
        return detector
