"""What the layer computes, and its options."""

import copy
import math
import pickle
from dataclasses import replace

import pytest
import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from curvnet import CurvatureLayer, Estimate, Evidence
from curvnet.energy.curvature import KINDS
from curvnet.fields import pixel_centres


def line(width=15):
    unary, direction = torch.full((1, 1, 7, width), 6.0), torch.zeros(1, 2, 7, width)
    unary[..., 3, :], direction[:, 1] = -4.0, 1.0
    return Evidence(unary.double(), direction.double())


def test_the_energy_of_a_straight_line_counts_each_pair_twice():
    evidence = line()
    exact = Estimate(
        (evidence.unary < 0).double(), evidence.direction, pixel_centres(evidence.unary, None)
    )
    layer = CurvatureLayer(gamma=0.25)
    assert layer.energy(evidence, exact).item() == pytest.approx(-4 * 15 - 0.25 * 2 * 14)
    assert layer.free_energy(evidence, exact).item() == pytest.approx(-67)


@pytest.mark.parametrize(("truncation", "beyond"), [(0.0, 3.0), (1.0, 2.0)])
def test_the_energy_of_one_site_is_the_sum_of_its_terms(truncation, beyond):
    def field(*values):
        return torch.tensor(values).view(1, -1, 1, 1)

    evidence = Evidence(field(0.7), field(2.0, 5.0), scale=field(4.0))
    estimate = Estimate(field(0.5), field(0.0, 1.0), field(3.0, 0.0))
    layer = CurvatureLayer(sigma=0.5, beta=0.1, truncation=truncation)
    expected = 0.5 * (0.7 + beyond**2 / (0.5 * 4) ** 2 + 0.1 * 2**2)
    assert layer.energy(evidence, estimate).item() == pytest.approx(expected)
    assert layer.free_energy(evidence, estimate).item() == pytest.approx(expected - math.log(2))


def test_a_lone_site_has_the_probability_of_its_unary():
    estimate = CurvatureLayer()(
        Evidence(torch.full((1, 1, 1, 1), -math.log(3)), torch.ones(1, 2, 1, 1))
    )
    assert estimate.q.item() == pytest.approx(0.75)


