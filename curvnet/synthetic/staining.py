"""How bright the vessels of a training image are, along them and across them.

Intensities are relative to the brightest vessel.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.ndimage import gaussian_filter
from scipy.special import expit

from curvnet.graph.arrays.reachability import pieces_of
from curvnet.graph.editing import changed
from curvnet.graph.graph import Graph
from curvnet.graph.masks.centre_lines import trace_mask
from curvnet.synthetic import clutter, details
from curvnet.synthetic.canvas import Canvas
from curvnet.synthetic.chance import any_direction, log_uniform, smooth_field, waves_at
from curvnet.synthetic.patterns import neuron, rings
from curvnet.synthetic.trees import as_graph


class Stained(NamedTuple):
    """Vessels without a background.

    Attributes:
        coverage: The share of each voxel that is vessel.
        faintest: The contrast of the faint ones among them.
    """

    systems: list[Graph]
    image: np.ndarray
    coverage: np.ndarray
    faintest: float


def vessels(rng: Generator, systems: Sequence[Graph], canvas: Canvas) -> Stained:
    shape, d = canvas.shape, len(canvas.shape)
    image, coverage = np.zeros((2, *shape), np.float32)
    if not systems:
        return Stained([], image, coverage, log_uniform(rng, 0.1, 1))
    # In a projection, a thinner vessel is fainter. In a volume less of that is needed, since a thin
    # vessel already fills its voxels only in part. But dye may also leave the trunks dim.
    fading = rng.uniform(0, 0.9 if d == 2 else 0.5) if rng.random() < 0.85 else rng.uniform(-0.5, 0)
    thickest = min(10.0, max(float(graph.radius.max()) for graph in systems))
    beads = rng.choice([0, rng.uniform(0, 0.25), rng.uniform(0.2, 0.6)]), log_uniform(rng, 1.5, 10)
    core, overlaps_add = rng.choice(3, p=[0.66, 0.2, 0.14]), d == 2 and rng.random() < 0.35
    rounding, spread = rng.choice([0, rng.random(), 1]), rng.choice([0, 0.3, 0.8])
    event, peaks, drawn = rng.choice(3, p=[0.72, 0.2, 0.08]), [], []
    for graph in systems:
        points, radius = graph.points.numpy(), graph.radius.numpy()
        piece = pieces_of(graph.edges.numpy(), len(points))
        brightness = (radius.clip(max=10) / thickest) ** fading * rng.lognormal(0, spread)
        brightness = brightness * rng.lognormal(0, spread / 2.5, piece.max() + 1)[piece]
        share = np.ones(1)
        if event:
            graph, share = (
                details.faded(rng, graph, canvas.extent)
                if event == 1
                else details.beaded(rng, graph)
            )
        peaks.append(brightness * np.minimum(radius / 0.8, 1) ** (d - 1) * share.min() ** 0.6)
        brightness *= share * np.exp(beads[0] * waves_at(rng, points, beads[1]) / (1 + radius / 6))
        if beads[0] and rng.random() < 0.4:  # drop-outs
            brightness *= 1 - (radius < 3) * expit(8 * (waves_at(rng, points, 3) - 1.5))
        parts = [graph] if core or rng.random() < 0.85 else details.flattened(rng, graph)
        tubes = canvas.paint(*parts, rounding=rounding * (core != 2), brightness=brightness)
        inside = canvas.paint(*parts)
        if core and radius.max() > 2:
            tubes *= 1 - _dark_core(rng, graph, canvas, is_lumen=core == 2)
        if radius.max() > 3 and rng.random() < 0.4:
            tubes *= _filling(rng, graph, canvas)
        image = image + tubes if overlaps_add else np.maximum(image, tubes)
        coverage = np.maximum(coverage, inside)
        drawn.append(graph)
    image *= np.exp(rng.uniform(0, 0.35) * smooth_field(rng, shape, log_uniform(rng, 8, 60)))
    if rng.random() < 0.25:
        image *= np.exp(rng.uniform(0.05, 0.3) * clutter.texture(rng, shape).clip(-3, 3))
    if d == 3 and rng.random() < 0.25:  # A vessel casts a shadow on itself and on what lies below.
        above = coverage.cumsum(0) * canvas.spacing[0]
        image *= np.exp(-(above / log_uniform(rng, 8, 40)).clip(max=1.5))
    top = max(float(x.max()) for x in peaks)
    faintest = float(np.quantile(np.concatenate(peaks), 0.25)) / canvas.spacing[0] ** 0.3
    return Stained(drawn, image / top, coverage, faintest / top)


def evenly(rng: Generator, systems: Sequence[Graph], canvas: Canvas) -> Stained:
    """Vessels of about one brightness, with at most one thing the matter with them."""
    image, coverage = np.zeros((2, *canvas.shape), np.float32)
    event, rounding, faintest = rng.integers(7), rng.choice([0, 0, 1]), 1.0
    drawn: list[Graph] = []
    for graph in systems:
        thickest, share = float(graph.radius.max()), np.ones(1)
        if event == 0:
            graph, share = details.faded(rng, graph, canvas.extent)
        elif event == 1:
            graph, share = details.beaded(rng, graph)
        level = (
            rng.uniform(0.45, 1) * share * (graph.radius.numpy() / thickest) ** rng.uniform(0, 0.3)
        )
        parts = details.flattened(rng, graph) if event in (3, 6) else [graph]
        tubes = canvas.paint(*parts, rounding=rounding, brightness=level)
        if thickest > 3 and event in (1, 2, 3):
            tubes *= _filling(rng, graph, canvas)
        elif thickest > 3 and event in (4, 5):
            tubes *= 1 - _dark_core(rng, graph, canvas, is_lumen=False)
        image, coverage = np.maximum(image, tubes), np.maximum(coverage, canvas.paint(*parts))
        drawn, faintest = [*drawn, graph], min(faintest, float(level.min()))
    return Stained(drawn, image, coverage, faintest)


def cell(rng: Generator, canvas: Canvas) -> Stained:
    """A neuron, whose body may have a dark nucleus. Its fibres are labelled up to the centre."""
    curves, centre, size = neuron(rng, canvas.extent)
    systems, image, coverage, faintest = vessels(rng, [as_graph(*curves)], canvas)
    body = canvas.ball(centre, size)
    for _ in range(rng.integers(4)):
        body = np.maximum(
            body, canvas.ball(centre + rng.normal(0, 0.25 * size, len(centre)), 0.7 * size)
        )
    nucleus = canvas.ball(
        centre + rng.normal(0, 0.08 * size, len(centre)), rng.uniform(0.4, 0.7) * size
    )
    level = log_uniform(rng, 0.7, 2.5) * (1 - rng.choice([0, rng.uniform(0.3, 0.9)]) * nucleus)
    level = level * np.exp(rng.uniform(0, 0.15) * smooth_field(rng, canvas.shape, 3))
    return Stained(systems, image + body * (level - image), np.maximum(coverage, body), faintest)


def sheaths(rng: Generator, canvas: Canvas) -> Stained:
    """Packed rings. What lies between them is often brighter than their holes."""
    is_fused = rng.random() < 0.3
    curves, holes = rings(rng, canvas.extent, is_fused)
    graph = as_graph(*curves)
    points, radius = graph.points.numpy(), graph.radius.numpy()
    piece = pieces_of(graph.edges.numpy(), len(points))
    brightness = rng.lognormal(0, rng.uniform(0, 0.25), piece.max() + 1)[piece]
    brightness *= np.exp(rng.uniform(0, 0.25) * waves_at(rng, points, 3 + 3 * radius.mean()))
    image = canvas.paint(graph, rounding=rng.choice([0, rng.random()]), brightness=brightness)
    if not is_fused and rng.random() < 0.5:
        image *= 1 - 0.7 * _dark_core(rng, graph, canvas, is_lumen=rng.random() < 0.5)
    coverage, hollow = canvas.paint(graph), gaussian_filter(canvas.paint(as_graph(*holes)), 1.0)
    mottle = 1 + rng.uniform(0, 0.45) * smooth_field(rng, canvas.shape, log_uniform(rng, 1.5, 8))
    between, inside = rng.uniform(0, 0.55), rng.choice([0, 0, rng.uniform(0, 0.4)])
    image += (1 - coverage) * mottle * (between + (inside - between) * hollow)
    image *= np.exp(rng.uniform(0, 0.15) * smooth_field(rng, canvas.shape, log_uniform(rng, 2, 6)))
    if is_fused and radius.min() > 0.8:  # Two walls that have grown together have one axis.
        graph = trace_mask(coverage > 0.5)
    return Stained([graph], image, coverage, 0.7 * (1 - between) * min(1, radius.mean()))


def _filling(rng: Generator, graph: Graph, canvas: Canvas) -> np.ndarray:
    """A factor that mottles the wide vessels, or streaks them as a flow does."""
    thick, points = graph.radius.numpy() > 2.5, graph.points.numpy()
    places = np.indices(canvas.shape.tolist(), np.float32).reshape(len(canvas.shape), -1).T
    places *= canvas.spacing
    way = np.linalg.svd(points - points.mean(0), full_matrices=False)[2][0]
    places -= rng.choice([0, 0.8, 0.9]) * np.outer(places @ way, way)
    grain = log_uniform(rng, 0.7, float(graph.radius.max()))
    field = waves_at(rng, places, grain) + waves_at(rng, places, grain)
    inside = canvas.paint(graph, brightness=1.0 * thick)
    return (1 + rng.uniform(0.05, 0.32) * field.reshape(canvas.shape) * inside).clip(min=0.15)


def _dark_core(rng: Generator, graph: Graph, canvas: Canvas, is_lumen: bool) -> np.ndarray:
    """The share of its brightness that a vessel loses along its middle.

    That is either a narrow stripe that comes and goes, like the reflection of light on a retinal
    artery or a wire, or with `is_lumen` the whole inside of a vessel of which only the wall is
    stained.
    """
    points, radius = graph.points.numpy(), graph.radius.numpy()
    # In 2D a deep core in a thin vessel would be the picture of two vessels side by side.
    is_flat = points.shape[1] == 2
    share = ((radius - 2) / (4.5 if is_flat else 1)).clip(0, 1)
    if is_lumen:
        inner = (graph.radius - rng.uniform(0.8, 1.6) - graph.radius * rng.uniform(0, 0.15)).relu()
        depth = min(rng.uniform(0.25, 0.6 if is_flat else 1.1), 1)
        return canvas.paint(replace(graph, radius=inner), brightness=depth * share)
    moved = points + rng.choice([0, 0.4]) * any_direction(rng, points.shape[1]) * radius[:, None]
    stripe = changed(graph, points=moved, radius=graph.radius * rng.uniform(0.15, 0.4))
    varying = rng.uniform(0.25, 0.7) * (1 + rng.choice([0, 0.6]) * waves_at(rng, points, 25))
    return canvas.paint(stripe, brightness=varying.clip(0, 0.85) * share)
