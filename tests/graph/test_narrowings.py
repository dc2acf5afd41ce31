"""The radius follows the wall, and is smoothed only as far as the noise demands."""

import numpy as np
import pytest

import curvnet


def vessel(make, d, radius, change, width, noise=0.03):
    """Its radius changes by this share at x = 60, over this width."""
    side = round(4 * radius + 12)
    axis = make.polyline((side / 2, side / 2 - 5, -9)[-d:], (side / 2 + 1, side / 2 + 5, 129)[-d:])
    bump = np.cos(np.pi * ((axis[:, -1] - 60) / width).clip(-0.5, 0.5)) ** 2
    inside = make.tube((side, side, 120)[-d:], axis, radius * (1 + change * bump))
    return make.seen(inside, noise), inside > 0.5


def read(graph, change, width):
    away, radius = abs(graph.points[:, -1] - 60), graph.radius
    there = radius[away < width / 2]
    return float((there.min() if change < 0 else there.max()) / radius[away > width].median() - 1)


@pytest.mark.parametrize(
    ("d", "radius", "change", "width"),
    [
        (2, 8, -0.5, 15),
        (2, 8, -0.7, 12),
        (2, 5, -0.6, 14),
        (2, 13, -0.8, 26),
        (2, 4, 0.8, 22),
        (3, 7, -0.5, 14),
        (3, 7, -0.7, 16),
    ],
)
def test_a_narrowing_or_a_bulge_is_read_within_8_points(make, d, radius, change, width):
    graph = curvnet.trace_scan(vessel(make, d, radius, change, width)[0], spacing=(1,) * d)
    assert len(graph.polylines()) == 1
    assert read(graph, change, width) == pytest.approx(change, abs=0.08)


@pytest.mark.parametrize("d", [2, 3])
def test_a_mask_keeps_its_narrowing(make, d):
    graph = curvnet.trace_mask(vessel(make, d, 8, -0.6, 18)[1])
    assert read(graph, -0.6, 18) == pytest.approx(-0.6, abs=0.08)


@pytest.mark.parametrize("noise", [0.03, 0.15])
def test_noise_makes_no_narrowing(make, noise):
    graph = curvnet.trace_scan(vessel(make, 2, 6, 0, 20, noise)[0])
    inner = graph.radius[abs(graph.points[:, 1] - 60) < 50]
    assert abs(inner / 6 - 1).max() < 0.08


@pytest.mark.parametrize("mode", [None, "full"])
@pytest.mark.parametrize("d", [2, 3])
@pytest.mark.parametrize("half_width", [1.24, 1.6])
def test_a_thin_fibre_without_walls_reads_its_half_width(half_width, d, mode):
    *across, x = np.indices((20, 24, 48)[-d:])
    image = 0.5 ** (sum((y - 7.7 - 0.1 * x) ** 2 for y in across) / half_width**2)
    image += np.random.default_rng(0).normal(0, 0.03, image.shape)
    graph = curvnet.trace_scan(image, mode=mode, spacing=(1,) * d)
    assert float(graph.radius.median()) == pytest.approx(half_width, rel=0.1)
