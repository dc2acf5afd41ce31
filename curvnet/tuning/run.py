"""`tune`: from a labelled image or a few to a model that suits their kind."""

import itertools
import os
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike

from curvnet.detectors.files import LARGEST_RADIUS, load
from curvnet.detectors.model import Model
from curvnet.detectors.settings import GENERAL, Settings
from curvnet.detectors.vessels import SITE_UNARY
from curvnet.errors import PathLike, ResultWarning, Warn, check_choice, check_number, warn_caller
from curvnet.frontends.classical.vesselness import DEFAULT_RADII
from curvnet.graph.graph import Graph
from curvnet.graph.topology.energy import WEIGHTS
from curvnet.graph.tracing import TUNED_WEIGHT
from curvnet.labels import regions
from curvnet.labels.example import Example
from curvnet.labels.polarity import polarity_of
from curvnet.labels.reading import Reader, from_arrays, paired
from curvnet.labels.truth import Truth
from curvnet.pipeline.rough_tracings import snap
from curvnet.pipeline.solved import SolvedWhole
from curvnet.pipeline.tiles.sizing import Tiling
from curvnet.tuning.mapping import fitted_to_labels
from curvnet.tuning.search import Scorer, curves_of, solve_all, with_settings

# Another detector or range of radii is chosen only if it beats the shipped model by this much,
# because such a choice carries over less well to other images.
REQUIRED_LEAD = 0.02
# The range of radii that is tried is that of most labels, widened by this factor at both ends.
RADIUS_MARGIN = 1.6
# Below this F-score with a λ-mapping, other thresholds, scales and detectors are searched too.
GOOD_SCORE = 0.7
# Tuning that ends below this F-score has not found what was labelled.
POOR_SCORE = 0.5
# A search takes about this many steps. It serves only to estimate the progress.
EXPECTED_STEPS = 60

Images = PathLike | ArrayLike | Sequence[PathLike | ArrayLike]
Labels = Images | Graph | Sequence[Graph]


class Report(NamedTuple):
    """What `tune` chose, and how well it did. Printing it gives all of this in two lines.

    Attributes:
        score: The tuned model's F-score on the images that it was tuned on, from 0 to 1.
        default_score: That of the shipped model, at the labels' polarity.
        images: The number of images.
        choices: The chosen settings, in words.
    """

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
    images: Images,
    labels: Labels,
    *,
    spacing: Sequence[float] | None = None,
    within: Images | None = None,
    covers: str = "auto",
    snap: float | None = None,
    device: torch.device | str = "cpu",
    progress: Callable[[float], None] | None = None,
) -> Model:
    """Find the settings with which vessels are traced the way you labelled them.

    Give one typical image with its label, or a few. `tune` returns a model for other images of the
    same kind and about the same resolution. It finds out:

    - whether the vessels are bright or dark;
    - what sets the labelled curves apart from other lines, such as a catheter or a rib. That is a
      small λ-mapping on the shipped network's own features, which fades out on curves that are
      unlike all in your images;
    - how readily to link curves, and the shortest piece to keep, `min_length`;
    - if that fits badly, whether another threshold, other scales or the classical detector fit.

    Settings are compared by their F-score, which runs from 0 to 1. It is high when the traced
    curves lie on the labels and also cover them, within two pixels or the vessel's radius. If
    nothing beats the default settings, those are kept. No network is trained. A 512 × 512 picture
    takes about ten seconds. Of a large image, only 1024² pixels or 128³ voxels around the labels
    are used.

    Args:
        images: A file, a folder of files, an array of shape ``(H, W)`` or ``(Z, H, W)``, or a list
            of files or of arrays. Colour files are read as grey.
        labels: One label for each image, given in the same way. A label is a mask of the filled
            vessels, a mask of strokes along their middle, or an SWC file in the coordinates that
            the image's file defines. For an array it may also be a `Graph` at index × spacing. The
            files of two folders are paired by name or number.
        spacing: The size of a voxel in array order, (y, x) or (z, y, x). By default the files', or
            1 for arrays.
        within: A mask of the region that you labelled, or one for each image. Nothing counts where
            it is 0. By default the whole image.
        covers: Where in that region every vessel has a label, since a vessel without one counts as
            unwanted. It is "all" of the region, the "box" around the labels, or only "near" them,
            within 8 voxels, which suits a few strokes. "auto" guesses from how much the default
            model finds away from the labels.
        snap: For rough labels: first move them onto the image's own centre-lines, by at most this
            many voxels. By default they are used as they are.
        device: Where the detectors run, such as "cpu" or "cuda".
        progress: A function that is called now and then with the share that is done, from 0 to 1.
            It may raise an exception to stop the search.

    Returns:
        A model on the CPU, like one from `load`. Pass it to `process_scan` or `trace_scan`, or
        store it with `save`. It has the images' spacing if they all share one. Printing its
        `report` shows what was chosen. ``report.score`` is its F-score, and
        ``report.default_score`` that of the default settings at the labels' polarity. Both are from
        the images that you gave, so expect less on others.

    Raises:
        ValueError: If a file cannot be read or has no partner, or an image has the wrong shape or
            no finite value. If a label does not fit its image, or marks over 60 % of it and so
            looks inverted. If nothing is labelled, 2D and 3D images are mixed, or `covers`, `snap`
            or `spacing` is not valid.
        TypeError: If paths and arrays are mixed, or an image is neither.

    Warns:
        ResultWarning: If "auto" finds that the labels cover only a part of the image, or if the
            best F-score is below 0.5.

    Example:
        A picture of dark vessels, which the default of bright ones would miss:

        >>> import curvnet
        >>> sample = curvnet.synthetic.vessel_tree((96, 96))
        >>> picture, mask = 1 - sample.image[0], sample.mask[0]
        >>> model = curvnet.tune(picture, mask)
        >>> model.polarity, model.report.score > 0.9
        ('dark', True)
        >>> graph = curvnet.trace_scan(picture, model)
        >>> curvnet.metrics.tree_score(graph, sample.graph).f > 0.9
        True
    """
    return tuned(
        _read(images, labels, within, spacing), covers, snap, device, progress, warn_caller
    )


