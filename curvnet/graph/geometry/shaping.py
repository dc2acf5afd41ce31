"""Give a graph its final positions and radii, once it is known what is connected to what."""

from dataclasses import replace

import numpy as np
import torch

from curvnet.graph.arrays.branches import Branches
from curvnet.graph.arrays.vectors import norm, rank_in_group
from curvnet.graph.editing import changed, divided, twigs_of, without_twigs
from curvnet.graph.geometry.junctions import merge_junctions
from curvnet.graph.geometry.sections import measured
from curvnet.graph.geometry.smoothing import refined, with_tangents
from curvnet.graph.geometry.somas import with_somas
from curvnet.graph.graph import Graph
from curvnet.graph.masks.artefacts import with_steps_smoothed, without_ribs
from curvnet.graph.sampling import ImageSampler
from curvnet.graph.topology.cleaning import open_loops_without_hole

# A link of more voxels than this is divided.
LONGEST_LINK = 2.7


def with_geometry(
    graph: Graph,
    spacing: tuple[float, ...],
    view: ImageSampler | None,
    tubes: bool = True,
    somas: bool = True,
) -> Graph:
    """Find somas, measure radii, merge crossings and smooth the curves.

    The given graph counts the finest spacing, and the result is in physical units. Somas and radii
    need a `view` of the image. If `tubes` is false, as for the edges of a picture, the curves are
    not smoothed, and only the points in and around junctions move.
    """
    pixel = min(spacing)
    stretch = np.divide(spacing, pixel)
    if view is not None and somas:
        before, graph = graph, with_somas(graph, view)
        if graph is not before and not view.is_mask:  # A fibre may have reached its soma twice.
            graph = open_loops_without_hole(graph, stretch)
    if view is not None and not view.is_mask:
        # A fibre that is blurred across slices looks like a sheet, and is traced with false side
        # branches, or ribs. A rib can fork, so removing them takes two rounds.
        graph = without_ribs(without_ribs(graph, view), view)
    graph = _with_short_links(graph, stretch)
    if view is not None:
        graph = measured(graph, view)
        graph = graph if view.is_mask else _without_buried_prongs(graph)
    if view is not None and view.is_mask and stretch.max() > 1:
        graph = with_steps_smoothed(graph, 2 * (stretch - 1))
    graph = refined(merge_junctions(graph), stretch.tolist(), solving=tubes)
    if tubes:
        graph = with_tangents(_with_short_links(graph, stretch))
    if view is not None:
        limit = torch.from_numpy((np.array(view.shape) - 0.5) * stretch)
        graph = replace(graph, points=graph.points.clamp(torch.from_numpy(-stretch / 2), limit))
    fields = {"points": graph.points * pixel, "radius": graph.radius * pixel}
    fields |= {"tangent": graph.tangent, "q": graph.q}
    return changed(graph, **{name: x.float() for name, x in fields.items()})


def _without_buried_prongs(graph: Graph) -> Graph:
    """A detector's axis may fork within the round end of a thick tube, where it reads too thin.

    That shows only once the radius is measured.
    """
    branches = Branches(graph)
    twigs = twigs_of(graph, branches)
    tip, base = branches.start[twigs], branches.start[twigs ^ 1]
    buried = twigs[norm(branches.points[tip] - branches.points[base]) < branches.radius[base]]
    # The longest stays, since it may be the tube's own end.
    false = buried[rank_in_group(branches.end[buried ^ 1], -branches.length[buried >> 1]) > 0]
    return without_twigs(graph, branches, false, np.full(len(false), -1))


def _with_short_links(graph: Graph, stretch: np.ndarray) -> Graph:
    """Divide the long links.

    A twig often reaches its trunk's centre-line by one long link. Undivided, that link would be
    measured and drawn as a cone that widens to the trunk's radius.
    """
    ends = graph.points.numpy().take(graph.edges.numpy(), 0)
    voxels = norm((ends[:, 0] - ends[:, 1]) / stretch)
    return divided(graph, np.where(voxels > LONGEST_LINK, voxels / 1.3, 0).astype(int))
