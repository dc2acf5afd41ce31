"""Each compiled loop against the library routine that does the same more slowly."""

import numpy as np
import pytest
import torch
from scipy import ndimage
from scipy.spatial import KDTree

from curvnet.frontends.filters.resizing import enlarged
from curvnet.frontends.filters.scale_space import blur_and_pad, blurred_by
from curvnet.graph.arrays.nearness import close_pairs, pairs_within
from curvnet.graph.masks.depths import Depths
from curvnet.graph.masks.runs import Runs
from curvnet.graph.sampling import ImageSampler
from curvnet.kernels import loops
from curvnet.kernels.stages import run_stage
from curvnet.kernels.windows import dilated, largest_within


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


@pytest.mark.parametrize("dimensions", [2, 3])
@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_pairs_within(rng, dimensions, unit):
    points, centres = (unit * rng.uniform(-x, x, (300, dimensions)) for x in (4, 6))
    reach = unit * np.r_[0, 50, rng.lognormal(0, 1, 298)]
    near = KDTree(points).query_ball_point(centres, reach)
    expected = sorted((point, centre) for centre, some in enumerate(near) for point in some)
    assert sorted(zip(*pairs_within(points, centres, reach), strict=True)) == expected


def test_points_in_one_place_are_all_near():
    assert len(pairs_within(np.ones((5, 2)), np.ones((3, 2)), np.zeros(3))[0]) == 15


@pytest.mark.parametrize("needs_gradient", [False, True])
def test_a_dilation_with_heights(rng, needs_gradient):
    field, heights = 5 * rng.normal(size=(6, 300)), [[-1, 0, -1], [-9, -4, -1, 0, -1, -4, -9]]
    found = dilated(torch.tensor(field, requires_grad=needs_gradient)[None, None], heights)
    window = np.add.outer(*heights)
    expected = ndimage.grey_dilation(field, structure=window, mode="constant", cval=-np.inf)
    assert found[0, 0].detach().numpy() == pytest.approx(expected)


@pytest.mark.parametrize("mode", ["nearest", "trilinear"])
@pytest.mark.parametrize("box", [np.s_[0:7, 0:36, 0:18], np.s_[2:5, 9:23, 4:8]])
def test_a_box_is_enlarged_as_the_whole_would_be(rng, mode, box):
    field = torch.from_numpy(rng.normal(size=(1, 2, 7, 9, 9)))
    whole = torch.nn.functional.interpolate(field, scale_factor=(1, 4, 2), mode=mode)
    torch.testing.assert_close(
        enlarged(field, (1, 4, 2), box, mode != "nearest"), whole[:, :, *box]
    )


def test_an_error_on_another_thread_reaches_the_caller(monkeypatch):
    def work(start, stop):
        raise MemoryError(start, stop)

    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    with pytest.raises(MemoryError):
        loops.in_threads(work, 10, loops.STEPS_PER_THREAD)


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
