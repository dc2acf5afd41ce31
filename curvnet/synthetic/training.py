"""A wide family of vessel images, for training models that must work on real scans.

Intensities are relative to the brightest vessel until the last step.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from numpy.random import Generator
from scipy.ndimage import gaussian_filter
from scipy.special import expit

from curvnet.graph.editing import without
from curvnet.graph.graph import Graph
from curvnet.synthetic import clutter, scanner
from curvnet.synthetic.anatomy import anatomy, capillaries
from curvnet.synthetic.chance import half_space, log_uniform, smooth_field, waves_at
from curvnet.synthetic.grid import checked_shape
from curvnet.synthetic.samples import Sample
from curvnet.synthetic.trees import as_graph
from curvnet.synthetic.tubes import mask_of, paint


def training_sample(shape: Sequence[int], *, seed: int = 0) -> Sample:
    """Make a random, realistic image or volume of bright vessels, to train a model on.

    The shipped models learned from these alone. Unlike `vessel_tree`, a sample also holds things
    that must not be traced, and the flaws of real instruments. Each seed chooses its own:

    - Curves: trees, meshes, bundles or none. They are smooth or jagged, with radii from about 0.3
      to 28 voxels.
    - Appearance: vessels are evenly bright, brightest in the middle, or hollow. They may be beaded
      or textured, or fade out for a stretch.
    - Clutter: shading, textures from photographs, walls, grains, large objects, and the rim of a
      field of view.
    - Instrument: blur, thick slices, faint copies of bright curves, noise or none, clipping and hot
      pixels. A few samples are masks or maps of probabilities.

    Up to about a third of the volumes are a plain, noisy bed of capillaries. About a fifth are
    beaded fibres that a microscope has smeared over many slices, if they have more than 16.

    Args:
        shape: The size in voxels, ``(H, W)`` or ``(Z, H, W)``, as positive whole numbers.
        seed: A whole number from 0 that chooses everything else. The same seed gives the same
            sample.

    Returns:
        A `Sample` with the `image`, scaled from 0 to 1, and the `mask`, each of shape
        ``(1, *shape)``. Vessels run on beyond the image, and its `graph` holds the part of their
        centre-lines that is in view, which may be none. The graph's points are in voxel indices,
        even where slices are thick. Its radii are in pixels within a slice.

    Example:
        >>> import torch
        >>> import curvnet
        >>> sample = curvnet.synthetic.training_sample((64, 64), seed=1)
        >>> sample.image.min().item(), sample.image.max().item()
        (0.0, 1.0)
        >>> again = curvnet.synthetic.training_sample((64, 64), seed=1)
        >>> torch.equal(again.image, sample.image)
        True
    """
    sizes, rng = checked_shape(shape), np.random.default_rng(seed)
    view = np.ones(sizes, bool)
    if len(sizes) == 3 and sizes[0] > sizes.max() / 4 and rng.random() < 0.3:
        graph = capillaries(rng, sizes.astype(float))
        coverage = _Canvas(sizes, 1.0).paint(graph)
        image = gaussian_filter(coverage, rng.choice([0, rng.uniform(0, 0.6)]))
        image += log_uniform(rng, 0.025, 0.26) * rng.standard_normal(image.shape, np.float32)
    else:
        thick_slices = len(sizes) == 3 and rng.random() < (0.3 if sizes[0] == sizes.max() else 0.7)
        canvas = _Canvas(sizes, log_uniform(rng, 1.2, 5.5) if thick_slices else 1.0)
        systems = anatomy(rng, sizes * canvas.spacing)
        if len(sizes) == 3 and sizes[0] > 16 and rng.random() < 0.3:
            # After a microscope's blur, a fibre far thinner than the others would not show. So all
            # radii are kept within a factor of 2.
            thinnest = rng.uniform(0.6, 1.8)
            systems = [replace(x, radius=x.radius.clamp(thinnest, 2 * thinnest)) for x in systems]
            image, coverage = _beaded(rng, systems, canvas)
        elif rng.random() < 0.07:
            coverage = canvas.paint(*systems)
            image = _segmented(rng, coverage)
        else:
            image, coverage, view = _imaged(rng, systems, canvas)
        graph = _joined(systems, canvas)
    image = (image - image.min()) / max(float(np.ptp(image)), 1e-6)
    mask = mask_of(graph, coverage, np.ones(len(sizes))) & torch.from_numpy(view)
    return Sample(torch.from_numpy(image).float()[None], _crop(graph, view), mask)


class _Canvas:
    """The grid that vessels are painted on. A thick slice is the mean of several thin ones."""

    def __init__(self, shape: np.ndarray, thickness: float) -> None:
        self.shape, self.spacing = shape, np.r_[thickness, np.ones(len(shape) - 1)]
        self.origin = (self.spacing - 1) / 2

    def paint(
        self, *graphs: Graph, rounding: float = 0.0, brightness: np.ndarray | float = 1.0
    ) -> np.ndarray:
        parts = np.r_[math.ceil(self.spacing[0] / 1.5), np.ones(len(self.shape) - 1, int)]
        fine, step = self.shape * parts, self.spacing / parts
        image = np.zeros(fine, np.float32)
        for graph in graphs:
            tubes = paint(
                graph, fine, step, (step - 1) / 2, rounding=rounding, brightness=brightness
            )
            image = np.maximum(image, tubes)
        return image.reshape(self.shape[0], -1, *self.shape[1:]).mean(1)


def _joined(systems: Sequence[Graph], canvas: _Canvas) -> Graph:
    """All curves as one graph, counted in voxels."""
    points, radii = [np.zeros((0, len(canvas.shape)))], [np.zeros(0)]
    edges = [np.zeros((0, 2), int)]
    for graph in systems:
        edges.append(graph.edges.numpy() + sum(map(len, points)))
        points.append((graph.points.numpy() - canvas.origin) / canvas.spacing)
        radii.append(graph.radius.numpy())
    return as_graph(*(np.concatenate(x) for x in (points, edges, radii)))


def _segmented(rng: Generator, coverage: np.ndarray) -> np.ndarray:
    """A mask, or a network's probabilities, in which even the thinnest curves show."""
    image = gaussian_filter(np.sqrt(coverage), rng.choice([0, rng.uniform(0.4, 1.5)]))
    if rng.random() < 0.4:
        return 1.0 * (np.sqrt(coverage) > 0.5)
    unevenness = rng.uniform(0, 0.1) * smooth_field(rng, np.array(image.shape), rng.uniform(2, 8))
    return expit(rng.uniform(8, 20) * (image + unevenness - 0.4)) if rng.random() < 0.5 else image


