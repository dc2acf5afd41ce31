"""A network's mask, with the links and without the specks that the energy on pieces decides."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

import numpy as np
import torch
from scipy import ndimage
from scipy.special import logit
from torch import Tensor

from curvnet.fields import check_floating, spacing_of
from curvnet.graph.arrays.branches import Branches
from curvnet.graph.arrays.reachability import pieces_of
from curvnet.graph.editing import changed
from curvnet.graph.filling import Tubes
from curvnet.graph.geometry.sections import measured
from curvnet.graph.graph import Graph
from curvnet.graph.masks.centre_lines import topology_of
from curvnet.graph.masks.runs import Runs
from curvnet.graph.sampling import ImageSampler
from curvnet.graph.topology.beam import HEADING_NODES, MAX_GAP
from curvnet.graph.topology.cleaning import drop_specks
from curvnet.graph.topology.connection import decided
from curvnet.graph.topology.energy import WEIGHTS
from curvnet.graph.topology.grouping import Points
from curvnet.graph.topology.paths import Links, Search
from curvnet.graph.topology.surroundings import Support
from curvnet.graph.tracing import MIN_LENGTH
from curvnet.kernels.blocks import Box, whole_of

# A link pays as much for this probability as for plain background, and less for a higher one.
# Chosen with U-Nets on DRIVE's training half and on `coronary`.
IMPLAUSIBLE = 0.002
# A network that gives less than this is no surer of the background.
LEAST_PROBABILITY = 1e-4
# A piece with a larger radius than this, in voxels, is no speck, however short its axis.
THICKEST_SPECK = 3.0


def reconnect(probabilities: Tensor, spacing: Sequence[float] | None = None) -> Tensor:
    """Threshold a network's output, mend the gaps in its vessels and remove its specks.

    A network often gives a faint stretch of a vessel a probability just below 0.5, and the mask
    then falls apart there. From each loose end, this looks for a smooth path through such
    probabilities to another vessel. It draws the likely paths at the vessel's own width, and
    removes the short, thin pieces that none of them joins. Elsewhere the mask stays as it was.

    Args:
        probabilities: From 0 to 1, as floats of shape ``(B, 1, H, W)`` or ``(B, 1, Z, H, W)``, on
            any device. Pass ``logits.sigmoid()``, or ``logits.softmax(1)[:, 1:2]`` for one class.
        spacing: The size of a voxel along each axis, as (y, x) or (z, y, x). By default it is 1
            along each. Only the ratios matter.

    Returns:
        Booleans of the same shape, on the same device. The work is done on the CPU.

    Raises:
        TypeError: If `probabilities` is not a tensor of floats.
        ValueError: If it has another shape, or values outside 0 to 1, as logits do.

    Example:
        A vessel fades for ten pixels, and there is a speck beside it.

        >>> import torch
        >>> import curvnet
        >>> probabilities = torch.zeros(1, 1, 30, 70)
        >>> probabilities[..., 14:17, :], probabilities[..., 14:17, 30:40] = 0.95, 0.2
        >>> probabilities[..., 4, 9] = 0.6
        >>> mask = curvnet.reconnect(probabilities)[0, 0]
        >>> mask[:, 35].sum().item(), mask[4, 9].item()
        (3, False)
    """
    check_floating("probabilities", probabilities)
    shape = tuple(probabilities.shape)
    if len(shape) not in (4, 5) or shape[1] != 1 or 0 in shape[2:]:
        raise ValueError(f"probabilities have shape {shape}: pass (B, 1, H, W) or (B, 1, Z, H, W)")
    steps, whole = spacing_of(spacing, len(shape) - 2), whole_of(shape[2:])
    masks = np.zeros(shape, bool)
    for mask, item in zip(masks, probabilities.detach().float().numpy(force=True), strict=True):
        mask[0] = Reconnected(item[0].__getitem__, shape[2:], steps, [whole])[whole]
    return torch.from_numpy(masks).to(probabilities.device)


class Reconnected:
    """The result of `reconnect` for a scan of any size, made for the box that is asked for.

    Args:
        read: Gives a box of the probabilities.
        parts: Boxes that cover the scan, each of which fits in memory.
        region: Gives a box of the mask that no link may leave.
    """

    def __init__(
        self,
        read: Callable[[Box], np.ndarray],
        shape: tuple[int, ...],
        spacing: tuple[float, ...],
        parts: Iterable[Box],
        region: Callable[[Box], np.ndarray] | None = None,
    ) -> None:
        self._read, stretch = read, np.divide(spacing, min(spacing))
        self._view = view = ImageSampler(lambda box, _: read(box), shape, stretch)
        runs = Runs(shape, (([x.start for x in box], _checked(read(box)) > 0.5) for box in parts))
        graph = topology_of(runs, spacing)
        points, piece = graph.points.numpy(), pieces_of(graph.edges.numpy(), len(graph.points))
        graph = changed(graph, q=view.at(points).astype(float), label=piece)

        weights, links = WEIGHTS[len(shape)], Links.none(len(shape))
        if len(graph.edges):
            no_sites = Points(points[:0], points[:0], np.zeros(0), np.zeros(0))
            # Above 0.5 all is vessel alike, so a link's dip counts from there.
            image = replace(view, read=lambda box, _: logit(read(box).clip(LEAST_PROBABILITY, 0.5)))
            support = Support(no_sites, shape, image, region, lambda box: _plausibility(read(box)))
            links = Search(graph, support, stretch, MAX_GAP, weights).links()
        is_kept = np.isin(piece, piece[graph.radius.numpy() > THICKEST_SPECK])
        if len(graph.edges):
            left, links = decided(graph, links, stretch, weights)
            left = drop_specks(left, MIN_LENGTH, stretch)
            assert left.label is not None
            is_kept |= np.isin(piece, left.label.numpy())
            is_kept |= np.isin(piece, piece[links.nodes[is_kept[links.nodes].any(1)]])
        links = links.select(is_kept[links.nodes].all(1))
        self._links = Tubes(_as_tubes(graph, links, view), shape, stretch.tolist())
        self._specks = self._voxels_around(points[~is_kept])

    def __getitem__(self, box: Box) -> np.ndarray:
        mask, index = self._read(box) > 0.5, self._specks - [span.start for span in box]
        mask[tuple(index[((index >= 0) & (index < mask.shape)).all(1)].T)] = False
        return mask | self._links[box]

    def _voxels_around(self, points: np.ndarray) -> np.ndarray:
        """The voxels of the thin pieces that hold these points."""
        view, found = self._view, [np.zeros((0, points.shape[1]), int)]
        reach = np.full(len(points), 4 * THICKEST_SPECK * view.stretch.max())
        for group, box in view.boxes(points, reach):
            corner = np.array([span.start for span in box])
            piece = ndimage.label(self._read(box) > 0.5, np.ones((3,) * len(box)))[0]
            own = piece[tuple((np.rint(points[group] / view.stretch).astype(int) - corner).T)]
            found.append(np.argwhere(np.isin(piece, own[own > 0])) + corner)
        return np.concatenate(found)


def _checked(values: np.ndarray) -> np.ndarray:
    if not (values.min() >= 0 and values.max() <= 1):
        raise ValueError(
            f"the probabilities run from {values.min():.3g} to {values.max():.3g}: "
            "pass values from 0 to 1, such as the sigmoid of logits"
        )
    return values


def _plausibility(values: np.ndarray) -> np.ndarray:
    return 1 - logit(values.clip(IMPLAUSIBLE, 0.5)) / float(logit(IMPLAUSIBLE))


def _as_tubes(graph: Graph, links: Links, view: ImageSampler) -> Graph:
    """Each link as a curve of its own, as wide as the thinner of the vessels that it joins."""
    points = graph.points.numpy()
    if len(links.nodes):
        mask = replace(view, read=lambda box, _: view.read(box, 0) > 0.5, is_mask=True)
        graph = measured(replace(graph, label=None), mask)
    branches = Branches(graph)
    # A mask narrows where it fades, so the radius is taken from some way before a loose end.
    tips, radius = np.flatnonzero(branches.degree == 1), graph.radius.numpy().copy()
    rows = branches.row_after(tips[:, None], np.arange(3 * HEADING_NODES))
    radius[branches.end[tips]] = np.median(branches.radius[rows], 1)
    ends = points[links.nodes]
    path = np.concatenate([ends[:, :1], links.path, ends[:, 1:]], 1)
    link, step = np.nonzero(np.isfinite(path[..., 0]))
    first = np.flatnonzero(link[1:] == link[:-1])
    fields = path[link, step], np.c_[first, first + 1], radius[links.nodes].min(1)[link]
    return Graph.from_edges(*map(torch.from_numpy, fields))
