"""The layer behind a network of someone else's, with MONAI's tools."""

import pytest
import torch
from monai.inferers import sliding_window_inference
from monai.networks.nets import UNet
from torch import nn

import curvnet
from curvnet.fields import pixel_centres
from curvnet.frontends import LogitAdapter


def slanted(shape):
    """The logits of the line y = 20 + 0.6 x."""
    y, x = pixel_centres(torch.zeros(1, 1, *shape), None).split(1, 1)
    return (8 - 4 * (y - 20 - 0.6 * x).abs()).clamp(min=-8)


@pytest.mark.parametrize(("mode", "spacing"), [("constant", None), ("gaussian", (0.3, 0.3))])
def test_sliding_windows_keep_positions_and_directions(mode, spacing):
    head = nn.Sequential(LogitAdapter(spacing=spacing), curvnet.CurvatureLayer())
    with torch.no_grad():
        windows = sliding_window_inference(slanted((100, 120)), (48, 48), 2, head, mode=mode)
    (graph,) = curvnet.trace(windows)
    y, x = graph.points.T / (spacing or [1])[0]
    assert len(graph.polylines()) == 1 and x.max() - x.min() > 115
    assert (y - 20 - 0.6 * x)[(x > 3) & (x < 116)].abs().max() < 0.3


def test_sliding_windows_leave_their_input_as_it_was():
    image = slanted((64, 64))
    with torch.no_grad():
        detector = curvnet.VesselDetector(radii=(1, 3))
        sliding_window_inference(image, (48, 48), 1, detector, mode="gaussian")
    assert image.equal(slanted((64, 64)))


class Residual(nn.Module):
    """It passes its input on, but only at the sizes that its U-Net takes."""

    def __init__(self):
        super().__init__()
        self.net = UNet(2, 1, 1, (2, 2, 2, 2), (2, 2, 2), norm="batch").eval()

    def forward(self, image):
        return image + 0 * self.net(image)


@pytest.mark.parametrize("tile", [None, 42])
def test_a_network_that_pools_traces_a_scan_of_any_size(tile):
    front_end = nn.Sequential(Residual(), LogitAdapter())
    front_end.reach = 20
    detector = curvnet.Detector(front_end, curvnet.CurvatureLayer())
    graph = curvnet.trace_scan(slanted((83, 90))[0, 0], detector, tile=tile)
    y, x = graph.points.T
    assert len(graph.polylines()) == 1 and x.max() - x.min() > 85
    assert (y - 20 - 0.6 * x)[(x > 3) & (x < 86)].abs().max() < 0.3


def test_a_network_that_fails_at_every_size_gives_its_own_error():
    detector = curvnet.Detector(nn.Conv2d(3, 1, 1), curvnet.CurvatureLayer())
    with pytest.raises(RuntimeError, match=r"\[1, 1, 30, 30\] to have 3 channels"):
        detector(torch.zeros(1, 1, 30, 30))
