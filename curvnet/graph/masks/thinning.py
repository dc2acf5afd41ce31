"""Thin a set of voxels to curves with the same pieces and loops, from the outside in.

A voxel's *depth* is its distance to the background. Voxels touch at faces, edges and corners. The 3
× 3 × 3 block around a voxel is held as a *code*, a number with one bit for each of the 27 voxels,
with x running fastest.
"""

import itertools
from typing import NamedTuple

import numpy as np

from curvnet.graph.arrays.vectors import pairs_in_groups
from curvnet.kernels.loops import loop

STEPS = np.array(list(itertools.product((-1, 0, 1), repeat=3)))
CENTRE = 13
# Voxels are removed in layers of this thickness, in units of the finest spacing.
DEPTH_STEP = 0.5
# A curve may end at a voxel if the depth rises with a slope of less than this toward every
# neighbour. The slope is 0.71 at the corner of a square and 1 at a tube's round end, so neither
# grows a branch. With a limit below DEPTH_STEP, a whole tube could be thinned away.
STEEPEST_END = 0.5


def _bits(chosen: np.ndarray) -> int:
    return sum(1 << int(k) for k in np.flatnonzero(chosen))


FACES, FACES_AND_EDGES = _bits(abs(STEPS).sum(1) == 1), _bits(np.isin(abs(STEPS).sum(1), (1, 2)))
# For each axis: by how many bits a step along it shifts a code, and the bits that stay within the
# block after a step up, and after a step down.
SHIFTS = tuple((3 ** (2 - a), _bits(STEPS[:, a] < 1), _bits(STEPS[:, a] > -1)) for a in range(3))
# Two voxels whose z, y and x are odd or even alike never touch. These kinds of voxel take turns, so
# that no side is thinned before the others.
TURNS = 0, 7, 3, 4, 5, 2, 6, 1
FROZEN = 0xFFFF


class Voxels(NamedTuple):
    keys: np.ndarray
    """As `Runs` gives them."""
    depth: np.ndarray
    """The distance to the nearest voxel outside."""
    order: np.ndarray
    """The blurred depth, which sets the order of removal."""
    may_end: np.ndarray

    def select(self, which: np.ndarray) -> "Voxels":
        return Voxels(*(field[which] for field in self))


@loop
def may_end(order: np.ndarray, z: int, y: int, x: int, rises: np.ndarray) -> bool:
    """Whether this voxel lies on a ridge of the depths. `rises` is the most for each step."""
    for bit in range(27):
        k, j, i = z + STEPS[bit, 0], y + STEPS[bit, 1], x + STEPS[bit, 2]
        is_inside = 0 <= k < order.shape[0] and 0 <= j < order.shape[1] and 0 <= i < order.shape[2]
        if is_inside and order[z, y, x] < order[k, j, i] - rises[bit]:
            return False
    return True


