"""Drawn tubes with 3 % noise, and how far a graph is from what is known of each."""

import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from curvnet import Graph

NOISE, BLUR = 0.03, 0.6
GRIDS = {"2D": (1, 1), "3D": (1, 1, 1), "slices 3 apart": (3, 1, 1)}


class Case(NamedTuple):
    name: str
    image: np.ndarray
    spacing: tuple[int, ...]
    radius: float
    errors: Callable[[Graph], dict[str, float]]


def line(start: np.ndarray, end: np.ndarray) -> np.ndarray:
    return np.linspace(start, end, int(6 * np.linalg.norm(end - start)) + 2)


def drawn(
    rng: np.random.Generator, parts: list[tuple[np.ndarray, float]], size: np.ndarray, grid: tuple
) -> np.ndarray:
    """Each part is a curve and its radius. A thick slice is the mean of thin ones."""
    shape = (np.ceil(size / grid) * grid).astype(int)
    at = np.indices(shape).reshape(len(shape), -1).T - (np.array(grid) - 1) / 2
    inside = [r + 0.5 - KDTree(x).query(at, distance_upper_bound=r + 1)[0] for x, r in parts]
    image = ndimage.gaussian_filter(np.max(inside, 0).clip(0, 1).reshape(shape), BLUR)
    image = image.reshape(-1, grid[0], *shape[1:]).mean(1)
    return (image + rng.normal(0, NOISE, image.shape)).astype(np.float32)


def frame(rng: np.random.Generator, d: int, tilt: float) -> np.ndarray:
    """Two perpendicular directions. In a volume the first is tilted out of the slices."""
    turn = rng.uniform(0, 2 * np.pi)
    axes = np.array([[np.sin(turn), np.cos(turn)], [np.cos(turn), -np.sin(turn)]])
    if d == 2:
        return axes
    tilt = np.radians(tilt)
    return np.array([[np.sin(tilt), *np.cos(tilt) * axes[0]], [0, *axes[1]]])


def placed(
    rng: np.random.Generator, curves: list[np.ndarray], radius: float
) -> tuple[list[np.ndarray], np.ndarray]:
    """The curves within an image that has room around them, and its size."""
    points, room = np.concatenate(curves), 1.5 * radius + 9
    shift = room - points.min(0) + rng.random(points.shape[1])
    return [curve + shift for curve in curves], np.ptp(points, axis=0) + 2 * room


def arms(axes: np.ndarray, degrees: list[float], length: float) -> list[np.ndarray]:
    ways = (np.array([np.cos(x), np.sin(x)]) @ axes for x in np.radians(degrees))
    return [line(0 * way, length * way) for way in ways]


def straight(rng: np.random.Generator, grid: tuple) -> Iterator[Case]:
    """The radius, the way of a tip beyond the wall, and its way aside from the axis."""
    tilts = (0, 40, 90) if len(grid) == 3 else (0, 0)
    for radius, tilt in itertools.product((2, 3, 5, 8, 11, 15, 20), tilts):
        (axis,), size = placed(rng, arms(frame(rng, len(grid), tilt), [0], 30 + 4 * radius), radius)

        def errors(graph: Graph, axis: np.ndarray = axis, radius: float = radius) -> dict:
            tips = graph.points[graph.degree == 1].numpy()
            way = (axis[-1] - axis[0]) / np.linalg.norm(axis[-1] - axis[0])
            aside = (tips - axis[0]) - np.outer((tips - axis[0]) @ way, way)
            return {
                "radius, %": 100 * abs(graph.summary()["mean_radius"] / radius - 1),
                "a tip beyond the wall": max(
                    0, KDTree(axis).query(tips)[0].max(initial=0) - radius
                ),
                "a tip aside": np.linalg.norm(aside, axis=1).max(initial=0),
                "length": abs(graph.summary()["length"] - np.linalg.norm(axis[-1] - axis[0])),
                "false branches": abs(len(graph.polylines()) - 1),
            }

        image = drawn(rng, [(axis, radius)], size, grid)
        yield Case(f"radius {radius}, tilt {tilt}", image, grid, radius, errors)


