from dataclasses import replace

import numpy as np
import pytest
import torch

import curvnet
from curvnet import Evidence, refine


def shaken(graph, shift, jitter):
    noise = torch.randn(graph.points.shape, generator=torch.Generator().manual_seed(0))
    return replace(graph, points=graph.points + torch.tensor(shift) + jitter * noise)


@pytest.mark.parametrize("spacing", [(1.0, 1.0), (1.0, 0.5, 0.5)])
def test_a_rough_fork_moves_onto_the_vessels(make, spacing):
    d, pixel = len(spacing), min(spacing)
    truth = make.graph(*make.star((12.3, 40.3, 40.1)[-d:], (180, 30, -30), 32), radius=2)
    truth = replace(truth, points=truth.points * pixel, radius=truth.radius * pixel)
    image = torch.from_numpy(make.image((13, 80, 80)[-d:], truth, spacing=spacing))[None, None]
    rough = shaken(truth, [0, 1.5 * pixel, 0][-d:], 0.3 * pixel)
    graph = refine(rough, curvnet.VesselDetector(spacing=spacing).front_end(image))
    assert torch.equal(graph.edges, rough.edges) and graph.points.dtype == rough.points.dtype
    score = curvnet.metrics.tree_score(graph, truth, tolerance=pixel, step=0.05 * pixel)
    assert score.f > 0.97 and score.distance < 0.2 * pixel
    assert graph.junction_table()["angle"].min() == pytest.approx(60, abs=6)


def circle(make, radius):
    turn = np.linspace(0, 2 * np.pi, 76)
    return make.graph(radius * np.c_[np.sin(turn), np.cos(turn)] + 20)


def evidence_of_a_circle(radius):
    offset = torch.stack(torch.meshgrid(*[torch.arange(40.0).double() - 20] * 2, indexing="ij"))
    distance = offset.norm(dim=0, keepdim=True).clamp(min=1e-3)
    direction = torch.stack([offset[1], -offset[0]]) / distance
    anchor = offset * (radius / distance - 1)
    return Evidence(4 * ((distance - 12).square() - 1)[None], direction[None], anchor=anchor[None])


def test_a_circle_keeps_its_length_and_its_gradient_is_two_pi(make):
    radius = torch.tensor(12.0, dtype=torch.double, requires_grad=True)
    graph = refine(circle(make, 13.5), evidence_of_a_circle(radius))
    length = graph.branch_table()["length"].sum()
    length.backward()
    assert length.item() == pytest.approx(2 * np.pi * 12, rel=0.01)
    assert radius.grad == pytest.approx(2 * np.pi, rel=0.03)


def test_gradients_match_finite_differences(make):
    base, rough = evidence_of_a_circle(12.0), shaken(circle(make, 12.5), [0.0, 0.0], 0.1)
    generator = torch.Generator().manual_seed(0)
    fields = base.unary, base.direction, base.anchor
    ways = [torch.randn(x.shape, generator=generator).double() for x in fields]

    def loss(steps):
        unary, direction, anchor = (
            x + k * way for x, k, way in zip(fields, steps, ways, strict=True)
        )
        return refine(rough, Evidence(unary, direction, anchor=anchor)).points.sin().sum()

    steps = torch.full((3,), 0.05, dtype=torch.double, requires_grad=True)
    assert torch.autograd.gradcheck(loss, steps, atol=1e-3, rtol=1e-2)
    assert torch.autograd.grad(loss(steps), steps)[0].abs().min() > 1e-4


def test_without_evidence_a_line_stays(make):
    line = make.graph(make.polyline((5, 2), (9, 30)))
    blank = Evidence(torch.full((1, 1, 20, 40), 9.0), torch.zeros(1, 2, 20, 40))
    torch.testing.assert_close(refine(line, blank).points, line.points, atol=1e-3, rtol=0)
    with pytest.raises(ValueError, match="outside"):
        refine(shaken(line, [100.0, 0.0], 0), blank)
    with pytest.raises(TypeError, match="one Graph"):
        refine([line], blank)
