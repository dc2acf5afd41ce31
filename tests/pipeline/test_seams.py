"""Blocks that are linked apart must give the graph that the scan gives in one piece."""

import numpy as np
import pytest
import torch

import curvnet
from curvnet.graph.topology.seams import joined, own_part
from curvnet.pipeline.opening.images import Image
from curvnet.pipeline.tiles import finishing, sites

Y, X = np.mgrid[:120, :240]


@pytest.fixture
def each_tile_a_block(monkeypatch):
    monkeypatch.setattr(finishing, "MOST_SITES", 0)
    monkeypatch.setattr(sites, "HELD_SITES", 0)


def counts(graph):
    return [graph.summary()[name] for name in ("pieces", "loops", "junctions", "ends")]


def tube(distance):
    return np.exp(-(distance**2) / 6)


@pytest.mark.parametrize(
    ("image", "expected"),
    [
        (tube(Y - 59.5), [1, 0, 0, 2]),
        (tube(np.hypot(Y - 60, X - 120) - 45), [1, 1, 0, 0]),
        (np.maximum(tube(Y - 59.5), tube(X - 119.5)), [1, 0, 1, 4]),
        (tube(Y - 30) * np.where(abs(X - 120) < 10, 0.25, 1), [1, 0, 0, 2]),
    ],
    ids=["along a seam", "a ring", "a crossing on a corner", "faded across a seam"],
)
def test_curves_cross_seams_whole(each_tile_a_block, image, expected):
    noise = np.random.default_rng(0).normal(0, 0.03, Y.shape)
    assert counts(curvnet.trace_scan(image + noise, tile=60)) == expected


def test_a_tree_in_a_volume_is_the_same_in_blocks(each_tile_a_block, volume, agrees):
    detector = curvnet.VesselDetector(radii=(1, 4), spacing=(1, 1, 1))
    agrees(curvnet.trace_scan(volume, detector, tile=32), detector, volume[None])


def test_blocks_without_a_site_are_not_read_again(each_tile_a_block):
    passes, image = [], tube(np.hypot(Y - 30, X - 30) - 15)
    graph = curvnet.trace_scan(image, tile=60, progress=lambda name, _: passes.append(name))
    assert counts(graph) == [1, 1, 0, 0] and passes.count("link") == 1


def test_a_curve_that_is_fitted_into_a_tile_without_sites_is_kept(each_tile_a_block):
    class JustBelow(torch.nn.Module):
        reach = 0

        def forward(self, image):
            down, right = (torch.cat(x, 1) for x in ([image, 0 * image], [0 * image, image]))
            return curvnet.Evidence(20 - 30 * image, right, anchor=0.8 * down)

    detector = curvnet.Detector(JustBelow(), curvnet.CurvatureLayer())
    graph = curvnet.trace_scan((Y == 59).astype("f4"), detector, tile=60)
    assert counts(graph) == [1, 0, 0, 2] and graph.summary()["length"] > 235
    assert graph.points[:, 0].median() == pytest.approx(59.8, abs=0.05)


def chain(places, own):
    points = torch.tensor([[0.0, x] for x in places])
    graph = curvnet.Graph.from_edges(points, torch.arange(len(points)).unfold(0, 2, 1))
    return own_part(curvnet.Graph(**vars(graph) | {"label": torch.tensor(own)}))


@pytest.mark.parametrize(
    "right",
    [
        ([0, 1, 2, 3, 4, 5], [0, 0, 0, 1, 1, 1]),
        ([0, 1, 2.2, 3.2, 4, 5], [0, 0, 0, 1, 1, 1]),
        ([3, 4, 5], [1, 1, 1]),
    ],
    ids=["agreed", "shifted", "missed by one block"],
)
def test_a_seam_gets_one_link(right):
    graph = joined([chain(range(6), [1, 1, 1, 0, 0, 0]), chain(*right)], (1, 1))
    assert counts(graph) == [1, 0, 0, 2] and graph.summary()["length"] == pytest.approx(5)


def test_an_image_cut_for_a_worker_repeats_its_border():
    values = np.arange(60.0).reshape(6, 10)
    part = Image([values]).only(np.s_[2:4, 3:7])
    expected = np.pad(values[2:4, 3:7], [(2, 2), (3, 3)], "edge")
    for box in (np.s_[0:6, 0:10], np.s_[2:4, 4:6], np.s_[0:1, 8:10], np.s_[3:6, 0:5]):
        assert np.array_equal(part.stored(box)[0], expected[box])
