"""The 3D network runs only where a vessel is possible, and must lose none by it."""

import numpy as np
import pytest
import torch
from scipy.spatial import KDTree

import curvnet
from curvnet.frontends.pyramid import RULED_OUT
from curvnet.frontends.shipped import bricks

SHAPE = 64, 64, 96
Z, Y, X = np.mgrid[:64, :64, :96]


def fibre(z, y, sigma):
    """The image of a slanted line, and its axis."""
    along = np.arange(8, 88)
    axis = np.c_[z + 0.1 * along, y + 0.15 * along, along]
    return np.exp(-((Z - z - 0.1 * X) ** 2 + (Y - y - 0.15 * X) ** 2) / (2 * sigma**2)), axis


def searched_and_found(image, axis, **settings):
    noise = np.random.default_rng(0).normal(size=SHAPE)
    model, image = (
        curvnet.load("vessels3d", **settings),
        torch.tensor(image + noise).float()[None, None],
    )
    with torch.no_grad():
        is_searched = model.evidence(image).body > -RULED_OUT
        points = curvnet.trace(model(image))[0].points
    return is_searched.float().mean(), (KDTree(points).query(axis)[0] < 1.5).mean()


@pytest.mark.parametrize("shape", [(16, 24, 32), (13, 27, 30)])
def test_with_every_brick_the_result_is_that_of_the_whole(shape, monkeypatch):
    monkeypatch.setattr(bricks, "LARGEST_SHARE", 1)
    network = curvnet.load("vessels3d").front_end.network
    grey = torch.randn(1, *shape, generator=torch.Generator().manual_seed(0))
    cells = torch.ones([-(-n // 2) for n in shape], dtype=torch.uint8)
    with torch.no_grad():
        whole = network(grey, torch.ones(1, 1))
        parts = network(grey, torch.ones(1, 1), look=bricks.Look(cells, cells, 0))
    for name in ("unary", "scale", "anchor", "body"):
        torch.testing.assert_close(getattr(parts, name), getattr(whole, name), atol=1e-3, rtol=0)


def test_the_background_of_a_plain_vessel_is_skipped():
    image, axis = fibre(20, 20, 1.2)
    searched, found = searched_and_found(10 * image, axis)
    assert searched < 0.3 and found == 1
    assert searched_and_found(10 * image, axis, sensitivity=1.5)[0] > 0.99


@pytest.mark.parametrize(("sigma", "peak"), [(0.5, 3.5), (0.9, 1.5)])
def test_a_faint_thin_fibre_beside_a_bright_one_is_found(sigma, peak):
    image, axis = fibre(36, 34, sigma)
    assert searched_and_found(peak * image + 10 * fibre(10, 10, 1.5)[0], axis)[1] > 0.9


@pytest.mark.parametrize("peak", [1.0, 10.0])
def test_a_thick_vessel_is_found_on_the_shrunk_levels(peak):
    across = np.hypot(Z - 30, Y - 33)
    axis = np.c_[np.full(60, 30), np.full(60, 33), np.arange(18, 78)]
    assert searched_and_found(peak * (across < 9), axis)[1] > 0.9


def test_what_the_look_did_not_plainly_show_is_searched_again_with_its_surroundings():
    network, cells = curvnet.load("vessels3d").front_end.network, torch.zeros(48, 48, 48)
    grey = torch.randn(1, 96, 96, 96, generator=torch.Generator().manual_seed(0))
    grey[0, 44, 44, 38:50] += 7
    possible = cells.clone()
    possible[19:23, 19:23, 19:23] = 1  # Its bricks end before the line does.
    with torch.no_grad():
        whole = network(grey, torch.ones(1, 1)).unary
        parts = network(grey, torch.ones(1, 1), look=bricks.Look(possible, cells, 0)).unary
    line = np.s_[0, 0, 44, 44, 38:50]
    assert (parts == RULED_OUT).float().mean() > 0.5 and whole[line].median() < 0
    torch.testing.assert_close(parts[line], whole[line], atol=0.1, rtol=0)
