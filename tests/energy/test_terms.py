import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from curvnet.energy import absolute_curvature, distance, squared_curvature
from curvnet.energy.curvature import Curvature, between
from curvnet.energy.tangents import Tangents, complement


def ring(count):
    index = torch.arange(count)
    return torch.stack([index, index.roll(-1)], 1)


def circle(radius, count, dimensions=2):
    angle = torch.arange(count, dtype=torch.float64) * (2 * math.pi / count)
    plane = torch.tensor([[0.6, 0.8, 0], [0, 0, 1]]) if dimensions == 3 else torch.eye(2)
    point, tangent = (
        torch.stack([a.cos(), a.sin()], 1) @ plane.double() for a in (angle, angle + math.pi / 2)
    )
    return radius * point, tangent, ring(count)


@pytest.mark.parametrize("dimensions", [2, 3])
def test_absolute_curvature_of_a_circle_is_one_turn(dimensions):
    total = absolute_curvature(*circle(20, 400, dimensions)).sum()
    assert total == pytest.approx(2 * math.pi, rel=1e-3)


def test_absolute_curvature_of_a_square_is_four():
    point = torch.tensor([[0, 0], [0, 1], [0, 2], [1, 2], [2, 2], [2, 1], [2, 0], [1, 0]]).double()
    total = absolute_curvature(point, point.roll(-1, 0) - point, ring(8)).sum()
    assert total == pytest.approx(4, abs=1e-4)


def test_squared_curvature_of_a_circle_is_two_squared_sines_of_half_the_step():
    expected = 2 * math.sin(math.pi / 30) ** 2
    assert squared_curvature(*circle(7, 30)).tolist() == pytest.approx([expected] * 30)


def test_a_wide_reweighting_offset_gives_squared_curvature():
    wide = absolute_curvature(*circle(5, 12), reweighting_offset=1e9)
    torch.testing.assert_close(wide, squared_curvature(*circle(5, 12)))


def test_the_cocircular_term_spares_a_circle_and_with_full_bending_is_the_squared_one():
    point, tangent, links = circle(20, 100)
    ends = [Tangents(tangent[k].unbind(1), point[k].unbind(1), (0 * k,)) for k in links.T]
    squared = squared_curvature(point, tangent, links)
    assert (between(Curvature("cocircular", 0.0, bending=0.0), *ends) < 2e-3 * squared).all()
    torch.testing.assert_close(between(Curvature("cocircular", 0.0, bending=1.0), *ends), squared)


@pytest.mark.parametrize(("truncation", "expected"), [(0, 5), (1, 4), (6, 0)])
def test_distance_to_a_line(truncation, expected):
    site, point, tangent = torch.tensor([[3.0, 4, 9], [0, 0, -2], [0, 0, 7]])
    assert distance(site, point, tangent, truncation=truncation) == pytest.approx(expected)


@pytest.mark.parametrize("term", [squared_curvature, absolute_curvature])
def test_gradients_are_right_and_are_finite_where_points_coincide(term):
    values = torch.randn(2, 4, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    assert torch.autograd.gradcheck(lambda x: term(*x, ring(4)), values.requires_grad_())
    zeros = torch.zeros(2, 4, 3, requires_grad=True)
    assert torch.autograd.grad(term(*zeros, ring(4)).sum(), zeros)[0].isfinite().all()


@settings(max_examples=25, derandomize=True, deadline=None, database=None)
@given(st.integers(0, 999), st.sampled_from([2, 3]), st.floats(0.1, 100))
def test_curvature_ignores_rotation_scale_and_the_sign_of_tangents(seed, dimensions, factor):
    values = torch.randn(3, 5, dimensions, generator=torch.Generator().manual_seed(seed)).double()
    point, tangent, turn = values[0], values[1], torch.linalg.qr(values[2, :dimensions]).Q
    moved = factor * point @ turn + 3, tangent @ turn * values[2, :, :1]
    for term in (squared_curvature, absolute_curvature):
        torch.testing.assert_close(term(*moved, ring(5)), term(point, tangent, ring(5)))


@pytest.mark.parametrize("axis", [(0, 0, 1), (0, 0, -1), (1, 0, 0), (0.48, 0.6, -0.64), (0.6, 0.8)])
def test_an_axis_and_its_complement_are_orthonormal(axis):
    axis = torch.tensor(axis).float().unbind()
    basis = torch.tensor([axis, *complement(axis)])
    torch.testing.assert_close(basis @ basis.T, torch.eye(len(axis)))


def test_errors_name_the_remedy():
    point, tangent, links = circle(1, 4)
    with pytest.raises(ValueError, match=r"shape \(M, 2\)"):
        squared_curvature(point, tangent, links.T)
    with pytest.raises(TypeError, match=r"\.float\(\)"):
        squared_curvature(point.long(), tangent, links)
    with pytest.raises(ValueError, match="components last"):
        distance(point.T, point.T, tangent.T)
