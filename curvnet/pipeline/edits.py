"""Prune or root a traced graph, with lengths and points given in the scan's world frame."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch

from curvnet.errors import check_number
from curvnet.graph.graph import Graph
from curvnet.io.geometry import Geometry

# A given point may lie outside the scan by this share of its size, up to so many voxels, since a
# soma may be just outside.
OUTSIDE_SHARE, OUTSIDE_VOXELS = 0.1, 200


@dataclass(frozen=True)
class Edits:
    """The arguments of `process_scan` that change the graph after it is traced."""

    prune: float | None = None
    root: Sequence[float] | None = None
    to: Sequence[float] | None = None
    via: Sequence[Sequence[float]] = ()

    def __post_init__(self) -> None:
        if self.prune is not None:
            check_number("prune", self.prune)
        if self.to is not None and self.root is None:
            raise ValueError("--to is the end of a path; give its start with --root")
        if len(self.via) and self.to is None:
            raise ValueError("--via is a point on a path; give its ends with --root and --to")

    def places(self, geometry: Geometry) -> list[np.ndarray]:
        """The root and any further points of the path, in its order, at index × spacing."""
        given = ("--root", self.root), *(("--via", x) for x in self.via), ("--to", self.to)
        return [place_of(flag, x, geometry) for flag, x in given if x is not None]

    def apply(self, graph: Graph, geometry: Geometry, spacing: Sequence[float]) -> Graph:
        """The pruned and rooted graph. Both it and the given one are at index × `spacing`."""
        if self.prune is None and self.root is None:
            return graph
        # A scan's axes need not be perpendicular. So we edit in coordinates in which distances are
        # true, and convert back at the end.
        axes = np.array(geometry.direction)[:, ::-1]
        shear = np.linalg.cholesky(axes.T @ axes)
        matrix = torch.from_numpy(np.divide(geometry.spacing, spacing)[:, None] * shear)
        places = [place @ shear for place in self.places(geometry)]
        graph = replace(graph, points=graph.points.double() @ matrix)
        if self.prune is not None:
            graph = graph.prune(self.prune)
        if self.root is not None:
            graph = graph.rooted(places[0])
        return replace(graph, points=(graph.points @ matrix.inverse()).float())


def place_of(flag: str, point: Sequence[float], geometry: Geometry) -> np.ndarray:
    world, count = np.array(point, float), len(geometry.origin)
    # A picture's SWC file gives z as 0.
    world = world[:2] if count == 2 and world.shape == (3,) and not world[2] else world
    if world.shape != (count,) or not np.isfinite(world).all():
        raise ValueError(f"{flag} is {point}; give {' '.join('XYZ'[:count])} for this scan")
    place, size = geometry.from_world(world), np.multiply(geometry.shape, geometry.spacing)
    slack = min(OUTSIDE_SHARE * size.max(), OUTSIDE_VOXELS * max(geometry.spacing))
    if (abs(place - size / 2) > size / 2 + slack).any():
        corners = geometry.to_world(list(itertools.product(*((0, x) for x in size))))
        spans = (
            f"{k} {x.min():.4g} to {x.max():.4g}" for k, x in zip("xyz", corners.T, strict=False)
        )
        raise ValueError(
            f"{flag} lies outside the scan, which spans {', '.join(spans)} "
            f"({geometry.describe()}); give a point in that frame and unit"
        )
    return place
