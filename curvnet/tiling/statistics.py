"""The noise, range, variance and percentile cut of a whole scan, from its tiles."""

import math
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from curvnet import blocks, detectors
from curvnet.frontends import gradients
from curvnet.frontends.levels import Survey, merge
from curvnet.frontends.sites import percentile_cut
from curvnet.tiling.images import Part
from curvnet.tiling.recipe import Recipe, Statistics, Tile, moved
from curvnet.tiling.workers import Arrays, best_device

if TYPE_CHECKING:
    from curvnet.tiling.job import TiledJob

# A scan of up to so many voxels is surveyed in full. Of a larger one a share of the tiles, within
# these bounds, gives the noise, and half as many of the brightest give the strongest response.
FULL_SURVEY = 2**25
SURVEY_SHARE, SURVEY_TILES = 0.08, (8, 128)
# How many values all tiles together give for the noise, and for a percentile.
NOISE_SAMPLES, CUT_SAMPLES = 2**20, 2**22


def measure(job: "TiledJob") -> Statistics:
    recipe, levels = job.recipe, None
    if hasattr(recipe.front_end, "survey"):
        levels = _levels(job)
    elif isinstance(recipe.front_end, gradients.GradientFrontEnd):
        levels = gradients.levels_of(*_range(job))
    if not recipe.needs_variance and recipe.share is None:
        return Statistics(levels, quiet=recipe.quiet_range(levels))

    # A few tiles hold most of the variance, so no sample of them would do.
    rate = min(1.0, CUT_SAMPLES / math.prod(job.image.shape)) if recipe.share else 0.0
    numbers = range(len(job.tiles))
    job.run("census", partial(_census, levels=levels, rate=rate), numbers)
    parts = [job.store.load("census", number) for number in numbers]
    count, total, squares = sum(part["moments"] for part in parts)  # type: ignore[misc]
    variance = torch.tensor(max(0.0, squares / count - (total / count) ** 2), dtype=torch.float32)
    if recipe.share is None:
        return Statistics(levels, variance)
    values = torch.from_numpy(np.concatenate([part["values"] for part in parts]))[None, None]
    unary = detectors.paper_unary(values, variance) if recipe.needs_variance else values
    return Statistics(levels, variance, float(percentile_cut(unary, recipe.share)))


def _range(job: "TiledJob") -> tuple[torch.Tensor, ...]:
    black, white = job.image.shown
    return tuple(torch.tensor([(x - black) / (white - black)]) for x in job.overview.range)


def _levels(job: "TiledJob") -> Any:
    overview, count = job.overview, len(job.tiles)
    spread, brightest, flat_per_busy = np.arange(count), np.arange(0), 0.0
    busy = np.flatnonzero(overview.high > overview.low)
    if math.prod(job.image.shape) > FULL_SURVEY and len(busy):
        wanted = int(np.clip(SURVEY_SHARE * len(busy), *SURVEY_TILES))
        # One tile from each stretch, at a place that lines up with no axis.
        stretches = np.array_split(busy, min(wanted, len(busy)))
        spread = np.array([x[int(k * 0.618034 % 1 * len(x))] for k, x in enumerate(stretches, 1)])
        brightest = np.argsort(-overview.contrast, kind="stable")[: wanted // 2]
        flat_per_busy = min(count / len(busy) - 1, 10)
    numbers = np.union1d(spread, brightest).tolist()
    job.run("survey", partial(_survey, samples=max(16, NOISE_SAMPLES // len(spread))), numbers)

    surveys = []
    for number in numbers:
        survey = Survey(
            **{k: torch.from_numpy(x) for k, x in job.store.load("survey", number).items()}
        )
        # The brightest tiles are not typical, so they have no say in the noise.
        kept = None if number in spread else 0
        surveys.append(
            survey._replace(samples=survey.samples[..., :kept], busy=survey.busy[:, :kept])
        )
    # This one stands for the constant tiles, and brings the range of all.
    blanks = round(flat_per_busy * sum(x.busy.shape[1] for x in surveys))
    low, high = (x[None] for x in _range(job))
    rest = survey._replace(
        samples=torch.zeros(*survey.samples.shape[:2], blanks),
        busy=torch.zeros(1, blanks, dtype=torch.bool),
        low=-high if overview.dark else low,
        high=-low if overview.dark else high,
    )
    return merge(*surveys, rest)


@torch.no_grad()
def _survey(recipe: Recipe, device: Any, part: Part, tile: Tile, samples: int) -> Arrays:
    image, core = part.read().to(best_device(device)), blocks.within(tile.core, tile.padded)
    survey = recipe.front_end.survey(image, core)
    result = {name: x.numpy(force=True) for name, x in survey._asdict().items()}
    # Tiles are of one size, so each must give as many samples.
    size = result["busy"].shape[1]
    samples = min(samples, 2**16, math.prod(blocks.size_of(tile.core)))
    chosen = np.resize(np.random.default_rng(0).permutation(size), samples)
    return result | {name: result[name][..., chosen] for name in ("samples", "busy")}


@torch.no_grad()
def _census(
    recipe: Recipe, device: Any, part: Part, tile: Tile, levels: Any, rate: float
) -> Arrays:
    place = best_device(device)
    recipe.detector.to(place)
    field = recipe.response(part.read().to(place), moved(levels, place))
    values = field[0, 0][blocks.within(tile.core, tile.padded)].numpy(force=True).ravel()
    moments = [values.size, values.sum(dtype=float), np.square(values).sum(dtype=float)]
    some = np.random.default_rng(0).choice(values, math.ceil(rate * values.size), replace=False)
    return {"moments": np.array(moments), "values": some}
