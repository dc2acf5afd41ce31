"""Signs that a result may not be what the user wanted. Each is a warning with a remedy."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from curvnet.detectors.polarity import certainties
from curvnet.errors import ResultWarning
from curvnet.graph.graph import Graph
from curvnet.graph.tracing import MIN_LENGTH, THRESHOLD, Linking
from curvnet.kernels.blocks import whole_of
from curvnet.pipeline.masks import SolvedMask
from curvnet.pipeline.opening.colours import colours_of
from curvnet.pipeline.opening.scan import Scan
from curvnet.pipeline.solved import Solved
from curvnet.pipeline.untraced import off_colour, untraced_share

# The other polarity fits far better if its certainty is this many times ours, plus the amount that
# a few voxels may reach by chance.
FAR_BETTER, CHANCE_CERTAINTY = 2.5, 40
# Ours is clearly right if it leads a glance at the other in the same way, by these. They were
# chosen on the data of experiments/polarity_check.py.
CLEAR_LEAD, CLEAR_CERTAINTY = 4.0, 200
# A radius counts as at an end of the searched range if it is within this factor of it. The factor
# is larger at the thin end, because blur makes thin vessels look wider.
NEAR_LARGEST_RADIUS, NEAR_SMALLEST_RADIUS = 1.1, 1.25
# A warning is given if more than this share of the plain lines is left untraced.
MUCH_UNTRACED = 0.4
# The colours of a larger picture than this are not read again to look for such lines.
MOST_COLOUR_PIXELS = 1 << 24
# A mask whose object covers more than this share of it is probably inverted.
MAX_OBJECT_SHARE = 0.7


def diagnose(
    graph: Graph | None, solved: Solved | SolvedMask, linking: Linking
) -> Iterator[ResultWarning]:
    if isinstance(solved, SolvedMask):
        yield from about_spacing(solved.scan)
        yield from _about_mask(solved, linking)
    elif solved.detector.task == "edges":
        if not solved.count_sites(linking.threshold):
            remedy = "try --sensitivity 2, or a larger --blur"
            yield ResultWarning("no edges were found", remedy, "nothing found")
    elif graph is not None:
        yield from [*about_spacing(solved.scan)] or _about_detector_spacing(solved)
        yield from _about_vessels(graph, solved, linking)


def about_spacing(scan: Scan) -> Iterator[ResultWarning]:
    if len(scan.geometry.shape) == 3 and not scan.has_spacing:
        message = "the stack has no spacing, so its voxels are taken as cubes"
        yield ResultWarning(message, "give --spacing X Y Z", "no spacing")


def _about_detector_spacing(solved: Solved) -> Iterator[ResultWarning]:
    steps = solved.scan.geometry.spacing
    if not np.allclose(ratio := np.divide(solved.spacing, steps), ratio[0], rtol=0.01):
        own = "no spacing" if solved.detector.spacing is None else "another spacing than the scan"
        message = f"the detector has {own}, so it sees voxels of another shape"
        yield ResultWarning(message, f"give it spacing={steps}", "detector spacing")


def _about_vessels(graph: Graph, solved: Solved, linking: Linking) -> Iterator[ResultWarning]:
    other = "dark" if solved.detector.polarity == "bright" else "bright"
    radii = solved.detector.radius_range(len(solved.spacing))
    if _is_all_too_short(graph, solved, linking):
        message = f"curves were found, but none is {linking.min_length:g} voxels long"
        yield ResultWarning(message, "give a smaller --min-length", "nothing found")
    elif other_polarity_fits(graph, solved):
        message = f"{other} vessels fit this scan far better"
        yield ResultWarning(message, f"try --polarity {other}", "wrong polarity")
    elif (share := _untraced_in_colour(graph, solved)) > MUCH_UNTRACED:
        message = f"{share:.0%} of the lines that show in colour were not traced"
        yield ResultWarning(message, "try --polarity any, or a --channel", "untraced")
    elif not len(graph.edges):
        remedy = f"try --polarity {other}, --sensitivity 2{' or other --radii' if radii else ''}"
        yield ResultWarning("no vessels were found", remedy, "nothing found")
    elif at_limit := radii and list(_about_radii(graph, *radii, min(solved.spacing))):
        yield from at_limit
    elif (share := _untraced(graph, solved)) > MUCH_UNTRACED:
        message = f"{share:.0%} of the lines that show plainly were not traced"
        remedy = f"check with --plot, and try --sensitivity 2{' or other --radii' if radii else ''}"
        yield ResultWarning(message, remedy, "untraced")


def _is_all_too_short(graph: Graph, solved: Solved, linking: Linking) -> bool:
    if len(graph.edges) or (linking.min_length or 0) <= MIN_LENGTH:
        return False
    usual = replace(linking, min_length=MIN_LENGTH)
    return len(usual.connect(solved.support(linking.threshold), solved.spacing).edges) > 0


def _untraced(graph: Graph, solved: Solved) -> float:
    """The share in a picture, or in a volume seen from above. A region may leave lines out."""
    if getattr(solved.detector, "radii", None) is not None:  # And so may a range of radii.
        return 0.0
    if solved.scan.region is not None or not solved.detector.has_walls:
        return 0.0
    view, sizes = solved.views()[0], solved.scan.image.shape[-2:]
    pixel = np.multiply(solved.spacing[-2:], np.rint(np.divide(sizes, view.shape)))
    return untraced_share(-view if solved.detector.polarity == "dark" else view, graph, pixel)


def _untraced_in_colour(graph: Graph, solved: Solved) -> float:
    colours, shape = colours_of(solved.scan.image), solved.scan.image.shape
    if colours is solved.scan.image or colours.channels != 3 or solved.scan.region is not None:
        return 0.0
    if len(shape) != 2 or math.prod(shape) > MOST_COLOUR_PIXELS:
        return 0.0
    picture = off_colour(colours.read(whole_of(shape))[0].numpy())
    return untraced_share(picture, graph, np.array(solved.spacing))


def other_polarity_fits(graph: Graph, solved: Solved) -> bool:
    """Whether the opposite polarity is far surer of its curves.

    A glance at a shrunk copy clears nearly every good result. Only a doubtful one pays for a look
    at full size, which alone can cause the warning. That runs our own polarity again too, since a
    part of a scan has another range and noise than the whole.
    """
    if not solved.detector.has_polarity:
        return False
    curves, shape = graph.points.numpy() / solved.spacing, solved.scan.image.shape
    look = partial(certainties, solved.detector, solved.read, shape, curves)
    seen = look(known=partial(solved.sites, max(THRESHOLD, solved.kept.threshold)))
    if seen.own > CLEAR_LEAD * seen.other + CLEAR_CERTAINTY:
        return False
    return (seen := look()).other > FAR_BETTER * seen.own + CHANCE_CERTAINTY


def _about_radii(graph: Graph, least: float, most: float, voxel: float) -> Iterator[ResultWarning]:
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
        end = f"{most:.3g}, the largest" if thick else f"{least:.3g}, the least"
        message = f"radii lie at {end} that is looked for"
        yield ResultWarning(message, f"try --radii {wider}", "radii at limit")


def _about_mask(solved: SolvedMask, linking: Linking) -> Iterator[ResultWarning]:
    (kind, content, dark, unused), share = solved.reading, solved.share
    if unused := unused + ("max-gap",) * bool(linking.max_gap):
        message = f"a mask has no use for {' or '.join(f'--{name}' for name in unused)}"
        remedy = "give --kind image to search it with a detector"
        yield ResultWarning(message, remedy, "unused setting")
    if not share:
        message = "the mask marks no object where it was searched"
        yield ResultWarning(message, "check the input", "nothing found")
    elif kind == "mask" and content.kind == "image" and share < 1:
        message = "the mask has many grey levels, and all but 0 are treated alike"
        yield ResultWarning(message, "threshold it first", "grey mask")
    elif kind != "labels" and share > MAX_OBJECT_SHARE:
        remedy = f"try --polarity {'bright' if dark else 'dark'}"
        yield ResultWarning(f"the mask's object covers {share:.0%} of it", remedy, "wrong polarity")
