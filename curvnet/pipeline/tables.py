"""The tables of a graph that is in world coordinates."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from curvnet.graph import hierarchy, measure, orientation
from curvnet.graph.arrays.vectors import norm
from curvnet.graph.graph import SOMA, Graph
from curvnet.io.geometry import Geometry
from curvnet.io.tables import vector_columns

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


def summary_table(graph: Graph, geometry: Geometry, voxels: int) -> dict[str, np.ndarray]:
    """`Result.summary_table` for any graph. `voxels` is the number of voxels that were searched."""

    def totals(group: np.ndarray, groups: int) -> dict[str, np.ndarray]:
        arguments = graph, group, groups
        return measure.summary(*arguments) | orientation.alignment_table(*arguments)

    columns = totals(np.zeros(len(graph.points), int), 1)
    names = [""]
    if graph.label is not None:
        labels, group = np.unique(graph.label.numpy(), return_inverse=True)
        each = totals(group, len(labels))
        columns = {name: np.r_[column, each[name]] for name, column in columns.items()}
        names += map(str, labels.tolist())
    last = {name: columns.pop(name) for name in ("orientation", "alignment")}
    axes = np.array(geometry.direction)
    searched = voxels * math.prod(geometry.spacing) * math.sqrt(np.linalg.det(axes.T @ axes))
    return {
        "label": np.array(names),
        **columns,
        "length_per_volume": columns["length"] / searched,
        "searched_volume": np.full(len(names), searched),
        "unit": np.full(len(names), geometry.unit),
        **last,
    }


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