def tuned(
    given: Iterable[Example],
    covers: str,
    reach: float | None,
    device: torch.device | str,
    progress: Callable[[float], None] | None,
    warn: Warn,
) -> Model:
    """`tune`, on images that have been read. `reach` is its `snap`."""
    check_choice("covers", covers, regions.COVERS)
    if reach is not None:
        check_number("snap", reach, positive=True)
    spacings, examples = set(), []
    for example in given:
        spacings.add(example.spacing)
        examples.append(regions.cropped(example))
    if not any(len(Truth(x).points) for x in examples):
        raise ValueError("nothing is labelled in the pixels that count; check the labels")
    steps = itertools.count(1)

    def on_step() -> None:
        if progress:
            progress(min(next(steps) / EXPECTED_STEPS, 0.99))

    default = shipped_for(examples, reach or 0.0).to(device)
    solved = solve_all(default, examples)
    on_step()
    if reach:
        for k, (example, one) in enumerate(zip(examples, solved, strict=True)):
            moved = snap(
                example.graph, one.scan, one.detector, Tiling(), reach, earlier=one, keep_radii=True
            )
            examples[k] = example.with_graph(moved.snapped.graph)
    found = curves_of(solved)
    if covers == "auto" and (covers := regions.seems_to_cover(examples, found)) != "all":
        part = "the box around the labels" if covers == "box" else "the labels' surroundings"
        message = f"much that looks like vessels has no label, so only {part} counted"
        warn(ResultWarning(message, "if they are complete, give --covers all", "partial labels"))
    scorer = Scorer([regions.covered(x, covers) for x in examples], on_step)
    before = scorer.score(found)
    best = fitted_to_labels(default, solved, scorer.truths)
    on_step()
    mapped = solve_all(best, examples)
    best = scorer.with_best_tracing(best, mapped)
    after = scorer.score(curves_of([replace(x, detector=best) for x in mapped]))
    if after.f < GOOD_SCORE:
        other = best_of(scorer, _candidates(scorer, default), before.f, solved)
        its = scorer.score(curves_of(solve_all(other, examples)))
        best, after = (other, its) if its.f > after.f + REQUIRED_LEAD else (best, after)
    if after.f <= before.f:
        best, after = default, before
    if after.f < POOR_SCORE:
        remedy = "check that they belong to the images, or give --snap 4 if they are rough"
        message = f"no settings fit the labels well (F-score {after.f:.2f} of 1)"
        warn(ResultWarning(message, remedy, "poor fit"))
    model = with_settings(best.cpu(), spacings.pop() if len(spacings) == 1 else None)
    verdict = "The default is kept" if best is default else "Chosen"
    choices = f"{verdict}: {described(model.settings)}"
    model.report = Report(after.f, before.f, len(examples), choices)  # type: ignore[assignment]
    if progress:
        progress(1.0)
    return model


