import os

import numpy as np
import psutil
import pytest
import torch
from click.testing import CliRunner

from curvnet import metrics, trace_scan
from curvnet.cli import main
from curvnet.pipeline.tiles import finishing
from curvnet.pipeline.tiles.store import Store

distributed = pytest.importorskip("distributed")


@pytest.fixture(scope="module")
def client():
    settings = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        distributed.LocalCluster(n_workers=2, processes=True, **settings) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


def test_the_command_runs_on_a_cluster(client, picture, tmp_path):
    np.save(tmp_path / "scan.npy", picture)
    for name, flags in (("here", []), ("there", ["--scheduler", client.scheduler.address])):
        line = ["vessels", str(tmp_path / "scan.npy"), "-o", str(tmp_path / f"{name}.swc")]
        result = CliRunner().invoke(main, [*line, "--tile", "75", "--device", "cpu", *flags])
        assert result.exit_code == 0, result.output
    here, there = (np.loadtxt(tmp_path / f"{name}.swc") for name in ("here", "there"))
    np.testing.assert_allclose(here, there, atol=0.01)


def test_the_workers_link_the_curves_even_if_one_is_killed(client, picture, monkeypatch):
    within = np.ones(picture.shape, bool)
    within[:, :20] = False
    expected, linked = trace_scan(picture, tile=40, within=within), []

    def progress(name, share):
        if name == "link" and not linked:
            psutil.Process(min(client.run(os.getpid).values())).kill()
        linked.extend([share] * (name == "link"))

    monkeypatch.setattr(finishing, "MOST_SITES", 1)
    monkeypatch.setattr("curvnet.pipeline.run.link", None)  # This process cannot link.
    graph = trace_scan(picture, tile=40, within=within, scheduler=client, progress=progress)
    assert len(linked) > 10 and metrics.tree_score(graph, expected, tolerance=0.25).f > 0.99
    assert graph.summary()["branches"] == expected.summary()["branches"]
    client.wait_for_workers(2, timeout=60)


def test_killing_a_worker_changes_nothing(client, picture, monkeypatch):
    expected = trace_scan(picture, tile=30, scheduler=client)
    victim = psutil.Process(next(iter(client.cluster.workers.values())).pid)
    path = Store._path

    def path_that_kills(self, stage, number):
        # The first tile has been kept, and most of the others have yet to run.
        if any(self.folder.glob("solve-*")) and not killed:
            killed.append(victim.kill())
        return path(self, stage, number)

    killed = []
    monkeypatch.setattr(Store, "_path", path_that_kills)
    graph = trace_scan(picture, tile=30, scheduler=client)
    assert killed and torch.equal(graph.points, expected.points)
