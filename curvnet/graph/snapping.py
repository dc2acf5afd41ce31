"""Move a rough tracing onto an image's axes, from farther off than `refine` reaches.

A tracing errs smoothly: where one point lies two pixels to the left, so do its neighbours. So all
points first move by one field of shifts that is smooth along the graph, toward sites with a like
direction, in a window that narrows. Then `refine` settles the details. Inside this module, lengths
are in units of the finest spacing.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.linalg import spsolve
from torch import Tensor
from torch.nn.functional import normalize

from curvnet.graph.branches import Branches
from curvnet.graph.editing import changed, evenly, link_lengths, selected, without
from curvnet.graph.graph import SOMA, Graph
from curvnet.graph.grouping import Points, group
from curvnet.graph.measure import resample
from curvnet.graph.nearness import adjacency, tree_of
from curvnet.graph.pulling import Sites, headings, pulled, pulls_on
from curvnet.graph.refining import with_tangents
from curvnet.graph.sections import measured
from curvnet.graph.views import View

# In voxels: how far a point may move by default.
REACH = 6.0
# A tracing tells where to look, so faint sites count too: those from this q on, which a detector
# finds at this sensitivity.
FAINT, BOLD = 0.1, 1.6
# The window narrows in so many rounds, from this share of the reach to this many voxels.
ROUNDS, FIRST_WINDOW, LAST_WINDOW = 12, 0.5, 0.8
# The cost of a shift's change along the graph, and of its size, for each voxel² of the window.
STIFFNESS, INERTIA = 3.0, 0.003
# A site shares out its pull among the points near it, as if there were so many more.
UNCLAIMED = 0.3
# A point is held as firmly as it can be by well over so many sites.
FEW_SITES = 0.1
# The windows of `refine`.
LAST_WINDOWS = 0.9, 0.7
# Support is a mean over so many points either way, so that a speck or a dropout does not count.
SUPPORT_STRETCH = 3
# A point has full support from this pull, and counts as supported from this share of that.
FULL_PULL, SUPPORTED = 0.4, 0.5


class Snapped(NamedTuple):
    graph: Graph
    """Its `q` is the image's support. Below ½ there is none, and a point follows its neighbours."""
    moved: np.ndarray
    """Each point's distance from the rough tracing, in the units of the graph."""
    at_limit: np.ndarray
    """Whether the reach held each point back."""


def snapped(
    rough: Graph,
    sites: Points,
    spacing: tuple[float, ...],
    reach: float = REACH,
    view: View | None = None,
    has_walls: bool = True,
) -> Snapped:
    """The same topology, with points about a pixel apart on the axes of the sites.

    Args:
        rough: At index × spacing. Its somas stay as they are, and so do their links.
        sites: Those with a q of `FAINT` or more.
        reach: No point ends farther from the tracing than so many voxels.
        view: The image, in which the radii are then measured. Without it they stay the tracing's.
        has_walls: Whether the view surely shows bright tubes. If not, the sites give the radii.
    """
    pixel = min(spacing)
    stretch = torch.tensor(spacing, dtype=torch.float64) / pixel
    start = _neurites(rough, pixel)
    if not len(start.edges):
        count = len(rough.points)
        return Snapped(rough, np.zeros(count), np.zeros(count, bool))
    found = _as_sites(sites, stretch, pixel, with_radii=view is not None)
    graph = _aligned(evenly(_smoothed(evenly(start, 1.0)), 1.0), found, stretch, reach)
    graph = pulled(evenly(graph, 1.0), found, stretch, LAST_WINDOWS)
    graph = replace(graph, q=_support(graph, found, stretch))
    if view is not None and has_walls:
        graph = _where_supported(measured(graph, view, trimming=False), graph)
    graph, way, at_limit = _within_reach(evenly(graph, 1.0), start, stretch.numpy(), reach)
    whole = _with_somas(with_tangents(graph), rough, pixel)
    spare = 0, len(whole.points) - len(way)
    return Snapped(whole, np.pad(pixel * way, spare), np.pad(at_limit, spare))


def _is_soma(graph: Graph) -> np.ndarray:
    return np.zeros(len(graph.points), bool) if graph.type is None else graph.type.numpy() == SOMA


def _neurites(rough: Graph, pixel: float) -> Graph:
    """All but the somas. `label` is each point's index in `rough`.

    `root` marks the points that resampling must keep: the roots, those linked to a soma, and both
    sides of a change of type.
    """
    edges = rough.edges.numpy()
    fixed = np.zeros(len(rough.points), bool) if rough.root is None else rough.root.numpy().copy()
    if rough.type is not None:
        fixed[edges[np.diff(rough.type.numpy()[edges])[:, 0] != 0]] = True
    points, radius = (x.detach().double() / pixel for x in (rough.points, rough.radius))
    graph = Graph.from_edges(points, rough.edges, radius.clamp(min=0.3))
    return without(changed(graph, label=np.arange(len(points)), root=fixed), _is_soma(rough))


