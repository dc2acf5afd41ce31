"""Random branching trees with curved branches."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from numpy.random import Generator
from scipy.spatial import KDTree

from curvnet.graph.arrays.vectors import expand_counts
from curvnet.graph.graph import Graph
from curvnet.synthetic.grid import checked_grid, checked_vector

Curves = tuple[np.ndarray, np.ndarray, np.ndarray]
"""Points, edges and radii."""


def random_tree(
    shape: Sequence[int],
    *,
    seed: int = 0,
    spacing: Sequence[float] | None = None,
    tips: int | None = None,
    radii: Sequence[float] | None = None,
) -> Graph:
    """Make the centre-lines and radii of one random, smoothly branching tree.

    The tree spreads over an image of the given shape. It gets thinner at each fork, and its
    branches do not touch. `draw` turns it into an image, and `vessel_tree` does both at once.

    Args:
        shape: The image's size in voxels, ``(H, W)`` or ``(Z, H, W)``, as positive whole numbers.
        seed: A whole number from 0 that chooses the tree. The same seed gives the same tree.
        spacing: The size of a voxel along each axis, above 0, in the order of `shape`. By default
            it is 1 along each.
        tips: The most branch ends that it may have, not counting the root. It is at least 1.
            Branches that would touch are cut back, so there may be fewer. By default it grows with
            the image.
        radii: The radius at a tip and at the root, above 0, in the unit of `spacing`. By default a
            tip's radius is one voxel, and the root's is ``tips ** 0.3`` times that.

    Returns:
        A `Graph` with a point about every voxel. Positions are index × spacing, in the order of
        `shape`, and point 0 is the root.

    Example:
        >>> import curvnet
        >>> tree = curvnet.synthetic.random_tree((64, 64), tips=4)
        >>> len(tree.points) - len(tree.edges)  # 1 for one piece without loops
        1
        >>> bool(((tree.points >= 0) & (tree.points <= 63)).all())  # it stays inside the image
        True
    """
    sizes, voxel = checked_grid(shape, spacing)
    rng, d, unit = np.random.default_rng(seed), len(sizes), voxel.min()
    extent = (sizes - 1) * voxel / unit
    if tips is None:
        cell = 16 * max(extent.max() / 64, 1) ** 0.35
        tips = max(round(np.maximum(extent / cell, 1).prod() * math.pi / (2 * d)), 2)
    if tips < 1:
        raise ValueError(f"tips is {tips}: pass 1 or more")
    default = unit * np.array([1, tips**0.3])
    thin, thick = checked_vector("radii", radii, default, positive=True) / unit

    root = extent * rng.uniform(0.4, 0.6, d)
    root[d - 1 - extent[::-1].argmax()] = 0
    targets = _spaced_points(rng, extent, tips)
    points, edges, radius = grow(rng, root, targets, (thin, thick), tortuosity=0.2)
    points = warp(rng, points, wavelength=0.7 * max(extent.max(), 30), strength=0.2)

    margin = np.minimum(thick + 2, extent / 4)
    low, span = points.min(0), np.ptp(points, axis=0).clip(min=1e-9)
    shrink = np.minimum((extent - 2 * margin) / span, 1)
    points = (points - low - span / 2) * shrink + extent / 2
    points, edges, radius = prune(points, edges, radius, gap=2)
    return as_graph(points * unit, edges, radius * unit)


def grow(
    rng: Generator,
    root: np.ndarray,
    targets: np.ndarray,
    radii: tuple[float, float],
    *,
    tortuosity: float,
) -> Curves:
    """The points, edges and radii of a tree that reaches from a root to targets, in voxels.

    A branch runs part of the way to the centre of its targets. There it forks, and the targets on
    its left go to one child and those on its right to the other. So subtrees keep to their own
    regions. A branch's radius is a power of its number of targets, as in Murray's law.

    Args:
        radii: The radius at a tip and at the root.
        tortuosity: The typical slope of a branch's wiggles.
    """
    thin, thick = radii
    power = math.log(thick / thin) / math.log(max(len(targets), 2))
    nodes, widths, branches = [root], [thick], []
    waiting = [(0, targets, _unit(targets.mean(0) - root))]
    while waiting:
        parent, served, heading = waiting.pop()
        start, radius = nodes[parent], thin * len(served) ** power
        to_targets = served.mean(0) - start
        distance, ahead = math.hypot(*to_targets), _unit(to_targets) @ heading
        if ahead < -0.35 and len(served) < 4 and parent:  # a twig may not turn sharply back
            continue
        length = max(rng.uniform(0.3, 0.5) * distance, 2 * widths[parent] + 3)
        forks = len(served) > 1 and length < distance
        end = start + length * _unit(to_targets) if forks else start + to_targets
        sides = _split_targets(rng, served, end, _unit(to_targets)) if forks else []
        nodes.append(end)
        widths.append(radius)
        # Children set out at a clear angle from their parent, and bend toward their targets later.
        aside = _unit(to_targets - (to_targets @ heading) * heading) if ahead < 1 - 1e-9 else 0
        turn = max(0.75 * math.acos(np.clip(ahead, -1, 1)), rng.uniform(0.35, 0.7))
        branches.append((parent, math.cos(turn) * heading + math.sin(turn) * aside))
        waiting += [(len(nodes) - 1, side, _unit(to_targets)) for side in sides]
    parents, headings = (np.array(column) for column in zip(*branches, strict=True))
    return _curves(rng, np.array(nodes), np.array(widths), parents, headings, tortuosity)


def warp(rng: Generator, points: np.ndarray, *, wavelength: float, strength: float) -> np.ndarray:
    """Bend the curves by a few wavy shears. A shear never folds space, so curves stay apart."""
    for _ in range(2 * points.shape[1]):
        across, along = np.linalg.qr(rng.normal(size=(points.shape[1], 2)))[0].T
        k = 2 * math.pi / (wavelength * rng.uniform(0.5, 1.5))
        wave = np.sin(k * points @ along + rng.uniform(0, 2 * math.pi))
        points = points + strength / k * wave[:, None] * across
    return points


def prune(points: np.ndarray, edges: np.ndarray, radius: np.ndarray, *, gap: float) -> Curves:
    """Cut back branches whose walls come within `gap` of another's, and drop very short twigs."""
    parent, children = np.r_[0, edges[:, 0]], np.bincount(edges[:, 0], minlength=len(points))
    near = KDTree(points).query_ball_point(points, 2 * radius + gap)
    i, j = np.repeat(np.arange(len(near)), [len(one) for one in near]), np.concatenate(near)
    room = radius[i] + radius[j] + gap
    close = (np.linalg.norm(points[i] - points[j], axis=1) < room) & (radius[j] <= radius[i])
    i, j, room = i[close], j[close], room[close]
    # Two points may lie close together if the path between them along the tree is short too. A
    # parent has a lower index than its children, so stepping up from the point with the higher
    # index follows that path.
    a, b, cut = i, j, np.zeros(len(points), bool)
    to_cut, steps = np.where(radius[j] < radius[i], j, np.maximum(i, j)), 0
    while len(a):
        a, b, steps = parent[np.maximum(a, b)], np.minimum(a, b), steps + 1
        cut[to_cut[(a != b) & (steps > 4 * room)]] = True
        going = (a != b) & (steps <= 4 * room)
        a, b, to_cut, room = a[going], b[going], to_cut[going], room[going]

    fork = np.zeros(len(points), int)  # where each point's branch begins
    for k, up in enumerate(parent[1:], 1):
        cut[k] |= cut[up]
        fork[k] = up if children[up] > 1 else fork[up]
    # A branch stays if something that grows from it gets well clear of its fork.
    clear = np.linalg.norm(points - points[fork], axis=1) > 2 * radius[fork] + 2 * gap + 1
    keep = ~cut & (clear | (fork == 0))
    keep[:2] = True
    tips = np.zeros(len(points))
    for k in range(len(points) - 1, 0, -1):
        tips[k] = max(tips[k], keep[k])
        tips[parent[k]] += tips[k]
    keep = tips > 0
    # A branch that has lost some of its tips gets thinner to match.
    thin, share = radius.min(), np.log(tips.clip(min=1)) / math.log(max(tips[0], 2))
    radius = np.minimum(radius, thin * (radius[0] / thin) ** share)
    return points[keep], (keep.cumsum() - 1)[edges[keep[1:]]], radius[keep]


