import math
from dataclasses import replace

import pytest
import torch

from curvnet import losses
from curvnet.fields import Estimate, pixel_centres
from curvnet.graph.graph import Graph

ALL = [losses.detection, losses.position, losses.direction, losses.radius, losses.continuity]


def perfect(spacing=(1.0, 1.0)):
    """A line of radius 2 along the last axis, and the estimate that has it exactly."""
    d, steps = len(spacing), torch.tensor(spacing)
    ends = torch.tensor([[*[4.0] * (d - 1), x] for x in (0, 39)]) * steps
    graph = Graph.from_edges(ends, torch.tensor([[0, 1]]), 2.0)
    targets = losses.Targets.from_graph(graph, (*[9] * (d - 1), 40), spacing=spacing)
    q = targets.presence[None].round()
    point = pixel_centres(q, spacing) + targets.offset * steps.view(-1, *[1] * d)
    tangent = torch.zeros_like(point)
    tangent[:, -1] = 1
    targets = targets._replace(presence=q[0].clone())
    return Estimate(q, tangent, point, radius=torch.full_like(q, 2), spacing=spacing), targets


@pytest.mark.parametrize("spacing", [(1.0, 1.0), (3.0, 0.5, 0.5)])
@pytest.mark.parametrize("loss", [*ALL, losses.total])
def test_the_truth_costs_nothing(loss, spacing):
    assert loss(*perfect(spacing)) == pytest.approx(0, abs=1e-4)


def test_half_the_belief_on_the_curve_costs_log_two():
    estimate, targets = perfect()
    cost = losses.detection(replace(estimate, q=estimate.q / 2), targets)
    assert cost == pytest.approx(math.log(2), rel=0.05)


def test_a_crest_alone_finds_a_thin_curve():
    estimate, targets = perfect()
    estimate.q[..., (3, 5), :] = 0
    assert losses.detection(estimate, targets, thin=True) < 1e-4
    assert losses.detection(estimate, targets) > 1


def test_position_counts_voxels_across_the_curve_and_not_along_it():
    estimate, targets = perfect((3.0, 1.0))
    for shift, cost in (([6.0, 0], math.hypot(2, 0.1) - 0.1), ([0, 6.0], 0)):
        moved = replace(estimate, point=estimate.point + torch.tensor(shift).view(2, 1, 1))
        assert losses.position(moved, targets) == pytest.approx(cost, abs=1e-5)


@pytest.mark.parametrize("degrees", [30, 210, -30])
def test_direction_is_the_squared_sine_and_has_no_sign(degrees):
    estimate, targets = perfect()
    estimate.tangent[:, 0] = math.sin(math.radians(degrees))
    estimate.tangent[:, 1] = math.cos(math.radians(degrees))
    assert losses.direction(estimate, targets) == pytest.approx(0.25)


def test_twice_the_radius_costs_log_two_where_it_is_known():
    estimate, targets = perfect()
    wide = replace(estimate, radius=2 * estimate.radius)
    assert losses.radius(wide, targets) == pytest.approx(math.log(2))
    assert losses.radius(wide, targets._replace(radius=0 * targets.radius)) == 0


def test_a_gap_costs_more_than_a_shorter_curve_and_a_missed_curve_has_no_gap():
    def cost(missing):
        estimate, targets = perfect()
        estimate.q[..., missing] = 0
        return losses.continuity(estimate, targets)

    assert cost(slice(18, 22)) > cost(slice(36, 40)) > cost(slice(None)) == 0


@pytest.mark.parametrize("loss", ALL)
def test_ignored_pixels_do_not_count(loss):
    estimate, targets = perfect()
    targets.weight[..., 20:] = 0
    before = loss(estimate, targets).item()
    for field in (estimate.q, estimate.point, estimate.tangent, estimate.radius):
        field[..., 20:] = 0.3
    assert loss(estimate, targets) == pytest.approx(before, abs=1e-5)


@pytest.mark.parametrize("weight", [0, 1])
def test_gradients_are_finite_at_certainty(weight):
    estimate, targets = perfect()
    fields = [x.requires_grad_() for x in (estimate.q, estimate.point, estimate.tangent)]
    losses.total(estimate, targets._replace(weight=weight * targets.weight)).backward()
    assert all(x.grad.isfinite().all() for x in fields)


def test_targets_of_another_shape_are_named():
    with pytest.raises(ValueError, match="targets have shape"):
        losses.total(perfect()[0], losses.Targets.from_mask(torch.eye(5)))


def test_an_empty_label_does_not_dominate():
    vessel, unused = torch.zeros(64, 64), torch.zeros(1, 2, 64, 64)
    vessel[30:35] = 1
    estimate = Estimate(torch.full((1, 1, 64, 64), 0.3), unused, unused)
    usual, empty = (
        losses.detection(estimate, losses.Targets.from_mask(x)) for x in (vessel, 0 * vessel)
    )
    assert empty < 3 * usual
