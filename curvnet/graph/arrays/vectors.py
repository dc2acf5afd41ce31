"""Arithmetic on rows of vectors, and on groups of rows."""

import numpy as np


def row_dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Dot products along the last axis. NumPy's own sums are slow along an axis this short."""
    total = a[..., 0] * b[..., 0]
    for axis in range(1, a.shape[-1]):
        total += a[..., axis] * b[..., axis]
    return total


def norm(vectors: np.ndarray) -> np.ndarray:
    return np.sqrt(row_dot(vectors, vectors))


def normalised(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.maximum(norm(vectors), 1e-12)[..., None]


def expand_counts(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All pairs (i, k) with k < counts[i]. For [2, 1], i is [0, 0, 1] and k is [0, 1, 0]."""
    i = np.repeat(np.arange(len(counts)), counts)
    return i, np.arange(len(i)) - (counts.cumsum() - counts)[i]


def pairs_in_groups(group: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All pairs of indices a < b at which the sorted array `group` holds the same value."""
    a, rank = expand_counts(group.searchsorted(group, "right") - np.arange(len(group)) - 1)
    return a, a + 1 + rank


def rank_in_group(group: np.ndarray, key: np.ndarray) -> np.ndarray:
    """Each element's rank within its group, from 0 for the one with the lowest `key`."""
    order, rank = np.lexsort((key, group)), np.empty(len(group), int)
    rank[order] = np.arange(len(group)) - group[order].searchsorted(group[order])
    return rank
