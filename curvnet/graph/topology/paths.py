"""Candidate links: from each loose end, the cheapest path through λ and the image to another curve.

All ends advance together, a step at a time, and each keeps its few cheapest paths: a beam search.
A path ends when it meets a curve, or once no link could pay for it. Positions and radii count the
finest spacing.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from curvnet.graph.arrays.branches import Branches
from curvnet.graph.arrays.nearness import pairs_within, within_hops
from curvnet.graph.arrays.vectors import (
    across,
    norm,
    normalised,
    rank_in_group,
    row_dot,
)
from curvnet.graph.graph import Graph
from curvnet.graph.sampling import ImageSampler
from curvnet.graph.topology.energy import (
    BEND,
    BLANK,
    DIP,
    END_DIP,
    FAINT,
    GAP,
    JOIN,
    LENGTH,
    OWN_WEIGHTS,
    Weights,
)
from curvnet.graph.topology.linking import FEWEST_LOOP_LINKS
from curvnet.graph.topology.surroundings import Grids, Scenery, Support
from curvnet.graph.topology.visibility import NOISE_REACH, Visibility
from curvnet.kernels.loops import loop

# The default for the longest stretch of plain background that a link may cross.
MAX_GAP = 2.5
STEP = 1.5
# How many paths each end keeps, and by how much one may turn aside in a step, in 2D and 3D.
BEAM = {2: 8, 3: 10}
TURNS = {
    2: np.array([[0], [0.15], [-0.15], [0.4], [-0.4]]),
    3: np.array(
        [
            [0, 0],
            [0.15, 0],
            [-0.15, 0],
            [0, 0.15],
            [0, -0.15],
            [0.28, 0.28],
            [-0.28, 0.28],
            [0.28, -0.28],
            [-0.28, -0.28],
        ]
    ),
}
# How far a path may follow a faded curve.
LONGEST_FADE = 45.0
# The direction of a loose end is taken over this many of its last nodes.
HEADING_NODES = 5
# A path that meets a curve within this many nodes of a loose end meets that end.
TIP_NODES = 2
# A path meets only a node that lies ahead of it, by this cosine, and not one that it passes.
AHEAD_COSINE = 0.5
# The image's blur and noise leave the length of a gap unsure by about this much.
GAP_SLACK = 1.5
# Two tubes touch if their walls are less than this many voxels apart.
TOUCH = 0.5
# A path is given up once it costs this much more than any link earns, for its q is then near 0.
HOPELESS = 3.0
# A stack of few slices is searched in larger blocks than usual, of up to this many voxels.
MOST_BLOCK_VOXELS = 1 << 23


class Ends(NamedTuple):
    """The loose ends of a graph: each one's arm, node, direction and its curve's radius."""

    arm: np.ndarray
    node: np.ndarray
    heading: np.ndarray
    radius: np.ndarray

    @classmethod
    def of(cls, graph: Graph, branches: Branches) -> "Ends":
        arm = np.flatnonzero(branches.degree == 1)
        node, rows = branches.end[arm], branches.row_after(arm[:, None], np.arange(HEADING_NODES))
        travel = normalised(branches.points[rows[:, 0]] - branches.points[rows[:, -1]])
        tangent = graph.tangent.numpy()[node]
        heading = normalised(travel + tangent * row_dot(tangent, travel)[:, None])
        return cls(arm, node, heading, np.median(branches.radius[rows], 1))


class Links(NamedTuple):
    """L candidate links.

    Attributes:
        nodes: The loose end that each leaves, and the node that it meets, shape ``(L, 2)``.
        features: As in `Pieces`.
        path: The places between those nodes, shape ``(L, K, D)``, padded with NaN.
    """

    nodes: np.ndarray
    features: np.ndarray
    path: np.ndarray

    @classmethod
    def none(cls, dimensions: int) -> "Links":
        return cls(np.zeros((0, 2), int), np.zeros((0, OWN_WEIGHTS)), np.zeros((0, 0, dimensions)))

    @classmethod
    def joined(cls, parts: list["Links"]) -> "Links":
        nodes, features, paths = zip(*parts, strict=True)
        most = max(x.shape[1] for x in paths)
        paths = tuple(
            np.pad(x, ((0, 0), (0, most - x.shape[1]), (0, 0)), constant_values=np.nan)
            for x in paths
        )
        return cls(*map(np.concatenate, (nodes, features, paths)))

    def select(self, which: np.ndarray) -> "Links":
        return Links(*(field[which] for field in self))


class Search:
    """Finds the candidate links of a graph.

    Args:
        max_gap: So much of a link costs nothing, and no more of it may be plain background.
    """

    def __init__(
        self, graph: Graph, support: Support, stretch: np.ndarray, max_gap: float, weights: Weights
    ) -> None:
        self.graph, self.support, self.stretch, self.weights = graph, support, stretch, weights
        self.branches = branches = Branches(graph)
        self.ends = ends = Ends.of(graph, branches)
        self.costs, self.max_gap = np.array(weights[:OWN_WEIGHTS]), max_gap
        self.least_costs = np.array(
            weights._replace(dip=min(weights.dip, weights.end_dip))[:OWN_WEIGHTS]
        )
        count, self.thickest = len(graph.points), graph.radius.numpy().max(initial=0)
        self.row, self.meets = np.zeros(count, int), np.arange(count)
        self.row[branches.node] = np.arange(len(branches.node))
        for steps in range(TIP_NODES, -1, -1):
            near = branches.node[branches.row_after(ends.arm, steps)]
            is_plain = graph.degree.numpy()[near] <= 2
            self.meets[near[is_plain]] = ends.node[is_plain]
        self.heading = np.zeros((count, len(stretch)))
        self.heading[ends.node] = ends.heading

    def links(self) -> Links:
        """The best link of each loose end that has one. Two ends that face each other share one."""
        points, ends = self.graph.points.numpy(), self.ends
        has_more = self.support.image is not None or (self.support.sites.q < 0.5).any()
        reach = self.max_gap + (LONGEST_FADE if has_more else 2 * STEP) + 1.5 * self.thickest
        found = [self._touching()]
        image = self.support.image or ImageSampler.blank(self.support.shape, self.stretch)
        scenery = Scenery(self.graph, self.support, self.stretch)
        margin = max(reach, NOISE_REACH) + 1.5 * (ends.radius + self.stretch.max()) + STEP
        # The boxes overlap widely, so a stack of few slices gets larger ones.
        sides = (x for x in (512, 256) if np.minimum(image.shape, x).prod() <= MOST_BLOCK_VOXELS)
        side = next(sides, 0) if len(image.shape) == 3 else 0
        grids, covered = None, None
        for group, box in image.boxes(points[ends.node], margin, side=side):
            contrast = None
            if self.support.image is not None:
                rows = self.branches.row_after(ends.arm[group, None], np.arange(2 * HEADING_NODES))
                curves = self.branches.points[rows], ends.heading[group], ends.radius[group]
                contrast = Visibility(image.sampled(box), *curves)
            if grids is None or box != covered:
                grids, covered = Grids(scenery, box), box
            found += self._walk(group, grids, contrast, round(reach / STEP))
        links = Links.joined(found)
        edges, hops = self.graph.edges.numpy(), hops_of(links, points)
        links = links.select(~within_hops(edges, len(points), links.nodes, hops))
        links = links.select(rank_in_group(links.nodes[:, 0], self._price(links)) == 0)
        pair = np.sort(links.nodes, 1) @ [len(points), 1]
        return links.select(rank_in_group(pair, self._price(links)) == 0)

    def _walk(
        self, group: np.ndarray, grids: Grids, contrast: Visibility | None, steps: int
    ) -> Iterator[Links]:
        """After each step, the cheapest path of each of these ends that has just met a curve."""
        turns, beam = TURNS[len(self.stretch)], BEAM[len(self.stretch)]
        points, radius = self.graph.points.numpy(), self.graph.radius.numpy()
        live, start = np.arange(len(group)), self.ends.node[group]
        path = points[start][:, None, None]
        way, sums = self.ends.heading[group, None], np.zeros((len(group), 1, OWN_WEIGHTS))
        shown, alive = np.ones((len(group), 1)), np.ones((len(group), 1), bool)
        for step in range(1, steps + 1):
            # Each path of an end goes on in each way, which gives arrays of (ends, paths × turns).
            parent = np.repeat(np.arange(way.shape[1]), len(turns))
            way = normalised(way[:, :, None] + turns @ across(way)).reshape(
                len(live), len(parent), -1
            )
            place = path[:, parent, -1] + STEP * way
            voxel = grids.index(place)
            faint = flat = 1 - grids.seen(voxel)
            dip = np.zeros(())
            if contrast is not None:
                # The mean over the last few steps, since a single one is mostly noise.
                ridge, dip = contrast.at(live, place, way)
                shown = (shown[:, parent] + ridge.clip(-1, 2)) / 2
                flat = (1 - shown).clip(0, 1)
            # A wide vessel may be dimmer than its branches, and shows no ridge of their width.
            outside, dip = STEP * (1.0 - grids.in_body[voxel]), dip * ~grids.in_tube[voxel]
            sums = sums[:, parent]
            for column, lack in ((FAINT, faint), (BLANK, faint * flat)):
                sums[..., column] += outside * lack
            sums[..., LENGTH] += STEP
            sums[..., DIP] = np.maximum(sums[..., DIP], dip)
            sums[..., GAP] = np.maximum(sums[..., GAP], dip * flat)
            sums[..., BEND] += np.resize(row_dot(turns, turns), len(parent)) / STEP
            own = self.ends.radius[group[live], None]
            alive = alive[:, parent] & grids.allowed[voxel]
            alive &= sums[..., BLANK] <= self.max_gap + GAP_SLACK * (contrast is not None)
            cost = self._features(sums[alive], own[alive.nonzero()[0], 0], self.thickest)
            alive[alive] = cost @ self.least_costs < 2 * self.weights.loose_end + HOPELESS

            end, which = np.nonzero(node := grids.met(place, voxel, alive))
            met = node[end, which] - 1
            is_other = ~self._is_behind(start[live[end]], met, step * STEP)
            to_met = normalised(points[met] - path[end, parent[which], -1])
            is_other &= row_dot(to_met, way[end, which]) > AHEAD_COSINE
            end, which, met = end[is_other], which[is_other], self.meets[met[is_other]]
            alive[end, which] = False
            features = self._features(sums[end, which], own[end, 0], radius[met])
            features[:, BEND] += self._arrival(met, way[end, which])
            features[:, DIP], features[:, END_DIP] = features[:, DIP] * [
                ~(to_end := self.heading[met].any(1)),
                to_end,
            ]
            links = Links(np.c_[start[live[end]], met], features, path[end, parent[which], 1:])
            yield links.select(rank_in_group(end, self._price(links)) == 0)

            cost = np.where(alive, sums @ self.costs, np.inf)
            kept = _cheapest_apart(cost, voxel, cost.argsort(1), beam)
            going = np.flatnonzero(alive.any(1))
            if not len(going):
                return
            at, live = (going[:, None], kept[going]), live[going]
            path = np.concatenate([path[at[0], parent[at[1]]], place[at][:, :, None]], 2)
            way, sums, alive = way[at], sums[at], alive[at]
            shown = shown if contrast is None else shown[at]

    def _touching(self) -> Links:
        """Straight links from each end to the tubes that touch its own, in whatever direction."""
        points, radius, ends = self.graph.points.numpy(), self.graph.radius.numpy(), self.ends
        # A far thicker tube is left to the paths, which reach its axis where they are heading.
        reach = ends.radius + np.minimum(self.thickest, ends.radius + 3) + TOUCH
        met, end = pairs_within(points / self.stretch, points[ends.node] / self.stretch, reach)
        chord = points[met] - points[ends.node[end]]
        length, in_voxels = norm(chord), norm(chord / self.stretch)
        touches = in_voxels < ends.radius[end] + radius[met] + TOUCH
        touches &= ~self._is_behind(ends.node[end], met, length) & (
            self.graph.degree.numpy()[met] > 0
        )
        end, met, way = (
            end[touches],
            self.meets[met[touches]],
            normalised(chord / self.stretch)[touches],
        )
        sums = np.zeros((len(end), OWN_WEIGHTS))
        sums[:, LENGTH] = length[touches]
        sums[:, BEND] = norm(way - ends.heading[end]) ** 2 / TIP_NODES + self._arrival(met, way)
        features = self._features(sums, ends.radius[end], radius[met])
        return Links(
            np.c_[ends.node[end], met], features, np.zeros((len(end), 0, len(self.stretch)))
        )

    def _features(self, sums: np.ndarray, own: np.ndarray, met: np.ndarray | float) -> np.ndarray:
        """`max_gap` is free, and a thicker curve may be lost for longer."""
        features = (sums - self.max_gap).clip(min=0) / own.clip(min=1)[..., None] ** 0.5
        features[..., LENGTH] = (sums[..., LENGTH] - self.max_gap).clip(min=0) / (1 + own + met)
        features[..., BEND], features[..., JOIN] = sums[..., BEND], -1
        # Whoever raises `max_gap` expects a dark gap of that length to be bridged, but no longer.
        is_short = sums[..., [FAINT]] <= self.max_gap + GAP_SLACK
        share = np.where(is_short, min(1, MAX_GAP / self.max_gap) ** 2, 1)
        features[..., [DIP, GAP]] = sums[..., [DIP, GAP]] * share
        return features

    def _is_behind(
        self, start: np.ndarray, met: np.ndarray, travelled: float | np.ndarray
    ) -> np.ndarray:
        """Whether a path has only brushed the curve that it comes from."""
        own, other, branches = self.row[start], self.row[met], self.branches
        is_near = abs(branches.arc[own] - branches.arc[other]) < 2 * travelled + FEWEST_LOOP_LINKS
        return is_near & (branches.branch[own] == branches.branch[other])

    def _arrival(self, met: np.ndarray, way: np.ndarray) -> np.ndarray:
        """The bend into a loose end, as if it were spread over that end's last nodes."""
        heading = self.heading[met]
        return (norm(heading) > 0) * row_dot(way + heading, way + heading) / HEADING_NODES

    def _price(self, links: Links) -> np.ndarray:
        """What a link would add to the energy, if it were the only one."""
        meets_end, weights = self.heading[links.nodes[:, 1]].any(1), self.weights
        return links.features @ self.costs + np.where(
            meets_end, -weights.loose_end, weights.junction
        )


def hops_of(links: Links, points: np.ndarray) -> np.ndarray:
    """A link adds nothing if the graph joins its nodes already in so many edges."""
    chord = norm(points[links.nodes[:, 0]] - points[links.nodes[:, 1]])
    steps = np.maximum(np.isfinite(links.path[..., 0]).sum(1), chord / STEP)
    return FEWEST_LOOP_LINKS + (2 * steps).astype(int)


@loop
def _cheapest_apart(
    cost: np.ndarray, voxel: np.ndarray, order: np.ndarray, count: int
) -> np.ndarray:
    """For each row, the first columns in its `order` of cost. A voxel's best go first."""
    kept = np.empty((len(cost), min(count, cost.shape[1])), np.int64)
    is_taken = np.empty(cost.shape[1], np.bool_)
    for row in range(len(cost)):
        size, is_taken[:] = 0, False
        for seconds in range(2):
            for column in order[row]:
                is_best = cost[row, column] < np.inf
                for k in range(size):
                    is_best &= voxel[row, kept[row, k]] != voxel[row, column]
                if size < kept.shape[1] and not is_taken[column] and (seconds or is_best):
                    kept[row, size], is_taken[column] = column, True
                    size += 1
    return kept
