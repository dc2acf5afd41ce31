import math

import numpy as np
import pytest
import torch

from curvnet import Graph, io
from curvnet.io.geometry import Geometry


@pytest.fixture
def tree(make):
    """A trunk of 10, with a twig of 4 and a limb of 10 that ends in prongs of 5 and 3."""
    legs = [
        ((20, 0), (20, 10)),
        ((20, 10), (16, 10)),
        ((20, 10), (20, 20)),
        ((20, 20), (25, 20)),
        ((20, 20), (20, 23)),
    ]
    return make.graph(*(make.polyline(*leg) for leg in legs), radius=2)


def test_a_summary_counts_everything(tree, make):
    counts = {"branches": 5, "junctions": 2, "ends": 4, "pieces": 1, "loops": 0}
    assert tree.summary() == pytest.approx({"length": 32, "volume": 128, "mean_radius": 2} | counts)
    square = make.polyline((0, 0, 0), (0, 5, 0), (0, 5, 5), (0, 0, 5), (0, 0, 0))
    graph = make.graph(square, make.polyline((9, 0, 0), (9, 0, 10)), radius=2)
    assert graph.summary()["volume"] == pytest.approx(30 * math.pi * 4)
    assert (graph.summary()["pieces"], graph.summary()["loops"]) == (2, 1)
    assert sorted(graph.branch_table()["kind"].tolist()) == [2, 3]


def test_a_cone_has_its_radii_and_volume():
    points = torch.tensor([[0.0, 0, 0], [0, 0, 3], [0, 0, 6]])
    cone = Graph.from_edges(points, torch.tensor([[0, 1], [1, 2]]), torch.tensor([1.0, 2, 3]))
    table = {name: column.item() for name, column in cone.branch_table().items()}
    assert (table["min_radius"], table["max_radius"]) == (1, 3)
    assert table["volume"] == pytest.approx(math.pi * 6 / 3 * (1 + 3 + 9))


def test_a_root_orders_the_branches(tree):
    assert "parent" not in tree.branch_table()
    table = tree.rooted((21, -2)).branch_table()
    length = table["length"].tolist()
    rows = zip(
        length, *(table[x].tolist() for x in ("generation", "strahler", "kind")), strict=True
    )
    assert sorted(rows) == [(3, 2, 1, 0), (4, 1, 1, 0), (5, 2, 1, 0), (10, 0, 2, 0), (10, 1, 2, 1)]
    parents = table["generation"][table["parent"]].where(table["parent"] >= 0, -1)
    assert torch.equal(parents + 1, table["generation"])
    assert table["kind"][table["parent"][length.index(5)]] == 1


def test_a_root_within_a_branch_splits_it_and_starts_the_swc(tree, tmp_path):
    graph = tree.rooted((20, 14))
    table = graph.branch_table()
    assert sorted(table["length"][table["parent"] < 0].tolist()) == [4, 6]
    io.write_graph(tmp_path / "a.swc", graph, Geometry((30, 30)))
    rows = np.loadtxt(tmp_path / "a.swc")
    assert rows[rows[:, 6] < 0, 2:4].tolist() == [[14, 20]] and (rows[:, 6] < rows[:, 0]).all()


def test_loops_and_other_pieces_are_ordered_too(make):
    loop = make.polyline((0, 5), (4, 5), (4, 10), (0, 10))
    graph = make.graph(make.polyline((0, 0), (0, 20)), loop, make.polyline((9, 3), (9, 9)))
    rooted = graph.rooted((0, 0))
    assert rooted.points[rooted.root].tolist() == [[0, 0], [9, 3]]
    table = rooted.branch_table()
    rows = zip(table["length"].tolist(), table["generation"].tolist(), strict=True)
    assert sorted(rows) == [(5, 0), (5, 1), (6, 0), (10, 2), (13, 1)]
    assert graph.path((0, 0), (0, 20)).summary()["length"] == 20
    with pytest.raises(ValueError, match="different pieces"):
        graph.path((0, 0), (9, 9))


def test_a_path_runs_from_start_to_end(tree):
    path = tree.path((15, 10), torch.tensor([25.0, 20.2]))
    assert path.points[[0, -1]].tolist() == [[16, 10], [25, 20]]
    assert (path.summary()["length"], path.summary()["branches"]) == (19, 1)


def test_sholl_counts_crossings_even_within_one_edge(tree):
    assert tree.sholl((20, 0), [5, 10, 10.5, 15, 20.3, 22, 30]).tolist() == [1, 1, 2, 1, 2, 1, 0]
    chord = Graph.from_edges(torch.tensor([[3.0, -9], [3, 9]]), torch.tensor([[0, 1]]))
    assert chord.sholl((0, 0), [2, 5, 10]).tolist() == [0, 2, 0]


@pytest.mark.parametrize(("length", "left"), [(0, 32), (3.5, 29), (4.5, 25), (1000, 25)])
def test_pruning_takes_side_branches_and_leaves_the_trunk(tree, length, left):
    assert tree.prune(length).summary()["length"] == left


def test_filling_gives_the_tubes_voxels(make):
    tube = make.graph(make.polyline((10, 10.2, -5), (10, 10.2, 50)), radius=4)
    z, y, _ = np.indices((10, 40, 30))
    inside = np.hypot(2 * z - 10, y / 2 - 10.2) <= 4
    assert np.array_equal(tube.fill((10, 40, 30), (2, 0.5, 1)), inside)
    hair = make.graph(make.polyline((2.5, 0), (8.5, 29)), radius=0.05)
    assert hair.fill((12, 30)).any(0).all()


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda x: x.prune(-1), "length"),
        (lambda x: x.rooted((1, 2, 3)), "2 finite"),
        (lambda x: x.path((0, math.nan), (1, 1)), "start"),
        (lambda x: x.sholl((0, 0), [-1]), "radii"),
        (lambda x: x.fill((4, 4, 4)), "shape"),
    ],
)
def test_bad_arguments_are_named(tree, call, words):
    with pytest.raises(ValueError, match=words):
        call(tree)
