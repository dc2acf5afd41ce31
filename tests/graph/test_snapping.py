from dataclasses import replace

import numpy as np
import pytest
import torch

from curvnet import Graph, metrics
from curvnet.graph.editing import evenly, link_lengths
from curvnet.graph.topology.grouping import Points
from curvnet.labels.snapping import snapped


def sites_on(graph):
    """What a perfect detector would find."""
    fields = graph.points, graph.tangent, graph.q, graph.radius
    return Points(*(x.double().numpy() for x in fields))


def topology(graph):
    return [graph.summary()[x] for x in ("branches", "junctions", "ends", "pieces", "loops")]


def sparse(points, edges):
    return Graph.from_edges(torch.tensor(points, dtype=torch.double), torch.tensor(edges))


def test_resampling_keeps_rings_twins_lone_points_and_length():
    points = [(0, 0), (0, 10), (0, 20), (0.3, 20.3), (0, 20.6), (9, 9), (5, 0), (5, 0.4), (5.4, 0)]
    points += [(0, 30)]
    edges = [(0, 1), (1, 2), (2, 3), (3, 4), (2, 4), (4, 9), (6, 7), (7, 8), (8, 6)]
    before = sparse(points, edges)
    after = evenly(before, 1.0)
    assert topology(after) == topology(before)
    assert len(after.edges.sort(1).values.unique(dim=0)) == len(after.edges)
    assert link_lengths(after).max() < 1.1
    assert link_lengths(after).sum() == pytest.approx(link_lengths(before).sum(), abs=0.5)


@pytest.mark.parametrize("dimensions", [2, 3])
def test_a_fork_clicked_four_pixels_off_lands_on_the_truth(make, dimensions):
    centre = np.array((20, 40, 40))[-dimensions:]
    arms = make.star(centre, (180, 35, -35), 30)
    offs = np.array([(1, 3, -2), (-2, 4, 0), (2, -3, 2), (0, 3, 2)])[:, -dimensions:]
    clicks = np.array([centre, *(arm[-1] for arm in arms)]) + offs
    rough, truth = sparse(clicks, [(0, 1), (0, 2), (0, 3)]), make.graph(*arms)
    graph = snapped(rough, sites_on(truth), (1.0,) * dimensions).graph
    score = metrics.tree_score(graph, truth)
    assert topology(graph) == topology(rough) and score.f > 0.98 and score.distance < 0.15
    assert np.linalg.norm(graph.points[graph.degree == 3][0].numpy() - centre) < 0.5


def test_two_neighbours_that_are_both_off_keep_their_own_vessels(make):
    def lines(*rows):
        return make.graph(*(make.polyline((y, 0), (y, 50)) for y in rows))

    # The first lies as near to the second's vessel as to its own.
    graph = snapped(lines(12.5, 17.5), sites_on(lines(10, 15)), (1.0, 1.0)).graph
    rows = sorted(graph.points[line, 0].mean().item() for line in graph.polylines())
    assert rows == pytest.approx([10, 15], abs=0.1)


def test_no_point_moves_beyond_the_reach_and_the_way_is_reported(make):
    truth, rough = (make.graph(make.polyline((y, 0), (y, 40))) for y in (10, 11.8))
    free, held = (snapped(rough, sites_on(truth), (1.0, 1.0), reach) for reach in (4, 1))
    assert free.moved == pytest.approx(1.8, abs=0.05) and not free.at_limit.any()
    assert held.moved == pytest.approx(1, abs=0.01) and held.at_limit.all()


def test_a_stretch_without_a_vessel_is_marked_and_follows_its_neighbours(make):
    seen = make.graph(make.polyline((10, 0), (10, 30)), make.polyline((10, 50), (10, 80)))
    graph = snapped(sparse([(12, 0), (12, 80)], [(0, 1)]), sites_on(seen), (1.0, 1.0)).graph
    y, x = graph.points.T
    assert (graph.q[(x - 40).abs() < 8] < 0.5).all() and (graph.q[(x - 40).abs() > 12] > 0.5).all()
    assert (y - 10).abs().max() < 0.3


def test_without_any_site_a_tracing_stays_and_has_no_support(make):
    rough = make.graph(make.polyline((5, 2), (9, 30)))
    result = snapped(rough, sites_on(rough).select(np.zeros(0, int)), (1.0, 1.0))
    assert result.moved.max() < 0.15 and not result.graph.q.any()


def test_a_shaky_hand_adds_no_length(make):
    truth = make.graph(make.polyline((20, 0), (20, 100)))
    shake = torch.from_numpy(np.random.default_rng(0).normal(0, 1.0, (101, 1))) * torch.tensor(
        [1, 0]
    )
    graph = snapped(replace(truth, points=truth.points + shake), sites_on(truth), (1.0, 1.0)).graph
    assert graph.summary()["length"] == pytest.approx(100, rel=0.01)


def test_a_soma_of_three_points_stays_and_types_keep_their_places(make):
    points = [(10, 0), (6, 0), (14, 0), (12, 5), (12, 30), (12, 31), (12, 60)]
    rough = sparse(points, [(0, 1), (0, 2), (0, 3), (3, 4), (4, 5), (5, 6)])
    types, radius = torch.tensor([1, 1, 1, 3, 3, 2, 2]), torch.tensor([4.0] * 3 + [1] * 4).double()
    rough = replace(rough, type=types, radius=radius, root=torch.arange(7) == 0)
    graph = snapped(rough, sites_on(make.graph(make.polyline((10, 5), (10, 60)))), (1.0, 1.0)).graph
    is_soma = graph.type == 1
    assert (
        torch.equal(graph.points[is_soma], rough.points[:3]) and (graph.radius[is_soma] == 4).all()
    )
    assert graph.points[graph.root].tolist() == [[10, 0]] and topology(graph) == topology(rough)
    y, x = graph.points[~is_soma].T
    assert (y - 10).abs().max() < 0.1
    assert graph.type[~is_soma].tolist() == torch.where(x < 30.5, 3, 2).tolist()
