"""Without a GPU, these run in Triton's interpreter."""

import sys

import pytest
import torch

import curvnet
from curvnet import CurvatureLayer, Evidence
from curvnet.kernels import reference, stages

pytest.importorskip("triton")
from curvnet.kernels import gpu

DEVICE = "cuda" if torch.cuda.is_available() else "cpu"


def results(module, given, monkeypatch, backend):
    """The outputs, and the gradients of their squares."""
    monkeypatch.setenv("CURVNET_BACKEND", backend)
    given, module = given.to(DEVICE).detach(), module.to(DEVICE)
    fields = given._tensors().values() if isinstance(given, Evidence) else [given]
    inputs = [x.requires_grad_() for x in fields if x.is_floating_point()]
    outputs = [x for x in module(given)._tensors().values() if x.requires_grad]
    loss = sum((x * x.detach().cos()).square().sum() for x in outputs)
    return outputs, torch.autograd.grad(loss, [*inputs, *module.parameters()])


@pytest.fixture
def started(monkeypatch):
    seen, start = [], gpu._start
    monkeypatch.setattr(gpu, "_start", lambda *job: (seen.append(1), start(*job)))
    return seen


@pytest.mark.parametrize(
    ("shape", "masked", "settings"),
    [
        ((6, 7), False, {}),
        ((6, 7), True, {"curvature": "cocircular"}),
        ((6, 7), False, {"curvature": "absolute", "truncation": 0.1}),
        ((1, 2, 3), True, {}),
    ],
)
def test_the_layer_agrees(random_evidence, monkeypatch, started, shape, masked, settings):
    evidence = random_evidence(*shape, batch=1 + (len(shape) == 2), full=True, masked=masked)
    learn = "sigma", "gamma", "beta", "damping"
    layer = CurvatureLayer(iterations=1, inner_steps=2, learn=learn, **settings).double()
    expected = results(layer, evidence, monkeypatch, "tensor")
    assert not started
    torch.testing.assert_close(results(layer, evidence, monkeypatch, "triton"), expected)
    assert started


@pytest.mark.parametrize(
    ("front_end", "shape"),
    [
        (curvnet.frontends.GradientFrontEnd(), (2, 3, 18, 20)),
        (curvnet.frontends.VesselnessFrontEnd(radii=(1, 1.5)), (2, 1, 18, 20)),
        (curvnet.frontends.VesselnessFrontEnd(radii=(1, 1.5)), (1, 1, 5, 6, 7)),
    ],
)
def test_the_front_ends_agree(monkeypatch, started, front_end, shape):
    image = torch.rand(shape, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    expected = results(front_end, image, monkeypatch, "tensor")
    torch.testing.assert_close(results(front_end, image, monkeypatch, "triton"), expected)
    assert started


@pytest.mark.parametrize("masked", [False, True])
def test_right_kernels_pass_the_check_once_each(
    random_evidence, assert_same, monkeypatch, started, masked
):
    monkeypatch.setattr(gpu, "needs_check", lambda _: True)
    monkeypatch.setattr(gpu, "_checked", set())
    monkeypatch.setattr(gpu, "INTERPRETED_BLOCK", 256)
    evidence = random_evidence(20, 24, dtype=torch.float32, masked=masked).to(DEVICE)
    layer = CurvatureLayer(iterations=1, inner_steps=2, sweeps=0, backend="triton")
    estimate, first = layer(evidence), len(started)
    layer(evidence)
    assert len(started) - first == first - len(gpu._checked) > 0
    layer.backend = "tensor"
    assert_same(estimate, layer(evidence), 1e-4)


def test_the_check_tells_right_from_wrong_whatever_the_first_image(monkeypatch):
    calls = {}

    def launch(program, *rest):
        calls[program] = rest
        return {key: x.clone() for key, x in reference.evaluated(program, *rest).items()}

    def zeros(*call):
        return {key: 0 * x for key, x in reference.evaluated(*call).items()}

    monkeypatch.setenv("CURVNET_BACKEND", "triton")
    monkeypatch.setattr(gpu, "launch", launch)
    with torch.no_grad():
        curvnet.EdgeDetector().to(DEVICE)(torch.zeros(1, 1, 24, 24, device=DEVICE))
    assert len(calls) > 8
    for program, rest in calls.items():
        assert reference.disagrees(zeros, program, *rest)
        assert not reference.disagrees(gpu._run, program, *rest)


def wrong(run):
    return lambda *job: {key: x * 1.05 for key, x in run(*job).items()}


def broken(run):
    def launch(*job):
        raise OSError("no ptxas")

    return launch


@pytest.mark.parametrize(
    ("fault", "cause"), [(wrong, "differs"), (broken, "no ptxas"), (None, "triton")]
)
@pytest.mark.parametrize("when", ["forward", "backward"])
def test_a_fault_gives_one_warning_and_the_right_result(
    random_evidence, monkeypatch, fault, cause, when
):
    evidence = random_evidence(4, 5).to(DEVICE)
    unary = evidence.unary.requires_grad_()
    layer = CurvatureLayer(iterations=1, inner_steps=1, sweeps=0, backend="tensor")
    (expected,) = torch.autograd.grad(layer(evidence).point.square().sum(), unary)

    def begin():
        monkeypatch.setattr(gpu, "needs_check", lambda _: True)
        monkeypatch.setattr(gpu, "_checked", set())
        if fault:
            monkeypatch.setattr(gpu, "_run", fault(gpu._run))
        else:
            monkeypatch.delattr(curvnet.kernels, "gpu")
            monkeypatch.delitem(sys.modules, "curvnet.kernels.gpu")
            monkeypatch.setitem(sys.modules, "triton", None)

    layer.backend = "triton"
    with pytest.warns(RuntimeWarning, match=f"{cause}.*tensor path") as caught:
        early = layer(evidence) if when == "backward" else None
        begin()
        for estimate in (early or layer(evidence), layer(evidence)):
            (found,) = torch.autograd.grad(estimate.point.square().sum(), unary)
            torch.testing.assert_close(found, expected)
    assert len(caught) == 1
    stages._failed.clear()
