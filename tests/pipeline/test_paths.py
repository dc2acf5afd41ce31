import warnings

import numpy as np
import pytest
import torch

import curvnet
from curvnet import Graph, synthetic
from curvnet.errors import ResultWarning
from curvnet.graph.arrays.reachability import within_hops
from curvnet.graph.profiles import narrowest


def drawn(points, radius, shape, spacing=None):
    steps = np.arange(len(points) - 1)
    fields = points, np.c_[steps, steps + 1], np.broadcast_to(radius, len(points)).copy()
    return synthetic.draw(Graph.from_edges(*map(torch.from_numpy, fields)), shape, spacing)[
        0
    ].numpy()


def noisy(image, noise=0.02):
    return (image + np.random.default_rng(0).normal(0, noise, image.shape)).astype(np.float32)


X = np.arange(8.0, 232)
WAVE = np.c_[60 + 35 * np.sin(X / 30), X]


def off_the_wave(path):
    return np.linalg.norm(path.points.numpy()[:, None] - WAVE, axis=2).min(1)


def test_a_path_follows_a_vessel_that_was_not_traced():
    image = drawn(WAVE, 2.5, (120, 240))
    image[:, 70:170] *= 0.06
    result = curvnet.process_scan(noisy(image, 0.01), sensitivity=0.3, max_gap=0)
    with pytest.raises(ValueError, match="different pieces"):
        result.graph.path(WAVE[0], WAVE[-1])
    path = result.path(WAVE[0, ::-1], WAVE[-1, ::-1])
    assert off_the_wave(path).max() < 1.5 and (path.points[1:, 1] > path.points[:-1, 1]).all()
    assert path.radius[path.points[:, 1].sub(120).abs() < 40].median() == pytest.approx(
        2.5, abs=0.4
    )


@pytest.mark.parametrize("radius", [2.0, 6.0, 14.0])
def test_an_untraced_vessel_gets_its_radius(radius):
    line = np.c_[np.full(len(X), 60.0), X]
    with pytest.warns(ResultWarning):
        result = curvnet.process_scan(noisy(drawn(line, radius, (120, 240))), min_length=999)
    path = result.path((40, 60), (200, 60))
    assert path.radius.median() == pytest.approx(radius, rel=0.12)
    assert (path.points[:, 0] - 60).abs().max() < 1


@pytest.mark.parametrize("is_mask", [False, True])
@pytest.mark.parametrize("dimensions", [2, 3])
def test_a_stretch_of_plain_background_is_named(dimensions, is_mask):
    line = np.c_[np.full((120, dimensions - 1), 14.0), np.arange(120.0)]
    image = drawn(line, 2.5, (*[28] * (dimensions - 1), 120))
    image[..., 45:75] = 0
    spacing = (1,) * dimensions
    result = curvnet.process_scan(image > 0.5 if is_mask else noisy(image), spacing=spacing)
    with pytest.warns(ResultWarning, match=r"little support in the image from 3\d.* to 6\d"):
        profile = result.path(line[10, ::-1], line[110, ::-1]).profile()
    assert profile["distance"][-1] == pytest.approx(100, abs=4)
    assert (profile["q"][(profile["x"] - 60).abs() < 10] < 0.5).all()
    assert (profile["q"][(profile["x"] - 60).abs() > 20] > 0.5).all()
    assert profile["radius"].max() < 3.2


def test_via_takes_the_long_way_round_in_the_world_frame():
    y, x = np.mgrid[:100, :100]
    ring = abs(np.hypot(y - 50, x - 50) - 40) < 2.5
    result = curvnet.process_scan(ring, spacing=(0.5, 0.5), unit="um")
    short = result.path((45, 25), (25, 45)).profile()
    assert short["distance"][-1] == pytest.approx(10 * np.pi, rel=0.03)
    assert short["curvature"].median() == pytest.approx(1 / 20, rel=0.15)
    long = result.path((45, 25), (25, 45), [(25, 5), (5, 25)]).profile()
    assert long["distance"][-1] == pytest.approx(30 * np.pi, rel=0.03)


def test_a_click_beside_a_vessel_means_that_vessel():
    result = curvnet.process_scan(noisy(drawn(WAVE, 2.5, (120, 240))))
    with warnings.catch_warnings(action="error"):
        path = result.path((47, 103), WAVE[-9, ::-1])
    assert off_the_wave(path).max() < 1


def test_tiles_give_the_same_path():
    image = drawn(WAVE, 2.5, (120, 240))
    image[:, 110:130] = 0
    with pytest.warns(ResultWarning, match="little support"):
        whole, tiled = (
            curvnet.trace_scan(noisy(image), tile=x, root=WAVE[0, ::-1], to=WAVE[-1, ::-1])
            for x in (None, 96)
        )
    assert tiled.summary()["length"] == pytest.approx(whole.summary()["length"], rel=0.01)


def test_only_one_path_has_a_profile():
    points = torch.tensor([[3.0, 0], [3, 4], [0, 8], [6, 8]])
    fork = Graph.from_edges(points, torch.tensor([[0, 1], [1, 2], [1, 3]]))
    with pytest.raises(ValueError, match="3 branches"):
        fork.profile()
    assert fork.path((6, 8), (3, 0)).profile()["distance"].tolist() == [0, 5, 9]


@pytest.mark.parametrize("share", [0.3, 0.6, 1.0])
def test_a_narrowing_is_judged_by_the_vessel_beside_it_and_a_taper_is_none(share):
    distance = np.arange(400.0)
    healthy = 8 - 5 * distance / 400
    radius = healthy * (1 - (1 - share) * np.exp(-(((distance - 150) / 10) ** 2)))
    found = narrowest(distance, radius, distance >= 0)
    assert radius[found.row] / found.healthy_radius == pytest.approx(share, abs=0.05)
    assert share == 1 or abs(found.row - 150) < 3


@pytest.mark.parametrize("size", [40, 400])
def test_the_hops_round_a_ring_are_counted_exactly(size):
    ring = np.c_[np.arange(size), np.roll(np.arange(size), 1)]
    pairs, hops = np.array([[0, size // 2]] * 2 + [[0, size]]), size // 2 + np.array([0, -1, 9])
    assert within_hops(ring, size + 1, pairs, hops).tolist() == [True, False, False]
