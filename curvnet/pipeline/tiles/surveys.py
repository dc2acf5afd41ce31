"""Measure a whole scan's noise, range, variance and percentiles from its tiles.

A survey looks at a sample of the tiles, and a census at all of them.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from curvnet.frontends.statistics.levels import Survey
from curvnet.kernels import blocks
from curvnet.kernels.blocks import whole_of
from curvnet.pipeline.opening.images import Image, Part
from curvnet.pipeline.tiles.overview import Overview
from curvnet.pipeline.tiles.sizing import Tile
from curvnet.pipeline.tiles.store import Store
from curvnet.pipeline.tiles.workers import Arrays, Device, Tasks, Workers, best_device, to_device

# In a scan of up to this many voxels, every tile is surveyed.
FULL_SURVEY_VOXELS = 2**25
# In a larger scan the noise is measured on this share of the tiles, with a least and a greatest
# count. Half as many again, those of the highest contrast, give the strongest response.
SURVEY_SHARE, SURVEY_TILES = 0.08, (8, 128)
# How many values all tiles together give for the noise, and for a percentile.
NOISE_SAMPLES, PERCENTILE_SAMPLES = 2**20, 2**22
SAMPLED_FIELDS = ("samples", "grain", "busy")


@dataclass(frozen=True)
class TiledScan:
    """The `WholeScan` that `Detector.statistics` is given. Results are stored for a resume."""

    image: Image
    tiles: list[Tile]
    overview: Overview
    store: Store
    workers: Workers
    device: Device

    def tasks(self, task: Callable[..., Arrays], numbers: Iterable[int]) -> Tasks:
        """``task(device, part, tile)`` for each of these tiles."""
        chosen = ((n, self.tiles[n]) for n in numbers)
        return {n: partial(task, self.device, Part(self.image, x.padded), x) for n, x in chosen}

    def run(self, stage: str, task: Callable[..., Arrays], numbers: Iterable[int]) -> None:
        """Run those `tasks` whose results are not stored yet, and store them."""
        self.store.complete(stage, self.tasks(task, numbers), self.workers)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.image.shape

    def thumbnail(self) -> Tensor:
        samples = replace(self.image, data=self.overview.thumbnail)
        return samples.read(whole_of(samples.shape))

    def census(self, field: Callable[[Tensor], Tensor]) -> tuple[Tensor, Tensor]:
        # A few tiles hold most of the variance, so a sample of the tiles could miss it.
        numbers = range(len(self.tiles))
        rate = min(1.0, PERCENTILE_SAMPLES / math.prod(self.image.shape))
        self.run("census", partial(_census, field, rate=rate), numbers)
        parts = [self.store.load("census", number) for number in numbers]
        count, total, squares = np.sum([part["moments"] for part in parts], 0)
        variance = torch.tensor(max(0.0, squares / count - (total / count) ** 2)).float()
        return variance, torch.from_numpy(np.concatenate([x["values"] for x in parts]))[None, None]

    def survey(self, look: Callable[[Tensor, Sequence[slice]], Survey]) -> list[Survey]:
        overview, count = self.overview, len(self.tiles)
        spread, brightest, constant_per_busy = np.arange(count), np.arange(0), 0.0
        busy = np.flatnonzero(overview.high > overview.low)
        if math.prod(self.image.shape) > FULL_SURVEY_VOXELS and len(busy):
            wanted = int(np.clip(SURVEY_SHARE * len(busy), *SURVEY_TILES))
            # Take one tile from each stretch of the list. Steps of the golden ratio keep the chosen
            # tiles from lining up along an axis of the scan.
            stretches = np.array_split(busy, min(wanted, len(busy)))
            spread = np.array(
                [x[int(k * 0.618034 % 1 * len(x))] for k, x in enumerate(stretches, 1)]
            )
            brightest = np.argsort(-overview.contrast, kind="stable")[: wanted // 2]
            constant_per_busy = min(count / len(busy) - 1, 10)
        numbers = np.union1d(spread, brightest).tolist()
        self.run(
            "survey", partial(_survey, look, samples=max(16, NOISE_SAMPLES // len(spread))), numbers
        )

        surveys = []
        for number in numbers:
            survey = Survey(
                **{k: torch.from_numpy(x) for k, x in self.store.load("survey", number).items()}
            )
            # The brightest tiles are not typical, so their samples do not count toward the noise.
            kept = None if number in spread else 0
            surveys.append(
                survey._replace(**{x: getattr(survey, x)[..., :kept] for x in SAMPLED_FIELDS})
            )
        # The constant tiles were left out, so one more survey of zeros stands in for them.
        blanks = round(constant_per_busy * sum(x.busy.shape[1] for x in surveys))
        zeros = {
            x: getattr(survey, x)[..., :1].repeat_interleave(blanks, -1) for x in SAMPLED_FIELDS
        }
        zeros = {name: torch.zeros_like(x) for name, x in zeros.items()}
        return [*surveys, survey._replace(**zeros, ranges=survey.ranges[..., :0])]


@torch.no_grad()
def _survey(
    look: Callable[[Tensor, Sequence[slice]], Survey],
    device: Device,
    part: Part,
    tile: Tile,
    samples: int,
) -> Arrays:
    place = best_device(device)
    survey = to_device(look, place)(part.read().to(place), blocks.within(tile.core, tile.padded))
    result = {name: x.numpy(force=True) for name, x in survey._asdict().items()}
    # Tiles are equally large and should weigh equally, so each gives the same number of samples.
    size = result["busy"].shape[1]
    samples = min(samples, 2**16, math.prod(blocks.size_of(tile.core)))
    chosen = np.resize(np.random.default_rng(0).permutation(size), samples)
    return result | {name: result[name][..., chosen] for name in SAMPLED_FIELDS}


@torch.no_grad()
def _census(
    measure: Callable[[Tensor], Tensor], device: Device, part: Part, tile: Tile, rate: float
) -> Arrays:
    place = best_device(device)
    field = to_device(measure, place)(part.read().to(place))
    values = field[0, 0][blocks.within(tile.core, tile.padded)].numpy(force=True).ravel()
    moments = [values.size, values.sum(dtype=float), np.square(values).sum(dtype=float)]
    some = np.random.default_rng(0).choice(values, math.ceil(rate * values.size), replace=False)
    return {"moments": np.array(moments), "values": some}
