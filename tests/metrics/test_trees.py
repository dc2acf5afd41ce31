import math

import pytest
import torch

from curvnet.graph.graph import Graph
from curvnet.metrics import count_pieces, junction_score, radius_error, tree_score

EMPTY = Graph.from_edges(torch.zeros(0, 3), torch.zeros(0, 2, dtype=torch.long))


def line(length, *, shift=0.0, points=2, radius=1.0):
    positions = torch.full((points, 3), shift) * torch.tensor([1, 0, 0])
    positions[:, 2] = torch.linspace(0, length, points)
    return Graph.from_edges(positions, torch.arange(points).unfold(0, 2, 1), radius)


def fork(*degrees, shift=0.0):
    tips = [(shift, 20 * math.sin(a), 20 * math.cos(a)) for a in map(math.radians, degrees)]
    edges = torch.tensor([(0, k + 1) for k in range(len(tips))])
    return Graph.from_edges(torch.tensor([(shift, 0, 0), *tips]), edges)


def test_a_parallel_line_is_off_by_its_shift_however_it_is_sampled():
    assert tree_score(line(50, shift=0.7, points=999), line(50)) == pytest.approx((1, 1, 1, 0.7))
    assert tree_score(line(50, shift=1.6), line(50)).f == 0


def test_half_a_line_has_half_the_recall_plus_the_tolerance():
    score = tree_score(line(50), line(100))
    assert (score.precision, score.recall) == pytest.approx((1, 0.515))


def test_a_turned_branch_changes_two_of_three_angles():
    score = junction_score(fork(249, 0, 120, shift=1.0), fork(0, 120, 240))
    assert score == pytest.approx((1, 1, 1, 6), abs=1e-3)
    assert junction_score(fork(0, 120, 240, shift=2.0), fork(0, 120, 240)).f == 0


def test_a_doubled_junction_is_matched_once():
    a, b = fork(0, 120, 240), fork(10, 100, 200, shift=1.0)
    both = Graph.from_edges(torch.cat([b.points, a.points]), torch.cat([b.edges, a.edges + 4]))
    assert junction_score(both, a) == pytest.approx((2 / 3, 0.5, 1, 0))
    assert count_pieces(both) == 2


def test_the_radius_error_is_relative_and_skips_thin_vessels():
    assert radius_error(line(9, radius=2.5), line(9, radius=2.0)) == pytest.approx(0.25)
    assert math.isnan(radius_error(line(9), line(9, radius=0.5)))


@pytest.mark.parametrize("pair", [(EMPTY, fork(0, 90, 180)), (fork(0, 90, 180), EMPTY)])
def test_an_empty_graph_scores_zero(pair):
    assert tree_score(*pair).f == junction_score(*pair).f == count_pieces(EMPTY) == 0
    assert math.isnan(radius_error(*pair))


def test_graphs_of_different_dimensions_are_refused():
    with pytest.raises(ValueError, match="two in 2D or two in 3D"):
        tree_score(Graph.from_edges(torch.zeros(0, 2), EMPTY.edges), line(3))
