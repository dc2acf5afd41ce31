"""The curves of a training image: trees, trunks, lone vessels, meshes, bundles and fibres.

Lengths are in pixels of the finest spacing. `extent` is the size of the image along each axis, and
curves run on beyond it.
"""

import numpy as np
from numpy.random import Generator
from scipy.spatial import Delaunay

from curvnet.graph.arrays.vectors import expand_counts, normalised
from curvnet.graph.graph import Graph
from curvnet.synthetic.chance import any_direction, log_uniform, waves_at
from curvnet.synthetic.details import with_calibre_changes, with_cuts, with_spines
from curvnet.synthetic.patterns import chain, fibres, together, wandering
from curvnet.synthetic.trees import Curves, as_graph, grow, prune, warp

THINNEST_RADIUS = 0.27
# How often the curves are a forest, a mesh, a bundle, loose fibres, a trunk or none, in 2D and 3D.
KINDS = {2: [0.5, 0.12, 0.03, 0.14, 0.14, 0.07], 3: [0.5, 0.13, 0.03, 0.07, 0.2, 0.07]}
# How often a puzzle is a spiny curve, close pairs, a trunk, a vessel along the border or any one.
PUZZLES = [0.17, 0.22, 0.28, 0.1, 0.23]


def anatomy(rng: Generator, extent: np.ndarray) -> list[Graph]:
    """A few separate groups of curves for one image, or none."""
    kind = rng.choice(6, p=KINDS[len(extent)])
    # In a stack of few slices, most curves are made in a plane, so that they stay within it.
    flat = len(extent) == 3 and extent[0] < 0.4 * extent[1:].min() and rng.random() < 0.75
    space = extent[1:] if flat else extent
    systems = _forest(rng, space) if kind == 0 else []
    if kind == 1:
        systems = [_mesh(rng, space), *_forest(rng, space)[: rng.integers(2)]]
    elif kind == 2:
        systems = [_bundle(rng, space)]
    elif kind == 3:
        radius = log_uniform(rng, 0.7, 6 if len(space) == 2 else 3)
        systems = [fibres(rng, space, radius, pairing=rng.choice([0.15, 0.6]))]
    elif kind == 4:
        systems = [*_trunk(rng, space), *_forest(rng, space)[: rng.integers(2)]]
    if systems and rng.random() < 0.1:
        systems[0] = with_spines(rng, systems[0], space)
    systems = [with_calibre_changes(rng, x, space) if rng.random() < 0.22 else x for x in systems]
    if flat:
        systems = [_placed_in_slab(rng, curves, extent[0]) for curves in systems]
    if rng.random() < 0.12:
        systems.append(_along_the_border(rng, extent))
    jagged = kind < 2 and rng.random() < (0.3 if len(extent) == 2 else 0.15)
    graphs = [_roughened(rng, curves, jagged) for curves in systems if len(curves[1])]
    graphs = [with_cuts(rng, x, extent) if rng.random() < 0.08 else x for x in graphs]
    return [x for x in graphs if len(x.edges)]


def puzzle(rng: Generator, extent: np.ndarray) -> list[Graph]:
    """Curves that are easily misread even in a clean image: spiny ones, close pairs, or a trunk."""
    flat = len(extent) == 3 and extent[0] < 0.4 * extent[1:].min()
    space, kind = extent[1:] if flat else extent, rng.choice(5, p=PUZZLES)
    if kind == 0:
        dendrite = _lone(rng, space, log_uniform(rng, 1.2, 5), rng.choice([0, 0.2]))
        systems = [with_spines(rng, dendrite, space)]
    elif kind == 1:
        systems = [fibres(rng, space, log_uniform(rng, 0.7, 3), pairing=1.0)]
    elif kind == 2:
        systems = _trunk(rng, space)
    elif kind == 3:
        systems = [_along_the_border(rng, space)]
    else:
        systems = [_lone(rng, space, log_uniform(rng, 1, 11), rng.choice([0, 0.2]))]
        systems = [with_calibre_changes(rng, systems[0], space)] if rng.random() < 0.5 else systems
    systems = [_placed_in_slab(rng, x, extent[0]) for x in systems] if flat else systems
    return [as_graph(*x) for x in systems if len(x[1])]


def capillaries(rng: Generator, extent: np.ndarray) -> Graph:
    """One dense tree, most of it thinner than a voxel."""
    tortuosity = rng.choice([0, 0, log_uniform(rng, 0.05, 0.5)])
    tip, cell = log_uniform(rng, THINNEST_RADIUS, 0.7), log_uniform(rng, 7, 24)
    return as_graph(*_tree(rng, extent, tip, cell, tortuosity, log_uniform(rng, 2, 6)))


def bed(rng: Generator, extent: np.ndarray) -> list[Graph]:
    """Two winding trees that cross in a picture, with twigs about a pixel wide."""
    tip, cell, tortuosity = rng.uniform(0.45, 0.9), log_uniform(rng, 24, 70), rng.uniform(0.1, 0.7)
    trees = (_tree(rng, extent, tip, cell, tortuosity, rng.uniform(2, 6)) for _ in range(2))
    return [_roughened(rng, x, False) for x in trees if len(x[1])]


