"""`tune`: from a labelled image or a few to a model that suits their kind."""

import itertools
import os
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from curvnet.detectors.files import LARGEST_RADIUS, load
from curvnet.detectors.model import GENERAL, Model, Settings
from curvnet.detectors.vessels import SITE_UNARY
from curvnet.errors import PathLike, ResultWarning, check_choice, check_number
from curvnet.frontends.vesselness import DEFAULT_RADII
from curvnet.tuning import regions
from curvnet.tuning.labelled import Labelled, Reader, from_arrays, paired
from curvnet.tuning.rough import guide_for, snap_to
from curvnet.tuning.search import Bench, with_settings

# Another detector or range of radii must lead the shipped model by so much. They carry over less
# well to other images.
LEAD = 0.02
# The radii that are tried reach this factor beyond those of most labels.
BEYOND = 1.6
# Tuning that ends below this F has not found what was labelled.
POOR = 0.5
# About so many steps of work make a search, for the share that is done.
STEPS = 60


class Report(NamedTuple):
    """What `tune` chose. The scores are F on the images that it tuned on."""

    score: float
    default_score: float
    images: int
    choices: str

    def __str__(self) -> str:
        where = "the image" if self.images == 1 else f"the {self.images} images"
        return (
            f"F {self.score:.3f} against the default's {self.default_score:.3f}, on {where} that "
            f"it tuned on; expect less on others\n{self.choices}"
        )


def tune(
    images: Any,
    labels: Any,
    *,
    spacing: Sequence[float] | None = None,
    within: Any = None,
    covers: str = "auto",
    snap: float | None = None,
    device: torch.device | str = "cpu",
    progress: Callable[[float], None] | None = None,
) -> Model:
    """Find the settings with which vessels are traced as in one labelled image, or a few.

    It chooses the polarity, the shipped or the classical detector, the scales, the level of λ, and
    the `max_gap` and `min_length` of tracing. It trains no network, and keeps the default if that
    scores better. Of a large image it uses 1024² pixels or 128³ voxels around the labels.

    Args:
        images: A file, a folder of them, an array of shape ``S``, or a list of files or arrays.
        labels: The same for filled masks, masks of strokes or SWC files. For an array also a
            `Graph` at index × spacing.
        spacing: The size of a voxel in array order, in place of the files'.
        within: The same for masks of the region that was labelled.
        covers: Where in that region the labels are complete: in "all" of it, in the "box" around
            them, or only "near" them, as with a few strokes. "auto" judges that by how much the
            default finds elsewhere, and warns unless it is all.
        snap: First move rough labels onto the image's axes, by at most so many voxels.
        device: Where the detectors run.
        progress: Is called now and then with the share that is done. An error from it ends the run.

    Returns:
        A model as `load` gives, at the images' spacing if they share one. Its `report` has the
        `score` and the `default_score`, and prints what was chosen. `save` stores it.

    Raises:
        ValueError: If a label does not fit its image, or nothing is labelled.

    Warns:
        ResultWarning: If the labels seem to cover only a part, or no settings fit them.

    Example:
        >>> import curvnet
        >>> sample = curvnet.synthetic.vessel_tree((96, 96))
        >>> model = tune(1 - sample.image[0], sample.mask[0])
        >>> model.polarity, model.report.score > 0.9
        ('dark', True)
    """
    said: list[str] = []
    labelled = _read(images, labels, within, spacing)
    model = tuned(labelled, covers, snap, device, progress, said.append)
    for line in said:
        warnings.warn(line, ResultWarning, stacklevel=2)
    return model


def tuned(
    given: Iterable[Labelled],
    covers: str,
    snap: float | None,
    device: torch.device | str,
    progress: Callable[[float], None] | None,
    warn: Callable[[str], None],
) -> Model:
    """`tune`, on images that have been read."""
    check_choice("covers", covers, regions.COVERS)
    if snap is not None:
        check_number("snap", snap, positive=True)
    spacings, labelled = set(), []
    for one in given:
        spacings.add(one.spacing)
        labelled.append(regions.cropped(one.as_graph()))
    if not any(len(regions.truth_of(x).points) for x in labelled):
        raise ValueError("nothing is labelled in the pixels that count; check the labels")
    steps = itertools.count(1)

    def tick() -> None:
        if progress:
            progress(min(next(steps) / STEPS, 0.99))

    both = polarities(None, len(labelled[0].spacing), None, device)
    default = guide_for(labelled, snap, both) if snap else Bench(labelled, tick).best(both)
    if snap:
        labelled = [x._replace(label=snap_to(default, x, snap).graph) for x in labelled]
    found = Bench(labelled, tick).traced(default)
    if covers == "auto" and (covers := regions.seems_to_cover(labelled, found)) != "all":
        part = "the box around the labels" if covers == "box" else "the labels' surroundings"
        remedy = "if they are complete, give --covers all"
        warn(f"much that looks like vessels has no label, so only {part} counted; {remedy}")
    bench = Bench([regions.covered(x, covers) for x in labelled], tick)
    before = bench.score(found)
    best = best_of(bench, _detectors(bench, default), before.f)
    after = bench.score(bench.traced(best))
    if after.f <= before.f:
        best, after = default, before
    if after.f < POOR:
        remedy = "check that they belong to the images, or give --snap 4 if they are rough"
        warn(f"no settings fit the labels well (F {after.f:.2f}); {remedy}")
    model = with_settings(best.cpu(), spacings.pop() if len(spacings) == 1 else None)
    verdict = "The default is kept" if best is default else "Chosen"
    choices = f"{verdict}: {described(model.settings)}"
    model.report = Report(after.f, before.f, len(labelled), choices)  # type: ignore[assignment]
    if progress:
        progress(1.0)
    return model


