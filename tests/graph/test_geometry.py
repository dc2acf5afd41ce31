"""Drawn tubes through the default detector."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import curvnet
from curvnet.graph.geometry.shaping import with_geometry
from curvnet.graph.geometry.smoothing import refined
from curvnet.graph.geometry.somas import with_somas
from curvnet.graph.sampling import ImageSampler
from curvnet.graph.topology.cleaning import open_loops_without_hole


def traced(image, spacing=None):
    return curvnet.trace_scan(image, spacing=(spacing or (1,) * image.ndim)[::-1])


@pytest.mark.parametrize(
    ("radius", "spacing"),
    [
        *((r, (1, 1)) for r in (2, 6, 11, 20)),
        *((r, grid) for r in (2, 11) for grid in ((1, 1, 1), (3, 1, 1))),
    ],
)
def test_a_tube_has_its_radius_and_ends_within_its_caps(make, radius, spacing):
    d, room = len(spacing), 1.5 * radius + 8.3
    start, way = np.full(d, room), np.array([0.3, 0.2, 1][-d:]) * (30 + 3 * radius)
    shape = np.ceil((way + 2 * room) / spacing).astype(int).tolist()
    tube = make.graph(make.polyline(start, start + way), radius=radius)
    graph = traced(make.image(shape, tube, spacing=spacing), spacing)
    assert graph.summary()["branches"] == 1
    assert graph.summary()["mean_radius"] == pytest.approx(radius, rel=0.05 * min(2, spacing[0]))
    assert torch.cdist(graph.points.double(), tube.points).amin(1).max() < radius
    assert graph.branch_table()["tortuosity"] < 1.01


def test_a_vessel_that_slants_through_thick_slices_is_whole(make):
    tube = make.graph(make.polyline((24.2, 25.3, 25.1), (72, 75, 52)), radius=11)
    graph = traced(make.image((32, 100, 78), tube, spacing=(3, 1, 1)), (3, 1, 1))
    assert graph.branch_table()["length"].tolist() == pytest.approx([74], abs=4)


def test_a_vessel_through_thick_slices_is_straight(make):
    tube = make.graph(make.polyline((12, 20.2, 20.3), (60, 20.2, 20.3)), radius=4)
    graph = traced(make.image((24, 40, 40), tube, spacing=(3, 1, 1)), (3, 1, 1))
    assert (graph.points[:, 1:] - 20.25).abs().max() < 0.5
    assert graph.summary()["length"] == pytest.approx(48, abs=4)


@pytest.mark.parametrize(
    ("angle", "radius", "d"), [(30, 5, 2), (40, 3, 2), (60, 1.5, 2), (120, 4, 2), (40, 3, 3)]
)
def test_a_fork_has_its_angle(make, angle, radius, d):
    arms = make.star((12.2, 60.3, 56.1)[-d:], (190, 10 + angle / 2, 10 - angle / 2), 48)
    graph = traced(make.image((25, 120, 120)[-d:], make.graph(*arms, radius=radius)))
    angles = graph.junction_table()["angle"]
    assert len(angles) == 3 and angles.min() == pytest.approx(angle, abs=6)


def test_twigs_that_leave_at_a_slant_do_not_bend_their_trunk(make):
    trunk = make.polyline(*[(30, 30, x) for x in (0, 50, 66, 82, 130)])
    twigs = [
        make.polyline((30, 30, x), (30 + 9 * k, 30, x + 4), (30 + 9 * k, 55, x + 4))
        for x, k in ((50, 1), (66, -1), (82, 1))
    ]
    graph = make.graph(trunk, *twigs)
    is_inside = (graph.points[:, :2] - 30).norm(dim=1) < 7
    graph = refined(replace(graph, radius=1.5 + 6.5 * is_inside.double()), (1, 1, 1))
    assert torch.cdist(torch.from_numpy(trunk[10:-10]), graph.points).amin(1).max() < 1
    assert (graph.points[graph.degree > 2, :2] - 30).abs().max() < 0.5


def test_a_tortuous_vessel_is_one_branch(make):
    x = np.linspace(10, 130, 400)
    wave = make.graph(np.c_[30 + 6 * np.sin(2 * np.pi * (x - 10) / 30), x], radius=2)
    table = traced(make.image((60, 140), wave)).branch_table()
    assert table["tortuosity"].tolist() == pytest.approx([wave.summary()["length"] / 120], rel=0.03)


@pytest.mark.parametrize(("radius", "angle"), [(1, 90), (4, 50), (5, 90), (10, 90), (16, 70)])
def test_a_crossing_is_one_junction(make, radius, angle):
    half = 35 + 7 * radius
    arms = make.star(
        (half + 0.3, half + 0.1), 25 + np.array([0, angle, 180, 180 + angle]), half - 9
    )
    graph = traced(make.image((2 * half, 2 * half), make.graph(*arms, radius=radius)))
    assert graph.degree[graph.degree > 2].tolist() == [4] and graph.summary()["pieces"] == 1
    assert (graph.points[graph.degree > 2] - half).abs().max() < 1 + radius / 5


@pytest.mark.parametrize(("size", "d"), [(7, 2), (12, 2), (7, 3), (12, 3)])
def test_a_neuron_is_one_tree_from_its_soma(make, size, d, tmp_path):
    centre = np.array([16.2, 40.3, 40.1][-d:])
    fibres = make.graph(*make.star(centre, (10, 85, 150, 220, 290), 35), radius=1.5)
    image = make.image((33, 80, 80)[-d:], fibres, make.graph(centre[None], radius=size))
    curvnet.process_scan(image, spacing=(1,) * d).write(tmp_path / "a.swc")
    rows = np.loadtxt(tmp_path / "a.swc")
    assert (
        np.flatnonzero(rows[:, 6] < 0).tolist() == np.flatnonzero(rows[:, 1] == 1).tolist() == [0]
    )
    assert np.linalg.norm(rows[0, 2 : 2 + d] - centre[::-1]) < 2
    assert rows[0, 5] == pytest.approx(size, rel=0.15) and (rows[:, 6] == 1).sum() == 5


def test_fibres_that_a_large_soma_hides_from_the_detector_still_reach_it(make):
    fibres = make.star((30.2, 60.3, 60.1), (10, 130, 250), 50)
    ball = make.graph(fibres[0][:1], radius=18)
    image = torch.from_numpy(make.image((60, 120, 120), make.graph(*fibres, radius=1.5), ball))
    seen = make.graph(*(x[27:] for x in fibres), radius=1.5)
    inside = make.graph(make.polyline((30, 57, 60), (30, 63, 60)), radius=25)
    links = torch.cat([seen.edges, inside.edges + len(seen.points)])
    both = (torch.cat([getattr(x, name) for x in (seen, inside)]) for name in ("points", "radius"))
    graph = with_somas(
        curvnet.Graph.from_edges(next(both), links, next(both)), ImageSampler.of(image, (1,) * 3)
    )
    assert graph.summary()["pieces"] == 1
    assert graph.degree[graph.root].tolist() == [3]


def test_a_soft_patch_among_vessels_is_no_soma(make):
    vessels = make.graph(*(x[28:] for x in make.star((90.3, 90.1), range(10, 360, 50), 85)))
    y, x = np.mgrid[:180, :180] - 90
    graph = traced(make.image((180, 180), vessels) + 1.5 * np.exp(-(y * y + x * x) / 1200))
    assert graph.type is None and graph.summary()["pieces"] == 7


@pytest.mark.parametrize(("radius", "loops"), [(6, 0), (1.6, 1)])
def test_a_loop_stays_only_if_it_has_a_hole(make, radius, loops):
    trunk = make.polyline((20, 0), (20, 20), (18, 26), (20, 32), (20, 50))
    graph = make.graph(trunk, make.polyline((20, 20), (23, 26), (20, 32)), radius=radius)
    summary = open_loops_without_hole(graph, np.ones(2)).summary()
    assert (summary["pieces"], summary["loops"], summary["ends"]) == (1, loops, 2)


@pytest.mark.parametrize(("slices", "loops"), [(2, 0), (7, 1)])
def test_two_axes_in_neighbouring_thick_slices_enclose_no_hole(make, slices, loops):
    trunk = make.polyline((15, 9, 0), (15, 9, 20), (15, 9, 30), (15, 9, 50))
    side = make.polyline((15, 9, 20), (15 + 3 * slices, 9, 25), (15, 9, 30))
    graph = open_loops_without_hole(make.graph(trunk, side, radius=2), np.array([3.0, 1, 1]))
    assert (graph.summary()["pieces"], graph.summary()["loops"]) == (1, loops)


def test_trace_measures_like_the_command_in_either_polarity(make):
    image = make.image((60, 120), make.graph(make.polyline((25, 20), (35, 100)), radius=9))
    estimate = curvnet.load("vessels2d", polarity="dark")(-torch.from_numpy(image)[None, None])
    assert curvnet.trace(estimate)[0].summary() == pytest.approx(traced(image).summary(), rel=1e-3)


@pytest.mark.parametrize(("prong", "branches"), [(5, 1), (25, 3)])
def test_a_tip_stays_forked_only_if_its_prongs_leave_the_trunk(make, prong, branches):
    trunk = make.polyline((45, 20), (45, 86))
    graph = make.graph(trunk, *make.star((45, 86), (-45, 45), prong), radius=9)
    image = make.image((90, 130), graph if branches == 3 else make.graph(trunk, radius=9))
    view = ImageSampler.of(torch.as_tensor(image), (1.0, 1.0))
    assert with_geometry(graph, (1.0, 1.0), view).summary()["branches"] == branches


def test_twigs_on_opposite_sides_of_a_wide_trunk_are_no_crossing(make):
    trunk = make.polyline((70, 0), (70, 220))
    twigs = (make.star(trunk[k], [a], 60)[0] for k, a in ((100, 90), (125, -90)))
    graph = make.graph(trunk, *twigs, radius=2)
    graph = replace(graph, radius=graph.radius.where(graph.points[:, 0] != 70, 20))
    graph = with_geometry(graph, (1.0, 1.0), None)
    junctions = sorted(graph.points[graph.degree > 2].tolist(), key=lambda x: x[1])
    assert junctions == [pytest.approx(trunk[k], abs=1) for k in (100, 125)]


@pytest.mark.parametrize("x", [140, 150])
def test_a_trunk_that_turns_soon_after_a_junction_keeps_its_corner(make, x):
    junction, corner = (90, 120), (90, x)
    ends = ((90, 0), junction), (junction, corner), (corner, (0, x)), (junction, (180, 120))
    graph = make.graph(*(make.polyline(*pair) for pair in ends), radius=16)
    graph = with_geometry(graph, (1.0, 1.0), None)
    assert graph.points[graph.degree > 2].tolist() == [pytest.approx(junction, abs=1)]
    assert (graph.points - torch.tensor(corner)).norm(dim=1).min() < 16 / 4


def test_a_fibre_that_is_traced_twice_into_its_soma_is_one_stem(make):
    centre, fork = (50.0, 50.0), (50, 76)
    fibres = (
        make.polyline(centre, fork),
        make.polyline(fork, (50, 115)),
        *make.star(centre, [170], 45),
    )
    image = make.image(
        (100, 120), make.graph(*fibres, radius=1.5), make.graph(np.array([centre]), radius=16)
    )
    graph = make.graph(*fibres, make.polyline(fork, (51, 74), (51.5, 58)), radius=1.5)
    graph = with_geometry(graph, (1.0, 1.0), ImageSampler.of(torch.as_tensor(image), (1.0, 1.0)))
    assert graph.degree[graph.type == 1].tolist() == [2]
    assert graph.summary()["loops"] == 0
