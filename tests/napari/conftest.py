"""This folder has no __init__.py and is never on the path, so it does not hide napari itself."""

import queue

import numpy as np
import pytest
import torch

from curvnet import Graph, synthetic
from curvnet.napari.session import Session

SHAPE = 96, 128
# As y, x: a fork with a short twig, and below it a line with a gap.
POINTS = [
    *([30, 10], [30, 60], [10, 115], [50, 115], [30, 35], [42, 35]),
    *([75, 10], [75, 55], [75, 75], [75, 118]),
]
EDGES = [[0, 4], [4, 1], [1, 2], [1, 3], [4, 5], [6, 7], [8, 9]]


@pytest.fixture(scope="session")
def picture():
    graph = Graph.from_edges(torch.tensor(POINTS).float(), torch.tensor(EDGES), 1.8)
    clean = synthetic.draw(graph, SHAPE)[0].numpy()
    return (40 + 150 * clean + np.random.default_rng(0).normal(0, 4, SHAPE)).astype(np.uint8)


@pytest.fixture(scope="session")
def volume():
    """A fork, at a spacing of 2, 1, 1."""
    points = torch.tensor([[16.0, 20, 22], [16, 20, 4], [10, 8, 40], [22, 33, 40]])
    graph = Graph.from_edges(points, torch.tensor([[0, 1], [0, 2], [0, 3]]), 2.0)
    clean = synthetic.draw(graph, (16, 40, 44), (2, 1, 1))[0].numpy()
    return (clean + np.random.default_rng(0).normal(0, 0.02, clean.shape)).astype(np.float32)


class Waiting(Session):
    """Its main thread is the test's, and attends to the lanes only while it waits."""

    def __init__(self):
        self.posted = queue.Queue()
        super().__init__(self.posted.put)

    def step(self):
        self.posted.get(timeout=120)()

    def settle(self, error=""):
        while self.activity:
            self.step()
        assert error in self.error if error else not self.error
        return self.shown and self.shown.curves

    def branch_at(self, *voxel):
        segments = self.shown.segments
        return int(segments.branch[np.linalg.norm(segments.vectors[:, 0] - voxel, axis=1).argmin()])

    def distance_to(self, *voxel):
        return np.linalg.norm(self.shown.curves.voxels - voxel, axis=1).min()


@pytest.fixture
def session(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    yield (session := Waiting())
    session.close()