def _forest(rng: Generator, extent: np.ndarray) -> list[Curves]:
    """Trees that enter from outside, and lone vessels that pass through."""
    d = len(extent)
    trees = rng.choice(4, p=[0.36, 0.4, 0.18, 0.06])
    passing = max(rng.choice(4, p=[0.4, 0.3, 0.2, 0.1]), 1 - trees)
    tip = log_uniform(rng, 0.35, 1.5) if rng.random() < 0.7 else rng.uniform(1.5, 4)
    tortuosity = 0.0 if rng.random() < 0.15 else log_uniform(rng, 0.08, 0.9)
    # The distance between tips, which leaves room between the vessels however many trees there are.
    cell = log_uniform(rng, *((18, 90) if d == 2 else (9, 36))) + 5 * tip
    cell *= max(trees, 1) ** (1 / d)
    systems = [_tree(rng, extent, tip, cell, tortuosity, 11) for _ in range(trees)]
    for k in range(passing):
        radius = log_uniform(rng, tip, 4.5)
        if k == 0 and rng.random() < 0.5:
            radius = rng.uniform(2.5, 10) if rng.random() < 0.8 else rng.uniform(10, 28)
        systems.append(_lone(rng, extent, radius, tortuosity))
    return systems


def _tree(
    rng: Generator, extent: np.ndarray, tip: float, cell: float, tortuosity: float, most: float
) -> Curves:
    """A tree that enters the image from outside.

    `tip` is the radius of its tips, `cell` the distance between them, and `most` a limit on the
    radius of its root.
    """
    direction = any_direction(rng, len(extent))
    tip = max(tip * rng.uniform(0.8, 1.25), THINNEST_RADIUS)
    count = int(np.clip(np.maximum(1.3 * extent / cell, 1).prod(), 2, 400))
    targets = extent * rng.uniform(-0.15, 1.15, (count, len(extent)))
    root = extent / 2 - direction * extent * rng.uniform(0.6, 1) / abs(direction).max()
    thick = max(tip, min(tip * count ** rng.uniform(0.25, 0.55) * log_uniform(rng, 1, 2.5), most))
    points, edges, radius = grow(rng, root, targets, (tip, thick), tortuosity=tortuosity)
    if tortuosity:
        points = _bent(rng, points)
    return prune(points, edges, radius, gap=0.5) if rng.random() < 0.5 else (points, edges, radius)


def _lone(rng: Generator, extent: np.ndarray, radius: float, tortuosity: float) -> Curves:
    direction, size = any_direction(rng, len(extent)), float(extent.max())
    through = extent * rng.uniform(0.1, 0.9, len(extent))
    # Thick vessels seldom just end.
    back, onward = rng.uniform(0.2 if radius < 6 else 0.9, 1.4, 2)
    ends = through - size * back * direction, (through + size * onward * direction)[None]
    points, edges, radii = grow(rng, *ends, (radius, radius), tortuosity=tortuosity)
    return (_bent(rng, points) if tortuosity else points), edges, radii


def _trunk(rng: Generator, extent: np.ndarray) -> list[Curves]:
    """A wide vessel with side branches of any thickness. It may begin bluntly within the image."""
    radius, size = log_uniform(rng, 2.5, 13), float(extent.max())
    way, through = any_direction(rng, len(extent)), extent * rng.uniform(0.15, 0.85, len(extent))
    bend = radius * log_uniform(rng, 6, 40)
    back = rng.uniform(1.5, 5) * radius if rng.random() < 0.35 else size
    halves = wandering(rng, through, -way, back, bend), wandering(rng, through, way, size, bend)
    points = np.r_[halves[0][:0:-1], halves[1]]
    radii, branches = np.full(len(points), radius), []
    for k in len(halves[0]) + rng.integers(-int(back / 3), int(size / 3) + 1, rng.integers(1, 6)):
        k, share = int(np.clip(k, 1, len(points) - 1)), log_uniform(rng, 0.1, 0.85)
        along = normalised(points[[k]] - points[[k - 1]])[0]
        aside = rng.normal(size=len(extent))
        aside, turn = normalised((aside - (aside @ along) * along)[None])[0], rng.uniform(0.45, 1.9)
        own, heading = max(share * radii[k], 0.5), np.cos(turn) * along + np.sin(turn) * aside
        length = 2 * radius + rng.uniform(10, size + 10)
        branch = wandering(rng, points[k], heading, length, radius * log_uniform(rng, 4, 20))
        branches.append(chain(branch, own * np.linspace(1, rng.uniform(0.6, 1), len(branch))))
        lost = 1 - (1 - share**3) ** (1 / 3)  # by Murray's law
        radii[k:] *= 1 - lost * np.tanh(np.arange(len(points) - k) / radius)
    if back < size and rng.random() < 0.5:  # It is fed by a thinner vessel, or by a catheter.
        feeder = wandering(rng, points[0], -way, size, bend)
        branches.append(chain(feeder, radius * rng.uniform(0.2, 0.6)))
    return [chain(points, radii), together(branches)]


