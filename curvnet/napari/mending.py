"""The corrections and views that need the image. They run in the background."""

import io
import tempfile
import time
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from curvnet.detectors.files import save
from curvnet.detectors.model import Model
from curvnet.errors import ResultWarning
from curvnet.graph.between import traced_between
from curvnet.graph.editing import changed, in_pixels
from curvnet.graph.graph import Graph
from curvnet.graph.tracing import THRESHOLD
from curvnet.napari.additions import spliced
from curvnet.napari.corrections import Correction, at_spacing
from curvnet.napari.curves import Curves
from curvnet.pipeline.masks import SolvedMask
from curvnet.pipeline.paths import about_path, draw_path, narrowest_place, path_in
from curvnet.pipeline.solved import Solved, SolvedWhole
from curvnet.tuning.mapping import without_the_like_of

# How the name of the temporary folder of a tuned model starts.
_UNSAVED = "curvnet-tuned-"


class Profile(NamedTuple):
    """A path, its picture as a PNG file's bytes, and the line on its narrowest place."""

    path: Curves
    picture: bytes
    report: str


def followed(
    curves: Curves, solved: Solved | SolvedMask, ends: np.ndarray, link: Correction | None = None
) -> tuple[Correction | None, list[ResultWarning]]:
    """The path between two places at index × spacing, or None if the curves hold it already.

    Args:
        link: The straight join between them. It stands if the image only offers a detour.
    """
    spacing = curves.geometry.spacing
    pixel, graph = min(spacing), curves.graph
    own, stretch = in_pixels(graph, pixel), np.divide(spacing, pixel)
    path = traced_between(own, solved.support(THRESHOLD), stretch, ends / pixel)
    path = in_pixels(path, 1 / pixel)
    path = changed(
        path, **{x: getattr(path, x).float() for x in ("points", "radius", "tangent", "q")}
    )
    if spliced(graph, path, np.array(spacing)) is graph:
        if link is None:
            return None, []
        path = link.graph
    correction = Correction("path" if link is None else "join", path, spacing)
    return correction, [*about_path(replace(curves, graph=path).world)]


def profile_of(
    curves: Curves, solved: Solved | SolvedMask, places: Sequence[np.ndarray]
) -> Profile:
    from matplotlib.figure import Figure

    path = replace(curves, graph=replace(path_in(curves.graph, solved, places), root=None))
    if not len(path.graph.edges):
        raise ValueError("the path has no length; click two places on a vessel")
    figure, picture = Figure((8, 5.5), layout="constrained"), io.BytesIO()
    draw_path(path.graph, path.world, solved, curves.unit, figure)
    figure.savefig(picture, format="png")
    return Profile(path, picture.getvalue(), narrowest_place(path.world, curves.unit))


def taught(curves: Curves, solved: Solved | SolvedMask, corrections: Sequence[Correction]) -> Path:
    """The file of a model that leaves out what is like the deleted branches."""
    if not isinstance(solved, SolvedWhole):
        raise ValueError("this needs an image that fits in memory; trace a part of the image")
    gone = [at_spacing(x, curves.geometry.spacing) for x in corrections if x.action == "delete"]
    if not gone:
        raise ValueError("nothing is deleted yet; delete a few unwanted branches first")
    starts = np.cumsum([0, *(len(x.points) for x in gone)])
    edges = torch.cat([x.edges + int(k) for x, k in zip(gone, starts, strict=False)])
    deleted = Graph.from_edges(torch.cat([x.points for x in gone]), edges)
    return unsaved(without_the_like_of(solved, deleted, curves.graph))


def unsaved(model: Model) -> Path:
    """Keep a model in a temporary file, until the user saves it."""
    name = time.strftime("tuned-%H.%M.%S.safetensors")
    save(model, path := Path(tempfile.mkdtemp(prefix=_UNSAVED), name))
    return path


def is_unsaved(model: Path | None) -> bool:
    return model is not None and model.parent.name.startswith(_UNSAVED)
