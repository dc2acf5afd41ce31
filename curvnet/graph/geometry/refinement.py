"""Move a given graph onto the centre-lines that some evidence shows."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize

from curvnet.fields import Evidence, spacing_of
from curvnet.graph.arrays.branches import Branches
from curvnet.graph.arrays.nearness import pairs_within
from curvnet.graph.geometry.smoothing import refined, with_tangents
from curvnet.graph.graph import Graph

# There is one round for each of these widths. In it, a point is pulled by the sites within about
# that many voxels across its curve, and about one voxel along it.
WINDOWS = 2.0, 1.2, 0.7
# A site's pull fades as its unary cost rises from the first of these to the second, where it is 0.
FULL_PULL_UNARY, NO_PULL_UNARY = -1.0, 2.0
# A point's own position counts as a site of this weight, so it stays if no site is near.
STAYING_WEIGHT = 0.01


class AxisSites(NamedTuple):
    """Likely places on centre-lines, in units of the finest spacing, with unit directions."""

    weight: Tensor
    place: Tensor
    direction: Tensor
    radius: Tensor | None


class Pulls(NamedTuple):
    """Pairs of a site and a graph's point that it pulls.

    `across` is the vector from the point to the site, without its part along the curve.
    """

    site: Tensor
    node: Tensor
    across: Tensor
    strength: Tensor


def refine(graph: Graph, evidence: Evidence) -> Graph:
    """Move the points of a roughly placed graph onto the centre-lines that a detector sees.

    Each point moves across its curve, by up to about four voxels, and the curves are smoothed.
    Where the evidence shows nothing, a point follows its neighbours. Branches run straight into a
    junction, which is placed where they point.

    The result is differentiable. So a loss on its points, or on the lengths of its branches, can
    train the network that made the evidence.

    Args:
        graph: The `Graph` to move, with points about a voxel apart. Positions are index times the
            evidence's spacing, in array order.
        evidence: Where curves are likely and which way they run, as ``detector.front_end(image)``
            gives it. It must be `Evidence` for a batch of one with as many dimensions as the graph,
            and may lie on any device.

    Returns:
        A graph with the same edges, and with new `points` and `tangent`. If the evidence has a
        `scale`, the radii are taken from it. Gradients reach the evidence's `unary`, `direction`,
        `anchor` and `scale`. A graph without edges is returned as it is.

    Raises:
        ValueError: If the graph lies wholly outside the evidence, or if the graph's points or the
            evidence at a likely pixel hold NaN or infinity.

    Example:
        The evidence shows a line along row 9, and the tracing lies on row 11:

        >>> import torch
        >>> import curvnet
        >>> unary = torch.full((1, 1, 20, 30), 5.0)  # The cost of calling a pixel part of a curve.
        >>> unary[..., 9, :] = -5
        >>> along_x = torch.tensor([0.0, 1.0]).view(1, 2, 1, 1).expand(1, 2, 20, 30)
        >>> points = torch.stack([torch.full((30,), 11.0), torch.arange(30.0)], 1)
        >>> edges = torch.stack([torch.arange(29), torch.arange(1, 30)], 1)
        >>> rough = curvnet.Graph.from_edges(points, edges)
        >>> better = curvnet.refine(rough, curvnet.Evidence(unary, along_x))
        >>> round(better.points[:, 0].mean().item(), 1)
        9.0
    """
    _check(graph, evidence)
    if not len(graph.edges):
        return graph
    spacing = np.array(spacing_of(evidence.spacing, graph.points.shape[1]))
    pixel, dtype = float(spacing.min()), graph.points.dtype
    graph = replace(
        graph, points=graph.points.double() / pixel, radius=graph.radius.double() / pixel
    )
    graph = pulled(graph, _sites(evidence, spacing), torch.from_numpy(spacing / pixel))
    fields = graph.points * pixel, graph.radius * pixel, graph.tangent
    points, radius, tangent = (x.to(dtype) for x in fields)
    return replace(graph, points=points, radius=radius, tangent=tangent)


def pulled(
    graph: Graph, sites: AxisSites, stretch: Tensor, windows: Sequence[float] = WINDOWS
) -> Graph:
    """`refine`, in units of the finest spacing and in double precision."""
    for window in windows:
        site, node, across, pull = pulls_on(graph, sites, stretch, window)
        total = torch.full_like(graph.radius, STAYING_WEIGHT).index_add(0, node, pull)
        share = pull / total[node]
        graph = replace(graph, points=graph.points.index_add(0, node, share[:, None] * across))
        if sites.radius is not None:
            change = share * (sites.radius[site] - graph.radius[node])
            graph = replace(graph, radius=graph.radius.index_add(0, node, change))
        graph = refined(graph, stretch.tolist(), total / (total + 0.3))
    return with_tangents(graph)


def pulls_on(graph: Graph, sites: AxisSites, stretch: Tensor, window: float) -> Pulls:
    """Find the sites within about `window` voxels across each point's curve, and one along it.

    A site pulls harder the nearer and likelier it is, and the better its direction agrees.
    """
    tangent, reach = headings(graph), np.full(len(graph.points), 2.5 * window + 1)
    places, nodes = ((x / stretch).numpy(force=True) for x in (sites.place, graph.points))
    site, node = map(torch.from_numpy, pairs_within(places, nodes, reach))
    way = sites.place[site] - graph.points[node]
    along = (way * tangent[node]).sum(1, keepdim=True) * tangent[node]
    across = way - along
    distance2 = ((across / window).square() + along.square()) @ stretch**-2
    alignment = (sites.direction[site] * tangent[node]).sum(1).square()
    # The Gaussian is lowered to reach 0 within the search's reach. Otherwise the result would jump
    # whenever a site came into reach.
    gaussian = ((-distance2 / 2).exp() - np.exp(-(2.5**2) / 2)).relu()
    return Pulls(site, node, across, sites.weight[site] * alignment * gaussian)


def _sites(evidence: Evidence, spacing: np.ndarray) -> AxisSites:
    likely = evidence.unary[0, 0] < NO_PULL_UNARY
    index = (likely if evidence.mask is None else likely & evidence.mask[0, 0]).nonzero()

    def read(field: Tensor) -> Tensor:
        values = field[0][:, *index.T].T.cpu().double()  # type: ignore[index]
        if not values.isfinite().all():
            raise ValueError("the evidence holds NaN or infinity: replace it, or mask it out")
        return values

    place = index.cpu() * torch.from_numpy(spacing)
    place = place if evidence.anchor is None else place + read(evidence.anchor)
    unary = read(evidence.unary.clamp(min=-1e4))[:, 0]
    fade = ((NO_PULL_UNARY - unary) / (NO_PULL_UNARY - FULL_PULL_UNARY)).clamp(max=1)
    weight = (-unary).sigmoid() * fade
    scale = None if evidence.scale is None else read(evidence.scale)[:, 0] / spacing.min()
    return AxisSites(weight, place / spacing.min(), normalize(read(evidence.direction)), scale)


def headings(graph: Graph) -> Tensor:
    """The direction at each point, taken over three links each way, as a rough tracing zigzags."""
    branches = Branches(graph)
    ahead, behind = (torch.from_numpy(branches.node[branches.shifted(k)]) for k in (3, -3))
    row = np.unique(branches.node, return_index=True)[1]
    return normalize(graph.points[ahead[row]] - graph.points[behind[row]])


def _check(graph: Graph, evidence: Evidence) -> None:
    if not isinstance(graph, Graph):
        raise TypeError(f"graph is a {type(graph).__name__}: pass one Graph, as in trace(...)[0]")
    if not isinstance(evidence, Evidence):
        kind = type(evidence).__name__
        raise TypeError(f"refine got a {kind}: pass Evidence, as from detector.front_end(image)")
    shape = tuple(evidence.unary.shape)
    if shape[0] != 1 or len(shape) - 2 != graph.points.shape[1]:
        raise ValueError(
            f"the evidence has shape {shape}, and this is a {graph}: "
            "pass evidence of one item, in as many dimensions"
        )
    if not graph.points.isfinite().all():
        raise ValueError("the graph's points hold NaN or infinity: remove those")
    sizes = torch.tensor(shape[2:])
    voxels = graph.points.detach() / torch.tensor(spacing_of(evidence.spacing, len(sizes)))
    if len(voxels) and not ((voxels > -1) & (voxels < sizes)).all(1).any():
        raise ValueError(
            "the graph lies outside the evidence: pass points at index × spacing, in array order"
        )
