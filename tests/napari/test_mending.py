from pathlib import Path

import numpy as np
import pytest
import torch

import curvnet
from curvnet import Graph, synthetic
from curvnet.napari.drawing import colours_of
from curvnet.napari.marks import Marks
from curvnet.napari.settings import PanelSettings
from curvnet.napari.subject import Picked

PIXELS = 1.0, 1.0


def drawn(points, edges, radius, shape):
    graph = Graph.from_edges(torch.tensor(points).float(), torch.tensor(edges), radius)
    return synthetic.draw(graph, shape)[0].numpy()


def noisy(image, noise=0.01):
    return (image + np.random.default_rng(0).normal(0, noise, image.shape)).astype(np.float32)


def pieces(session):
    return session.settle().world.summary()["pieces"]


@pytest.fixture
def bent(session):
    """A vessel whose faint bend is missing."""
    points = [[70, 5], [70, 40], [30, 70], [70, 100], [70, 135]]
    image = drawn(points, [[0, 1], [1, 2], [2, 3], [3, 4]], 2.0, (90, 140))
    image[:, 42:99] *= 0.1
    session.trace(Picked(noisy(image), PIXELS), PanelSettings())
    for x in (39.0, 101.0):
        session.settle()
        session.cut(np.array([70, x]))
    session.settle()
    session.delete([session.branch_at(30, 70)])
    assert pieces(session) == 2 and session.distance_to(30, 70) > 20
    return session


@pytest.mark.parametrize("how", ["join", "clicks"])
def test_a_mended_gap_follows_the_image(bent, how):
    if how == "join":
        bent.join([0, 1])
    else:
        bent.click_path(np.array([70.0, 20]))
        bent.click_path(np.array([71.0, 120]))
    totals = bent.settle().world.summary()
    assert (totals["pieces"], totals["branches"]) == (1, 1)
    assert bent.distance_to(50, 55) < 2 and bent.distance_to(31, 70) < 4
    bent.undo()
    assert pieces(bent) == 2


def test_a_path_that_exists_adds_nothing_but_has_a_profile(bent):
    bent.click_path(np.array([70.0, 10]))
    bent.click_path(np.array([70.0, 35]))
    assert pieces(bent) == 2 and "already" in bent.report and len(bent.corrections) == 3
    bent.show_profile([])
    bent.settle()
    assert bent.profile.picture.startswith(b"\x89PNG")
    assert bent.profile.path.world.profile()["distance"][-1] == pytest.approx(25, abs=1.5)


def test_a_cut_and_the_root_outlast_a_slider_and_are_saved(session, picture):
    session.trace(Picked(picture, PIXELS), PanelSettings())
    assert pieces(session) == 3
    session.cut(np.array([20.0, 87]))
    assert pieces(session) == 4
    session.set_root(np.array([50.0, 114]))
    session.settle()
    session.adjust(sensitivity=1.3)
    assert pieces(session) == 4
    session.curves().write("tree.swc")
    rows = np.loadtxt("tree.swc")
    assert np.linalg.norm(rows[rows[:, 6] < 0, 2:4] - [115, 50], axis=1).min() < 3
    session.undo(), session.undo()
    assert pieces(session) == 3 and session.curves().graph.root is None


@pytest.mark.parametrize(("accept", "left"), [(True, 2), (False, 3)])
def test_a_doubtful_link_is_judged(session, picture, accept, left):
    session.trace(Picked(picture, PIXELS), PanelSettings())
    session.settle()
    session.join([session.branch_at(75, 30), session.branch_at(75, 100)])
    assert pieces(session) == 2 and "little support" in session.warnings[0].message
    session.next_doubt()
    assert abs(session.curves().voxels[session.doubt] - [75, 65]).max() < 11
    session.judge(accept)
    assert pieces(session) == left and session.doubt is None
    session.undo()
    assert pieces(session) == 2 and session.doubt is not None


def test_a_stroke_on_a_wide_vessel_that_was_missed_gets_its_radius(session):
    picked = Picked(noisy(drawn([[60, 0], [60, 200]], [[0, 1]], 18.0, (120, 200)), 0.05), PIXELS)
    settings = PanelSettings(radii=(1.0, 3.0), min_length=500.0)
    session.refine(picked, settings, Marks([np.array([[63.0, 30], [58, 170]])]))
    assert session.settle().graph.radius.median() == pytest.approx(18, rel=0.1)


def test_fibres_and_the_segmentation_are_shown(session):
    image = drawn([[5, 5], [75, 75], [5, 75], [75, 5]], [[0, 1], [2, 3]], 2.5, (80, 80))
    session.trace(Picked(noisy(image), PIXELS), PanelSettings())
    colours, _ = colours_of(session.settle(), session.shown.segments, "fibre")
    assert len(np.unique(colours, axis=0)) == 2
    session.segment()
    session.settle()
    assert (session.segmentation != (image > 0.5)).sum() < 0.2 * (image > 0.5).sum()


def vessels_and_ribs(shift):
    """Thin, bright vessels in the even rows, and wide, dim ribs in the odd ones."""
    rows = 20 + shift + 28 * np.arange(8)
    image = sum(
        (0.5 if k % 2 else 1)
        * drawn([[y, 8], [y + 6, 150]], [[0, 1]], 4.0 if k % 2 else 1.5, (250, 160))
        for k, y in enumerate(rows.tolist())
    )
    return noisy(image, 0.03), rows + 3


def test_a_few_deletions_teach_the_model_for_other_images(session):
    image, rows = vessels_and_ribs(0)
    session.trace(picked := Picked(image, PIXELS), PanelSettings())
    assert pieces(session) == 8
    session.delete([session.branch_at(y, 80) for y in rows[[3, 7]]])
    assert pieces(session) == 6
    session.learn(picked)
    assert pieces(session) == 4 and max(session.distance_to(y, 80) for y in rows[::2]) < 2
    session.save_model("taught.safetensors")
    other, rows = vessels_and_ribs(7)
    for tile in (None, 128):
        table = curvnet.process_scan(
            other, model=Path("taught.safetensors"), tile=tile
        ).branch_table()
        assert sorted((table["start_y"] + table["end_y"]) / 2) == pytest.approx(rows[::2], abs=1.5)
    session.undo()
    assert pieces(session) == 6 and session.settings.model is None
