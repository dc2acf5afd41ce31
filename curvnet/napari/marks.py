"""What the user drew or opened, and the two uses of it: to tune a model, and to be refined."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch

from curvnet.detectors.model import Model
from curvnet.errors import ResultWarning
from curvnet.graph.graph import Graph
from curvnet.io.geometry import Geometry
from curvnet.io.lazy import open_file
from curvnet.io.tracings import check_not_inverted, tracing_from_mask
from curvnet.labels.reading import from_arrays
from curvnet.napari.background import Watch
from curvnet.napari.curves import Curves
from curvnet.napari.settings import PanelSettings
from curvnet.napari.subject import Plane, Subject
from curvnet.napari.tracer import Tracer
from curvnet.pipeline.opening.images import Sliceable
from curvnet.pipeline.tiles.workers import best_device
from curvnet.tuning.run import tuned

# In voxels: how far a stroke may lie off its vessel when a model is tuned to it.
STROKE_ERROR = 4.0


@dataclass(frozen=True, eq=False)
class Marks:
    """One of three kinds.

    Attributes:
        strokes: Polylines, each as voxel indices of shape ``(N, D)``.
        painted: An array on the scan's grid, which is not 0 on vessels.
        tracing: A file's curves, or those of another layer.
    """

    strokes: Sequence[np.ndarray] = ()
    painted: Sliceable | None = None
    tracing: Curves | None = None

    def graph(self, geometry: Geometry) -> Graph:
        """At index × spacing."""
        if self.tracing is not None:
            graph = self.tracing.on(geometry, geometry.unit).graph
        elif self.painted is not None:
            mask = np.asarray(self.painted[tuple(map(slice, self.painted.shape))]) != 0
            if mask.shape != geometry.shape:
                raise ValueError(
                    f"the marks have shape {mask.shape}, and the scan {geometry.shape}; "
                    "paint on a new labels layer over the scan"
                )
            graph = tracing_from_mask(check_not_inverted(mask, "the marks"), geometry.spacing)
        else:
            graph = _polylines(self.strokes, geometry)
        if not len(graph.edges):
            raise ValueError("the marks hold no curve on this scan; draw along a few vessels first")
        return graph


def tuned_to(marks: Marks, subject: Subject, watch: Watch) -> tuple[Model, list[ResultWarning]]:
    """A model for scans like this one, and what to tell of it."""
    geometry, scan, said = subject.geometry, subject.scan, list[ResultWarning]()
    graph = marks.graph(geometry)
    data = scan if isinstance(scan, Plane) else open_file(scan, **subject.part).data
    image = data[tuple(map(slice, geometry.shape))]
    example = from_arrays("the scan", image, graph, None, geometry.spacing)
    covers, snap = ("near", STROKE_ERROR) if marks.strokes else ("auto", None)

    def progress(share: float) -> None:
        watch("Tuning", share)

    model = tuned([example], covers, snap, best_device(None), progress, said.append)
    return model, said


def refined(
    marks: Marks, tracer: Tracer, settings: PanelSettings, watch: Watch
) -> tuple[Graph, str, list[ResultWarning]]:
    """The marks on the image's axes as ``curvnet refine`` puts them, a report, and warnings."""
    result = tracer.refine(marks.graph(tracer.geometry), settings, watch)
    moved = np.median(result.snapped.moved) / min(tracer.geometry.spacing)
    report = (
        f"The marks moved by {moved:.2g} voxels (median), and the image supports "
        f"{1 - result.unsupported[0]:.0%} of them."
    )
    return result.snapped.graph, report, list(result.warnings())


def _polylines(strokes: Sequence[np.ndarray], geometry: Geometry) -> Graph:
    """Without the strokes that lie wholly outside the scan."""
    shape = np.array(geometry.shape)
    strokes = [x for x in strokes if ((x.max(0) > -0.5) & (x.min(0) < shape - 0.5)).all()]
    # A double click that ends a stroke repeats its last point.
    strokes = [x[np.r_[True, np.diff(x, axis=0).any(1)]] for x in strokes]
    points = np.concatenate([np.zeros((0, len(shape))), *strokes]) * geometry.spacing
    stops = np.cumsum([len(x) for x in strokes], dtype=int)
    starts = np.setdiff1d(np.arange(len(points)), stops - 1)
    edges = torch.from_numpy(np.c_[starts, starts + 1])
    return Graph.from_edges(torch.from_numpy(points).float(), edges, min(geometry.spacing))
