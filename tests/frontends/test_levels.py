import pytest
import torch

from curvnet.frontends.statistics.levels import block_ranges
from curvnet.frontends.statistics.padding import padding_of


@pytest.mark.parametrize("gradient", [False, True])
def test_a_blocks_range_without_specks_keeps_a_curve_and_drops_a_speck(gradient):
    image = torch.zeros(1, 1, 16, 32)
    image[..., 3, :] = 2.0
    image[..., 8:10, 4:6], image[..., 12, 20] = 9.0, -5.0
    ranges = block_ranges(image.requires_grad_(gradient))
    assert ranges[0].T.tolist() == [[0, 9, 0, 2], [-5, 2, 0, 2]]


@pytest.mark.parametrize("shape", [(40, 48), (24, 40, 48)])
@pytest.mark.parametrize("start", [0, -4])
def test_padding_is_found_on_any_one_side(shape, start):
    for axis in range(1, len(shape) + 1):
        image = 1 + torch.rand(1, *shape, generator=torch.Generator().manual_seed(0))
        assert padding_of(image).isnan()
        image.narrow(axis, start, 4).fill_(-7.0)
        assert padding_of(image) == -7
