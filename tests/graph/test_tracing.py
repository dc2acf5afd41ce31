import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import curvnet
from curvnet import Estimate, Graph, metrics, synthetic
from curvnet.fields import pixel_centres


def estimate_of(on, tangent=(0.0, 1.0)):
    """Certain sites at the centres of the pixels that are on."""
    q = on.float()[None, None]
    along = torch.tensor(tangent).view(1, -1, *[1] * on.ndim).expand(1, -1, *on.shape)
    return Estimate(q, along.clone(), pixel_centres(q, None))


def found(points, edges, shape, radius=1.5, **options):
    truth = Graph.from_edges(torch.as_tensor(points).float(), torch.as_tensor(edges), radius)
    return curvnet.trace(curvnet.VesselDetector()(synthetic.draw(truth, shape)[None]), **options)[0]


def loops(graph):
    return len(graph.edges) - len(graph.points) + metrics.count_pieces(graph)


@pytest.mark.parametrize("count", [0, 1, 2])
def test_no_one_or_two_points_are_fine(count):
    on = torch.zeros(6, 6, dtype=torch.bool)
    on[2, 2 : 2 + count] = True
    assert len(curvnet.trace(estimate_of(on))[0].points) == 0
    graph = curvnet.trace(estimate_of(on), min_length=0)[0]
    assert (graph.points.shape, graph.edges.shape) == ((count, 2), (count // 2, 2))


def test_many_sites_on_one_axis_become_one_ordered_polyline():
    on = torch.zeros(9, 30, dtype=torch.bool)
    on[3:6] = True
    estimate = estimate_of(on)
    estimate.point[:, 0] = 4.25
    graph = curvnet.trace(estimate)[0]
    (line,) = graph.polylines()
    assert graph.points[line, 1].diff().abs().tolist() == [1.0] * 29
    assert graph.points[:, 0].tolist() == [4.25] * 30


def test_a_short_gap_is_bridged_but_a_long_one_and_a_parallel_line_are_not():
    on = torch.zeros(12, 60, dtype=torch.bool)
    on[3, :15] = on[3, 17:35] = on[3, 45:] = on[5, :35] = True
    assert metrics.count_pieces(curvnet.trace(estimate_of(on))[0]) == 3
    assert metrics.count_pieces(curvnet.trace(estimate_of(on), max_gap=0)[0]) == 4
    assert metrics.count_pieces(curvnet.trace(estimate_of(on[:4]), max_gap=12)[0]) == 1


def test_a_short_spur_is_pruned():
    on = torch.zeros(9, 30, dtype=torch.bool)
    on[4] = on[5, 15] = True
    estimate = estimate_of(on)
    estimate.tangent[0, :, 5, 15] = torch.tensor([1.0, 0.0])
    assert curvnet.trace(estimate)[0].degree.max() == 2


@pytest.mark.parametrize("dimensions", [2, 3])
def test_a_ring_stays_closed_unless_trees_are_asked_for(dimensions):
    angle = torch.arange(60) * torch.pi / 30
    ring = torch.stack([20 + 5 * angle.sin(), 20 + 12 * angle.sin(), 20 + 13 * angle.cos()], 1)
    drawing = ring[:, -dimensions:], [[k, (k + 1) % 60] for k in range(60)], (40,) * dimensions
    assert (found(*drawing).degree == 2).all()
    tree = found(*drawing, trees=True)
    assert (loops(tree), metrics.count_pieces(tree)) == (0, 1)


@pytest.mark.parametrize("dimensions", [2, 3])
def test_a_fork_is_one_junction_with_the_right_angles(dimensions):
    points = torch.tensor([[20, 24, 24], [20, 24, 2], [20, 42, 42], [20, 6, 42]])[:, -dimensions:]
    graph = found(points, [[0, 1], [0, 2], [0, 3]], (40, 48, 48)[-dimensions:])
    assert sorted(graph.degree[graph.degree != 2].tolist()) == [1, 1, 1, 3]
    assert (graph.points[graph.degree == 3] - points[0]).norm() < 1
    assert sorted(graph.junction_table()["angle"].tolist()) == pytest.approx([90, 135, 135], abs=8)


@pytest.mark.parametrize("other", [[[2, 32], [62, 32]], [[4, 16], [60, 48]]])
def test_two_lines_that_cross_can_be_followed_through(other):
    graph = found([[32, 2], [32, 62], *other], [[0, 1], [2, 3]], (64, 64))
    lines = graph.polylines(through_crossings=True)
    assert len(lines) == 2
    assert all((graph.points[x[0]] - graph.points[x[-1]]).norm() > 55 for x in lines)


def test_a_network_keeps_its_loops():
    ends = [[[k, 2], [k, 70]] for k in (16, 36, 56)] + [[[2, k], [70, k]] for k in (16, 36, 56)]
    graph = found(torch.tensor(ends).flatten(0, 1), torch.arange(12).view(6, 2), (72, 72))
    assert (loops(graph), metrics.count_pieces(graph)) == (4, 1)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    st.integers(0, 10**6), st.sampled_from([(14, 15), (6, 7, 8)]), st.floats(0.05, 1), st.booleans()
)
def test_any_estimate_gives_a_simple_finite_graph(seed, shape, threshold, trees):
    torch.manual_seed(seed)
    q, vectors = torch.rand(1, 1, *shape), torch.randn(2, 1, len(shape), *shape)
    tangent = vectors[0] / vectors[0].norm(dim=1, keepdim=True)
    point = pixel_centres(q, None) + 0.3 * vectors[1]
    estimate = Estimate(q, tangent, point, radius=3 * torch.rand_like(q))
    graph = curvnet.trace(estimate, threshold=threshold, trees=trees)[0]
    assert graph.points.isfinite().all()
    assert (graph.edges[:, 0] != graph.edges[:, 1]).all()
    assert len(graph.edges.sort(1).values.unique(dim=0)) == len(graph.edges)
    assert not trees or loops(graph) == 0