def shipped_for(examples: Sequence[Example], reach: float, polarity: str | None = None) -> Model:
    """The shipped model, at the polarity of the vessels within `reach` voxels of the labels."""
    name = f"vessels{len(examples[0].spacing)}d"
    return load(name, polarity=polarity or polarity_of(examples, reach))


def best_of(
    scorer: Scorer, models: Sequence[Model], least: float = 0.0, solved: Sequence[SolvedWhole] = ()
) -> Model:
    """The model and settings of the highest merit, among those whose F-score reaches `least`.

    If none reaches that, all are considered. The first model is preferred, and is the only one
    whose coarseness is varied. `solved` may hold the examples as it has solved them.
    """
    choices = []
    for model in models:
        is_first = model is models[0]
        for trial in (
            scorer.trials(model, solved=solved) if is_first else scorer.trials(model, [0.0])
        ):
            merit = trial.merit(model.dimensions) + REQUIRED_LEAD * is_first
            choices.append(((trial.counts.f >= least, merit), trial, model))
    _, trial, model = max(choices, key=lambda choice: choice[0])
    return trial.applied_to(model)


def _candidates(scorer: Scorer, default: Model) -> list[Model]:
    """The shipped model with its own radii and with the labels', and the classical detector."""
    radius = np.concatenate([truth.radius for truth in scorer.truths])
    thin, thick = np.quantile(radius, [0.05, 0.99]).tolist()
    usual = DEFAULT_RADII[default.dimensions]
    most = round(min(max(RADIUS_MARGIN * thick, usual[1]), LARGEST_RADIUS), 1)
    least = round(min(max(thin / RADIUS_MARGIN, 0.2), most / 2), 1)
    radii = [max(least, usual[0]), most]
    settings = Settings(
        "vessels", "affine", default.dimensions, polarity=default.polarity, radii=radii
    )
    classical = Model(settings)
    classical.constants = classical.constants._replace(site_unary=SITE_UNARY)
    device = next(default.parameters()).device
    return [default, with_settings(default, radii=[least, most]), classical.to(device)]


def described(settings: Settings) -> str:
    detector = "the shipped model" if settings.front_end == GENERAL else "the classical detector"
    parts = [f"{detector} for {settings.polarity} vessels"]
    if settings.mappings:
        parts.append("a mapping fitted to the labelled curves")
    if settings.radii:
        parts.append("radii from {:g} to {:g} voxels".format(*settings.radii))
    if settings.coarseness:
        parts.append(f"a leaning to {'coarse' if settings.coarseness > 0 else 'fine'} scales")
    if settings.shift:
        parts.append(
            f"a {'higher' if settings.shift > 0 else 'lower'} threshold ({settings.shift:+g})"
        )
    tracing = dict(settings.tracing)
    if (join := tracing.pop(TUNED_WEIGHT, None)) is not None:
        parts.append(f"{'more' if join > WEIGHTS[settings.dimensions].join else 'fewer'} links")
    parts += [f"--{name.replace('_', '-')} {x:g}" for name, x in tracing.items()]
    return ", ".join(parts)


def _read(
    images: Images, labels: Labels, within: Images | None, spacing: Sequence[float] | None
) -> Iterable[Example]:
    # Whether these are paths or arrays is checked below, for all at once.
    given: list[tuple[Any, Any, Any]] = [(images, labels, within)]
    if isinstance(images, list | tuple):
        regions = within if isinstance(within, list | tuple) else [within] * len(images)
        if not isinstance(labels, list | tuple) or not 0 < len(images) == len(labels) == len(
            regions
        ):
            raise ValueError("images is a list: pass one or more, and a list with a label for each")
        given = list(zip(images, labels, regions, strict=True))
    kinds = {isinstance(x, str | os.PathLike) for one in given for x in one if x is not None}
    if len(kinds) > 1:
        raise TypeError("got both paths and arrays: pass images and labels as one or the other")
    if kinds == {True}:
        files = [x for image, label, region in given for x in paired(image, label, None, region)]
        return Reader(spacing=None if spacing is None else tuple(spacing)[::-1]).read(files)
    names = ["the image"] if len(given) == 1 else [f"image {k}" for k in range(len(given))]
    examples = [from_arrays(name, *one, spacing) for name, one in zip(names, given, strict=True)]
    if len({len(x.spacing) for x in examples}) > 1:
        raise ValueError("some images are 2D and some 3D: pass one kind")
    return examples
