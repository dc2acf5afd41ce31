"""A wide family of vessel images, for training models that must work on real scans.

Intensities are relative to the brightest vessel until the last step.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from numpy.random import Generator
from scipy.ndimage import gaussian_filter
from scipy.special import expit

from curvnet.frontends.filters.departure import departure
from curvnet.frontends.statistics.padding import without_padding
from curvnet.graph.editing import without
from curvnet.graph.graph import Graph
from curvnet.synthetic import clutter, scanner, staining
from curvnet.synthetic.anatomy import anatomy, bed, capillaries, puzzle
from curvnet.synthetic.canvas import Canvas
from curvnet.synthetic.chance import log_uniform, smooth_field, waves_at
from curvnet.synthetic.grid import checked_shape
from curvnet.synthetic.samples import Sample
from curvnet.synthetic.staining import Stained
from curvnet.synthetic.tubes import mask_of

# How often a sample shows vessels, smeared fibres, a mask, a neuron, rings or a puzzle.
KINDS = {2: [0.62, 0, 0.04, 0.03, 0.09, 0.22], 3: [0.53, 0.23, 0.03, 0.05, 0, 0.16]}


def training_sample(shape: Sequence[int], *, seed: int = 0) -> Sample:
    """Make a random, realistic image or volume of bright vessels, to train a model on.

    The shipped models learned from these alone. Unlike `vessel_tree`, a sample also holds things
    that must not be traced, and the flaws of real instruments. Each seed chooses its own:

    - Curves: trees, wide trunks, meshes, packed rings, loose fibres that cross and touch, a neuron
      with its body, or none. They are smooth or jagged, with radii from about 0.3 to 28 voxels,
      and may have narrowings, bulges, spines and cuts.
    - Appearance: vessels are evenly bright, brightest in the middle, hollow or with a reflex. They
      may be beaded, mottled or streaked, or fade to a thread for a stretch.
    - Clutter: shading, shadows, textures from photographs, walls, grains, large objects, and the
      rim of a field of view.
    - Instrument: blur, thick slices, faint copies of bright curves, fine or smoothed noise or none,
      sparse photon counts, clipping and hot pixels. A few samples are masks, maps of
      probabilities, or coloured fibres as polarity "any" shows them.

    A sixth of the pictures, and up to a quarter of the volumes, are a plain, noisy bed of
    capillaries. About a fifth of the volumes are beaded fibres that a microscope has smeared over
    many slices, if they have more than 16.

    Args:
        shape: The size in voxels, ``(H, W)`` or ``(Z, H, W)``, as positive whole numbers.
        seed: A whole number from 0 that chooses everything else. The same seed gives the same
            sample.

    Returns:
        A `Sample` with the `image`, scaled from 0 to 1 unless it is blank, and the `mask`, each of
        shape ``(1, *shape)``. Vessels run on beyond the image, and its `graph` holds the part of
        their centre-lines that is in view, which may be none. The graph's points are in voxel
        indices, even where slices are thick. Its radii are in pixels within a slice.

    Example:
        >>> import torch
        >>> import curvnet
        >>> sample = curvnet.synthetic.training_sample((64, 64), seed=2)
        >>> sample.image.min().item(), sample.image.max().item()
        (0.0, 1.0)
        >>> again = curvnet.synthetic.training_sample((64, 64), seed=2)
        >>> torch.equal(again.image, sample.image)
        True
    """
    sizes, rng = checked_shape(shape), np.random.default_rng(seed)
    d, view = len(sizes), np.ones(sizes, bool)
    if d == 3 and sizes[0] > sizes.max() / 4 and rng.random() < 0.27:
        canvas, systems = Canvas(sizes, 1.0), [capillaries(rng, sizes.astype(float))]
        coverage = canvas.paint(*systems)
        image = gaussian_filter(coverage, rng.choice([0, rng.uniform(0, 0.6)]))
        image += log_uniform(rng, 0.025, 0.26) * rng.standard_normal(image.shape, np.float32)
    elif d == 2 and rng.random() < 0.16:
        canvas = Canvas(sizes, 1.0)
        systems, image, coverage = _projected(rng, canvas)
    else:
        thick_slices = d == 3 and rng.random() < (0.3 if sizes[0] == sizes.max() else 0.7)
        canvas = Canvas(sizes, log_uniform(rng, 1.2, 6) if thick_slices else 1.0)
        kind = rng.choice(6, p=KINDS[d])
        systems = anatomy(rng, canvas.extent) if kind < 3 else []
        if kind == 1 and sizes[0] > 16:
            # After a microscope's blur, a fibre far thinner than the others would not show. So all
            # radii are kept within a factor of 2.
            thinnest = rng.uniform(0.6, 1.8)
            systems = [replace(x, radius=x.radius.clamp(thinnest, 2 * thinnest)) for x in systems]
            image, coverage = _smeared(rng, systems, canvas)
        elif kind == 2:
            coverage = canvas.paint(*systems)
            image = _segmented(rng, coverage)
        else:
            if kind == 5:
                stained = staining.evenly(rng, puzzle(rng, canvas.extent), canvas)
            elif kind > 2:
                stained = (staining.cell if kind == 3 else staining.sheaths)(rng, canvas)
            else:
                stained = staining.vessels(rng, systems, canvas)
            systems, coverage = stained.systems, stained.coverage
            if kind > 2 and rng.random() < (0.75 if kind == 5 else 0.3):
                image = scanner.plainly(rng, stained.image, stained.faintest)
            else:
                image, view = _imaged(rng, stained, canvas)
    if rng.random() < 0.05 and sizes.min() > 16:
        image, view = _framed(rng, image, view)
    graph = canvas.joined(systems)
    image = (image - image.min()) / max(float(np.ptp(image)), 1e-6)
    mask = mask_of(graph, coverage, np.ones(len(sizes))) & torch.from_numpy(view)
    return Sample(torch.from_numpy(image).float()[None], _crop(graph, view), mask)


def _projected(rng: Generator, canvas: Canvas) -> tuple[list[Graph], np.ndarray, np.ndarray]:
    """Trees seen through, so that their twigs fade into the noise. Also the image and coverage."""
    systems, fading, rounding = bed(rng, canvas.extent), rng.uniform(0.3, 0.9), rng.random()
    image = np.zeros(canvas.shape, np.float32)
    for graph in systems:
        points, radius = graph.points.numpy(), graph.radius.numpy()
        level = radius**fading * np.exp(rng.uniform(0.05, 0.3) * waves_at(rng, points, 7))
        image = np.maximum(image, canvas.paint(graph, rounding=rounding, brightness=level))
    image = gaussian_filter(image, rng.uniform(0.4, 1), mode="nearest")
    image += rng.uniform(0, 0.6) * clutter.ground(rng, canvas.shape, 0.5)
    noise = gaussian_filter(rng.standard_normal(image.shape, np.float32), rng.uniform(0, 0.8))
    image += log_uniform(rng, 0.05, 0.3) * noise / max(noise.std(), 1e-6)
    return systems, image, canvas.paint(*systems)


def _framed(rng: Generator, image: np.ndarray, view: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The image within padding, as a detector fills that in, and what is left of the view."""
    inside = np.zeros_like(view)
    inside[tuple(slice(rng.integers(n // 5), n - rng.integers(n // 5)) for n in view.shape)] = True
    padded = torch.from_numpy(np.where(inside, image, image.min() - 1))[None].float()
    filled, outside = without_padding(padded, padded.min()[None])
    return (image, view) if outside is None else (filled[0].numpy(), view & ~outside[0].numpy())


def _segmented(rng: Generator, coverage: np.ndarray) -> np.ndarray:
    """A mask, or a network's probabilities, in which even the thinnest curves show."""
    image = gaussian_filter(np.sqrt(coverage), rng.choice([0, rng.uniform(0.4, 1.5)]))
    if rng.random() < 0.4:
        return 1.0 * (np.sqrt(coverage) > 0.5)
    unevenness = rng.uniform(0, 0.1) * smooth_field(rng, np.array(image.shape), rng.uniform(2, 8))
    return expit(rng.uniform(8, 20) * (image + unevenness - 0.4)) if rng.random() < 0.5 else image


def _smeared(
    rng: Generator, systems: Sequence[Graph], canvas: Canvas
) -> tuple[np.ndarray, np.ndarray]:
    """The image and the coverage of fluorescent fibres with swellings.

    The microscope's blur stretches each swelling along z, so that it looks like a side branch. A
    model must learn not to trace those.
    """
    image, peaks = np.zeros(canvas.shape, np.float32), [np.ones(1)] * (not systems)
    swelling, speckle, length = rng.uniform(0, 1), rng.uniform(0, 0.5), log_uniform(rng, 1.5, 6)
    for graph in systems:
        points, radius = graph.points.numpy(), graph.radius.numpy()
        swollen = swelling * (waves_at(rng, points, length) - 0.3).clip(0, 2) / (1 + radius / 4)
        brightness = rng.lognormal(0, 0.3) * np.exp(
            swollen + speckle * waves_at(rng, points, 1.5) / (1 + radius / 4)
        )
        wider = replace(graph, radius=graph.radius * torch.from_numpy(1 + 0.6 * swollen))
        image = np.maximum(image, canvas.paint(wider, brightness=brightness))
        peaks.append(np.minimum(radius / 0.8, 1) ** 2)
    image, faintest = scanner.smeared(rng, image, float(np.quantile(np.concatenate(peaks), 0.25)))
    if rng.random() < 0.35:  # What saturates the detector looks like a flat ribbon.
        image = image.clip(max=max(rng.uniform(0.25, 0.8) * float(image.max()), faintest))
    if rng.random() < 0.3:
        image = image + 0.3 * faintest * clutter.ground(rng, canvas.shape, 1.0)
    image = scanner.with_noise(rng, image, 0.6 * faintest)
    return scanner.digitised(rng, image, faintest), canvas.paint(*systems)


def _imaged(rng: Generator, stained: Stained, canvas: Canvas) -> tuple[np.ndarray, np.ndarray]:
    """The image with a background and an instrument's flaws, and the field of view."""
    shape, (_, image, coverage, faintest) = canvas.shape, stained
    view = np.ones(shape, bool)
    if len(shape) == 2 and rng.random() < 0.05:
        return scanner.digitised(rng, _coloured(rng, stained), faintest / 2), view
    if rng.random() < 0.08:
        return scanner.counted(rng, image, faintest), view
    if rng.random() < 0.75:
        ground = clutter.ground(rng, shape, faintest)
        # In a projection, the background shows through a vessel. In a section, the vessel takes the
        # place of faint background texture.
        if rng.random() < 0.4:
            ground *= 1 - coverage * expit(8 * (1 - abs(ground) / faintest))
        if rng.random() < 0.1:  # dark curves
            others = canvas.paint(*anatomy(rng, canvas.extent))
            ground -= faintest * rng.uniform(0.2, 1) * others * (1 - coverage)
        if len(shape) == 2 and rng.random() < 0.08:
            ground += clutter.shadow(rng, image) * (1 - coverage)
        image = image + ground
    if rng.random() < 0.1:
        image = clutter.vignetted(rng, image)
    if rng.random() < 0.22:
        view = clutter.field_of_view(rng, shape)
    outside = np.median(image) + rng.choice([-1, 0, 1, 1]) * log_uniform(rng, 0.5, 20)
    is_padding, surround = rng.random() < 0.35, np.full(shape, outside)
    if len(shape) == 2 and not view.all() and rng.random() < 0.6:
        share = clutter.toward_the_rim(rng, view)
        image = image + (outside - image) * rng.uniform(0.5, 0.97) * share
        surround += (outside - np.median(image)) * (share - 1)
    image, faintest = scanner.optics(
        rng, image if is_padding else np.where(view, image, surround), faintest
    )
    image = scanner.with_noise(rng, image, faintest)
    image = np.where(view | (not is_padding), image, outside)
    return scanner.digitised(rng, image, faintest), view


def _coloured(rng: Generator, stained: Stained) -> np.ndarray:
    """What polarity "any" makes of fibres whose colour changes from place to place."""
    shape, faintest = np.array(stained.image.shape), stained.faintest
    hues = np.stack([smooth_field(rng, shape, log_uniform(rng, 25, 200)) for _ in range(3)])
    image = stained.image * hues / np.linalg.norm(hues, axis=0).clip(min=1e-6) * 2
    tint = rng.normal(1, 0.3, (3, 1, 1))
    image += tint * (clutter.ground(rng, shape, faintest) + clutter.shadow(rng, stained.image))
    image = gaussian_filter(image, (0, *[rng.uniform(0.3, 1.2)] * 2))
    image += faintest * log_uniform(rng, 0.01, 0.3) * rng.standard_normal(image.shape)
    return departure(image.astype(np.float32), (int(rng.integers(3, 7)),) * 2)


def _crop(graph: Graph, view: np.ndarray) -> Graph:
    """The part of the graph that lies in the true voxels of ``view``."""
    voxels = graph.points.round().long()
    keep = ((voxels >= 0) & (voxels < torch.tensor(view.shape))).all(1)
    keep[keep.clone()] = torch.from_numpy(view)[tuple(voxels[keep].T)]
    return without(graph, ~keep.numpy())
