"""Run the network on a volume only where a vessel is possible.

The volume is cut into small cubes, the bricks. A cheap look marks those near anything that could be
a line. The network runs on them as a batch, and each convolution reads a brick's neighbours.

The look sees only parts of a curve that is barely above the noise, and in a lone brick the network
cannot tell one from noise. So wherever it finds what the look did not plainly show, it searches
again with all that lies around. If that is a faint curve, there may be more, and the whole volume
must be searched.

The constants were chosen on drawn fibres in white noise. experiments/faint_fibres.py tries others.
"""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import conv3d, pad

from curvnet.fields import Evidence
from curvnet.frontends.filters.resizing import shrunk
from curvnet.frontends.pyramid import RULED_OUT
from curvnet.frontends.shipped.convolving import ByKernel, Convolve
from curvnet.kernels import buffers
from curvnet.kernels.convolution import GROUND, RowGrid, convolved
from curvnet.kernels.loops import in_threads, loop
from curvnet.kernels.windows import largest_within, mean_within

# The least side of a brick, in voxels.
BRICK = 8
# Bricks pay in a volume of at least this many voxels, and up to this share of it.
FEWEST_VOXELS, LARGEST_SHARE = 1 << 18, 0.5
# The look sees the volume after these blurs, in cells of 2³ voxels. A line is this many cells long.
LOOK_BLURS, LINE_CELLS = (1.0, 2.5, 5.0), 5
# In units of a line's least contrast: a cell adds at most the first of these, so that a bright
# vessel does not mark all that lies around it. From the second on it is plain by itself, and from
# the third on by its narrow contrast, between the first two blurs.
MOST_OF_CELL, PLAIN_CELL, PLAIN_NARROW = 2.2, 5.0, 4.0
# A thick vessel has at least the first of these as its wide contrast, between the last two blurs.
# Its narrow one, less the second for noise, is at most the third times that. A disc of radius 2.5
# has 2 times, one of 2 has 3, and a thin line 6.6.
FAINTEST_THICK, NARROW_NOISE, THIN_RATIO, THICK_RADIUS = 0.4, 1.0, 3.5, 2.0
# Away from plain cells, −λ is added up within 3³ bricks. From the first of these on, the bricks
# around get a second search. From the second on a faint curve is there, for noise gives less.
DOUBTFUL, FAINT_CURVE = 12.0, 150.0
# The second search takes in this many bricks on every side. Its outermost serve as context.
AROUND_DOUBT = 3
# The network sees curves in noise within this many cells of the border, so those count as plain.
RIM_CELLS = 4
# The first layer takes this many bricks at a time, which stay in the cache.
AT_ONCE = 32
# The values outside the bricks.
_ELSEWHERE = {"unary": RULED_OUT, "scale": 1.0, "body": -RULED_OUT, "direction": 0.0, "anchor": 0.0}


class Look(NamedTuple):
    """Masks of the cells that lie near a possible vessel, and near a plain one.

    Vessels that are thinner than `least_radius` were not looked for.
    """

    possible: Tensor
    plain: Tensor
    least_radius: float


def cheap_look(blurs: Mapping[float, Tensor], faintest: Tensor, only_thick: bool) -> Look:
    """Look for lines of at least this mean contrast, in the `LOOK_BLURS` of ``(1, Z, H, W)``."""
    sharp, soft, ground = (shrunk(blurs[x][None], (2, 2, 2)) / faintest for x in LOOK_BLURS)
    # Beside a bright vessel the ground is too high, but the narrower contrast still shows a line.
    narrow, cells = sharp - soft, sharp - ground
    possible = plain = (cells > PLAIN_CELL) | (narrow > PLAIN_NARROW)
    if only_thick:
        wide, narrow = soft - ground, largest_within(narrow, 3) - NARROW_NOISE
        possible = (wide > FAINTEST_THICK) & (narrow < THIN_RATIO * wide)
    else:
        possible = possible | (cells > 1) & (_best_line(cells[0, 0]) > LINE_CELLS)
    plain = largest_within(plain.byte(), 5)[0, 0]
    for axis in (a for a, size in enumerate(plain.shape) if size >= 8 * RIM_CELLS):
        plain.movedim(axis, 0)[:RIM_CELLS] = plain.movedim(axis, 0)[-RIM_CELLS:] = 1
    return Look(largest_within(possible.byte(), 3)[0, 0], plain, THICK_RADIUS * only_thick)


