"""The CPU's own convolutions against torch's."""

import numpy as np
import pytest
import torch
from torch import nn

import curvnet
from curvnet.frontends.shipped import convolving
from curvnet.frontends.shipped.convolving import ByKernel, by_torch
from curvnet.kernels.convolution import GROUND, RowGrid, convolved


@pytest.fixture(autouse=True)
def at_any_size(monkeypatch):
    monkeypatch.setattr(convolving, "FEWEST_VALUES", 0)
    torch.manual_seed(0)
    with torch.no_grad():
        yield


@pytest.mark.parametrize("shape", [(1, 1), (13, 42), (1, 2, 3), (9, 8, 14)])
@pytest.mark.parametrize("kind", ["plain", "residual", "halving", "doubling"])
def test_each_kind_of_layer(shape, kind):
    conv, widen = (getattr(nn, f"{name}{len(shape)}d") for name in ("Conv", "ConvTranspose"))
    layer = {"halving": conv(32, 48, 2, 2), "doubling": widen(32, 48, 2, 2)}.get(kind)
    layer, x = layer or conv(32, 48, 3, 1, 1), torch.randn(2, 32, *shape)
    sizes = {"residual": shape, "doubling": [2 * n - n % 2 for n in shape]}.get(kind)
    skip = sizes and torch.randn(2, 48, *sizes)
    expected = by_torch(layer, x, skip)
    torch.testing.assert_close(ByKernel()(layer, x, skip), expected, atol=3e-5, rtol=0)


@pytest.mark.parametrize("side", [2, 4])
def test_voxels_without_a_row_count_as_the_ground(side):
    layer, ground, x = nn.Conv3d(16, 16, 3, 1, 1), torch.randn(16), torch.randn(1, 9, 10, 11, 16)
    has_row = torch.rand(1, 9, 10, 11) < 0.05
    x[~has_row], count = ground, int(has_row.sum())
    numbers = np.full(has_row.shape, GROUND, np.int32)
    numbers[has_row.numpy()] = np.arange(count)
    rows = RowGrid((1, 1, 1, count), numbers, side)
    found = convolved(layer, x[has_row].T[None, :, None, None], rows, rows, None, ground)
    expected = layer(x.movedim(-1, 1)).relu().movedim(1, -1)[has_row]
    torch.testing.assert_close(found[0, :, 0, 0].T, expected, atol=3e-5, rtol=0)


def test_weights_that_were_changed_in_place_are_noticed():
    layer, x = nn.Conv2d(16, 16, 3, 1, 1), torch.randn(1, 16, 8, 8)
    ByKernel()(layer, x, None)
    layer.weight.data[1:].neg_()
    torch.testing.assert_close(ByKernel()(layer, x, None), layer(x).relu(), atol=3e-5, rtol=0)


@pytest.mark.parametrize("shape", [(45, 70), (13, 27, 30)])
def test_a_shipped_network_gives_what_it_gives_with_gradients(shape):
    network = curvnet.load(f"vessels{len(shape)}d").front_end.network
    grey, unit = torch.randn(2, *shape), torch.ones(2, 1)
    found = network(grey, unit)
    with torch.enable_grad():
        expected = network.requires_grad_()(grey, unit)
    assert expected.unary.requires_grad
    for name in ("unary", "scale", "anchor", "body"):
        torch.testing.assert_close(getattr(found, name), getattr(expected, name), atol=1e-3, rtol=0)
