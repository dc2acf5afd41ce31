"""Thin a set of voxels to curves with the same pieces and loops, from the outside in.

A voxel's *depth* is its distance to the background. Voxels touch at faces, edges and corners. The 3
× 3 × 3 block around a voxel is held as a *code*, a number with one bit for each of the 27 voxels,
with x running fastest.
"""

import itertools
from typing import NamedTuple

import numpy as np

from curvnet.graph.arrays.vectors import norm, pairs_in_groups

STEPS = np.array(list(itertools.product((-1, 0, 1), repeat=3)))
CENTRE = 13
# Voxels are removed in layers of this thickness, in units of the finest spacing.
DEPTH_STEP = 0.5
# A curve may end at a voxel if the depth rises with a slope of less than this toward every
# neighbour. The slope is 0.71 at the corner of a square and 1 at a tube's round end, so neither
# grows a branch. With a limit below DEPTH_STEP, a whole tube could be thinned away.
STEEPEST_END = 0.5
VOXELS_AT_ONCE = 1 << 16


def _bits(chosen: np.ndarray) -> np.uint32:
    return np.uint32(sum(1 << int(k) for k in np.flatnonzero(chosen)))


FACES, FACES_AND_EDGES = _bits(abs(STEPS).sum(1) == 1), _bits(np.isin(abs(STEPS).sum(1), (1, 2)))
# For each axis: by how many bits a step along it shifts a code, and the bits that stay within the
# block after a step up, and after a step down.
SHIFTS = [(3 ** (2 - a), _bits(STEPS[:, a] < 1), _bits(STEPS[:, a] > -1)) for a in range(3)]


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


def may_end(depth: np.ndarray, index: np.ndarray, stretch: np.ndarray) -> np.ndarray:
    """Whether a curve may end at each of these indices ``(N, 3)``: on a ridge of the depths."""
    padded = np.pad(depth, 1)
    strides = np.array(padded.strides) // padded.itemsize
    flat, at = padded.ravel(), (index + 1) @ strides
    limit = np.full(len(index), -np.inf, np.float32)
    for step in STEPS[abs(STEPS[:, 0]) < len(depth)]:
        rise = np.float32(STEEPEST_END * norm(step * stretch))
        np.maximum(limit, flat[at + step @ strides] - rise, out=limit)
    return flat[at] >= limit


def thinned(voxels: Voxels, strides: np.ndarray, frozen: np.ndarray | None = None) -> np.ndarray:
    """A mask of the voxels that thinning leaves. Their keys must be sorted.

    The `frozen` voxels are never removed.
    """
    keys, count = voxels.keys, len(voxels.keys)
    offsets, code = STEPS @ strides, np.zeros(count, np.uint32)
    for start in range(0, count, VOXELS_AT_ONCE):
        part = np.arange(start, min(count, start + VOXELS_AT_ONCE))
        for bit, other in enumerate(_neighbours(keys, part, offsets)):
            code[part] |= (other >= 0).astype(np.uint32) << bit
    code &= ~np.uint32(1 << CENTRE)
    # Two voxels whose z, y and x are odd or even alike never touch. So they can be removed at the
    # same time, without changing each other's neighbours.
    parity = sum((keys // stride & 1) << axis for axis, stride in enumerate(strides))
    level = np.ceil(voxels.order / DEPTH_STEP)
    level = level if frozen is None else np.where(frozen, np.inf, level)
    alive, is_waiting, order = np.ones(count, bool), np.zeros(count, bool), level.argsort()
    for waiting in np.split(order, np.flatnonzero(level[order][1:] > level[order][:-1]) + 1):
        if not len(waiting) or (now := level[waiting[0]]) == np.inf:
            break
        is_waiting[waiting] = True
        for turn in itertools.cycle((0, 7, 3, 4, 5, 2, 6, 1)):
            if not len(waiting):
                break
            is_due = parity[waiting] == turn  # type: ignore[index]
            due, waiting = np.sort(waiting[is_due]), waiting[~is_due]
            is_waiting[due] = False
            is_end = voxels.may_end[due] & (code[due] & (code[due] - np.uint32(1)) == 0)
            if not len(gone := due[is_simple(code[due]) & ~is_end]):
                continue
            alive[gone], around = False, _neighbours(keys, gone, offsets)
            for bit, other in enumerate(around):
                code[other[other >= 0]] &= ~np.uint32(1 << 26 - bit)
            touched = around[around >= 0]
            touched = np.unique(
                touched[alive[touched] & ~is_waiting[touched] & (level[touched] <= now)]
            )
            is_waiting[touched], waiting = True, np.r_[waiting, touched]
    return alive


def is_simple(code: np.ndarray) -> np.ndarray:
    """Whether removing the voxel with each code changes no piece, loop or cavity.

    That holds if its neighbours form one piece, and the background at its faces does too.
    """
    background = ~code & FACES_AND_EDGES
    faces = background & FACES
    is_open = _flood_fill(faces, background, corners=False) & faces == faces
    return is_one_piece(code) & (faces > 0) & is_open


def is_one_piece(code: np.ndarray) -> np.ndarray:
    """Whether the voxel with each code has neighbours, which all hang together without it."""
    return (code > 0) & (_flood_fill(code, code, corners=True) == code)


def _flood_fill(seeds: np.ndarray, within: np.ndarray, corners: bool) -> np.ndarray:
    """The connected part of the bits `within` that holds the lowest bit of `seeds`."""
    piece = seeds & (~seeds + np.uint32(1))
    while True:
        grown = piece
        for shift, up, down in SHIFTS:
            source = grown if corners else piece
            grown = grown | (source & up) << shift | (source & down) >> shift
        if ((grown := grown & within) == piece).all():
            return piece
        piece = grown


def _neighbours(keys: np.ndarray, which: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """The indices in `keys` of the 27 voxels around each of these, or −1, shape ``(27, N)``."""
    wanted, found = keys[which] + offsets[:, None], np.empty((27, len(which)), int)
    at = keys.searchsorted(wanted[::3])
    for x in range(3):
        is_there = keys[at.clip(max=len(keys) - 1)] == wanted[x::3]
        found[x::3], at = np.where(is_there, at, -1), at + is_there
    return found


def links_of(keys: np.ndarray, strides: np.ndarray) -> np.ndarray:
    """Link touching voxels, so that the graph has one cycle for each real loop and no others.

    Three voxels that all touch form a triangle, which encloses no hole. So each triangle loses its
    longest link. Triangles can share links, so Gaussian elimination modulo 2 finds those that are
    independent, and only they lose one.
    """
    offsets, found = STEPS @ strides, [np.zeros((0, 3), int)]
    for start in range(0, len(keys), VOXELS_AT_ONCE):
        part = np.arange(start, min(len(keys), start + VOXELS_AT_ONCE))
        later = _neighbours(keys, part, offsets)[CENTRE + 1 :].T
        own, step = np.nonzero(later >= 0)
        found.append(np.c_[part[own], later[own, step], abs(STEPS[CENTRE + 1 + step]).sum(1)])
    first, second, length = np.concatenate(found).T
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
