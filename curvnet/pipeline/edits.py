"""What the user asks of a traced graph, in the scan's world frame and unit."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch

from curvnet.errors import check_number
from curvnet.graph.graph import Graph
from curvnet.io.geometry import Geometry

# A point may lie beyond the scan by this share of its size, as a soma may.
BEYOND = 0.1


@dataclass(frozen=True)
class Edits:
    """`process_scan` describes the settings."""

    prune: float | None = None
    root: Sequence[float] | None = None
    to: Sequence[float] | None = None

    def __post_init__(self) -> None:
        if self.prune is not None:
            check_number("prune", self.prune)
        if self.to is not None and self.root is None:
            raise ValueError("--to is the end of a path; give its start with --root")

    def places(self, geometry: Geometry) -> list[np.ndarray]:
        """The root, and the end of the path, at index × spacing."""
        given = {"--root": self.root, "--to": self.to}
        return [_place(flag, x, geometry) for flag, x in given.items() if x is not None]

    def apply(self, graph: Graph, geometry: Geometry, spacing: Sequence[float]) -> Graph:
        """The graph lies at index × this spacing."""
        if self.prune is None and self.root is None:
            return graph
        # The axes of a scan may be sheared. In these coordinates lengths are the world's.
        axes = np.array(geometry.direction)[:, ::-1]
        shear = np.linalg.cholesky(axes.T @ axes)
        matrix = torch.from_numpy(np.divide(geometry.spacing, spacing)[:, None] * shear)
        places = [place @ shear for place in self.places(geometry)]
        graph = replace(graph, points=graph.points.double() @ matrix)
        if self.prune is not None:
            graph = graph.prune(self.prune)
        if self.to is not None:
            graph = graph.path(*places)
        if self.root is not None:
            graph = graph.rooted(places[0])
        return replace(graph, points=(graph.points @ matrix.inverse()).float())


def _place(flag: str, point: Sequence[float], geometry: Geometry) -> np.ndarray:
    world, count = np.array(point, float), len(geometry.origin)
    # A picture's SWC file gives z as 0.
    world = world[:2] if count == 2 and world.shape == (3,) and not world[2] else world
    if world.shape != (count,) or not np.isfinite(world).all():
        raise ValueError(f"{flag} is {point}; give {' '.join('XYZ'[:count])} for this scan")
    place, size = geometry.from_world(world), np.multiply(geometry.shape, geometry.spacing)
    if (abs(place - size / 2) > size / 2 + BEYOND * size.max()).any():
        corners = geometry.to_world(list(itertools.product(*((0, x) for x in size))))
        spans = (
            f"{k} {x.min():.4g} to {x.max():.4g}" for k, x in zip("xyz", corners.T, strict=False)
        )
        raise ValueError(
            f"{flag} lies outside the scan, which spans {', '.join(spans)} "
            f"({geometry.describe()}); give a point in that frame and unit"
        )
    return place
