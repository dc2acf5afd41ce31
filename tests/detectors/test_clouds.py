import math

import pytest
import torch
from torch.nn.functional import normalize

from curvnet.detectors.clouds import fit_curve, fit_surface


def normal(*shape, seed=0):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed))


def sphere(count=1500, noise=0.03, dimensions=3):
    return normalize(normal(count, dimensions)) + noise * normal(count, dimensions, seed=1)


def rms(values):
    return values.square().mean().sqrt()


@pytest.mark.parametrize("curvature", ["cocircular", "squared", "absolute"])
def test_a_noisy_sphere_is_smoothed_and_its_strays_are_rejected(curvature):
    strays = normal(150, 3, seed=2)
    fit = fit_surface(torch.cat([sphere(), strays]), curvature=curvature)
    assert rms(fit.point[:1500].norm(dim=1) - 1) < 0.4 * 0.03
    assert (fit.normal * normalize(fit.point))[:1500].sum(1).abs().mean() > 0.99
    assert (fit.q[:1500] > 0.5).float().mean() > 0.99
    assert (fit.q[1500:][(strays.norm(dim=1) - 1).abs() > 0.25] < 0.5).all()


@pytest.mark.parametrize("dimensions", [2, 3])
def test_a_noisy_circle_is_smoothed(dimensions):
    circle = torch.nn.functional.pad(sphere(500, 0, 2), (0, dimensions - 2))
    fit = fit_curve(circle + 0.015 * normal(500, dimensions, seed=1))
    assert rms(fit.point[:, :2].norm(dim=1) - 1) < 0.4 * 0.015
    assert rms((fit.tangent * circle).sum(1)) < 0.1


def test_a_flat_lattice_stays_and_has_finite_gradients():
    points = torch.cartesian_prod(torch.arange(8.0), torch.arange(8.0), torch.ones(1))
    fit = fit_surface(points.requires_grad_())
    torch.testing.assert_close(fit.point, points)
    assert (fit.normal[:, 2].abs() > 0.9999).all()
    assert (fit.q > 0.99).all()
    assert torch.autograd.grad(fit.point.sum() + fit.normal.sum(), points)[0].isfinite().all()


def test_most_of_a_part_that_is_ten_times_as_sparse_is_kept():
    dense = sphere(noise=0.01)
    fit = fit_surface(torch.cat([dense, math.sqrt(10 / 3) * dense[:500] + 9]))
    assert (fit.q[1500:] > 0.5).float().mean() > 0.9


def test_unit_origin_and_order_do_not_matter():
    points = sphere(400).double()
    fit, other = fit_surface(points), fit_surface(points.flip(0) * 1000 + 5e9)
    torch.testing.assert_close((other.point.flip(0) - 5e9) / 1000, fit.point, atol=1e-6, rtol=0)
    torch.testing.assert_close(other.q.flip(0), fit.q, atol=1e-5, rtol=0)


@pytest.mark.parametrize("factor", [1e-9, 1e9])
def test_float32_serves_extreme_units(factor):
    fitted = fit_surface(sphere(400) * factor).point / factor
    torch.testing.assert_close(fitted, fit_surface(sphere(400)).point, atol=1e-3, rtol=0)


def test_duplicates_get_the_fit_of_their_twin():
    points = sphere(300)
    assert torch.equal(
        fit_surface(points.repeat(3, 1)).point, fit_surface(points).point.repeat(3, 1)
    )


@pytest.mark.parametrize("fit", [fit_curve, fit_surface])
@pytest.mark.parametrize("count", [0, 1, 2, 3, 4, 8])
def test_a_few_points_on_a_line_stay(fit, count):
    points = torch.arange(count)[:, None] * torch.tensor([1.0, 2.0, -2.0])
    result = fit(points)
    torch.testing.assert_close(result.point, points, atol=1e-3, rtol=0)
    assert (result.q > 0.5).tolist() == [True] * count


@pytest.mark.parametrize(
    ("fit", "count", "dimensions"), [(fit_curve, 30, 2), (fit_surface, 100, 3)]
)
def test_the_shape_of_a_small_cloud_is_not_taken_for_noise(fit, count, dimensions):
    assert rms(fit(sphere(count, 0, dimensions)).point.norm(dim=1) - 1) < 0.03


def test_a_neighbourhood_spans_several_lines_of_a_scanner():
    lines = torch.cartesian_prod(torch.arange(200.0), 10 * torch.arange(8.0), torch.zeros(1))
    assert fit_surface(lines + 0.3 * normal(1600, 3)).normal[:, 2].abs().mean() > 0.99


@pytest.mark.parametrize("fit", [fit_curve, fit_surface])
def test_a_clump_too_small_to_measure_spoils_nothing(fit):
    assert fit(torch.cat([sphere(300), 1e-30 * normal(30, 3)])).point.isfinite().all()


def test_without_indicators_every_point_counts():
    assert (fit_surface(normal(100, 3), reject_strays=False).q == 1).all()


@pytest.mark.parametrize(("fit", "dimensions"), [(fit_curve, 2), (fit_surface, 3)])
def test_gradcheck_to_the_points(fit, dimensions):
    points = sphere(40, 0.02, dimensions).double().requires_grad_()

    def run(x):
        point, axis, q = vars(fit(x, neighbours=8)).values()
        return (point.sin() + axis**4).sum() + q.sum()

    assert torch.autograd.gradcheck(run, points, fast_mode=True)


@pytest.mark.parametrize(
    ("points", "options", "error", "remedy"),
    [
        (torch.zeros(9, 2), {}, ValueError, r"pass \(N, 3\)"),
        (torch.zeros(9, 3).long(), {}, TypeError, r"\.float\(\)"),
        (torch.full((9, 3), math.nan), {}, ValueError, "isfinite"),
        (torch.eye(3), {"neighbours": 1}, ValueError, "from 3"),
        (torch.eye(3), {"smoothness": 0}, ValueError, "above 0"),
        (torch.eye(3), {"curvature": "mean"}, ValueError, "choose one of"),
    ],
)
def test_errors_name_the_remedy(points, options, error, remedy):
    with pytest.raises(error, match=remedy):
        fit_surface(points, **options)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_cuda_agrees_with_the_cpu():
    points = sphere(400).double()
    torch.testing.assert_close(fit_surface(points.cuda()).point.cpu(), fit_surface(points).point)
