import itertools

import numpy as np
import pytest
import torch
from scipy import ndimage

from curvnet import synthetic, trace_mask
from curvnet.graph.masks import centre_lines as masks


def pieces_and_loops(mask):
    """The Euler number of the union of closed cubes is pieces − loops + cavities."""
    mask = ndimage.binary_fill_holes(mask) if mask.ndim == 3 else mask
    euler = 0
    for wide in itertools.product((0, 1), repeat=mask.ndim):
        cells = ndimage.maximum_filter(np.pad(mask, 1), np.add(wide, 1))
        euler += (-1) ** (mask.ndim - sum(wide)) * int(cells.sum())
    pieces = ndimage.label(mask, np.ones((3,) * mask.ndim))[1]
    return pieces, pieces - euler


def counts(graph, *names):
    return tuple(graph.summary()[name] for name in names)


@pytest.mark.parametrize("seed", range(40))
def test_random_masks_keep_their_pieces_and_loops(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    shape = rng.integers(1, 90, 2) if seed % 2 else rng.integers(1, 26, 3)
    field = ndimage.gaussian_filter(rng.normal(size=shape), rng.choice([0, 0.7, 1.5, 3]))
    mask = field > np.quantile(field, rng.uniform(0.15, 0.9))
    monkeypatch.setattr(masks, "BLOCK", dict.fromkeys((2, 3), int(rng.choice([11, 100]))))
    graph = trace_mask(mask, rng.choice([1, 1, 3], len(shape)))
    assert counts(graph, "pieces", "loops") == pieces_and_loops(mask)
    assert graph.points.isfinite().all() and (graph.radius > 0).all()
    edges = graph.edges.sort(1).values
    assert len(edges.unique(dim=0)) == len(edges) and (edges[:, 0] < edges[:, 1]).all()


@pytest.mark.parametrize("d", [2, 3])
@pytest.mark.parametrize("width", [1, 2, 3, 4, 6, 9, 14])
def test_a_bar_of_any_width_has_one_axis_in_its_middle(d, width):
    graph = trace_mask(np.pad(np.ones((width,) * (d - 1) + (70,), bool), 4))
    assert counts(graph, "branches", "ends") == (1, 2)
    assert 68 - 1.5 * width <= graph.summary()["length"] <= 70
    assert (graph.points[:, :-1] - (3.5 + width / 2)).abs().max() < 0.3


@pytest.mark.parametrize("radius", [2, 5, 11, 20])
@pytest.mark.parametrize("spacing", [(1, 1), (1, 1, 1), (3, 1, 1)])
def test_a_rough_tube_has_its_radius_and_a_sub_voxel_axis(make, radius, spacing):
    d, room = len(spacing), radius + 4.3
    start, way = np.full(d, room), np.array([0.23, 0.41, 1][-d:]) * (30 + 2 * radius)
    shape = np.ceil((way + 2 * room) / spacing).astype(int).tolist()
    tube = make.graph(make.polyline(start, start + way), radius=radius)
    share = synthetic.draw(tube, shape, spacing)[0].numpy()
    graph = trace_mask(share + np.random.default_rng(0).normal(0, 0.05, shape) > 0.5, spacing)
    assert counts(graph, "branches", "ends") == (1, 2)
    assert graph.summary()["mean_radius"] == pytest.approx(radius, rel=0.05 * min(2, spacing[0]))
    unit, offset = way / np.linalg.norm(way), graph.points.numpy() - start
    aside = np.linalg.norm(offset - np.outer(offset @ unit, unit), axis=1)
    assert aside.mean() < 0.2 * spacing[0] and aside.max() < max(1 + radius / 20, spacing[0] / 2)
    assert graph.summary()["length"] == pytest.approx(np.linalg.norm(way), abs=2 + radius / 3)


def test_a_thick_ring_and_a_close_pair():
    y, x = np.mgrid[:70, :70]
    ring = trace_mask(abs(np.hypot(y - 35.2, x - 35.3) - 16) <= 5)
    assert counts(ring, "branches", "loops") == (1, 1)
    assert ring.summary()["length"] == pytest.approx(2 * np.pi * 16, rel=0.02)
    pair = trace_mask((abs(y - x / 9 - 20) <= 3) | (abs(y - x / 9 - 28.5) <= 3))
    assert counts(pair, "pieces", "loops", "junctions") == (2, 0, 0)


def test_a_cavity_is_filled_and_an_open_pipe_is_a_loop():
    box = np.pad(np.ones((9, 9, 40), bool), 2)
    box[5:8, 5:8, 6:38] = False
    assert counts(trace_mask(box), "branches", "loops") == (1, 0)
    box[5:8, 5:8] = False
    assert counts(trace_mask(box), "pieces", "loops") == (1, 1)


def test_labels_that_touch_stay_apart():
    labels = np.zeros((30, 60), np.int64)
    labels[5:10], labels[10:15], labels[15:20] = 7, 2**40 + 1, -3
    graph = trace_mask(torch.from_numpy(labels), (2, 2))
    assert counts(graph, "pieces", "junctions") == (3, 0)
    for label, row in ((7, 7), (2**40 + 1, 12), (-3, 17)):
        assert (graph.points[graph.label == label, 0] - 2 * row).abs().max() < 0.1
    assert sorted(graph.branch_table()["label"].tolist()) == [-3, 7, 2**40 + 1]


@pytest.mark.parametrize("angles", [(10, 170), (10, 100, 190, 280)])
def test_a_soma_is_the_root(make, angles):
    fibres = make.graph(*make.star((50.3, 50.1), angles, 44), radius=1.5)
    y, x = np.mgrid[:100, :100]
    graph = trace_mask((make.image((100, 100), fibres) > 0.5) | (np.hypot(y - 50.3, x - 50.1) < 9))
    assert (graph.points[graph.root] - 50.2).abs().max() < 1 and graph.type.sum() == 1
    assert graph.degree[graph.root].tolist() == [len(angles)]


@pytest.mark.parametrize("shape", [(1, 1), (5, 7), (1, 9, 9), (4, 5, 6)])
def test_nothing_and_everything(shape):
    assert set(trace_mask(np.zeros(shape, bool)).summary().values()) == {0}
    assert counts(trace_mask(np.ones(shape, bool)), "pieces", "loops") == (1, 0)


@pytest.mark.parametrize(
    ("mask", "words"),
    [
        (np.full((4, 4), 0.5), "threshold"),
        (np.full((4, 4), np.nan), "whole numbers"),
        (np.ones((1, 1, 4, 4)), r"\(H, W\)"),
        ("mask.png", "booleans"),
    ],
)
def test_what_is_no_mask_is_refused(mask, words):
    with pytest.raises((ValueError, TypeError), match=words):
        trace_mask(mask)


@pytest.mark.parametrize(("thin", "wide"), [(1, 4), (1.5, 8), (3, 7), (4, 12), (8, 20)])
@pytest.mark.parametrize("slant", [0, 0.35])
def test_a_flat_vessel_has_one_axis_and_keeps_a_real_branch(thin, wide, slant):
    z, y, x = np.mgrid[-25:25, -40:70, :120] + np.array([0.2, 0.3, 0])[:, None, None, None]
    y = y - slant * (x - 60) / 2
    across, along = z * np.cos(slant) - y * np.sin(slant), z * np.sin(slant) + y * np.cos(slant)
    mask = np.hypot(across / thin, along / wide) < 1
    graph = trace_mask(mask)
    assert counts(graph, "branches") == (1,)
    assert graph.summary()["length"] == pytest.approx(120, abs=2 * wide)
    branch = (np.hypot(across, x - 60) < 1.5) & (along > 0) & (along < 2 * wide + 8)
    assert counts(trace_mask(mask | branch), "ends", "junctions") == (3, 1)


@pytest.mark.parametrize("size", [7, 9, 12])
def test_a_mesh_around_a_hole_is_no_soma(make, size):
    ring = make.polyline(*(60 + size * np.array([[-1, -1], [-1, 1], [1, 1], [1, -1], [-1, -1]])))
    arms = [x[size:] for x in make.star((60.2, 60.1), (5, 50, 95, 180, 230, 275), 55)]
    image = make.image((120, 120), make.graph(ring, radius=3.5), make.graph(*arms, radius=1.5))
    assert trace_mask(image > 0.5).type is None
