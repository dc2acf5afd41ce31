"""A matching of great weight, in a time that grows in step with the number of elements."""

import numpy as np
from scipy.sparse import csr_array

from curvnet.graph.arrays.nearness import kd_tree

_BLOCK = 1000


def best_pairs(pairs: np.ndarray, gain: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Choose among `pairs` ``(M, 2)`` of elements, with each element in at most one. Gives a mask.

    Each block of nearby elements is a linear program, which also holds the rivals of its pairs.
    Its answer is exact except on odd cycles, where it gives halves, and the greater gain decides.
    """
    from scipy.optimize import LinearConstraint, milp

    chosen, is_free = np.zeros(len(pairs), bool), np.ones(len(positions), bool)
    useful = np.flatnonzero(gain > 0)
    entries = np.ones(2 * len(useful)), (pairs[useful].ravel(), useful.repeat(2))
    pairs_of = csr_array(entries, shape=(len(positions), len(pairs)))
    order = kd_tree(positions).indices
    for block in np.split(order, range(_BLOCK, len(order), _BLOCK)):
        own = np.unique(pairs_of[block].indices)
        near = np.unique(pairs_of[np.unique(pairs[own])].indices)
        near = near[is_free[pairs[near]].all(1)]
        if not len(near):
            continue
        rows = np.unique(pairs[near].ravel(), return_inverse=True)[1]
        once = LinearConstraint(
            csr_array((np.ones(len(rows)), (rows, np.arange(len(rows)) // 2))), ub=1
        )
        share = milp(-gain[near], constraints=once).x
        ranked = near[np.lexsort((-gain[near], -share.round(3)))]
        for k in ranked[np.isin(ranked, own)]:
            if is_free[pairs[k]].all():
                chosen[k], is_free[pairs[k]] = True, False
    return chosen