@settings(
    max_examples=20,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
@given(
    shape=st.lists(st.integers(1, 5), min_size=2, max_size=3),
    seed=st.integers(0, 99),
    masked=st.booleans(),
    sheet=st.booleans(),
    options=st.fixed_dictionaries(
        {
            "curvature": st.sampled_from(KINDS),
            "truncation": st.sampled_from([0.0, 1.0]),
            "gamma": st.floats(0, 2),
            "damping": st.floats(0.01, 10),
            "reach": st.sampled_from([1, 2]),
        }
    ),
)
def test_the_free_energy_never_rises(random_evidence, shape, seed, masked, sheet, options):
    evidence = random_evidence(*shape, seed=seed, masked=masked, full=True)
    structure = "sheet" if sheet and len(shape) == 3 else "curve"
    layer = CurvatureLayer(
        iterations=3, record_energy=True, backend="tensor", structure=structure, **options
    )
    estimate = layer(evidence)
    assert (estimate.free_energy.diff() <= 1e-9).all()
    torch.testing.assert_close(estimate.free_energy[:, -1], layer.free_energy(evidence, estimate))
    assert torch.allclose(estimate.tangent.norm(dim=1), torch.ones(()).double())


def test_a_gap_in_a_line_closes():
    evidence = line()
    evidence.unary[..., 3, 6:9], evidence.direction[..., 6:9] = 0.4, 0.0
    estimate = CurvatureLayer()(evidence)
    assert torch.equal(estimate.q > 0.5, line().unary < 0)
    assert (estimate.tangent[0, 1, 3].abs() > 0.99).all()


def test_two_equal_rows_are_drawn_toward_the_line_between_them():
    evidence = line()
    evidence.unary[..., 4, :] = -4
    point = CurvatureLayer(iterations=12, sigma=5.0)(evidence).point
    assert (point[0, 0, 3:5, 3:-3] - 3.5).abs().max() < 0.05


@pytest.mark.parametrize("spacing", [(1, 1, 1), (0.6, 0.2, 0.3)])
def test_a_slanted_sheet_is_found_in_physical_units(random_evidence, spacing):
    noise = random_evidence(7, 9, 9, full=True)
    normal = torch.tensor([0.8, 0.48, 0.36]).double().view(1, 3, 1, 1, 1)
    centres = pixel_centres(noise.unary, spacing)

    def height(points):
        return ((points - centres[..., 3:4, 4:5, 4:5]) * normal).sum(1, keepdim=True)

    near = height(centres).abs() < 0.6 * spacing[0]
    anchor = noise.anchor * min(spacing) - height(centres) * normal
    unary = 14 - 20 * near.double()
    evidence = Evidence(unary, normal + noise.anchor, anchor=anchor, spacing=spacing)
    estimate = CurvatureLayer(structure="sheet", beta=0.1)(evidence)
    assert torch.equal(estimate.q > 0.5, near)
    assert height(estimate.point)[near].std() < 0.4 * height(centres + anchor)[near].std()
    assert (estimate.tangent * normal).sum(1, keepdim=True)[near].abs().min() > 0.99


def test_the_unit_of_length_and_the_sign_of_directions_do_not_matter(random_evidence, assert_same):
    evidence = random_evidence(6, 7, full=True, spacing=(2, 1))
    other = replace(
        evidence,
        direction=evidence.direction * evidence.unary.sign(),
        scale=evidence.scale / 50,
        anchor=evidence.anchor / 50,
        spacing=(0.04, 0.02),
    )
    small = CurvatureLayer(backend="tensor")(other)
    assert_same(replace(small, point=small.point * 50), CurvatureLayer(backend="tensor")(evidence))


def test_a_transposed_input_gives_the_transposed_result(random_evidence, assert_same):
    evidence, layer = random_evidence(8, 11), CurvatureLayer(sweeps=30)
    a, b = layer(evidence), layer(Evidence(evidence.unary.mT, evidence.direction.mT.flip(1)))
    assert_same(a, Estimate(b.q.mT, b.tangent.mT.flip(1), b.point.mT.flip(1)), 1e-3)


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize(
    "options", [{}, {"backend": "tensor", "damping": 0.01}, {"tolerance": 0.02}]
)
def test_items_of_a_batch_do_not_affect_each_other(random_evidence, assert_same, masked, options):
    evidence, layer = random_evidence(7, 8, batch=3, masked=masked), CurvatureLayer(**options)
    evidence.unary[1] += 4
    alone = layer(evidence._map(lambda x: x[1:2]))
    assert_same(layer(evidence)._map(lambda x: x[1:2]), alone)


def test_what_lies_outside_the_mask_does_not_matter(random_evidence, assert_same):
    evidence, layer = (
        random_evidence(7, 8, masked=True, full=True),
        CurvatureLayer(backend="tensor"),
    )
    spoiled = evidence._map(
        lambda x: x.where(evidence.mask, math.nan) if x.is_floating_point() else x
    )
    estimate = layer(spoiled)
    assert_same(estimate, layer(evidence), 0)
    assert not estimate.q[~evidence.mask].any()
    assert layer.energy(spoiled, estimate) == layer.energy(evidence, estimate)


def test_a_full_mask_changes_nothing(random_evidence, assert_same):
    evidence = random_evidence(7, 8)
    masked = replace(evidence, mask=torch.ones_like(evidence.unary, dtype=torch.bool))
    assert_same(CurvatureLayer()(masked), CurvatureLayer()(evidence))


def test_a_fixed_q_comes_back_while_the_tangents_move(random_evidence):
    evidence, layer = random_evidence(7, 8), CurvatureLayer(record_energy=True)
    estimate = layer(evidence, fixed_q=evidence.unary < 0)
    assert torch.equal(estimate.q, (evidence.unary < 0).double())
    assert estimate.free_energy[0, -1] < estimate.free_energy[0, 0] - 1
    assert (layer(evidence, fixed_q=1).q == 1).all()


@pytest.mark.parametrize("masked", [False, True])
def test_a_tolerance_stops_at_a_small_fall(random_evidence, masked):
    layer = CurvatureLayer(iterations=200, tolerance=1e-3, record_energy=True)
    history = layer(random_evidence(7, 8, batch=2, masked=masked)).free_energy
    assert 2 < history.shape[1] < 100
    assert (history[:, -2] - history[:, -1] <= 1e-3 * history[:, -1].abs()).all()


def test_a_layer_survives_state_dict_deepcopy_and_pickle(random_evidence, assert_same):
    def make(value):
        beta, damping = torch.tensor(value), torch.nn.Parameter(torch.tensor(value))
        return CurvatureLayer(sigma=value, beta=beta, damping=damping, learn=["sigma", "gamma"])

    layer, loaded, evidence = make(0.6), make(2.0), random_evidence(5, 5)
    loaded.load_state_dict(layer.state_dict())
    with torch.no_grad():
        for twin in (loaded, copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))):
            assert twin.sigma.item() == pytest.approx(0.6)
            assert_same(twin(evidence), layer(evidence), 0)


@pytest.mark.parametrize(
    ("options", "remedy"),
    [
        ({"curvature": "cubic"}, "choose one of 'squared'"),
        ({"backend": "gpu"}, "choose one of 'auto'"),
        ({"algorithm": "1"}, "choose one of 'variational'"),
        ({"learn": ["reach"]}, "choose one of 'sigma'"),
        ({"learn": "gamma", "gamma": 0.0}, "start between"),
        ({"iterations": 2.5}, "whole number"),
        ({"sigma": 0}, "above 0"),
        ({"gamma": math.nan}, "from 0"),
        ({"sigma": torch.ones(3)}, r"Evidence\(scale"),
        ({"reach": 0.5}, "from 1 to 12"),
        ({"structure": "sheet"}, "pass a volume"),
    ],
)
def test_a_wrong_option_names_the_remedy(options, remedy):
    with pytest.raises(ValueError, match=remedy):
        CurvatureLayer(**options)(line())


def test_a_wrong_input_names_the_remedy():
    with pytest.raises(TypeError, match=r"pass curvnet\.Evidence"):
        CurvatureLayer()(torch.zeros(1, 1, 4, 4))
    for q in (2.0, line().unary):
        with pytest.raises(ValueError, match=r"pass (a )?probabilit"):
            CurvatureLayer()(line(), fixed_q=q)
    with pytest.raises(ValueError, match="like unary"):
        CurvatureLayer()(line(), fixed_q=torch.ones(7, 15))


@pytest.mark.parametrize("name", ["unary", "direction", "anchor", "scale"])
def test_a_nan_is_named(random_evidence, name):
    evidence = random_evidence(4, 4, full=True)
    getattr(evidence, name)[0, 0, 1, 1] = math.nan
    with pytest.raises(ValueError, match=f"{name} holds NaN"):
        CurvatureLayer()(evidence)
