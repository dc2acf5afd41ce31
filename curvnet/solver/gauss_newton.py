"""Line 4 of Algorithm 2: a damped Gauss–Newton step for the tangents (Marin et al., section 4).

Each function that `run` is given is a stage: arithmetic at every site, with sums over its
neighbours. The same stage runs on tensors, or as one fused kernel.
"""

# `torch.compile` cannot evaluate the annotations of a nested function.
from __future__ import annotations

from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from curvnet.energy.curvature import residuals
from curvnet.energy.potentials import End, Energy, excess, expected_energy
from curvnet.energy.tangents import Tangents, frame, move
from curvnet.kernels.components import (
    TINY,
    Matrix,
    Scalar,
    Vector,
    add,
    apply,
    dot,
    map_leaves,
    scale,
    subtract,
    transpose,
)
from curvnet.kernels.pairs import Pairs
from curvnet.kernels.stages import ON_TENSORS, Run, on_cpu, run_eagerly

# Added to every site's damping. Without it, the block of a site with q = 0 could not be inverted.
DAMPING_FLOOR = 1e-6

Tree = TypeVar("Tree")


class System(NamedTuple):
    """The normal equations (H + damping) x = −gradient, of half the expected energy."""

    gradient: Vector
    diagonal: Vector
    """The lower triangle of each site's own block of H, row by row."""
    coupling: Matrix
    """The block of H for each pair."""


def gauss_newton_step(
    run: Run,
    pairs: Pairs,
    energy: Energy,
    tangents: Tangents,
    q: Tensor,
    damping: Scalar,
    damping_factor: Tensor,
    inner_steps: int,
    is_last: bool = False,
) -> tuple[Tangents, Tensor]:
    """Move the tangents by one step, and undo it for each item whose energy it raises.

    `damping_factor`, shape ``(B, 1)``, multiplies `damping` for each item. The trust-region test
    updates it by comparing the actual fall in energy with the predicted one. With `is_last` no step
    follows, so the prediction, which takes a pass over all pairs, is skipped.

    Returns:
        The new tangents and the new `damping_factor`.
    """
    system, inverse, jacobi = run(_prepare, pairs, energy, tangents, q, damping, damping_factor)
    step = _solve(run, pairs, system.coupling, inverse, jacobi, inner_steps)
    trial = run(move, tangents, energy.anchor, step)
    if energy.curvature.kind == "arc":
        # Its weights change with every step, so the energies before and after do not compare.
        return trial, damping_factor
    with torch.no_grad():
        model = None if is_last else (system, step)
        falls = run(_energy_falls, pairs.for_totals(), energy, tangents, trial, q, model)
        sums = (x.sum(-1, keepdim=True) for x in (q, *falls))
        run_test = run_eagerly if on_cpu(q) else run
        accept, damping_factor = run_test(
            _trust_region_test, damping_factor, torch.finfo(q.dtype).eps, *sums
        )
    if run not in ON_TENSORS and on_cpu(accept) and accept.all():
        return trial, damping_factor
    return run(choose, accept, trial, tangents), damping_factor


