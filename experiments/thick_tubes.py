"""How often is a thick tube traced wrongly: at its ends, and where thin twigs leave it?"""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from reporting import header, parser, row
from scipy import ndimage
from scipy.spatial import KDTree
from tube_cases import BLUR, NOISE, line

import curvnet

LENGTH_IN_RADII, TWIG_RADIUS = 4.8, 2.2
Trace = Callable[[np.ndarray, np.random.Generator], curvnet.Graph]


def tube(axis: np.ndarray, radius: float, shape: tuple[int, ...]) -> np.ndarray:
    points = torch.tensor(np.linspace(axis[0], axis[-1], 41)).float()
    graph = curvnet.Graph.from_edges(points, torch.arange(41).unfold(0, 2, 1), radius)
    return curvnet.synthetic.draw(graph, shape)[0].numpy()


def traced(image: np.ndarray, rng: np.random.Generator, slices: int, device: str) -> curvnet.Graph:
    """A thick slice is the mean of thin ones, and lies where the middle one of those did."""
    image = ndimage.gaussian_filter(image, BLUR)
    image = ndimage.uniform_filter1d(image, slices, 0)[::slices] if image.ndim == 3 else image
    image = image + rng.normal(0, NOISE, image.shape)
    return curvnet.trace_scan(image, spacing=(1, 1, slices)[: image.ndim], device=device)


def has_wrong_ends(d: int, radius: float, rng: np.random.Generator, trace: Trace) -> bool:
    """Whether a short tube at any angle comes out forked, or a tenth too long or too short."""
    shape, way, length = (int(7.5 * radius),) * d, rng.normal(size=d), LENGTH_IN_RADII * radius
    axis = shape[0] / 2 + np.outer([-0.5, 0.5], length * way / np.linalg.norm(way))
    summary = trace(tube(axis, radius, shape), rng).summary()
    return summary["branches"] != 1 or abs(summary["length"] / length - 1) > 0.1


def leaves_the_vessels(d: int, radius: float, rng: np.random.Generator, trace: Trace) -> bool:
    """Whether three points or more lie on the background, around a mottled trunk with twigs."""
    shape = (int(2 * radius) + 14, 150, 160)[-d:]
    axis = line(np.array([radius + 6, 67, -30])[-d:], np.array([radius + 7, 83, 190])[-d:])
    twigs = []
    for share, degrees in ((0.25, -75), (0.39, 70), (0.5, -65)):
        start = axis[int((share + rng.uniform(-0.03, 0.03)) * len(axis))]
        turn = np.radians(degrees + rng.uniform(-15, 15))
        way = np.array([0, np.sin(turn), np.cos(turn)])[-d:]
        twigs.append(line(start, start + (radius + 30) * way))
    mottle = ndimage.gaussian_filter(rng.normal(size=shape), (3, 3, 14)[-d:])
    trunk, thin = tube(axis, radius, shape), np.max([tube(x, TWIG_RADIUS, shape) for x in twigs], 0)
    image = 0.5 * trunk * (1 + 0.22 * mottle / mottle.std()) + (1 - trunk) * thin
    points = trace(image, rng).points.numpy()
    off_trunk, off_twigs = (KDTree(x).query(points)[0] for x in (axis, np.concatenate(twigs)))
    return ((off_trunk > radius + 1) & (off_twigs > TWIG_RADIUS + 2)).sum() >= 3


def main() -> None:
    arguments = parser(__doc__, data=False)
    arguments.add_argument("--slices", type=int, default=1, help="a slice's thickness, in pixels")
    options = arguments.parse_args()
    trace = partial(traced, slices=options.slices, device=options.device)
    header("fault", "dimensions", "tubes", "wrong")
    for fault, least, counts in (has_wrong_ends, 4, (400, 200)), (leaves_the_vessels, 8, (200, 60)):
        for d, count in enumerate(counts, 2):
            rng, radii = np.random.default_rng(0), np.geomspace(least, 24, count).tolist()
            row(fault.__name__, d, count, sum(fault(d, x, rng, trace) for x in radii))


if __name__ == "__main__":
    main()
