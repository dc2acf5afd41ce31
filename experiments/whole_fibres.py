"""How many worms, cables, roots and drawn fibres are traced whole, from end to end?"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from pathlib import Path
from unittest.mock import patch

import fields
import numpy as np
import tifffile
import torch
from field_peers import skeletons
from reporting import header, parser, row
from scipy import ndimage
from scipy.spatial import KDTree
from skimage.morphology import skeletonize

import curvnet
from curvnet.graph import fibres

FIELDS = "worms", "cables", "barley"
# A fibre and an object match if each has this share of its points near the other.
OVERLAP = 0.8
FEWEST_POINTS = 10
SIDE, SEEDS = 320, range(100, 110)


class Scene:
    """A picture, as a file or an array, with a mask for each of its objects."""

    def __init__(self, source: Path | np.ndarray, polarity: str, masks: np.ndarray) -> None:
        self.source, self.polarity, self.masks = source, polarity, masks

    @cached_property
    def axes(self) -> list[tuple[KDTree, np.ndarray]]:
        """Each object's skeleton, and around each of its pixels the distance that is near."""
        thin = [(skeletonize(x), ndimage.distance_transform_edt(x)) for x in self.masks]
        return [(KDTree(np.argwhere(axis)), 1 + radius[axis].clip(2)) for axis, radius in thin]

    def counts(self, curves: Iterable[np.ndarray]) -> np.ndarray:
        """The matches, the curves that lie at least half on objects, and the objects."""
        lines = [x for x in curves if len(x) >= FEWEST_POINTS]
        if not lines:
            return np.array([0, 0, len(self.axes)])
        points, sizes = np.concatenate(lines), np.array([len(x) for x in lines])
        starts, on_any, matched = sizes.cumsum() - sizes, np.zeros(len(points), bool), set()
        for axis, reach in self.axes:
            distance, pixel = axis.query(points, distance_upper_bound=reach.max(initial=0) + 1)
            on_any |= (near := distance <= np.r_[reach, 0][pixel])
            for k in np.flatnonzero(np.add.reduceat(near, starts) / sizes >= OVERLAP):
                covered = np.mean(KDTree(lines[k]).query(axis.data)[0] <= reach)
                if covered >= OVERLAP and k not in matched:
                    matched.add(k)
                    break
        found = np.sum(np.add.reduceat(on_any, starts) / sizes >= 0.5)
        return np.array([len(matched), found, len(self.axes)])


def real(data: Path, field: str) -> Iterator[Scene]:
    for scan in fields.scans(data, field):
        masks = tifffile.imread(scan.path.parents[1] / "objects" / f"{scan.name}.tif") > 0
        yield Scene(scan.path, "any" if field in fields.OF_ANY_POLARITY else scan.polarity, masks)


def drawn(count: int, seed: int, *, alike: bool = False) -> Scene:
    """Winding fibres of 90 to 220 pixels, in noise. If `alike`, they have one radius and shade."""
    random, layers = np.random.default_rng(seed), []
    while len(layers) < count:
        steps = random.integers(90, 221)
        curvature = ndimage.gaussian_filter1d(random.normal(0, 0.1, steps), 15)
        heading = random.uniform(0, 2 * np.pi) + curvature.cumsum()
        points = random.uniform(0, SIDE, 2) + np.c_[np.sin(heading), np.cos(heading)].cumsum(0)
        if points.min() > 4 and points.max() < SIDE - 5:
            radius, shade = (1.5, 1.0) if alike else random.uniform((1, 0.5), (2.5, 1))
            edges = torch.arange(steps).unfold(0, 2, 1)
            fibre = curvnet.Graph.from_edges(torch.from_numpy(points), edges, float(radius))
            layers.append((curvnet.synthetic.draw(fibre, (SIDE, SIDE))[0].numpy(), shade))
    image = ndimage.gaussian_filter(np.max([x * shade for x, shade in layers], axis=0), 0.7)
    image += random.normal(0, 0.06, image.shape)
    return Scene(image.astype(np.float32), "bright", np.array([x >= 0.5 for x, _ in layers]))