def _beaded(
    rng: Generator, systems: Sequence[Graph], canvas: _Canvas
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
    if rng.random() < 0.3:
        image = image + 0.3 * faintest * clutter.ground(rng, canvas.shape, 1.0)
    image = scanner.with_noise(rng, image, 0.6 * faintest)
    return scanner.digitised(rng, image, faintest), canvas.paint(*systems)


def _imaged(
    rng: Generator, systems: Sequence[Graph], canvas: _Canvas
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The image, the share of each voxel that is vessel, and the field of view."""
    shape = canvas.shape
    image, coverage, faintest = _vessels(rng, systems, canvas)
    if rng.random() < 0.75:
        ground = clutter.ground(rng, shape, faintest)
        # In a projection, the background shows through a vessel. In a section, the vessel takes the
        # place of faint background texture.
        if rng.random() < 0.4:
            ground *= 1 - coverage * expit(8 * (1 - abs(ground) / faintest))
        if rng.random() < 0.1:  # dark curves
            others = canvas.paint(*anatomy(rng, shape * canvas.spacing))
            ground -= faintest * rng.uniform(0.2, 1) * others * (1 - coverage)
        image = image + ground
    view = half_space(rng, shape, lean=0.3) > 0 if rng.random() < 0.15 else np.ones(shape, bool)
    view = view if view.mean() > 0.3 else np.ones(shape, bool)
    outside = np.median(image) + rng.choice([-1, 0, 1]) * log_uniform(rng, 0.5, 20)
    is_padding = rng.random() < 0.6
    image, faintest = scanner.optics(
        rng, image if is_padding else np.where(view, image, outside), faintest
    )
    image = scanner.with_noise(rng, image, faintest)
    image = np.where(view | (not is_padding), image, outside)
    return scanner.digitised(rng, image, faintest), coverage, view


def _vessels(
    rng: Generator, systems: Sequence[Graph], canvas: _Canvas
) -> tuple[np.ndarray, np.ndarray, float]:
    """The vessels' intensity, their coverage, and the contrast of the faint ones among them."""
    shape, d = canvas.shape, len(canvas.shape)
    image, coverage = np.zeros((2, *shape), np.float32)
    if not systems:
        return image, coverage, log_uniform(rng, 0.1, 1)
    # In a projection, a thinner vessel is fainter. In a volume less of that is needed, since a thin
    # vessel already fills its voxels only in part.
    fading, rounding = rng.uniform(0, 0.9 if d == 2 else 0.5), rng.choice([0, rng.random(), 1])
    thickest = min(10.0, max(float(graph.radius.max()) for graph in systems))
    beads = rng.choice([0, rng.uniform(0, 0.25), rng.uniform(0.2, 0.6)]), log_uniform(rng, 1.5, 10)
    core, overlaps_add = rng.choice(3, p=[0.72, 0.1, 0.18]), d == 2 and rng.random() < 0.4
    spread, peaks = rng.choice([0, 0.3, 0.8]), []
    for graph in systems:
        points, radius = graph.points.numpy(), graph.radius.numpy()
        brightness = (radius.clip(max=10) / thickest) ** fading * rng.lognormal(0, spread)
        peaks.append(brightness * np.minimum(radius / 0.8, 1) ** (d - 1))
        brightness = brightness * np.exp(
            beads[0] * waves_at(rng, points, beads[1]) / (1 + radius / 6)
        )
        if beads[0] and rng.random() < 0.4:  # drop-outs
            brightness *= 1 - (radius < 3) * expit(8 * (waves_at(rng, points, 3) - 1.5))
        tubes = canvas.paint(graph, rounding=rounding * (core != 2), brightness=brightness)
        coverage = np.maximum(coverage, canvas.paint(graph))
        if core and radius.max() > 2:
            tubes *= 1 - _dark_core(rng, graph, canvas, is_lumen=core == 2)
        image = image + tubes if overlaps_add else np.maximum(image, tubes)
    image *= np.exp(rng.uniform(0, 0.35) * smooth_field(rng, shape, log_uniform(rng, 8, 60)))
    if rng.random() < 0.25:
        image *= np.exp(rng.uniform(0.05, 0.3) * clutter.texture(rng, shape).clip(-3, 3))
    top = max(float(x.max()) for x in peaks)
    faintest = float(np.quantile(np.concatenate(peaks), 0.25)) / canvas.spacing[0] ** 0.3
    return image / top, coverage, faintest / top


def _dark_core(rng: Generator, graph: Graph, canvas: _Canvas, is_lumen: bool) -> np.ndarray:
    """The share of its brightness that a vessel loses along its middle.

    That is either a narrow stripe, like the reflection of light on a retinal artery, or with
    `is_lumen` the whole inside of a vessel of which only the wall is stained.
    """
    inner, depth, least = graph.radius * rng.uniform(0.2, 0.45), rng.uniform(0.15, 0.5), 1.8
    if is_lumen:
        inner = (graph.radius - rng.uniform(0.8, 1.6) - graph.radius * rng.uniform(0, 0.15)).relu()
        # In 2D the inside is never fully dark, since the two walls would then just be two curves.
        depth, least = rng.uniform(0.3, 0.7 if len(canvas.shape) == 2 else 1.1), 2.2
    shares = min(depth, 1) * (graph.radius.numpy() - least).clip(0, 1)
    return canvas.paint(replace(graph, radius=inner), brightness=shares)


def _crop(graph: Graph, view: np.ndarray) -> Graph:
    """The part of the graph that lies in the true voxels of ``view``."""
    voxels = graph.points.round().long()
    keep = ((voxels >= 0) & (voxels < torch.tensor(view.shape))).all(1)
    keep[keep.clone()] = torch.from_numpy(view)[tuple(voxels[keep].T)]
    return without(graph, ~keep.numpy())
