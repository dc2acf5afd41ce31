"""Candidate links: from each loose end, the cheapest path through λ and the image to another curve.

Positions and radii count the finest spacing.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from curvnet.graph.arrays.branches import Branches
from curvnet.graph.arrays.nearness import pairs_within
from curvnet.graph.arrays.reachability import Hops, within_hops
from curvnet.graph.arrays.vectors import norm, normalised, rank_in_group, row_dot
from curvnet.graph.graph import Graph
from curvnet.graph.sampling import Boxes, ImageSampler, in_3d
from curvnet.graph.topology import beam
from curvnet.graph.topology.beam import COLUMNS, HEADING_NODES, STEP, TIP_NODES, WAY
from curvnet.graph.topology.energy import BEND, LENGTH, OWN_WEIGHTS, Weights
from curvnet.graph.topology.surroundings import Grids, Scenery, Support, thick_tubes
from curvnet.graph.topology.visibility import NOISE_REACH, Visibility
from curvnet.kernels.blocks import Box
from curvnet.kernels.loops import in_threads, loop

# How far a path may follow a faded curve.
LONGEST_FADE = 45.0
# Two tubes touch if their walls are less than this many voxels apart.
TOUCH = 0.5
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
        self.graph, self.support, self.stretch = graph, support, stretch
        self.branches = branches = Branches(graph)
        self.ends = ends = Ends.of(graph, branches)
        meets, row = np.arange(len(graph.points)), np.zeros(len(graph.points), int)
        row[branches.node], degree = np.arange(len(branches.node)), graph.degree.numpy()
        for steps in range(TIP_NODES, -1, -1):
            near = branches.node[branches.row_after(ends.arm, steps)]
            meets[near[degree[near] <= 2]] = ends.node[degree[near] <= 2]
        points, radius = in_3d(graph.points.numpy()), graph.radius.numpy().astype(float)
        heading, d = np.zeros_like(points), len(stretch)
        heading[ends.node] = in_3d(ends.heading)
        self.nodes = beam.Nodes(
            points, radius, heading, meets, branches.branch[row], branches.arc[row]
        )
        ending = float(weights.loose_end), float(weights.junction)
        limits = float(max_gap), float(radius.max(initial=0))
        costs = np.array(weights[:OWN_WEIGHTS], float)
        self.rules = beam.Rules(costs, *ending, *limits, beam.TURNS[d], beam.BEAM[d], d)

    def links(self) -> Links:
        """The best link of each loose end that has one. Two ends that face each other share one."""
        points, touching = self.graph.points.numpy(), self._touching()
        is_needless = within_hops(
            self.graph.edges.numpy(), len(points), touching.nodes, hops_of(touching, points)
        )
        links = Links.joined([touching.select(~is_needless), *self._searched()])
        links = links.select(rank_in_group(links.nodes[:, 0], self._price(links)) == 0)
        pair = np.sort(links.nodes, 1) @ [len(points), 1]
        return links.select(rank_in_group(pair, self._price(links)) == 0)

    def _searched(self) -> Iterator[Links]:
        graph, support, stretch, ends = self.graph, self.support, self.stretch, self.ends
        has_more = support.image is not None or (support.sites.q < 0.5).any()
        reach = self.rules.max_gap + (LONGEST_FADE if has_more else 2 * STEP)
        reach += 1.5 * self.rules.thickest
        image = support.image or ImageSampler.blank(support.shape, stretch)
        scenery, tubes = (
            Scenery.of(graph, support, stretch),
            thick_tubes(graph, support.shape, stretch),
        )
        hops, steps = Hops.of(graph.edges.numpy(), len(graph.points)), round(reach / STEP)
        margin = max(reach, NOISE_REACH) + 1.5 * (ends.radius + stretch.max()) + STEP
        # The boxes overlap widely, so a stack of few slices gets larger ones.
        sides = (x for x in (512, 256) if np.minimum(image.shape, x).prod() <= MOST_BLOCK_VOXELS)
        side = next(sides, 0) if len(image.shape) == 3 else 0
        grids, covered = None, None
        for group, box in image.boxes(graph.points.numpy()[ends.node], margin, side=side):
            if grids is None or box != covered:
                grids, covered = Grids.of(tubes, support, box), box
            count, starts = len(group), ends.node[group]
            found = beam.Found(
                np.full(count, -1),
                np.zeros((count, OWN_WEIGHTS)),
                np.full((count, steps, 3), np.nan),
            )
            given = *self._in_sight(group, box), self.nodes, hops, scenery, grids, self.rules, found
            in_threads(beam.search, count, 1000 * steps, starts, ends.radius[group], *given)
            links = Links(
                np.c_[starts, found.met], found.features, found.path[..., -len(stretch) :]
            )
            links = links.select(found.met >= 0)
            yield links._replace(path=links.path[:, np.isfinite(links.path[..., 0]).any(0)])

    def _in_sight(self, group: np.ndarray, box: Box) -> tuple[np.ndarray, Boxes]:
        """The levels of these ends' `Visibility`, and the image."""
        if self.support.image is None:
            blank = ImageSampler.blank(self.support.shape, self.stretch)
            return np.zeros((0, 4)), blank.sampled((slice(0, 1),) * len(box))
        ends, sample = self.ends, self.support.image.sampled(box)
        rows = self.branches.row_after(ends.arm[group, None], np.arange(2 * HEADING_NODES))
        curves = self.branches.points[rows], ends.heading[group], ends.radius[group]
        return Visibility(sample, *curves).levels, sample

    def _touching(self) -> Links:
        """Straight links from each end to the tubes that touch its own, in whatever direction."""
        points, radius, ends = self.graph.points.numpy(), self.graph.radius.numpy(), self.ends
        # A far thicker tube is left to the paths, which reach its axis where they are heading.
        reach = ends.radius + np.minimum(self.rules.thickest, ends.radius + 3) + TOUCH
        met, end = pairs_within(points / self.stretch, points[ends.node] / self.stretch, reach)
        chord = points[met] - points[ends.node[end]]
        touches = norm(chord / self.stretch) < ends.radius[end] + radius[met] + TOUCH
        touches &= self.graph.degree.numpy()[met] > 0
        end, chord, paths = end[touches], chord[touches], np.zeros((touches.sum(), COLUMNS))
        way, pairs = normalised(chord / self.stretch), np.c_[ends.node[end], met[touches]]
        paths[:, LENGTH], paths[:, WAY : WAY + 3] = norm(chord), in_3d(way)
        paths[:, BEND] = norm(way - ends.heading[end]) ** 2 / TIP_NODES
        features = _straight(pairs, paths, ends.radius[end], self.nodes, self.rules)
        links = Links(pairs, features, np.zeros((len(end), 0, len(self.stretch))))
        return links.select(pairs[:, 1] >= 0)

    def _price(self, links: Links) -> np.ndarray:
        """What a link would add to the energy, if it were the only one."""
        own, (start, met), rules = np.zeros(len(self.nodes.radius)), links.nodes.T, self.rules
        own[self.ends.node] = self.ends.radius
        is_alike = self.nodes.radius[met] < beam.MOST_WIDENING * own[start]
        meets_end = self.nodes.heading[met].any(1) & is_alike
        return links.features @ rules.costs + np.where(meets_end, -rules.loose_end, rules.junction)


@loop
def _straight(
    pairs: np.ndarray, paths: np.ndarray, own: np.ndarray, nodes: beam.Nodes, rules: beam.Rules
) -> np.ndarray:
    """The features of these links. Each pair gets the node that it meets, or −1."""
    features = np.zeros((len(pairs), OWN_WEIGHTS))
    for k in range(len(pairs)):
        if beam.is_behind(nodes.branch, nodes.arc, pairs[k, 0], pairs[k, 1], paths[k, LENGTH]):
            pairs[k, 1] = -1
        else:
            pairs[k, 1] = nodes.meets[pairs[k, 1]]
            beam.link(paths[k], own[k], pairs[k, 1], nodes, rules, features[k])
    return features


def hops_of(links: Links, points: np.ndarray) -> np.ndarray:
    chords = norm(points[links.nodes[:, 0]] - points[links.nodes[:, 1]]).astype(float)
    return _each_hops(chords, np.isfinite(links.path[..., 0]).sum(1))


@loop
def _each_hops(chords: np.ndarray, places: np.ndarray) -> np.ndarray:
    hops = np.empty(len(chords), np.int64)
    for k in range(len(chords)):
        hops[k] = beam.hops_for(chords[k], places[k])
    return hops
