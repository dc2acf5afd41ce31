"""Line 5 of Algorithm 1: the best indicators for given tangents (Marin et al., section 2.1)."""

import torch
from torch import Tensor

from curvnet.energy.potentials import Energy
from curvnet.energy.tangents import Tangents
from curvnet.kernels.pairs import Pairs
from curvnet.solver.mean_field import potentials
from curvnet.solver.trws import Labelling, trws


@torch.no_grad()
def label_items(
    pairs: Pairs, energy: Energy, tangents: Tangents, x: Tensor, colour: Tensor
) -> list[Labelling]:
    """Decide which sites are on a curve, by TRW-S on each item of the batch.

    `x` is the present choice, as 0 and 1 of shape ``(B, N)``. This makes the CPU wait for a GPU.
    """
    unary, pairwise = potentials(pairs, energy, tangents, x)
    sites = torch.arange(x.shape[1], device=x.device).expand_as(x)
    firsts, seconds = (end.flatten(1) for end in torch.broadcast_tensors(*pairs.ends(sites)))
    # If a site's cost stays positive even with every reward that its neighbours could give, it is
    # off in every minimum. Such sites are left out, which makes the problem much smaller.
    rewards = pairwise.clamp(max=0)
    may_be_on = (colour >= 0) & (unary + pairs.collect(rewards, rewards) < 0)
    results = []
    for item, own_colour in enumerate(colour.expand_as(x)):
        live, first, second = may_be_on[item], firsts[item], seconds[item]
        kept = live[first] & live[second]
        ends = first[kept], second[kept]
        psi = unary[item].where(live, 1.0), pairwise[item].flatten()[kept]
        results.append(trws(*psi, ends, own_colour, x[item] * live))
    return results
