"""Kinds of image that a person traces at a glance, and so must the defaults."""

import numpy as np
import pytest
import torch
from scipy import ndimage

import curvnet


def counts(graph, *names):
    somas = 0 if graph.type is None else int((graph.type == 1).sum())
    return tuple((graph.summary() | {"somas": somas})[name] for name in names)


def covered(graph, points, within):
    distance = torch.cdist(torch.tensor(points).float(), graph.points).amin(1)
    return float((distance <= within).float().mean())


def mottle(shape, grain):
    field = ndimage.gaussian_filter(np.random.default_rng(3).normal(size=shape), grain)
    return field / field.std()


@pytest.mark.parametrize(("d", "ground"), [(2, 0.1), (2, 0.3), (3, 0.1)])
def test_sparse_photon_counts_are_an_image(make, d, ground):
    axis = make.polyline((11, 30, 8)[-d:], (13, 52, 112)[-d:])
    light = ground + 2 * make.tube((24, 80, 120)[-d:], axis, 2.2)
    graph = curvnet.trace_scan(np.random.default_rng(1).poisson(light), spacing=(1,) * d)
    assert graph.label is None and counts(graph, "pieces", "length") == (
        1,
        pytest.approx(106, 0.12),
    )


def test_smoothed_noise_holds_no_curves(make):
    lines = sum(
        make.tube((50, 60), make.polyline((14 + 20 * k, 5), (18 + 20 * k, 55)), 1.3) for k in (0, 1)
    )
    image = ndimage.gaussian_filter(ndimage.zoom(make.seen(lines, 0.14), 4, order=1), 1.8)
    assert counts(curvnet.trace_scan(image), "pieces", "length") == (2, pytest.approx(407, 0.1))


@pytest.mark.parametrize(("d", "size"), [(2, 12), (2, 17), (3, 10), (3, 13)])
def test_a_soma_may_have_a_dark_nucleus(make, d, size):
    shape, centre = (32, 110, 110)[-d:], np.array([15.6, 54.3, 55.2])[-d:]
    fibres = np.max(
        [make.tube(shape, x, 1.4) for x in make.star(centre, (30, 110, 200, 275), 50)], 0
    )
    body, nucleus = (
        make.tube(shape, np.stack([centre, centre + 0.1]), r) for r in (size, 0.55 * size)
    )
    image = make.seen(np.maximum(fibres, body) - 0.7 * nucleus)
    graph = curvnet.trace_scan(image, spacing=(1,) * d)
    assert counts(graph, "pieces", "somas", "loops", "ends") == (1, 1, 0, 4)
    assert counts(curvnet.trace_scan(image, spacing=(1,) * d, somas=False), "somas") == (0,)


def test_a_coiled_fibre_is_no_soma(make):
    turn = np.linspace(0, 2.1 * np.pi, 200)
    coil = 40.3 + 11 * np.c_[np.sin(turn), np.cos(turn)]
    tail = make.polyline(coil[-1], coil[-1] + (3, 11))
    image = np.maximum(make.tube((80, 80), coil, 5), make.tube((80, 80), tail, 1.3))
    assert counts(curvnet.trace_scan(make.seen(image)), "somas", "loops") == (0, 1)


def test_bulges_of_a_vessel_are_no_somas(make):
    axis = make.polyline((38, -5), (46, 205))
    radius = 4.5 + 8 * np.sin(np.pi * axis[:, 1] / 66) ** 6
    graph = curvnet.trace_scan(make.seen(make.tube((84, 200), axis, radius)))
    assert counts(graph, "branches", "somas") == (1, 0)


@pytest.mark.parametrize("d", [2, 3])
def test_beads_on_a_faint_thread_are_one_fibre(make, d):
    shape, axis = (20, 44, 130)[-d:], make.polyline((9, 14, 9)[-d:], (10, 30, 120)[-d:])
    beads = [make.tube(shape, np.stack([x, x + 0.1]), 2) for x in axis[::11]]
    image = make.seen(np.max([make.tube(shape, axis, 1, 0.2), *beads], 0), 0.02)
    graph = curvnet.trace_scan(image, spacing=(1,) * d)
    assert counts(graph, "pieces", "length") == (1, pytest.approx(110, 0.1))


