import math

import pytest
import torch

from curvnet.graph.graph import Graph


def chain(points, radius=1.0):
    return Graph.from_edges(points, torch.arange(len(points)).unfold(0, 2, 1), radius)


def arc(radius, turn, count):
    angles = torch.linspace(0, turn, count, dtype=torch.float64)
    return radius * torch.stack([angles.sin(), angles.cos()], 1)


def star(*degrees, jitter=0.0):
    """Straight arms of 20 points around (5, 7, 9), which zigzag by the jitter."""
    k, points, edges = torch.arange(1.0, 21), [torch.zeros(1, 3)], []
    for arm, angle in enumerate(map(math.radians, degrees)):
        points.append(
            torch.stack([jitter * (-1) ** k, k * math.sin(angle), k * math.cos(angle)], 1)
        )
        edges.append(torch.tensor([0, *range(20 * arm + 1, 20 * arm + 21)]).unfold(0, 2, 1))
    return Graph.from_edges(torch.cat(points) + torch.tensor([5, 7, 9]), torch.cat(edges))


@pytest.mark.parametrize("radius", [0.002, 30.0])
def test_a_half_circle_in_any_unit(radius):
    table = chain(arc(radius, math.pi, 100)).branch_table()
    assert table["length"].item() == pytest.approx(math.pi * radius, rel=1e-3)
    assert table["tortuosity"].item() == pytest.approx(math.pi / 2, rel=1e-3)
    assert table["mean_curvature"].item() == pytest.approx(1 / radius, rel=1e-2)


def test_a_ring_is_infinitely_tortuous():
    edges = torch.stack([torch.arange(60), torch.arange(60).roll(1)], 1)
    table = Graph.from_edges(arc(10, 2 * math.pi, 61)[:-1], edges).branch_table()
    assert table["tortuosity"].item() == math.inf
    assert table["mean_curvature"].item() == pytest.approx(0.1, rel=1e-2)


def test_the_mean_radius_is_weighted_by_length():
    points = torch.tensor([[0.0, 0], [0, 1], [0, 1], [0, 10]])
    table = chain(points, torch.tensor([1.0, 1, 3, 3])).branch_table()
    assert table["mean_radius"].item() == pytest.approx(2.8)
    assert table["mean_curvature"].item() == pytest.approx(0)


def test_a_fork_has_a_position_and_three_angles():
    table = star(0, 150, 220).junction_table()
    assert [table[axis].tolist() for axis in "xyz"] == [[9] * 3, [7] * 3, [5] * 3]
    assert table["branch_a"].tolist() == [0, 0, 1]
    assert table["branch_b"].tolist() == [1, 2, 2]
    assert table["angle"].tolist() == pytest.approx([150, 140, 70], abs=1e-3)


def test_angles_are_not_thrown_by_jitter():
    angles = star(0, 90, 180, 270, jitter=0.4).junction_table()["angle"]
    assert angles.tolist() == pytest.approx([90, 180, 90, 90, 180, 90], abs=6)


@pytest.mark.parametrize("count", [0, 1, 2])
def test_lone_points_give_finite_rows_and_no_junctions(count):
    graph = Graph.from_edges(torch.ones(count, 2), torch.zeros(0, 2, dtype=torch.long))
    assert all(len(c) == count and c.isfinite().all() for c in graph.branch_table().values())
    assert {len(column) for column in graph.junction_table().values()} == {0}


def test_a_stretch_must_be_positive():
    with pytest.raises(ValueError, match="positive length"):
        star(0, 90, 180).junction_table(reach=0)
