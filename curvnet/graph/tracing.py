"""From an `Estimate` to a `Graph` (Marin et al., end of section 5.2)."""

from dataclasses import dataclass

import numpy as np
import torch

from curvnet.errors import check_number
from curvnet.fields import Estimate, spacing_of
from curvnet.graph import cleaning
from curvnet.graph.graph import Graph
from curvnet.graph.grouping import Points, group, normalised
from curvnet.graph.linking import bridge_gaps, join_crossings, link
from curvnet.graph.network import Network

THRESHOLD, MAX_GAP, MIN_LENGTH = 0.5, 2.5, 5.0
# In voxels: the shortest twig beyond a vessel's wall, and the shortest piece that may bridge a gap.
SPUR, CRUMB = 1.0, 2.0


def trace(
    estimate: Estimate,
    *,
    threshold: float = THRESHOLD,
    max_gap: float = MAX_GAP,
    min_length: float = MIN_LENGTH,
    trees: bool = False,
) -> list[Graph]:
    """Link the likely points of each item into curves. The graphs lie on the CPU.

    Args:
        estimate: From a layer or a detector, on any device.
        threshold: The least q of a point.
        max_gap: The longest gap to bridge along a tangent, in voxels.
        min_length: Pieces shorter than this many voxels are dropped.
            A thick or doubtful piece must be longer. 0 keeps everything, spurs too.
        trees: Open every loop, so that each graph is a minimum spanning forest.
    """
    if not isinstance(estimate, Estimate):
        raise TypeError(f"trace got a {type(estimate).__name__}: pass a layer's Estimate")
    linking = Linking(threshold, max_gap, min_length, trees)
    spacing = spacing_of(estimate.spacing, estimate.point.shape[1])
    items = range(len(estimate.q))
    return [linking.graph(likely_sites(estimate, item, threshold), spacing) for item in items]


@dataclass(frozen=True)
class Linking:
    """The arguments of `trace`."""

    threshold: float = THRESHOLD
    max_gap: float = MAX_GAP
    min_length: float = MIN_LENGTH
    trees: bool = False

    def __post_init__(self) -> None:
        if not 0 < self.threshold <= 1:
            remedy = "pass a probability above 0, such as 0.5"
            raise ValueError(f"threshold is {self.threshold}: {remedy}")
        check_number("max_gap", self.max_gap)
        check_number("min_length", self.min_length)

    def graph(self, sites: Points, spacing: tuple[float, ...]) -> Graph:
        graph = connect(group(sites), spacing, self.max_gap, self.min_length)
        return graph.spanning_forest() if self.trees else graph


def likely_sites(estimate: Estimate, item: int, threshold: float) -> Points:
    spacing = np.array(spacing_of(estimate.spacing, estimate.point.shape[1]))
    index = (estimate.q[item, 0] >= threshold).nonzero(as_tuple=True)

    def read(field: torch.Tensor) -> np.ndarray:
        return field.detach()[item][:, *index].T.cpu().double().numpy()  # type: ignore[index]

    q = read(estimate.q)[:, 0]
    # An edge has no width of its own, so it gets half a pixel.
    half = np.full(len(q), spacing.min() / 2)
    radius = half if estimate.radius is None else read(estimate.radius)[:, 0]
    position, tangent = read(estimate.point) / spacing, read(estimate.tangent) / spacing
    return Points(position, normalised(tangent), q, radius)


def connect(
    nodes: Points,
    spacing: tuple[float, ...],
    max_gap: float = MAX_GAP,
    min_length: float = MIN_LENGTH,
) -> Graph:
    network = link(nodes, np.array(spacing))
    if min_length:
        cleaning.prune_spurs(network, min(SPUR, min_length))
        cleaning.prune_enclosed(network)
        cleaning.drop_specks(network, min(CRUMB, min_length))
    if max_gap:
        bridge_gaps(network, max_gap)
    if min_length:
        cleaning.trim_tips(network)
        cleaning.prune_spurs(network, min(SPUR, min_length))
        cleaning.drop_specks(network, min_length, by_certainty=True)
    join_crossings(network)
    cleaning.merge_junctions(network)
    cleaning.place_junctions(network)
    cleaning.divide_links(network)
    return _as_graph(network)


def _as_graph(network: Network) -> Graph:
    nodes, spacing = network.nodes.select(network.alive), network.spacing
    edges = (np.cumsum(network.alive) - 1)[network.links()]
    fields = nodes.position * spacing, nodes.radius, normalised(nodes.tangent * spacing), nodes.q
    points, radius, tangent, q = (torch.from_numpy(x).float() for x in fields)
    return Graph(points, torch.from_numpy(edges).long(), radius, tangent, q)