def _with_somas(graph: Graph, rough: Graph, pixel: float) -> Graph:
    """Undo `_neurites`."""
    assert graph.label is not None and graph.root is not None
    source, is_kept, is_soma = graph.label.numpy(), graph.root.numpy(), _is_soma(rough)
    somas, count = np.flatnonzero(is_soma), len(source)
    place = np.full(len(is_soma), -1)
    place[source[is_kept]], place[somas] = np.flatnonzero(is_kept), count + np.arange(len(somas))
    links = rough.edges.numpy()[is_soma[rough.edges.numpy()].any(1)]
    whole = selected(rough, np.r_[source, somas], np.r_[graph.edges.numpy(), place[links]])
    fields = {"points": graph.points * pixel, "radius": graph.radius * pixel}
    fields |= {"tangent": graph.tangent, "q": graph.q}
    for name, values in fields.items():
        getattr(whole, name)[:count] = values
    if whole.root is not None:
        whole.root[:count] &= graph.root
    return whole


def _as_sites(sites: Points, stretch: Tensor, pixel: float, with_radii: bool) -> Sites:
    """One site for each voxel of an axis, so that a thick vessel pulls no more than a thin one."""
    position, tangent, q, radius = map(torch.from_numpy, group(sites))
    own = radius / pixel if with_radii else None
    return Sites(q, position * stretch, normalize(tangent * stretch), own)


def _smoothed(graph: Graph) -> Graph:
    """Without the zigzag of a shaky hand, which would add length and hide the direction."""
    branches = Branches(graph)
    rows = np.arange(len(branches.node))
    room = np.minimum(rows - branches.first[branches.branch], branches.last[branches.branch] - rows)
    points = graph.points.numpy().copy()
    around = [branches.points[rows + np.clip(k, -room, room)] for k in range(-2, 3)]
    points[branches.node] = np.mean(around, 0)
    return changed(graph, points=points)


def _aligned(graph: Graph, sites: Sites, stretch: Tensor, reach: float) -> Graph:
    """The graph, moved by the smooth shifts that best bring it onto the sites."""
    start, (count, d) = graph.points, graph.points.shape
    links = adjacency(graph.edges.numpy(), count, 1 / link_lengths(graph).clip(min=0.3))
    membrane = sparse.kron(sparse.csgraph.laplacian(links + links.T), sparse.eye_array(d))
    prior = STIFFNESS * membrane + INERTIA * sparse.eye_array(count * d)
    for window in np.geomspace(max(FIRST_WINDOW * reach, LAST_WINDOW), LAST_WINDOW, ROUNDS):
        site, node, across, pull = pulls_on(graph, sites, stretch, window)
        # A site that lies on one curve already is of little use to another.
        pull = pull * sites.weight[site] / (UNCLAIMED + _sums(site, pull, len(sites.place))[site])
        total = _sums(node, pull, count)
        goal = (
            graph.points
            - start
            + _sums(node, pull[:, None] * across, count) / (total[:, None] + 1e-9)
        )
        # The image says nothing of a shift along the curve.
        tangent = headings(graph)
        hold = torch.eye(d) - tangent[:, :, None] * tangent[:, None]
        hold = hold * (total / (total + FEW_SITES))[:, None, None]
        holds: Any = sparse.bsr_array((hold.numpy(), np.arange(count), np.arange(count + 1)))
        system = (holds + window**2 * prior).tocsc()
        shift = spsolve(system, holds @ goal.numpy().ravel()).reshape(count, d)
        graph = replace(graph, points=start + torch.from_numpy(shift))
    return graph


def _sums(index: Tensor, values: Tensor, count: int) -> Tensor:
    return values.new_zeros(count, *values.shape[1:]).index_add(0, index, values)


def _support(graph: Graph, sites: Sites, stretch: Tensor) -> Tensor:
    """From 0 to 1: whether sites run along each stretch of the graph."""
    _, node, _, pull = pulls_on(graph, sites, stretch, 1.0)
    own, branches = (
        (_sums(node, pull, len(graph.points)) / FULL_PULL).clamp(max=1).numpy(),
        Branches(graph),
    )
    steps = range(-SUPPORT_STRETCH, SUPPORT_STRETCH + 1)
    around = np.mean([own[branches.node[branches.shifted(k)]] for k in steps], 0)
    support = np.zeros_like(own)
    np.maximum.at(support, branches.node, around)
    return torch.from_numpy(support)


def _where_supported(graph: Graph, other: Graph) -> Graph:
    """Where the image shows no vessel, its walls mean nothing."""
    is_seen = graph.q >= SUPPORTED
    points = graph.points.where(is_seen[:, None], other.points)
    return replace(graph, points=points, radius=graph.radius.where(is_seen, other.radius))


def _within_reach(
    graph: Graph, start: Graph, stretch: np.ndarray, reach: float
) -> tuple[Graph, np.ndarray, np.ndarray]:
    """The graph held within reach of its start, its distances from that, and where it was held."""
    samples = np.r_[resample(start, 0.2)[0], start.points.numpy()]
    voxels, nearest = tree_of(samples / stretch).query(graph.points.numpy() / stretch)
    way = (graph.points.numpy() - samples[nearest]) * (reach / voxels.clip(min=reach))[:, None]
    graph = changed(graph, points=samples[nearest] + way)
    return graph, np.linalg.norm(way, axis=1), voxels > reach
