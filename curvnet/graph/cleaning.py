"""Prune spurs and specks, and make each fork one junction in the right place."""

import itertools
import math

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from curvnet.graph.grouping import Points, normalised
from curvnet.graph.network import Network

# A link counts in full toward a piece's length from this logit of q on, and never under a fifth.
CERTAIN_LOGIT = 6.0
# In voxels: forks closer than this are one, and a branch's line is fitted to so many nodes.
MERGE = 2.0
FIT = 4
# A tip has faded where its q is below this share of the best nearby.
FADED = 0.7
# In voxels.
LONGEST_LINK = 8.0


def prune_spurs(network: Network, shortest: float) -> None:
    """Remove twigs that hardly leave the curve they sit on, shortest first."""
    spurs = []
    for end in np.flatnonzero(network.degrees() == 1).tolist():
        path = network.follow(end, network.near[end][0], 4 * shortest + 30)
        if len(network.near[path[-1]]) > 2:
            length = network.length(path)
            if length < shortest + 0.8 * network.width(path[-1]):
                spurs.append((length, path))
    for _, path in sorted(spurs):
        # Of a forked tip, one prong stays as the curve's end.
        if len(network.near[path[-1]]) > 2:
            for node in path[:-1]:
                network.remove(node)


def trim_tips(network: Network) -> None:
    """Cut back the ends that fade out. Noise readily carries a curve on beyond its tip."""
    q = network.nodes.q
    for end in np.flatnonzero(network.degrees() == 1).tolist():
        if network.near[end]:
            path = network.follow(end, network.near[end][0], 12)
            for node in path[: np.argmax(q[path] >= FADED * q[path].max())]:
                network.remove(node)


def prune_enclosed(network: Network) -> None:
    """Remove the loose-ended curves that run inside a thick vessel, beside its axis."""
    nodes, degree = network.nodes, network.degrees()
    thick = np.flatnonzero((degree > 0) & (network.width(np.arange(len(degree))) > 1.5))
    if not len(thick):
        return
    twigs = [
        network.follow(end, network.near[end][0]) for end in np.flatnonzero(degree == 1).tolist()
    ]
    # Only an inner branch or a longer twig can enclose a twig, so that of two twins one stays.
    rank = np.full(len(degree), len(twigs))
    twigs.sort(key=len)
    for k, path in enumerate(twigs):
        rank[path if degree[path[-1]] == 1 else path[:-1]] = k
    loose, place = np.flatnonzero(rank < len(twigs)), nodes.position * network.spacing
    found = KDTree(place[loose]).query_ball_point(place[thick], 0.9 * nodes.radius[thick])
    inner = loose[np.concatenate(found).astype(int)]
    enclosed = np.zeros(len(degree), bool)
    enclosed[inner[np.repeat(rank[thick], [len(x) for x in found]) > rank[inner]]] = True
    for path in twigs:
        forks = len(network.near[path[-1]]) > 2
        if (forks or degree[path[-1]] == 1) and enclosed[path[:-1]].mean() > 0.8:
            for node in path[:-1] if forks else path:
                network.remove(node)


def drop_specks(network: Network, min_length: float, by_certainty: bool = False) -> None:
    """Remove the pieces that are short for their radius."""
    nodes, links, count = network.nodes, network.links(), len(network.near)
    matrix = csr_array((np.ones(len(links)), tuple(links.T)), shape=(count, count))
    pieces, piece = connected_components(matrix, directed=False)
    chords = np.diff(nodes.position[links], axis=1)[:, 0]
    q = nodes.q[links].mean(1).clip(0.5, 1 - 1e-6)
    credit = (np.log(q / (1 - q)) / CERTAIN_LOGIT).clip(0.2, 1) if by_certainty else 1.0
    length = np.bincount(piece[links[:, 0]], np.linalg.norm(chords, axis=1) * credit, pieces)
    width = np.bincount(piece, network.width(np.arange(count))) / np.bincount(piece)
    speck = length < min_length * np.sqrt(width.clip(min=1))
    for node in np.flatnonzero(speck[piece] & network.alive).tolist():
        network.remove(node)


