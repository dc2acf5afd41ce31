"""``curvnet refine``: move a rough tracing onto the centre-lines of a scan of any size."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch

from curvnet.detectors.detector import Detector
from curvnet.errors import FileError
from curvnet.fields import spacing_of
from curvnet.graph.arrays.nearness import kd_tree, pieces_of
from curvnet.graph.editing import link_lengths
from curvnet.graph.graph import Graph
from curvnet.graph.measure import resample
from curvnet.graph.sampling import ImageSampler
from curvnet.graph.tracing import THRESHOLD, likely_sites
from curvnet.io.atomic import suffix_of
from curvnet.io.figures import write_figure
from curvnet.io.geometry import METRES, Geometry
from curvnet.io.graphs import in_unit, write_graph
from curvnet.io.swc import stated_unit
from curvnet.io.tracings import check_not_inverted, mask_on, swc_on, tracing_from_mask
from curvnet.labels.snapping import LEAST_SITE_Q, SNAP_SENSITIVITY, SUPPORTED_Q, Snapped, snapped
from curvnet.pipeline.choice import VesselChoice
from curvnet.pipeline.diagnostics import NO_SPACING, probe_around
from curvnet.pipeline.opening.images import Image
from curvnet.pipeline.opening.scan import open_input, settle_unit, spacing_is_known
from curvnet.pipeline.solved import WholeJob
from curvnet.pipeline.tiles.sizing import Tiling
from curvnet.pipeline.tiles.solved import TiledJob
from curvnet.pipeline.tiles.stitching import Wanted

# We warn if the image shows a vessel along less than the first share of a tracing, or if more than
# the second share of its points would have moved farther than the reach allows.
LEAST_SUPPORT, MAX_SHARE_AT_LIMIT = 0.6, 0.05


@dataclass(frozen=True)
class Mended:
    """A tracing before and after, both at index × spacing."""

    rough: Graph
    snapped: Snapped
    job: WholeJob | TiledJob
    geometry: Geometry
    unit: str
    """The unit of the files to write. With "pixel", positions are voxel indices."""

    def write(self, path: Path) -> None:
        graph, geometry = self.snapped.graph, self.geometry
        if self.unit == "pixel":
            steps = torch.tensor(geometry.spacing)
            tangent = torch.nn.functional.normalize(graph.tangent / steps)
            radius = graph.radius / steps.min()
            graph = replace(graph, points=graph.points / steps, radius=radius, tangent=tangent)
            geometry = Geometry(geometry.shape)
        write_graph(path, *in_unit(graph, geometry, self.unit))

    def plot(self, path: Path) -> None:
        from curvnet.plot.changes import draw_changes

        scene = self.job.views(), self.geometry.shape, self.geometry.spacing, self.geometry.unit
        write_figure(path, draw_changes(*scene, self.rough, self.snapped.graph))

    @cached_property
    def unsupported(self) -> tuple[float, int]:
        return unsupported_part(self.snapped.graph)

    def __str__(self) -> str:
        """The line that the command prints."""
        moved, (share, count) = self.snapped.moved, self.unsupported
        unit = self.geometry.unit.replace("pixel", "pixels").replace("unknown", "units")
        support = "the image supports all of it"
        if count:
            stretches = f"{count} stretch{'es' * (count > 1)}"
            support = f"{share:.1%} of the length has no support in the image, in {stretches}"
        return (
            f"{len(moved)} points, moved by {np.median(moved):.3g} {unit} (median) and "
            f"{moved.max():.3g} at most; {support}"
        )


def mend(
    scan: Path,
    tracing: Path,
    choice: VesselChoice,
    tiling: Tiling,
    part: dict[str, Any],
    *,
    reach: float,
    in_voxels: bool = False,
    unit: str | None = None,
    check: Callable[[Geometry], None] = lambda _: None,
    warn: Callable[[str], None],
) -> Mended:
    """What ``curvnet refine`` does. `part` holds the arguments of `open_file`."""
    image, geometry = open_input(scan, choice.named(), tiling, **part)
    if unit is not None:
        geometry = settle_unit(geometry, unit, "spacing" in part, warn)
    check(geometry)
    rough = _read_tracing(tracing, scan.name, geometry, in_voxels)
    if unit is None and suffix_of(tracing) == ".swc" and geometry.unit in METRES:
        # The result keeps the tracing's own unit, if that is known.
        unit = stated if (stated := stated_unit(tracing)) in METRES else None
    choice = replace(choice, sensitivity=SNAP_SENSITIVITY * (choice.sensitivity or 1))
    if choice.polarity is None and choice.model is None:
        both = (replace(choice, polarity=x).detector(geometry.spacing) for x in ("bright", "dark"))
        best = max(both, key=lambda detector: certainty_near(rough, image, detector, reach))
        choice = replace(choice, polarity=best.polarity)
    detector = choice.detector(geometry.spacing)
    job = with_faint_sites(image, detector, tiling, warn)
    result = snap_to_job(rough, job, geometry, reach)
    mended = Mended(rough, result, job, geometry, "pixel" if in_voxels else unit or geometry.unit)
    for line in _doubts(mended, detector, reach, spacing_is_known(geometry, part)):
        warn(line)
    return mended


def snap_to_job(
    rough: Graph, job: WholeJob | TiledJob, geometry: Geometry, reach: float
) -> Snapped:
    """Move a tracing onto the curves of a job from `with_faint_sites`, and measure its radii."""
    detector, spacing = job.detector, geometry.spacing
    stretch = np.divide(spacing, min(spacing))
    view = ImageSampler(
        lambda box, _: detector.bright(job.read(box))[0, 0].numpy(), geometry.shape, stretch
    )
    return snapped(rough, job.sites(LEAST_SITE_Q), spacing, reach, view, detector.has_walls)


def unsupported_part(graph: Graph) -> tuple[float, int]:
    """The share of a snapped graph's length that shows no vessel, and in how many stretches."""
    edges, length = graph.edges.numpy(), link_lengths(graph)
    is_unsupported = graph.q.numpy() < SUPPORTED_Q
    piece = pieces_of(edges[is_unsupported[edges].all(1)], len(is_unsupported))
    share = length @ is_unsupported[edges].mean(1) / max(length.sum(), 1e-30)
    return float(share), len(np.unique(piece[is_unsupported]))