def thinned(voxels: Voxels, strides: np.ndarray, frozen: np.ndarray | None = None) -> np.ndarray:
    """A mask of the voxels that thinning leaves. Their keys must be sorted.

    The `frozen` voxels are never removed.
    """
    keys, offsets = voxels.keys, STEPS @ strides
    level = np.ceil(voxels.order / DEPTH_STEP).clip(max=FROZEN - 1).astype(np.uint16)
    if frozen is not None:
        level[frozen] = FROZEN
    parity = sum((keys // stride & 1) << axis for axis, stride in enumerate(strides))
    rows, alive = _rows(keys, offsets), np.ones(len(keys), bool)
    order = level.argsort(kind="stable")
    _thin(keys, offsets, rows, level, order, np.asarray(parity, np.uint8), voxels.may_end, alive)
    return alive


@loop
def _rows(keys: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """For each voxel, where in `keys` each of the nine rows of its block would start."""
    rows, at = np.empty((len(keys), 9), np.uint32), np.zeros(9, np.int64)
    for voxel in range(len(keys)):
        for row in range(9):
            while at[row] < len(keys) and keys[at[row]] < keys[voxel] + offsets[3 * row]:
                at[row] += 1
            rows[voxel, row] = at[row]
    return rows


@loop
def _block(
    keys: np.ndarray,
    offsets: np.ndarray,
    rows: np.ndarray,
    alive: np.ndarray,
    voxel: int,
    found: np.ndarray,
) -> int:
    """A voxel's code. The index of the neighbour at each of its bits goes into `found`."""
    code = 0
    for row in range(9):
        first = keys[voxel] + offsets[3 * row]
        for other in range(np.int64(rows[voxel, row]), len(keys)):
            step = keys[other] - first
            if step > 2:
                break
            found[3 * row + step] = other
            code |= np.int64(alive[other]) << 3 * row + step
    return code & ~(1 << CENTRE)


@loop
def _thin(
    keys: np.ndarray,
    offsets: np.ndarray,
    rows: np.ndarray,
    level: np.ndarray,
    order: np.ndarray,
    parity: np.ndarray,
    may_end: np.ndarray,
    alive: np.ndarray,
) -> None:
    """Layer by layer, a voxel is tried once, and again whenever a neighbour has gone."""
    # The voxels that wait for each turn form a list, in which each names the next.
    heads, after = np.full(8, -1, np.int64), np.full(len(keys), -2, np.int64)
    around, taken = np.empty(27, np.int64), 0
    while taken < len(keys) and level[order[taken]] != FROZEN:
        waiting, turn, now = 0, 0, level[order[taken]]
        while taken < len(keys) and level[order[taken]] == now:
            voxel = order[taken]
            after[voxel], heads[parity[voxel]] = heads[parity[voxel]], voxel
            taken, waiting = taken + 1, waiting + 1
        while waiting:
            while heads[TURNS[turn]] >= 0:
                voxel = heads[TURNS[turn]]
                heads[TURNS[turn]], after[voxel], waiting = after[voxel], -2, waiting - 1
                code = _block(keys, offsets, rows, alive, voxel, around)
                if (may_end[voxel] and not code & (code - 1)) or not is_simple(code):
                    continue
                alive[voxel] = False
                for bit in range(27):
                    other = around[bit]
                    if code >> bit & 1 and after[other] == -2 and level[other] <= now:
                        after[other], heads[parity[other]] = heads[parity[other]], other
                        waiting += 1
            turn = (turn + 1) % 8


@loop
def is_simple(code: int) -> bool:
    """Whether removing the voxel with this code changes no piece, loop or cavity.

    That holds if its neighbours form one piece, and the background at its faces does too.
    """
    background = ~code & FACES_AND_EDGES
    faces = background & FACES
    return faces > 0 and is_one_piece(code) and _flood_fill(faces, background, 0) & faces == faces


@loop
def is_one_piece(code: int) -> bool:
    """Whether the voxel with this code has neighbours, which all hang together without it."""
    return code > 0 and _flood_fill(code, code, 1) == code


@loop
def _flood_fill(seeds: int, within: int, corners: int) -> int:
    """The connected part of the bits `within` that holds the lowest bit of `seeds`."""
    piece = seeds & -seeds
    while True:
        grown = piece
        for shift, up, down in SHIFTS:
            source = grown if corners else piece
            grown |= (source & up) << shift | (source & down) >> shift
        if grown & within == piece:
            return piece
        piece = grown & within


def links_of(keys: np.ndarray, strides: np.ndarray) -> np.ndarray:
    """Link touching voxels, so that the graph has one cycle for each real loop and no others.

    Three voxels that all touch form a triangle, which encloses no hole. So each triangle loses its
    longest link. Triangles can share links, so Gaussian elimination modulo 2 finds those that are
    independent, and only they lose one.
    """
    wanted = keys[:, None] + STEPS[CENTRE + 1 :] @ strides
    later = keys.searchsorted(wanted).clip(max=len(keys) - 1)
    first, step = np.nonzero(keys[later] == wanted)
    second, length = later[first, step], abs(STEPS[CENTRE + 1 :]).sum(1)[step]
    names, (a, b) = first * len(keys) + second, pairs_in_groups(first)
    wanted = second[a] * len(keys) + second[b]
    third = names.searchsorted(wanted).clip(max=len(names) - 1)
    order = length.argsort(kind="stable")
    triangles = order.argsort()[np.c_[a, b, third][names[third] == wanted]]
    cycles: dict[int, set[int]] = {}
    for cycle in map(set, triangles[triangles.max(1).argsort()].tolist()):
        while cycle and max(cycle) in cycles:
            cycle ^= cycles[max(cycle)]
        if cycle:
            cycles[max(cycle)] = cycle
    return np.delete(np.c_[first, second], order[list(cycles)], 0)
