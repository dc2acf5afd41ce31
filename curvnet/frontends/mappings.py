"""λ-mappings: from a front-end's features, ``(B, F, *S)``, to λ, ``(B, 1, *S)``.

The first feature is the response: 0 on a flat image, and around 1 at the faintest structure.
"""

from torch import Tensor, nn


class AffineMapping(nn.Module):
    """λ = offset − slope × response. The defaults are the paper's (section 5.1)."""

    def __init__(self, *, offset: float = 1.8, slope: float = 1.4) -> None:
        super().__init__()
        self.offset, self.slope = offset, slope

    def forward(self, features: Tensor) -> Tensor:
        return self.offset - self.slope * features[:, :1]
