"""The noise, range, variance and percentile cut of a whole scan, from its tiles."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from curvnet.frontends.levels import Survey
from curvnet.kernels import blocks
from curvnet.pipeline.images import Image, Part
from curvnet.pipeline.overview import Overview
from curvnet.pipeline.sizing import Tile
from curvnet.pipeline.store import Store
from curvnet.pipeline.workers import Arrays, Tasks, Workers, best_device, moved

# A scan of up to so many voxels is surveyed in full. Of a larger one a share of the tiles, within
# these bounds, gives the noise, and half as many of the brightest give the strongest response.
FULL_SURVEY = 2**25
SURVEY_SHARE, SURVEY_TILES = 0.08, (8, 128)
# How many values all tiles together give for the noise, and for a percentile.
NOISE_SAMPLES, CUT_SAMPLES = 2**20, 2**22
SAMPLED = ("samples", "grain", "busy")


@dataclass(frozen=True)
class TiledScan:
    """The `WholeScan` that a detector questions. Its answers are kept, for a resume."""

    image: Image
    tiles: list[Tile]
    overview: Overview
    store: Store
    workers: Workers
    device: Any

    def tasks(self, task: Callable[..., Arrays], numbers: Iterable[int]) -> Tasks:
        """``task(device, part, tile)`` for each of these tiles."""
        chosen = ((n, self.tiles[n]) for n in numbers)
        return {n: partial(task, self.device, Part(self.image, x.padded), x) for n, x in chosen}

    def run(self, stage: str, task: Callable[..., Arrays], numbers: Iterable[int]) -> None:
        """Keep the results of those `tasks`."""
        self.store.complete(stage, self.tasks(task, numbers), self.workers)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.image.shape

    def thumbnail(self) -> Tensor:
        samples = replace(self.image, data=self.overview.thumbnail)
        return samples.read(tuple(slice(0, n) for n in samples.shape))

    def census(self, field: Callable[[Tensor], Tensor]) -> tuple[Tensor, Tensor]:
        # A few tiles hold most of the variance, so no sample of them would do.
        rate, numbers = min(1.0, CUT_SAMPLES / math.prod(self.image.shape)), range(len(self.tiles))
        self.run("census", partial(_census, field, rate=rate), numbers)
        parts = [self.store.load("census", number) for number in numbers]
        count, total, squares = np.sum([part["moments"] for part in parts], 0)
        variance = torch.tensor(max(0.0, squares / count - (total / count) ** 2)).float()
        return variance, torch.from_numpy(np.concatenate([x["values"] for x in parts]))[None, None]

    def survey(self, look: Callable[[Tensor, Sequence[slice]], Survey]) -> list[Survey]:
        overview, count = self.overview, len(self.tiles)
        spread, brightest, flat_per_busy = np.arange(count), np.arange(0), 0.0
        busy = np.flatnonzero(overview.high > overview.low)
        if math.prod(self.image.shape) > FULL_SURVEY and len(busy):
            wanted = int(np.clip(SURVEY_SHARE * len(busy), *SURVEY_TILES))
            # One tile from each stretch, at a place that lines up with no axis.
            stretches = np.array_split(busy, min(wanted, len(busy)))
            spread = np.array(
                [x[int(k * 0.618034 % 1 * len(x))] for k, x in enumerate(stretches, 1)]
            )
            brightest = np.argsort(-overview.contrast, kind="stable")[: wanted // 2]
            flat_per_busy = min(count / len(busy) - 1, 10)
        numbers = np.union1d(spread, brightest).tolist()
        self.run(
            "survey", partial(_survey, look, samples=max(16, NOISE_SAMPLES // len(spread))), numbers
        )

        surveys = []
        for number in numbers:
            survey = Survey(
                **{k: torch.from_numpy(x) for k, x in self.store.load("survey", number).items()}
            )
            # The brightest tiles are not typical, so they have no say in the noise.
            kept = None if number in spread else 0
            surveys.append(survey._replace(**{x: getattr(survey, x)[..., :kept] for x in SAMPLED}))
        # This one stands for the constant tiles.
        blanks = round(flat_per_busy * sum(x.busy.shape[1] for x in surveys))
        zeros = {x: getattr(survey, x)[..., :1].repeat_interleave(blanks, -1) for x in SAMPLED}
        zeros = {name: torch.zeros_like(x) for name, x in zeros.items()}
        return [*surveys, survey._replace(**zeros, ranges=survey.ranges[..., :0])]


@torch.no_grad()
def _survey(look: Any, device: Any, part: Part, tile: Tile, samples: int) -> Arrays:
    place = best_device(device)
    survey = moved(look, place)(part.read().to(place), blocks.within(tile.core, tile.padded))
    result = {name: x.numpy(force=True) for name, x in survey._asdict().items()}
    # Tiles are of one size, so each must give as many samples.
    size = result["busy"].shape[1]
    samples = min(samples, 2**16, math.prod(blocks.size_of(tile.core)))
    chosen = np.resize(np.random.default_rng(0).permutation(size), samples)
    return result | {name: result[name][..., chosen] for name in SAMPLED}


@torch.no_grad()
def _census(measure: Any, device: Any, part: Part, tile: Tile, rate: float) -> Arrays:
    place = best_device(device)
    field = moved(measure, place)(part.read().to(place))
    values = field[0, 0][blocks.within(tile.core, tile.padded)].numpy(force=True).ravel()
    moments = [values.size, values.sum(dtype=float), np.square(values).sum(dtype=float)]
    some = np.random.default_rng(0).choice(values, math.ceil(rate * values.size), replace=False)
    return {"moments": np.array(moments), "values": some}
