"""Warnings that a result may not be what the user wanted. Each is one line with a remedy."""

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from curvnet.detectors.detector import Detector
from curvnet.graph.graph import Graph
from curvnet.graph.tracing import Linking
from curvnet.kernels.blocks import Box
from curvnet.kernels.windows import largest_within
from curvnet.pipeline.masks import MaskJob
from curvnet.pipeline.opening.kinds import Content
from curvnet.pipeline.result import Result
from curvnet.pipeline.solved import WholeJob
from curvnet.pipeline.tiles.solved import TiledJob

# Both polarities are tried on a part of the scan with at most these sizes.
PROBE_SHAPE = {2: (384, 384), 3: (48, 80, 80)}
# A voxel's certainty is how far the logit of its probability q exceeds this.
SURE_LOGIT = 2.0
# The other polarity fits far better if its total certainty is this many times ours, plus the
# amount that a few voxels may reach by chance.
FAR_BETTER_FACTOR, CHANCE_CERTAINTY = 2.5, 40
# A radius counts as at an end of the searched range if it is within this factor of it. The factor
# is larger at the thin end, because blur makes thin vessels look wider.
NEAR_LARGEST_RADIUS, NEAR_SMALLEST_RADIUS = 1.1, 1.25
# A mask whose object covers more than this share of it is probably inverted.
MAX_OBJECT_SHARE = 0.7
NO_SPACING = "the stack has no spacing, so its voxels are taken as cubes; give --spacing X Y Z"


def warnings_about(
    result: Result,
    job: WholeJob | TiledJob,
    detector: Detector,
    linking: Linking,
    has_spacing: bool,
) -> Iterator[str]:
    """Warnings about a detector's result. `has_spacing` tells if the size of a voxel is known."""
    if detector.task == "edges":
        if not len(job.sites(linking.threshold).q):
            yield "no edges were found; try --sensitivity 2, or a larger --blur"
        return
    graph, shape, steps = result.traced, result.geometry.shape, result.geometry.spacing
    if len(shape) == 3 and not has_spacing:
        yield NO_SPACING
    elif not np.allclose(ratio := np.divide(job.spacing, steps), ratio[0], rtol=0.01):
        own = "no spacing" if detector.spacing is None else "another spacing than the scan"
        yield f"the detector has {own}, so it sees voxels of another shape; give it spacing={steps}"
    other = "dark" if detector.polarity == "bright" else "bright"
    radii = detector.radius_range(len(shape))
    if _other_polarity_fits(graph, job, detector, shape):
        yield f"{other} vessels fit this scan far better; try --polarity {other}"
    elif not len(graph.edges):
        wider = " or other --radii" if radii else ""
        yield f"no vessels were found; try --polarity {other}, --sensitivity 2{wider}"
    elif radii:
        yield from _doubts_about_radii(graph, *radii, min(job.spacing))


def doubts_about_mask(
    job: MaskJob, content: Content, dark: bool, unused: Sequence[str], has_spacing: bool
) -> Iterator[str]:
    """Warnings about a traced mask. `unused` names given settings that apply only to images."""
    if len(job.spacing) == 3 and not has_spacing:
        yield NO_SPACING
    if unused:
        flags = " or ".join(f"--{name.replace('_', '-')}" for name in unused)
        yield f"a mask has no use for {flags}; give --kind image to search it with a detector"
    if not job.share:
        yield "the mask marks no object where it was searched; check the input"
    elif job.kind == "mask" and content.kind == "image" and job.share < 1:
        yield "the mask has many grey levels, and all but 0 are treated alike; threshold it first"
    elif job.kind == "mask" and job.share > MAX_OBJECT_SHARE:
        other = "bright" if dark else "dark"
        yield f"the mask's object covers {job.share:.0%} of it; try --polarity {other}"


def _doubts_about_radii(graph: Graph, least: float, most: float, voxel: float) -> Iterator[str]:
    """Warn if much of the graph has radii at an end of the searched range, `least` to `most`.

    A few thick vessels matter even among many thin ones. So a length of ten times their radius is
    enough for a warning, however small a share of the graph that is.
    """
    length = graph.points[graph.edges].diff(dim=1).norm(dim=2)[:, 0]
    radius = graph.radius[graph.edges].mean(1)
    thick = length[radius > most / NEAR_LARGEST_RADIUS].sum() > min(10 * most, 0.2 * length.sum())
    thin_length = length[radius < least * NEAR_SMALLEST_RADIUS].sum()
    thin = least > 1.5 * voxel and thin_length > 0.2 * length.sum()
    if thick or thin:
        wider = f"{least / 2 if thin else least or voxel:.3g} {2 * most if thick else most:.3g}"
        end = f"the {'largest' if thick else 'least'} that is looked for"
        yield f"radii lie at {most if thick else least:.3g}, {end}; try --radii {wider}"


@torch.no_grad()
def _other_polarity_fits(
    graph: Graph, job: WholeJob | TiledJob, detector: Detector, shape: tuple[int, ...]
) -> bool:
    """Whether the opposite polarity is far more certain of its curves, on a part of the scan.

    The wrong polarity finds curves along the sides of the real vessels. So a part that holds found
    curves also holds real vessels to test on.
    """
    if not detector.has_polarity:
        return False
    box = probe_around(graph.points / torch.tensor(job.spacing), shape)
    image = job.read(box).to(next(detector.parameters(), graph.points).device)
    other = _certainty(detector(-image).q)
    if other.sum() <= CHANCE_CERTAINTY:
        return False
    # The inside of a tube with a stained wall fits the other polarity, but on the same axis. So we
    # count only what the other polarity finds away from our own curves.
    q = detector(image).q
    other = other * (largest_within(q, 3) < 0.5)
    return bool(other.sum() > FAR_BETTER_FACTOR * _certainty(q).sum() + CHANCE_CERTAINTY)


def probe_around(voxels: Tensor, shape: tuple[int, ...]) -> Box:
    """A small box of the scan, around the most central of these voxel indices, shape ``(N, D)``."""
    centre = torch.tensor(shape) / 2
    if len(voxels):
        centre = voxels[(voxels - voxels.mean(0)).norm(dim=1).argmin()]
    sides = zip(centre.tolist(), PROBE_SHAPE[len(shape)], shape, strict=True)
    return tuple(
        slice(at := max(0, min(int(c - k / 2), n - k)), min(at + k, n)) for c, k, n in sides
    )


def _certainty(q: Tensor) -> Tensor:
    return (q.logit(1e-6) - SURE_LOGIT).relu()
