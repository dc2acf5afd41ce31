from contextlib import contextmanager
from types import SimpleNamespace
from unittest import mock

import pytest
import torch

from curvnet import EdgeDetector, VesselDetector
from curvnet.pipeline.tiles import gpus, sizing
from curvnet.pipeline.tiles.workers import Workers

distributed = pytest.importorskip("distributed")


@pytest.fixture
def two_gpus(monkeypatch):
    """With 4 and 8 GB free. The result holds the one that is current."""
    state = SimpleNamespace(current=None)

    @contextmanager
    def device(card):
        state.current = card
        yield

    monkeypatch.setattr(gpus, "torch", fake := mock.Mock(device=torch.device))
    fake.cuda.device_count.return_value, fake.cuda.device = 2, device
    fake.cuda.mem_get_info = lambda card: (4e9 * (card + 1), 16e9)
    return state


@pytest.fixture
def client():
    settings = {"protocol": "inproc://", "dashboard_address": None, "memory_limit": 0}
    with (
        distributed.LocalCluster(None, 4, 1, processes=False, **settings) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


def test_workers_spread_over_the_gpus_and_keep_theirs(two_gpus, client):
    plan = gpus.GpuAssignment(client, None)
    before = plan.assigned()
    assert sorted(before.values()) == [0, 0, 1, 1]
    client.cluster.scale(6)
    client.wait_for_workers(6)
    assert before.items() <= plan.assigned().items()
    assert sorted(plan.assigned().values()) == [0, 0, 0, 1, 1, 1]
    assert set(gpus.GpuAssignment(client, "cuda:1").assigned().values()) == {1}
    assert gpus.GpuAssignment(client, "cpu").assigned() == {}


def test_a_task_runs_on_its_workers_gpu(two_gpus, client):
    results = {}
    Workers(client, device="cuda:1").run("try", {0: dict}, results.__setitem__)
    assert (results, two_gpus.current) == ({0: {}}, 1)


@pytest.mark.parametrize("device", [None, "cuda"])
def test_a_cluster_plans_for_its_share_of_the_poorest_gpu(two_gpus, client, device):
    assert sizing.Tiling(device=device).budget(client) == (sizing.BASE_BYTES + 4e9 / 2 / 2, "cuda")


@pytest.mark.parametrize(
    ("detector", "shape", "needed"),
    [(VesselDetector(), (256, 256, 256), 611), (EdgeDetector(), (4000, 6000), 720)],
)
def test_a_card_of_8_gb_gets_tiles_that_fit_its_tensor_path(monkeypatch, detector, shape, needed):
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda _: (8e9, 8e9))
    monkeypatch.setattr(sizing, "spare_memory", lambda: 64e9)
    image, tiling = SimpleNamespace(shape=shape), sizing.Tiling(device="cuda")
    assert sizing.Tiling(device="cpu").fits(detector, image)
    assert not tiling.fits(detector, image)
    edge, _ = sizing.choose(detector, shape, tiling.budget(None), 1, None)
    assert edge ** len(shape) * needed < 4e9