def polarities(
    name: PathLike | None, dimensions: int, polarity: str | None, device: torch.device | str
) -> list[Model]:
    """A model, by default the shipped one, with the given polarity or else with each."""
    wanted = [polarity] if polarity else ["bright", "dark"]
    return [load(name or f"vessels{dimensions}d", polarity=x).to(device) for x in wanted]


def best_of(bench: Bench, models: Sequence[Model], least: float = 0.0) -> Model:
    """The worthiest model at its worthiest settings, of those that reach the `least` F if any do.

    The first model is preferred, and is the only one whose coarseness is varied.
    """
    choices = []
    for model in models:
        is_first = model is models[0]
        for trial in bench.trials(model) if is_first else bench.trials(model, [0.0]):
            worth = trial.worth(model.dimensions) + LEAD * is_first
            choices.append(((trial.counts.f >= least, worth), trial, model))
    _, trial, model = max(choices, key=lambda choice: choice[0])
    return trial.applied_to(model)


def _detectors(bench: Bench, default: Model) -> list[Model]:
    """The shipped model with its own radii and with the labels', and the classical detector."""
    radius = np.concatenate([truth.radius for truth in bench.truths])
    thin, thick = np.quantile(radius, [0.05, 0.99]).tolist()
    most = round(min(max(BEYOND * thick, DEFAULT_RADII[default.dimensions][1]), LARGEST_RADIUS), 1)
    least = round(min(max(thin / BEYOND, 0.2), most / 2), 1)
    radii = [max(least, DEFAULT_RADII[default.dimensions][0]), most]
    kind: Any = {"dimensions": default.dimensions, "polarity": default.polarity}
    classical = Model(Settings(front_end="affine", radii=radii, **kind))
    classical.constants = classical.constants._replace(site_unary=SITE_UNARY)
    device = next(default.parameters()).device
    return [default, with_settings(default, radii=[least, most]), classical.to(device)]


def described(settings: Settings) -> str:
    detector = "the shipped model" if settings.front_end == GENERAL else "the classical detector"
    parts = [f"{detector} for {settings.polarity} vessels"]
    if settings.radii:
        parts.append("radii from {:g} to {:g} voxels".format(*settings.radii))
    if settings.coarseness:
        parts.append(f"a leaning to {'coarse' if settings.coarseness > 0 else 'fine'} scales")
    if settings.shift:
        parts.append(
            f"a {'higher' if settings.shift > 0 else 'lower'} threshold ({settings.shift:+g})"
        )
    parts += [f"--{name.replace('_', '-')} {x:g}" for name, x in settings.tracing.items()]
    return ", ".join(parts)


def _read(images: Any, labels: Any, within: Any, spacing: Any) -> Iterable[Labelled]:
    def is_path(x: Any) -> bool:
        return isinstance(x, str | os.PathLike)

    if not isinstance(images, list | tuple):
        images, labels = [images], [labels]
    regions = within if isinstance(within, list | tuple) else [within] * len(images)
    if not isinstance(labels, list | tuple) or not 0 < len(images) == len(labels) == len(regions):
        raise ValueError("images is a list: pass one or more, and a list with a label for each")
    given = list(zip(images, labels, regions, strict=True))
    kinds = {is_path(x) for one in given for x in one if x is not None}
    if len(kinds) > 1:
        raise TypeError("got both paths and arrays: pass images and labels as one or the other")
    if kinds == {True}:
        files = [x for image, label, region in given for x in paired(image, label, None, region)]
        return Reader(spacing=None if spacing is None else tuple(spacing)[::-1]).read(files)
    names = ["the image"] if len(given) == 1 else [f"image {k}" for k in range(len(given))]
    labelled = [from_arrays(name, *one, spacing) for name, one in zip(names, given, strict=True)]
    if len({len(x.spacing) for x in labelled}) > 1:
        raise ValueError("some images are 2D and some 3D: pass one kind")
    return labelled