def as_graph(points: np.ndarray, edges: np.ndarray, radius: np.ndarray) -> Graph:
    return Graph.from_edges(
        torch.from_numpy(points).float(), torch.from_numpy(edges), torch.from_numpy(radius).float()
    )


def _spaced_points(rng: Generator, extent: np.ndarray, count: int) -> np.ndarray:
    """Points that keep their distance from each other, in the ellipsoid that fits a box."""
    wide = extent.clip(min=1)
    cell = wide.max()
    while np.ceil(wide / cell).prod() < 2.5 * count:
        cell *= 0.95
    cells = np.ceil(wide / cell).astype(int)
    index = np.indices(cells).reshape(len(cells), -1).T
    points = (index + rng.uniform(0.2, 0.8, index.shape)) / cells - 0.5
    points = points[np.linalg.norm(points, axis=1).argsort()[:count]]
    return (points / (2 * abs(points).max(0).clip(min=0.25)) + 0.5) * extent


def _split_targets(
    rng: Generator, targets: np.ndarray, fork: np.ndarray, heading: np.ndarray
) -> list[np.ndarray]:
    """Split the targets into those on one side of a fork and those on the other."""
    offsets = targets - fork
    ahead = offsets @ heading
    across = offsets - ahead[:, None] * heading
    widest = np.linalg.eigh(across.T @ across)[1][:, -1]
    order = np.arctan2(across @ widest, ahead).argsort()
    cut = min(max(round(rng.uniform(0.2, 0.8) * len(order)), 1), len(order) - 1)
    return [targets[order[:cut]], targets[order[cut:]]]


