from dataclasses import replace

import pytest
import torch
from skimage import data

from curvnet import CurvatureLayer, EdgeDetector, Evidence
from curvnet.energy.constants import RANGES
from curvnet.energy.curvature import KINDS

FIELDS = ("unary", "direction", "scale", "anchor")


def loss_of(estimate):
    return (estimate.q * (1 + estimate.point.sin() + estimate.tangent**4)).sum()


def gradients(layer, evidence):
    leaves = {
        k: x.clone().requires_grad_() for k in FIELDS if (x := getattr(evidence, k)) is not None
    }
    return torch.autograd.grad(loss_of(layer(replace(evidence, **leaves))), [*leaves.values()])


@pytest.mark.parametrize(
    ("shape", "masked", "options"),
    [
        ((3, 4), False, {}),
        ((3, 4), True, {"curvature": "absolute"}),
        ((3, 4), False, {"curvature": "cocircular", "truncation": 0.05}),
        ((2, 2, 3), True, {}),
        ((2, 2, 3), True, {"structure": "sheet"}),
    ],
)
def test_gradcheck_to_every_field_and_constant(random_evidence, shape, masked, options):
    evidence = random_evidence(*shape, full=True, masked=masked)

    def run(*inputs):
        fields, constants = (
            dict(zip(FIELDS, inputs, strict=False)),
            zip(RANGES, inputs[4:], strict=True),
        )
        layer = CurvatureLayer(
            iterations=2, inner_steps=2, backward_iterations=None, **dict(constants), **options
        )
        return loss_of(layer(replace(evidence, **fields)))

    inputs = [getattr(evidence, name) for name in FIELDS]
    inputs += [torch.tensor(x, dtype=torch.float64) for x in (0.9, 0.3, 0.8, 2.0)]
    assert torch.autograd.gradcheck(run, [x.requires_grad_() for x in inputs], fast_mode=True)
    assert all(gradient.any() for gradient in torch.autograd.grad(run(*inputs), inputs))


@pytest.mark.parametrize("curvature", KINDS)
@pytest.mark.parametrize(
    ("shape", "unary", "structure"),
    [
        ((5, 5), 0.0, "curve"),
        ((5, 5), 200.0, "curve"),
        ((3, 3, 3), -200.0, "curve"),
        ((3, 3, 3), 0.0, "sheet"),
    ],
)
def test_gradients_are_finite_on_flat_evidence(curvature, shape, unary, structure):
    zeros = torch.zeros(1, len(shape), *shape)
    evidence = Evidence(zeros[:, :1] + unary, zeros, scale=zeros[:, :1], anchor=zeros)
    layer = CurvatureLayer(iterations=2, curvature=curvature, structure=structure, backend="tensor")
    assert all(gradient.isfinite().all() for gradient in gradients(layer, evidence))


@pytest.mark.parametrize(
    "options", [{}, {"backward_iterations": None, "checkpoint": True}, {"checkpoint": True}]
)
def test_the_default_and_checkpointing_are_exact_over_three_iterations(random_evidence, options):
    evidence = random_evidence(5, 6, full=True)
    unrolled = gradients(CurvatureLayer(iterations=3, backward_iterations=None), evidence)
    torch.testing.assert_close(
        gradients(CurvatureLayer(iterations=3, **options), evidence), unrolled
    )


def test_truncating_the_backward_pass_leaves_the_result(random_evidence, assert_same):
    evidence = random_evidence(5, 6)
    evidence.unary.requires_grad_()
    layer = CurvatureLayer(backward_iterations=1, checkpoint=True)
    assert_same(layer(evidence), CurvatureLayer(backward_iterations=None)(evidence))


def test_memory_does_not_grow_with_the_iterations(random_evidence):
    evidence = random_evidence(5, 6)
    evidence.unary.requires_grad_()

    def saved(**options):
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(lambda x: sizes.append(x.numel()), id):
            CurvatureLayer(**options)(evidence)
        return sum(sizes)

    assert saved(iterations=20) == saved(iterations=4)
    assert saved(backward_iterations=None, checkpoint=True) < saved(iterations=4) / 10


@pytest.mark.parametrize("curvature", ["squared", "absolute"])
def test_the_gradient_stays_bounded_on_a_photograph(curvature):
    image = torch.from_numpy(data.camera()[60:260:3, 160:360:3] / 255).float()[None, None]
    evidence = EdgeDetector.paper().front_end(image)
    few, many = (
        gradients(CurvatureLayer(iterations=count, curvature=curvature), evidence)[0].norm()
        for count in (2, 20)
    )
    assert many < 3 * few


def test_learned_constants_get_gradients_and_stay_in_range(random_evidence):
    layer = CurvatureLayer(learn=list(RANGES), iterations=2)
    assert [getattr(layer, name).item() for name in RANGES] == pytest.approx([1, 0.25, 1, 1])
    loss_of(layer(random_evidence(5, 6))).backward()
    assert [bool(x.grad != 0) for x in layer.parameters()] == [True] * 4
    torch.optim.SGD(layer.parameters(), lr=1e6).step()
    for name, (low, high) in RANGES.items():
        assert low - 1e-6 <= getattr(layer, name) <= high + 1e-5
    assert layer(random_evidence(5, 6)).q.isfinite().all()
