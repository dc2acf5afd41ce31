import pytest
import torch

import curvnet
from curvnet import metrics, synthetic


@pytest.fixture(scope="session")
def volume():
    return synthetic.vessel_tree((40, 56, 88), noise=0.08).image[0]


@pytest.fixture(scope="session")
def picture():
    return synthetic.vessel_tree((150, 210), noise=0.05).image[0].clamp(0, 1)


@pytest.fixture(scope="session")
def agrees():
    """Check a graph against the one from the whole scan."""

    def pieces(graph):
        return len(graph.points) - len(graph.spanning_forest().edges)

    def agrees(graph, detector, scan):
        with torch.no_grad():
            whole = curvnet.trace(detector(scan[None]))[0]
        assert len(whole.points) > 50
        assert metrics.tree_score(graph, whole, tolerance=0.5).f >= 0.99
        assert pieces(graph) <= 1.05 * pieces(whole)
        assert len(graph.points) == pytest.approx(len(whole.points), rel=0.02)

    return agrees


@pytest.fixture
def solves(monkeypatch):
    """The tiles that reach the detector. Set `limit` to press Ctrl-C after so many."""

    class Calls(list):
        limit = None

    def counting(solve):
        def counted(self, image, *rest):
            if calls.limit is not None and len(calls) >= calls.limit:
                raise KeyboardInterrupt
            calls.append(image.shape)
            return solve(self, image, *rest)

        return counted

    calls = Calls()
    for kind in (curvnet.Detector, curvnet.VesselDetector):
        monkeypatch.setattr(kind, "solve_tile", counting(kind.solve_tile))
    return calls
