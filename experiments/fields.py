"""The real fields that have masks, and the score of a graph against a mask's skeleton."""

from collections.abc import Iterable
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

import curvnet
from curvnet.graph.measure import resample
from curvnet.io import read_scan
from curvnet.io.labels import read_mask
from curvnet.metrics.lines import LineCounts, match_lines
from curvnet.metrics.routes import Network, route_counts
from curvnet.pipeline.result import Result

PICTURES = ("coronary", "cracks", "roots")
ALL_PICTURES = (*PICTURES, "worms", "cables", "barley", "corneal_nerves", "membranes", "myelin")
STACKS = ("two_photon", "light_sheet")
DARK = ("coronary", "cracks", "worms", "cables", "membranes", "drive")
# Their lines are bright and dark in one picture.
OF_ANY_POLARITY = ("cables",)
# The labels of these are too broken for routes, and of those they are lines.
WITHOUT_ROUTES, WITHOUT_WIDTHS = ("roots", "myelin", *STACKS), ("barley", "corneal_nerves")
# In µm. The slices of two_photon lie 5 µm apart.
PIXELS = {"clean": 1.59, "dense": 0.994, "noisy": 0.994}


class Scores(NamedTuple):
    """The counts of F and of route F, for one scan or pooled over several."""

    places: LineCounts
    routes: LineCounts

    @classmethod
    def total(cls, each: Iterable["Scores"]) -> "Scores":
        return cls(*map(LineCounts.total, zip(*each, strict=True)))

    @property
    def both(self) -> np.ndarray:
        """F and route F, which is NaN where no route was asked for."""
        return np.array([self.places.f, self.routes.f if any(self.routes) else np.nan])


class Scan:
    """An image with its mask. Lengths are in pixels of a slice."""

    def __init__(
        self, field: str, path: Path, label: Path | None = None, view: Path | None = None
    ) -> None:
        self.name, self.polarity = path.stem, "dark" if field in DARK else "bright"
        self.path, self.field = path, field
        self.label = label or next((path.parents[1] / "labels").glob(f"{path.stem}.*"))
        self.view = view
        self.image = read_scan(path).data.astype(np.float32)
        self.inside = np.ones(self.image.shape, bool) if view is None else read_mask(view)
        self.mask = read_mask(self.label) & self.inside
        slices = 5 / PIXELS[path.stem] if field == "two_photon" else 1.0
        self.spacing = (slices, 1.0, 1.0)[-self.image.ndim :]

    def processed(self, **settings: object) -> Result:
        """What the command makes of it, in pixels of a slice."""
        polarity = "any" if self.field in OF_ANY_POLARITY else self.polarity
        source, spacing = (
            (self.image, self.spacing[::-1]) if self.field in STACKS else (self.path, None)
        )
        return curvnet.process_scan(source, polarity=polarity, spacing=spacing, **settings)

    @cached_property
    def network(self) -> Network:
        return Network.of("the mask", self.mask, self.spacing)

    def routes(self, found: curvnet.Graph | np.ndarray) -> LineCounts:
        return route_counts(Network.of("found", found, self.spacing), self.network)

    def holds(self, points: np.ndarray) -> np.ndarray:
        """Which points lie in the field of view."""
        voxels = np.rint(points / self.spacing).astype(int).clip(0, np.array(self.mask.shape) - 1)
        return self.inside[tuple(voxels.T)]

    def counts(self, points: np.ndarray) -> LineCounts:
        truth, _, tolerance = self.network
        return match_lines(points[self.holds(points)], truth, tolerance).counts

    def scores(self, found: curvnet.Graph | np.ndarray) -> Scores:
        """Of a graph, or of a skeleton."""
        is_graph = isinstance(found, curvnet.Graph)
        places = self.counts(points_of(found) if is_graph else np.argwhere(found) * self.spacing)
        has_routes = self.field not in WITHOUT_ROUTES
        return Scores(places, self.routes(found) if has_routes else LineCounts(0, 0, 0, 0))


def scans(data: Path, field: str) -> list[Scan]:
    folder = Path(data, field if field == "two_photon" else f"fields/{field}", "images")
    return [Scan(field, path) for path in sorted(folder.iterdir())]


def drive(data: Path, split: str) -> list[Scan]:
    """DRIVE's ``training`` or ``test`` half, with the first observer's masks."""
    folder = Path(data, "drive", split)
    labels, views = (sorted((folder / x).glob("*.gif")) for x in ("1st_manual", "mask"))
    files = zip(sorted((folder / "images").glob("*.tif")), labels, views, strict=True)
    return [Scan("drive", *one) for one in files]


def points_of(graph: curvnet.Graph) -> np.ndarray:
    """One point for each pixel of length, so that a long link counts in full."""
    return resample(graph, 1.0)[0]


def scores_of(model: curvnet.Detector, scans: Iterable[Scan], device: str) -> list[Scores]:
    return [x.scores(curvnet.trace_scan(x.path, model, device=device)) for x in scans]


def pooled(counts: Iterable[LineCounts]) -> tuple[float, float, float]:
    """F, precision and recall."""
    total = LineCounts.total(counts)
    return total.f, total.precision, total.recall
