"""A wide family of vessel images, for training models that must work on real scans.

Lengths are in voxels. Intensities are relative to the brightest vessel until the last step.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from numpy.random import Generator
from scipy.ndimage import gaussian_filter
from scipy.special import expit

from curvnet.graph.graph import Graph
from curvnet.synthetic.grid import checked_shape
from curvnet.synthetic.samples import Sample
from curvnet.synthetic.trees import as_graph, grow, prune, warp
from curvnet.synthetic.tubes import mask_of, paint


def training_sample(shape: Sequence[int], *, seed: int = 0) -> Sample:
    """A patch of bright vessels among things that are not vessels, scaled to [0, 1].

    Each seed draws its own anatomy (no vessel or a few crossing trees, sparse or dense, straight
    or tortuous, radii from 0.3 to 8), appearance (flat or round, a central reflex, uneven
    contrast), clutter (shading, texture, step edges, sheets, blobs, dark curves, the rim of a
    field of view) and scanner (blur, thick slices, white, correlated or no noise). Two volumes in
    five are a plain, noisy bed of capillaries instead.

    Vessels run on beyond the patch, and the graph holds the part of their axes that is in view.
    The spacing is 1.
    """
    sizes, rng = checked_shape(shape), np.random.default_rng(seed)
    if len(sizes) == 3 and rng.random() < 0.4:
        return _capillaries(rng, sizes)
    graph = _forest(rng, sizes)
    vessels, coverage, faintest = _vessels(rng, graph, sizes)
    ground = _ground(rng, sizes, faintest)
    # A projection adds what lies behind a vessel. In a section it hides faint texture.
    if rng.random() < 0.4:
        ground = ground * (1 - coverage * expit(8 * (0.5 * faintest - abs(ground)) / faintest))
    image = vessels + ground

    view = _half_space(rng, sizes, lean=0.25) > 0 if rng.random() < 0.15 else np.ones(sizes, bool)
    outside = rng.choice([-1, 1]) * _log_uniform(rng, 0.5, 5)
    blank_outside = rng.random() < 0.5
    image = _scan(rng, np.where(view, image, image.mean() + outside), faintest)
    if blank_outside and not view.all():
        image[~view] = image[~view].mean()
    image = _digitise(rng, image, faintest)

    mask = mask_of(graph, coverage, np.ones(len(sizes))) & torch.from_numpy(view)
    return Sample(torch.from_numpy(image).float()[None], _crop(graph, view), mask)


def _capillaries(rng: Generator, shape: np.ndarray) -> Sample:
    """A bed of vessels thinner than a voxel on a plain ground, down to the limit of the noise."""
    graph = _forest(rng, shape, capillaries=True)
    coverage = paint(graph, shape, np.ones(3), np.zeros(3))
    image = gaussian_filter(coverage, rng.choice([0, rng.uniform(0, 0.7)]))
    image = image + _log_uniform(rng, 0.04, 0.28) * rng.standard_normal(image.shape)
    image = (image - image.min()) / max(np.ptp(image), 1e-6)
    mask, view = mask_of(graph, coverage, np.ones(3)), np.ones(shape, bool)
    return Sample(torch.from_numpy(image).float()[None], _crop(graph, view), mask)


def _forest(rng: Generator, shape: np.ndarray, *, capillaries: bool = False) -> Graph:
    """Trees that enter from outside, and lone vessels that pass through."""
    d, size = len(shape), float(shape.max())
    points, edges, radii = [np.zeros((0, d))], [np.zeros((0, 2), np.int64)], [np.zeros(0)]
    trees = rng.choice(4, p=[0.12, 0.43, 0.33, 0.12])
    passing = rng.choice(4, p=[0.5, 0.25, 0.15, 0.1])
    thin = _log_uniform(rng, 0.35, 1.3) if rng.random() < 0.85 else rng.uniform(1.3, 3)
    tortuosity = 0.0 if rng.random() < 0.2 else _log_uniform(rng, 0.08, 0.8)
    # The distance between tips, which leaves room between the vessels however many trees there are.
    cell = (_log_uniform(rng, *((16, 60) if d == 2 else (7, 26))) + 4 * thin) * max(trees, 1) ** (
        1 / d
    )
    if capillaries:
        trees, passing, tortuosity = 1, 0, tortuosity * rng.choice([0, 0.5, 1])
        thin, cell = _log_uniform(rng, 0.3, 0.65), _log_uniform(rng, 7, 22)
    for k in range(trees + passing):
        way = _direction(rng, d)
        tip = max(thin * rng.uniform(0.8, 1.25), 0.27)
        if k < trees:
            count = max(round(np.maximum(1.3 * shape / cell, 1).prod()), 2)
            targets = shape * rng.uniform(-0.15, 1.15, (count, d))
            root = shape / 2 - way * shape * rng.uniform(0.6, 1) / abs(way).max()
            thick = min(tip * count ** rng.uniform(0.25, 0.55) * _log_uniform(rng, 1, 2), 8)
        else:
            through = shape * rng.uniform(0.1, 0.9, d)
            tip = thick = _log_uniform(rng, tip, 8 if k == trees else 3.5)
            onward = rng.uniform(0.2 if thick < 2.5 else 0.8, 1.2)  # thick vessels seldom just end
            root, targets = through - size * way, (through + size * onward * way)[None]
        p, e, r = grow(rng, root, targets, (tip, thick), tortuosity=tortuosity)
        if tortuosity:
            p = warp(rng, p, wavelength=rng.uniform(60, 160), strength=rng.uniform(0.05, 0.4))
        if k < trees and rng.random() < 0.6:
            p, e, r = prune(p, e, r, gap=0.5)
        swelling = np.sin(p @ _direction(rng, d) / (4 + 2 * thick) + rng.uniform(0, 7))
        edges.append(e + sum(map(len, points)))
        points.append(p)
        radii.append((r * (1 + rng.uniform(0, 0.2) * swelling)).clip(0.27, 8))
    return as_graph(np.concatenate(points), np.concatenate(edges), np.concatenate(radii))


def _vessels(
    rng: Generator, graph: Graph, shape: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """The vessels' intensity, their coverage, and the contrast of the faint ones among them."""
    d, radius = len(shape), graph.radius.numpy()
    grid = shape, np.ones(d), np.zeros(d)
    coverage = paint(graph, *grid)
    if not len(radius):
        return coverage, coverage, _log_uniform(rng, 0.1, 1)
    # In a projection, contrast grows with thickness. In a volume, partial volumes do that.
    fading = rng.uniform(0, 0.9 if d == 2 else 0.4)
    brightness = (radius / radius.max()) ** fading
    rounding = rng.choice([0, rng.random(), 1])
    image = paint(graph, *grid, rounding=rounding, brightness=brightness)
    if rng.random() < (0.25 if d == 2 else 0.1):
        core = replace(graph, radius=graph.radius * rng.uniform(0.2, 0.45))
        depth = rng.uniform(0.15, 0.6) * (radius - 1.8).clip(0, 1)
        image -= image * gaussian_filter(paint(core, *grid, brightness=depth), 0.6)
    image *= np.exp(rng.uniform(0, 0.35) * _field(rng, shape, _log_uniform(rng, 8, 60)))
    peaks = brightness * np.minimum(radius / 0.8, 1) ** (d - 1)
    return image, coverage, float(np.quantile(peaks, 0.25))