def forks(rng: np.random.Generator, grid: tuple) -> Iterator[Case]:
    """Without one junction of three branches, the error is the whole angle."""
    for angle, radius in itertools.product((30, 40, 60, 90, 120), (1.5, 3, 5)):
        turn = rng.uniform(-0.3, 0.3) * angle * (angle < 120)
        axes = frame(rng, len(grid), rng.uniform(0, 30))
        curves, size = placed(rng, arms(axes, [180 + turn, angle / 2, -angle / 2], 50), radius)

        def errors(graph: Graph, angle: float = angle) -> dict:
            found = graph.junction_table()["angle"]
            return {
                "a fork's angle, °": abs(found.min().item() - angle) if len(found) == 3 else angle
            }

        image = drawn(rng, [(x, radius) for x in curves], size, grid)
        yield Case(f"{angle}°, radius {radius}", image, grid, radius, errors)


def waves(rng: np.random.Generator, grid: tuple) -> Iterator[Case]:
    for radius, height, period in ((1.5, 4, 20), (2, 5, 24), (2, 8, 30), (3, 8, 40), (5, 12, 60)):
        x = np.linspace(0, 4 * period, 60 * period)
        curve = np.c_[x, height * np.sin(2 * np.pi * x / period)] @ frame(rng, len(grid), 10)
        true = np.linalg.norm(np.diff(curve, axis=0), axis=1).sum() / x[-1]
        (curve,), size = placed(rng, [curve], radius)

        def errors(graph: Graph, true: float = true) -> dict:
            table = graph.branch_table()
            found = table["tortuosity"][table["length"].argmax()].item()
            junctions = int((graph.degree > 2).sum())
            return {"tortuosity, %": 100 * abs(found / true - 1), "false junctions": junctions}

        image = drawn(rng, [(curve, radius)], size, grid)
        yield Case(f"radius {radius}, period {period}", image, grid, radius, errors)


def crossings(rng: np.random.Generator, grid: tuple) -> Iterator[Case]:
    def errors(graph: Graph) -> dict:
        return {"crossings missed": float(graph.degree[graph.degree > 2].tolist() != [4])}

    cases = itertools.product((1, 2, 3, 4, 5, 7, 10, 14, 20), (90, 65, 45))
    for radius, angle in cases if len(grid) == 2 else ():
        lines = arms(frame(rng, 2, 0), [0, angle, 180, 180 + angle], 25 + 7 * radius)
        curves, size = placed(rng, lines, radius)
        image = drawn(rng, [(x, radius) for x in curves], size, grid)
        yield Case(f"{angle}°, radius {radius}", image, grid, radius, errors)


def neurons(rng: np.random.Generator, grid: tuple) -> Iterator[Case]:
    for soma, count in itertools.product((5, 7, 12, 18), (2, 3, 5)):
        angles = 360 / count * (np.arange(count) + rng.uniform(-0.15, 0.15, count))
        curves, size = placed(rng, arms(frame(rng, len(grid), 10), angles, 32 + soma), soma / 1.5)

        def errors(graph: Graph, centre: np.ndarray = curves[0][0], soma: float = soma) -> dict:
            somas = [] if graph.type is None else graph.points[graph.type == 1].numpy()
            is_found = len(somas) == 1 and np.linalg.norm(somas[0] - centre) < soma / 2
            return {"trees": graph.summary()["pieces"], "somas missed": float(not is_found)}

        image = drawn(rng, [(curves[0][:1], soma), *((x, 1.5) for x in curves)], size, grid)
        yield Case(f"soma {soma}, {count} fibres", image, grid, 1.5, errors)


def narrowings(rng: np.random.Generator, grid: tuple) -> Iterator[Case]:
    """A vessel 16 pixels wide, which narrows smoothly and widens again within 36 pixels."""
    for share in (0.5, 0.7) if len(grid) == 2 else ():
        (axis,), size = placed(rng, arms(frame(rng, 2, 0), [0], 140), 8)
        along = np.linspace(-70, 70, len(axis)).clip(-18, 18)
        radii = 8 * (1 - share * np.cos(np.pi * along / 36) ** 2)

        def errors(graph: Graph, share: float = share, axis: np.ndarray = axis) -> dict:
            near = np.linalg.norm(graph.points.numpy() - axis.mean(0), axis=1) < 18
            found = 1 - (graph.radius[near].min() / graph.radius.median()).item()
            return {f"a narrowing of {share:.0%}, points": 100 * abs(found - share)}

        image = drawn(rng, list(zip(axis[::2, None], radii[::2], strict=True)), size, grid)
        yield Case(f"{share:.0%}", image, grid, 8, errors)


KINDS = {x.__name__: x for x in (straight, forks, waves, crossings, neurons, narrowings)}
