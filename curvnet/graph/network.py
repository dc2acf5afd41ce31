"""A graph under construction: nodes in arrays, and links that can be added and removed."""

import math
from collections.abc import Iterator

import numpy as np

from curvnet.graph.grouping import Points


class Network:
    def __init__(self, nodes: Points, links: np.ndarray, spacing: np.ndarray) -> None:
        self.nodes, self.spacing = nodes, spacing
        self.alive = np.ones(len(nodes.q), bool)
        self.near: list[list[int]] = [[] for _ in nodes.q]
        for a, b in links.tolist():
            self.link(a, b)

    def link(self, a: int, b: int) -> None:
        if a != b and b not in self.near[a]:
            self.near[a].append(b)
            self.near[b].append(a)

    def add(self, nodes: Points) -> range:
        """Add nodes without links, and give their numbers."""
        self.nodes = Points(*map(np.concatenate, zip(self.nodes, nodes, strict=True)))
        self.alive = np.r_[self.alive, np.ones(len(nodes.q), bool)]
        self.near += [[] for _ in nodes.q]
        return range(len(self.near) - len(nodes.q), len(self.near))

    def remove(self, node: int) -> None:
        for other in self.near[node]:
            self.near[other].remove(node)
        self.near[node], self.alive[node] = [], False

    def degrees(self) -> np.ndarray:
        return np.fromiter(map(len, self.near), int, len(self.near))

    def links(self) -> np.ndarray:
        pairs = [(a, b) for a, others in enumerate(self.near) for b in others if a < b]
        return np.array(pairs, int).reshape(-1, 2)

    def width(self, node: int | np.ndarray) -> np.ndarray:
        """The radius in voxels."""
        return self.nodes.radius[node] / self.spacing.min()

    def follow(self, start: int, first: int, limit: float = math.inf) -> list[int]:
        """The nodes from `start` through `first` to the next junction or end, `limit` at most."""
        path = [start, first]
        while len(others := self.near[path[-1]]) == 2 and path[-1] != start and len(path) < limit:
            path.append(others[others[0] == path[-2]])
        return path

    def length(self, path: list[int]) -> float:
        """In voxels."""
        steps = np.diff(self.nodes.position[path], axis=0)
        return float(np.sqrt((steps * steps).sum(1)).sum())

    def around(self, start: int, hops: int) -> Iterator[int]:
        """The nodes within so many links, nearest first."""
        seen, front = {start}, [start]
        yield start
        for _ in range(hops):
            front = [b for a in front for b in self.near[a] if b not in seen]
            seen.update(front)
            yield from front
