import numpy as np
import pytest
import torch

import curvnet

SIDE = np.repeat([1, -1], 2000)


def noisy(points):
    return torch.from_numpy(points + np.random.default_rng(1).normal(0, 0.002, points.shape))


@pytest.mark.parametrize("gap", [0.02, 0.05])
def test_a_plate_keeps_both_faces(gap):
    points = noisy(np.c_[np.random.default_rng(0).random((4000, 2)), gap / 2 * SIDE])
    error = curvnet.fit_surface(points).point[:, 2].numpy() - gap / 2 * SIDE
    assert np.quantile(abs(error), 0.9) < 0.003


def test_a_pipe_keeps_its_wall():
    turn, along = np.random.default_rng(0).random((2, 4000)) * [[2 * np.pi], [0.6]]
    radius = 0.3 + 0.015 * SIDE
    fit = curvnet.fit_surface(noisy(np.c_[radius * np.cos(turn), radius * np.sin(turn), along]))
    assert np.quantile(abs(fit.point[:, :2].norm(dim=1).numpy() - radius), 0.9) < 0.003


@pytest.mark.parametrize("dimensions", [2, 3])
def test_two_close_wires_stay_two(dimensions):
    along = 10 * np.random.default_rng(0).random(4000)
    points = noisy(np.c_[along, 0.012 * SIDE, np.zeros((4000, dimensions - 2))])
    error = curvnet.fit_curve(points).point[:, 1].numpy() - 0.012 * SIDE
    assert np.quantile(abs(error), 0.9) < 0.003


def test_too_many_neighbours_are_refused_at_once():
    with pytest.raises(ValueError, match="at most 6666"):
        curvnet.fit_surface(torch.rand(30_000, 3), neighbours=20_000)
