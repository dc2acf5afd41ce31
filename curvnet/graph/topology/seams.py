"""Cut a block's own part out of its graph, and join the parts of all blocks.

A block is traced with a wide margin, so two blocks find nearly the same curves around their seam.
Each node belongs to the block that held it before any link was made, on which both agree exactly.
An edge to another block's node is a *stub*, and that block has the same stub the other way round.
"""

from collections.abc import Sequence

import numpy as np
import torch

from curvnet.graph.arrays.nearness import pairs_within
from curvnet.graph.arrays.vectors import norm, rank_in_group
from curvnet.graph.editing import changed, without
from curvnet.graph.graph import Graph
from curvnet.graph.topology.linking import FEWEST_LOOP_LINKS, new_links

Part = dict[str, np.ndarray]
"""The fields of a graph, with the node and the far end of each stub."""

# Two blocks place a node within this many voxels, plus this share of its radius.
AGREEMENT = 1.5, 0.3
# Where they disagree on a stub, it is led to a node within this many times that.
SEARCH = 2.0
POINTS_AT_ONCE = 1 << 18


def own_part(graph: Graph) -> Part:
    """The nodes whose label is not 0."""
    assert graph.label is not None
    is_own, edges = graph.label.numpy() != 0, graph.edges.numpy()
    stubs = edges[is_own[edges].sum(1) == 1]
    near, far = np.where(is_own[stubs[:, :1]], stubs, stubs[:, ::-1]).T
    fields = vars(without(graph, ~is_own)).items()
    part = {name: x.numpy() for name, x in fields if x is not None and name != "label"}
    return part | {"stub": (is_own.cumsum() - 1)[near], "far": graph.points.numpy()[far]}


def joined(parts: Sequence[Part], spacing: Sequence[float]) -> Graph:
    """One graph. The parts are emptied on the way, so that little is held twice."""
    sizes = [len(x["points"]) for x in parts]
    firsts = np.cumsum([0, *sizes])
    for part, first in zip(parts, firsts, strict=False):
        part["edges"], part["stub"] = part["edges"] + first, part["stub"] + first
    fields = {}
    # Only a block with a soma has roots and types.
    for name, dtype in {name: x.dtype for part in parts for name, x in part.items()}.items():
        each = zip(parts, sizes, strict=True)
        fields[name] = np.concatenate([x.pop(name, np.zeros(n, dtype)) for x, n in each])
    stub, far = fields.pop("stub"), fields.pop("far") / np.array(spacing)
    graph = Graph(**{name: torch.from_numpy(x) for name, x in fields.items()})
    near, block = fields["points"][stub] / np.array(spacing), firsts.searchsorted(stub, "right")
    reach = AGREEMENT[0] + AGREEMENT[1] * fields["radius"][stub] / min(spacing)

    a, b = pairs_within(near, far, reach)
    cost = norm(near[a] - far[b]) + norm(near[b] - far[a])
    is_pair = (a < b) & (block[a] != block[b]) & (cost <= reach[a] + reach[b])
    pairs, cost = np.c_[a, b][is_pair], cost[is_pair]
    pairs = pairs[(rank_in_group(pairs.ravel(), cost.repeat(2)) == 0).reshape(-1, 2).all(1)]
    edges = np.concatenate([fields.pop("edges"), stub[pairs]])
    graph, lone = changed(graph, edges=edges), np.delete(np.arange(len(stub)), pairs.ravel())
    more = _led_on(graph, spacing, firsts, stub[lone], far[lone], SEARCH * reach[lone])
    return changed(graph, edges=np.concatenate([edges, more])) if len(more) else graph


def _led_on(
    graph: Graph,
    spacing: Sequence[float],
    firsts: np.ndarray,
    stub: np.ndarray,
    far: np.ndarray,
    reach: np.ndarray,
) -> np.ndarray:
    """Links from the stubs that have no partner to other blocks, unless they are joined nearby."""
    points, edges = graph.points.numpy(), graph.edges.numpy()
    is_near, hops = np.zeros(len(points), bool), FEWEST_LOOP_LINKS + (2 * reach).astype(int)
    is_near[stub] = True
    for start in range(0, len(points), POINTS_AT_ONCE):
        some = points[start : start + POINTS_AT_ONCE] / spacing
        is_near[start + pairs_within(some, far, reach + hops)[0]] = True
    nodes = np.flatnonzero(is_near)
    places, edges = points[nodes] / spacing, nodes.searchsorted(edges[is_near[edges].all(1)])
    met, own = pairs_within(places, far, reach)
    is_other = firsts.searchsorted(nodes[met], "right") != firsts.searchsorted(stub[own], "right")
    met, own = met[is_other], own[is_other]
    cost = norm(places[met] - far[own])
    best = rank_in_group(own, cost) == 0
    pairs = np.c_[nodes.searchsorted(stub[own]), met][best]
    around = Graph.from_edges(torch.from_numpy(places), torch.from_numpy(edges))
    return nodes[pairs[new_links(around, pairs, cost[best], hops[own[best]])]]
