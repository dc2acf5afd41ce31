"""From an `Estimate` to a `Graph` (Marin et al., end of section 5.2)."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from curvnet.errors import check_number
from curvnet.fields import Estimate, spacing_of
from curvnet.graph import cleaning
from curvnet.graph.editing import changed
from curvnet.graph.graph import Graph
from curvnet.graph.grouping import Points, group
from curvnet.graph.linking import bridge_gaps, join_crossings, join_overlaps, linked
from curvnet.graph.shaping import in_units, shaped
from curvnet.graph.vectors import normalised
from curvnet.graph.views import View

THRESHOLD, MAX_GAP, MIN_LENGTH = 0.5, 2.5, 5.0
# The settings that a model may carry.
TUNABLE = {"max_gap": MAX_GAP, "min_length": MIN_LENGTH}
# In voxels: the shortest twig beyond a vessel's wall, and the shortest piece that may bridge a gap.
# A picture's corners and texture give more false twigs than a volume does.
SPUR, CRUMB = {2: 1.0, 3: 0.3}, 2.0


def trace(
    estimate: Estimate,
    *,
    threshold: float = THRESHOLD,
    max_gap: float | None = None,
    min_length: float | None = None,
    trees: bool = False,
) -> list[Graph]:
    """Link the likely points of each item into curves. The graphs lie on the CPU.

    An estimate with a radius is of tubes, and their axes get the geometry of `refine`.

    Args:
        estimate: From a layer or a detector, on any device.
        threshold: The least q of a point.
        max_gap: The longest gap to bridge along a tangent, in voxels. By default 2.5, or a tuned
            model's own.
        min_length: Pieces shorter than this many voxels are dropped. By default 5, or a tuned
            model's own. A thick or doubtful piece must be longer. 0 keeps everything, spurs too.
        trees: Open every loop, so that each graph is a minimum spanning forest.
    """
    if not isinstance(estimate, Estimate):
        raise TypeError(f"trace got a {type(estimate).__name__}: pass a layer's Estimate")
    linking = Linking(threshold, max_gap, min_length, trees)
    spacing = spacing_of(estimate.spacing, estimate.point.shape[1])
    tubes, graphs = estimate.radius is not None, []
    for item in range(len(estimate.q)):
        view = None if estimate.image is None else View.of(estimate.image[item, 0], spacing)
        values = [] if estimate.tracing is None else estimate.tracing[item].tolist()
        own = linking.with_defaults(dict(zip(TUNABLE, values, strict=False)))
        graphs.append(own.graph(likely_sites(estimate, item, threshold), spacing, tubes, view))
    return graphs


@dataclass(frozen=True)
class Linking:
    """The arguments of `trace`."""

    threshold: float = THRESHOLD
    max_gap: float | None = None
    min_length: float | None = None
    """None is the default for an image. A mask then keeps all of its pieces."""
    trees: bool = False

    def __post_init__(self) -> None:
        if not 0 < self.threshold <= 1:
            remedy = "pass a probability above 0, such as 0.5"
            raise ValueError(f"threshold is {self.threshold}: {remedy}")
        for name in ("max_gap", "min_length"):
            if getattr(self, name) is not None:
                check_number(name, getattr(self, name))

    def with_defaults(self, tracing: Mapping[str, Any]) -> "Linking":
        """With a model's own settings in place of those that were not given."""
        return replace(self, **{k: x for k, x in tracing.items() if getattr(self, k) is None})

    def graph(
        self, sites: Points, spacing: tuple[float, ...], tubes: bool, view: View | None = None
    ) -> Graph:
        """With a `view` of the image, somas are found and radii are measured in it."""
        pixel, stretch = min(spacing), np.array(spacing) / min(spacing)
        max_gap = MAX_GAP if self.max_gap is None else self.max_gap
        min_length = MIN_LENGTH if self.min_length is None else self.min_length
        graph = connect(group(sites), stretch, pixel, max_gap, min_length)
        graph = in_units(shaped(graph, stretch, view, tubes), pixel)
        return graph.spanning_forest() if self.trees else graph


def likely_sites(estimate: Estimate, item: int, threshold: float) -> Points:
    spacing = np.array(spacing_of(estimate.spacing, estimate.point.shape[1]))
    index = (estimate.q[item, 0].flatten() >= threshold).nonzero()[:, 0]

    def read(field: torch.Tensor) -> np.ndarray:
        return field.detach()[item].flatten(1).T[index].cpu().double().contiguous().numpy()

    q = read(estimate.q)[:, 0]
    # An edge has no width of its own, so it gets half a pixel.
    half = np.full(len(q), spacing.min() / 2)
    radius = half if estimate.radius is None else read(estimate.radius)[:, 0]
    position, tangent = read(estimate.point) / spacing, read(estimate.tangent) / spacing
    return Points(position, normalised(tangent), q, radius)


def connect(
    nodes: Points, stretch: np.ndarray, pixel: float, max_gap: float, min_length: float
) -> Graph:
    """The topology, in units of the finest spacing, which is a `pixel`."""
    fields = nodes.position, np.zeros((0, 2), int), nodes.radius / pixel, nodes.tangent, nodes.q
    graph, spur = (
        linked(Graph(*map(torch.from_numpy, fields)), stretch),
        min(SPUR[len(stretch)], min_length),
    )
    if min_length:
        graph = cleaning.prune_enclosed(cleaning.prune_spurs(graph, spur), stretch)
        graph = cleaning.drop_specks(graph, min(CRUMB, min_length))
    if max_gap:
        graph = join_overlaps(bridge_gaps(graph, stretch, max_gap), stretch)
    if min_length:
        # No side of a loop encloses another unless it is over a voxel thick.
        graph = cleaning.open_slivers(graph, stretch) if (graph.radius > 1.5).any() else graph
        graph = cleaning.prune_spurs(cleaning.trim_tips(graph), spur)
        graph = cleaning.drop_specks(graph, min_length, by_certainty=True)
    graph = join_crossings(graph)
    points, tangent = (x.numpy() * stretch for x in (graph.points, graph.tangent))
    return changed(graph, points=points, tangent=normalised(tangent))