def _best_line(cells: Tensor) -> Tensor:
    """The largest sum along a line through each cell, in any of 13 directions."""
    reach, best = LINE_CELLS // 2, torch.zeros_like(cells)
    limited = pad(cells.clamp(-MOST_OF_CELL, MOST_OF_CELL), [reach] * 6)
    for way in itertools.islice(itertools.product((-1, 0, 1), repeat=3), 13):
        corners = ([reach + k * x for x in way] for k in range(-reach, reach + 1))
        boxes = (map(slice, x, np.add(x, cells.shape)) for x in corners)
        first, second, *rest = (limited[*box] for box in boxes)
        torch.maximum(best, reduce(Tensor.add_, rest, first + second), out=best)
    return best


def in_bricks(
    network: Callable[[Tensor, Convolve], Evidence],
    inputs: Sequence[Tensor],
    look: Look,
    stride: int,
) -> Evidence | None:
    """The network's evidence, or None if the whole volume must be searched.

    Each of the `inputs` is one channel, shape ``(1, Z, H, W)``.
    """
    side, shape = max(BRICK, stride), inputs[0].shape[1:]
    chosen = shrunk(look.possible[None, None].float(), [side // 2] * 3)[0, 0] > 0
    chosen[0, 0, 0] = True  # A batch must not be empty.
    searched, settled, renewed = (torch.zeros_like(chosen) for _ in range(3))
    sums, fields = torch.zeros(chosen.shape), {}
    while (searched | chosen).float().mean() <= LARGEST_SHARE:
        bricks, kept = Bricks(chosen.numpy(), shape, side), chosen & (renewed | ~searched)
        found = network(bricks.cut([x[0] for x in inputs], side, 1), bricks)
        assert found.scale is not None
        likely = (-found.unary).relu() * (found.scale > look.least_radius)
        unexpected = shrunk(likely, (2, 2, 2)) * bricks.cut([1.0 - look.plain], side // 2, 0)
        sums[kept], searched = 8 * unexpected.flatten(1).sum(1)[kept[chosen]], searched | chosen
        nearby = 27 * mean_within(sums[None, None], 3)[0, 0]
        if nearby.max() > FAINT_CURVE:
            break
        for name, elsewhere in _ELSEWHERE.items():
            if name not in fields:
                size = 1, getattr(found, name).shape[1], *shape
                fresh = np.full(size, elsewhere, "f4") if elsewhere else np.zeros(size, "f4")
                fields[name] = torch.from_numpy(fresh)
            bricks.paste(
                getattr(found, name).numpy(), kept[chosen].numpy(), fields[name][0].numpy()
            )
        if not (doubtful := (nearby > DOUBTFUL) & (sums > DOUBTFUL / 4) & ~settled).any():
            return Evidence(**fields)  # type: ignore[arg-type]
        near, renewed, chosen = (
            largest_within(doubtful[None, None], 2 * (AROUND_DOUBT - k) + 1)[0, 0]
            for k in (2, 1, 0)
        )
        settled |= near
    return None


class Bricks(ByKernel):
    """The bricks that a mask chooses of a volume of this shape. Their features are a batch."""

    def __init__(self, chosen: np.ndarray, shape: Sequence[int], side: int) -> None:
        super().__init__()
        self._index, self._shape, self._side = np.argwhere(chosen).copy(), shape, side
        self._beyond: dict[RowGrid, Tensor] = {}

    def cut(self, grids: Sequence[Tensor], side: int, rim: int) -> Tensor:
        """The bricks of grids on which they have this side, each with a rim, as channels."""
        count, size = len(self._index), side + 2 * rim
        bricks = buffers.empty((count, size, size, size, len(grids)), torch.float32)
        values = tuple(x.contiguous().numpy() for x in grids)
        in_threads(_cut, count, size**3, values, self._index * side - rim, bricks.numpy())
        return bricks.movedim(-1, 1)

    def paste(self, bricks: np.ndarray, wanted: np.ndarray, grid: np.ndarray) -> None:
        """Write the `wanted` ones of ``(N, C, *size)`` into ``(C, Z, H, W)``."""
        places = np.c_[self._index * bricks.shape[-1], : len(bricks)][wanted]
        in_threads(_paste, len(places), bricks[0].size, bricks, places, grid)

    def __call__(self, layer: Any, x: Tensor, skip: Tensor | None) -> Tensor:
        if x.shape[-1] > self._side:  # The input of the first layer has its rim already.
            size = len(x), *[self._side] * 3, layer.out_channels
            result = buffers.empty(size, x.dtype).movedim(-1, 1)
            for some, part in zip(x.split(AT_ONCE), result.split(AT_ONCE), strict=True):
                torch.clamp(conv3d(some, layer.weight, layer.bias), min=0, out=part)
            return result
        rows, (taken, given) = x.movedim(1, -1).flatten(0, 3), self.rows_of(layer, x, skip)
        # This stands in for the bricks that are left out. With the whole median the network finds
        # more in noise than it would, and with 0 less.
        ground = rows[:: len(rows) // 128 | 1].median(0).values / 2 if layer.padding[0] else None
        result = convolved(layer, x, taken, given, skip, ground)
        result.movedim(1, -1).flatten(0, 3).index_fill_(0, self._beyond[given], 0)
        return result

    def laid_out(self, shape: tuple[int, ...]) -> RowGrid:
        numbers, side = np.arange(math.prod(shape), dtype=np.int32), shape[-1]
        grid = np.full([1, *(-(-n * side // self._side) for n in self._shape)], GROUND, np.int32)
        self.paste(numbers.reshape(-1, 1, *shape[1:]), np.ones(shape[0], bool), grid)
        rows, is_beyond = RowGrid(shape, grid, 2 if side < 4 else 4), np.zeros(shape, bool)
        for axis, inside in enumerate((grid.shape[1:] - self._index * side).T, 1):
            np.moveaxis(is_beyond, axis, 1)[np.arange(side) >= inside[:, None]] = True
        self._beyond[rows] = torch.from_numpy(np.flatnonzero(is_beyond))
        return rows


@loop
def _cut(
    start: int, stop: int, grids: tuple[np.ndarray, ...], corners: np.ndarray, bricks: np.ndarray
) -> None:
    (depth, height, width), size = grids[0].shape, bricks.shape[1]
    for n in range(start, stop):
        bricks[n] = 0
        z, y, x = corners[n]
        for c in range(len(grids)):
            grid = grids[c]
            for i in range(max(0, -z), min(size, depth - z)):
                for j in range(max(0, -y), min(size, height - y)):
                    for k in range(max(0, -x), min(size, width - x)):
                        bricks[n, i, j, np.uint64(k), c] = grid[z + i, y + j, np.uint64(x + k)]


@loop
def _paste(start: int, stop: int, bricks: np.ndarray, places: np.ndarray, grid: np.ndarray) -> None:
    (channels, depth, height, width), size = grid.shape, bricks.shape[-1]
    for c in range(channels):
        for row in range(start, stop):
            z, y, x, n = places[row]
            for i in range(min(size, depth - z)):
                for j in range(min(size, height - y)):
                    for k in range(np.uint64(min(size, width - x))):
                        grid[c, z + i, y + j, np.uint64(x) + k] = bricks[n, c, i, j, k]
