"""Ordinary images keep their vessels: with both detectors, in 2D and 3D, whole and in tiles."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import ndimage

import curvnet
from curvnet import Graph, metrics, synthetic

pytestmark = pytest.mark.filterwarnings("error::curvnet.errors.ResultWarning")

SHAPES = {2: (96, 120), 3: (28, 60, 64)}
dimensions = pytest.mark.parametrize("d", [2, 3])
detectors = pytest.mark.parametrize("mode", [None, "full"], ids=["default", "classical"])
every_way = pytest.mark.parametrize(
    "way", [{}, {"tile": 48}, {"mode": "full"}, {"mode": "full", "tile": 48}], ids=str
)


def lines(ends, radius):
    points = torch.tensor(np.array(ends), dtype=torch.float32).flatten(0, 1)
    return Graph.from_edges(points, torch.arange(len(points)).view(-1, 2), float(radius))


def three_lines(d):
    """They run along x, at a slant, and end inside the image."""
    ends = [[(0.45, y, 0.12), (0.55, y + 0.08, 0.88)] for y in (0.2, 0.45, 0.7)]
    return lines(np.array(ends)[..., -d:] * SHAPES[d], 2)


def drawn(graph, shape, blur=0.7, spacing=None):
    return ndimage.gaussian_filter(synthetic.draw(graph, shape, spacing)[0].numpy(), blur)


def noisy(image, sigma):
    return image + sigma * np.random.default_rng(1).standard_normal(image.shape, np.float32)


def traced(image, **settings):
    return curvnet.trace_scan(image, **{"spacing": (1,) * image.ndim, **settings})


def assert_found(graph, truth, pieces, tolerance=1.0):
    assert metrics.tree_score(graph, truth, tolerance=tolerance).f > 0.93
    assert metrics.count_pieces(graph) == pieces


def soft(image):
    return ndimage.gaussian_filter(image, 1.0)


def probabilities(image):
    return 1 / (1 + np.exp(8 - 20 * image))


def ground_subtracted(image):
    return (noisy(image, 0.06) - 0.14).clip(0)


def hot_pixels(image):
    image = noisy(image, 0.05)
    image[..., 3, 9].flat[0] = image[..., -4, -20].flat[-1] = 300
    return image


@every_way
@dimensions
@pytest.mark.parametrize("spoil", [soft, probabilities, ground_subtracted, hot_pixels])
def test_the_levels_are_not_misled(spoil, d, way):
    truth = three_lines(d)
    assert_found(traced(spoil(drawn(truth, SHAPES[d])), **way), truth, 3)


@every_way
@dimensions
@pytest.mark.parametrize("place", [np.s_[5:8, 5:8, 5:8], np.s_[:, -6:-3, -24:-6]])
def test_a_bright_speck_or_a_scale_bar_erases_nothing(place, d, way):
    truth = three_lines(d)
    image = noisy(drawn(truth, SHAPES[d]), 0.05)
    image[place[-d:]] = 50
    assert metrics.tree_score(traced(image, **way), truth).recall > 0.95


@every_way
@dimensions
@pytest.mark.parametrize(("polarity", "value"), [("bright", 0), ("dark", 0), ("bright", -3024)])
def test_padding_adds_and_erases_nothing(polarity, value, d, way):
    truth, sign = three_lines(d), 1 if polarity == "bright" else -1
    image = np.pad(noisy(400 + sign * 150 * drawn(truth, SHAPES[d]), 8), 7, constant_values=value)
    assert_found(
        traced(image, polarity=polarity, **way), replace(truth, points=truth.points + 7), 3
    )


@every_way
@dimensions
def test_the_rim_of_a_round_field_of_view_is_no_vessel(d, way):
    shape = (20, 90, 90)[-d:]
    truth = lines([[(9, 40, 18)[-d:], (11, 52, 72)[-d:]]], 2)
    y, x = np.indices(shape)[-2:]
    image = noisy(600 - 200 * drawn(truth, shape), 10) * (np.hypot(y - 44.5, x - 44.5) < 43)
    assert_found(traced(image, polarity="dark", **way), truth, 1)


@detectors
@dimensions
def test_a_dense_mesh_is_not_noise(d, mode):
    shape, rows = (24, 66, 66)[-d:], range(5, 66, 8)
    ends = [[(z, k, 0), (z, k, 65)] for k in rows for z in (4, 12, 20)[: 2 * d - 3]]
    ends = np.array(ends)[..., -d:]
    truth = lines(np.concatenate([ends, ends[..., [*range(d - 2), -1, -2]]]), 1)
    graph = traced(noisy(drawn(truth, shape), 0.02), mode=mode)
    assert metrics.tree_score(graph, truth).f > 0.9


@dimensions
@pytest.mark.parametrize(
    ("radius", "row", "mode"),
    [
        (4, 3.6, None),
        *[(*x, mode) for x in [(2, 2.2), (4, 6.3), (6, 8.4)] for mode in (None, "full")],
    ],
)
def test_a_vessel_along_the_border_is_found_once(radius, row, d, mode):
    shape = (30, 40, 80)[-d:]
    truth = lines([[(15.2, row, 0)[-d:], (14.7, row, 79)[-d:]]], radius)
    graph = traced(noisy(drawn(truth, shape), 0.03), mode=mode)
    assert_found(graph, truth, 1, tolerance=radius / 2 + 0.5)
    assert float(graph.branch_table()["length"].sum()) == pytest.approx(79, rel=0.08)


@detectors
@pytest.mark.parametrize(
    ("d", "radius"),
    [(2, 0.6), (2, 6), (2, 9), (2, 13), (2, 20), (2, 27), (3, 0.7), (3, 7), (3, 15)],
)
def test_any_radius_needs_no_flag(radius, d, mode):
    wide = int(4 * radius + 24)
    shape, middle = (wide, wide, 2 * wide)[-d:], np.full(d - 1, wide / 2)
    truth = lines([[(*middle - 1.3, 0), (*middle + 1.1, 2 * wide - 1)]], radius)
    graph = traced(noisy(drawn(truth, shape), 0.02), mode=mode, radii=None)
    assert_found(graph, truth, 1, tolerance=1 + radius / 10)
    # Under a voxel, a radius cannot be told from the blur.
    assert 0.75 * radius - 0.3 < float(graph.radius.median()) < 1.25 * max(radius, 1)


@every_way
def test_a_thin_branch_joins_a_thick_trunk(way):
    shape = (170, 200)
    trunk, branch = lines([[(60, 0), (66, 199)]], 16), lines([[(63, 100), (160, 120)]], 2)
    graph = traced(noisy(np.maximum(drawn(trunk, shape), drawn(branch, shape)), 0.03), **way)
    assert_found(graph, lines([trunk.points, branch.points], 1), 1, tolerance=2.5)


@pytest.mark.parametrize("model", [None, "vessels2d"])
@pytest.mark.parametrize(("radii", "row"), [((1, 4), 20), ((8, 20), 90)])
def test_radii_choose_among_the_vessels(radii, row, model):
    thin, thick = (lines([[(y, 0), (y, 159)]], r) for y, r in ((20, 2), (90, 12)))
    image = noisy(drawn(thin, (140, 160)) + drawn(thick, (140, 160)), 0.03)
    assert_found(traced(image, radii=radii, model=model), lines([[(row, 0), (row, 159)]], 1), 1)


@pytest.mark.parametrize("tile", [None, 48])
@pytest.mark.parametrize(("radius", "lumen"), [(4, 0.4), (6, 0.1), (9, 0.3)])
def test_a_tube_with_a_stained_wall_has_one_axis(radius, lumen, tile):
    shape, ends = (44, 44, 72), [[(21.4, 20.6, -20), (22.7, 23.1, 92)]]
    wall = drawn(lines(ends, radius), shape) - (1 - lumen) * drawn(lines(ends, radius - 1.5), shape)
    graph = traced(noisy(wall, 0.03), tile=tile)
    assert_found(graph, lines([[(21.6, 21, 0), (22.5, 22.6, 71)]], radius), 1, tolerance=1.5)


@detectors
def test_a_thick_vessel_in_a_thin_stack_is_traced_along_its_axis(mode):
    truth, spacing = lines([[(22, 38, 0), (22, 44, 99)]], 12), (4, 1, 1)
    image = noisy(drawn(truth, (12, 80, 100), (0.3, 1, 1), spacing), 0.02)
    assert_found(traced(image, spacing=spacing[::-1], mode=mode), truth, 1, tolerance=3)


@pytest.mark.parametrize("shift", [5, 9])
def test_side_lobes_along_z_draw_no_ghosts(shift):
    truth = lines([[(20, 10, 0), (21, 22, 55)]], 1.6)
    image = drawn(truth, (42, 32, 56), (1.4, 0.7, 0.7))
    image += 0.03 * (np.roll(image, shift, 0) + np.roll(image, -shift, 0))
    assert_found(traced(noisy(image, 0.002)), truth, 1)


def test_a_fibre_that_is_smeared_across_slices_is_kept():
    truth, spacing = lines([[(33, 10, 0), (39, 30, 79)]], 1), (3, 1, 1)
    image = drawn(truth, (24, 40, 80), (2, 0.7, 0.7), spacing)
    graph = traced(noisy(image / image.max(), 0.05), spacing=spacing[::-1])
    assert_found(graph, truth, 1, tolerance=2)


@pytest.mark.parametrize(("radius", "saturation"), [(1, 1.0), (2, 0.5)])
@pytest.mark.parametrize(("axis", "tile"), [(0, None), (0, 32), (2, None)])
def test_a_fibre_that_is_smeared_to_a_ribbon_has_one_axis(radius, saturation, axis, tile):
    truth, spacing = lines([[(50, 10, 0), (66, 30, 79)]], radius), (3, 1, 1)
    image = drawn(truth, (40, 40, 80), (3, 1, 1), spacing)
    image = noisy((image / image.max()).clip(0, saturation), 0.05)
    order = [2, 1, 0] if axis else [0, 1, 2]
    graph = traced(image.transpose(order), spacing=spacing if axis else spacing[::-1], tile=tile)
    assert_found(graph, replace(truth, points=truth.points[:, order]), 1, tolerance=3)
    assert graph.summary()["loops"] == 0


def test_a_short_vessel_across_thick_slices_is_kept():
    truth, spacing = lines([[(12, 12.3, 12.6), (50, 12.3, 12.6)]], 2), (3, 1, 1)
    graph = traced(noisy(drawn(truth, (21, 25, 25), 0.6, spacing), 0.03), spacing=spacing[::-1])
    assert_found(graph, truth, 1, tolerance=3)


@detectors
def test_a_large_bright_object_is_no_vessel_and_draws_no_bridges(mode):
    truth = lines([[(20, 10), (26, 230)], [(40, 20), (230, 14)], [(130, 35), (130, 62)]], 1.5)
    y, x = np.indices((240, 240))
    image = np.maximum(
        0.5 * drawn(truth, (240, 240)), soft(1.0 * (np.hypot(y - 135, x - 140) < 70))
    )
    assert_found(traced(noisy(image, 0.02), mode=mode), truth, 3)


@pytest.mark.parametrize("tile", [None, 48])
@pytest.mark.parametrize("size", [1, 3])
def test_a_speck_erases_no_edges(size, tile):
    y, x = np.indices((100, 100))
    image = noisy(0.01 + 0.004 * soft(1.0 * (np.hypot(y - 52, x - 52) < 28)), 0.0001)
    image[6 : 6 + size, 6 : 6 + size] = 1
    graph = curvnet.trace_scan(image[None], curvnet.EdgeDetector(), tile=tile)
    on_circle = ((graph.points - 52).norm(dim=1) - 28).abs() < 0.5
    length = graph.points[graph.edges[on_circle[graph.edges].all(1)]].diff(dim=1).norm(dim=2).sum()
    assert float(length) == pytest.approx(2 * np.pi * 28, rel=0.05)


@dimensions
@pytest.mark.parametrize("gap", [7, 11, 16, 23])
def test_thin_vessels_side_by_side_are_not_one_thick_one(gap, d):
    shape = (24, 4 * gap + 30, 90)[-d:]
    ends = [[(11, 14 + k * gap, 6)[-d:], (13, 20 + k * gap, 84)[-d:]] for k in range(4)]
    truth = lines(ends, 1.5)
    assert_found(traced(noisy(drawn(truth, shape), 0.02)), truth, 4)
