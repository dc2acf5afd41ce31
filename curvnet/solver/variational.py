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
    """The way from each anchor to a point of its first tangent, if that misses the anchor."""
    ramp: tuple[tuple[Curvature, float], ...] = ()
    """The curvature term and its weight in each iteration, in place of the energy's."""


@dataclass(frozen=True)
class Schedule:
    """How long and by what means to solve. `CurvatureLayer` explains each field."""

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
    caution: Tensor


class Solution(NamedTuple):
    tangents: Tangents
    q: Tensor
    free_energy: Tensor | None


def solve(problem: Problem, schedule: Schedule, fixed_q: Tensor | None = None) -> Solution:
    """Minimise the free energy from tangents that run along g_i."""
    pairs, colouring, energy, damping, plane, start, ramp = problem
    backend, binary = schedule.backend, schedule.algorithm == "block_coordinate"
    sweeps = schedule.sweeps if fixed_q is None else 0

    def iterate(run: Run, energy: Energy, state: State, damping: Scalar, is_last: bool) -> State:
        tangents, q, caution = state
        tangents, caution = gauss_newton_step(
            run, pairs, energy, tangents, q, damping, caution, schedule.inner_steps, is_last
        )
        if sweeps and not binary:
            q = mean_field_sweeps(run, pairs, energy, tangents, q, colouring, sweeps)
        return State(tangents, q, caution)

    def advance(state: State, iteration: int) -> State:
        now = energy
        if ramp:
            now = energy._replace(curvature=ramp[iteration][0], curvature_weight=ramp[iteration][1])
        arguments = now, state, damping, iteration == schedule.iterations - 1
        if schedule.checkpoint and torch.is_grad_enabled():
            state = checkpoint(run_stages, backend, iterate, *arguments, use_reentrant=False)
        else:
            state = run_stages(backend, iterate, *arguments)
        if sweeps and binary and len(state.q):
            for_items = label_items(pairs, now, state.tangents, state.q, colouring.colour)
            state = state._replace(q=torch.stack([item.labels for item in for_items]))
        return state

    def measure(state: State) -> Tensor:
        """The free energy, which is −𝓛(Q, L) up to a constant, shape ``(B,)``."""
        tangents, q, _ = state
        expected = run_stage(expected_energy, pairs, energy, tangents, q, backend=backend)
        return (expected - entropy(q)).sum(-1)

    tracked = torch.is_grad_enabled()
    untracked = 0
    if schedule.backward_iterations is not None and schedule.tolerance is None:
        untracked = max(0, schedule.iterations - schedule.backward_iterations)
    watch = schedule.record_energy or schedule.tolerance is not None
    with torch.set_grad_enabled(tracked and not untracked):
        tangents, q = run_stage(_start, energy, colouring.colour, plane, start, backend=backend)
        q = (q > 0.5).to(q.dtype) if binary else q
        state = State(tangents, q if fixed_q is None else fixed_q, torch.ones_like(q[:, :1]))
        history = [measure(state)] if watch else []
    moving = state.caution
    for iteration in range(schedule.iterations):
        with torch.set_grad_enabled(tracked and iteration >= untracked):
            before, state = state, advance(state, iteration)
            if schedule.tolerance is not None:
                # A finished item stands still, so that it does not depend on the others.
                state = choose(moving, state, before)
            if watch:
                history.append(measure(state))
        if schedule.tolerance is not None:
            fall = (history[-2] - history[-1])[:, None]
            settled = fall <= schedule.tolerance * history[-1].abs()[:, None]
            moving = moving.where(~settled | (state.caution > before.caution), 0.0)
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