def _ground(rng: Generator, shape: np.ndarray, faintest: float) -> np.ndarray:
    """Everything that is not a vessel. Fine texture stays below the faint vessels."""
    ground = np.zeros(shape, np.float32)
    if rng.random() < 0.2:
        return ground
    if rng.random() < 0.8:
        ground += _log_uniform(rng, 0.03, 0.8) * _field(rng, shape, _log_uniform(rng, 30, 120))
    if rng.random() < 0.6:
        for scale in (4, 8, 16):
            ground += (
                faintest * rng.uniform(0, 0.1) * (scale / 4) ** 0.7 * _field(rng, shape, scale)
            )
    for _ in range(rng.choice(3, p=[0.55, 0.3, 0.15])):
        wall = _half_space(rng, shape) + rng.uniform(0, 5) * _field(rng, shape, rng.uniform(20, 50))
        step = rng.choice([-1, 1]) * _log_uniform(rng, 0.15, 1.5)
        ground += step * (expit(wall / _log_uniform(rng, 0.25, 2)) - 0.5)
        if len(shape) == 3 and rng.random() < 0.3:  # a sheet, such as skin or the shell of a bone
            ground += rng.uniform(0.2, 1) * np.exp(-((wall / rng.uniform(0.7, 3)) ** 2))
    if rng.random() < 0.1:  # dark curves
        others = paint(_forest(rng, shape), shape, np.ones(len(shape)), np.zeros(len(shape)))
        ground -= faintest * rng.uniform(0.15, 0.6) * others
    if rng.random() < 0.5:
        largest = _log_uniform(rng, 2, 16)
        for _ in range(int(_log_uniform(rng, 1, 100 / largest))):
            strength = rng.choice([-1, 1], p=[0.3, 0.7]) * _log_uniform(rng, faintest / 2, 1.5)
            _add_blob(rng, ground, _log_uniform(rng, largest / 2.5, largest), strength)
    return ground - np.median(ground)


def _add_blob(rng: Generator, image: np.ndarray, radius: float, strength: float) -> None:
    """Add an ellipsoid that is too round to pass for a piece of vessel."""
    centre, reach = rng.uniform(0, image.shape), 2.5 * radius + 2
    box = tuple(
        slice(max(int(c - reach), 0), min(int(c + reach) + 1, n))
        for c, n in zip(centre, image.shape, strict=True)
    )
    turn = np.linalg.qr(rng.normal(size=(image.ndim,) * 2))[0] * rng.uniform(0.75, 1.3, image.ndim)
    distance = np.linalg.norm((np.moveaxis(np.mgrid[box], 0, -1) - centre) @ turn, axis=-1)
    image[box] += strength * expit((radius - distance) / (0.2 + rng.uniform(0, 0.15) * radius))


