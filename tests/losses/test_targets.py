import numpy as np
import pytest
import torch

from curvnet import synthetic
from curvnet.graph.graph import Graph
from curvnet.labels.targets import Targets


def segment(*ends, radius=1.0):
    return Graph.from_edges(torch.tensor(ends), torch.tensor([[0, 1]]), radius)


def test_a_line_between_two_rows():
    targets = Targets.from_graph(segment([4.25, 0], [4.25, 19], radius=2.0), (10, 20))
    assert targets.presence[0, 2:8, 9].tolist() == [0, 0.5, 1, 1, 0, 0]
    assert targets.offset[:, 5, 9].tolist() == [-0.75, 0]
    assert targets.tangent[:, 5, 9].abs().tolist() == [0, 1]
    assert targets.radius[0, 4, 9] == 2 and targets.weight.all()


def test_lengths_count_voxels_and_radii_the_finest_spacing():
    graph = segment([0.0, 2, 0], [16, 2, 4], radius=1.5)
    targets = Targets.from_graph(graph, (9, 9, 9), spacing=(2, 0.5, 0.5))
    assert targets.offset[:, 4, 5, 4].tolist() == pytest.approx([0, -1, 0], abs=1e-6)
    assert targets.tangent[:, 4, 4, 4].tolist() == pytest.approx([0.5**0.5, 0, 0.5**0.5])
    assert targets.radius[0, 4, 4, 4] == 3


def test_an_swc_file_gives_x_first(tmp_path):
    (tmp_path / "a.swc").write_text("1 0 0 2 5 1 -1\n2 0 9 2 5 1 1\n")
    assert Targets.from_swc(tmp_path / "a.swc", (8, 8, 10)).presence[0, 5, 2].eq(1).all()


def test_a_filled_bar_gives_its_axis_and_half_its_width():
    mask = np.zeros((15, 40), bool)
    mask[5:10] = True
    targets = Targets.from_mask(mask)
    assert targets.presence[0, :, 20].argmax() == 7
    assert targets.radius[0, 7, 20] == pytest.approx(2.5, abs=0.25)


@pytest.mark.parametrize("width", [1, 2, 3, 4])
def test_a_bar_of_any_width_in_a_volume_keeps_an_axis(width):
    mask = np.zeros((12, 12, 30), bool)
    mask[4 : 4 + width, 4 : 4 + width, 2:28] = True
    assert Targets.from_mask(mask).presence[0, :, :, 8:22].amax((0, 1)).eq(1).all()


def test_the_staircase_of_a_drawn_circle_is_undone():
    ring = synthetic.disc((50, 50), 20.5, centre=(25, 25)) - synthetic.disc(
        (50, 50), 19.5, centre=(25, 25)
    )
    targets = Targets.from_boundaries(ring[0] > 0.4)
    on = targets.presence[0] == 1
    points = on.nonzero() + targets.offset[:, on].T - 25
    assert (points.norm(dim=1) - 20).abs().mean() < 0.2
    assert ((points / 20) * targets.tangent[:, on].T).sum(1).abs().mean() < 0.1
    assert not targets.radius.any()


def test_nothing_labelled_gives_no_presence():
    outside = Targets.from_graph(segment([50.0, 50], [60, 60]), (8, 8))
    for targets in (Targets.from_mask(np.zeros((8, 8))), outside):
        assert not targets.presence.any() and targets.offset.abs().amax(0).min() > 0.5


def test_ignored_pixels_have_no_weight_and_wrong_shapes_are_named():
    assert Targets.from_mask(np.eye(4), ignore=255 * np.eye(4)).weight.sum() == 12
    with pytest.raises(ValueError, match="ignore has shape"):
        Targets.from_mask(np.eye(4), ignore=np.eye(5))
    with pytest.raises(ValueError, match="mask has shape"):
        Targets.from_mask(np.zeros(4))
