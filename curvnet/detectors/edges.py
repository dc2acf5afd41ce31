"""The classical detector of contrast edges."""

from typing import Any, Self

from torch import Tensor, nn

from curvnet.detectors.detector import Detector
from curvnet.detectors.precise import PreciseLayer
from curvnet.fields import Estimate
from curvnet.frontends.classical.gradients import GradientFrontEnd, SobelFrontEnd
from curvnet.frontends.classical.precise import PreciseFrontEnd
from curvnet.layer import CurvatureLayer

EDGE_LAYER: dict[str, Any] = {
    "iterations": 2,
    "inner_steps": 2,
    "sigma": 0.7,
    "curvature_weight": 2.0,
}


class EdgeDetector(Detector):
    """Find the edges in a picture, to a fraction of a pixel. It needs no training.

    An edge is a curve along which the brightness or the colour changes abruptly, such as the
    outline of a cell. A thin line has two edges: for its middle, use `VesselDetector`.

    Call it with a batch of pictures, as `forward` describes. `trace` links the result into curves.
    `precise` makes a slower detector for measuring, and `paper` makes that of Marin et al.

    Args:
        blur: How much the picture is smoothed first, as the standard deviation of a Gaussian in
            pixels, finite and not negative. Raise it against noise and texture, and lower it if
            close edges merge.
        sensitivity: A finite, positive factor on the strength of every edge. Above 1 finds fainter
            edges, and below 1 only stronger ones.
        mapping: A module that turns the strength of an edge into the cost of calling a pixel part
            of one, such as a trained `frontends.MonotoneMapping`. By default it is
            ``frontends.AffineMapping(offset=2.6, slope=2.0)``.
        layer: The `CurvatureLayer` that weighs each pixel against its neighbours. By default it is
            one of two iterations that suits edges.

    Example:
        The outline of a disc of radius 10 is one closed curve, 10 pixels from the centre.

        >>> import torch
        >>> import curvnet
        >>> picture = curvnet.synthetic.disc((33, 33), 10, centre=(16, 16))
        >>> graph = curvnet.trace(curvnet.EdgeDetector()(picture[None]))[0]
        >>> len(graph.polylines())
        1
        >>> round((graph.points - torch.tensor([16, 16])).norm(dim=1).mean().item())
        10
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

    def forward(self, image: Tensor) -> Estimate:
        """Find the edges in a batch of pictures. Write ``detector(image)`` to call it.

        Args:
            image: B pictures of C channels, as floats from 0 to 1, shape ``(B, C, H, W)``. Three
                channels are read as red, green and blue. Any other number up to 16 will do too. The
                tensor must not be empty.

        Returns:
            An `Estimate` on the same grid and device, with vectors in (y, x) order.

            - `q`: the probability that each pixel lies on an edge, shape ``(B, 1, H, W)``. It is
              high in a band two or three pixels wide. `Estimate.rasterize` and `trace` give the
              thin result.
            - `point`: where the edge passes, in pixels, shape ``(B, 2, H, W)``.
            - `tangent`: the edge's direction, a unit vector of either sign, of the same shape.

        Example:
            The step between columns 9 and 10 lies at x = 9.5, and runs along y.

            >>> import torch
            >>> import curvnet
            >>> image = torch.zeros(1, 1, 20, 20)
            >>> image[..., 10:] = 1
            >>> edges = curvnet.EdgeDetector()(image)
            >>> bool(edges.q[0, 0, 5, 9] > 0.5), bool(edges.q[0, 0, 5, 2] > 0.5)
            (True, False)
            >>> edges.point[0, :, 5, 9].round(decimals=1).tolist()
            [5.0, 9.5]
            >>> edges.tangent[0, :, 5, 9].abs().round(decimals=1).tolist()
            [1.0, 0.0]
        """
        return super().forward(image)

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name == "blur" and isinstance(self.layer, PreciseLayer):
            self.layer.set_blur(value)

    @classmethod
    def paper(cls, *, curvature: str = "squared", gamma: float = 0.25) -> Self:
        """Make the edge detector of Marin et al., section 5.1, with the paper's constants.

        Use it to compare with the paper. The default detector is faster and more accurate. This one
        takes Sobel gradients of the grey picture, and divides them by their standard deviation. It
        has no `blur` and no `sensitivity`. A point may move up to one pixel from its pixel's centre
        at no cost (equation 3).

        Args:
            curvature: How bending is measured. "squared" rounds corners, and "absolute" keeps them
                sharp. "cocircular", which is not in the paper, hardly resists an even bend.
            gamma: The reward for two neighbouring pixels whose edges line up, the paper's γ
                (equation 4), finite and not negative. A higher one closes more gaps.

        Returns:
            An `EdgeDetector`, which is called like any other.

        Example:
            >>> import torch
            >>> import curvnet
            >>> image = torch.zeros(1, 1, 20, 20)
            >>> image[..., 10:] = 1
            >>> edges = curvnet.EdgeDetector.paper()(image)
            >>> (edges.q[0, 0, 5] > 0.5).nonzero().flatten().tolist()  # both sides of the step
            [9, 10]
        """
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
        """Make a slower edge detector for measuring positions, angles and curvature.

        It finds the same edges as the default detector. It then fits arcs of circles to them over
        12 pixels, which averages out noise, and undoes the way that blur shrinks a curve.

        Args:
            blur: As in `EdgeDetector`. Edges are found at this blur, and measured at half of it.
            sensitivity: As in `EdgeDetector`.

        Returns:
            An `EdgeDetector` whose `Estimate` also has `curvature`, shape ``(B, 1, H, W)``. That is
            1 over the radius of the edge's bend, with the radius in pixels.

        Example:
            The outline of a disc of radius 10 has a curvature of 1 / 10.

            >>> import curvnet
            >>> picture = curvnet.synthetic.disc((33, 33), 10, centre=(16, 16))
            >>> edges = curvnet.EdgeDetector.precise()(picture[None])
            >>> on_edge = edges.q[0, 0] > 0.5
            >>> round(edges.curvature[0, 0][on_edge].mean().item(), 2)
            0.1
        """
        detector = cls()
        detector.front_end = PreciseFrontEnd(blur=blur, sensitivity=sensitivity)
        detector.layer = PreciseLayer(detector.layer, blur)
        return detector
