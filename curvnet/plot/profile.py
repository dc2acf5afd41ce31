"""A path's radius and brightness, under a straightened view of its vessel."""

from typing import TYPE_CHECKING

import numpy as np
from scipy import ndimage

from curvnet.graph.arrays.triples import sides_of
from curvnet.graph.arrays.vectors import normalised
from curvnet.graph.geometry.widths import SUPPORTED_Q
from curvnet.graph.graph import Graph
from curvnet.graph.profiles import narrowest, weak_stretches
from curvnet.graph.sampling import ImageSampler, in_3d

if TYPE_CHECKING:
    from matplotlib.figure import Figure, SubFigure

# The view reaches this many of the path's radii to either side, and some pixels more.
VIEW_RADII, VIEW_PIXELS = 2.5, 4
_WALL, _NARROW, _WEAK = "#00c2e0", "#ff3b1f", "#ff30d0"


def straightened(path: Graph, view: ImageSampler) -> tuple[np.ndarray, float]:
    """A column of the image across each point, and its half height, in the finest spacing."""
    points, radius = path.points.double().numpy(), path.radius.numpy()
    blur = max(2.0, float(np.median(radius)))
    ways = normalised(ndimage.gaussian_filter1d(points, blur, 0, 1, mode="nearest") + 1e-12)
    # In a volume the cut turns as little as it can, so that the picture does not twist.
    sides, dimensions = np.zeros_like(ways), ways.shape[1]
    sides[0] = sides_of(tuple(in_3d(ways[0])), dimensions)[0][-dimensions:]
    for k in range(1, len(sides)):
        sides[k] = normalised(sides[k - 1] - ways[k] * (sides[k - 1] @ ways[k]))
    reach = VIEW_RADII * float(np.percentile(radius, 90)) + VIEW_PIXELS
    offsets = np.linspace(-reach, reach, 81)
    picture = np.zeros((len(points), len(offsets)), np.float32)
    for group, sample in view.around(points, np.full(len(points), reach), None):
        picture[group] = sample(points[group, None] + offsets[:, None] * sides[group, None])
    return picture.T, reach


def draw_profile(
    figure: "Figure | SubFigure", world: Graph, picture: np.ndarray, reach: float, unit: str
) -> None:
    """`picture` and `reach` are those of `straightened`, the latter in the world's unit."""
    table = {name: x.numpy() for name, x in world.profile().items()}
    distance, radius, is_seen = table["distance"], table["radius"], table["q"] >= SUPPORTED_Q
    top, middle, bottom = figure.subplots(3, sharex=True, height_ratios=(3, 3, 2))
    offsets = np.linspace(-reach, reach, len(picture))
    top.pcolormesh(distance, offsets, picture, cmap="gray", shading="gouraud", rasterized=True)
    top.plot(distance, radius, distance, -radius, color=_WALL, linewidth=0.6)
    top.set(ylabel=f"across ({unit})", ylim=(-reach, reach))
    middle.plot(distance, radius, color=_WALL)
    middle.set(ylabel=f"radius ({unit})", ylim=(0, None))
    bottom.plot(distance, table.get("intensity", picture[len(picture) // 2]), color="black")
    bottom.set(xlabel=f"distance along the path ({unit})", ylabel="brightness")
    bottom.margins(x=0)
    for k, (a, b) in enumerate(weak_stretches(distance, ~is_seen)):
        middle.axvspan(a, b, color=_WEAK, alpha=0.2, label="little support" * (k == 0))
    if (found := narrowest(distance, radius, is_seen)) is not None:
        at, own = distance[found.row], radius[found.row]
        label = f"narrowest: {own / found.healthy_radius:.0%} of the healthy diameter"
        middle.plot([at, at], [own, found.healthy_radius], "_-", color=_NARROW, label=label)
    if middle.get_legend_handles_labels()[0]:
        middle.legend(loc="best", fontsize="small")
