import math

import pytest
import torch
from torch.autograd.functional import jacobian

from curvnet import CurvatureLayer, Evidence, layer
from curvnet.energy.curvature import Curvature, arc_weight, residuals
from curvnet.energy.tangents import move, through
from curvnet.fields import pixel_centres
from curvnet.kernels.components import unit

ARC = Curvature("arc", 0.3, release=0.1)


def line(y, x, angle):
    values = torch.tensor([y, x, 0, math.sin(angle), math.cos(angle)], dtype=torch.float64)
    return through(tuple(values[:2]), (values[2],) * 2, tuple(values[3:]), False)


def test_the_jacobian_of_an_arc_equals_autograds():
    values = torch.randn(2, 3, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    ends = [through(tuple(a), tuple(o), unit(tuple(t)), False) for a, o, t in values]

    def value(steps):
        moves = zip(ends, values, steps, strict=True)
        return residuals(ARC, *(move(end, tuple(v[0]), tuple(s)) for end, v, s in moves))[0].value

    (row,) = residuals(ARC, *ends)
    written = torch.tensor([row.by_first, row.by_second], dtype=torch.float64)
    torch.testing.assert_close(written, jacobian(value, torch.zeros_like(written)))


@pytest.mark.parametrize("flip", [0, math.pi])
def test_a_long_arc_of_a_circle_costs_nothing(flip):
    ends = line(0, 0, 0), line(10 - 10 * math.cos(1), 10 * math.sin(1), 1 + flip)
    assert abs(residuals(ARC, *ends)[0].value) < 1e-12
    assert arc_weight(ARC, *ends) > 0.4


def test_an_arc_lets_go_across_a_corner_and_a_bar():
    for other in (line(5, 5, math.pi / 2), line(3, 0, 0), line(3, 10, 0)):
        assert arc_weight(ARC, line(0, 0, 0), other) < 1e-6


def ring(dimensions, masked=False):
    """A circle of 8 pixels of size 0.5, with tangents of random sign, and its sites."""
    shape, spacing = (1, 24, 24)[-dimensions:], (0.5,) * dimensions
    y, x = (pixel_centres(torch.zeros(1, 1, *shape), spacing)[:, -2:] - 5.8).split(1, 1)
    radius = y.hypot(x)
    on = (radius - 4).abs() < 0.3
    sign = torch.randn(y.shape, generator=torch.Generator().manual_seed(0)).sign()
    along, out = (torch.cat([0 * y, *v][-dimensions:], 1) / radius for v in ((x, -y), (y, x)))
    extras = {"anchor": out * (4 - radius), "mask": on if masked else None, "spacing": spacing}
    return Evidence(20 - 25.0 * on, along * sign, **extras), on


@pytest.mark.parametrize(("dimensions", "masked"), [(2, False), (2, True), (3, True)])
def test_the_cocircular_layer_gives_a_rings_curvature_in_physical_units(dimensions, masked):
    evidence, on = ring(dimensions, masked)
    twice = evidence._map(lambda x: torch.cat([x, x]))
    estimate = CurvatureLayer(curvature="cocircular", reach=2, iterations=2)(twice)
    assert estimate.curvature[1:][on].sub(0.25).abs().max() < 0.02


def test_blocks_keep_the_curvature(monkeypatch):
    evidence, _ = ring(2)
    solve = CurvatureLayer(curvature="cocircular", iterations=1)
    whole = solve(evidence).curvature
    monkeypatch.setattr(layer, "BLOCK_EDGE", {2: 8})
    torch.testing.assert_close(solve(evidence).curvature, whole, atol=1e-3, rtol=0)


def test_other_terms_and_sheets_give_no_curvature():
    evidence, _ = ring(3)
    for options in ({}, {"curvature": "cocircular", "structure": "sheet"}):
        assert CurvatureLayer(iterations=0, **options)(evidence).curvature is None
