"""Sequential tree-reweighted message passing (Kolmogorov, 2006) for the binary energy

    Σ_i unary_i x_i + Σ_(i, j) pairwise_ij x_i x_j

Nodes are ordered by colour. Those of one colour share no edge, so updating them at once is the
sequential algorithm itself. A message is one number: its value at x = 1 less that at x = 0.
"""

from typing import NamedTuple

import torch
from torch import Tensor


class Labelling(NamedTuple):
    labels: Tensor
    """The x with the lowest energy found, as 0 and 1."""
    energy: float
    lower_bounds: list[float]
    """One bound after each pass. No x has an energy below any of them."""


class _Edges(NamedTuple):
    """The edges that leave one colour in the direction of a pass."""

    number: Tensor
    source: Tensor
    target: Tensor
    pairwise: Tensor
    share: Tensor
    """1 over the number of monotonic chains through the source."""


def trws(
    unary: Tensor,
    pairwise: Tensor,
    ends: tuple[Tensor, Tensor],
    colour: Tensor,
    start: Tensor,
    *,
    rounds: int = 30,
    tolerance: float = 1e-5,
) -> Labelling:
    """Minimise the energy, and bound its minimum from below.

    Args:
        unary: Shape ``(N,)``.
        pairwise: Of either sign, shape ``(M,)``.
        ends: The two nodes of each edge, each of shape ``(M,)``.
        colour: Whole numbers from 0 that differ across every edge, shape ``(N,)``.
        start: A labelling, which the result is never worse than.
        rounds: The most pairs of a forward and a backward pass.
        tolerance: Stop once the energy is within this share of the bound.
    """
    ordered = colour[ends[0]] < colour[ends[1]]
    early, late = ends[0].where(ordered, ends[1]), ends[1].where(ordered, ends[0])
    degrees = [torch.bincount(end, minlength=len(unary)).to(unary.dtype) for end in (early, late)]
    share = 1 / torch.maximum(*degrees).clamp(min=1)

    def leaving(source: Tensor, target: Tensor) -> list[_Edges]:
        order = colour[source]
        groups = [(order == turn).nonzero()[:, 0] for turn in order.unique()]
        return [_Edges(k, source[k], target[k], pairwise[k], share[source[k]]) for k in groups]

    def energy_of(x: Tensor) -> float:
        return _total(unary * x) + _total(pairwise * x[early] * x[late])

    forward, backward = leaving(early, late), leaving(late, early)[::-1]
    to_late, to_early = torch.zeros_like(pairwise), torch.zeros_like(pairwise)
    best = Labelling(start, energy_of(start), [])
    for _ in range(rounds):
        for groups, sent, received, senders, degree in (
            (forward, to_late, to_early, (early, late), degrees[0]),
            (backward, to_early, to_late, (late, early), degrees[1]),
        ):
            belief = unary.index_add(0, senders[0], received).index_add_(0, senders[1], sent)
            from_edges = sum(_send(edges, belief, sent, received) for edges in groups)
            # A node's belief is shared among the chains through it. Those that end at the node send
            # no message, so their part of the bound is added here.
            from_ends = _total((1 - degree * share) * belief.clamp(max=0))
            best.lower_bounds.append(from_edges + from_ends)
        labels = _decide(forward, unary.index_add(0, early, to_early))
        if (energy := energy_of(labels)) < best.energy:
            best = best._replace(labels=labels, energy=energy)
        if best.energy - best.lower_bounds[-1] <= tolerance * abs(best.energy):
            break
    return best


def _send(edges: _Edges, belief: Tensor, sent: Tensor, received: Tensor) -> float:
    """Update the messages and their targets' beliefs, and give the edges' part of the bound."""
    own = edges.share * belief.index_select(0, edges.source)
    own = own - received.index_select(0, edges.number)
    if_off = own.clamp(max=0)
    message = (own + edges.pairwise).clamp(max=0) - if_off
    belief.index_add_(0, edges.target, message - sent.index_select(0, edges.number))
    sent.index_copy_(0, edges.number, message)
    return _total(if_off)


def _decide(forward: list[_Edges], cost: Tensor) -> Tensor:
    """Label each node in turn, from the labels of earlier ones and the messages of later ones."""
    for edges in forward:
        cost.index_add_(0, edges.target, edges.pairwise * (cost.index_select(0, edges.source) < 0))
    return (cost < 0).to(cost.dtype)


def _total(values: Tensor) -> float:
    return float(values.sum())