def _curves(
    rng: Generator,
    nodes: np.ndarray,
    widths: np.ndarray,
    parents: np.ndarray,
    headings: np.ndarray,
    tortuosity: float,
) -> Curves:
    """Join node k + 1 to node ``parents[k]`` by a curve that sets out along ``headings[k]``."""
    chords = nodes[1:] - nodes[parents]
    lengths = np.linalg.norm(chords, axis=1)
    counts = np.ceil(lengths * (1 + tortuosity**2 / 2)).astype(int).clip(min=2)
    last = counts.cumsum()
    k, rank = expand_counts(counts)
    t = ((rank + 1) / counts[k])[:, None]
    length, chord = lengths[k, None], chords[k]
    points = nodes[parents][k] + t * chord + t * (1 - t) ** 2 * (length * headings[k] - chord)

    # Wiggles are longer on thick branches, and die away toward each node.
    wiggle = np.zeros_like(points)
    for _ in range(2):
        scale = ((1.5 * widths[1:] + 2) * rng.uniform(0.7, 2.5, len(counts)))[k, None]
        phase = rng.uniform(0, 2 * math.pi, chords.shape)[k]
        fade = np.tanh(length * t * (1 - t) / scale) ** 2
        wiggle += tortuosity * scale * fade * np.sin(length * t / scale + phase)
    points += wiggle - chord * (wiggle * chord).sum(1, keepdims=True) / (length**2 + 1e-12)

    previous = np.arange(len(k))
    previous[last - counts] = np.r_[0, last][parents]
    edges = np.c_[previous, 1 + np.arange(len(k))]
    return np.r_[nodes[:1], points], edges, np.r_[widths[1], widths[1:][k]]


def _unit(vector: np.ndarray) -> np.ndarray:
    return vector / max(math.hypot(*vector), 1e-12)
