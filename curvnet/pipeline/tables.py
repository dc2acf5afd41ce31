"""The tables of a graph that is in world coordinates."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from curvnet.graph import hierarchy, measure, orientation
from curvnet.graph.arrays.vectors import norm
from curvnet.graph.editing import link_lengths
from curvnet.graph.graph import SOMA, Graph
from curvnet.io.geometry import Geometry
from curvnet.io.tables import vector_columns
from curvnet.pipeline.regional import cut_between

MOST_SPHERES = 1_000_000
_FIBRE_COLUMNS = (
    *("fibre", "length", "mean_radius", "tortuosity", "orientation", "label", "mean_intensity"),
    *(f"{end}_{axis}" for end in ("start", "end") for axis in "xyz"),
)


def branch_table(world: Graph) -> dict[str, Tensor]:
    """`Result.branch_table` for any graph."""
    table = world.branch_table()
    for end in ("start", "end"):
        columns = vector_columns(world.points[table[end]].flip(1).numpy(), f"{end}_")
        table |= {name: torch.from_numpy(x.copy()) for name, x in columns.items()}
    return table


def fibre_table(world: Graph, fibres: list[Tensor]) -> dict[str, Tensor]:
    """`Result.fibre_table`, given the graph's fibres."""
    # With its own copy of each point, a fibre is a branch.
    index = torch.cat([world.edges.new_zeros(0), *fibres])
    owner = np.repeat(np.arange(len(fibres)), [len(x) for x in fibres])
    rows = torch.from_numpy(np.flatnonzero(owner[1:] == owner[:-1]))
    edges = torch.stack([rows, rows + 1], 1)
    apart = Graph.from_edges(world.points[index], edges, world.radius[index])
    if world.intensity is not None:
        apart = replace(apart, intensity=world.intensity[index])
    table = branch_table(apart)
    table |= {"fibre": table["branch"], "orientation": torch.tensor(orientation.long_axes(apart))}
    if world.label is not None:
        table["label"] = world.label[index[table["start"]]]
    return {name: table[name] for name in _FIBRE_COLUMNS if name in table}


class Rows(NamedTuple):
    """Some rows of a summary: the `group` of each of a graph's points, and each group's names."""

    graph: Graph
    group: np.ndarray
    label: list[str]
    region: list[str]


def rows_of(graph: Graph, regions: tuple[np.ndarray, np.ndarray] | None = None) -> list[Rows]:
    """The whole, each label and each region. `regions` has their labels and each point's place."""
    rows = [Rows(graph, np.zeros(len(graph.points), int), [""], [""])]
    if graph.label is not None:
        labels, group = np.unique(graph.label.numpy(), return_inverse=True)
        rows.append(Rows(graph, group, [*map(str, labels.tolist())], [""] * len(labels)))
    if regions is not None:
        names = [*map(str, regions[0].tolist())]
        rows.append(Rows(*cut_between(graph, regions[1]), [""] * len(names), names))
    return rows


def summary_table(
    rows: list[Rows], geometry: Geometry, voxels: int | np.ndarray
) -> dict[str, np.ndarray]:
    """`Result.summary_table` for any graph. `voxels` is the number that each row has searched."""
    is_end = rows[0].graph.degree.numpy() == 1

    def totals(part: Rows) -> dict[str, np.ndarray]:
        arguments = part.graph, part.group, len(part.label)
        # A cut at a region's border is no end.
        ends = np.bincount(part.group[: len(is_end)][is_end], minlength=len(part.label))
        columns = {"label": np.array(part.label, str), **measure.summary(*arguments), "ends": ends}
        return columns | orientation.alignment_table(*arguments)

    columns = _stacked([*map(totals, rows)])
    last = {name: columns.pop(name) for name in ("orientation", "alignment")}
    axes, count = np.array(geometry.direction), len(columns["label"])
    searched = voxels * math.prod(geometry.spacing) * math.sqrt(np.linalg.det(axes.T @ axes))
    return {
        **columns,
        "length_per_volume": columns["length"] / searched,
        "searched_volume": np.full(count, searched),
        "unit": np.full(count, geometry.unit),
        **last,
        "junctions_per_volume": columns["junctions"] / searched,
        "region": np.array([x for part in rows for x in part.region]),
    }


def diameter_table(rows: list[Rows], limits: Sequence[float] | None) -> dict[str, np.ndarray]:
    """`Result.diameter_table` for any graph."""

    def diameters(graph: Graph) -> np.ndarray:
        return graph.radius.numpy()[graph.edges.numpy()].sum(1)

    if limits is None:
        powers = np.log2(diameters(rows[0].graph).clip(min=1e-30)) // 1
        limits = [*2 ** np.arange(powers.min() + 1, powers.max() + 1)] if len(powers) else []
    bounds = np.r_[0, limits, np.inf]
    if not (np.diff(bounds) > 0).all():
        raise ValueError(f"the limits of the diameters are {limits}: pass rising numbers above 0")

    def lengths(part: Rows) -> dict[str, np.ndarray]:
        length = np.zeros((len(part.label), len(bounds) - 1))
        cell = (
            part.group[part.graph.edges.numpy()[:, 0]],
            np.digitize(diameters(part.graph), bounds[1:]),
        )
        np.add.at(length, cell, link_lengths(part.graph))
        return {
            "label": np.repeat(np.array(part.label, str), length.shape[1]),
            "region": np.repeat(np.array(part.region, str), length.shape[1]),
            "min_diameter": np.tile(bounds[:-1], len(length)),
            "max_diameter": np.tile(bounds[1:], len(length)),
            "length": length.ravel(),
            "share": (length / length.sum(1, keepdims=True).clip(min=1e-300)).ravel(),
        }

    return _stacked([*map(lengths, rows)])


def _stacked(tables: list[dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
    return {name: np.concatenate([x[name] for x in tables]) for name in tables[0]}


def sholl_table(graph: Graph, centre: np.ndarray | None, step: float) -> dict[str, np.ndarray]:
    """`Result.sholl_table` for any graph. Without a `centre`, the graph must have one soma."""
    points = graph.points.numpy()
    if centre is None:
        somas = [] if graph.type is None else points[graph.type.numpy() == SOMA]
        if len(somas) != 1:
            raise ValueError(
                f"--sholl needs a centre, and {len(somas)} somas were found; give --root"
            )
        centre = somas[0]
    count = math.ceil(norm(points - centre).max(initial=0) / step)
    if count > MOST_SPHERES:
        raise ValueError(f"--sholl-step gives {count:,} spheres; give a larger one")
    radii = step * np.arange(1.0, count + 1)
    return {"radius": radii, "crossings": hierarchy.sholl(graph, centre, radii)}
