import numpy as np
import pytest
import torch

from curvnet import Graph
from curvnet.metrics import route_score


def graph(*ends, scale=1.0):
    """Straight lines, which are joined where they share an end."""
    points, edges = np.unique(
        np.array(ends, float).reshape(-1, len(ends[0][0])), axis=0, return_inverse=True
    )
    return Graph.from_edges(torch.tensor(scale * points), torch.tensor(edges).view(-1, 2), scale)


def test_a_gap_costs_the_routes_across_it():
    truth, found = np.zeros((2, 9, 101), bool)
    truth[4] = found[4] = True
    found[4, 50] = False
    # Of the pairs 30 or more apart, 71 × 72 / 2 lie on the line and 20 × 21 / 2 on each half. The
    # pixel in the gap has 21 more, on the side that is nearest to it.
    assert route_score(found, truth)[:2] == (1, pytest.approx((420 + 21) / 2556))


@pytest.mark.parametrize("scale", [1.0, 0.2])
def test_a_false_link_costs_precision_in_any_unit(scale):
    lines = [((y, a), (y, a + 40)) for y in (0, 10) for a in (0, 40)]
    truth, found = graph(*lines, scale=scale), graph(*lines, ((0, 40), (10, 40)), scale=scale)
    precision, recall, _ = route_score(found, truth, spacing=(scale, scale))
    assert recall == 1 and precision < 0.5
    assert route_score(truth, found, spacing=(scale, scale)).precision == 1


def test_a_graph_is_scored_against_a_mask_in_thick_slices():
    mask = np.zeros((40, 9, 9), bool)
    mask[:, 4, 4] = True
    assert route_score(graph(((0, 4, 4), (117, 4, 4))), mask, spacing=(3, 1, 1)).f == 1


def test_nothing_found_scores_zero_and_other_shapes_are_refused():
    assert route_score(np.zeros((50, 50)), np.eye(50)) == (0, 0, 0)
    for other in (np.eye(40), graph(((0, 0, 0), (0, 0, 50)))):
        with pytest.raises(ValueError, match="differ in shape or dimensions"):
            route_score(other, np.eye(50))


def test_a_mask_along_the_border_is_scored_while_denormals_are_flushed():
    mask = np.zeros((40, 200), bool)
    mask[0] = mask[:, 0] = True
    torch.set_flush_denormal(True)
    try:
        assert route_score(mask, mask).f == 1
    finally:
        torch.set_flush_denormal(False)
