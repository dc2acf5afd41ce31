"""From likely sites to what is connected to what. Lengths count the finest spacing."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy.sparse.csgraph import minimum_spanning_tree

from curvnet.graph.arrays.nearness import cheapest_without_conflicts, pairs_within
from curvnet.graph.arrays.reachability import adjacency, pieces_of
from curvnet.graph.arrays.vectors import norm, normalised, rank_in_group
from curvnet.graph.editing import changed
from curvnet.graph.geometry.somas import LEAST_RADIUS, THICKEST_FIBRE_SHARE
from curvnet.graph.graph import Graph
from curvnet.graph.topology.beam import GAP_SLACK, MAX_GAP
from curvnet.graph.topology.blanks import without_blanks
from curvnet.graph.topology.cleaning import drop_specks, drop_strays, open_loops_without_hole
from curvnet.graph.topology.energy import Weights, mean_field
from curvnet.graph.topology.grouping import group
from curvnet.graph.topology.linking import join_crossings, join_overlaps, linked, new_links
from curvnet.graph.topology.paths import Links, Search, hops_of
from curvnet.graph.topology.pieces import cut_into_pieces, with_kept
from curvnet.graph.topology.surroundings import Support

# A piece of fewer voxels than this starts no link, in 2D and 3D, so that specks are not strung
# together. A link may still pass through it. Chosen on the fields of experiments/real_routes.py.
SHORTEST_SOURCE = {2: 5.0, 3: 2.0}
# A link that is at least this likely may join a piece to the root.
PLAUSIBLE_Q = 0.05


class Decision(NamedTuple):
    """The graph of what is kept, and the links in it, which number their nodes as before."""

    graph: Graph
    links: Links


def candidates(
    support: Support,
    spacing: Sequence[float],
    threshold: float,
    max_gap: float,
    min_length: float,
    weights: Weights,
) -> tuple[Graph, Links]:
    """The curves that the likely sites show by themselves, and the links that might join them."""
    nodes, pixel = (
        group(support.sites.select(support.sites.q >= np.float32(threshold))),
        min(spacing),
    )
    stretch = np.divide(spacing, pixel)
    fields = nodes.position, np.zeros((0, 2), int), nodes.radius / pixel, nodes.tangent, nodes.q
    graph = linked(Graph(*map(torch.from_numpy, fields)), stretch)
    if support.owner is not None:
        graph = changed(graph, label=support.owner(nodes.position))
    points, tangent = (x.numpy() * stretch for x in (graph.points, graph.tangent))
    graph = changed(graph, points=points, tangent=normalised(tangent))
    graph, support = without_blanks(graph, support, max(max_gap, MAX_GAP) + GAP_SLACK)
    if min_length:
        # A twig that would not pay even without its loose end is not worth a search.
        lenient = weights._replace(loose_end=0.0)
        curves = decided(graph, Links.none(len(spacing)), stretch, lenient).graph
        curves = drop_strays(curves, min(SHORTEST_SOURCE[len(spacing)], min_length), stretch)
        graph = _with_bodies(curves, graph) if len(spacing) == 3 else curves
    if not max_gap:
        return graph, Links.none(len(spacing))
    return graph, Search(graph, support, stretch, max_gap, weights).links()


def _with_bodies(curves: Graph, before: Graph) -> Graph:
    """Put back one node of each thick body that was too short to be a curve, for links to meet.

    In a volume, a detector shows a soma as little more than its centre. In a picture, somas are
    found without this, and it only adds false links.
    """
    points, radius = before.points.numpy(), before.radius.numpy()
    thick = np.flatnonzero(radius >= LEAST_RADIUS)
    # What lies beside a curve that is about as thick is only a part of that vessel.
    curve, body = pairs_within(curves.points.numpy(), points[thick], 2 * radius[thick])
    is_alike = curves.radius.numpy()[curve] > THICKEST_FIBRE_SHARE * radius[thick[body]]
    thick = np.delete(thick, body[is_alike])
    a, b = pairs_within(points[thick], points[thick], radius[thick])
    rank = (-before.q.numpy()[thick]).argsort(kind="stable").argsort()
    thick = thick[cheapest_without_conflicts(rank, a[a != b], b[a != b])]
    names = [name for name, x in vars(curves).items() if x is not None and name != "edges"]
    return changed(
        curves, **{x: torch.cat([getattr(curves, x), getattr(before, x)[thick]]) for x in names}
    )


def decided(
    graph: Graph,
    links: Links,
    stretch: np.ndarray,
    weights: Weights,
    *,
    keep_all: bool = False,
    root: np.ndarray | None = None,
) -> Decision:
    """The stretches and the candidate links that the energy believes in.

    Args:
        keep_all: Decide only the links.
        root: Also take the plausible links that join a piece to the one at this place.
    """
    pieces, stretches = cut_into_pieces(graph, links, stretch)
    count = len(stretches.sizes)
    pieces.is_sure[:count] |= keep_all
    is_kept, q = np.split(mean_field(pieces, torch.tensor(weights).double()).numpy(), [count])
    is_kept, is_taken = is_kept > 0.5, q > 0.5
    # The two ends of a gap may each reach the side of the other's curve. One link is enough.
    likely = links.select(is_taken)
    hops = hops_of(likely, graph.points.numpy())
    is_taken[is_taken] = new_links(graph, likely.nodes, -q[is_taken], hops)
    if root is not None and len(q):
        on_kept = np.isin(links.nodes, stretches.node[is_kept[stretches.branch]]).all(1)
        is_taken |= _toward(root, graph, links, is_taken, q * on_kept)
    taken = links.select(is_taken)
    return Decision(with_kept(graph, stretches, is_kept, taken, q[is_taken]), taken)


def _toward(
    root: np.ndarray, graph: Graph, links: Links, is_taken: np.ndarray, q: np.ndarray
) -> np.ndarray:
    """The likeliest of the plausible links that join further pieces to the root's, with no loop."""
    piece = pieces_of(np.r_[graph.edges.numpy(), links.nodes[is_taken]], len(graph.points))
    count, ends = piece.max() + 1, np.sort(piece[links.nodes], 1)
    keys = ends @ [count, 1]
    usable = (q >= PLAUSIBLE_Q) & (ends[:, 0] != ends[:, 1]) & (rank_in_group(keys, -q) == 0)
    forest = minimum_spanning_tree(adjacency(ends[usable], count, 2 - q[usable])).tocoo()
    joined = np.sort(np.c_[forest.row, forest.col], 1).astype(int)
    whole = pieces_of(joined, count)
    own = whole[piece[norm(graph.points.numpy() - root).argmin()]]
    return usable & np.isin(keys, joined @ [count, 1]) & (whole[ends[:, 0]] == own)


def finished(graph: Graph, stretch: np.ndarray, max_gap: float, min_length: float) -> Graph:
    """Mend the overlaps of thick tubes and the crossings, where no loose end shows the fault."""
    graph = join_overlaps(graph) if max_gap else graph
    if min_length:
        graph = drop_specks(open_loops_without_hole(graph, stretch), min_length, stretch)
    return join_crossings(graph)
