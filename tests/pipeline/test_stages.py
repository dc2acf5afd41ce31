"""The stages give what `process_scan` does, and what is dear is computed once."""

import pytest
import torch

import curvnet.training
from curvnet.frontends.shipped.front_end import ShippedFrontEnd
from curvnet.graph.tracing import Linking
from curvnet.pipeline.opening.scan import open_scan
from curvnet.pipeline.rough_tracings import snap
from curvnet.pipeline.run import link, report, shape, solve
from curvnet.pipeline.solved import with_sensitivity
from curvnet.pipeline.tiles.sizing import Tiling


@pytest.fixture
def looks(monkeypatch):
    """The number of voxels in each image that the shipped front-end is given."""
    seen, on_box = [], ShippedFrontEnd.on_box
    monkeypatch.setattr(
        ShippedFrontEnd, "on_box", lambda *x: seen.append(x[1].numel()) or on_box(*x)
    )
    return seen


def solved_once(picture, tile=None):
    model, tiling = curvnet.load("vessels2d"), Tiling(tile)
    return solve(open_scan(picture, model, tiling, {}, warn=pytest.fail), model, tiling)


@pytest.mark.parametrize("tile", [None, 128])
def test_one_solved_scan_serves_any_linking(picture, tile):
    solved = solved_once(picture, tile)
    for settings in ({}, {"min_length": 40.0, "trees": True}):
        linking = Linking(**settings)
        result = report(shape(link(solved, linking), solved), solved, linking)
        expected = curvnet.trace_scan(picture, tile=tile, **settings)
        assert torch.equal(result.graph.points, expected.points) and not result.warnings
        assert torch.equal(result.graph.edges, expected.edges)


def test_another_sensitivity_and_snapping_do_not_run_the_network_again(picture, looks):
    first = solved_once(picture)
    keener = solve(first.scan, with_sensitivity(first.detector, 2.0), Tiling(), earlier=first)
    graph = shape(link(keener, Linking()), keener)
    moved = snap(graph, first.scan, first.detector, Tiling(), 6, earlier=first).snapped.moved
    assert looks == [picture.numel()] and moved.mean() < 0.5
    assert torch.equal(graph.points, curvnet.trace_scan(picture, sensitivity=2.0).points)
    assert first.detector.sensitivity == 1


def test_a_higher_sensitivity_does_not_reuse_a_search_that_skipped_the_background():
    volume = torch.randn(64, 64, 64, generator=torch.Generator().manual_seed(0))
    volume[20:23, 20:23] += 10
    model = curvnet.load("vessels3d")
    first = solve(open_scan(volume, model, Tiling(), {}, warn=pytest.fail), model, Tiling())
    keen = with_sensitivity(model, 2.0)
    again = solve(first.scan, keen, Tiling(), earlier=first)
    assert torch.equal(again.estimate.q, keen(volume[None, None]).q)
    assert first.serves(with_sensitivity(model, 0.5)) and again.serves(with_sensitivity(model, 3.0))


def test_a_subclass_keeps_its_own_forward(picture):
    class Blind(curvnet.training.Model):
        def forward(self, image):
            return super().forward(0 * image)

    with pytest.warns(UserWarning, match="no vessels"):
        graph = curvnet.trace_scan(picture, Blind(curvnet.training.Settings(front_end="affine")))
    assert not len(graph.points)
