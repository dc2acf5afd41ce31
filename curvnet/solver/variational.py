"""Algorithm 2: block-coordinate descent for variational inference (Marin et al., section 3).

Algorithm 1 is the same loop with q held to 0 and 1, and TRW-S in place of the mean field.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from curvnet.energy.curvature import Curvature
from curvnet.energy.potentials import Energy, entropy, expected_energy
from curvnet.energy.tangents import Tangents, through
from curvnet.kernels.components import Scalar, Vector, scale, unit
from curvnet.kernels.pairs import Pairs
from curvnet.kernels.stages import Run, run_stage, run_stages
from curvnet.solver.block_coordinate import label_items
from curvnet.solver.gauss_newton import choose, gauss_newton_step
from curvnet.solver.mean_field import Colouring, initial_q, mean_field_sweeps

ALGORITHMS = ("variational", "block_coordinate")


class Problem(NamedTuple):
    pairs: Pairs
    colouring: Colouring
    energy: Energy
    damping: Scalar
    plane: bool
    start: Vector | None = None
    """The vector from each anchor to a point of its starting tangent. None starts at the anchor."""
    ramp: tuple[tuple[Curvature, float], ...] = ()
    """The curvature term and its weight in each iteration, in place of the energy's."""


@dataclass(frozen=True)
class Schedule:
    """The solver's settings, such as how long it runs. `CurvatureLayer` explains each field."""

    iterations: int
    inner_steps: int
    sweeps: int
    tolerance: float | None = None
    record_energy: bool = False
    backward_iterations: int | None = None
    checkpoint: bool = False
    backend: str = "auto"
    algorithm: str = "variational"


class State(NamedTuple):
    tangents: Tangents
    q: Tensor
    damping_factor: Tensor


class Solution(NamedTuple):
    tangents: Tangents
    q: Tensor
    free_energy: Tensor | None


def solve(problem: Problem, schedule: Schedule, fixed_q: Tensor | None = None) -> Solution:
    """Lower the free energy, starting from tangents along the evidence's directions g_i."""
    pairs, colouring, steps = problem.pairs, problem.colouring, schedule.inner_steps
    sweeps = schedule.sweeps if fixed_q is None and schedule.algorithm == "variational" else 0

    def iterate(run: Run, energy: Energy, state: State, damping: Scalar, is_last: bool) -> State:
        tangents, q, damping_factor = state
        tangents, damping_factor = gauss_newton_step(
            run, pairs, energy, tangents, q, damping, damping_factor, steps, is_last
        )
        q = mean_field_sweeps(run, pairs, energy, tangents, q, colouring, sweeps)
        return State(tangents, q, damping_factor)

    descent = _Descent(problem, schedule, fixed_q)
    for iteration in range(schedule.iterations):
        descent.advance(iterate, iteration)
        if descent.has_converged():
            break
    return descent.solution()


class _Descent:
    """The state of one `solve` and its bookkeeping. Making one sets the starting L and Q."""

    def __init__(self, problem: Problem, schedule: Schedule, fixed_q: Tensor | None) -> None:
        self.problem, self.schedule = problem, schedule
        is_binary = schedule.algorithm == "block_coordinate"
        self.uses_trws = is_binary and fixed_q is None and schedule.sweeps > 0
        self.first_with_gradients = 0
        if schedule.backward_iterations is not None and schedule.tolerance is None:
            self.first_with_gradients = schedule.iterations - schedule.backward_iterations
        self.energies: list[Tensor] = []
        with self._gradients_in(iteration=0):
            given = problem.energy, problem.colouring.colour, problem.plane, problem.start
            tangents, q = run_stage(_start, *given, backend=schedule.backend)
            q = (q > 0.5).to(q.dtype) if is_binary else q
            self.state = State(
                tangents, q if fixed_q is None else fixed_q, torch.ones_like(q[:, :1])
            )
            self._record_energy()
        self.moving = self.state.damping_factor  # 1 for each item until it has converged.

    def advance(self, iterate: Callable[..., State], iteration: int) -> None:
        before = self.state
        with self._gradients_in(iteration):
            self.state = self._run(iterate, iteration)
            if self.schedule.tolerance is not None:
                # An item that has converged keeps its state while the others go on, so that its
                # result does not depend on the rest of the batch.
                self.state = choose(self.moving, self.state, before)
            self._record_energy()
        if self.schedule.tolerance is not None:
            previous, now = (x[:, None] for x in self.energies[-2:])
            settled = previous - now <= self.schedule.tolerance * now.abs()
            # If the damping has just risen, a small fall means a poor step and not convergence.
            was_poor = self.state.damping_factor > before.damping_factor
            self.moving = self.moving.where(~settled | was_poor, 0.0)

    def has_converged(self) -> bool:
        return self.schedule.tolerance is not None and not self.moving.any()

    def solution(self) -> Solution:
        recorded = torch.stack(self.energies, 1) if self.schedule.record_energy else None
        return Solution(self.state.tangents, self.state.q, recorded)

    def _run(self, iterate: Callable[..., State], iteration: int) -> State:
        """One iteration as one operation of autograd, followed by TRW-S in Algorithm 1."""
        problem, schedule, energy = self.problem, self.schedule, self.problem.energy
        if problem.ramp:
            curvature, weight = problem.ramp[iteration]
            energy = energy._replace(curvature=curvature, curvature_weight=weight)
        given = energy, self.state, problem.damping, iteration == schedule.iterations - 1
        if schedule.checkpoint and torch.is_grad_enabled():
            state = checkpoint(run_stages, schedule.backend, iterate, *given, use_reentrant=False)
        else:
            state = run_stages(schedule.backend, iterate, *given)
        if not self.uses_trws or not len(state.q):
            return state
        items = label_items(
            problem.pairs, energy, state.tangents, state.q, problem.colouring.colour
        )
        return state._replace(q=torch.stack([item.labels for item in items]))

    def _gradients_in(self, iteration: int) -> torch.set_grad_enabled:
        is_late = iteration >= self.first_with_gradients
        return torch.set_grad_enabled(torch.is_grad_enabled() and is_late)

    def _record_energy(self) -> None:
        """Note each item's free energy, which is −𝓛(Q, L) up to a constant, if it is needed."""
        if self.schedule.record_energy or self.schedule.tolerance is not None:
            given = self.problem.pairs, self.problem.energy, self.state.tangents, self.state.q
            expected = run_stage(expected_energy, *given, backend=self.schedule.backend)
            self.energies.append((expected - entropy(self.state.q)).sum(-1))


def _start(
    energy: Energy, colour: Tensor, plane: bool, start: Vector | None
) -> tuple[Tangents, Tensor]:
    axis = unit(energy.direction)
    tangents = through(energy.anchor, start or scale(axis, 0.0), axis, plane)
    return tangents, initial_q(energy, tangents, colour)
