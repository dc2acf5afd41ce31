"""Draw a given graph onto the axes of some evidence."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize

from curvnet.fields import Evidence, spacing_of
from curvnet.graph.branches import Branches
from curvnet.graph.graph import Graph
from curvnet.graph.nearness import pairs_within
from curvnet.graph.refining import refined, with_tangents

# In each round a point looks for sites about so many voxels across its curve, and one along it.
WINDOWS = 2.0, 1.2, 0.7
# A site counts in full from the first λ down, and not at all from the second.
SITES = -1.0, 2.0
# A point stays where it is with the weight of so many sites.
OWN_WEIGHT = 0.01


class Sites(NamedTuple):
    """Likely places on axes, in units of the finest spacing. A direction has unit length."""

    weight: Tensor
    place: Tensor
    direction: Tensor
    radius: Tensor | None


class Pulls(NamedTuple):
    """Pairs of a site and a graph's point, with the way across the curve from point to site."""

    site: Tensor
    node: Tensor
    across: Tensor
    strength: Tensor


def refine(graph: Graph, evidence: Evidence) -> Graph:
    """Move a graph's points onto the evidence's axes, by the paper's energy on the graph itself.

    Each point moves across its curve, by up to about four voxels. Where the evidence shows nothing,
    it follows its neighbours. Branches run straight into a junction, which lies where they point.

    Args:
        graph: At index × the evidence's spacing, with points about a voxel apart.
        evidence: Of one item, as a detector's `front_end` gives it, on any device.

    Returns:
        The same points and edges in new places, with the evidence's radii where it has any.
        Gradients reach the evidence's `unary`, `direction`, `anchor` and `scale`.

    Example:
        >>> unary = torch.full((1, 1, 20, 30), 5.0)
        >>> unary[..., 9, :] = -5
        >>> along = torch.tensor([0.0, 1.0]).view(1, 2, 1, 1).expand(1, 2, 20, 30)
        >>> points = torch.stack([torch.full((30,), 11.0), torch.arange(30.0)], 1)
        >>> rough = Graph.from_edges(points, torch.arange(30).unfold(0, 2, 1))
        >>> round(refine(rough, Evidence(unary, along)).points[:, 0].mean().item(), 1)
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
    graph: Graph, sites: Sites, stretch: Tensor, windows: Sequence[float] = WINDOWS
) -> Graph:
    """`refine`, in units of the finest spacing and in double precision."""
    for window in windows:
        site, node, across, pull = pulls_on(graph, sites, stretch, window)
        total = torch.full_like(graph.radius, OWN_WEIGHT).index_add(0, node, pull)
        share = pull / total[node]
        graph = replace(graph, points=graph.points.index_add(0, node, share[:, None] * across))
        if sites.radius is not None:
            change = share * (sites.radius[site] - graph.radius[node])
            graph = replace(graph, radius=graph.radius.index_add(0, node, change))
        graph = refined(graph, stretch.tolist(), total / (total + 0.3))
    return with_tangents(graph)


def pulls_on(graph: Graph, sites: Sites, stretch: Tensor, window: float) -> Pulls:
    """The sites about a `window` of voxels across each point's curve, and one voxel along it."""
    tangent, reach = headings(graph), np.full(len(graph.points), 2.5 * window + 1)
    places, nodes = ((x / stretch).numpy(force=True) for x in (sites.place, graph.points))
    site, node = map(torch.from_numpy, pairs_within(places, nodes, reach))
    way = sites.place[site] - graph.points[node]
    along = (way * tangent[node]).sum(1, keepdim=True) * tangent[node]
    across = way - along
    far = ((across / window).square() + along.square()) @ stretch**-2
    alike = (sites.direction[site] * tangent[node]).sum(1).square()
    # The bell ends within the reach, so that the result is continuous.
    bell = ((-far / 2).exp() - np.exp(-(2.5**2) / 2)).relu()
    return Pulls(site, node, across, sites.weight[site] * alike * bell)


def _sites(evidence: Evidence, spacing: np.ndarray) -> Sites:
    likely = evidence.unary[0, 0] < SITES[1]
    index = (likely if evidence.mask is None else likely & evidence.mask[0, 0]).nonzero()

    def read(field: Tensor) -> Tensor:
        values = field[0][:, *index.T].T.cpu().double()  # type: ignore[index]
        if not values.isfinite().all():
            raise ValueError("the evidence holds NaN or infinity: replace it, or mask it out")
        return values

    place = index.cpu() * torch.from_numpy(spacing)
    place = place if evidence.anchor is None else place + read(evidence.anchor)
    unary = read(evidence.unary.clamp(min=-1e4))[:, 0]
    weight = (-unary).sigmoid() * ((SITES[1] - unary) / (SITES[1] - SITES[0])).clamp(max=1)
    scale = None if evidence.scale is None else read(evidence.scale)[:, 0] / spacing.min()
    return Sites(weight, place / spacing.min(), normalize(read(evidence.direction)), scale)


def headings(graph: Graph) -> Tensor:
    """Over a few links, since a rough tracing zigzags."""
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
