"""Small λ-mappings, which tell the curves that a user wants from true lines that they do not.

Each is linear in what the shipped network and a few blurs show around a voxel.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import interpolate

from curvnet.fields import Evidence
from curvnet.frontends.filters.scale_space import blurred, blurred_by
from curvnet.kernels.blocks import Box
from curvnet.kernels.windows import largest_within

# The network's features are taken on the copies that are shrunk by these factors.
SHRINKS = 2, 4
# The image is blurred by these, in the finest spacing, and a shrunk copy's curves in its voxels.
BLURS, CROWD_BLUR = (1.0, 4.0, 12.0), 4.0
PLAIN_FEATURES = 7
# A feature counts up to this many standard deviations from its mean in the example.
WIDEST_FEATURE = 3.0
# Between these mean squares of the features, a curve becomes unlike the example's, which have 1 at
# most, and the mapping fades out.
UNLIKE = 2.0, 4.0


class Features(NamedTuple):
    """Values ``(B, C, *s)`` on a grid with `steps` voxels of the image to one of its own.

    `box` is where the evidence lies once they are enlarged.
    """

    values: Tensor
    steps: tuple[int, ...]
    box: Box


def plain_features(
    grey: Tensor, evidence: Evidence, box: Box, spacing: Sequence[float]
) -> Features:
    """Each is the same across a curve's crest, which thus keeps its shape. `grey` spans about 1."""
    assert evidence.scale is not None and evidence.body is not None
    pixel = min(spacing)
    fine, middle, wide = (
        blurred_by(grey, [x * pixel / k for k in spacing])[:, None] for x in BLURS
    )
    fine, middle, wide = (x[:, :, *box] for x in (largest_within(fine, 3), middle, wide))
    values = [
        -largest_within(-evidence.unary, 3).clamp(-4, 10),
        (evidence.scale / pixel).log(),
        largest_within(evidence.body, 3).clamp(-10, 10),
        fine,
        fine - middle,
        fine - wide,
        ((fine - wide).abs() + 0.01).log(),
    ]
    return Features(torch.cat(values, 1), (1,) * len(box), (slice(None),) * len(box))


def network_features(
    hidden: Tensor, unary: Tensor, factors: Sequence[int], box: Box
) -> list[Features]:
    """Of a shrunk copy: the network's own at half its size, and how crowded it is with curves."""
    crowd = blurred(unary[:, 0].neg().sigmoid(), CROWD_BLUR)[:, None]
    halved = tuple(2 * k for k in factors)
    return [
        Features((hidden.float() + 1e-6).sqrt(), halved, box),
        Features(crowd, tuple(factors), box),
    ]


class Preferences(nn.Module):
    """K mappings of F features, whose changes to λ add up.

    Attributes:
        mean, spread: Those of the features on the example's curves, shape ``(K, F)``.
        least: The lowest change that each may make, shape ``(K,)``.
    """

    mean: Tensor
    spread: Tensor
    weight: Tensor
    bias: Tensor
    least: Tensor

    def __init__(self, count: int, hidden: int) -> None:
        super().__init__()
        size = count, PLAIN_FEATURES + len(SHRINKS) * (hidden + 1)
        for name in ("mean", "spread", "weight", "bias", "least"):
            shape = size[:1] if name in ("bias", "least") else size
            self.register_buffer(name, torch.full(shape, float(name == "spread")))

    def forward(self, features: Sequence[Features]) -> Tensor:
        """The change to λ, shape ``(B, 1, *S)``."""
        return torch.stack([self._change(k, features) for k in range(len(self.bias))]).sum(0)

    def _change(self, k: int, features: Sequence[Features]) -> Tensor:
        sizes, total = [x.values.shape[1] for x in features], torch.zeros(())
        own = (x[k].split(sizes) for x in (self.mean, self.spread, self.weight))
        for (values, steps, box), mean, spread, weight in zip(features, *own, strict=True):
            z = standardised(values.movedim(1, -1), mean, spread)
            sums = torch.stack([z @ weight.to(z), z.square().sum(-1)], 1)
            if max(steps) > 1:
                mode = "bilinear" if len(steps) == 2 else "trilinear"
                sums = interpolate(sums, scale_factor=steps, mode=mode)
            total = total + sums[:, :, *box]
        change, oddness = total[:, :1] + self.bias[k], total[:, 1:] / sum(sizes)
        likeness = ((UNLIKE[1] - oddness) / (UNLIKE[1] - UNLIKE[0])).clamp(0, 1)
        return change.clamp(min=self.least[k]) * likeness


def standardised(values: Tensor, mean: Tensor, spread: Tensor) -> Tensor:
    return ((values - mean) / spread).clamp(-WIDEST_FEATURE, WIDEST_FEATURE)
