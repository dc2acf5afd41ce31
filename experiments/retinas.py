"""The scores of a graph on one of DRIVE's retinas, as the literature has them."""

from collections.abc import Callable, Sequence

import datasets
import numpy as np
import torch
from scipy.ndimage import distance_transform_edt
from skimage.morphology import remove_small_objects, thin
from vessel_peers import skeleton_graph

import curvnet
from curvnet import losses, metrics
from curvnet.detectors.model import Model, without_layer
from curvnet.graph.editing import without
from curvnet.graph.measure import resample

Tracer = Callable[[float], curvnet.Graph]
CONNECTIVITY = "clDice", "error in pieces", "error in loops"


def drawn(graph: curvnet.Graph, shape: Sequence[int]) -> np.ndarray:
    pixels = resample(graph, 0.25)[0].round().astype(int).clip(0, np.array(shape) - 1)
    image = np.zeros(shape, bool)
    image[tuple(pixels.T)] = True
    return image


def score(graphs: Sequence[curvnet.Graph], retinas: Sequence[datasets.Retina]) -> tuple[float, ...]:
    """F within 2 pixels, and the mean number of separate pieces."""
    counts, pieces = [], []
    for graph, retina in zip(graphs, retinas, strict=True):
        lines = drawn(graph, retina.mask.shape) & retina.field_of_view
        outside = ~retina.field_of_view
        counts.append(metrics.edge_counts(lines, retina.labels, [0.5], tolerance=2, ignore=outside))
        pieces.append(metrics.count_pieces(skeleton_graph(thin(lines))))
    return metrics.ods(counts).f, float(np.mean(pieces))


def connectivity(
    graphs: Sequence[curvnet.Graph], retinas: Sequence[datasets.Retina]
) -> list[float]:
    """The means of clDice, for the filled graphs, and of the errors in pieces and in loops."""
    rows = []
    for graph, retina in zip(graphs, retinas, strict=True):
        graph = within(graph, retina.field_of_view)
        truth = retina.mask & retina.field_of_view
        rows.append([metrics.cl_dice(graph, truth), *metrics.topology_errors(graph, truth)])
    return np.mean(rows, 0).tolist()


def within(graph: curvnet.Graph, region: np.ndarray) -> curvnet.Graph:
    pixels = graph.points.numpy().round().astype(int).clip(0, np.array(region.shape) - 1)
    return without(graph, ~region[tuple(pixels.T)])


def evaluate(
    method: Callable[[datasets.Retina], Tracer],
    held_out: Sequence[datasets.Retina],
    test: Sequence[datasets.Retina],
) -> tuple[float, ...]:
    tracers = [method(retina) for retina in held_out]
    levels = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.75, 0.85)
    best = max(levels, key=lambda level: score([t(level) for t in tracers], held_out)[0])
    graphs = [method(retina)(best) for retina in test]
    return *score(graphs, test), *connectivity(graphs, test)


def by_thinning(model: Model) -> Callable[[datasets.Retina], Tracer]:
    def method(retina: datasets.Retina) -> Tracer:
        q = without_layer(model.evidence(_batch(retina, model))).q[0, 0].cpu().numpy()
        return lambda level: skeleton_graph(
            remove_small_objects(thin(q > level), max_size=8, connectivity=2),
            radius=distance_transform_edt(q > level),
        )

    return method


def by_tracing(model: torch.nn.Module, layer: bool = True) -> Callable[[datasets.Retina], Tracer]:
    def method(retina: datasets.Retina) -> Tracer:
        image = _batch(retina, model)
        estimate = model(image) if layer else without_layer(model.evidence(image))
        return lambda level: curvnet.trace(estimate, threshold=level)[0]

    return method


def _batch(retina: datasets.Retina, model: torch.nn.Module) -> torch.Tensor:
    return retina.image[None].to(next(model.parameters(), retina.image).device)


def examples_of(retinas: Sequence[datasets.Retina]) -> list[tuple[torch.Tensor, losses.Targets]]:
    return [(r.image, losses.Targets.from_mask(r.mask, ignore=~r.field_of_view)) for r in retinas]
