"""A graph with its place in the world: what a layer of curves stands for."""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch

from curvnet.errors import PathLike
from curvnet.graph.graph import Graph
from curvnet.io.atomic import check_suffix
from curvnet.io.figures import write_page
from curvnet.io.geometry import METRES, Geometry, unit_ratio
from curvnet.io.graphs import GRAPH_SUFFIXES, in_unit, in_world, write_graph
from curvnet.io.swc import swc_warnings
from curvnet.io.tables import write_table
from curvnet.pipeline.tables import branch_table, fibre_table, rows_of, summary_table
from curvnet.plot import html_view
from curvnet.plot.legends import unit_label

SUFFIXES = (*GRAPH_SUFFIXES, ".html")
# A tracing belongs to a scan if this share of its points lies within this many voxels of it.
SHARE_INSIDE, MARGIN = 0.5, 2


@dataclass(frozen=True, eq=False)
class Curves:
    """A graph on a scan's grid, with its tables and files.

    Attributes:
        graph: At index × spacing on the grid of `geometry`.
        unit: The unit of `world`, the tables and the files.
    """

    graph: Graph
    geometry: Geometry
    unit: str

    @cached_property
    def world(self) -> Graph:
        return in_world(*in_unit(self.graph, self.geometry, self.unit))

    @cached_property
    def table(self) -> dict[str, np.ndarray]:
        """What ``--branches`` writes."""
        return {name: x.numpy() for name, x in branch_table(self.world).items()}

    @cached_property
    def summary(self) -> str:
        totals, unit = self.world.summary(), unit_label(self.unit, len(self.geometry.shape))
        counts = ", ".join(
            f"{totals[name]} {name if totals[name] != 1 else one}"
            for name, one in zip(
                ("branches", "junctions", "ends", "pieces", "loops"),
                ("branch", "junction", "end", "piece", "loop"),
                strict=True,
            )
        )
        sizes = f"Length {totals['length']:.6g}, mean radius {totals['mean_radius']:.3g} ({unit})"
        return f"{counts}\n{sizes}"

    @property
    def voxels(self) -> np.ndarray:
        """The points as indices into the scan."""
        return self.graph.points.double().numpy() / self.geometry.spacing

    def write(self, path: PathLike) -> str:
        """Write the graph as ``-o`` does. Returns a remark on the file, or ""."""
        if check_suffix(path, SUFFIXES) == ".html":
            write_page(path, html_view(self.world, title=Path(path).stem, unit=self.unit))
        else:
            write_graph(path, *in_unit(self.graph, self.geometry, self.unit))
        return ", and ".join(x.message for x in swc_warnings(path, self.graph, self.unit))

    def write_branches(self, path: PathLike) -> None:
        check_suffix(path, (".csv",))
        write_table(path, self.table)

    def write_fibres(self, path: PathLike) -> None:
        check_suffix(path, (".csv",))
        write_table(path, fibre_table(self.world, self.graph.fibres()))

    def write_profile(self, path: PathLike) -> None:
        check_suffix(path, (".csv",))
        write_table(path, self.world.profile())

    def write_summary(self, path: PathLike) -> None:
        check_suffix(path, (".csv",))
        rows, geometry = rows_of(self.world), in_unit(self.graph, self.geometry, self.unit)[1]
        write_table(path, summary_table(rows, geometry, int(np.prod(geometry.shape))))

    def on(self, geometry: Geometry, unit: str) -> "Curves":
        """The same curves on a scan's grid, if they lie in that scan."""
        target, world, width = geometry, self.world, len(geometry.origin)
        if self.geometry.frame in ("RAS", "LPS", "LAS"):
            target = geometry.in_frame(self.geometry.frame)
        factor = unit_ratio(self.unit, target.unit) if {self.unit, target.unit} <= {*METRES} else 1
        xyz = np.zeros((len(world.points), 3))
        xyz[:, : world.points.shape[1]] = world.points.flip(1).numpy() * factor
        if self.unit == "pixel" and self.geometry.frame == "image" and target.unit != "pixel":
            # These curves were traced without the scan's spacing, so they count its voxels.
            factor, width = min(target.spacing), len(target.shape)
            points = xyz[:, :width][:, ::-1] * target.spacing
            astray = abs(xyz[:, width:]).sum(1)
        else:
            points = target.from_world(xyz[:, :width])
            off_plane = abs(target.to_world(points) - xyz[:, :width]).sum(1)
            astray = (off_plane + abs(xyz[:, width:]).sum(1)) / min(target.spacing)
        voxels = points / target.spacing
        inside = ((voxels > -MARGIN) & (voxels < np.add(target.shape, MARGIN))).all(1) & (
            astray < MARGIN
        )
        if len(inside) and inside.mean() < SHARE_INSIDE:
            raise ValueError(
                f"the tracing ({self.geometry.describe()}) does not lie in the scan "
                f"({geometry.describe()}); choose the layer that it was made from, and check the "
                "layer's spacing"
            )
        placed = Graph.from_edges(torch.from_numpy(points.copy()).float(), world.edges)
        fields: dict[str, Any] = {"points": placed.points, "tangent": placed.tangent}
        return Curves(
            replace(world, radius=world.radius.float() * factor, **fields), geometry, unit
        )
