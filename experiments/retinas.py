"""The scores of a graph on one of DRIVE's retinas, as the literature has them."""

from collections.abc import Iterable, Sequence

import datasets
import numpy as np
import torch

import curvnet
from curvnet import losses, metrics
from curvnet.graph.editing import without
from curvnet.graph.measure import resample
from curvnet.metrics.lines import LineCounts
from curvnet.metrics.routes import Network, route_counts

CONNECTIVITY = "route F", "clDice", "error in pieces", "error in loops"


def drawn(graph: curvnet.Graph, shape: Sequence[int]) -> np.ndarray:
    pixels = resample(graph, 0.25)[0].round().astype(int).clip(0, np.array(shape) - 1)
    image = np.zeros(shape, bool)
    image[tuple(pixels.T)] = True
    return image


def score(graphs: Sequence[curvnet.Graph], retinas: Sequence[datasets.Retina]) -> float:
    """F within 2 pixels."""
    counts = []
    for graph, retina in zip(graphs, retinas, strict=True):
        lines = drawn(graph, retina.mask.shape) & retina.field_of_view
        outside = ~retina.field_of_view
        counts.append(metrics.edge_counts(lines, retina.labels, [0.5], tolerance=2, ignore=outside))
    return metrics.ods(counts).f


def connectivity(
    graphs: Sequence[curvnet.Graph], retinas: Sequence[datasets.Retina]
) -> list[float]:
    """Route F, and the means of the filled graphs' clDice and of their errors in topology."""
    rows, routes = [], []
    for graph, retina in zip(graphs, retinas, strict=True):
        graph = within(graph, retina.field_of_view)
        truth = retina.mask & retina.field_of_view
        rows.append([metrics.cl_dice(graph, truth), *metrics.topology_errors(graph, truth)])
        routes.append(route_counts(*(Network.of("a retina", x, None) for x in (graph, truth))))
    return [LineCounts.total(routes).f, *np.mean(rows, 0)]


def within(graph: curvnet.Graph, region: np.ndarray) -> curvnet.Graph:
    pixels = graph.points.numpy().round().astype(int).clip(0, np.array(region.shape) - 1)
    return without(graph, ~region[tuple(pixels.T)])


def evaluate(
    model: torch.nn.Module, held_out: Sequence[datasets.Retina], test: Sequence[datasets.Retina]
) -> tuple[float, float]:
    """F and route F on the test retinas, at the threshold that is best for the others."""

    def solved(retina: datasets.Retina) -> curvnet.Estimate:
        return model(retina.image[None].to(next(model.parameters(), retina.image).device))

    def traced(estimates: Iterable[curvnet.Estimate], level: float) -> list[curvnet.Graph]:
        return [curvnet.trace(x, threshold=level)[0] for x in estimates]

    known, levels = list(map(solved, held_out)), (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.75, 0.85)
    graphs = traced(map(solved, test), max(levels, key=lambda x: score(traced(known, x), held_out)))
    return score(graphs, test), connectivity(graphs, test)[0]


def examples_of(retinas: Sequence[datasets.Retina]) -> list[tuple[torch.Tensor, losses.Targets]]:
    return [(r.image, losses.Targets.from_mask(r.mask, ignore=~r.field_of_view)) for r in retinas]
