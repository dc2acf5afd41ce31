"""How exactly are edges placed and oriented on discs, ellipses and slanted lines?

Every method is scored on all of its points within `NEAR` pixels of the true curve, away from the
image's border. A peer gets the setting with the least error, for each noise level and each of the
two errors, among those that cover at least `ENOUGH` of the curve (failing that, the most).
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from reporting import header, parser, row
from scipy import ndimage
from scipy.spatial import KDTree
from skimage.feature import canny

import curvnet
from curvnet import synthetic

SIZE, BORDER = 128, 10
NEAR, COVERED_WITHIN, ENOUGH = 1.5, 1.0, 0.9
RADII = [(10, 10), (20, 20), (35, 35), (50, 50), (15, 10), (30, 20), (50, 30), (50, 40)]
LINES, REPEATS = 4, 3
BLURS = (0.7, 1.0, 1.25, 1.5, 1.75, 2.0, 2.5, 3.0, 3.5, 4.0, 5.0, 6.0)

# Points and directions are complex numbers, x + iy.
Curve = tuple[np.ndarray, np.ndarray]
Method = Callable[[np.ndarray], Curve]


class Figure(NamedTuple):
    kind: str
    image: np.ndarray
    point: np.ndarray
    tangent: np.ndarray


class Score(NamedTuple):
    position: float
    angle: float
    covered: float


def figures(noise: float, seed: int = 0) -> Iterator[Figure]:
    random = np.random.default_rng(seed)
    for radii in [*RADII, *[None] * LINES] * REPEATS:
        y, x = SIZE / 2 + random.uniform(-1, 0, 2)
        angle = random.uniform(0, math.pi)
        if radii is None:
            kind, image = "lines", synthetic.half_plane((SIZE, SIZE), angle, centre=(y, x))
            curve = 1j * np.linspace(-SIZE, SIZE, 20000)
        else:
            kind = "discs" if radii[0] == radii[1] else "ellipses"
            image = synthetic.ellipse((SIZE, SIZE), radii, centre=(y, x), angle=angle)
            turn = np.linspace(0, 2 * math.pi, 20000)
            curve = radii[0] * np.cos(turn) + 1j * radii[1] * np.sin(turn)
        curve = curve * np.exp(1j * angle) + complex(x, y)
        noisy = image[0].numpy() + noise * random.standard_normal((SIZE, SIZE))
        yield Figure(kind, noisy, curve, np.gradient(curve))


def with_detector(detector: torch.nn.Module, device: str, image: np.ndarray) -> Curve:
    with torch.no_grad():
        estimate = detector(torch.from_numpy(image).float()[None, None].to(device)).to("cpu")
    likely = estimate.q[0, 0] >= 0.5
    point, tangent = (x[0][:, likely].double().numpy() for x in (estimate.point, estimate.tangent))
    return point[1] + 1j * point[0], tangent[1] + 1j * tangent[0]


def with_canny(blur: float, image: np.ndarray) -> Curve:
    """A parabola through three magnitudes along the axis nearest the gradient (Devernay)."""
    by_y, by_x = (
        ndimage.gaussian_filter(image, blur, order=order, mode="nearest")
        for order in ((1, 0), (0, 1))
    )
    size = np.hypot(by_y, by_x)
    # The Sobel magnitude of a unit step, which scikit-image does not normalise.
    step = 8 / math.sqrt(2 * math.pi * (blur**2 + 0.4))
    y, x = canny(image, blur, 0.3 * step, 0.6 * step, mode="nearest").nonzero()
    dy = (abs(by_y[y, x]) > abs(by_x[y, x])).astype(int)
    before, centre, after = (size[y + k * dy, x + k * (1 - dy)] for k in (-1, 0, 1))
    way = (after - before) / (2 * (2 * centre - before - after).clip(min=1e-9))
    # A pixel that is no maximum along that axis would extrapolate, and lose precision.
    peak = abs(way) <= 0.5
    point = x + 1j * y + way * np.where(dy, 1j, 1)
    at = [point.imag[peak], point.real[peak]]
    g_y, g_x = (ndimage.map_coordinates(g, at, order=1) for g in (by_y, by_x))
    return point[peak], 1j * (g_x + 1j * g_y)


def with_package(threshold: float, smoothings: int, image: np.ndarray) -> Curve:
    from subpixel_edges import subpixel_edges

    # The package still uses these aliases, which NumPy has dropped.
    vars(np).setdefault("int", int)
    vars(np).setdefault("float", float)
    edges = subpixel_edges(255 * image, threshold, smoothings, 2)
    if len(edges.x) != len(edges.nx):  # It sometimes loses track of which normal is whose.
        return np.empty(0, complex), np.empty(0, complex)
    return edges.x + 1j * edges.y, 1j * (edges.nx + 1j * edges.ny)


def errors(figure: Figure, point: np.ndarray, tangent: np.ndarray) -> tuple[float, float, float]:
    """The mean squared distance and angle in degrees, and the share of the curve covered."""

    def inside(z: np.ndarray) -> np.ndarray:
        return np.maximum(abs(z.real - SIZE / 2), abs(z.imag - SIZE / 2)) < SIZE / 2 - BORDER

    def nearest(to: np.ndarray, among: np.ndarray, within: float) -> tuple[np.ndarray, np.ndarray]:
        tree = KDTree(np.c_[among.real, among.imag], balanced_tree=False)
        return tree.query(np.c_[to.real, to.imag], distance_upper_bound=within)

    valid = np.isfinite(point) & np.isfinite(tangent)
    point, tangent = point[valid], tangent[valid]
    distance, index = nearest(point, figure.point, NEAR)
    counted = (distance < NEAR) & inside(point)
    if not counted.any():
        return math.nan, math.nan, 0.0
    angle = np.degrees(np.angle((tangent[counted] / figure.tangent[index[counted]]) ** 2) / 2)
    samples = figure.point[inside(figure.point)][::20]
    covered = np.isfinite(nearest(samples, point, COVERED_WITHIN)[0])
    return np.mean(distance[counted] ** 2), np.mean(angle**2), covered.mean()


def scores(method: Method, cases: list[Figure]) -> dict[str, Score]:
    """For each kind of figure and for all. Every figure counts alike."""
    table = np.array([errors(case, *method(case.image)) for case in cases])
    kinds = np.array([case.kind for case in cases])
    groups = {kind: table[kinds == kind] for kind in dict.fromkeys(kinds)} | {"all": table}
    means = {kind: np.nanmean(rows, 0) for kind, rows in groups.items()}
    return {kind: Score(x[0] ** 0.5, x[1] ** 0.5, x[2]) for kind, x in means.items()}


def best(settings: dict[str, dict[str, Score]], kind: str) -> tuple[str, Score]:
    results = {name: score[kind] for name, score in settings.items()}
    least = min(ENOUGH, max(score.covered for score in results.values()))
    fair = [name for name, score in results.items() if score.covered >= least]
    a, b = (min(fair, key=lambda name: results[name][k]) for k in (0, 1))
    return f" ({a}; {b})", results[a]._replace(angle=results[b].angle)


def radius_error(method: Method) -> float:
    """The largest error of the mean radius of a noise-free circle, over a few centres."""
    found = []
    for y, x in 24 + np.random.default_rng(0).uniform(0, 1, (6, 2)):
        point, _ = method(synthetic.disc((48, 48), 10, centre=(y, x))[0].double().numpy())
        found.append(abs(abs(point - complex(x, y)).mean() - 10))
    return float(max(found))


def main() -> None:
    device = parser(__doc__, data=False).parse_args().device
    ours = {"precise()": curvnet.EdgeDetector.precise(), "default": curvnet.EdgeDetector()}
    methods = {name: partial(with_detector, x.to(device), device) for name, x in ours.items()}
    peers: dict[str, dict[str, Method]] = {
        "Canny": {f"blur {blur}": partial(with_canny, blur) for blur in BLURS},
        "subpixel-edges": {
            f"threshold {threshold}, iters {smoothings}": partial(
                with_package, threshold, smoothings
            )
            for threshold in (15, 30, 45)
            for smoothings in (0, 1, 4)
        },
    }
    header(
        "noise", "figures", "method", "pixels", "degrees", "covered", "× Canny", "× Canny's angle"
    )
    for noise in (0.05, 0.15):
        cases = list(figures(noise))
        own = {name: scores(method, cases) for name, method in methods.items()}
        tried = {
            peer: {name: scores(method, cases) for name, method in settings.items()}
            for peer, settings in peers.items()
        }
        for kind in own["default"]:
            results = {name: ("", score[kind]) for name, score in own.items()}
            results |= {peer: best(settings, kind) for peer, settings in tried.items()}
            base = results["Canny"][1]
            for name, (setting, score) in results.items():
                ratios = score.position / base.position, score.angle / base.angle
                row(f"{noise:.0%}", kind, name + setting, *score, *ratios)
    for name, method in methods.items():
        row("0%", "radius of a circle of 10", name, radius_error(method), *[""] * 4)
    for peer, settings in peers.items():
        row(
            "0%",
            "radius of a circle of 10",
            peer,
            min(map(radius_error, settings.values())),
            *[""] * 4,
        )


if __name__ == "__main__":
    main()
