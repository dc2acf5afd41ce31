"""Run the network on a volume only where a vessel is possible.

The volume is cut into small cubes, the bricks. A cheap look marks those near anything that could be
a line. The network runs on them as a batch, and before each convolution a brick gets a rim from its
neighbours. The look sees only parts of a curve that is barely above the noise. So if the network
finds such a curve, the result is dropped, and the whole volume must be searched.

The constants were chosen on drawn fibres in white noise. experiments/faint_fibres.py tries others.
"""

import itertools
from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import conv3d, pad

from curvnet.fields import Evidence
from curvnet.frontends.pyramid import RULED_OUT, shrunk
from curvnet.kernels import buffers, winograd
from curvnet.kernels.windows import largest_within, mean_within

Convolve = Callable[[Any, Tensor, Tensor | None], Tensor]
"""Gives ``relu(layer(x) + skip)`` from those three."""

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
# Away from plain cells, a curve is there if −λ adds up to this within 3³ bricks. Noise gives less.
FAINT_CURVE = 95.0
# The network sees curves in noise within this many cells of the border, so those count as plain.
RIM_CELLS = 4
# The values outside the bricks, and the channels that they fill.
_ELSEWHERE = {
    "unary": (RULED_OUT, 1),
    "scale": (1, 1),
    "body": (-RULED_OUT, 1),
    "direction": (0, 3),
    "anchor": (0, 3),
}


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
    if chosen.float().mean() > LARGEST_SHARE:
        return None
    chosen[0, 0, 0] = True  # A batch must not be empty.
    bricks = Bricks(chosen, shape, side)
    found = network(
        torch.stack([bricks.cut(x[0], side, 1) for x in inputs], -1).movedim(-1, 1),
        bricks.convolved,
    )
    assert found.scale is not None
    likely = (-found.unary).relu() * (found.scale > look.least_radius)
    unexpected = shrunk(likely, (2, 2, 2))[:, 0] * (1 - bricks.cut(look.plain, side // 2, 0))
    sums = torch.zeros(chosen.shape).index_put_(bricks.index, 8 * unexpected.sum((1, 2, 3)).float())
    if 27 * mean_within(sums[None, None], 3).max() > FAINT_CURVE:
        return None
    fields = {}
    for name, (value, channels) in _ELSEWHERE.items():
        grid = buffers.empty((channels, *(side * n for n in chosen.shape)), found.unary.dtype)
        _as_bricks(grid.fill_(value).movedim(0, -1), side, 0)[bricks.index] = getattr(found, name)
        fields[name] = grid[None, :, *map(slice, shape)]
    return Evidence(**fields)  # type: ignore[arg-type]


class Bricks:
    """The bricks that a mask chooses of a volume of this shape. Their features are a batch."""

    def __init__(self, chosen: Tensor, shape: Sequence[int], side: int) -> None:
        self.index, self._counts = chosen.nonzero(as_tuple=True), chosen.shape
        self._shape, self._side = shape, side
        self._patches: dict[int, winograd.Patches] = {}

    def cut(self, grid: Tensor, side: int, rim: int) -> Tensor:
        """The bricks of a grid on which they have this side, each with a rim."""
        sizes = zip(self._counts, grid.shape, strict=True)
        ends = [x for count, size in sizes for x in (rim + count * side - size, rim)]
        return _as_bricks(pad(grid, ends[::-1]), side, rim)[self.index]

    def convolved(self, layer: Any, x: Tensor, skip: Tensor | None) -> Tensor:
        """The input of the first layer has its rim already."""
        if (side := x.shape[-1]) > self._side:
            return conv3d(x, layer.weight, layer.bias).relu_()
        for axis, (index, count) in enumerate(zip(self.index, self._counts, strict=True)):
            # What lies beyond the volume is 0, as in a convolution's own padding.
            if (inside := -(-self._shape[axis] * side // self._side) - (count - 1) * side) < side:
                x.movedim(2 + axis, 1)[index == count - 1, inside:] = 0
        if not any(layer.padding):
            return layer(x).relu_()
        rows = x.movedim(1, -1).flatten(0, 3)
        # This stands in for the bricks that are left out. With the whole median the network finds
        # more in noise than it would, and with 0 less.
        ground = rows[:: len(rows) // 128 | 1].median(0).values / 2
        if side not in self._patches:
            grid = torch.full([side * n for n in self._counts], winograd.GROUND, dtype=torch.int32)
            numbers = torch.arange(len(rows), dtype=torch.int32).view(-1, side, side, side)
            _as_bricks(grid, side, 0)[self.index] = numbers
            self._patches[side] = winograd.Patches.of(grid[None], 2 if side < 4 else 4)
        return winograd.convolved(layer, x, self._patches[side], skip, ground)


def _as_bricks(grid: Tensor, side: int, rim: int) -> Tensor:
    """A view of ``(Z, H, W, ...)`` as bricks with their rims, ``(z, h, w, ..., *size)``."""
    for axis in range(3):
        grid = grid.unfold(axis, side + 2 * rim, side)
    return grid
