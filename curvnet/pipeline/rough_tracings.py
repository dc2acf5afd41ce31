"""Move a rough tracing onto the centre-lines of a scan of any size.

`snap` does so for ``curvnet refine``, the viewer's Refine, and the labels of tuning and training.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import torch

from curvnet.detectors.detector import Detector
from curvnet.errors import FileError, ResultWarning, Warn, warn_caller
from curvnet.graph.arrays.reachability import pieces_of
from curvnet.graph.editing import link_lengths
from curvnet.graph.geometry.widths import SUPPORTED_Q
from curvnet.graph.graph import Graph
from curvnet.io.atomic import suffix_of
from curvnet.io.figures import write_figure
from curvnet.io.geometry import Geometry
from curvnet.io.graphs import in_unit, write_graph
from curvnet.io.tracings import check_not_inverted, mask_on, swc_on, tracing_from_mask
from curvnet.labels.snapping import LEAST_SITE_Q, SNAP_SENSITIVITY, Snapped, snapped
from curvnet.pipeline.opening.scan import Scan
from curvnet.pipeline.run import solve
from curvnet.pipeline.solved import Kept, Solved, with_sensitivity
from curvnet.pipeline.tiles.sizing import Tiling

# We warn if the image shows a vessel along less than the first share of a tracing, or if more than
# the second share of its points would have moved farther than the reach allows.
LEAST_SUPPORT, MAX_SHARE_AT_LIMIT = 0.6, 0.05


@dataclass(frozen=True, eq=False)
class Refinement:
    """A tracing before and after, both at index × spacing."""

    rough: Graph
    snapped: Snapped
    solved: Solved
    reach: float

    def write(self, path: Path, unit: str) -> None:
        """With the unit "pixel", positions are voxel indices."""
        graph, geometry = self.snapped.graph, self.solved.scan.geometry
        if unit == "pixel":
            steps = torch.tensor(geometry.spacing)
            tangent = torch.nn.functional.normalize(graph.tangent / steps)
            radius = graph.radius / steps.min()
            graph = replace(graph, points=graph.points / steps, radius=radius, tangent=tangent)
            geometry = Geometry(geometry.shape)
        write_graph(path, *in_unit(graph, geometry, unit))

    def plot(self, path: Path) -> None:
        from curvnet.plot.changes import draw_changes

        scene = self.solved.views(), self.solved.scan.geometry
        write_figure(path, draw_changes(*scene, self.rough, self.snapped.graph))

    @cached_property
    def unsupported(self) -> tuple[float, int]:
        """The share of the length that shows no vessel, and in how many stretches."""
        graph = self.snapped.graph
        edges, length = graph.edges.numpy(), link_lengths(graph)
        is_unsupported = graph.q.numpy() < SUPPORTED_Q
        piece = pieces_of(edges[is_unsupported[edges].all(1)], len(is_unsupported))
        share = length @ is_unsupported[edges].mean(1) / max(length.sum(), 1e-30)
        return float(share), len(np.unique(piece[is_unsupported]))

    def warnings(self) -> Iterator[ResultWarning]:
        share, polarity = self.unsupported[0], self.solved.detector.polarity
        if share > 1 - LEAST_SUPPORT:
            message = f"no {polarity} vessels lie along {share:.0%} of the tracing"
            remedy = "check its frame and unit on --plot, or try another --polarity or --reach"
            yield ResultWarning(message, remedy, "unsupported tracing")
        elif (held := self.snapped.at_limit.mean()) > MAX_SHARE_AT_LIMIT:
            message = f"{held:.0%} of the points would move over {self.reach:g} voxels"
            yield ResultWarning(message, "try a larger --reach", "short reach")

    def __str__(self) -> str:
        """The line that the command prints."""
        moved, (share, count) = self.snapped.moved, self.unsupported
        unit = self.solved.scan.geometry.unit.replace("pixel", "pixels").replace("unknown", "units")
        support = "the image supports all of it"
        if count:
            stretches = f"{count} stretch{'es' * (count > 1)}"
            support = f"{share:.1%} of the length has no support in the image, in {stretches}"
        return (
            f"{len(moved)} points, moved by {np.median(moved):.3g} {unit} (median) and "
            f"{moved.max():.3g} at most; {support}"
        )


def snap(
    rough: Graph,
    scan: Scan,
    model: Detector,
    tiling: Tiling,
    reach: float,
    *,
    earlier: Solved | None = None,
    keep_radii: bool = False,
    warn: Warn = warn_caller,
) -> Refinement:
    """Move a tracing by at most `reach` voxels, onto the curves that a model finds, faint ones too.

    Args:
        earlier: The scan as this model has solved it already, so that only its layer runs again.
        keep_radii: Do not measure the radii in the image.
    """
    keen = with_sensitivity(model, SNAP_SENSITIVITY * model.sensitivity)
    solved = solve(scan, keen, tiling, Kept(threshold=LEAST_SITE_Q), earlier=earlier, warn=warn)
    assert isinstance(solved, Solved)
    sites, image = solved.sites(LEAST_SITE_Q), None if keep_radii else solved.sampler()
    moved = snapped(rough, sites, scan.geometry.spacing, reach, image, model.has_walls)
    return Refinement(rough, moved, solved, reach)


def read_tracing(path: Path, scan: Scan, in_voxels: bool) -> Graph:
    """An SWC file or a mask of strokes, at index × spacing."""
    name, geometry = scan.name, scan.geometry
    if suffix_of(path) == ".swc":
        graph = swc_on(path, name, geometry, in_voxels)
    else:
        strokes = check_not_inverted(mask_on(path, name, geometry), path)
        graph = tracing_from_mask(strokes, geometry.spacing)
    if not len(graph.edges):
        raise FileError(f"{path}: holds no curve; give an SWC file, or strokes in white on black")
    return graph
