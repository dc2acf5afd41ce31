"""The energy E(L, X) as a sum of potentials (Marin et al., sections 2 and 3).

ψ_i is the cost of site i being on a curve, and ψ_ij the further cost if its neighbour j is too.
"""

# `torch.compile` cannot evaluate the annotations of a nested function.
from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from curvnet.energy.curvature import Curvature, between
from curvnet.energy.tangents import Tangents, complement
from curvnet.kernels.components import TINY, Scalar, Vector, apply, dot
from curvnet.kernels.pairs import Pairs


class Energy(NamedTuple):
    """The data and constants of the energy. Fields have shape ``(B, N)``; lengths are in pixels."""

    unary: Tensor
    """λ_i, the cost of calling the site part of a curve."""
    direction: Vector
    """g_i: along a line, or the normal of a plane."""
    anchor: Vector
    """p̃_i, the measured position that the site's tangent should pass near."""
    stiffness: Scalar
    """1 / σ_i², how strongly the tangent is held to the anchor."""
    weight: Scalar
    """The w_ij that site i gives each of its pairs. A pair's weight is the sum for both sites."""
    curvature: Curvature
    curvature_weight: Scalar
    gamma: Scalar
    beta: Scalar
    truncation: Scalar
    """The distance between l_i and p̃_i that costs nothing. 0 gives the Euclidean distance."""


class End(NamedTuple):
    """The values of one of a pair's two sites that the pair's potential needs."""

    tangents: Tangents
    q: Tensor
    weight: Scalar


def excess(height: Vector, truncation: Scalar) -> tuple[Tensor, Tensor]:
    """The tangent's distance from its anchor beyond `truncation` (equation 3), and in full."""
    distance = (dot(height, height) + TINY).sqrt()
    return (distance - truncation).clamp(min=0.0), distance


def misfit(energy: Energy, tangents: Tangents) -> Tensor:
    """The part of ψ_i that depends on l_i: the distance term ‖l_i − p̃_i‖₊² / σ_i² plus β m²."""
    beyond, _ = excess(tangents.height, energy.truncation)
    askew = apply(complement(tangents.axis), energy.direction)
    return beyond * beyond * energy.stiffness + dot(askew, askew) * energy.beta


def site_potential(energy: Energy, tangents: Tangents) -> Tensor:
    """ψ_i, the cost of a site being on a curve, without its neighbours."""
    return energy.unary + misfit(energy, tangents)


def pair_potential(energy: Energy, first: End, second: End) -> Tensor:
    """ψ_ij + ψ_ji, the cost of two neighbours both being on a curve."""
    kappa = between(energy.curvature, first.tangents, second.tangents)
    return (kappa * energy.curvature_weight - energy.gamma) * (first.weight + second.weight)


def expected_energy(pairs: Pairs, energy: Energy, tangents: Tangents, q: Tensor) -> Tensor:
    """Each site's share of the energy, averaged over independent indicators (equation 12)."""

    def visit(i: End, j: End) -> tuple[Tensor, Tensor, tuple[()]]:
        potential = pair_potential(energy, i, j)
        return potential * j.q, potential * i.q, ()

    from_pairs, _ = pairs.sum(visit, End(tangents, q, energy.weight))
    return q * (site_potential(energy, tangents) + 0.5 * from_pairs)


def entropy(q: Tensor) -> Tensor:
    """The entropy of each indicator. The free energy is the expected energy less this."""
    floor = torch.finfo(q.dtype).tiny
    return -q * q.clamp(min=floor).log() - (1 - q) * (1 - q).clamp(min=floor).log()
