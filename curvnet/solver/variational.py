"""Algorithm 2: block-coordinate descent for variational inference (Marin et al., section 3).

Algorithm 1 is the same loop with q held to 0 and 1, and TRW-S in place of the mean field.
"""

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
    pairs, colouring, energy, damping, plane, start, ramp = problem
    backend, binary = schedule.backend, schedule.algorithm == "block_coordinate"
    sweeps = schedule.sweeps if fixed_q is None else 0

    def iterate(run: Run, energy: Energy, state: State, damping: Scalar, is_last: bool) -> State:
        tangents, q, damping_factor = state
        tangents, damping_factor = gauss_newton_step(
            run, pairs, energy, tangents, q, damping, damping_factor, schedule.inner_steps, is_last
        )
        if sweeps and not binary:
            q = mean_field_sweeps(run, pairs, energy, tangents, q, colouring, sweeps)
        return State(tangents, q, damping_factor)

    def advance(state: State, iteration: int) -> State:
        current_energy = energy
        if ramp:
            current_energy = energy._replace(
                curvature=ramp[iteration][0], curvature_weight=ramp[iteration][1]
            )
        arguments = current_energy, state, damping, iteration == schedule.iterations - 1
        if schedule.checkpoint and torch.is_grad_enabled():
            state = checkpoint(run_stages, backend, iterate, *arguments, use_reentrant=False)
        else:
            state = run_stages(backend, iterate, *arguments)
        if sweeps and binary and len(state.q):
            for_items = label_items(
                pairs, current_energy, state.tangents, state.q, colouring.colour
            )
            state = state._replace(q=torch.stack([item.labels for item in for_items]))
        return state

    def measure(state: State) -> Tensor:
        """The free energy, which is −𝓛(Q, L) up to a constant, shape ``(B,)``."""
        tangents, q, _ = state
        expected = run_stage(expected_energy, pairs, energy, tangents, q, backend=backend)
        return (expected - entropy(q)).sum(-1)

    has_gradients = torch.is_grad_enabled()
    first_with_gradients = 0
    if schedule.backward_iterations is not None and schedule.tolerance is None:
        first_with_gradients = max(0, schedule.iterations - schedule.backward_iterations)
    needs_energy = schedule.record_energy or schedule.tolerance is not None
    with torch.set_grad_enabled(has_gradients and not first_with_gradients):
        tangents, q = run_stage(_start, energy, colouring.colour, plane, start, backend=backend)
        q = (q > 0.5).to(q.dtype) if binary else q
        state = State(tangents, q if fixed_q is None else fixed_q, torch.ones_like(q[:, :1]))
        history = [measure(state)] if needs_energy else []
    moving = state.damping_factor
    for iteration in range(schedule.iterations):
        with torch.set_grad_enabled(has_gradients and iteration >= first_with_gradients):
            before, state = state, advance(state, iteration)
            if schedule.tolerance is not None:
                # An item that has converged keeps its state while the others go on, so that its
                # result does not depend on the rest of the batch.
                state = choose(moving, state, before)
            if needs_energy:
                history.append(measure(state))
        if schedule.tolerance is not None:
            fall = (history[-2] - history[-1])[:, None]
            settled = fall <= schedule.tolerance * history[-1].abs()[:, None]
            # If the damping has just risen, a small fall means a poor step and not convergence.
            moving = moving.where(~settled | (state.damping_factor > before.damping_factor), 0.0)
            if not moving.any():
                break
    recorded = torch.stack(history, 1) if schedule.record_energy else None
    return Solution(state.tangents, state.q, recorded)


def _start(
    energy: Energy, colour: Tensor, plane: bool, start: Vector | None
) -> tuple[Tangents, Tensor]:
    axis = unit(energy.direction)
    tangents = through(energy.anchor, start or scale(axis, 0.0), axis, plane)
    return tangents, initial_q(energy, tangents, colour)
