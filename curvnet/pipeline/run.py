"""The five stages from a scan to its result. Each gives a plain value for the next.

    open_scan ─> Scan ─ solve ─> Solved ─ link ─> Topology ─ shape ─> Graph ─ report ─> Result

`Solved` is the dear one. The viewer's sliders, the search of `tune` and the snapping of rough
tracings start from it, and repeat only what comes later.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch

from curvnet.detectors.detector import Detector
from curvnet.errors import PathLike, Warn, warn_caller
from curvnet.graph.geometry.shaping import with_geometry
from curvnet.graph.graph import Graph
from curvnet.graph.masks.centre_lines import topology_of
from curvnet.graph.topology.beam import MAX_GAP
from curvnet.graph.tracing import Linking
from curvnet.io.geometry import Geometry
from curvnet.pipeline.choice import VesselChoice
from curvnet.pipeline.diagnostics import diagnose
from curvnet.pipeline.edits import Edits
from curvnet.pipeline.masks import MaskReading, SolvedMask
from curvnet.pipeline.opening.images import Sliceable
from curvnet.pipeline.opening.scan import Scan, open_scan
from curvnet.pipeline.paths import about_path
from curvnet.pipeline.result import Result
from curvnet.pipeline.solved import Kept, Linkable, Solved, SolvedWhole
from curvnet.pipeline.tiles.finishing import traced_in_blocks
from curvnet.pipeline.tiles.sizing import Tiling
from curvnet.pipeline.tiles.solved import SolvedTiles


class Topology(NamedTuple):
    """What is connected to what, and the settings that decided it.

    The graph's lengths count the finest spacing, and its positions and radii are still rough.
    """

    graph: Graph
    linking: Linking


def run(
    source: PathLike | Sliceable,
    choice: Detector | VesselChoice,
    tiling: Tiling,
    linking: Linking | None,
    part: Mapping[str, Any],
    *,
    edits: Edits = Edits(),
    within: PathLike | Sliceable | None = None,
    kept: Kept = Kept(),
    unit: str | None = None,
    check: Callable[[Geometry], None] = lambda _: None,
    warn: Warn,
) -> Result:
    """`process_scan` with its settings in groups. The commands call this too.

    Args:
        linking: None skips the graph, for a command that writes only an edge map or its plot.
        check: Is called with the scan's geometry before the work starts, and may raise an error.
    """
    named = choice if isinstance(choice, Detector) else choice.named()
    scan = open_scan(source, named, tiling, part, within=within, unit=unit, warn=warn)
    # Whatever does not suit this scan must fail before the long work.
    check(scan.geometry)
    kept.map_shape(scan.image.shape)
    places = edits.places(scan.geometry)
    if isinstance(choice, Detector):
        scan = replace(scan, has_spacing=scan.has_spacing or choice.spacing is not None)
    else:
        scan = choice.as_searched(scan)
    method = choice if isinstance(choice, Detector) else choice.for_scan(scan, tiling.resumes)

    solved = solve(scan, method, tiling, kept, warn=warn)
    if linking is not None and linking.trees and places:
        voxel = places[0] / scan.geometry.spacing
        linking = replace(linking, root=voxel * solved.spacing / min(solved.spacing))
    graph = None if linking is None else traced(solved, linking)
    result = report(graph, solved, linking or Linking(), edits)
    for warning in result.warnings:
        warn(warning)
    return result


def solve(
    scan: Scan,
    method: Detector | MaskReading,
    tiling: Tiling,
    kept: Kept = Kept(),
    *,
    earlier: Solved | None = None,
    warn: Warn = warn_caller,
) -> Solved | SolvedMask:
    """Run the detector on a scan, whole if it fits and else in tiles. A mask is only read.

    Args:
        earlier: The same scan, solved with the same front-end. Its evidence may be used again.
    """
    if isinstance(method, MaskReading):
        return SolvedMask.of(scan, method, kept, tiling.tile)
    if isinstance(earlier, SolvedWhole) and earlier.serves(method):
        return earlier.again(method)
    scan = replace(scan, region=scan.known or scan.region)
    if tiling.is_needed(method, scan.image):
        return SolvedTiles.of(scan, method, kept, tiling, warn)
    return SolvedWhole.of(scan, method, kept, tiling.device)


def traced(solved: Linkable | SolvedMask, linking: Linking) -> Graph:
    """`link` and `shape`. The tiles' workers do both, unless pieces are to be joined to a root."""
    if not isinstance(solved, SolvedTiles) or linking.root is not None:
        return shape(link(solved, linking), solved)
    max_gap = linking.with_defaults(solved.detector.tracing).max_gap or MAX_GAP
    graph = traced_in_blocks(
        solved, partial(traced, linking=replace(linking, trees=False)), max_gap
    )
    return graph.spanning_forest() if linking.trees else graph


def link(solved: Linkable | SolvedMask, linking: Linking) -> Topology:
    """Decide what is connected to what: link the likely sites, or thin the mask."""
    if isinstance(solved, SolvedMask):
        return Topology(topology_of(solved.runs, solved.spacing), linking)
    linking = linking.with_defaults(solved.detector.tracing)
    return Topology(linking.connect(solved.support(linking.threshold), solved.spacing), linking)


def shape(topology: Topology, solved: Linkable | SolvedMask) -> Graph:
    """Find the exact positions and radii, at index × spacing, and the image's value at each."""
    graph, linking = topology
    if isinstance(solved, SolvedMask):
        graph = solved.shaped(graph, linking.min_length, linking.somas)
    elif solved.detector.task == "edges":
        graph = with_geometry(graph, solved.spacing, None, tubes=False)
    else:
        walls = solved.sampler() if solved.detector.has_walls else None
        graph = with_geometry(graph, solved.spacing, walls, somas=linking.somas)
        values = solved.grey().at(graph.points.numpy() / min(solved.spacing))
        graph = replace(graph, intensity=torch.from_numpy(values))
    return graph.spanning_forest() if linking.trees else graph


def report(
    graph: Graph | None, solved: Solved | SolvedMask, linking: Linking, edits: Edits = Edits()
) -> Result:
    """Look for signs that the result is not what was wanted, and wrap it for the user."""
    result = Result(graph, solved, linking, edits, list(diagnose(graph, solved, linking)))
    if graph is not None and edits.to is not None:
        result.warnings = [*result.warnings, *about_path(result.world)]
    return result
