"""A torchvision ResNet with a small decoder, for the boundaries of objects in photographs."""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import interpolate, pad, pixel_shuffle

from curvnet.errors import check_choice, require
from curvnet.fields import Evidence
from curvnet.frontends.base import FrontEnd
from curvnet.frontends.classical.gradients import check_image
from curvnet.frontends.networks.adapter import LogitAdapter
from curvnet.frontends.networks.layers import convolutions
from curvnet.frontends.statistics.levels import Levels


class ResNetConstants(NamedTuple):
    """The constants of `ResNetFrontEnd`.

    Attributes:
        mean: The mean of ImageNet's pixels, which is subtracted from the input.
        deviation: Their standard deviation, by which the input is then divided.
        start_unary: Subtracted from the logits, so that an untrained network finds no edges.
    """

    mean: float = 0.449
    deviation: float = 0.226
    start_unary: float = 3.0


class ResNetFrontEnd(FrontEnd):
    """A network that learns to find the boundaries of objects in photographs.

    It is a torchvision ResNet with a small decoder on top, and needs the ``train`` extra. The
    decoder starts with random weights even if the ResNet is pretrained, so train it first:
    ``curvnet train`` does so. It predicts a map of boundaries, and a `LogitAdapter` finds their
    exact position and direction in that map. Call ``eval()`` on it outside training.

    Call it with a batch of one or more grey or RGB pictures, as floats from 0 to 1, shape
    ``(B, C, H, W)``. It gives `Evidence`, with the cost `unary`, which is negative where a boundary
    is likely, the boundary's `direction`, and the `anchor` that places it within the pixel.

    Args:
        backbone: "resnet18", "resnet34" or "resnet50", from the smallest to the largest.
        pretrained: Whether to start the ResNet from torchvision's ImageNet weights, which are then
            downloaded. You can also load weights of your own into the attribute `backbone`, which
            is the ResNet without its `layer4` and `fc`.

    Raises:
        ValueError: If torchvision is not installed.

    Example:
        Before training it finds no boundary, since every pixel's cost is positive.

        >>> import torch
        >>> import curvnet
        >>> network = curvnet.frontends.ResNetFrontEnd(pretrained=False).eval()
        >>> evidence = network(torch.rand(1, 3, 30, 40))
        >>> evidence.unary.shape
        torch.Size([1, 1, 30, 40])
        >>> bool((evidence.unary > 0).all())
        True
    """

    constants = ResNetConstants()
    task, dimensions, stride, bytes_per_voxel = "edges", 2, 16, 450

    def __init__(self, backbone: str = "resnet18", *, pretrained: bool = True) -> None:
        super().__init__()
        check_choice("backbone", backbone, ("resnet18", "resnet34", "resnet50"))
        models = require("torchvision.models", "train")
        self.backbone = models.get_model(backbone, weights="DEFAULT" if pretrained else None)
        del self.backbone.layer4, self.backbone.fc
        wide = 4 if backbone == "resnet50" else 1
        sides = (64, 16), (64 * wide, 32), (128 * wide, 32), (256 * wide, 32)
        self.sides = nn.ModuleList([convolutions(2, (a, b), size=1) for a, b in sides])
        self.merges = nn.ModuleList(
            [convolutions(2, pair) for pair in ((16, 16), (32, 16), (32, 32), (32, 32))]
        )
        self.head = nn.Conv2d(16, 4, 3, padding=1)
        self.adapter = LogitAdapter(kind="line")

    def logits(self, image: Tensor) -> Tensor:
        """The boundary map before its sigmoid, shape ``(B, 1, H, W)``."""
        check_image(image)
        if image.shape[1] not in (1, 3):
            raise ValueError(f"image has {image.shape[1]} channels: pass grey or RGB")
        height, width = image.shape[2:]
        x = pad(image, (0, -width % self.stride, 0, -height % self.stride), "replicate")
        x = (x.expand(-1, 3, -1, -1) - self.constants.mean) / self.constants.deviation
        x = x.contiguous(memory_format=torch.channels_last)
        net = self.backbone
        maps = [net.relu(net.bn1(net.conv1(x)))]
        maps.append(net.layer1(net.maxpool(maps[0])))
        maps.append(net.layer2(maps[1]))
        maps.append(net.layer3(maps[2]))
        x = self.merges[3](self.sides[3](maps[3]))
        for k in (2, 1, 0):
            x = interpolate(x, scale_factor=2.0, mode="bilinear")
            x = self.merges[k](x + self.sides[k](maps[k]))
        return pixel_shuffle(self.head(x), 2)[..., :height, :width] - self.constants.start_unary

    def forward(self, image: Tensor, levels: Levels | None = None) -> Evidence:
        """The network takes absolute intensities, so it has no use for `levels`."""
        return self.adapter(self.logits(image))

    def reach(self, dimensions: int) -> list[int]:
        """How many pixels away the image still matters, along each axis."""
        return [96] * dimensions
