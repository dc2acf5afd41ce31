"""The curves that the viewer shows: traced at some settings, and then corrected."""

from dataclasses import dataclass

import numpy as np
import torch

from curvnet.graph.graph import Graph
from curvnet.io.geometry import Geometry
from curvnet.napari.corrections import Correction, corrected, doubts_of
from curvnet.napari.curves import Curves
from curvnet.napari.drawing import Segments, segments_of
from curvnet.napari.settings import PanelSettings
from curvnet.napari.subject import Subject
from curvnet.napari.tracer import Tracer
from curvnet.pipeline.edits import Edits

Corrections = tuple[Correction, ...]


@dataclass(frozen=True, eq=False)
class Shown:
    """The curves at some settings.

    Attributes:
        is_draft: Whether they are a quick stand-in for final curves that are still to come.
        missed: The number of joins that found no curves to join.
        doubts: See `doubts_of`.
    """

    curves: Curves
    segments: Segments
    settings: PanelSettings
    is_draft: bool
    missed: int
    doubts: list[np.ndarray]


def shown_at(
    subject: Subject,
    tracer: Tracer | None,
    settings: PanelSettings,
    corrections: Corrections,
    hurried: bool,
) -> Shown | None:
    """The detector's curves are pruned and then corrected. None if not even a draft is known."""
    geometry: Geometry = subject.geometry if tracer is None else tracer.geometry
    spacing, is_draft = geometry.spacing, False
    starts = [k + 1 for k, x in enumerate(corrections) if x.action == "replace"]
    first = max(starts, default=0)
    if tracer is None or first:
        nothing = Graph.from_edges(
            torch.zeros(0, len(spacing)), torch.zeros(0, 2, dtype=torch.long)
        )
        graph: Graph | None = corrected(nothing, corrections[:first], spacing)[0]
    elif (graph := tracer.graph(settings, may_link=not hurried)) is None:
        graph, is_draft = tracer.draft(settings), True
    if graph is None:
        return None
    graph = Edits(settings.prune_length(spacing)).apply(graph, geometry, spacing)
    graph, missed = corrected(graph, corrections[first:], spacing)
    curves = Curves(graph, geometry, subject.unit or geometry.unit)
    # Both are cached. Computing them here keeps that work off the main thread.
    _ = curves.table, curves.summary
    return Shown(curves, segments_of(curves), settings, is_draft, missed, doubts_of(graph))
