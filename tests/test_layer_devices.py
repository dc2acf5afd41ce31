from functools import cache, partial

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from curvnet import CurvatureLayer, Evidence
from curvnet.energy.layouts import ChosenPixels
from curvnet.kernels import stages
from curvnet.kernels.components import map_leaves
from curvnet.kernels.pairs import ListPairs
from curvnet.solver.mean_field import Colouring
from curvnet.solver.variational import Schedule, solve

needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")


class OnlyOn(TorchDispatchMode):
    """Fails on a tensor from another device. Torch itself wraps Python numbers as CPU scalars."""

    def __init__(self, kind):
        super().__init__()
        self.kind = kind

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        result = op(*args, **(kwargs or {}))
        tensors = [x for x in tree_leaves((args, result)) if isinstance(x, torch.Tensor)]
        assert all(x.device.type == self.kind or not x.ndim for x in tensors), op
        return result


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((5, 6), {"curvature": "absolute", "record_energy": True}),
        ((3, 3, 3), {"structure": "sheet"}),
    ],
)
def test_forward_and_backward_need_no_values(random_evidence, shape, options):
    evidence = random_evidence(*shape, batch=2, full=True, masked=True).to("meta")
    layer = CurvatureLayer(iterations=1, inner_steps=2, learn=["sigma"], **options).to("meta")
    evidence.direction.requires_grad_()
    with OnlyOn("meta"):
        layer(evidence).rasterize(2).sum().backward()
    assert evidence.direction.grad.is_meta


def test_a_list_of_pairs_needs_no_values_once_its_sites_are_chosen(random_evidence):
    evidence = random_evidence(5, 6, masked=True)
    problem = CurvatureLayer()._problem(ChosenPixels(evidence.mask[:, 0], 1), evidence)
    pairs = ListPairs(problem.pairs.table.to("meta"))
    pairs._links = tuple(end.to("meta") for end in problem.pairs.links())
    energy = map_leaves(lambda x: x.to("meta") if torch.is_tensor(x) else x, problem.energy)
    colouring = Colouring(problem.colouring.colour.to("meta"), 4)
    energy.unary.requires_grad_()
    with OnlyOn("meta"):
        problem = problem._replace(pairs=pairs, energy=energy, colouring=colouring)
        solve(problem, Schedule(1, 2, 1)).q.sum().backward()
    assert energy.unary.grad.is_meta


def test_forward_runs_on_fake_cuda_tensors():
    if not torch.version.cuda:
        pytest.skip("fake CUDA tensors need a CUDA build of torch")
    with FakeTensorMode():
        unary, direction = (torch.ones(2, size, 5, 6, device="cuda") for size in (1, 2))
        evidence = Evidence(unary, direction, scale=unary, anchor=direction, mask=unary > 0)
        estimate = CurvatureLayer(iterations=1, inner_steps=2)(evidence)
    assert estimate.point.device.type == "cuda"


def test_float32_is_close_to_float64(random_evidence, assert_same):
    evidence = random_evidence(7, 8)
    single = CurvatureLayer()(evidence._map(torch.Tensor.float))
    assert_same(single, CurvatureLayer()(evidence)._map(torch.Tensor.float), 1e-3)


@pytest.mark.parametrize("device", ["cpu", pytest.param("cuda", marks=needs_cuda)])
@pytest.mark.parametrize("checkpoint", [False, True])
def test_under_autocast_it_solves_in_float32(random_evidence, assert_same, device, checkpoint):
    evidence = random_evidence(7, 8, dtype=torch.bfloat16).to(device)
    evidence.unary.requires_grad_()
    layer = CurvatureLayer(iterations=2, checkpoint=checkpoint)
    with torch.autocast(device, torch.bfloat16):
        estimate = layer(evidence)
        estimate.q.sum().backward()
    assert_same(estimate, layer(evidence._map(torch.Tensor.float)), 1e-6)
    assert evidence.unary.grad.isfinite().all()


def test_the_compiled_backend_compiles_each_stage_once(random_evidence, assert_same, monkeypatch):
    graphs = []

    def backend(graph, _):
        graphs.append(graph)
        return graph

    compile_ = cache(partial(torch.compile, fullgraph=True, backend=backend))
    monkeypatch.setattr(stages, "_compiled", compile_)
    evidence, options = random_evidence(4, 4, masked=True), {"iterations": 1, "inner_steps": 12}
    compiled = CurvatureLayer(backend="compiled", **options)(evidence)
    assert_same(compiled, CurvatureLayer(backend="tensor", **options)(evidence))
    # The first refinement gets one tensor as both its step and its change, which counts as new.
    assert len(graphs) <= compile_.cache_info().currsize + 1


@needs_cuda
@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize(
    "options", [{}, {"backend": "compiled"}, {"algorithm": "block_coordinate"}]
)
def test_cuda_agrees_with_the_cpu(random_evidence, assert_same, masked, options):
    evidence = random_evidence(12, 14, batch=2, full=True, masked=masked)
    expected = CurvatureLayer(**options | {"backend": "tensor"})(evidence)
    assert_same(CurvatureLayer(**options)(evidence.to("cuda")).to("cpu"), expected, 1e-5)


@needs_cuda
def test_cuda_is_never_waited_for(random_evidence):
    evidence = random_evidence(12, 14).to("cuda")
    evidence.unary.requires_grad_()
    torch.cuda.set_sync_debug_mode("error")
    try:
        CurvatureLayer()(evidence).q.sum().backward()
    finally:
        torch.cuda.set_sync_debug_mode("default")
