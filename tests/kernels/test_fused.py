import multiprocessing
import threading
from dataclasses import replace

import pytest
import torch
from torch.utils.data import DataLoader

from curvnet import CurvatureLayer, VesselDetector, packing
from curvnet.kernels import buffers, jit
from curvnet.kernels.stages import run_stage

needs_fork = pytest.mark.skipif(
    "fork" not in multiprocessing.get_all_start_methods(), reason="needs fork"
)


@pytest.mark.parametrize(
    ("shape", "fields", "settings"),
    [
        ((9, 13), {}, {}),
        ((1, 1), {}, {}),
        ((1, 7), {}, {}),
        ((7, 1), {}, {}),
        ((9, 13), {"masked": True}, {}),
        ((9, 13), {"masked": True}, {"reach": 2.5, "curvature": "cocircular"}),
        ((9, 13), {"full": True}, {"curvature": "absolute", "truncation": 0.3}),
        ((4, 5, 6), {"masked": True}, {}),
        ((4, 5, 6), {"spacing": (2, 1, 1)}, {"structure": "sheet"}),
    ],
)
def test_kernels_agree_with_tensors(
    random_evidence, assert_same, launches, shape, fields, settings
):
    evidence = random_evidence(*shape, batch=2, **fields)
    plain = CurvatureLayer(iterations=3, backend="tensor", **settings)(evidence)
    assert not launches
    assert_same(CurvatureLayer(iterations=3, **settings)(evidence), plain)
    assert launches


def test_kernels_agree_in_float32(random_evidence, assert_same):
    evidence = random_evidence(20, 20, dtype=torch.float32)
    assert_same(CurvatureLayer()(evidence), CurvatureLayer(backend="tensor")(evidence), 2e-3)


@pytest.mark.parametrize("openmp", [True, False])
def test_threads_change_no_bit(random_evidence, assert_same, set_threads, monkeypatch, openmp):
    evidence, layer = random_evidence(70, 70), CurvatureLayer(iterations=1)
    set_threads(1)
    alone = layer(evidence)
    set_threads(2)
    if not openmp:
        monkeypatch.setattr("curvnet.kernels.threads._torch_openmp", lambda: None)
    assert_same(layer(evidence), alone, 0)


@pytest.mark.parametrize("fixed_q", [None, 0.5])
def test_blocks_agree_with_the_whole(random_evidence, assert_same, monkeypatch, launches, fixed_q):
    evidence = random_evidence(50, 61, spacing=(0.7, 0.5))
    layer = CurvatureLayer(iterations=2, damping=4.0)
    whole, once = layer(evidence, fixed_q=fixed_q), len(launches)
    monkeypatch.setitem(packing.BLOCK_EDGE, 2, 32)
    assert_same(layer(evidence, fixed_q=fixed_q), whole, 1e-3)
    assert len(launches) == 5 * once


@pytest.mark.parametrize("reach", [2, 3])
def test_blocks_agree_with_the_whole_at_a_wide_reach(
    reach, random_evidence, assert_same, monkeypatch
):
    evidence = random_evidence(6, 174)
    layer = CurvatureLayer(reach=reach, iterations=1, inner_steps=2, damping=4.0)
    whole = layer(evidence)
    monkeypatch.setitem(packing.BLOCK_EDGE, 2, 22)
    assert_same(layer(evidence), whole, 1e-3)


def test_what_inference_mode_left_behind_serves_a_backward_pass():
    detector, image = VesselDetector(radii=(1, 2.3)), torch.rand(1, 1, 23, 29)
    with torch.inference_mode():
        detector(image)
    detector(image.requires_grad_()).q.sum().backward()
    assert image.grad.isfinite().all()


def test_a_buffer_is_used_again_only_when_every_view_of_it_is_gone():
    first = buffers.empty((3, 50_001), torch.float32)
    address, row = first.data_ptr(), first[1]
    del first
    other = buffers.empty((3, 50_001), torch.float32)
    assert other.data_ptr() != address
    del row
    assert buffers.empty((3, 50_001), torch.float32).data_ptr() == address


@pytest.mark.parametrize("backend", ["auto", "tensor"])
@pytest.mark.parametrize("reach", [1, 2])
def test_an_empty_mask_gives_nothing(random_evidence, backend, reach):
    evidence = random_evidence(5, 5, batch=2, masked=True)
    evidence.mask[0] = False
    q = CurvatureLayer(backend=backend, reach=reach)(evidence).q
    assert not q[0].any()
    assert q[1].any()


@pytest.mark.parametrize("masked", [False, True])
def test_an_empty_batch_gives_an_empty_estimate(random_evidence, masked):
    estimate = CurvatureLayer()(random_evidence(50, 50, batch=0, masked=masked))
    assert estimate.point.shape == (0, 2, 50, 50)
    assert estimate.rasterize().shape == (0, 1, 50, 50)


def test_strided_fields_are_read_rightly(random_evidence, assert_same):
    evidence = random_evidence(9, 13, batch=2)
    strided = replace(evidence, direction=evidence.direction.to(memory_format=torch.channels_last))
    assert_same(CurvatureLayer()(strided), CurvatureLayer()(evidence), 0)


@needs_fork
def test_workers_of_a_data_loader_run_kernels_after_their_parent(random_evidence, set_threads):
    set_threads(2)
    evidence, layer = random_evidence(70, 70), CurvatureLayer(iterations=1)
    expected = layer(evidence).q
    loader = DataLoader(
        [evidence] * 2,
        collate_fn=lambda items: layer(items[0]).q,
        num_workers=1,
        multiprocessing_context="fork",
        timeout=60,
    )
    assert [torch.equal(q, expected) for q in loader] == [True, True]


@needs_fork
def test_a_fork_while_another_thread_compiles_leaves_the_child_able_to_compile():
    def child():
        torch.set_num_threads(1)
        assert run_stage(lambda x: x + 1, torch.ones(1, 32)).sum() == 64

    jit._compiling.acquire()
    threading.Timer(0.2, jit._compiling.release).start()
    process = multiprocessing.get_context("fork").Process(target=child, daemon=True)
    process.start()
    process.join(30)
    process.kill()
    assert process.exitcode == 0
