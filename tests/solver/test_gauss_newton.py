import pytest
import torch
from torch.autograd.functional import jacobian

from curvnet import CurvatureLayer
from curvnet.energy.curvature import KINDS, Curvature, between, residuals
from curvnet.energy.potentials import expected_energy
from curvnet.energy.tangents import frame, move, through
from curvnet.kernels.components import unit
from curvnet.kernels.stages import run_eagerly, run_stages
from curvnet.solver.gauss_newton import gauss_newton_step, linearise

# Dimensions, whether tangents are planes, and the parameters of a site.
STRUCTURES = pytest.mark.parametrize(
    ("dimensions", "plane", "size"), [(2, False, 2), (3, False, 4), (3, True, 3)]
)


def normal(*shape, seed=0):
    return torch.randn(*shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def random_state(layer, evidence):
    problem = layer._problem(layer._every_pixel(evidence), evidence)
    anchor = problem.energy.anchor
    offset, axis = normal(2, len(anchor), *anchor[0].shape)
    tangents = through(anchor, tuple(0.5 * offset), unit(tuple(axis)), problem.plane)
    q = normal(*anchor[0].shape, seed=1).sigmoid() * (problem.colouring.colour >= 0)
    return problem, tangents, q.to(anchor[0].dtype)


@STRUCTURES
@pytest.mark.parametrize("kind", KINDS)
def test_the_jacobians_of_a_pair_equal_autograds(kind, dimensions, plane, size):
    term = Curvature(kind, 0.3, 0.0, 0.2)
    values = normal(2, 3, dimensions)
    ends = [through(tuple(a), tuple(o), unit(tuple(t)), plane) for a, o, t in values]

    def moved(steps):
        return [
            move(end, tuple(v[0]), tuple(s)) for end, v, s in zip(ends, values, steps, strict=True)
        ]

    def residual_values(steps):
        now = moved(steps)
        rows = torch.stack([row.value for row in residuals(term, *now)])
        if kind == "cocircular":
            return rows
        # The normals of a line in 3D may spin about it, so read the residuals in the old ones.
        old, new = (
            [torch.stack([torch.stack(n) for n in frame(x).across]) for x in xs]
            for xs in (ends, now)
        )
        return torch.cat([a @ b.T @ r for a, b, r in zip(old, new, rows.chunk(2), strict=True)])

    rows, zero = residuals(term, *ends), torch.zeros(2, size, dtype=torch.float64)
    written = torch.tensor([[row.by_first, row.by_second] for row in rows], dtype=torch.float64)
    torch.testing.assert_close(written, jacobian(residual_values, zero))
    slope = sum(2 * row.weight * row.value * by for row, by in zip(rows, written, strict=True))
    torch.testing.assert_close(slope, jacobian(lambda s: between(term, *moved(s)), zero))


@STRUCTURES
@pytest.mark.parametrize(("kind", "truncation"), [*zip(KINDS, (0.0, 0.3, 0.3), strict=True)])
def test_the_system_has_half_the_gradient_of_the_energy(
    random_evidence, kind, truncation, dimensions, plane, size
):
    layer = CurvatureLayer(
        reweighting_offset=0.0,
        curvature=kind,
        truncation=truncation,
        structure="sheet" if plane else "curve",
    )
    evidence = random_evidence(*[3] * dimensions, full=True, spacing=(2, 1, 1.5)[:dimensions])
    (pairs, _, energy, *_), tangents, q = random_state(layer, evidence)

    def total(step):
        return expected_energy(pairs, energy, move(tangents, energy.anchor, tuple(step)), q).sum()

    written = torch.stack(linearise(pairs, energy, tangents, q).gradient)
    torch.testing.assert_close(2 * written, jacobian(total, q.new_zeros(size, *q.shape)))


def test_a_whole_step_compiles_as_one_graph(random_evidence):
    (pairs, _, energy, *_), tangents, q = random_state(CurvatureLayer(), random_evidence(4, 4))
    arguments = run_eagerly, pairs, energy, tangents, q, 1.0, q.new_ones(1, 1), 2
    compiled = torch.compile(gauss_newton_step, fullgraph=True, backend="eager")
    torch.testing.assert_close(compiled(*arguments), gauss_newton_step(*arguments))


@pytest.mark.parametrize("backend", ["auto", "tensor"])
def test_the_last_step_accepts_and_rejects_like_any_other(random_evidence, backend):
    evidence = random_evidence(2, 2, batch=64)
    layer = CurvatureLayer(curvature_weight=20.0, sigma=5.0)
    (pairs, _, energy, *_), tangents, q = random_state(layer, evidence)

    def step(run, is_last):
        return gauss_newton_step(
            run, pairs, energy, tangents, q, 1e-4, q.new_ones(64, 1), 8, is_last
        )

    usual, last = (
        run_stages(backend, lambda run, _, x=x: step(run, x), q)[0] for x in (False, True)
    )
    stayed = (usual.axis[0] == tangents.axis[0]).all(1)
    assert 0 < stayed.sum() < 64
    torch.testing.assert_close(last, usual, rtol=0, atol=0)
