"""Link and shape a tiled scan in blocks of a few tiles, each of which is one worker's task."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from torch import Tensor

from curvnet.graph.graph import Graph
from curvnet.graph.topology.grouping import Points
from curvnet.graph.topology.paths import LONGEST_FADE
from curvnet.graph.topology.seams import joined, own_part
from curvnet.graph.topology.surroundings import Support
from curvnet.io.source import Stored
from curvnet.kernels.blocks import Box, corners_of, size_of, whole_of, widened, within
from curvnet.pipeline.opening.images import Image
from curvnet.pipeline.solved import Linkable
from curvnet.pipeline.tiles.sites import TileSites, as_points
from curvnet.pipeline.tiles.solved import SolvedTiles
from curvnet.pipeline.tiles.workers import Arrays, connected

# A block is halved while it has more sites than this, or more voxels than this. That does
# not depend on the workers, and so neither does the result.
MOST_SITES, MOST_VOXELS = 1 << 18, 40_000_000
# A block's margin holds the longest link and this many of the thickest radii.
MARGIN_IN_RADII = 2.0

Trace = Callable[[Linkable], Graph]


@dataclass(frozen=True, eq=False)
class SolvedBlock(Linkable):
    """What linking needs of a scan, in a `box` around the `core`. Positions stay the scan's."""

    image: Image
    core: Box
    box: Box
    listed: Arrays
    inside: Stored | None
    steps: tuple[float, ...]

    @property
    def spacing(self) -> tuple[float, ...]:
        return self.steps

    @property
    def held(self) -> Box:
        return self.box

    @cached_property
    def _pixels(self) -> Tensor:
        return self.image.read(self.box)

    def read(self, box: Box) -> Tensor:
        return self._pixels[:, :, *within(box, self.box)]

    def sites(self, threshold: float, box: Box | None = None) -> Points:
        return as_points(self.listed, threshold)

    def body(self) -> Stored | None:
        return self.inside

    def support(self, threshold: float) -> Support:
        return super().support(threshold)._replace(owner=self._holds)

    def _holds(self, positions: np.ndarray) -> np.ndarray:
        voxels = np.floor(positions + 0.5).clip(0, np.array(self.image.shape) - 1)
        start, stop = corners_of(self.core)
        return ((voxels >= start) & (voxels < stop)).all(1).astype(int)


def traced_in_blocks(solved: SolvedTiles, trace: Trace, max_gap: float) -> Graph:
    """`trace` runs on the workers. This process holds only the finished curves."""
    whole = whole_of(solved.image.shape)
    cores = list(_blocks(solved.listed, whole)) or [solved.tiles[0].core]
    parts: dict[int, Arrays] = {}
    with connected(solved.scheduler) as client:
        tasks = _Tasks(solved, cores, trace, max_gap, is_sent=client is not None)
        threads = min(solved.workers.threads, len(cores))
        replace(solved.workers, client=client, threads=threads, tasks_per_release=1).run(
            "link", tasks, parts.__setitem__
        )
    return joined([parts.pop(number) for number in range(len(cores))], solved.spacing)


def _blocks(sites: TileSites, box: Box) -> Iterator[Box]:
    """Halve a box across its longest side, along the tiles' own seams. Empty ones are left out."""
    tiles = sites.tiles_in(box)
    starts, counts = sites.cores[tiles, 0], sites.counts[tiles]
    is_small = counts.sum() <= MOST_SITES and math.prod(size_of(box)) <= MOST_VOXELS
    if not (is_reached := sites.reach(box)) or is_small or len(tiles) == 1:
        yield from [box] if is_reached else ()
        return
    axis = np.ptp(starts, axis=0).argmax()
    seams, span = np.unique(starts[:, axis]), box[axis]
    seam = int(seams[len(seams) // 2])
    for half in (slice(span.start, seam), slice(seam, span.stop)):
        yield from _blocks(sites, (*box[:axis], half, *box[axis + 1 :]))


@dataclass(frozen=True)
class _Tasks(Mapping[int, Callable[[], Arrays]]):
    """A block's sites are gathered only when its turn comes."""

    solved: SolvedTiles
    cores: list[Box]
    trace: Trace
    max_gap: float
    is_sent: bool

    def __len__(self) -> int:
        return len(self.cores)

    def __iter__(self) -> Iterator[int]:
        return iter(range(len(self.cores)))

    def __getitem__(self, number: int) -> Callable[[], Arrays]:
        solved, core, pixel = self.solved, self.cores[number], min(self.solved.spacing)

        def around(length: float) -> Box:
            margins = [math.ceil(length * pixel / step) + 4 for step in solved.spacing]
            return widened(core, margins, solved.image.shape)

        reach = LONGEST_FADE + self.max_gap
        thickest = solved.listed.thickest[solved.listed.tiles_in(around(reach))].max() / pixel
        box = around(reach + MARGIN_IN_RADII * thickest)
        image, region = solved.image, solved.scan.region
        if self.is_sent:
            image, region = image.only(box), region and region.only(box)
        scan, listed = (
            replace(solved.scan, image=image, region=region, known=None),
            solved.listed.in_box(box),
        )
        body = solved.inside and solved.inside.only(box)
        block = SolvedBlock(scan, solved.detector, image, core, box, listed, body, solved.spacing)
        return partial(_finished, self.trace, block)


def _finished(trace: Trace, block: SolvedBlock) -> Arrays:
    return own_part(trace(replace(block)))  # The copy does not outlive the task with its pixels.
