"""Each compiled loop against the library routine that does the same more slowly."""

import numpy as np
import pytest
import torch
from scipy import ndimage
from scipy.spatial import KDTree

from curvnet.frontends.filters.scale_space import blur_and_pad, blurred_by
from curvnet.graph.arrays.nearness import close_pairs
from curvnet.graph.masks.depths import Depths
from curvnet.graph.masks.runs import Runs
from curvnet.graph.sampling import ImageSampler
from curvnet.kernels import loops
from curvnet.kernels.stages import run_stage
from curvnet.kernels.windows import largest_within


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.mark.parametrize("shape", [(1, 3, 2), (9, 40, 31), (5, 7, 300)])
def test_the_blur_is_that_of_the_matrices(rng, shape):
    image, sigmas = torch.from_numpy(rng.normal(size=(2, *shape))), (0.8, 2.5, 5.0)
    expected = blur_and_pad(image, sigmas)[:, 1:-1, 1:-1, 1:-1]
    torch.testing.assert_close(blurred_by(image, sigmas), expected)


@pytest.mark.parametrize("window", [(3, 3, 3), (31, 1, 1), (1, 9, 11)])
def test_the_largest_in_a_window(rng, window):
    field = rng.normal(size=(20, 4, 17))
    found = largest_within(torch.from_numpy(field)[None, None], window)[0, 0]
    assert np.array_equal(found, ndimage.maximum_filter(field, window, mode="nearest"))


@pytest.mark.parametrize("dimensions", [2, 3])
def test_close_pairs(rng, dimensions):
    points = rng.uniform(-4, 4, (400, dimensions))
    assert sorted(map(tuple, close_pairs(points, 1.3))) == sorted(KDTree(points).query_pairs(1.3))


def test_depths_are_distances_to_the_background(rng):
    mask, stretch = ndimage.gaussian_filter(rng.normal(size=(12, 30, 40)), 4) > 0, [2.5, 1, 1]
    runs, box = Runs(mask.shape, [((0, 0, 0), mask)]), np.s_[2:9, 5:20, 10:25]
    depth = Depths(runs, np.array(stretch), 128).voxels(0, box)[1]
    expected = ndimage.distance_transform_edt(mask, stretch)[box][mask[box]]
    assert len(expected) and depth == pytest.approx(expected)


@pytest.mark.parametrize("shape", [(20, 30), (6, 20, 30)])
def test_samples_are_linear_and_repeat_the_border(rng, shape):
    image, stretch = rng.normal(size=shape).astype("f4"), np.array([3.0, 1, 1][: len(shape)])
    points = rng.uniform(-3, np.add(shape, 3), (500, len(shape)))
    found = ImageSampler(lambda box, _: image[box], shape, stretch).at(points * stretch)
    expected = ndimage.map_coordinates(image, points.T, order=1, mode="nearest")
    assert found == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_kernels_logarithm_and_its_gradient(dtype):
    x = torch.logspace(-30, 30, 640, dtype=dtype)[None].requires_grad_()
    found = run_stage(lambda x: x.log(), x)
    torch.testing.assert_close(found, x.log())
    torch.testing.assert_close(torch.autograd.grad(found.sum(), x)[0], 1 / x)


def test_without_numba_a_loop_runs_as_python(monkeypatch):
    monkeypatch.setattr(loops, "_numba", lambda: None)
    assert loops.loop(lambda x: {"half": x / 2})(3) == {"half": 1.5}
