"""Take from a mask's skeleton what thinning made of its walls. Pieces and loops stay.

Lengths are in units of the finest spacing.
"""

import numpy as np

from curvnet.graph.branches import Branches
from curvnet.graph.editing import changed, twigs_of, without_arms, without_twigs
from curvnet.graph.graph import Graph
from curvnet.graph.nearness import pairs_within
from curvnet.graph.vectors import enumerated, norm, normalised, rank_in_group, row_dot
from curvnet.graph.views import View

# A twig is a bump of the wall unless it stands out by so many voxels, and so many of its trunk's
# radii.
BUMP = 1.5, 0.7
# A curve whose depth rises more steeply than this is no tapering tube, but the way to its wall.
TAIL = 0.55
# A flat vessel thins to a sheet, and that to a spine with ribs. A rib is at most so many depths
# long. Between it and the spine the mask reaches farther than so many, which no round fork does.
LONGEST_RIB, WEB = 16, 1.45
# So many points of the spine are tried for each rib.
TRIES = 8
# In an image, what lies between them has this share of the rib's contrast.
FILLED = 0.7


def tidied(graph: Graph, view: View) -> Graph:
    before = None
    while graph is not before:
        before = graph = _without_bumps(graph, float(view.stretch.max()))
        graph = without_ribs(graph, view)
    return without_stairs(_without_tails(graph), view.stretch)


def _without_bumps(graph: Graph, longest_voxel: float) -> Graph:
    while True:
        branches = Branches(graph)
        twigs = twigs_of(graph, branches)
        tip, base = branches.start[twigs], branches.start[twigs ^ 1]
        trunk = branches.radius[base]
        # A twig that curls back still counts for most of its length.
        far = norm(branches.points[tip] - branches.points[base])
        far = np.maximum(far, 0.6 * branches.length[twigs >> 1])
        stands_out = far + np.minimum(branches.radius[tip], trunk) - trunk
        worth = stands_out - BUMP[0] - np.maximum(BUMP[1] * trunk, 1.5 * (longest_voxel - 1))
        if (fewer := without_twigs(graph, branches, twigs, worth)) is graph:
            return graph
        graph = fewer


def _without_tails(graph: Graph) -> Graph:
    """One voxel that juts from a tube's cap draws the axis out to it."""
    branches = Branches(graph)
    tips = np.flatnonzero(branches.degree == 1)
    sizes = branches.sizes[tips >> 1] - (branches.degree[tips ^ 1] > 1)
    widest = np.maximum.reduceat(branches.radius, branches.first)[tips >> 1]
    tip, step = enumerated(np.minimum(sizes, (2 * widest).astype(int) + 2))
    rows = branches.row_after(tips[tip], step)
    far = norm(branches.points[rows] - branches.points[branches.start[tips[tip]]])
    cut = np.zeros(len(branches.end), int)
    cut[tips] = step[rank_in_group(tip, TAIL * far - branches.radius[rows]) == 0]
    cut[1::2] = np.minimum(cut[1::2], branches.sizes - 1 - cut[::2])
    return without_arms(graph, branches, tips, cut[tips])


def without_ribs(graph: Graph, view: View) -> Graph:
    """In a volume, a twig is a rib if the vessel fills the triangle between it and another curve.

    A round stub fills a small triangle too. So the triangle must be a high one, or a slim one.
    """
    if len(view.shape) == 2:
        return graph
    branches = Branches(graph)
    twigs = twigs_of(graph, branches)
    tip, base = (branches.points[branches.start[x]] for x in (twigs, twigs ^ 1))
    far, depth = norm(tip - base), branches.radius[branches.start[twigs ^ 1]] + 0.3
    far[far > LONGEST_RIB * depth] = 0
    rows = np.r_[: len(branches.node) : 3, branches.start[twigs]]
    row, twig = pairs_within(branches.points[rows], base, 2 * far)
    along, other = (tip - base)[twig], branches.points[rows[row]] - base[twig]
    size, cosine = norm(other) / far[twig].clip(min=1e-9), row_dot(*map(normalised, (along, other)))
    height = norm(np.cross(along, other)) / norm(along - other).clip(min=1e-9)
    is_web = (size > 0.7) & (cosine > -0.5) & (height > WEB * depth[twig])
    is_slim = (size > 1.5) & (abs(cosine) < 0.4)
    # Prongs that the scan's border cuts before they part are one vessel.
    limit = (np.array(view.shape) - 1) * view.stretch
    on_border = ((branches.points == 0) | (branches.points == limit))[:, limit > 0].any(1)
    is_web |= (
        on_border[rows[row]] & on_border[branches.start[twigs[twig]]] & (size > 0.5) & (height > 1)
    )
    usable = np.flatnonzero((is_web | is_slim) & (branches.branch[rows[row]] != twigs[twig] >> 1))
    usable = usable[rank_in_group(2 * twig[usable] + is_slim[usable], size[usable]) < TRIES]
    twig, corners = twig[usable], np.stack([along[usable], other[usable]], 1)
    turn = np.linspace(0, 1, 14)[1:-1]
    shares = np.concatenate([k * np.c_[turn, 1 - turn] for k in (0.9, 0.6)])
    is_rib, label = np.zeros(len(twigs), bool), graph.label
    own = None if label is None else label.numpy()[branches.end[twigs[twig]]]
    aside = normalised(np.cross(*corners.swapaxes(0, 1))) * (2 * depth[twig, None] + 3)
    for group, sample in view.around(base[twig], 2 * far[twig] + norm(aside), own):
        places, level = base[twig[group], None] + shares @ corners[group], np.array([0.3])
        if not view.is_mask:
            flanks = (sample(places + k * aside[group, None]) for k in (-1, 1))
            ground = np.median(np.minimum(*flanks), 1)
            on_rib = corners[group, :1] * [[0.6], [0.75], [0.9]]
            rib = sample(base[twig[group], None] + on_rib).mean(1)
            level = np.where(rib > ground, ground + FILLED * (rib - ground), np.inf)
        is_rib[twig[group[(sample(places) > level[:, None]).all(1)]]] = True
    return without_arms(graph, branches, twigs[is_rib], branches.sizes[twigs[is_rib] >> 1] - 1)


def without_stairs(graph: Graph, links: np.ndarray) -> Graph:
    """An axis between two voxels jumps from one to the other, and in thick slices it jumps far.

    So each coordinate is averaged over its number of `links` either way.
    """
    branches, points = Branches(graph), graph.points.numpy().copy()
    rows = np.arange(len(branches.node))
    room = np.minimum(rows - branches.first[branches.branch], branches.last[branches.branch] - rows)
    for axis, step in enumerate(links):
        half, total = room.clip(max=round(step)), np.r_[0, branches.points[:, axis].cumsum()]
        points[branches.node, axis] = (total[rows + half + 1] - total[rows - half]) / (2 * half + 1)
    return changed(graph, points=points)
