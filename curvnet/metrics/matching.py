"""One-to-one matching of labelled pixels with found pixels nearby."""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order, maximum_flow


def match(candidates: np.ndarray, found: int) -> np.ndarray:
    """Pair as many labelled pixels with found ones as possible, preferring short distances.

    BSDS500's scorer solves an assignment problem. We match the nearest pixels first, and then add
    pairs along shortest augmenting paths. That is several times faster and gives as many pairs, so
    recall is the same. Different labellers pick the same found pixel a little less often, so more
    found pixels count as correct. That raises F by about 0.001, or 0.004 on thick lines.

    Args:
        candidates: For each of K offsets, nearest first, and each of L labelled pixels, the index
            of the found pixel there, or -1. Shape ``(K, L)``. No row repeats an index.
        found: The number of found pixels.

    Returns:
        Whether each found pixel is matched, shape ``(found,)``.
    """
    present = candidates >= 0
    # The label that each found pixel is matched to, or -1. A candidate of -1 reads the extra last
    # entry, which always looks taken.
    owner = np.append(np.full(found, -1), 0)
    waiting = np.flatnonzero(present.any(0))
    for row in candidates:
        wanted = row[waiting]
        free = owner[wanted] < 0
        owner[wanted[free]] = waiting[free]
        waiting = waiting[~free]
    matched = owner[:-1] >= 0
    if len(waiting) and not matched.all():
        present = present.T
        starts = np.append(0, present.sum(1).cumsum())
        matched[_augment(starts, candidates.T[present], owner[:-1], waiting)] = True
    return matched


def _augment(
    starts: np.ndarray, neighbours: np.ndarray, owner: np.ndarray, waiting: np.ndarray
) -> np.ndarray:
    """The found pixels that join the matching when it is made as large as possible.

    This is a maximum flow through the residual graph: from a source to the waiting labels, from a
    label to its neighbours, and from a found pixel to its owner or, if it has none, to a sink.
    """
    labels, found = len(starts) - 1, len(owner)
    source, sink = labels + found, labels + found + 1
    heads = np.concatenate([labels + neighbours, np.where(owner < 0, sink, owner), waiting])
    starts = np.concatenate([starts, starts[-1] + 1 + np.arange(found), [len(heads)] * 2])
    arcs = np.ones(len(heads)), heads.astype(np.int32), starts.astype(np.int32)
    residual = csr_array(arcs, shape=(sink + 1, sink + 1))

    # Few nodes lie on any path from source to sink, and the flow is far quicker on those alone.
    ahead = breadth_first_order(residual, source, return_predecessors=False)
    if sink not in ahead:
        return waiting[:0]
    behind = breadth_first_order(residual.T, sink, return_predecessors=False)
    nodes = np.intersect1d(ahead, behind, assume_unique=True)
    last = len(nodes) - 1
    flow = maximum_flow(residual[nodes][:, nodes].astype(np.int32), last - 1, last).flow
    into_sink = slice(flow.indptr[last], None)
    return nodes[flow.indices[into_sink][flow.data[into_sink] < 0]] - labels
