"""λ-mappings: small modules that turn what a classical front-end measures into a cost.

The cost of calling a pixel part of a curve is `unary`, the paper's λ. A mapping takes F features of
each pixel, shape ``(B, F, *S)``, and gives λ, shape ``(B, 1, *S)``. The first feature is the
response: 0 on a flat image, and about 1 at the faintest structure. Every mapping starts out as
offset − slope × response, so training begins from a working detector.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from curvnet.errors import check_count, check_number
from curvnet.kernels.windows import mean_within


class Knots(NamedTuple):
    """The responses at which the slope of a `MonotoneMapping` may change."""

    knots: tuple[float, ...] = (0.25, 0.5, 0.75, 1.0, 1.5, 2.0, 3.0, 5.0)


class Windows(NamedTuple):
    """The widths, in pixels, of the windows over which a `NetworkMapping` averages the response."""

    windows: tuple[int, ...] = (3, 7, 21)


class AffineMapping(nn.Module):
    """Turn a front-end's response into a cost by a straight line: offset − slope × response.

    The response says how strongly a pixel looks like an edge or a vessel. It is 0 on a flat image,
    and about 1 at the faintest structure. The cost is `unary`, the paper's λ, and a pixel is likely
    to be on a curve where it is negative: that is, where the response exceeds offset / slope. The
    defaults are those of Marin et al., section 5.1. Give a mapping to a detector or a classical
    front-end as its `mapping`.

    Call it with F features of each pixel, shape ``(B, F, *S)``, where S is ``(H, W)`` or
    ``(Z, H, W)``. It uses only the first, the response, and gives the cost, shape ``(B, 1, *S)``.

    Args:
        offset: The cost of a pixel with no response. A higher one finds fewer curves.
        slope: How much the cost falls for each unit of response.
        learn: Whether `offset` and `slope` become parameters that training can change.

    Example:
        >>> import torch
        >>> import curvnet
        >>> mapping = curvnet.frontends.AffineMapping(offset=2.0, slope=1.0)
        >>> response = torch.tensor([0.0, 2.0, 5.0]).view(1, 1, 1, 3)
        >>> mapping(response).flatten().tolist()
        [2.0, 0.0, -3.0]
    """

    def __init__(self, *, offset: float = 1.8, slope: float = 1.4, learn: bool = False) -> None:
        super().__init__()
        self.offset = nn.Parameter(torch.tensor(float(offset))) if learn else offset
        self.slope = nn.Parameter(torch.tensor(float(slope))) if learn else slope

    def forward(self, features: Tensor) -> Tensor:
        return self.offset - self.slope * features[:, :1]


class MonotoneMapping(nn.Module):
    """Turn a front-end's response into a cost by a learned curve that can only fall.

    It starts out equal to an `AffineMapping`, which explains the response and the cost, and is
    called in the same way. Training can then give each of its nine straight pieces a slope of its
    own, but a stronger response always costs less. With only ten parameters, it needs few labels.

    Args:
        offset: The cost of a pixel with no response, before training.
        slope: How much the cost falls for each unit of response, before training. It must be finite
            and above 0.

    Example:
        Before training, the cost is offset − slope × response.

        >>> import torch
        >>> import curvnet
        >>> mapping = curvnet.frontends.MonotoneMapping(offset=2.0, slope=1.0)
        >>> response = torch.tensor([0.0, 2.0, 5.0]).view(1, 1, 1, 3)
        >>> mapping(response).flatten().tolist()
        [2.0, 0.0, -3.0]
    """

    constants = Knots()

    def __init__(self, *, offset: float = 1.8, slope: float = 1.4) -> None:
        super().__init__()
        start = math.log(check_number("slope", slope, positive=True))
        self.offset = nn.Parameter(torch.tensor(float(offset)))
        self.log_slopes = nn.Parameter(torch.full((len(self.constants.knots) + 1,), start))

    def forward(self, features: Tensor) -> Tensor:
        response, slopes = features[:, :1], self.log_slopes.exp()
        unary = self.offset - slopes[0] * response
        for knot, change in zip(self.constants.knots, slopes.diff(), strict=True):
            unary = unary - change * (response - knot).relu()
        return unary


class NetworkMapping(nn.Module):
    """Turn all that a front-end measures into a cost, by a small learned network.

    The network's output is added to an `AffineMapping`, which explains the response and the cost.
    That output starts at 0, so training begins from a working detector. The network sees all
    features of a pixel, and the mean response in windows 3, 7 and 21 pixels wide. So it can learn
    to tell a lone curve from a patch of texture.

    Call it with the features of each pixel, shape ``(B, features, *S)``, where S is ``(H, W)`` or
    ``(Z, H, W)``. The response comes first. It gives the cost, shape ``(B, 1, *S)``.

    Args:
        features: How many features the front-end measures, at least 1. That is its attribute
            `features`: 3 for `GradientFrontEnd`, and 4 for `VesselnessFrontEnd`.
        offset: The cost of a pixel with no response, before training.
        slope: How much the cost falls for each unit of response, before training.
        width: The number of units in each of the two hidden layers, at least 1.

    Example:
        Before training, the cost is offset − slope × response, whatever the other features.

        >>> import torch
        >>> import curvnet
        >>> mapping = curvnet.frontends.NetworkMapping(3, offset=2.0, slope=1.0)
        >>> features = torch.rand(1, 3, 1, 3)
        >>> features[0, 0, 0] = torch.tensor([0.0, 2.0, 5.0])
        >>> mapping(features).flatten().tolist()
        [2.0, 0.0, -3.0]
    """

    constants = Windows()
    reach = max(constants.windows) // 2

    def __init__(
        self, features: int, *, offset: float = 1.8, slope: float = 1.4, width: int = 16
    ) -> None:
        super().__init__()
        self.affine = AffineMapping(offset=offset, slope=slope, learn=True)
        last = nn.Linear(check_count("width", width, 1), 1, bias=False)
        nn.init.zeros_(last.weight)
        first = nn.Linear(check_count("features", features, 1) + len(self.constants.windows), width)
        self.network = nn.Sequential(first, nn.SiLU(), nn.Linear(width, width), nn.SiLU(), last)

    def forward(self, features: Tensor) -> Tensor:
        inputs = features.asinh()
        around = [mean_within(inputs[:, :1], window) for window in self.constants.windows]
        inputs = torch.cat([inputs, *around], 1).to(next(self.network.parameters()).dtype)
        correction = self.network(inputs.movedim(1, -1)).movedim(-1, 1)
        return self.affine(features) + correction