def test_spines_are_reached(make):
    shape, axis = (60, 150), make.polyline((27, -5), (33, 155))
    necks = [make.star(axis[20 + 17 * k], [90 * (-1) ** k + 8], 10)[0] for k in range(8)]
    heads = np.array([x[-1] for x in necks])
    parts = [make.tube(shape, x, 0.9 + 0.8 * (np.arange(len(x)) > 8), 0.7) for x in necks]
    graph = curvnet.trace_scan(make.seen(np.max([make.tube(shape, axis, 2.5), *parts], 0), 0.02))
    assert covered(graph, heads, 4) == 1 and counts(graph, "pieces") == (1,)


@pytest.mark.parametrize("radius", [6, 10])
def test_a_light_reflex_does_not_split_a_vessel(make, radius):
    shape, axis = (80, 180), make.polyline((46, -5), (32, 185))
    streak = make.tube(shape, axis, 0.27 * radius, 0.5 * np.sin(np.linspace(0, np.pi, len(axis))))
    image = make.seen(1 - 0.5 * (make.tube(shape, axis, radius) - streak), 0.015)
    graph = curvnet.trace_scan(image, polarity="dark")
    assert counts(graph, "branches") == (1,) and covered(graph, axis[15:-15], 2.5) == 1


@pytest.mark.parametrize(("size", "wall"), [(10, 4.4), (16, 7)])
def test_packed_rings_keep_their_holes(make, size, wall):
    turn, shape = np.linspace(0, 2 * np.pi, 90), (8 * size + 6,) * 2
    ring = size * np.c_[np.sin(turn), np.cos(turn)]
    centres = 3.3 + 2 * size * (1 + np.indices((3, 3)).reshape(2, -1).T)
    image = make.seen(np.max([make.tube(shape, ring + x, wall) for x in centres], 0))
    assert counts(curvnet.trace_scan(image), "pieces", "loops") == (1, 9)


@pytest.mark.parametrize("margin", [3, 9])
def test_the_rim_of_a_field_of_view_is_no_vessel(make, margin):
    out = np.hypot(*(np.indices((220, 220)) - 109.5)) / (110 - margin)
    dark = make.tube((220, 220), make.polyline((90, 45), (120, 175)), 2)
    image = make.seen(0.05 + (out < 1) * (1 - 0.3 * out**2) * (1 - 0.25 * dark), 0.012)
    graph = curvnet.trace_scan(image, polarity="dark")
    assert counts(graph, "pieces", "length") == (1, pytest.approx(133, 0.1))


def test_two_lines_with_a_seam_between_them_stay_two(make):
    x = np.arange(6.0, 155)
    apart = 2.2 + (abs(x - 80) - 35).clip(min=0) ** 2 / 100
    lines = [make.tube((70, 160), np.c_[38 - x / 20 + k * apart, x], 1.1) for k in (-1, 1)]
    graph = curvnet.trace_scan(make.seen(np.max(lines, 0), 0.02))
    assert counts(graph, "pieces", "junctions") == (2, 0)


@pytest.mark.parametrize(("d", "radius"), [(2, 14), (2, 26), (3, 16)])
def test_an_unevenly_filled_trunk_keeps_its_axis_and_its_branches(make, d, radius):
    shape = (48, 150, 160)[-d:] if d == 2 else (48, 100, 100)
    axis = make.polyline(
        (23, shape[-2] / 2 - 8, -30)[-d:], (24, shape[-2] / 2 + 8, shape[-1] + 30)[-d:]
    )
    twigs = [make.star(axis[k], [a], radius + 30)[0] for k, a in ((55, -75), (85, 70), (110, -65))]
    trunk, thin = (
        make.tube(shape, axis, radius),
        np.max([make.tube(shape, x, 2.2) for x in twigs], 0),
    )
    image = 0.5 * trunk * (1 + 0.22 * mottle(shape, (3, 3, 14)[-d:])) + (1 - trunk) * thin
    thickness = 1 if d == 2 else 4
    image = image.reshape(-1, thickness, *shape[1:]).mean(1)
    graph = curvnet.trace_scan(make.seen(image, 0.02), spacing=(1, 1, thickness)[:d])
    assert covered(graph, axis[45:-45], radius / 3) > 0.85
    assert counts(graph, "pieces", "somas") == (1, 0)
