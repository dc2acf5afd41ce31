import math

import pytest
import torch

from curvnet.synthetic import disc, ellipse, half_plane


def sampled(inside, shape, factor=64):
    y, x = ((torch.arange(n * factor).double() + 0.5) / factor - 0.5 for n in shape)
    return torch.nn.functional.avg_pool2d(inside(y[:, None], x).float()[None], factor)


@pytest.mark.parametrize("centre", [(15, 16), (15.5, 15.5), (14.3, 16.9)])
@pytest.mark.parametrize("radius", [0.2, 0.5, 10])
def test_a_disc_has_the_area_of_a_disc(radius, centre):
    assert disc((32, 34), radius, centre=centre).sum() == pytest.approx(math.pi * radius**2)


def test_a_disc_on_a_corner_fills_four_quarters():
    assert disc((2, 2), 1).flatten().tolist() == pytest.approx([math.pi / 4] * 4)


def test_an_ellipse_equals_a_finely_sampled_one():
    def inside(y, x):
        z = torch.complex(x - 8.2, y - 6.6) * complex(math.cos(0.5), -math.sin(0.5))
        return (z.real / 7) ** 2 + (z.imag / 3) ** 2 < 1

    image = ellipse((14, 16), (7, 3), centre=(6.6, 8.2), angle=0.5)
    assert torch.allclose(image, sampled(inside, (14, 16)), atol=3e-3)


@pytest.mark.parametrize("angle", [0, 0.3, math.pi / 2, 2.5, -1])
def test_a_half_plane_equals_a_finely_sampled_one(angle):
    def inside(y, x):
        return (y - 3.25) * math.sin(angle) + (x - 4.125) * math.cos(angle) > 0

    image = half_plane((8, 9), angle, centre=(3.25, 4.125))
    assert torch.allclose(image, sampled(inside, (8, 9)), atol=3e-3)


def test_bad_figures_are_refused():
    with pytest.raises(ValueError, match="2 positive integers"):
        disc((8, 8, 8), 2)
    with pytest.raises(ValueError, match="positive numbers"):
        disc((8, 8), -2)
