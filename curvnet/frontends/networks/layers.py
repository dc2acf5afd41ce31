"""The layers that the U-Net and the ResNet's decoder share."""

import itertools
from collections.abc import Sequence

from torch import nn


def convolutions(
    dimensions: int, widths: Sequence[int], stride: int = 1, size: int = 3
) -> nn.Sequential:
    """A convolution, a batch norm and a ReLU from each width to the next. The first may stride."""
    conv, norm = (nn.Conv2d, nn.BatchNorm2d) if dimensions == 2 else (nn.Conv3d, nn.BatchNorm3d)
    layers: list[nn.Module] = []
    for a, b in itertools.pairwise(widths):
        first = conv(a, b, size, 1 if layers else stride, size // 2, bias=False)
        layers += [first, norm(b), nn.ReLU(inplace=True)]
    return nn.Sequential(*layers)
