"""Lengths, radii, bends and angles of a graph's branches, in the units of its points."""

import math

import numpy as np
import torch
from torch import Tensor

from curvnet.graph.arrays.branches import Branches
from curvnet.graph.arrays.reachability import pieces_of
from curvnet.graph.arrays.vectors import expand_counts, norm, pairs_in_groups
from curvnet.graph.arrays.walking import GraphFields
from curvnet.graph.hierarchy import orders

# The number of even samples to which a branch's direction at a junction is fitted.
_FIT_SAMPLES = 16
# The values of the column `kind`. They are numbers, so that every column can be a tensor.
TIP, INNER, RING, LONE = range(4)


def branch_table(graph: GraphFields, step: float | None) -> dict[str, Tensor]:
    """See `Graph.branch_table`."""
    branches = Branches(graph)
    first, last, length = branches.first, branches.last, branches.length
    radius, span = _own_radii(graph, branches), norm(branches.points[last] - branches.points[first])
    loose = (branches.degree < 2).reshape(-1, 2).sum(1)
    is_ring = (branches.node[first] == branches.node[last]) & (last > first)
    step = _length_or_default(branches, "step", step, 3)
    with np.errstate(divide="ignore", invalid="ignore"):
        columns = {
            "branch": np.arange(len(first)),
            "start": branches.node[first],
            "end": branches.node[last],
            "length": length,
            "mean_radius": branches.mean(radius),
            "tortuosity": np.where(length > 0, length / span, 1),
            "mean_curvature": _mean_curvature(branches, step),
            "min_radius": np.minimum.reduceat(radius, first),
            "max_radius": np.maximum.reduceat(radius, first),
            "volume": _volumes(branches, radius),
            "kind": np.where(is_ring, RING, np.array([INNER, TIP, LONE])[loose]),
        }
    if graph.label is not None:
        columns["label"] = graph.label.numpy()[branches.node[first]]
    if graph.intensity is not None:
        values = graph.intensity.detach().double().numpy()[branches.node]
        columns["mean_intensity"] = branches.mean(values)
    if graph.root is not None:
        columns |= orders(graph, branches)
    table = _tensors(columns, graph)
    if graph.points.requires_grad:
        rows = np.flatnonzero(branches.chords > 0)
        chords = graph.points[branches.node[rows + 1]] - graph.points[branches.node[rows]]
        branch = torch.from_numpy(branches.branch[rows])
        table["length"] = (0 * table["length"]).index_add(0, branch, chords.norm(dim=1))
    return table