def _scan(rng: Generator, image: np.ndarray, faintest: float) -> np.ndarray:
    """Blur and noise, which leave most faint vessels just visible at worst."""
    d = image.ndim
    blur = np.full(d, 0.0 if rng.random() < 0.25 else _log_uniform(rng, 0.4, 1.3))
    if rng.random() < (0.15 if d == 2 else 0.4):
        blur[0 if rng.random() < 0.7 else rng.integers(d)] += rng.uniform(0.4, 1.5)
    image = gaussian_filter(image.astype(np.float32), blur, mode="nearest")
    if rng.random() < 0.08:
        return image
    contrast = faintest * np.prod(np.sort(1 + blur**2)[1:]) ** -0.4
    level = contrast * (
        rng.uniform(0.15, 0.9) if rng.random() < 0.65 else _log_uniform(rng, 0.02, 0.3)
    )
    noise = rng.standard_normal(image.shape, np.float32)
    if rng.random() < 0.45:
        grain = rng.uniform(0.4, 1.1) * np.sqrt(1 + (blur - blur.min()) ** 2)
        noise = gaussian_filter(noise, grain, mode="wrap") + rng.uniform(0, 0.15) * noise
        noise *= 0.55 / max(noise.std(), 1e-6)  # it hides more than white noise of the same σ
    if rng.random() < 0.3:  # shot noise
        noise *= np.sqrt(0.4 + 0.6 * (image - np.median(image)).clip(0, 2) / faintest)
    if rng.random() < 0.1:  # magnitude images, such as MR
        other = rng.standard_normal(image.shape, np.float32)
        return np.hypot(image - np.quantile(image, 0.02) + level * noise, level * other)
    return image + level * noise


def _digitise(rng: Generator, image: np.ndarray, faintest: float) -> np.ndarray:
    """Scale to [0, 1], at times with a clipped black level, a tone curve or few grey levels."""
    if rng.random() < 0.15 and np.quantile(image, 0.6) - image.min() < 3 * faintest:
        image = image.clip(min=min(np.quantile(image, 0.3), image.min() + 0.5 * faintest))
    span = max(float(np.ptp(image)), 1e-3)
    image = (image - image.min()) / span
    if rng.random() < 0.3:
        image = image ** _log_uniform(rng, 0.7, 1.4)
    if rng.random() < 0.3:
        levels = math.ceil(span / faintest * rng.uniform(5, 30))
        image = np.rint(image * levels) / levels
    return image


def _crop(graph: Graph, view: np.ndarray) -> Graph:
    """The part of the graph that lies in the true voxels of ``view``."""
    voxels = graph.points.round().long()
    keep = ((voxels >= 0) & (voxels < torch.tensor(view.shape))).all(1)
    keep[keep.clone()] = torch.from_numpy(view)[tuple(voxels[keep].T)]
    edges = (keep.cumsum(0) - 1)[graph.edges[keep[graph.edges].all(1)]]
    return Graph(graph.points[keep], edges, graph.radius[keep], graph.tangent[keep], graph.q[keep])


def _field(rng: Generator, shape: np.ndarray, scale: float) -> np.ndarray:
    """Smooth random values of about unit size, which change over the given distance."""
    field = rng.standard_normal(np.ceil(shape / scale).astype(int) + 1, np.float32)
    for n in shape:
        knots = len(field)
        offset = np.arange(n)[:, None] / scale + rng.uniform(0, 0.5) - np.arange(knots)
        weights = np.exp(-1.2 * offset**2)
        weights /= np.linalg.norm(weights, axis=1, keepdims=True)
        field = np.tensordot(field, weights.astype(np.float32), (0, 1))  # the axes take turns
    return field


def _half_space(rng: Generator, shape: np.ndarray, lean: float = 0.0) -> np.ndarray:
    """The depth inside a large ball whose surface crosses the image, off centre by ``lean``."""
    radius, way = _log_uniform(rng, 0.5, 5) * shape.max(), _direction(rng, len(shape))
    centre = shape * (rng.uniform(0.25, 0.75, len(shape)) + lean * way) - radius * way
    axes = np.ix_(*(np.arange(n) - c for n, c in zip(shape, centre, strict=True)))
    return radius - np.sqrt(sum(axis**2 for axis in axes))


def _direction(rng: Generator, dimensions: int) -> np.ndarray:
    way = rng.normal(size=dimensions)
    return way / np.linalg.norm(way)


def _log_uniform(rng: Generator, low: float, high: float) -> float:
    return low * (high / low) ** rng.random()
