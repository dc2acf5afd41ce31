import itertools

import pytest
import torch

from curvnet import CurvatureLayer, Evidence
from curvnet.solver.trws import trws

EVERY_LABELLING = torch.tensor([*itertools.product([0.0, 1.0], repeat=12)], dtype=torch.float64)


def solve_and_search(seed, graph):
    """TRW-S on 12 nodes, and the true minimum."""
    random = torch.Generator().manual_seed(seed)
    if graph == "chain":
        ends, colour = (torch.arange(11), torch.arange(1, 12)), torch.arange(12) % 2
    else:
        place = torch.cartesian_prod(torch.arange(3), torch.arange(4))
        near = (place[:, None] - place).abs().amax(2) == 1
        ends, colour = near.triu().nonzero(as_tuple=True), place % 2 @ torch.tensor([2, 1])
    unary, pairwise = (torch.randn(n, generator=random).double() for n in (12, len(ends[0])))
    if graph == "submodular":
        unary, pairwise = unary + 1.5, -pairwise.abs()

    def energy(x):
        return x @ unary + (x[..., ends[0]] * x[..., ends[1]]) @ pairwise

    result = trws(unary, pairwise, ends, colour, 0 * unary, rounds=200, tolerance=1e-9)
    assert result.energy == pytest.approx(energy(result.labels).item())
    return result, energy(EVERY_LABELLING).min().item()


@pytest.mark.parametrize("graph", ["chain", "submodular"])
def test_it_finds_the_minimum_where_the_relaxation_is_tight(graph):
    for seed in range(10):
        result, minimum = solve_and_search(seed, graph)
        assert result.energy == pytest.approx(minimum)
        assert result.lower_bounds[-1] == pytest.approx(minimum, abs=1e-6)


def test_the_bound_never_falls_and_never_passes_the_minimum_of_a_frustrated_grid():
    exact = 0
    for seed in range(20):
        result, minimum = solve_and_search(seed, "frustrated")
        assert all(b >= a - 1e-9 for a, b in itertools.pairwise(result.lower_bounds))
        assert result.lower_bounds[-1] - 1e-9 <= minimum <= result.energy + 1e-9
        exact += result.energy == pytest.approx(minimum)
    assert exact >= 15


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize("shape", [(9, 11), (4, 5, 4)])
def test_algorithm_1_is_binary_and_its_energy_never_rises(random_evidence, shape, masked):
    evidence = random_evidence(*shape, batch=2, masked=masked)
    layer = CurvatureLayer(algorithm="block_coordinate", record_energy=True, backend="tensor")
    estimate = layer(evidence)
    assert estimate.q.unique().tolist() == [0, 1]
    assert (estimate.free_energy.diff() <= 1e-9).all()
    torch.testing.assert_close(estimate.free_energy[:, -1], layer.energy(evidence, estimate))


def test_only_algorithm_2_closes_a_gap_whose_tangents_start_wrong():
    unary, direction = torch.full((1, 1, 9, 25), 6.0), torch.zeros(1, 2, 9, 25)
    unary[..., 4, :], direction[:, 1] = -4.0, 1.0
    unary[..., 4, 11:14], direction[:, 0, 4, 11:14] = 0.5, 2.0
    evidence = Evidence(unary, direction)
    first, second = (
        CurvatureLayer(iterations=10, beta=0.0, algorithm=name)(evidence).q[0, 0, 4]
        for name in ("block_coordinate", "variational")
    )
    assert first.tolist() == [1] * 11 + [0] * 3 + [1] * 11
    assert (second > 0.5).all()