def summary(graph: GraphFields, group: np.ndarray, groups: int) -> dict[str, np.ndarray]:
    """`Graph.summary` for each of several groups of pieces. `group` holds each point's group."""
    branches, degree, edges = Branches(graph), graph.degree.numpy(), graph.edges.numpy()
    radius, owner = _own_radii(graph, branches), group[branches.node[branches.first]]

    def count(owners: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        return np.bincount(owners, weights, groups).astype(int if weights is None else float)

    length, piece = count(owner, branches.length), pieces_of(edges, len(degree))
    pieces = count(group[np.unique(piece, return_index=True)[1]])
    # Lone points count toward the radius only where there is nothing else.
    weight = np.where(length[owner] > 0, branches.length, 1.0)
    total = count(owner, weight).clip(min=1e-300)
    return {
        "length": length,
        "volume": count(owner, _volumes(branches, radius)),
        "mean_radius": count(owner, weight * branches.mean(radius)) / total,
        "branches": count(owner),
        "junctions": count(group[degree > 2]),
        "ends": count(group[degree == 1]),
        "pieces": pieces,
        "loops": count(group[edges[:, 0]]) - count(group) + pieces,
    }


def _own_radii(graph: GraphFields, branches: Branches) -> np.ndarray:
    """Each row's radius, without the thickness of a junction or soma that the branch starts in.

    If a branch's second point lies within its first, the first takes the smaller of their radii.
    """
    radius = branches.radius.copy()
    is_root = graph.root is not None and graph.root.numpy()[branches.end]
    arms = np.flatnonzero((branches.degree > 2) | is_root)
    start, after = branches.start[arms], branches.row_after(arms, 1)
    inside = norm(branches.points[start] - branches.points[after]) < radius[start]
    radius[start[inside]] = np.minimum(radius[start], radius[after])[inside]
    return radius


def _volumes(branches: Branches, radius: np.ndarray) -> np.ndarray:
    """Each branch's volume, as a sum of truncated cones. In 2D it is an area, of trapezoids."""
    other = np.roll(radius, -1)
    section = np.pi / 3 * (radius**2 + radius * other + other**2)
    section = section if branches.points.shape[1] == 3 else radius + other
    return np.add.reduceat(branches.chords * section, branches.first)


def _length_or_default(branches: Branches, name: str, given: float | None, chords: int) -> float:
    """The given length, checked, or else `chords` times the median length of an edge."""
    if given is not None and not 0 < given < math.inf:
        raise ValueError(f"{name} is {given}: pass a positive length, in the units of points")
    moving = branches.chords[branches.chords > 0]
    return given or chords * (float(np.median(moving)) if len(moving) else 1.0)


def junction_table(graph: GraphFields, reach: float | None) -> dict[str, Tensor]:
    """See `Graph.junction_table`."""
    junction, branch, direction = arms(graph, reach)
    a, b = pairs_in_groups(junction)
    position = graph.points.detach().double().numpy()[junction[a]]
    columns = {
        "junction": junction[a],
        **dict(zip("xyz", position.T[::-1], strict=False)),
        "branch_a": branch[a],
        "branch_b": branch[b],
        "angle": np.degrees(_angle(direction[a], direction[b])),
    }
    return _tensors(columns, graph)


def arms(graph: GraphFields, reach: float | None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each end of a branch at a junction, sorted by junction.

    Returns:
        The junction's point index ``(K,)``, the branch's number ``(K,)``, and the unit direction
        ``(K, D)`` of a line fitted to the first ``reach`` of the branch.
    """
    branches = Branches(graph)
    ends = branches.end.reshape(-1, 2)
    branch, backward = np.nonzero(graph.degree.numpy()[ends] >= 3)
    order = ends[branch, backward].argsort(kind="stable")
    branch, backward = branch[order], backward[order]

    length = branches.length[branch]
    ring = ends[branch, 0] == ends[branch, 1]
    reach = _length_or_default(branches, "reach", reach, 5)
    fitted_length = np.minimum(reach, np.where(ring, length / 4, length))
    along = np.linspace(0, 1, _FIT_SAMPLES)
    distance = fitted_length[:, None] * along
    distance = np.where(backward[:, None], length[:, None] - distance, distance)
    samples = branches.at(branch[:, None], distance, branches.points)
    # The slope of position against arc length. The line need not pass through the junction,
    # whose position is the least certain of all.
    slope = np.einsum("s,ksd->kd", along - 0.5, samples - samples[:, :1])
    direction = slope / np.linalg.norm(slope, axis=1, keepdims=True).clip(min=1e-300)
    return ends[branch, backward], branch, direction


def resample(graph: GraphFields, step: float) -> tuple[np.ndarray, np.ndarray]:
    """Positions ``(K, D)`` and radii ``(K,)`` about one step apart along every branch."""
    branches = Branches(graph)
    counts = np.rint(branches.length / step).astype(int).clip(min=1)
    branch, rank = expand_counts(counts)
    distance = (rank + 0.5) * (branches.length / counts)[branch]
    radius = branches.at(branch, distance, branches.radius[:, None])
    return branches.at(branch, distance, branches.points), radius[:, 0]


def _mean_curvature(branches: Branches, step: float) -> np.ndarray:
    """The turn per unit length between chords about one step long."""
    counts = np.rint(branches.length / step).astype(int).clip(min=2)
    chord = branches.length / counts
    branch, rank = expand_counts(counts - 1)
    a, b, c = (branches.at(branch, (rank + k) * chord[branch], branches.points) for k in range(3))
    turn = np.bincount(branch, _angle(b - a, c - b), minlength=len(counts))
    return np.where(chord > 0, turn / (chord * (counts - 1)), 0)


def _angle(u: np.ndarray, v: np.ndarray) -> np.ndarray:
    """The angle between vectors, accurate near 0 and π, where the arc cosine is not."""
    u, v = u * np.linalg.norm(v, axis=1)[:, None], v * np.linalg.norm(u, axis=1)[:, None]
    return 2 * np.arctan2(np.linalg.norm(u - v, axis=1), np.linalg.norm(u + v, axis=1))


def _tensors(columns: dict[str, np.ndarray], graph: GraphFields) -> dict[str, Tensor]:
    kinds = {"f": graph.points.dtype, "i": torch.long}
    return {
        name: torch.from_numpy(column.copy()).to(kinds[column.dtype.kind])
        for name, column in columns.items()
    }
