"""Links follow the image through a faded stretch, and never across plain background."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import ndimage

import curvnet
from curvnet import Graph, metrics
from curvnet.graph.sampling import ImageSampler
from curvnet.graph.topology.energy import EVIDENCE, JOIN, OWN_WEIGHTS, WEIGHTS, Pieces, mean_field
from curvnet.graph.topology.grouping import Points
from curvnet.graph.topology.surroundings import Support
from curvnet.graph.tracing import Linking
from curvnet.synthetic.tubes import paint

ways = pytest.mark.parametrize("way", [{}, {"tile": 64}, {"mode": "full"}], ids=str)


def drawn(make, shape, *parts, spacing=None, noise=0.02):
    """Each part is a curve, its radius and its brightness."""
    steps = np.array(spacing or (1.0,) * len(shape))
    tubes = [
        level * paint(make.graph(curve, radius=r), np.array(shape), steps, 0 * steps)
        for curve, r, level in parts
    ]
    image = ndimage.gaussian_filter(np.max(tubes, 0), 0.6 / steps)
    return (image + np.random.default_rng(0).normal(0, noise, shape)).astype("f4")


def faded(make, spacing):
    """A bend of radius 4, whose middle is a faint thread."""
    x = np.arange(-5.0, 126)
    axis = np.c_[14.2 + 0 * x, 26 + 9 * np.cos((x - 60) / 22), x][:, -len(spacing) :]
    shape = (round(30 / spacing[0]), 50, 120)[-len(spacing) :]
    parts = (axis[:52], 4, 1), (axis[79:], 4, 1), (axis, 1.2, 0.2)
    return drawn(make, shape, *parts, spacing=spacing), axis[56:75]


@ways
@pytest.mark.parametrize("spacing", [(1, 1), (1, 1, 1), (2, 1, 1)])
def test_a_link_follows_a_faint_thread_round_a_bend(make, spacing, way):
    image, thread = faded(make, spacing)
    graph = curvnet.trace_scan(image, spacing=spacing[::-1], **way)
    assert (graph.summary()["pieces"], graph.summary()["loops"]) == (1, 0)
    assert torch.cdist(torch.tensor(thread).float(), graph.points).amin(1).max() < 2


def cut(make, gap, d=2):
    axis = make.polyline((10.2, 20.3, 6)[-d:], (11, 25, 134)[-d:])
    return drawn(make, (22, 46, 140)[-d:], (axis[:60], 1, 1), (axis[61 + gap :], 1, 1), noise=0.04)


@ways
@pytest.mark.parametrize("d", [2, 3])
@pytest.mark.parametrize(
    ("gap", "max_gap", "pieces"), [(2, None, 1), (10, None, 2), (10, 14, 1), (24, 10, 2)]
)
def test_plain_background_is_crossed_only_within_max_gap(make, gap, max_gap, pieces, d, way):
    graph = curvnet.trace_scan(cut(make, gap, d), spacing=(1,) * d, max_gap=max_gap, **way)
    assert metrics.count_pieces(graph) == pieces


@pytest.mark.parametrize("tile", [None, 64])
def test_a_link_stays_within_the_region(make, tile):
    within = np.ones((46, 140), bool)
    within[:, 30:36] = False
    assert metrics.count_pieces(curvnet.trace_scan(cut(make, 0), within=within, tile=tile)) == 2


@pytest.mark.parametrize("radius", [8, 24])
def test_twigs_reach_the_axis_of_a_wide_trunk(make, radius):
    trunk = make.polyline((66, -30), (72, 210))
    twigs = [
        make.polyline((69, x), (69 + k * (radius + 24), x + 6)) for x, k in ((50, -1), (120, 1))
    ]
    image = drawn(make, (140, 180), (trunk, radius, 1), *((x, 1.5, 0.7) for x in twigs))
    totals = curvnet.trace_scan(image).summary()
    assert (totals["pieces"], totals["junctions"]) == (1, 2)


@pytest.mark.parametrize("aside", [(3, -3), (-4, 2), (2, 4)])
def test_a_link_meets_a_thick_tube_whose_axis_it_misses(make, aside):
    left = make.polyline((20, 20, 0), (20, 20, 40))
    axis = np.r_[left, left + np.array([*aside, 75])]
    sites = Points(axis, 0 * axis + [0, 0, 1], np.ones(len(axis)), np.full(len(axis), 14.0))
    inside = np.ones((40, 40, 116), bool)
    image = ImageSampler.of(torch.zeros(inside.shape), (1, 1, 1))
    graph = Linking().connect(
        Support(sites, inside.shape, image, body=inside.__getitem__), (1, 1, 1)
    )
    assert len(graph.polylines()) == 1


@pytest.mark.parametrize(("start", "forks"), [(3.2, 1), (12, 0)])
def test_a_short_twig_is_kept_only_if_it_starts_in_a_tube(make, start, forks):
    trunk, twig = make.polyline((10, 0), (10, 60)), np.c_[10 + start + np.arange(5), [30] * 5]
    tangent = np.r_[0 * trunk + [0, 1], 0 * twig + [1, 0]]
    radius = np.r_[[2.5] * len(trunk), [1.0] * 5]
    sites = Points(np.r_[trunk, twig], tangent, np.ones(len(radius)), radius)
    totals = Linking().connect(Support(sites, (40, 61)), (1, 1)).summary()
    assert (totals["pieces"], totals["junctions"]) == (1, forks)


@pytest.mark.parametrize("slices", [1, 3])
@pytest.mark.parametrize(("size", "angles"), [(7, (10, 165)), (12, (10, 165)), (18, (5, 130, 240))])
def test_a_link_does_not_pass_a_soma_by(make, size, angles, slices):
    centre, spacing = np.array([27.2, 52.3, 52.1]), (slices, 1, 1)
    parts = (centre[None], size, 1), *((x, 1.5, 1) for x in make.star(centre, angles, 48))
    image = drawn(make, (54 // slices, 104, 104), *parts, spacing=spacing)
    graph = curvnet.trace_scan(image, spacing=spacing[::-1])
    assert metrics.count_pieces(graph) == 1
    assert graph.degree[graph.type == 1].tolist() == [len(angles)]


@pytest.mark.parametrize("size", [14, 18, 22])
def test_a_link_across_a_picture_s_soma_does_not_hide_it(make, size):
    centre = np.array([60.3, 60.1])
    parts = (centre[None], size, 1), *((x, 1.5, 1) for x in make.star(centre, (-45, 150), 52))
    graph = curvnet.trace_scan(drawn(make, (120, 120), *parts))
    assert graph.degree[graph.type == 1].tolist() == [2]


def test_a_root_also_takes_a_link_that_is_only_plausible(make):
    image = cut(make, 10)
    graph = curvnet.trace_scan(image, trees=True, root=(6, 20), max_gap=2.6)
    assert metrics.count_pieces(graph) == 1 and 0.05 < graph.q.min() < 0.5
    assert metrics.count_pieces(curvnet.trace_scan(cut(make, 24), trees=True, root=(6, 20))) == 2


def test_a_loop_opens_at_its_least_likely_edge():
    corners = torch.tensor([[0.0, 0], [0, 9], [1, 9], [1, 0]])
    ring = Graph.from_edges(corners, torch.tensor([[0, 1], [1, 2], [2, 3], [3, 0]]))
    tree = replace(ring, q=torch.tensor([1, 0.6, 0.6, 1])).spanning_forest()
    assert tree.edges.sort(1).values.tolist() == [[0, 1], [0, 3], [2, 3]]


def test_mean_field_is_exact_for_one_link_and_passes_gradients():
    features = np.zeros((3, OWN_WEIGHTS))
    features[:2, EVIDENCE], features[2, JOIN] = -30, -1
    place, pairs = np.array([0, 1, 2, 3, 1, 2]), np.array([[1, 4], [2, 5]])
    pieces = Pieces(features, np.array([True, True, False]), place, pairs, np.zeros(2))
    own = WEIGHTS[2]
    weights = torch.tensor(own, dtype=torch.float64, requires_grad=True)
    earned = torch.tensor(own.join + 2 * own.loose_end)
    assert mean_field(pieces, weights)[2].item() == pytest.approx(earned.sigmoid().item(), abs=1e-4)
    assert torch.autograd.gradcheck(lambda x: mean_field(pieces, x), [weights])


@pytest.mark.parametrize("d", [2, 3])
@pytest.mark.parametrize("from_the_tip", [3, 6, 9])
def test_a_stray_site_beside_a_thick_curve_does_not_cost_its_tip(d, from_the_tip):
    x = np.arange(10.0, 71)
    axis, stray = np.c_[0 * x + 20, 0 * x + 20, x], [20, 21.2, 70 - from_the_tip]
    position = np.r_[axis, [stray]][:, -d:]
    tangent = np.eye(d)[[-1] * len(x) + [-2]]
    sites = Points(position, tangent, np.full(len(position), 0.99), np.full(len(position), 10.0))
    graph = Linking().connect(Support(sites, (40, 40, 80)[-d:]), (1.0,) * d)
    assert sorted(graph.points[:, -1].tolist()) == x.tolist()


def test_a_twig_meets_a_wide_trunk_where_it_points_and_not_at_a_gap_farther_on():
    x, y = np.r_[0.0:60, 70:200], np.arange(10.0, 45)
    position = np.r_[np.c_[0 * x + 70, x], np.c_[y, 0 * y + 95]]
    tangent, radius = np.eye(2)[[1] * len(x) + [0] * len(y)], np.r_[0 * x + 25, 0 * y + 2]
    sites = Points(position, tangent, np.full(len(position), 0.99), radius)
    image = torch.zeros(140, 200)
    image[45:96] = image[10:45, 93:98] = 1
    graph = Linking().connect(Support(sites, (140, 200), ImageSampler.of(image, (1, 1))), (1, 1))
    assert graph.points[graph.degree > 2].tolist() == [pytest.approx([70, 95], abs=2)]
