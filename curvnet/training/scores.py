"""The scores and the pictures of validation. Targets are those of one image, with no batch axis."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from skimage.morphology import skeletonize
from torch import Tensor

from curvnet.fields import Estimate, spacing_of
from curvnet.graph.measure import resample
from curvnet.graph.tracing import trace
from curvnet.labels.example import on_curves
from curvnet.labels.targets import Targets
from curvnet.metrics import EdgeCounts, edge_counts
from curvnet.metrics.lines import match_lines

# In voxels, by dimensions: how far a traced centre-line may lie from the true one.
TOLERANCE = {2: 2.0, 3: 1.5}


def compare(
    task: str, estimate: Estimate, targets: Sequence[Targets]
) -> list[tuple[EdgeCounts, np.ndarray]]:
    """For each item, the counts from which `metrics.ods` makes a score, and a map of the finds."""
    if task == "edges":
        maps = estimate.rasterize()[:, 0].numpy()
        return [(_edge_counts(x, truth), x) for x, truth in zip(maps, targets, strict=True)]
    steps = np.array(spacing_of(estimate.spacing, estimate.point.shape[1]))
    # Given the image, `trace` would correct the curves in it. We want to score the detector alone.
    graphs = trace(replace(estimate, image=None))
    samples = (resample(graph, 0.25 * steps.min())[0] / steps for graph in graphs)
    return [_line_counts(x, truth) for x, truth in zip(samples, targets, strict=True)]


def picture(image: Tensor, targets: Targets, found: np.ndarray) -> Tensor:
    """The truth in green and what was found in magenta, so white where they meet: ``(3, H, W)``."""
    planes = [image.mean(0), on_curves(targets).float(), torch.from_numpy(found).float()]
    if image.ndim == 4:
        planes = [planes[0].mean(0), planes[1].amax(0), planes[2].amax(0)]
    grey, truth, ours = planes
    grey = 0.6 * (grey - grey.min()) / (grey.max() - grey.min()).clamp(min=1e-12)
    return torch.stack([ours, truth, ours]).maximum(grey)


def _edge_counts(strength: np.ndarray, targets: Targets) -> EdgeCounts:
    # The BSDS benchmark allows 0.75 % of the diagonal, which is under a pixel in a small image.
    tolerance = max(1.5, 0.0075 * math.hypot(*strength.shape))
    truth = skeletonize(on_curves(targets).numpy())
    return edge_counts(strength, truth, tolerance=tolerance, ignore=targets.weight[0] == 0)


def _line_counts(samples: np.ndarray, targets: Targets) -> tuple[EdgeCounts, np.ndarray]:
    """Count how much of the found and of the true centre-lines match, and draw the found."""
    counted, truth = targets.weight[0].numpy() > 0, on_curves(targets).numpy()
    voxels = tuple(samples.round().astype(int).clip(0, np.array(counted.shape) - 1).T)
    drawn = np.zeros_like(counted)
    drawn[voxels] = True
    true_points = np.argwhere(truth) + targets.offset.numpy()[:, truth].T
    counts = match_lines(samples[counted[voxels]], true_points, TOLERANCE[drawn.ndim]).counts
    return EdgeCounts(*np.array([[0.5, *counts]]).T), drawn
