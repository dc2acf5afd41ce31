"""What the pipeline found in a scan, in each form that the command can write."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from curvnet.errors import PathLike, ResultWarning, check_number, warn_caller
from curvnet.graph.filling import Tubes
from curvnet.graph.graph import SOMA, Graph
from curvnet.graph.tracing import Linking
from curvnet.io.atomic import check_suffix
from curvnet.io.figures import FIGURE_SUFFIXES, write_figure, write_page
from curvnet.io.geometry import Geometry, unit_ratio
from curvnet.io.graphs import GRAPH_SUFFIXES, in_unit, in_world, write_graph
from curvnet.io.pictures import write_counts
from curvnet.io.source import Stored
from curvnet.io.volumes import SCAN_OUTPUT_SUFFIXES, write_scan
from curvnet.kernels.blocks import whole_of
from curvnet.pipeline import tables
from curvnet.pipeline.edits import Edits, place_of
from curvnet.pipeline.masks import SolvedMask
from curvnet.pipeline.opening.regions import voxels_in
from curvnet.pipeline.paths import about_path, draw_path, path_in
from curvnet.pipeline.regional import Regions
from curvnet.pipeline.segmentation import segmentation_of, volumes_and_walls
from curvnet.pipeline.solved import Solved
from curvnet.pipeline.sparse_masks import centre_line_mask

OUTPUT_SUFFIXES = (*GRAPH_SUFFIXES, ".html", *SCAN_OUTPUT_SUFFIXES)
PLOT_SUFFIXES = (*FIGURE_SUFFIXES, ".html")
# The default distance between the spheres of a Sholl analysis, in voxels.
SHOLL_STEP = 5


class Result:
    """The curves that `process_scan` found in a scan, with their tables, masks, plots and files.

    You do not make one yourself. The curves come in two forms. `graph` lies on the scan's array,
    and suits indexing and drawing over it. `world` lies in the scan's world frame, the coordinates
    that its file defines, such as millimetres in a patient. The tables and the graph files use the
    world frame. Printing a result gives a summary in one line.

    Attributes:
        graph: The curves as a `Graph`, after any `prune`, `root` and `to`. Its `points` have shape
            ``(N, D)``, and are index × spacing in array order: (y, x) or (z, y, x). The spacing is
            the scan's, or the detector's own if you gave one.
        world: The same graph in the world frame, with positions and radii in `unit`. As in any
            graph, x is the last coordinate, so its points are the world's (y, x) or (z, y, x).
        geometry: Where the scan's voxels lie. It has the `shape` and the `spacing` in array order,
            the names of the world `frame` and of the scan's own `unit`, and `to_world`, which turns
            positions ``(N, D)`` at index × spacing into world x, y[, z].
        unit: The unit of length of `world`, the tables and the graph files, such as "um". It is the
            scan's own unless `process_scan` was given another. That is "pixel" for a scan without a
            spacing, and "unknown" for a spacing without a unit.

    Example:
        A mask in the shape of a T has three branches, which meet at one junction:

        >>> import numpy as np
        >>> import curvnet
        >>> mask = np.zeros((60, 81), bool)
        >>> mask[8:13, :] = mask[8:, 38:43] = True
        >>> result = curvnet.process_scan(mask, spacing=(0.5, 0.5), unit="um")
        >>> print(result)
        3 branches, 1 junctions, length ... (frame: image, unit: um), read as a mask
        >>> result.geometry.shape, result.geometry.spacing, result.unit
        ((60, 81), (0.5, 0.5), 'um')
        >>> fork = result.graph.points[result.graph.degree == 3]  # at row 10 and column 40
        >>> fork.round().tolist()
        [[5.0, 20.0]]
    """

    def __init__(
        self,
        traced: Graph | None,
        solved: Solved | SolvedMask,
        linking: Linking,
        edits: Edits,
        warnings: Sequence[ResultWarning],
    ) -> None:
        self._traced, self._solved, self._edits, self.warnings = traced, solved, edits, warnings
        self.geometry, self._linking = solved.scan.geometry, linking
        self.unit = solved.scan.unit or self.geometry.unit
        self._edges = None
        if isinstance(solved, Solved) and solved.detector.task == "edges":
            self._edges = solved

    @cached_property
    def graph(self) -> Graph:
        """The pruned and rooted curves, at index × the detector's spacing, in array order."""
        assert self._traced is not None
        if self._edits.to is None:
            return self._edits.apply(self._traced, self.geometry, self._solved.spacing)
        path = path_in(self._pruned, self._solved, self._edits.places(self.geometry))
        return replace(path, root=torch.arange(len(path.points)) == 0)

    @cached_property
    def world(self) -> Graph:
        """The curves in the scan's world frame, in `unit`. x is the last coordinate."""
        return in_world(*self._in_unit)

    def path(
        self, start: Sequence[float], end: Sequence[float], via: Sequence[Sequence[float]] = ()
    ) -> Graph:
        """Find the vessel between two points, as the command's ``--root`` and ``--to`` do.

        It runs along the traced curves where they connect the points. Elsewhere it follows the
        image, and its `q` says how well the image supports it. A point on or just beside a vessel
        means the nearest place on that vessel's centre-line.

        Args:
            start: ``(x, y)`` or ``(x, y, z)`` in the scan's world frame and its own unit, like the
                `root` of `process_scan`.
            end: Likewise, where the path ends.
            via: Further points that it must pass, in order.

        Returns:
            A `Graph` of the path alone, with its points in order. Like `world`, it is in the world
            frame and in `unit`, with x last. Its `profile` gives the radius along it.

        Raises:
            ValueError: If a point lies outside the scan. Also if a gap spans more than 256³ voxels,
                which a point of `via` mends.

        Warns:
            ResultWarning: If stretches have little support in the image. It says which.

        Example:
            >>> import numpy as np
            >>> import curvnet
            >>> mask = np.zeros((60, 81), bool)
            >>> mask[8:13, :] = mask[8:, 38:43] = True
            >>> profile = curvnet.process_scan(mask).path((10, 10), (40, 50)).profile()
            >>> round(profile["distance"][-1].item(), -1), round(profile["y"][-1].item(), -1)
            (70.0, 50.0)
        """
        named = ("start", start), *(("via", x) for x in via), ("end", end)
        path = path_in(self._pruned, self._solved, [place_of(*x, self.geometry) for x in named])
        world = in_world(
            *in_unit(self._rescaled(replace(path, root=None)), self.geometry, self.unit)
        )
        for warning in about_path(world):
            warn_caller(warning)
        return world

    def branch_table(self) -> dict[str, Tensor]:
        """Measure each branch: a stretch of curve between two junctions, ends or roots.

        Returns:
            A dictionary of columns, each a tensor with one value for each branch. It has those of
            `Graph.branch_table`, such as ``length``, ``mean_radius`` and ``tortuosity``, with
            lengths in `unit`. It adds the world positions of the branch's two ends, as ``start_x``,
            ``start_y``, ``end_x`` and ``end_y``, and in 3D ``start_z`` and ``end_z``.

        Example:
            Two bars, 5 and 9 pixels thick, along rows 10 and 30:

            >>> import numpy as np
            >>> import curvnet
            >>> mask = np.zeros((45, 60), bool)
            >>> mask[8:13] = mask[26:35] = True
            >>> table = curvnet.process_scan(mask).branch_table()
            >>> rows = zip(table["start_y"].tolist(), table["mean_radius"].tolist())
            >>> sorted((round(y), round(2 * radius)) for y, radius in rows)
            [(10, 5), (30, 9)]
        """
        return tables.branch_table(self.world)

    def fibre_table(self) -> dict[str, Tensor]:
        """Measure each whole fibre, in the order of `Graph.fibres`.

        Returns:
            A dictionary of columns, each a tensor with one value for each fibre. ``fibre`` is its
            number. ``orientation`` is that of its long axis, in degrees from the world's x toward
            y, from 0 to 180. ``length``, ``mean_radius``, ``tortuosity``, ``mean_intensity``,
            ``label`` and ``start_x`` to ``end_z`` are as in `branch_table`.

        Example:
            >>> import numpy as np
            >>> import curvnet
            >>> cross = np.zeros((71, 71), bool)
            >>> cross[34:37, :] = cross[:, 34:37] = True
            >>> table = curvnet.process_scan(cross).fibre_table()
            >>> sorted(round(angle) % 180 for angle in table["orientation"].tolist())
            [0, 90]
        """
        return tables.fibre_table(self.world, self.graph.fibres())

    def junction_table(self) -> dict[str, Tensor]:
        """Measure the angles at which branches meet.

        Returns:
            A dictionary with the columns of `Graph.junction_table`, such as ``angle`` in degrees,
            and one row for each pair of branches at a junction. ``x``, ``y`` and in 3D ``z`` are
            the junction's world position.

        Example:
            The junction of a T has two right angles and a straight one:

            >>> import numpy as np
            >>> import curvnet
            >>> mask = np.zeros((60, 81), bool)
            >>> mask[8:13, :] = mask[8:, 38:43] = True
            >>> table = curvnet.process_scan(mask).junction_table()
            >>> sorted(round(angle, -1) for angle in table["angle"].tolist())
            [90.0, 90.0, 180.0]
            >>> round(table["x"][0].item()), round(table["y"][0].item())
            (40, 10)
        """
        return self.world.junction_table()

    def summary_table(self) -> dict[str, np.ndarray]:
        """Add up the lengths, volumes and counts of the whole scan, and of each labelled object.

        Returns:
            A dictionary of columns, each a NumPy array. The first row is for the whole scan, and
            its ``label`` is an empty string. A label image has one more row for each label. If
            `within` holds several labels, a row follows for each, with that label as its
            ``region``. A branch that crosses a border counts on both sides, each with its own
            part. The other columns are:

            - ``length`` and ``volume`` of all branches, and their ``mean_radius``. In 2D a volume
              is an area.
            - ``branches``, ``junctions``, ``ends``, ``pieces`` and ``loops``, which are counts.
            - ``searched_volume``, that of the mask `within` or else of the whole scan, and
              ``length_per_volume`` and ``junctions_per_volume``, which are divided by it.
            - ``unit``, the unit of length.
            - ``orientation``, the curves' main one in degrees from x toward y, and ``alignment``,
              from 0 if they run every way alike to 1 if they are parallel.
            - ``segmented_volume``, that of `segmentation`, ``segmented_share``, its share of the
              searched volume, and ``wall_area``, the area of its surface. In 2D that is a length.

        Example:
            >>> import numpy as np
            >>> import curvnet
            >>> labels = np.zeros((40, 60), int)
            >>> labels[8:13], labels[28:33] = 1, 7  # two bars
            >>> table = curvnet.process_scan(labels).summary_table()
            >>> table["label"].tolist(), table["branches"].tolist()
            (['', '1', '7'], [2, 1, 1])
            >>> table["searched_volume"][0].item()
            2400.0
        """
        regions, grid = self._regions, self._in_unit[1]
        labels = [int(x) for part in self._rows for x in part.label if x]
        voxels = np.full(1 + len(labels), voxels_in(self._solved.scan.region, self.geometry.shape))
        voxels = voxels if regions is None else np.r_[voxels, regions.voxels]
        table = tables.summary_table(self._rows, grid, voxels)
        volume, wall = volumes_and_walls(self._segmentation, self._solved, labels, regions, grid)
        share = volume / table["searched_volume"]
        return table | {"segmented_volume": volume, "segmented_share": share, "wall_area": wall}

    def diameter_table(self, limits: Sequence[float] | None = None) -> dict[str, np.ndarray]:
        """Add up the length of the curves in each class of diameter.

        Args:
            limits: The diameters at which one class ends and the next begins, rising, in `unit`.
                By default they are the powers of two among the diameters that were found.

        Returns:
            A dictionary of NumPy arrays, with one value for each class and each row of
            `summary_table`, which ``label`` and ``region`` name. A class runs from
            ``min_diameter`` to just below ``max_diameter``. ``length`` is in `unit`, and ``share``
            is its part of that row's whole length.

        Example:
            >>> import numpy as np
            >>> import curvnet
            >>> mask = np.zeros((45, 60), bool)
            >>> mask[8:13] = mask[26:35] = True  # 5 and 9 pixels thick
            >>> curvnet.process_scan(mask).diameter_table([7, 20])["share"].round(1).tolist()
            [0.5, 0.5, 0.0]
        """
        return tables.diameter_table(self._rows, limits)

    def sholl_table(self, step: float | None = None) -> dict[str, np.ndarray]:
        """Count how often the curves cross spheres of growing radius: a Sholl analysis.

        The spheres, or in 2D circles, are centred on the `root` that was given to `process_scan`.
        Without one they are centred on the soma, the cell body, if exactly one was found.

        Args:
            step: The distance from one sphere to the next, above 0, in the scan's own unit. By
                default five voxels of the finest spacing.

        Returns:
            A dictionary of two NumPy arrays with one value for each sphere, out to the farthest
            point of the graph: its ``radius`` in `unit`, and the number of ``crossings``.

        Raises:
            ValueError: If there is neither a root nor exactly one soma, or if `step` gives more
                than a million spheres.

        Example:
            Each circle around the middle of a cross meets its four arms:

            >>> import numpy as np
            >>> import curvnet
            >>> mask = np.zeros((71, 71), bool)
            >>> mask[34:37, :] = mask[:, 34:37] = True
            >>> table = curvnet.process_scan(mask, root=(35, 35)).sholl_table(step=10)
            >>> table["radius"][:3].tolist(), table["crossings"][:3].tolist()
            ([10.0, 20.0, 30.0], [4, 4, 4])
        """
        geometry, places = self.geometry, self._edits.places(self.geometry)
        factor = unit_ratio(geometry.unit, self.unit)
        centre = factor * geometry.to_world(places[0])[::-1] if places else None
        step = SHOLL_STEP * min(geometry.spacing) if step is None else step
        step = factor * check_number("step", step, positive=True)
        return tables.sholl_table(self.world, centre, step)

    def q(self) -> np.ndarray:
        """Give each voxel's probability of lying on a centre-line or an edge, which is called q.

        The whole array is made in memory. For a large scan use `write`, which works in slabs.

        Returns:
            A float32 array of the scan's shape, with values from 0 to 1. If the scan is a mask or a
            label image, it is 1 on the centre-lines and 0 elsewhere.

        Raises:
            ValueError: If `process_scan` was not given ``keep=["q"]``.

        Example:
            >>> import numpy as np
            >>> import curvnet
            >>> y, x = np.mgrid[:40, :100]
            >>> image = np.exp(-((y - 20) ** 2) / 8)  # a line along row 20
            >>> q = curvnet.process_scan(image, keep=["q"]).q()
            >>> q.shape, q[:, 50].argmax().item(), bool(q[20, 50] > 0.5)
            ((40, 100), 20, True)
        """
        return self._grid(mask=False)[whole_of(self.geometry.shape)]

    def mask(self) -> np.ndarray:
        """Draw the centre-lines on the scan's grid, as lines that are one voxel thin.

        For the vessels at their full width, use `segmentation`.

        Returns:
            A boolean array of the scan's shape, which is True on the centre-lines.

        Example:
            >>> import numpy as np
            >>> import curvnet
            >>> bar = np.zeros((21, 60), bool)
            >>> bar[8:13] = True  # rows 8 to 12
            >>> lines = curvnet.process_scan(bar).mask()
            >>> np.flatnonzero(lines.any(axis=1)).tolist()
            [10]
        """
        return self._grid(mask=True)[whole_of(self.geometry.shape)]

    def segmentation(self) -> np.ndarray:
        """Mark the voxels inside the traced vessels, up to their walls as the image shows them.

        The walls need not be round. The mask has the pieces and loops of `graph`: what was not
        traced is left out, and vessels that touch but are not linked keep a seam. For a large scan
        use `write` with ``segmentation=True``, which works in slabs.

        Returns:
            A boolean array of the scan's shape. If the scan is a mask, it is that mask, less what
            `min_length`, `prune` or `to` removed.

        Example:
            >>> import numpy as np
            >>> import curvnet
            >>> image = np.random.default_rng(0).normal(0, 0.05, (40, 80))
            >>> image[16:23] += 1
            >>> np.flatnonzero(curvnet.process_scan(image).segmentation()[:, 40]).tolist()
            [16, 17, 18, 19, 20, 21, 22]
        """
        return self._segmentation[whole_of(self.geometry.shape)]

    def write(
        self,
        path: PathLike,
        *,
        mask: bool = False,
        filled: bool = False,
        segmentation: bool = False,
    ) -> None:
        """Save the result as a file, in the format that the path's suffix names.

        This is the commands' ``-o``. The suffix also decides what is saved:

        - ``.swc``, ``.vtp``, ``.csv`` and ``.graphml`` hold the graph, in the world frame and in
          `unit`. SWC cannot hold loops, so they are cut open there.
        - ``.svg`` is a drawing of a 2D graph, and ``.html`` a view that turns in a browser.
        - ``.nii``, ``.nii.gz``, ``.nrrd``, ``.mha``, ``.tif``, ``.npy``, and in 2D ``.png``, hold a
          value for each voxel. It is the probability `q`, unless you ask for one of the
          three masks below. These are written in slabs, so they need not fit in memory.
        - With a detector of edges, ``.png`` is the grey edge map in place of q.

        Args:
            path: The file to write, in a folder that exists. A file of that name is replaced.
            mask: Write the centre-lines, one voxel thin, in place of q. Graph formats ignore it.
            filled: Write a mask of round tubes with the graph's radii.
            segmentation: Write the mask that `segmentation` gives. Both need a format for voxels.

        Raises:
            ValueError: If the suffix is unknown, the format cannot hold this result, or the file
                cannot be written. Also if `process_scan` was not given ``keep=["q"]`` for q, or
                ``keep=["map"]`` for the edge map.

        Example:
            >>> import numpy as np
            >>> import curvnet
            >>> bar = np.zeros((21, 60), bool)
            >>> bar[8:13] = True  # rows 8 to 12
            >>> result = curvnet.process_scan(bar)
            >>> result.write("bar.swc")  # its columns are id, type, x, y, z, radius and parent
            >>> round(np.loadtxt("bar.swc")[:, 3].mean().item())
            10
            >>> result.write("filled.npy", filled=True)
            >>> np.flatnonzero(np.load("filled.npy")[:, 30]).tolist()
            [8, 9, 10, 11, 12]
        """
        if segmentation and (mask or filled):
            raise ValueError("a file holds one mask: pass segmentation without mask or filled")
        suffix = check_suffix(
            path, SCAN_OUTPUT_SUFFIXES if filled or segmentation else OUTPUT_SUFFIXES
        )
        if segmentation:
            write_scan(path, self._segmentation, self.geometry)
        elif filled:
            tubes = Tubes(self._at_scan_spacing, self.geometry.shape, self.geometry.spacing)
            write_scan(path, tubes, self.geometry)
        elif suffix in GRAPH_SUFFIXES:
            write_graph(path, *self._in_unit)
        elif suffix == ".html":
            self.plot(path)
        elif suffix == ".png" and self._edges and not mask:
            self._require_kept("map")
            write_counts(path, self._edges.edge_map())
        else:
            write_scan(path, self._grid(mask), self.geometry)

    def plot(self, path: PathLike, *, colour: str | None = None, outlines: bool = False) -> None:
        """Save a picture of the curves on top of the scan, to check them by eye.

        This is the commands' ``--plot``. A volume is shown from above, from the side and from the
        front. With a detector of edges, the picture shows the edge's direction at each pixel.
        The axes read in the world frame. A path to `to` also gets its profile, under a straightened
        view of its vessel.

        Args:
            path: The file to write: ``.png``, ``.jpg``, ``.pdf`` or ``.svg``. With ``.html`` it is
                a page on which the curves can be turned in 3D.
            colour: What the curves' colours show: "depth", "radius", "fibre", "orientation", or
                "plain" for one colour. By default depth in a volume, and radius in a 2D image.
            outlines: Also draw the vessels' walls, where the measured radii put them.

        Raises:
            ValueError: If the suffix or `colour` is unknown, or the file cannot be written. If
                `colour` is "depth" in 2D, or `colour` or `outlines` is given for ``.html`` or for
                edges. If a picture of edges is asked for without ``keep=["plot"]``.

        Example:
            >>> from pathlib import Path
            >>> import numpy as np
            >>> import curvnet
            >>> bar = np.zeros((21, 60), bool)
            >>> bar[8:13] = True
            >>> result = curvnet.process_scan(bar, spacing=(0.5, 0.5), unit="mm")
            >>> result.plot("bar.svg", colour="radius", outlines=True)
            >>> "radius (mm)" in Path("bar.svg").read_text("utf-8")  # the colour bar's label
            True
        """
        from curvnet import plot
        from curvnet.plot.panels import draw_projections

        is_page = check_suffix(path, PLOT_SUFFIXES) == ".html"
        if (colour is not None or outlines) and (is_page or self._edges):
            raise ValueError(
                "colour and outlines are for projections of vessels, as in tree.png; leave them out"
            )
        if is_page:
            title = f"{self._solved.scan.name} ({self._in_unit[1].describe()})"
            write_page(Path(path), plot.html_view(self.world, title=title, unit=self.unit))
        elif self._edges:
            self._require_kept("plot")
            write_figure(path, plot.edge_overlay(*self._edges.overlay()))
        else:
            graph, grid = self._in_unit
            scene = self._solved.views(), grid.shape, graph, grid.spacing
            below = None
            if self._edits.to is not None and len(graph.edges):
                below = partial(draw_path, self.graph, self.world, self._solved, self.unit)
            write_figure(path, draw_projections(*scene, colour, outlines, self.unit, grid, below))

    def __str__(self) -> str:
        """The line that the command prints."""
        tiles = f", in {self._solved.tile_count} tiles" if self._solved.tile_count else ""
        if self._edges:
            height, width = self.geometry.shape
            count = self._edges.count_sites(self._edges.kept.threshold)
            return f"{count} edge pixels of {width} x {height}{tiles}"
        totals, kind = self.world.summary(), ""
        if isinstance(self._solved, SolvedMask):
            label = None if self._traced is None else self._traced.label
            count = 0 if label is None else len(label.unique())
            objects = f"a label image of {count} object{'s' * (count != 1)}"
            mask = "probabilities" if self._solved.reading.kind == "probability" else "a mask"
            kind = f", read as {mask if label is None else objects}"
        count = 0 if self.graph.type is None else int((self.graph.type == SOMA).sum())
        somas = f"{count} soma{'s' * (count > 1)}, " if count else ""
        return (
            f"{totals['branches']} branches, {totals['junctions']} junctions, {somas}"
            f"length {totals['length']:.6g} ({self._in_unit[1].describe()}){kind}{tiles}"
        )

    def discard_tiles(self) -> None:
        """Delete the work folder. Call it only after every output has been written."""
        if isinstance(self._solved, Solved):
            self._solved.discard_tiles()

    @cached_property
    def _regions(self) -> Regions | None:
        return Regions.of(self._solved.scan.region)

    @cached_property
    def _rows(self) -> list[tables.Rows]:
        regions, voxels = self._regions, self.graph.points.numpy() / self._solved.spacing
        return tables.rows_of(self.world, regions and (regions.labels, regions.at(voxels)))

    @cached_property
    def _pruned(self) -> Graph:
        assert self._traced is not None
        return Edits(self._edits.prune).apply(self._traced, self.geometry, self._solved.spacing)

    @cached_property
    def _at_scan_spacing(self) -> Graph:
        return self._rescaled(self.graph)

    def _rescaled(self, graph: Graph) -> Graph:
        """At the scan's own spacing. A detector that the user gave may have another."""
        ratio = torch.tensor(self.geometry.spacing) / torch.tensor(self._solved.spacing)
        if (ratio == 1).all():
            return graph
        tangent = torch.nn.functional.normalize(graph.tangent * ratio)
        radius = graph.radius * min(self.geometry.spacing) / min(self._solved.spacing)
        return replace(graph, points=graph.points * ratio, tangent=tangent, radius=radius)

    @cached_property
    def _segmentation(self) -> Stored:
        is_whole = self.graph is self._traced and not self._linking.min_length
        return segmentation_of(self._at_scan_spacing, self._solved, is_whole)

    @cached_property
    def _in_unit(self) -> tuple[Graph, Geometry]:
        return in_unit(self._at_scan_spacing, self.geometry, self.unit)

    def _grid(self, mask: bool) -> Stored:
        if mask:
            return centre_line_mask(self._at_scan_spacing, self.geometry)
        self._require_kept("q")
        if isinstance(self._solved, SolvedMask):
            return centre_line_mask(self._at_scan_spacing, self.geometry, np.float32)
        return self._solved.q()

    def _require_kept(self, name: str) -> None:
        # A scan that was solved whole has everything anyway. We refuse all the same, so that a
        # program that works on a small scan does not fail on one that needs tiles.
        if name not in self._solved.kept.names:
            raise ValueError(f"{name!r} was not kept: pass keep=[{name!r}] to process_scan")
