"""The fused backward pass against autograd on the tensor path."""

import pytest
import torch

import curvnet
from curvnet import CurvatureLayer, Evidence
from curvnet.frontends import GradientFrontEnd, LogitAdapter, VesselnessFrontEnd

CONSTANTS = "sigma", "gamma", "beta", "damping"


def loss_of(*fields):
    random = torch.Generator().manual_seed(1)
    given = (x for x in fields if x is not None)
    return sum((x * torch.randn(x.shape, generator=random, dtype=x.dtype)).sum() for x in given)


def on_both_paths(monkeypatch, launches, forward, inputs):
    """Asserts that the gradients agree, and that kernels gave the second ones."""
    with monkeypatch.context() as patch:
        patch.setenv("CURVNET_BACKEND", "tensor")
        expected = torch.autograd.grad(loss_of(*forward()), inputs)
    assert not launches
    loss = loss_of(*forward())
    launches.clear()
    found = torch.autograd.grad(loss, inputs)
    assert launches
    for a, b in zip(found, expected, strict=True):
        assert b.abs().max() > 0
        torch.testing.assert_close(a, b, rtol=1e-6, atol=1e-7 * float(b.abs().max()))


@pytest.mark.parametrize("masked", [False, True], ids=["grid", "list"])
@pytest.mark.parametrize(
    ("shape", "settings"),
    [
        ((7, 9), {"backward_iterations": None, "iterations": 4}),
        ((7, 9), {"curvature": "absolute", "truncation": 0.1, "sweeps": 2, "checkpoint": True}),
        ((7, 9), {"curvature": "cocircular", "reach": 2.5, "inner_steps": 1}),
        ((3, 4, 5), {}),
        ((3, 4, 5), {"curvature": "cocircular"}),
        ((3, 4, 5), {"curvature": "absolute", "structure": "sheet"}),
    ],
)
def test_the_layer(random_evidence, monkeypatch, launches, shape, settings, masked):
    evidence = random_evidence(*shape, batch=2, full=True, masked=masked)
    layer = CurvatureLayer(**{"iterations": 2, "learn": CONSTANTS} | settings).double()
    fields = [x.requires_grad_() for x in evidence._tensors().values() if x.is_floating_point()]

    def forward():
        estimate = layer(evidence)
        return estimate.q, estimate.tangent, estimate.point, estimate.curvature

    on_both_paths(monkeypatch, launches, forward, [*fields, *layer.parameters()])


def test_a_graph(random_evidence, monkeypatch, launches):
    monkeypatch.setattr("curvnet.graph.geometry.smoothing.FEWEST_SITES_TO_COMPILE", 0)
    along = torch.linspace(2, 27, 40, dtype=torch.float64)
    points = torch.stack([6 + (along / 3).sin(), along], 1)
    edges = torch.stack([torch.arange(39), torch.arange(1, 40)], 1)
    graph, evidence = curvnet.Graph.from_edges(points, edges), random_evidence(12, 30, full=True)
    inputs = [evidence.anchor.requires_grad_(), evidence.unary.requires_grad_()]
    on_both_paths(monkeypatch, launches, lambda: [curvnet.refine(graph, evidence).points], inputs)


def test_a_cloud(monkeypatch, launches):
    random = torch.Generator().manual_seed(0)
    cloud = torch.rand(90, 3, generator=random, dtype=torch.float64) * torch.tensor([1, 1, 0.03])
    cloud.requires_grad_()
    on_both_paths(monkeypatch, launches, lambda: [curvnet.fit_surface(cloud).point], [cloud])


@pytest.mark.parametrize(
    ("front_end", "shape"),
    [
        (GradientFrontEnd(blur=3), (3, 14, 17)),
        (VesselnessFrontEnd(radii=(1, 2)), (1, 14, 17)),
        (LogitAdapter(kind="line"), (1, 6, 7, 8)),
    ],
)
def test_the_front_ends(monkeypatch, launches, front_end, shape):
    random = torch.Generator().manual_seed(0)
    image = torch.rand(2, *shape, generator=random, dtype=torch.float64).requires_grad_()
    on_both_paths(monkeypatch, launches, lambda: front_end(image)._tensors().values(), [image])


def test_the_arcs_of_precise_edges(monkeypatch, launches):
    image = curvnet.synthetic.disc((24, 24), 7)[None].double()
    image = image + 0.02 * torch.randn(image.shape, generator=torch.Generator().manual_seed(0))
    detector = curvnet.EdgeDetector.precise()
    image.requires_grad_()
    on_both_paths(monkeypatch, launches, lambda: [detector(image).point], [image])


def test_second_derivatives_and_transforms_match_the_tensor_path(random_evidence):
    evidence = random_evidence(5, 6)

    def derivatives(backend):
        layer = CurvatureLayer(iterations=1, inner_steps=2, backend=backend)

        def q(unary):
            return layer(Evidence(unary, evidence.direction)).q

        unary = evidence.unary.clone().requires_grad_()
        (first,) = torch.autograd.grad(q(unary).square().sum(), unary, create_graph=True)
        (second,) = torch.autograd.grad(first.square().sum(), unary)
        batched = torch.autograd.functional.jacobian(q, evidence.unary, vectorize=True)
        pushed = torch.func.jvp(q, (evidence.unary,), (torch.ones_like(unary),))[1]
        return second, batched, pushed, torch.func.jacrev(q)(evidence.unary)

    torch.testing.assert_close(derivatives("auto"), derivatives("tensor"))


def test_a_kept_graph_gives_the_same_gradient_twice(random_evidence):
    evidence = random_evidence(7, 9)
    direction = evidence.direction.requires_grad_()
    loss = loss_of(CurvatureLayer(iterations=2)(evidence).point)
    first, second = (torch.autograd.grad(loss, direction, retain_graph=True) for _ in range(2))
    assert torch.equal(*first, *second)
