"""λ-mappings: from a front-end's features, ``(B, F, *S)``, to λ, ``(B, 1, *S)``.

The first feature is the response: 0 on a flat image, and around 1 at the faintest structure. Every
mapping starts out as offset − slope × response, so training begins from a working detector.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from curvnet.errors import check_count, check_number
from curvnet.kernels.windows import mean_within


class Knots(NamedTuple):
    knots: tuple[float, ...] = (0.25, 0.5, 0.75, 1.0, 1.5, 2.0, 3.0, 5.0)


class Windows(NamedTuple):
    windows: tuple[int, ...] = (3, 7, 21)


class AffineMapping(nn.Module):
    """λ = offset − slope × response. The defaults are the paper's (section 5.1).

    Args:
        learn: Make both constants parameters.
    """

    def __init__(self, *, offset: float = 1.8, slope: float = 1.4, learn: bool = False) -> None:
        super().__init__()
        self.offset = nn.Parameter(torch.tensor(float(offset))) if learn else offset
        self.slope = nn.Parameter(torch.tensor(float(slope))) if learn else slope

    def forward(self, features: Tensor) -> Tensor:
        return self.offset - self.slope * features[:, :1]


class MonotoneMapping(nn.Module):
    """A learned, piecewise linear curve along which λ can only fall as the response grows."""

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
    """A small network, added to an affine mapping.

    It sees all features of a pixel, and the response around it, which tells texture from a curve.

    Args:
        features: How many the front-end has, which is its attribute ``features``.
        width: The size of the two hidden layers.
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
