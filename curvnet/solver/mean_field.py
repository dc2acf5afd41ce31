"""Line 5 of Algorithm 2: coordinate descent on the probabilities (Marin et al., equation 13)."""

from typing import NamedTuple

from torch import Tensor

from curvnet.energy.potentials import End, Energy, pair_potential, site_potential
from curvnet.energy.tangents import Tangents
from curvnet.kernels.pairs import Pairs
from curvnet.kernels.stages import Run

# Keeps products of probabilities clear of denormal numbers, which are slow.
LARGEST_LOGIT = 30.0


class Colouring(NamedTuple):
    """Splits the sites into groups, called colours, in which no two are neighbours.

    Updating all sites of one colour at once is then the same as updating them one by one, so the
    free energy cannot rise.
    """

    colour: Tensor
    """Whole numbers as floats, shape ``(B, N)`` or ``(1, N)``. Padding has −1."""
    colours: int


def initial_q(energy: Energy, tangents: Tangents, colour: Tensor) -> Tensor:
    return _probability(site_potential(energy, tangents)).where(colour >= 0, 0.0)


def potentials(
    pairs: Pairs, energy: Energy, tangents: Tangents, q: Tensor
) -> tuple[Tensor, Tensor]:
    """ψ_i for each site, and ψ_ij + ψ_ji for each pair."""
    ends = End(tangents, q, energy.weight)
    _, pairwise = pairs.sum(lambda i, j: ((), (), pair_potential(energy, i, j)), ends)
    return site_potential(energy, tangents), pairwise


def mean_field_sweeps(
    run: Run,
    pairs: Pairs,
    energy: Energy,
    tangents: Tangents,
    q: Tensor,
    colouring: Colouring,
    sweeps: int,
) -> Tensor:
    if not sweeps:
        return q
    unary, pairwise = run(potentials, pairs, energy, tangents, q)
    for _ in range(sweeps):
        for due_colour in range(colouring.colours):
            q = run(_update, pairs, unary, pairwise, q, colouring.colour, float(due_colour))
    return q


def _update(
    pairs: Pairs, unary: Tensor, pairwise: Tensor, q: Tensor, colour: Tensor, due_colour: float
) -> Tensor:
    is_due = colour == due_colour
    field, _ = pairs.sum(lambda q_i, q_j, psi: (psi * q_j, psi * q_i, ()), q, pairwise, only=is_due)
    return _probability(unary + field).where(is_due, q)


def _probability(cost: Tensor) -> Tensor:
    return (-cost).clamp(min=-LARGEST_LOGIT, max=LARGEST_LOGIT).sigmoid()
