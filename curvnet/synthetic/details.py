"""What happens along a curve: narrowings, bulges, spines, beads, faded stretches and cuts."""

import numpy as np
from numpy.random import Generator
from scipy.spatial import KDTree

from curvnet.graph.arrays.vectors import norm, normalised
from curvnet.graph.editing import changed, without
from curvnet.graph.graph import Graph
from curvnet.synthetic.chance import any_direction, log_uniform
from curvnet.synthetic.patterns import chain, together
from curvnet.synthetic.trees import Curves


def with_calibre_changes(rng: Generator, curves: Curves, extent: np.ndarray) -> Curves:
    """Narrow the curves by up to 88 % in a few places, or swell them up to threefold."""
    points, edges, radius = curves
    for k in _places(rng, points, extent, (1, 3)):
        away, own = norm(points - points[k]), float(radius[k])
        if rng.random() < 0.55 and own > 1.3:
            depth = min(rng.uniform(0.35, 0.88), 1 - 0.5 / own)
            radius = radius * (1 - depth * _bump(away, own * log_uniform(rng, 1.2, 6) + 2))
        else:
            size = own * rng.uniform(1.4, 3)
            swollen = own + (size - own) * _bump(away, size * log_uniform(rng, 2, 6))
            radius = np.where(
                (swollen > own) & (radius > 0.7 * own), swollen.clip(min=radius), radius
            )
    return points, edges, radius


def with_spines(rng: Generator, curves: Curves, extent: np.ndarray) -> Curves:
    """Add short, thin twigs that stand out at about a right angle. Some end in a head."""
    points, edges, radius = curves
    parts, head = [curves], rng.choice([1, rng.uniform(1.3, 2.2)])
    chosen = _places(rng, points[edges[:, 0]], extent, (3, 15))
    for a, b in edges[chosen]:
        along, way = normalised((points[b] - points[a])[None])[0], rng.normal(size=len(extent))
        way = normalised((way - (way @ along) * along)[None])[0] + rng.normal(0, 0.25) * along
        reach = np.arange(
            0, radius[a] + log_uniform(rng, 4, 14) + radius[a] * rng.random() / 2, 1.0
        )
        neck = min(rng.uniform(0.5, 1.1), radius[a]) * (1 + radius[a] / 12)
        radii = neck * (1 + (head - 1) * (reach > reach[-1] - 1.5))
        parts.append(chain(points[a] + reach[:, None] * way, radii))
    return together(parts)


def with_cuts(rng: Generator, graph: Graph, extent: np.ndarray) -> Graph:
    """Take a few stretches out, so that a model learns to leave plain background alone."""
    points, radius = graph.points.numpy(), graph.radius.numpy()
    is_gone = np.zeros(len(points), bool)
    for k in _places(rng, points, extent, (1, 3)):
        is_gone |= norm(points - points[k]) < radius[k] + rng.uniform(2.5, 9)
    graph = without(graph, is_gone)
    return without(graph, graph.degree.numpy() == 0)


def faded(rng: Generator, graph: Graph, extent: np.ndarray) -> tuple[Graph, np.ndarray]:
    """Fade a few stretches to a thread. Gives the graph, and each point's share of brightness."""
    points, radius = graph.points.numpy(), graph.radius.numpy()
    share, ramp, thins = np.zeros(len(points)), rng.uniform(2, 8), rng.random() < 0.6
    for k in _places(rng, points, extent, (1, 4)):
        inside = log_uniform(rng, 3, 18) + radius[k] - norm(points - points[k])
        share = np.maximum(share, (inside / ramp).clip(0, 1) * (radius < 1.3 * radius[k]))
    thread = radius + thins * share * (radius.clip(max=rng.uniform(0.8, 2)) - radius)
    return changed(graph, radius=thread.astype("f4")), 1 - share * rng.uniform(0.5, 0.88)


def beaded(rng: Generator, graph: Graph) -> tuple[Graph, np.ndarray]:
    """Make the thin curves strings of bright beads on a faint thread. Results as in `faded`."""
    points, radius = graph.points.numpy(), graph.radius.numpy()
    apart, is_bead = rng.uniform(5, 14), np.zeros(len(points), bool)
    is_free, tree = radius < 2.5, KDTree(points)
    for k in np.flatnonzero(is_free):
        if is_free[k]:
            is_bead[k] = True
            is_free[tree.query_ball_point(points[k], apart * rng.uniform(0.7, 1.2))] = False
    swollen = np.where(is_bead, radius.clip(min=0.7) * rng.uniform(1.2, 2.2), radius)
    share = np.where(is_bead | (radius >= 2.5), 1, rng.uniform(0.12, 0.6))
    return changed(graph, radius=swollen.astype("f4")), share


def flattened(rng: Generator, graph: Graph) -> list[Graph]:
    """Thinner copies side by side, which make a wide vessel in a volume flat but keep its area."""
    points, radius = graph.points.numpy(), graph.radius.numpy()
    if points.shape[1] == 2 or len(points) < 3 or radius.max() < 2.5:
        return [graph]
    aside = np.linalg.svd(points - points.mean(0), full_matrices=False)[2][1:]
    thinner = radius / (1 + rng.uniform(0.1, 0.45) * (radius - 1.5).clip(0, 1))
    shift = np.outer(np.pi / 4 * (radius**2 / thinner - thinner), any_direction(rng, 2) @ aside)
    moved = ((points + k * shift).astype("f4") for k in (-1, -0.35, 0.35, 1))
    return [changed(graph, points=x, radius=thinner.astype("f4")) for x in moved]


def _places(
    rng: Generator, points: np.ndarray, extent: np.ndarray, counts: tuple[int, int]
) -> np.ndarray:
    """Some of the points that lie in the image: a number within this range, if there are enough."""
    count = rng.integers(*counts, endpoint=True)
    return rng.permutation(np.flatnonzero(((points > 0) & (points < extent)).all(1)))[:count]


def _bump(away: np.ndarray, width: float) -> np.ndarray:
    """1 at a distance of 0, and falling smoothly to 0 at half the width."""
    return np.cos(np.pi * (away / width).clip(max=0.5)) ** 2
