"""What the pipeline found in a scan, in each form that the command can write."""

from collections.abc import Callable, Collection
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from curvnet.errors import PathLike, check_number
from curvnet.graph.filling import Tubes
from curvnet.graph.graph import SOMA, Graph
from curvnet.graph.tracing import Linking
from curvnet.graph.views import View
from curvnet.io.atomic import check_suffix
from curvnet.io.figures import FIGURE_SUFFIXES, write_figure, write_page
from curvnet.io.geometry import Geometry, unit_ratio
from curvnet.io.graphs import GRAPH_SUFFIXES, in_unit, in_world, write_graph
from curvnet.io.pictures import write_counts
from curvnet.io.source import Stored
from curvnet.io.tables import vector_columns
from curvnet.io.volumes import SCAN_OUTPUT_SUFFIXES, write_scan
from curvnet.pipeline import tables
from curvnet.pipeline.dots import drawn
from curvnet.pipeline.edits import Edits
from curvnet.pipeline.images import Image
from curvnet.pipeline.job import TiledJob
from curvnet.pipeline.masks import MaskJob
from curvnet.pipeline.regions import voxels_in
from curvnet.pipeline.whole import WholeJob

OUTPUT_SUFFIXES = (*GRAPH_SUFFIXES, ".html", *SCAN_OUTPUT_SUFFIXES)
PLOT_SUFFIXES = (*FIGURE_SUFFIXES, ".html")
# In voxels.
SHOLL_STEP = 5