def _along_the_border(rng: Generator, extent: np.ndarray) -> Curves:
    """A vessel that the border of the image cuts lengthwise."""
    across, along = rng.permutation(len(extent))[:2]
    radius, through = log_uniform(rng, 1.3, 7), extent * rng.uniform(0.2, 0.8, len(extent))
    depth = radius * log_uniform(rng, 0.55, 1.3)
    through[across] = rng.choice([depth, extent[across] - 1 - depth])
    direction = np.eye(len(extent))[along] + rng.normal(0, rng.choice([0.002, 0.02]), len(extent))
    ends = through + extent[along] * np.outer([-1, 1], direction)
    return _lines(ends[None], np.array([radius]))


def _mesh(rng: Generator, extent: np.ndarray) -> Curves:
    """A network with loops, such as a capillary bed: most edges of a Voronoi diagram."""
    d = len(extent)
    cell = log_uniform(rng, *((7, 50) if d == 2 else (15, 45)))
    cell = max(cell, (extent.prod() / 400) ** (1 / d))
    counts = np.ceil(extent / cell).astype(int) + 2
    seeds = np.indices(counts).reshape(d, -1).T - 1 + rng.random((counts.prod(), d))
    cells = Delaunay(seeds * cell)
    corners = cells.points[cells.simplices].mean(1)
    pairs = np.c_[np.repeat(np.arange(len(corners)), d + 1), cells.neighbors.ravel()]
    kept = rng.random(len(pairs)) < (rng.uniform(0.6, 1) if d == 2 else rng.uniform(0.35, 0.6))
    pairs = pairs[kept & (pairs[:, 0] < pairs[:, 1])]
    typical = log_uniform(rng, 0.45, max(0.6, cell / (6 if d == 2 else 9)))
    points, edges, radius = _lines(corners[pairs], typical * rng.uniform(0.7, 1.3, len(pairs)))
    return warp(rng, points, wavelength=2 * cell, strength=rng.uniform(0.1, 0.5)), edges, radius


def _bundle(rng: Generator, extent: np.ndarray) -> Curves:
    """Fibres side by side, which must not pass for one thick vessel."""
    d, radius, count = len(extent), log_uniform(rng, 0.5, 4), int(log_uniform(rng, 2, 14))
    along, across = np.linalg.qr(rng.normal(size=(d, 2)))[0].T
    steps = (2 * radius + log_uniform(rng, 2, 12) * rng.uniform(1, 1.6, count)).cumsum()
    middles = extent / 2 + np.outer(steps - steps.mean(), across)
    directions = (along + rng.normal(0, 0.01, (count, d))) * extent.max()
    ends = np.stack([middles - directions, middles + directions], 1)
    points, edges, radii = _lines(ends, np.full(count, radius))
    return _bent(rng, points), edges, radii


def _lines(ends: np.ndarray, radius: np.ndarray) -> Curves:
    """Segments ``(M, 2, D)``, with a point about every two pixels."""
    counts = (np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1) / 2).astype(int) + 2
    line, rank = expand_counts(counts)
    t = (rank / (counts[line] - 1))[:, None]
    later = np.flatnonzero(rank)
    return ends[line, 0] * (1 - t) + ends[line, 1] * t, np.c_[later - 1, later], radius[line]


def _bent(rng: Generator, points: np.ndarray) -> np.ndarray:
    return warp(rng, points, wavelength=rng.uniform(60, 200), strength=rng.uniform(0.05, 0.45))


def _placed_in_slab(rng: Generator, curves: Curves, depth: float) -> Curves:
    """Give curves in a plane a wavy z, within a slab of this depth.

    The thicker a vessel is, the closer its axis stays to the middle of the slab.
    """
    points, edges, radius = curves
    room = (depth / 2 - 0.4 * radius).clip(min=0)
    z = depth / 2 + room * np.tanh(waves_at(rng, points, 40) * 0.6 + rng.normal(0, 0.6))
    return np.c_[z, points], edges, radius


def _roughened(rng: Generator, curves: Curves, jagged: bool) -> Graph:
    """Make the radius vary along the curves. If `jagged`, they also zigzag, as cracks do."""
    points, edges, radius = curves
    thick = float(radius.max())
    radius = radius * np.exp(rng.uniform(0, 0.15) * waves_at(rng, points, 4 + 2 * thick))
    if jagged:
        radius = radius * np.exp(
            rng.uniform(0, 0.4) * waves_at(rng, points, 2.5) / (1 + radius / 3)
        )
        for scale in (2.5, 7):
            shift = np.stack([waves_at(rng, points, scale) for _ in points.T], 1)
            points = points + scale * rng.uniform(0, 0.35) * shift / (1 + radius[:, None] / scale)
    return as_graph(points, edges, radius.clip(min=THINNEST_RADIUS))
