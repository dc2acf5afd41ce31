"""Remove the false branches that thinning leaves in a mask's skeleton. Pieces and loops stay.

Until the radii are measured, a point's radius is its *depth*, its distance to the background.
Lengths are in units of the finest spacing.
"""

import numpy as np

from curvnet.graph.arrays.branches import Branches
from curvnet.graph.arrays.nearness import pairs_within
from curvnet.graph.arrays.vectors import expand_counts, norm, normalised, rank_in_group, row_dot
from curvnet.graph.editing import changed, twigs_of, without_arms, without_twigs
from curvnet.graph.graph import Graph
from curvnet.graph.sampling import ImageSampler

# A twig is only a bump in the wall unless it stands out from its trunk by BUMP_VOXELS plus
# BUMP_RADII times the trunk's radius.
BUMP_VOXELS, BUMP_RADII = 1.5, 0.7
# If the depth rises faster than this along a tip, the tip is not a tapering tube. It only leads
# from the tube's wall to its centre-line.
STEEPEST_TAPER = 0.55
# A flat vessel thins to a centre-line with false twigs on both sides, like a spine with ribs. A
# twig that is longer than this is no rib.
LONGEST_RIB_IN_DEPTHS = 16
# The vessel fills the triangle between a rib and the spine. A fork of round tubes fills no triangle
# that is higher than this many depths.
LEAST_TRIANGLE_HEIGHT = 1.45
# For each twig, triangles to this many points of other curves are tried.
TRIANGLES_PER_RIB = 8
# In an image, a triangle counts as filled if it has at least this share of the rib's contrast.
FILLED_CONTRAST_SHARE = 0.7


def without_thinning_artefacts(graph: Graph, view: ImageSampler) -> Graph:
    before = None
    while graph is not before:
        before = graph = _without_bumps(graph, float(view.stretch.max()))
        graph = without_ribs(graph, view)
    return with_steps_smoothed(_without_tails(graph), view.stretch)


def _without_bumps(graph: Graph, longest_voxel: float) -> Graph:
    """Remove the twigs that lead only to a bump in their trunk's wall."""
    while True:
        branches = Branches(graph)
        twigs = twigs_of(graph, branches)
        tip, base = branches.start[twigs], branches.start[twigs ^ 1]
        trunk = branches.radius[base]
        # A twig that curls back still counts for most of its length.
        far = norm(branches.points[tip] - branches.points[base])
        far = np.maximum(far, 0.6 * branches.length[twigs >> 1])
        stands_out = far + np.minimum(branches.radius[tip], trunk) - trunk
        margin = (
            stands_out - BUMP_VOXELS - np.maximum(BUMP_RADII * trunk, 1.5 * (longest_voxel - 1))
        )
        if (fewer := without_twigs(graph, branches, twigs, margin)) is graph:
            return graph
        graph = fewer


def _without_tails(graph: Graph) -> Graph:
    """Cut back the tips that run out to the wall, as one stray voxel at a tube's end can cause."""
    branches = Branches(graph)
    tips = np.flatnonzero(branches.degree == 1)
    sizes = branches.sizes[tips >> 1] - (branches.degree[tips ^ 1] > 1)
    widest = np.maximum.reduceat(branches.radius, branches.first)[tips >> 1]
    tip, step = expand_counts(np.minimum(sizes, (2 * widest).astype(int) + 2))
    rows = branches.row_after(tips[tip], step)
    far = norm(branches.points[rows] - branches.points[branches.start[tips[tip]]])
    cut = np.zeros(len(branches.end), int)
    cut[tips] = step[rank_in_group(tip, STEEPEST_TAPER * far - branches.radius[rows]) == 0]
    cut[1::2] = np.minimum(cut[1::2], branches.sizes - 1 - cut[::2])
    return without_arms(graph, branches, tips, cut[tips])


def without_ribs(graph: Graph, view: ImageSampler) -> Graph:
    """In a volume, remove the false twigs, or ribs, that run sideways within a flat vessel.

    A twig is a rib if the vessel fills the triangle between its base, its tip, and a point of
    another curve. A real, short branch fills a small triangle too. So the triangle must be high, or
    else long and slim.
    """
    if len(view.shape) == 2:
        return graph
    branches = Branches(graph)
    twigs = twigs_of(graph, branches)
    tip, base = (branches.points[branches.start[x]] for x in (twigs, twigs ^ 1))
    far, depth = norm(tip - base), branches.radius[branches.start[twigs ^ 1]] + 0.3
    far[far > LONGEST_RIB_IN_DEPTHS * depth] = 0
    rows = np.r_[: len(branches.node) : 3, branches.start[twigs]]
    row, twig = pairs_within(branches.points[rows], base, 2 * far)
    along, other = (tip - base)[twig], branches.points[rows[row]] - base[twig]
    size, cosine = norm(other) / far[twig].clip(min=1e-9), row_dot(*map(normalised, (along, other)))
    height = norm(np.cross(along, other)) / norm(along - other).clip(min=1e-9)
    is_high = (size > 0.7) & (cosine > -0.5) & (height > LEAST_TRIANGLE_HEIGHT * depth[twig])
    is_slim = (size > 1.5) & (abs(cosine) < 0.4)
    # Where the scan's border cuts a vessel, the skeleton may fork toward the corners of the cut.
    # Two such prongs are one vessel if it fills the space between them.
    limit = (np.array(view.shape) - 1) * view.stretch
    on_border = ((branches.points == 0) | (branches.points == limit))[:, limit > 0].any(1)
    is_high |= (
        on_border[rows[row]] & on_border[branches.start[twigs[twig]]] & (size > 0.5) & (height > 1)
    )
    usable = np.flatnonzero((is_high | is_slim) & (branches.branch[rows[row]] != twigs[twig] >> 1))
    if not view.is_mask:  # The end of a trunk is no rib of the thin branch that leaves it.
        own_radius = branches.mean(branches.radius)[twigs[twig[usable]] >> 1]
        usable = usable[2 * branches.radius[rows[row[usable]]] > own_radius]
    usable = usable[
        rank_in_group(2 * twig[usable] + is_slim[usable], size[usable]) < TRIANGLES_PER_RIB
    ]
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
            level = np.where(rib > ground, ground + FILLED_CONTRAST_SHARE * (rib - ground), np.inf)
        is_rib[twig[group[(sample(places) > level[:, None]).all(1)]]] = True
    return without_arms(graph, branches, twigs[is_rib], branches.sizes[twigs[is_rib] >> 1] - 1)


def with_steps_smoothed(graph: Graph, links: np.ndarray) -> Graph:
    """Smooth out the steps that a skeleton takes from voxel to voxel, or from slice to slice.

    Each coordinate is averaged along the branch. `links` says, for each axis, over how many links
    either way.
    """
    branches, points = Branches(graph), graph.points.numpy().copy()
    rows = np.arange(len(branches.node))
    room = np.minimum(rows - branches.first[branches.branch], branches.last[branches.branch] - rows)
    for axis, step in enumerate(links):
        half, total = room.clip(max=round(step)), np.r_[0, branches.points[:, axis].cumsum()]
        points[branches.node, axis] = (total[rows + half + 1] - total[rows - half]) / (2 * half + 1)
    return changed(graph, points=points)
