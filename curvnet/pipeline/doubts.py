"""The signs that a result is not what its user wanted. Each is one line that names a remedy."""

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from curvnet.detectors.detector import Detector
from curvnet.graph.graph import Graph
from curvnet.graph.tracing import Linking
from curvnet.kernels.blocks import Box
from curvnet.kernels.windows import largest_within
from curvnet.pipeline.job import TiledJob
from curvnet.pipeline.kinds import Content
from curvnet.pipeline.masks import MaskJob
from curvnet.pipeline.result import Result
from curvnet.pipeline.whole import WholeJob

# Both polarities are tried on a part of the scan with at most these sizes.
PROBE = {2: (384, 384), 3: (48, 80, 80)}
# The other polarity fits far better with so many times the certainty, beyond that of a few sites.
FAR_BETTER, SURE_LOGIT, BY_CHANCE = 2.5, 2.0, 40
# A radius lies at an end of the range if it is within this factor of it. Blur widens thin vessels.
NEAR_MOST, NEAR_LEAST = 1.1, 1.25
# A mask with more object than this is likely its own negative.
MOSTLY = 0.7
NO_SPACING = "the stack has no spacing, so its voxels are taken as cubes; give --spacing X Y Z"


def doubts_about(
    result: Result, job: WholeJob | TiledJob, detector: Detector, linking: Linking, spaced: bool
) -> Iterator[str]:
    """`spaced` tells whether the file or the user gave the size of a voxel."""
    if detector.task == "edges":
        if not len(job.sites(linking.threshold).q):
            yield "no edges were found; try --sensitivity 2, or a larger --blur"
        return
    graph, shape, steps = result.traced, result.geometry.shape, result.geometry.spacing
    if len(shape) == 3 and not spaced:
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
        yield from _at_the_ends(graph, *radii, min(job.spacing))


def doubts_about_mask(
    job: MaskJob, content: Content, dark: bool, unused: Sequence[str], spaced: bool
) -> Iterator[str]:
    """`unused` names the settings that were given and that only an image has use for."""
    if len(job.spacing) == 3 and not spaced:
        yield NO_SPACING
    if unused:
        flags = " or ".join(f"--{name.replace('_', '-')}" for name in unused)
        yield f"a mask has no use for {flags}; give --kind image to search it with a detector"
    if not job.share:
        yield "the mask marks no object where it was searched; check the input"
    elif job.kind == "mask" and content.kind == "image" and job.share < 1:
        yield "the mask has many grey levels, and only 0 is told from the rest; threshold it first"
    elif job.kind == "mask" and job.share > MOSTLY:
        other = "bright" if dark else "dark"
        yield f"the mask's object covers {job.share:.0%} of it; try --polarity {other}"


def _at_the_ends(graph: Graph, least: float, most: float, voxel: float) -> Iterator[str]:
    """A few thick vessels matter even among many thin ones, so their own length decides."""
    length = graph.points[graph.edges].diff(dim=1).norm(dim=2)[:, 0]
    radius = graph.radius[graph.edges].mean(1)
    thick = length[radius > most / NEAR_MOST].sum() > min(10 * most, 0.2 * length.sum())
    thin = least > 1.5 * voxel and length[radius < least * NEAR_LEAST].sum() > 0.2 * length.sum()
    if thick or thin:
        wider = f"{least / 2 if thin else least or voxel:.3g} {2 * most if thick else most:.3g}"
        end = f"the {'largest' if thick else 'least'} that is looked for"
        yield f"radii lie at {most if thick else least:.3g}, {end}; try --radii {wider}"


@torch.no_grad()
def _other_polarity_fits(
    graph: Graph, job: WholeJob | TiledJob, detector: Detector, shape: tuple[int, ...]
) -> bool:
    """The wrong polarity finds the flanks of the vessels, so the probe lies among its curves."""
    if not detector.has_polarity:
        return False
    box = probe_around(graph.points / torch.tensor(job.spacing), shape)
    image = job.read(box).to(next(detector.parameters(), graph.points).device)
    other = _certainty(detector(-image).q)
    if other.sum() <= BY_CHANCE:
        return False
    # The lumen of a tube with a stained wall fits the other polarity, and has the same axis.
    q = detector(image).q
    other = other * (largest_within(q, 3) < 0.5)
    return bool(other.sum() > FAR_BETTER * _certainty(q).sum() + BY_CHANCE)


def probe_around(voxels: Tensor, shape: tuple[int, ...]) -> Box:
    """A small part of the scan, around the one of these indices that is nearest to their mean."""
    centre = torch.tensor(shape) / 2
    if len(voxels):
        centre = voxels[(voxels - voxels.mean(0)).norm(dim=1).argmin()]
    sides = zip(centre.tolist(), PROBE[len(shape)], shape, strict=True)
    return tuple(
        slice(at := max(0, min(int(c - k / 2), n - k)), min(at + k, n)) for c, k, n in sides
    )


def _certainty(q: Tensor) -> Tensor:
    return (q.logit(1e-6) - SURE_LOGIT).relu()
