"""Move a rough tracing onto an image's centre-lines, from farther off than `refine` reaches.

The centre-lines are given as sites: voxels that a detector found likely, each with a probability q,
a position and a direction. A site attracts the tracing's points within a window around it.

The errors of a tracing change slowly along it: where one point lies two pixels to the left, so do
its neighbours. So all points first move together, by shifts that are smooth along the graph, toward
sites of a similar direction, while the window narrows. Then `refine` settles the details. Inside
this module, lengths are in units of the finest spacing.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.linalg import spsolve
from torch import Tensor
from torch.nn.functional import normalize

from curvnet.graph.arrays.branches import Branches
from curvnet.graph.arrays.nearness import kd_tree
from curvnet.graph.arrays.reachability import adjacency
from curvnet.graph.editing import changed, evenly, link_lengths, selected, without
from curvnet.graph.geometry.refinement import AxisSites, headings, pulled, pulls_on
from curvnet.graph.geometry.smoothing import with_tangents
from curvnet.graph.geometry.widths import CLEARLY, SUPPORTED_Q, support_in, with_walls
from curvnet.graph.graph import SOMA, Graph
from curvnet.graph.measure import resample
from curvnet.graph.sampling import ImageSampler
from curvnet.graph.topology.grouping import Points, group

# How far a point may move by default, in voxels.
REACH = 6.0
# The tracing already says where the vessels are, so the detector runs at a higher sensitivity, and
# sites with a low q are trusted too.
LEAST_SITE_Q, SNAP_SENSITIVITY = 0.1, 1.6
# Over these rounds the window narrows from a share of the reach to a width in voxels.
ROUNDS, FIRST_WINDOW_SHARE, LAST_WINDOW = 12, 0.5, 0.8
# The costs of a difference between neighbours' shifts, and of a shift's own size. Both are
# multiplied by the window's square, so the tracing is stiff at first and bends more later.
SHIFT_CHANGE_COST, SHIFT_SIZE_COST = 3.0, 0.003
# A site's pull is divided among the points near it. This is added to the divisor, so that a site
# that is far from every point still pulls only weakly.
PULL_DIVISOR_OFFSET = 0.3
# With this total pull, a point is drawn to its sites at half of the greatest weight.
HALF_WEIGHT_PULL = 0.1
# The windows, in voxels, of the last rounds, which are those of `refine`.
REFINING_WINDOWS = 0.9, 0.7
# A point's support, from 0 to 1, says whether the image shows a vessel there. It is averaged over
# this many points on either side, so that a speck or a short gap does not count.
SUPPORT_NEIGHBOURS = 3
# The total pull that gives a support of 1.
FULL_PULL = 0.4


class Snapped(NamedTuple):
    graph: Graph
    """The moved tracing. Its `q` is the support: below ½ the image shows no vessel at a point."""
    moved: np.ndarray
    """Each point's distance from the rough tracing, in the units of the graph."""
    at_limit: np.ndarray
    """Whether the reach held each point back."""


def snapped(
    rough: Graph,
    sites: Points,
    spacing: tuple[float, ...],
    reach: float = REACH,
    view: ImageSampler | None = None,
    has_walls: bool = True,
) -> Snapped:
    """Move a tracing onto the sites. It keeps its topology, and gets points about a pixel apart.

    Args:
        rough: The tracing, at index × spacing. Its somas and their links stay as they are.
        sites: The detector's sites with a q of `LEAST_SITE_Q` or more.
        reach: No point ends farther from the tracing than this many voxels.
        view: The image, in which the radii are then measured. Without it the tracing keeps its own.
        has_walls: Whether the vessels are sure to be bright in `view`, so that their walls can be
            measured. If not, the radii are those of the sites.
    """
    pixel = min(spacing)
    stretch = torch.tensor(spacing, dtype=torch.float64) / pixel
    start = _without_somas(rough, pixel)
    if not len(start.edges):
        count = len(rough.points)
        return Snapped(rough, np.zeros(count), np.zeros(count, bool))
    found = _as_sites(sites, stretch, pixel, with_radii=view is not None)
    graph = aligned(evenly(_smoothed(evenly(start, 1.0)), 1.0), found, stretch, reach)
    graph = pulled(evenly(graph, 1.0), found, stretch, REFINING_WINDOWS)
    graph = replace(graph, q=_support(graph, found, stretch))
    if view is not None and has_walls:
        # A vessel that the detector missed may still show plainly, whatever its width.
        found_in = with_walls(graph, view, graph.q.numpy() < SUPPORTED_Q)
        shown = support_in(found_in, view)
        q = np.maximum(graph.q.numpy(), shown * (shown > CLEARLY))
        graph = _where_supported(changed(found_in, q=q), graph)
    graph, distance, at_limit = _within_reach(evenly(graph, 1.0), start, stretch.numpy(), reach)
    whole = _with_somas(with_tangents(graph), rough, pixel)
    padding = 0, len(whole.points) - len(distance)
    return Snapped(whole, np.pad(pixel * distance, padding), np.pad(at_limit, padding))


def _is_soma(graph: Graph) -> np.ndarray:
    return np.zeros(len(graph.points), bool) if graph.type is None else graph.type.numpy() == SOMA


