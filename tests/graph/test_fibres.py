import math
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
import torch

from curvnet import trace_mask
from curvnet.graph.arrays.pairing import best_pairs
from curvnet.graph.graph import Graph

# Two forks, with a stretch between them.
SHALLOW = [(0, 0), (10, 60), (10, 80), (0, 140)], [(20, 0), (10, 60)], [(10, 80), (20, 140)]
# The two arms bend alike.
FORK = [(0, 0), (0, 60)], [(0, 60), (20, 120)], [(0, 60), (-20, 120)]


def drawn(*lines):
    """A graph through these corners, with a point for each pixel. Equal positions are one point."""
    number, edges = {}, []
    for a, b in (pair for line in lines for pair in pairwise(line)):
        places = np.linspace(a, b, round(math.dist(a, b)) + 1).round(6)
        edges += pairwise([number.setdefault(tuple(x), len(number)) for x in places])
    return Graph.from_edges(torch.tensor(list(number)), torch.tensor(edges), 1.5)


def ends(graph, unit=1):
    places = ((graph.points[x[[0, -1]]] / unit).round().tolist() for x in graph.fibres())
    return sorted(tuple(sorted(map(tuple, x))) for x in places)


@pytest.mark.parametrize("unit", [1, 1e-3, 250])
def test_two_fibres_share_the_stretch_of_a_shallow_crossing_in_any_unit(unit):
    graph = drawn(*SHALLOW)
    graph = replace(graph, points=graph.points * unit, radius=graph.radius * unit)
    assert ends(graph, unit) == [((0, 0), (20, 140)), ((0, 140), (20, 0))]
    first, second = graph.fibres()
    assert len(set(first.tolist()) & set(second.tolist())) == 21
    edges = {frozenset(x) for x in graph.edges.tolist()}
    assert {frozenset(x) for line in (first, second) for x in pairwise(line.tolist())} == edges


def test_three_fibres_cross_in_a_volume_even_at_a_root():
    tips = (40, 0, 0), (0, 40, 0), (10, 20, 40)
    lines = [(tuple(-x for x in tip), (0, 0, 0), tip) for tip in tips]
    graph = drawn(*lines)
    assert ends(graph) == ends(graph.rooted((0, 0, 0))) == sorted(x[::2] for x in lines)


@pytest.mark.parametrize("field", ["radius", "intensity"])
@pytest.mark.parametrize("side", [-1, 1])
def test_where_the_bend_cannot_tell_a_fibre_keeps_its_looks(field, side):
    graph = drawn(*FORK)
    graph = replace(graph, **{field: torch.where(side * graph.points[:, 0] < 0, 1.0, 2.0)})
    assert set(ends(graph)) == {
        tuple(sorted(x)) for x in (((0, 0), (20 * side, 120)), ((0, 60), (-20 * side, 120)))
    }


def test_fibres_that_meet_at_a_sharp_corner_are_two():
    assert ends(drawn([(0, 0), (0, 60), (50, 30)])) == [((0, 0), (0, 60)), ((0, 60), (50, 30))]


def test_a_fibre_runs_only_along_edges():
    broken = drawn([(0, 0), (0, 60)], [(0, 66), (0, 130)])
    assert ends(broken) == [((0, 0), (0, 60)), ((0, 66), (0, 130))]


def test_a_stub_is_left_out_but_no_side_branch_or_piece():
    trunk, stub, side = (
        [(0, 0), (0, 40), (0, 80), (0, 120)],
        [(0, 40), (4, 40)],
        [(0, 80), (20, 80)],
    )
    graph = drawn(trunk, stub, side, [(50, 0), (50, 2)])
    assert ends(graph) == [((0, 0), (0, 120)), ((0, 80), (20, 80)), ((50, 0), (50, 2))]


def test_a_honeycomb_of_short_branches_does_not_vanish():
    zigzags = [[(6 * row + 2 * ((row + k) % 2), 3 * k) for k in range(21)] for row in range(10)]
    rungs = [x for a, b in pairwise(zigzags) for x in zip(a, b, strict=True) if math.dist(*x) < 5]
    graph = drawn(*zigzags, *rungs)
    on_fibres = graph.points[torch.cat(graph.fibres())]
    assert torch.cdist(graph.points, on_fibres).min(1).values.max() < 12


def test_a_ring_stays_closed_where_a_line_crosses_it():
    y, x = np.mgrid[-60:61, -60:61]
    ring = abs(np.hypot(y, x) - 35) < 2
    for mask, lengths in ((ring, [70 * math.pi]), (ring | (abs(y) < 2), [120, 70 * math.pi])):
        graph = trace_mask(torch.from_numpy(mask))
        fibres = sorted(graph.fibres(), key=len)
        found = [graph.points[x].diff(dim=0).norm(dim=1).sum() for x in fibres]
        assert found == pytest.approx(lengths, rel=0.03) and fibres[-1][0] == fibres[-1][-1]


def test_lone_points_are_fibres_and_an_empty_graph_has_none():
    points, edges = torch.tensor([[0.0, 12], [0, 0], [0, 10]]), torch.tensor([[1, 2]])
    assert Graph.from_edges(points[:0], edges[:0]).fibres() == []
    assert [x.tolist() for x in Graph.from_edges(points, edges[:0]).fibres()] == [[0], [1], [2]]
    assert [x.tolist() for x in Graph.from_edges(points, edges).fibres()] == [[1, 2], [0]]


def test_a_grid_of_more_ends_than_one_block_holds_gives_its_lines():
    places = range(0, 400, 20)
    rows = [[(y, x) for x in places] for y in places[1:-1]]
    lines = rows + [[x[::-1] for x in row] for row in rows]
    assert ends(drawn(*lines)) == sorted((x[0], x[-1]) for x in lines)


def test_pairing_beats_the_greedy_choice_and_takes_one_side_of_a_triangle():
    pairs = np.array([[0, 1], [1, 2], [2, 3], [4, 5], [5, 6], [6, 4], [7, 8]])
    chosen = best_pairs(pairs, np.array([2, 3, 2, 1, 1.1, 1, -1]), np.zeros((9, 2)))
    assert np.flatnonzero(chosen).tolist() == [0, 2, 4]
