import math
from dataclasses import replace

import pytest
import torch

from curvnet.graph.graph import Graph


def make(points, edges):
    return Graph.from_edges(
        torch.tensor(points, dtype=torch.float32).reshape(-1, 2),
        torch.tensor(edges, dtype=torch.long).reshape(-1, 2),
    )


def curves(graph, **options):
    lines = [line.tolist() for line in graph.polylines(**options)]
    return sorted(min(line, line[::-1]) for line in lines)


def test_a_shuffled_chain_is_one_ordered_polyline():
    chain = make([(0, 2), (0, 0), (0, 3), (0, 1)], [(0, 2), (3, 1), (0, 3)])
    assert curves(chain) == [[1, 3, 0, 2]]
    assert chain.tangent.abs().tolist() == [[0, 1]] * 4


def test_a_fork_has_three_branches_and_a_lone_point_is_its_own():
    points = [(0, 0), (0, 1), (1, 2), (-1, 2), (2, 3), (9, 9)]
    fork = make(points, [(0, 1), (1, 2), (1, 3), (2, 4)])
    assert curves(fork) == [[0, 1], [1, 2, 4], [1, 3], [5]]
    assert fork.degree.tolist() == [1, 3, 2, 1, 1, 0]


def test_a_ring_repeats_its_first_point():
    ring = make([(0, 0), (0, 1), (1, 1), (1, 0)], [(0, 1), (2, 1), (2, 3), (0, 3)])
    assert curves(ring) == [[0, 1, 2, 3, 0]]


def test_crossing_lines_can_be_followed_through():
    points = [(0, 0), (1, 3), (-1, 3), (-1, -3), (1, -3)]
    cross = make(points, [(0, 1), (0, 2), (3, 0), (0, 4)])
    assert len(cross.polylines()) == 4
    assert curves(cross, through_crossings=True) == [[1, 0, 3], [2, 0, 4]]


def test_a_figure_of_eight_is_two_loops_or_one_ring():
    turns = [k * math.pi / 20 for k in range(40) if k != 20]
    order = [*range(20), 0, *range(20, 39), 0]
    edges = [order[k : k + 2] for k in range(40)]
    eight = make([(math.sin(2 * t) / 2, math.sin(t)) for t in turns], edges)
    assert [len(line) for line in eight.polylines()] == [21, 21]
    assert curves(eight, through_crossings=True) == [order]


def test_the_spanning_forest_drops_the_longest_edge_and_keeps_one_of_no_length():
    points = [(0, 0), (0, 3), (4, 0), (7, 7), (7, 7)]
    graph = make(points, [(0, 1), (1, 0), (0, 1), (1, 2), (2, 0), (3, 4), (3, 3)])
    assert sorted(graph.spanning_forest().edges.tolist()) == [[0, 1], [0, 2], [3, 4]]
    assert graph.tangent.norm(dim=1).tolist() == pytest.approx([1] * 5)


def test_an_empty_graph_works():
    empty = make([], [])
    assert empty.polylines() == empty.polylines(through_crossings=True) == []
    assert empty.spanning_forest().edges.shape == (0, 2)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"edges": torch.tensor([[0, 2]])}, "indices into points"),
        ({"edges": torch.zeros(1, 2)}, "torch.long"),
        ({"points": torch.zeros(2, 4)}, r"\(N, 3\)"),
        ({"radius": torch.zeros(3)}, r"pass \(2,\)"),
    ],
)
def test_mismatched_fields_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        replace(make([(0, 0), (1, 1)], [(0, 1)]), **change)


def test_from_edges_names_what_is_wrong():
    points, edges = torch.tensor([[0.0, 0], [0, 5]]), torch.tensor([[0, 1]])
    with pytest.raises(TypeError, match="edges is a list: pass a tensor"):
        Graph.from_edges(points, [[0, 1]])
    with pytest.raises(ValueError, match="radius is -1"):
        Graph.from_edges(points, edges, -1)