def _without_somas(rough: Graph, pixel: float) -> Graph:
    """The tracing without its somas, in units of the finest spacing.

    Two fields are borrowed for bookkeeping. `label` is each point's index in `rough`. `root` marks
    the points that resampling must keep: the roots, those linked to a soma, and both sides of a
    change of type.
    """
    edges = rough.edges.numpy()
    fixed = np.zeros(len(rough.points), bool) if rough.root is None else rough.root.numpy().copy()
    if rough.type is not None:
        fixed[edges[np.diff(rough.type.numpy()[edges])[:, 0] != 0]] = True
    points, radius = (x.detach().double() / pixel for x in (rough.points, rough.radius))
    graph = Graph.from_edges(points, rough.edges, radius.clamp(min=0.3))
    return without(changed(graph, label=np.arange(len(points)), root=fixed), _is_soma(rough))


def _with_somas(graph: Graph, rough: Graph, pixel: float) -> Graph:
    """Undo `_without_somas`."""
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


def _as_sites(sites: Points, stretch: Tensor, pixel: float, with_radii: bool) -> AxisSites:
    """One site for each voxel of an axis, so that a thick vessel pulls no more than a thin one."""
    position, tangent, q, radius = map(torch.from_numpy, group(sites))
    own = radius / pixel if with_radii else None
    return AxisSites(q, position * stretch, normalize(tangent * stretch), own)


def _smoothed(graph: Graph) -> Graph:
    """Average out the zigzag of a shaky hand, which would add length and hide the direction."""
    branches = Branches(graph)
    rows = np.arange(len(branches.node))
    room = np.minimum(rows - branches.first[branches.branch], branches.last[branches.branch] - rows)
    points = graph.points.numpy().copy()
    around = [branches.points[rows + np.clip(k, -room, room)] for k in range(-2, 3)]
    points[branches.node] = np.mean(around, 0)
    return changed(graph, points=points)


def aligned(
    graph: Graph, sites: AxisSites, stretch: Tensor, reach: float, rounds: int = ROUNDS
) -> Graph:
    """The graph, moved by the smooth shifts that best bring it onto the sites."""
    start, (count, d) = graph.points, graph.points.shape
    links = adjacency(graph.edges.numpy(), count, 1 / link_lengths(graph).clip(min=0.3))
    laplacian = sparse.kron(sparse.csgraph.laplacian(links + links.T), sparse.eye_array(d))
    prior = SHIFT_CHANGE_COST * laplacian + SHIFT_SIZE_COST * sparse.eye_array(count * d)
    for window in np.geomspace(max(FIRST_WINDOW_SHARE * reach, LAST_WINDOW), LAST_WINDOW, rounds):
        site, node, across, pull = pulls_on(graph, sites, stretch, window)
        # Divide each site's pull among its points, so that a site which one curve already passes
        # through hardly attracts another curve.
        divisor = PULL_DIVISOR_OFFSET + _sums(site, pull, len(sites.place))[site]
        pull = pull * sites.weight[site] / divisor
        total = _sums(node, pull, count)
        to_sites = _sums(node, pull[:, None] * across, count) / (total[:, None] + 1e-9)
        goal = graph.points - start + to_sites
        # The image cannot tell where along a curve a point belongs, so only shifts across it count.
        tangent = headings(graph)
        weight = torch.eye(d) - tangent[:, :, None] * tangent[:, None]
        weight = weight * (total / (total + HALF_WEIGHT_PULL))[:, None, None]
        weights = sparse.bsr_array((weight.numpy(), np.arange(count), np.arange(count + 1)))
        system = (weights + window**2 * prior).tocsc()
        shift = spsolve(system, weights @ goal.numpy().ravel()).reshape(count, d)
        graph = replace(graph, points=start + torch.from_numpy(shift))
    return graph


def _sums(index: Tensor, values: Tensor, count: int) -> Tensor:
    return values.new_zeros(count, *values.shape[1:]).index_add(0, index, values)


def _support(graph: Graph, sites: AxisSites, stretch: Tensor) -> Tensor:
    """For each point, from 0 to 1, how well sites of the same direction cover the curve there."""
    _, node, _, pull = pulls_on(graph, sites, stretch, 1.0)
    own = (_sums(node, pull, len(graph.points)) / FULL_PULL).clamp(max=1).numpy()
    branches = Branches(graph)
    steps = range(-SUPPORT_NEIGHBOURS, SUPPORT_NEIGHBOURS + 1)
    around = np.mean([own[branches.node[branches.shifted(k)]] for k in steps], 0)
    support = np.zeros_like(own)
    np.maximum.at(support, branches.node, around)
    return torch.from_numpy(support)


def _where_supported(graph: Graph, other: Graph) -> Graph:
    """`graph` where it has support, and `other` elsewhere: walls measured there would be noise."""
    is_seen = graph.q >= SUPPORTED_Q
    points = graph.points.where(is_seen[:, None], other.points)
    return replace(graph, points=points, radius=graph.radius.where(is_seen, other.radius))


def _within_reach(
    graph: Graph, start: Graph, stretch: np.ndarray, reach: float
) -> tuple[Graph, np.ndarray, np.ndarray]:
    """Pull back the points that have moved more than `reach` voxels from the tracing `start`.

    Returns:
        The graph, each point's distance from `start`, and whether each was pulled back.
    """
    samples = np.r_[resample(start, 0.2)[0], start.points.numpy()]
    voxels, nearest = kd_tree(samples / stretch).query(graph.points.numpy() / stretch)
    offset = (graph.points.numpy() - samples[nearest]) * (reach / voxels.clip(min=reach))[:, None]
    graph = changed(graph, points=samples[nearest] + offset)
    return graph, np.linalg.norm(offset, axis=1), voxels > reach