def _trust_region_test(
    damping_factor: Tensor,
    eps: float,
    total_q: Tensor,
    actual: Tensor,
    predicted: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """Judge a step by its `actual` and its `predicted` fall in energy.

    Returns:
        For each item, 1 if its step is accepted and 0 if not, and its next damping factor.
    """
    # Near a minimum, rounding alone can make the energy seem to rise. That must not count, since a
    # rejected step wastes an iteration.
    noise = total_q * (1e-3 * eps)
    accept = damping_factor.clamp(max=1.0).where(actual >= -noise, 0.0)
    if predicted is None:
        return accept, damping_factor
    poor, good = actual < 0.25 * predicted - noise, actual > 0.5 * predicted
    # The factor never falls below 1. That bounds the gradients. It also keeps the factor at 1 as
    # long as steps go well, so that a tile takes the same steps as the whole image.
    relaxed = (damping_factor / 2).clamp(min=1.0).where(good, damping_factor)
    return accept, (damping_factor * 4).clamp(max=1e6).where(poor, relaxed)


def choose(flag: Tensor, yes: Tree, no: Tree) -> Tree:
    """`yes` for the items whose flag is 1, and `no` for the others."""
    return map_leaves(lambda a, b: a.where(flag > 0, b), yes, no)


def linearise(pairs: Pairs, energy: Energy, tangents: Tangents, q: Tensor) -> System:
    """The normal equations for a step from the present tangents, without the damping."""

    def visit(i: End, j: End) -> tuple[Matrix, Matrix, Matrix]:
        rows = residuals(energy.curvature, i.tangents, j.tangents)
        common = i.q * ((i.weight + j.weight) * energy.curvature_weight) * j.q
        weights = [common * row.weight for row in rows]
        values = [row.value for row in rows]

        def site_terms(jacobian: list[Vector]) -> tuple[Matrix, tuple[Vector, Vector]]:
            weighted = transpose([scale(*pair) for pair in zip(jacobian, weights, strict=True)])
            columns = transpose(jacobian)
            lower = tuple(dot(weighted[a], columns[b]) for a, b in _triangle(len(columns)))
            return weighted, (apply(weighted, values), lower)

        by_second = [row.by_second for row in rows]
        weighted, to_i = site_terms([row.by_first for row in rows])
        to_j = site_terms(by_second)[1]
        return to_i, to_j, tuple(apply(transpose(by_second), w) for w in weighted)

    (gradient, diagonal), coupling = pairs.sum(visit, End(tangents, q, energy.weight))
    slope, hessian = _linearise_misfit(energy, tangents)
    return System(
        add(gradient, scale(slope, q)), _add_diagonal(diagonal, scale(hessian, q)), coupling
    )


def _linearise_misfit(energy: Energy, tangents: Tangents) -> tuple[Vector, Vector]:
    """Half the gradient of `misfit`, and the diagonal of its Gauss–Newton matrix."""
    beyond, distance = excess(tangents.height, energy.truncation)
    by_shift = scale(tangents.height, beyond / distance * energy.stiffness)
    # Within `truncation` the distance costs nothing. Its second derivative still rises evenly from
    # 0 to its full value there, so that the step does not jump where the cost sets in.
    phase_in = (distance / (energy.truncation + 0.1 * TINY**0.5)).clamp(max=1.0)
    along, across = (apply(basis, energy.direction) for basis in frame(tangents))
    sign, aligned = (1.0, across[0]) if tangents.is_plane else (-1.0, along[0])
    by_turn = tuple(t * n * (sign * energy.beta) for t in along for n in across)
    shift_hessian = phase_in * energy.stiffness
    turn_hessian = aligned * aligned * energy.beta
    return by_shift + by_turn, (shift_hessian,) * len(by_shift) + (turn_hessian,) * len(by_turn)


def _prepare(
    pairs: Pairs,
    energy: Energy,
    tangents: Tangents,
    q: Tensor,
    damping: Scalar,
    damping_factor: Tensor,
) -> tuple[System, Vector, Vector]:
    """The system, the inverses of its damped diagonal blocks, and the Jacobi step.

    The Jacobi step is the one that each site would take if its neighbours stood still.
    """
    system = linearise(pairs, energy, tangents, q)
    size = len(system.gradient)
    # A site's terms all scale with its q, so the damping does too. With a fixed damping an unlikely
    # site would hardly move, and could not line up with its neighbours to close a gap.
    own_damping = q * (damping_factor * damping) + DAMPING_FLOOR
    damped = _add_diagonal(system.diagonal, (own_damping,) * size)
    inverse = _invert(_symmetric(damped))
    lower = tuple(inverse[a][b] for a, b in _triangle(size))
    return system, lower, tuple(-x for x in apply(inverse, system.gradient))


def _solve(
    run: Run, pairs: Pairs, coupling: Matrix, inverse: Vector, jacobi: Vector, steps: int
) -> Vector:
    """Solve inexactly by Chebyshev iteration, preconditioned by the diagonal blocks.

    Every term joins at most two sites, so the preconditioned eigenvalues lie in (0, 2], and the
    step lengths can be fixed in advance. Conjugate gradients would find them from sums over the
    whole image. Those would make distant sites affect each other, and give 0 / 0 on a flat image.
    """
    lowest = min(1.0, 3 / steps**2)
    centre, radius = (2 + lowest) / 2, (2 - lowest) / 2
    rho = radius / centre
    if steps == 1:
        return run(scale, jacobi, 1 / centre)
    # The first step is the Jacobi step times `factor`. The second step applies that factor, which
    # saves a pass over the sites.
    step, change, factor = jacobi, jacobi, 1 / centre
    for _ in range(steps - 1):
        previous, rho = rho, 1 / (2 * centre / radius - rho)
        rates, factor = (factor, factor * rho * previous, 2 * rho / radius), 1.0
        step, change = run(_chebyshev_step, pairs, coupling, inverse, jacobi, step, change, *rates)
    return step


def _chebyshev_step(
    pairs: Pairs,
    coupling: Matrix,
    inverse: Vector,
    jacobi: Vector,
    step: Vector,
    change: Vector,
    factor: float,
    momentum: float,
    rate: float,
) -> tuple[Vector, Vector]:
    from_neighbours = apply(_symmetric(inverse), _off_diagonal_product(pairs, coupling, step))
    step, from_neighbours = scale(step, factor), scale(from_neighbours, factor)
    change = add(
        scale(change, momentum), scale(subtract(subtract(jacobi, step), from_neighbours), rate)
    )
    return add(step, change), change


def _energy_falls(
    pairs: Pairs,
    energy: Energy,
    tangents: Tangents,
    trial: Tangents,
    q: Tensor,
    model: tuple[System, Vector] | None,
) -> Vector:
    """Each site's share of the fall in energy, and of the fall that a system and step predict."""
    before, after = (expected_energy(pairs, energy, state, q) for state in (tangents, trial))
    if model is None:
        return (before - after,)
    system, step = model
    own = apply(_symmetric(system.diagonal), step)
    curved = add(own, _off_diagonal_product(pairs, system.coupling, step))
    return before - after, -dot(add(scale(system.gradient, 2.0), curved), step)


def _off_diagonal_product(pairs: Pairs, coupling: Matrix, step: Vector) -> Vector:
    """The product of the off-diagonal blocks of H and a step."""

    def visit(x_i: Vector, x_j: Vector, block: Matrix) -> tuple[Vector, Vector, tuple[()]]:
        return apply(block, x_j), apply(transpose(block), x_i), ()

    return pairs.sum(visit, step, coupling)[0]


def _triangle(size: int) -> list[tuple[int, int]]:
    return [(a, b) for a in range(size) for b in range(a + 1)]


def _symmetric(lower: Vector) -> Matrix:
    size = int((2 * len(lower)) ** 0.5)
    entry = dict(zip(_triangle(size), lower, strict=True))
    return tuple(tuple(entry[max(a, b), min(a, b)] for b in range(size)) for a in range(size))


def _add_diagonal(lower: Vector, diagonal: Vector) -> Vector:
    places = zip(_triangle(len(diagonal)), lower, strict=True)
    return tuple(x + diagonal[a] if a == b else x for (a, b), x in places)


def _invert(block: Matrix) -> Matrix:
    """The inverse of each site's positive definite block."""
    if isinstance(block[0][0], Tensor) and not torch.compiler.is_exporting():
        stacked = torch.stack([x for row in block for x in row], -1).unflatten(-1, (len(block), -1))
        inverse = torch.linalg.inv_ex(stacked).inverse.movedim((-2, -1), (0, 1)).contiguous()
        return tuple(row.unbind() for row in inverse.unbind())
    # Fused kernels and ONNX have no matrix inverse, so do Gauss–Jordan elimination by hand. A
    # positive definite block needs no pivoting.
    rows = list(block)
    for k in range(len(rows)):
        pivot = 1 / rows[k][k]
        lead = tuple(pivot if b == k else x * pivot for b, x in enumerate(rows[k]))
        for a, row in enumerate(rows):
            rest = subtract(row, scale(lead, row[k]))
            rows[a] = lead if a == k else (*rest[:k], -(row[k] * pivot), *rest[k + 1 :])
    return tuple(rows)
