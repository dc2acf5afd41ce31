"""Which points are joined by links, at all or nearby."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import connected_components

from curvnet.kernels.loops import loop


def adjacency(links: np.ndarray, count: int, weights: np.ndarray | None = None) -> csr_array:
    """The links as a sparse matrix, with one entry for each, in the direction that it is given."""
    weights = np.ones(len(links)) if weights is None else weights
    matrix = coo_array((weights, tuple(links.T.astype(np.int32))), shape=(count, count))
    matrix.has_canonical_format = True  # Repeated links stay apart, and nothing is sorted.
    return matrix.tocsr()


def pieces_of(links: np.ndarray, count: int) -> np.ndarray:
    """The number of each point's connected piece."""
    return connected_components(adjacency(links, count), directed=False)[1].astype(int)


class Hops(NamedTuple):
    """The links at each point, as lists of half-links that count from 1.

    `tail` holds the point that each half leaves, `last` each point's last half, and `before` the
    half before each.
    """

    tail: np.ndarray
    last: np.ndarray
    before: np.ndarray

    @classmethod
    def of(cls, links: np.ndarray, count: int) -> "Hops":
        hops = cls(
            np.array(links, int).ravel(), np.zeros(count, int), np.zeros(links.size + 1, int)
        )
        _chain(*hops)
        return hops


@loop
def _chain(tail: np.ndarray, last: np.ndarray, before: np.ndarray) -> None:
    for half in range(len(tail)):
        before[half + 1], last[tail[half]] = last[tail[half]], half + 1


def within_hops(links: np.ndarray, count: int, pairs: np.ndarray, hops: np.ndarray) -> np.ndarray:
    """Whether a path of at most `hops` links joins the two points of each pair."""
    asked = np.column_stack([pairs, hops]).astype(int, order="C")
    return _each_within(Hops.of(links, count), asked) if len(pairs) else np.zeros(0, bool)


@loop
def _each_within(hops: Hops, asked: np.ndarray) -> np.ndarray:
    marks, found = np.zeros((2, len(hops.last)), np.int64), np.empty(len(asked), np.bool_)
    for k in range(len(asked)):
        found[k] = is_within(hops, asked[k, 0], asked[k, 1], asked[k, 2], marks)
    return found


@loop
def is_within(hops: Hops, one: int, other: int, most: int, marks: np.ndarray) -> bool:
    """A search breadth first. Row 0 of `marks` is 0 before and after it, and row 1 is its queue."""
    tail, last, before = hops
    marks[1, 0], marks[0, one], done, size = one, 1, 0, 1
    for _ in range(most):
        if done == size or marks[0, other]:
            break
        for k in range(done, size):
            done, half = k + 1, last[marks[1, k]]
            while half:
                point = tail[(half - 1) ^ 1]
                if not marks[0, point]:
                    marks[0, point], marks[1, size] = 1, point
                    size += 1
                half = before[half]
    is_found = marks[0, other] > 0
    for k in range(size):
        marks[0, marks[1, k]] = 0
    return is_found
