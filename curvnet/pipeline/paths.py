"""A path between points of a scan, and what there is to say of it."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import torch

from curvnet.errors import ResultWarning
from curvnet.graph.between import path_through
from curvnet.graph.editing import changed, in_pixels
from curvnet.graph.geometry.widths import SUPPORTED_Q
from curvnet.graph.graph import Graph
from curvnet.graph.profiles import narrowest, weak_stretches
from curvnet.graph.tracing import THRESHOLD
from curvnet.io.geometry import unit_ratio
from curvnet.pipeline.masks import SolvedMask
from curvnet.pipeline.solved import Solved

if TYPE_CHECKING:
    from matplotlib.figure import Figure, SubFigure

# A warning lists at most this many stretches.
MOST_LISTED = 5


def path_in(graph: Graph, solved: Solved | SolvedMask, places: Sequence[np.ndarray]) -> Graph:
    """The graph and the path are at the detector's spacing, and the places at the scan's."""
    pixel, stretch = min(solved.spacing), np.divide(solved.spacing, min(solved.spacing))
    stops = np.divide(places, solved.scan.geometry.spacing) * stretch
    support = solved.support(max(THRESHOLD, solved.kept.threshold))
    path = path_through(in_pixels(graph, pixel), support, stretch, stops)
    if isinstance(solved, Solved) and solved.detector.task != "edges":
        path = replace(path, intensity=torch.from_numpy(solved.grey().at(path.points.numpy())))
    fields = {"points": path.points * pixel, "radius": path.radius * pixel}
    fields |= {"tangent": path.tangent, "q": path.q}
    return changed(path, **{name: x.float() for name, x in fields.items()})


def draw_path(
    path: Graph, world: Graph, solved: Solved | SolvedMask, unit: str, figure: "Figure | SubFigure"
) -> None:
    """The profile of a path, which is given at the detector's spacing and in the world."""
    from curvnet.plot.legends import unit_label
    from curvnet.plot.profile import draw_profile, straightened

    picture, reach = straightened(in_pixels(path, min(solved.spacing)), solved.grey())
    geometry = solved.scan.geometry
    pixel = min(geometry.spacing) * unit_ratio(geometry.unit, unit)
    draw_profile(figure, world, picture, reach * pixel, unit_label(unit, len(geometry.shape)))


def about_path(path: Graph) -> Iterator[ResultWarning]:
    """For a path in the world frame."""
    table = {name: x.numpy() for name, x in path.profile().items()}
    if len(path.points) < 2:
        message = "the path's two points mean the same place, so it has no length"
        yield ResultWarning(message, "give points on the vessel", "empty path")
    elif weak := weak_stretches(table["distance"], table["q"] < SUPPORTED_Q):
        listed = ", ".join(f"{a:.4g} to {b:.4g}" for a, b in weak[:MOST_LISTED])
        more = f", and in {len(weak) - MOST_LISTED} more stretches" * (len(weak) > MOST_LISTED)
        message = f"the path has little support in the image from {listed} along it{more}"
        yield ResultWarning(message, "check with --plot, and guide it with --via", "weak path")


def narrowest_place(path: Graph, unit: str) -> str:
    """The line that the command prints, for a path in the world frame."""
    table = {name: x.numpy() for name, x in path.profile().items()}
    found = narrowest(table["distance"], table["radius"], table["q"] >= SUPPORTED_Q)
    if found is None:
        return "too little of the path shows to look for a narrowing"
    unit = {"pixel": "pixels", "unknown": "units"}.get(unit, unit)
    at = {name: x[found.row] for name, x in table.items()}
    place = ", ".join(f"{x} {at[x]:.5g}" for x in "xyz" if x in at)
    return (
        f"narrowest at {at['distance']:.4g} along the path ({place}): diameter "
        f"{2 * at['radius']:.3g} {unit}, {at['radius'] / found.healthy_radius:.0%} of the healthy "
        f"{2 * found.healthy_radius:.3g} beside it"
    )
