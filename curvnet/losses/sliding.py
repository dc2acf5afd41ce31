"""Slide rough label masks onto what a network predicts, as network snakes do."""

import math

import numpy as np
import torch
from scipy import ndimage
from scipy.sparse.csgraph import minimum_spanning_tree
from torch import Tensor
from torch.nn.functional import normalize

from curvnet.frontends.networks.adapter import CrestConstants, LogitAdapter
from curvnet.graph.arrays.nearness import kd_tree
from curvnet.graph.arrays.reachability import adjacency
from curvnet.graph.geometry.refinement import AxisSites, pulled
from curvnet.graph.graph import Graph
from curvnet.kernels.windows import adjacent_pairs
from curvnet.labels.axes import thinned
from curvnet.labels.snapping import REFINING_WINDOWS, aligned
from curvnet.losses.sheets import Sheet, grown

# The window in which crests attract a label narrows over this many rounds.
ROUNDS = 4
# A crest attracts from this probability on, by its square root. Rough labels make it faint.
LEAST_PROBABILITY = 0.05


@torch.no_grad()
def slid(labels: Tensor, odds: Tensor, reach: float) -> Tensor:
    """Masks ``(N, *S)``, moved so that their axes lie on the crests of `odds`, within `reach`."""
    sheet = Sheet(labels.shape, 2 * math.ceil(reach) + 2)
    mask = sheet.laid(labels.numpy(force=True))
    start = np.argwhere(thinned(mask))
    pairs = adjacent_pairs(start)
    if not len(pairs):
        return labels
    lengths = np.linalg.norm(start[pairs[:, 0]] - start[pairs[:, 1]], axis=1)
    edges = np.transpose(minimum_spanning_tree(adjacency(pairs, len(start), lengths)).nonzero())
    # Thinning leaves a line of even width to one side. The network would follow, step after step.
    to_crest = _ridges(4.0 * labels - 2, sheet)[1].transpose(0, 1).numpy()
    start = start + np.stack([sheet.laid(x)[*start.T] for x in to_crest], 1)
    graph = Graph.from_edges(torch.from_numpy(start).double(), torch.from_numpy(edges).long())
    sites, stretch = _crests(odds, sheet), torch.ones(mask.ndim, dtype=torch.float64)
    graph = aligned(graph, sites, stretch, reach, ROUNDS)
    graph = pulled(graph, sites, stretch, REFINING_WINDOWS[-1:])
    shift = graph.points.numpy() - start
    shift *= reach / np.linalg.norm(shift, axis=1, keepdims=True).clip(min=reach)
    return torch.from_numpy(sheet.maps(_carried(mask, start, shift, reach))).to(labels.device)


def _carried(mask: np.ndarray, start: np.ndarray, shift: np.ndarray, reach: float) -> np.ndarray:
    """Each voxel goes with the nearest point of the moved axis."""
    near = np.argwhere(grown(mask[None], math.ceil(reach))[0])
    shift = shift[kd_tree(start + shift).query(near)[1]]
    is_far = np.linalg.norm(shift.round(), axis=1, keepdims=True) > reach
    source = near - np.where(is_far, np.trunc(shift), shift.round()).astype(int)
    source = source.clip(0, np.array(mask.shape) - 1)
    moved = np.zeros_like(mask)
    moved[*near.T] = mask[*source.T]
    return moved


def _ridges(odds: Tensor, sheet: Sheet) -> tuple[Tensor, Tensor, Tensor]:
    """Whether each voxel is on a crest, the vector to that crest, and its direction."""
    odds = odds.float().cpu().nan_to_num()
    # A wide vessel has a flat top. The depth below its wall gives it a crest.
    depth = sheet.maps(ndimage.distance_transform_edt(sheet.laid((odds > 0).numpy())))
    height = (odds.clamp(max=2.0) + torch.from_numpy(depth).float())[:, None]
    evidence = LogitAdapter(kind="line")(height)
    assert evidence.anchor is not None
    is_ridge = (evidence.unary + height)[:, 0] < CrestConstants().off_crest / 2
    return (
        is_ridge & (evidence.anchor.abs().amax(1) < 0.55),
        evidence.anchor.double(),
        evidence.direction.double(),
    )


def _crests(odds: Tensor, sheet: Sheet) -> AxisSites:
    is_crest, to_crest, direction = _ridges(odds, sheet)
    probability = odds.cpu().double().sigmoid()
    item, *index = (is_crest & (probability > LEAST_PROBABILITY)).nonzero().T
    place = torch.stack(index, 1) + to_crest[item, :, *index]
    place[:, 0] += item * (sheet.shape[1] + sheet.margin)
    weight = probability[item, *index].sqrt()
    return AxisSites(weight, place, normalize(direction[item, :, *index]), None)