class Result:
    """What `process_scan` found.

    Attributes:
        geometry: The scan's `spacing`, `frame` and `unit`, with `to_world`.
        unit: That of `world`, the tables and the graphs that are written. By default the scan's.
    """

    def __init__(
        self,
        job: WholeJob | TiledJob | MaskJob,
        geometry: Geometry,
        region: Image | None,
        linking: Linking,
        edits: Edits,
        kept: Collection[str],
        name: str,
        unit: str | None = None,
    ) -> None:
        self.unit = unit or geometry.unit
        self.geometry, self._job, self._region = geometry, job, region
        self._linking, self._edits, self._kept, self._name = linking, edits, kept, name
        self._edges = None if isinstance(job, MaskJob) or job.detector.task != "edges" else job

    @cached_property
    def graph(self) -> Graph:
        """The curves at index × the detector's spacing, in array order."""
        return self._edits.apply(self.traced, self.geometry, self._job.spacing)

    @cached_property
    def traced(self) -> Graph:
        """The graph before it is pruned or rooted."""
        job = self._job
        return job.graph(self._linking) if isinstance(job, MaskJob) else self._linked(job)

    @cached_property
    def world(self) -> Graph:
        """The curves in the scan's world frame, in `unit`. x is the last coordinate."""
        return in_world(*self._in_unit)

    def branch_table(self) -> dict[str, Tensor]:
        """`Graph.branch_table` in the world, with the ends as ``start_x`` to ``end_z``."""
        return branches_with_ends(self.world)

    def junction_table(self) -> dict[str, Tensor]:
        """`Graph.junction_table` in the world."""
        return self.world.junction_table()

    def summary_table(self) -> dict[str, np.ndarray]:
        """`Graph.summary` in the world: a row for the whole, and then one for each ``label``.

        It adds the ``length_per_volume`` of the ``searched_volume``, and the ``unit``.
        """
        voxels = voxels_in(self._region, self.geometry.shape)
        return tables.summary_table(self.world, self._in_unit[1], voxels)

    def sholl_table(self, step: float | None = None) -> dict[str, np.ndarray]:
        """Each ``radius`` around the root or else the soma, and its ``crossings``.

        The `step` from one radius to the next is given in the scan's unit.
        """
        geometry, places = self.geometry, self._edits.places(self.geometry)
        factor = unit_ratio(geometry.unit, self.unit)
        centre = factor * geometry.to_world(places[0])[::-1] if places else None
        step = SHOLL_STEP * min(geometry.spacing) if step is None else step
        step = factor * check_number("step", step, positive=True)
        return tables.sholl_table(self.world, centre, step)

    def q(self) -> np.ndarray:
        """The probability of each voxel, shape ``S``. It needs ``keep=["q"]``."""
        return self._grid(mask=False)[tuple(slice(0, n) for n in self.geometry.shape)]

    def mask(self) -> np.ndarray:
        """The curves as lines one voxel thin, boolean of shape ``S``."""
        return self._grid(mask=True)[tuple(slice(0, n) for n in self.geometry.shape)]

    def write(self, path: PathLike, *, mask: bool = False, filled: bool = False) -> None:
        """Write what the command's ``-o`` does: the graph, or on a grid q or else the `mask`.

        A grid is written in slabs. For edges a ``.png`` is the edge map, which needs
        ``keep=["map"]``. With `filled`, it writes the tubes as a mask.
        """
        suffix = check_suffix(path, SCAN_OUTPUT_SUFFIXES if filled else OUTPUT_SUFFIXES)
        if filled:
            tubes = Tubes(self._on_grid, self.geometry.shape, self.geometry.spacing)
            write_scan(path, tubes, self.geometry)
        elif suffix in GRAPH_SUFFIXES:
            write_graph(path, *self._in_unit)
        elif suffix == ".html":
            self.plot(path)
        elif suffix == ".png" and self._edges and not mask:
            self._need("map")
            write_counts(path, self._edges.edge_map())
        else:
            write_scan(path, self._grid(mask), self.geometry)

    def plot(self, path: PathLike, *, colour: str | None = None, outlines: bool = False) -> None:
        """Draw what the command's ``--plot`` does. For edges it needs ``keep=["plot"]``.

        `colour` and `outlines` are those of `curvnet.plot.projections`, and serve no other plot.
        """
        from curvnet import plot
        from curvnet.plot.panels import draw_projections

        is_page = check_suffix(path, PLOT_SUFFIXES) == ".html"
        if (colour is not None or outlines) and (is_page or self._edges):
            raise ValueError(
                "colour and outlines are for projections of vessels, as in tree.png; leave them out"
            )
        if is_page:
            title = f"{self._name} ({self._in_unit[1].describe()})"
            write_page(Path(path), plot.html_view(self.world, title=title, unit=self.unit))
        elif self._edges:
            self._need("plot")
            write_figure(path, plot.edge_overlay(*self._edges.overlay()))
        else:
            graph, grid = self._in_unit
            scene = self._job.views(), grid.shape, graph, grid.spacing
            write_figure(path, draw_projections(*scene, colour, outlines, self.unit))

    def __str__(self) -> str:
        """The line that the command prints."""
        tiles = f", in {len(self._job.tiles)} tiles" if self._job.tiles else ""
        if self._edges:
            height, width = self.geometry.shape
            count = len(self._edges.sites(self._linking.threshold).q)
            return f"{count} edge pixels of {width} x {height}{tiles}"
        totals, kind = self.world.summary(), ""
        if isinstance(self._job, MaskJob):
            label = self.traced.label
            count = 0 if label is None else len(label.unique())
            objects = f"a label image of {count} object{'s' * (count != 1)}"
            kind = f", read as {'a mask' if label is None else objects}"
        count = 0 if self.graph.type is None else int((self.graph.type == SOMA).sum())
        somas = f"{count} soma{'s' * (count > 1)}, " if count else ""
        return (
            f"{totals['branches']} branches, {totals['junctions']} junctions, {somas}"
            f"length {totals['length']:.6g} ({self._in_unit[1].describe()}){kind}{tiles}"
        )

    def discard_tiles(self) -> None:
        """Delete the work folder, once all is written."""
        if isinstance(self._job, TiledJob):
            self._job.store.remove()

    @cached_property
    def _on_grid(self) -> Graph:
        """The graph at the scan's own spacing, which a given detector need not have."""
        graph, ratio = (
            self.graph,
            torch.tensor(self.geometry.spacing) / torch.tensor(self._job.spacing),
        )
        if (ratio == 1).all():
            return graph
        tangent = torch.nn.functional.normalize(graph.tangent * ratio)
        radius = graph.radius * min(self.geometry.spacing) / min(self._job.spacing)
        return replace(graph, points=graph.points * ratio, tangent=tangent, radius=radius)

    @cached_property
    def _in_unit(self) -> tuple[Graph, Geometry]:
        return in_unit(self._on_grid, self.geometry, self.unit)

    def _grid(self, mask: bool) -> Stored:
        if mask:
            return drawn(self._on_grid, self.geometry)
        self._need("q")
        if isinstance(self._job, MaskJob):
            return drawn(self._on_grid, self.geometry, np.float32)
        return self._job.q()

    def _need(self, name: str) -> None:
        # A scan solved whole has everything, but a program must not begin to fail on a larger one.
        if name not in self._kept:
            raise ValueError(f"this was not kept: pass keep=[{name!r}] to process_scan")

    def _linked(self, job: WholeJob | TiledJob) -> Graph:
        sites, stretch = (
            job.sites(self._linking.threshold),
            np.array(job.spacing) / min(job.spacing),
        )
        if self._edges:
            return self._linking.graph(sites, job.spacing, tubes=False)

        def view(shown: Callable[[Tensor], Tensor]) -> View:
            return View(lambda box, _: shown(job.read(box))[0, 0].numpy(), shape, stretch)

        shape, walls = self.geometry.shape, job.detector.has_walls
        graph = self._linking.graph(
            sites, job.spacing, True, view(job.detector.bright) if walls else None
        )
        values = view(lambda x: x.mean(1, keepdim=True)).at(graph.points.numpy() / min(job.spacing))
        return replace(graph, intensity=torch.from_numpy(values))


def branches_with_ends(world: Graph) -> dict[str, Tensor]:
    """`Result.branch_table` of any graph in the world."""
    table = world.branch_table()
    for end in ("start", "end"):
        columns = vector_columns(world.points[table[end]].flip(1).numpy(), f"{end}_")
        table |= {name: torch.from_numpy(x.copy()) for name, x in columns.items()}
    return table


def work_of(result: Result) -> tuple[WholeJob | TiledJob | MaskJob, Linking]:
    """The job that a result was read from, and how its sites were linked."""
    return result._job, result._linking


def revised(result: Result, job: WholeJob | TiledJob | MaskJob, linking: Linking) -> Result:
    """The same scan's result from another job or another linking. Nothing is solved again."""
    rest = result._edits, result._kept, result._name, result.unit
    return Result(job, result.geometry, result._region, linking, *rest)
