"""Curves that are no trees: loose fibres that cross and touch, packed rings, and neurons.

Lengths are in pixels of the finest spacing, and `extent` is the size of the image along each axis.
"""

import numpy as np
from numpy.random import Generator
from scipy.ndimage import gaussian_filter1d

from curvnet.graph.arrays.vectors import normalised
from curvnet.synthetic.chance import any_direction, log_uniform
from curvnet.synthetic.trees import Curves, warp


def together(parts: list[Curves]) -> Curves:
    points, edges, radii = zip(*parts, strict=True)
    firsts = np.cumsum([0, *map(len, points)])
    edges = tuple(x + first for x, first in zip(edges, firsts, strict=False))
    return np.concatenate(points), np.concatenate(edges), np.concatenate(radii)


def chain(points: np.ndarray, radius: np.ndarray | float, closed: bool = False) -> Curves:
    index = np.arange(len(points))
    edges = np.c_[index, np.roll(index, -1)][: None if closed else -1]
    return points, edges, np.broadcast_to(radius, len(points)).copy()


def wandering(
    rng: Generator, start: np.ndarray, heading: np.ndarray, length: float, bend: float
) -> np.ndarray:
    """Points 1.5 pixels apart on a smooth curve, whose bends have a radius of about `bend`."""
    count, memory = int(length / 1.5) + 2, max(bend / 3, 1)
    turns = gaussian_filter1d(rng.normal(size=(count, len(start))), memory, 0, mode="wrap")
    turns *= 1.5 / bend * np.sqrt(3.5 * min(memory, count / 3.5))
    ways = np.empty_like(turns)
    for k, turn in enumerate(turns):
        heading = heading + turn - (turn @ heading) * heading
        ways[k] = heading = heading / np.sqrt(heading @ heading)
    return start + 1.5 * (ways.cumsum(0) - ways[0])


def fibres(rng: Generator, extent: np.ndarray, typical: float, pairing: float) -> Curves:
    """Filaments, worms or wires of about the `typical` radius. The share `pairing` have a twin."""
    d, bend = len(extent), log_uniform(rng, 5, 60) * (typical + 1)
    length = log_uniform(rng, 14, 80) * (typical + 1)
    room = extent.prod() / (min(length, extent.max()) * (2 * typical + 3) ** (d - 1))
    count = int(np.clip(log_uniform(rng, 0.04, 0.55) * room / (d - 1) ** 2 / (1 + pairing), 1, 25))
    spread, taper = rng.choice([0, 0.3]), rng.choice([0, 0, 5])
    parts = []
    for _ in range(count):
        points = wandering(
            rng, 0 * extent, any_direction(rng, d), length * rng.uniform(0.6, 1.4), bend
        )
        points += extent * rng.random(d) - points[rng.integers(len(points))]
        radius = typical * rng.lognormal(0, spread)
        to_end = np.minimum(np.arange(len(points)), np.arange(len(points))[::-1])
        radii = radius * (0.35 + 0.65 * np.tanh((to_end + 0.1) / (taper * radius / 2 + 1e-3)))
        parts.append(chain(points, radii))
        if rng.random() < pairing:
            parts.append(chain(_beside(rng, points, radius), radii))
    return together(parts)


def _beside(rng: Generator, points: np.ndarray, radius: float) -> np.ndarray:
    """A curve that comes close to this one, follows it with a seam between them, and leaves."""
    way = normalised(np.gradient(points, axis=0))
    aside = way[:, ::-1] * [1, -1] if way.shape[1] == 2 else np.cross(way, any_direction(rng, 3))
    away = 1.5 * abs(np.arange(len(points)) - rng.uniform(0, len(points)))
    parting = (away - rng.uniform(0, 70)).clip(min=0) ** 2 / log_uniform(rng, 25, 150)
    apart = max(2 * radius + log_uniform(rng, 0.3, 4), 3.2) + 25 * np.tanh(parting / 25)
    return points + rng.choice([-1, 1]) * apart[:, None] * normalised(aside)


def rings(rng: Generator, extent: np.ndarray, fused: bool) -> tuple[Curves, Curves]:
    """Rings that fill a picture, as the sheaths of a nerve do when it is cut across.

    The second result holds their holes, each as a tube of no length. If `fused`, the walls overlap.
    """
    largest, thickness = log_uniform(rng, 6, 45), rng.uniform(0.08, 0.28)
    seam, lean = rng.uniform(0, 1.5), rng.uniform(0, 0.25)
    seam, lean = (-rng.uniform(0.3, 1.2) * thickness * largest, lean / 2) if fused else (seam, lean)
    tries = int(min(rng.choice([1, 6, 6]) * (extent + largest).prod() / largest**2, 1500)) + 3
    sizes = np.sort(largest * (rng.uniform(0.15, 0.6) ** rng.random(tries) ** 0.5))[::-1].clip(
        min=4
    )
    placed, parts, holes = np.zeros((0, 3)), [], []
    for size in sizes:
        centre = rng.uniform(-size, extent + size)
        room = (np.hypot(*(placed[:, :2] - centre).T) - placed[:, 2] - seam).min(initial=size)
        if room < max(0.6 * size, 3.5) or len(placed) > 150:
            continue
        placed, wall = np.r_[placed, [[*centre, room]]], max(thickness * room**0.75 * 2, 0.6)
        wall = min(wall * rng.uniform(0.75, 1.25), 0.32 * room)
        turn = np.linspace(0, 2 * np.pi, int(4 * room) + 6, endpoint=False)
        waves = np.cos(np.outer(turn, [2, 3, 1, 2, 5]) + rng.uniform(0, 7, 5))
        radius = wall * np.exp(waves[:, 2:] @ rng.uniform(0, 0.2, 3))
        axis = room * (1 - lean / 3 * (1 + waves[:, :2] @ rng.uniform(0, 0.6, 2))) - radius
        parts.append(
            chain(centre + axis[:, None] * np.c_[np.sin(turn), np.cos(turn)], radius, True)
        )
        holes.append(chain(np.r_[[centre], [centre + 0.01]], axis.mean()))
    both = together(parts), together(holes)
    count, points = len(both[0][0]), np.r_[both[0][0], both[1][0]]
    points = warp(
        rng, points, wavelength=rng.uniform(3, 8) * largest, strength=rng.uniform(0, 0.35)
    )
    return (points[:count], *both[0][1:]), (points[count:], *both[1][1:])


def neuron(rng: Generator, extent: np.ndarray) -> tuple[Curves, np.ndarray, float]:
    """Fibres that leave a cell body, and that body's centre and radius."""
    d = len(extent)
    size = log_uniform(rng, 3, 18 if d == 2 else 11)
    centre, parts = extent * rng.uniform(0.15, 0.85, d), []
    ways = [any_direction(rng, d) for _ in range(rng.integers(1, 9))]
    for k, way in enumerate(ways):
        if all(way @ other < 0.8 for other in ways[:k]):
            inner = centre + np.arange(0, size, 1.5)[:, None] * way
            reach, bend = rng.uniform(0.3, 1) * extent.max(), log_uniform(rng, 15, 80)
            points = np.r_[inner[:-1], wandering(rng, inner[-1], way, reach, bend)]
            parts.append(chain(points, log_uniform(rng, 0.5, max(size / 4.5, 0.8))))
    return together(parts), centre, size
