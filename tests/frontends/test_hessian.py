import numpy as np
import pytest
import torch
from scipy import ndimage

from curvnet.frontends.filters.hessian import largest_eigenpair
from curvnet.frontends.filters.scale_space import blur_and_pad, white_noise_gain


@pytest.mark.parametrize("size", [2, 3])
def test_the_closed_form_agrees_with_eigh(size):
    m = torch.randn(
        500, size, size, dtype=torch.float64, generator=torch.Generator().manual_seed(0)
    )
    m = (m + m.mT) / (m + m.mT).norm(dim=(1, 2), keepdim=True)
    value, vector = largest_eigenpair(tuple(row.unbind(1) for row in m.unbind(1)))
    values, vectors = torch.linalg.eigh(m)
    assert torch.allclose(value, values[:, -1], atol=1e-4)
    assert (torch.stack(vector, 1) * vectors[..., -1]).sum(1).abs().min() > 0.9999


def test_the_blur_is_a_gaussian_away_from_the_border():
    image = np.random.default_rng(0).random((40, 230))
    ours = blur_and_pad(torch.from_numpy(image)[None], (1.0, 2.5))[0, 1:-1, 1:-1].numpy()
    theirs = ndimage.gaussian_filter(image, (1.0, 2.5))
    assert abs(ours - theirs)[9:-9, 9:-9].max() < 1e-3


def test_the_white_noise_gain_is_the_laplacians_standard_deviation():
    grain = ndimage.gaussian_filter(np.random.default_rng(0).standard_normal((400, 400)), 1.3)
    assert white_noise_gain((1.3, 1.3), (1, 1)) == pytest.approx(
        ndimage.laplace(grain).std(), rel=0.03
    )