def fibre_f(counts: Sequence[np.ndarray]) -> float:
    matches, found, objects = np.sum(counts, axis=0)
    return 2 * matches / (found + objects)


def curves(graph: curvnet.Graph, lines: Iterable[torch.Tensor]) -> Iterator[np.ndarray]:
    """The lines' positions, with more filled in along any step of over two pixels."""
    for line in lines:
        points = graph.points[line].numpy()
        steps = np.linalg.norm(np.diff(points, axis=0), axis=1)
        rows = np.r_[0, np.where(steps > 2, steps.round(), 1).cumsum()]
        yield np.stack([np.interp(np.arange(rows[-1] + 1), rows, x) for x in points.T], axis=1)


def peer(scenes: Sequence[Scene]) -> float:
    """Filter, threshold, thin and go straight over crossings.

    From the third picture on, only the five settings that have scored best so far are tried.
    """
    counts: dict[str, list[np.ndarray]] = {}
    for k, scene in enumerate(scenes):
        if k == 2:
            counts = dict(sorted(counts.items(), key=lambda x: fibre_f(x[1]))[-5:])
        is_file = isinstance(scene.source, Path)
        image = curvnet.io.read_scan(scene.source).data if is_file else scene.source
        sign = np.float32(1 if scene.polarity == "bright" else -1)
        for setting, thin in skeletons(sign * image, (1, 1), list(counts) if k >= 2 else None):
            graph = curvnet.trace_mask(torch.from_numpy(thin)).prune(10)
            lines = graph.polylines(through_crossings=True)
            counts.setdefault(setting, []).append(scene.counts(curves(graph, lines)))
    return max(map(fibre_f, counts.values()))


def whole(scenes: Sequence[Scene], graphs: Sequence[curvnet.Graph], **weights: float) -> float:
    """The score of `Graph.fibres`, with these weights in place of its own."""
    with patch.object(fibres, "WEIGHTS", fibres.WEIGHTS._replace(**weights)):
        return fibre_f(
            [x.counts(curves(g, g.fibres())) for x, g in zip(scenes, graphs, strict=True)]
        )


def main() -> None:
    arguments = parser(__doc__).parse_args()
    sets = {field: list(real(arguments.data, field)) for field in FIELDS}
    for name, alike in (("drawn", False), ("alike", True)):
        sets |= {f"{n} {name}": [drawn(n, seed, alike=alike) for seed in SEEDS] for n in (15, 40)}
    rows = defaultdict(list)
    for scenes in sets.values():
        graphs = [
            curvnet.trace_scan(x.source, polarity=x.polarity, device=arguments.device)
            for x in scenes
        ]
        rows["`fibres()`"].append(whole(scenes, graphs))
        straight = (curves(x, x.polylines(through_crossings=True)) for x in graphs)
        rows["`polylines(through_crossings=True)`"].append(
            fibre_f(list(map(Scene.counts, scenes, straight)))
        )
        rows["a filter, a threshold and thinning"].append(peer(scenes))
        masks = [curvnet.trace_mask(torch.from_numpy(x.masks.any(0))) for x in scenes]
        rows["`fibres()` of the true mask"].append(whole(scenes, masks))
        for term in ("turn", "curvature", "offset", "detour", "radius", "neck", "brightness"):
            rows[f"without `{term}`"].append(whole(scenes, graphs, **{term: 0}))
        rows["without skipping branches"].append(whole(scenes, graphs, skip=1e6))
        with patch.object(fibres, "_CORNER_TURN", np.inf):
            rows["without corners"].append(whole(scenes, graphs))
    header("fibre F", *sets, "mean")
    for name, scores in rows.items():
        row(name, *(f"{x:.2f}" for x in scores), np.mean(scores))


if __name__ == "__main__":
    main()