def merge_junctions(network: Network) -> None:
    """Two forks that nearly touch are one crossing."""
    position = network.nodes.position
    for junction in np.flatnonzero(network.degrees() > 2).tolist():
        for first in list(network.near[junction]):
            if first not in network.near[junction]:
                continue
            path = network.follow(junction, first, 12)
            other = path[-1]
            # In a plane, lines that cross at a slant share a stretch as long as they are wide.
            limit = MERGE + (2 * network.width(junction) if position.shape[1] == 2 else 0)
            if other == junction or len(network.near[other]) < 3 or network.length(path) > limit:
                continue
            position[junction] = (position[junction] + position[other]) / 2
            for beyond in network.near[other]:
                network.link(junction, beyond)
            for node in path[1:]:
                network.remove(node)


def place_junctions(network: Network) -> None:
    """Move each junction to where its branches point.

    Inside a junction the image is a blob, and the nodes there are drawn toward its middle. So a
    line is fitted to each branch further out, and the nodes inside give way to straight links.
    """
    position = network.nodes.position
    identity = np.eye(position.shape[1])
    for junction in np.flatnonzero(network.degrees() > 2).tolist():
        centre = position[junction].copy()
        zone = (1 + float(network.width(junction))) / 2
        matrix, pull, arms = 0.05 * identity, np.zeros_like(centre), []
        for first in network.near[junction]:
            path = network.follow(junction, first, 3 * zone + 2 * FIT)
            path = path[1:] if len(network.near[path[-1]]) < 3 else path[1:-1]
            offsets = position[path] - centre
            skip = min(
                int(np.count_nonzero((offsets * offsets).sum(1) < zone * zone)), len(path) - 2
            )
            if skip < 0:
                continue
            fitted = offsets[skip : skip + FIT]
            along = fitted[-1] - fitted[0]
            along /= max(math.hypot(*along), 1e-12)
            across = (identity - along[:, None] * along) * (len(fitted) / FIT) ** 2
            matrix, pull = matrix + across, pull + across @ fitted.sum(0) / len(fitted)
            arms.append((path, skip, along))
        shift = np.linalg.solve(matrix, pull)
        shift *= min(1.0, (zone + 2) / max(float(np.linalg.norm(shift)), 1e-9))
        position[junction] = centre + shift
        for path, skip, along in arms:
            # A node that the junction has moved past would make the branch double back.
            while (
                skip < len(path) - 1 and (position[path[skip]] - position[junction]) @ along < 0.5
            ):
                skip += 1
            if skip and network.alive[path].all() and path[skip] not in network.near[junction]:
                for node in path[:skip]:
                    network.remove(node)
                network.link(junction, path[skip])


def divide_links(network: Network) -> None:
    """Put nodes on the long links that lead from a thick vessel's wall to its axis.

    They get the thinner end's radius. One link would make the branch a cone as wide as the trunk.
    """
    nodes, links = network.nodes, network.links()
    chords = np.diff(nodes.position[links], axis=1)[:, 0]
    counts = np.ceil(np.linalg.norm(chords, axis=1) / LONGEST_LINK).astype(int).clip(min=1) - 1
    link, firsts = np.repeat(np.arange(len(links)), counts), counts.cumsum() - counts
    share = (np.arange(len(link)) - firsts[link] + 1) / (counts[link] + 1)
    position = nodes.position[links[link, 0]] + share[:, None] * chords[link]
    q, radius = (x[links[link]].min(1) for x in (nodes.q, nodes.radius))
    added = network.add(Points(position, normalised(chords[link]), q, radius))
    for k in np.flatnonzero(counts):
        a, b = links[k].tolist()
        network.near[a].remove(b)
        network.near[b].remove(a)
        for pair in itertools.pairwise([a, *added[firsts[k] : firsts[k] + counts[k]], b]):
            network.link(*pair)