def with_faint_sites(
    image: Image, detector: Detector, tiling: Tiling, warn: Callable[[str], None]
) -> WholeJob | TiledJob:
    """Solve a scan, whole or in tiles, and keep the faint sites that snapping uses too."""
    if tiling.is_needed(detector, image):
        return TiledJob(image, None, detector, tiling, Wanted(LEAST_SITE_Q, False, None), warn)
    return WholeJob(image, None, detector, tiling.device, 1.0)


@torch.no_grad()
def certainty_near(rough: Graph, image: Image, detector: Detector, reach: float) -> float:
    """How sure a detector is of the curves near a tracing, on a small part of the scan.

    Comparing this for both polarities tells the right one. Mere nearness would not: the wrong
    polarity finds curves along the vessels' sides, where a rough tracing may well lie. But it is
    less sure of them.
    """
    spacing = spacing_of(detector.spacing, len(image.shape))
    voxels = resample(rough, min(spacing))[0] / spacing
    if not len(voxels):
        return 0.0
    box = probe_around(torch.from_numpy(voxels), image.shape)
    part = image.read(box).to(next(detector.parameters()).device)
    sites = likely_sites(detector(part), 0, THRESHOLD)
    distance, nearest = kd_tree(voxels - [x.start for x in box]).query(sites.position)
    best, logit = np.zeros(len(voxels)), torch.from_numpy(sites.q).logit(1e-4).numpy()
    np.maximum.at(best, nearest, logit * np.exp(-2 * (distance / reach) ** 2))
    return float(best.sum())


def _read_tracing(path: Path, scan: str, geometry: Geometry, in_voxels: bool) -> Graph:
    if suffix_of(path) == ".swc":
        graph = swc_on(path, scan, geometry, in_voxels)
    else:
        strokes = check_not_inverted(mask_on(path, scan, geometry), path)
        graph = tracing_from_mask(strokes, geometry.spacing)
    if not len(graph.edges):
        raise FileError(f"{path}: holds no curve; give an SWC file, or strokes in white on black")
    return graph


def _doubts(mended: Mended, detector: Detector, reach: float, has_spacing: bool) -> Iterator[str]:
    if len(mended.geometry.shape) == 3 and not has_spacing:
        yield NO_SPACING
    if mended.unsupported[0] > 1 - LEAST_SUPPORT:
        yield (
            f"no {detector.polarity} vessels lie along {mended.unsupported[0]:.0%} of the tracing; "
            "check its frame and unit on --plot, or try another --polarity or --reach"
        )
    elif (held := mended.snapped.at_limit.mean()) > MAX_SHARE_AT_LIMIT:
        yield f"{held:.0%} of the points would move over {reach:g} voxels; try a larger --reach"
