"""A cheap look for vessels that are too thick for the default radii."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch

from curvnet.detectors.vessels import VesselDetector
from curvnet.frontends.vesselness import DEFAULT_RADII
from curvnet.graph.tracing import trace
from curvnet.kernels import blocks

# In voxels: the edge of the blocks that are averaged, and the radii to look for among them.
BLOCK, RADII = 4, (3.6, 40.0)
# A tube counts if it is so many times the default's largest radius, so many of its own radii long,
# and has this share of the scan's contrast. The new largest radius leaves some room above it.
THICK, LONG, STRONG, ROOM = 1.55, 4.0, 0.45, 1.25
# Of a larger scan, only boxes of about this many voxels in all are looked at.
MOST_VOXELS = 2**26


def wider_radii(data: Any, spacing: Sequence[float], polarity: str) -> tuple[float, float] | None:
    """The radii that a scan calls for, in the units of `spacing`. None if the default will do."""
    (least, most), pixel = DEFAULT_RADII[len(spacing)], min(spacing)
    steps = [step / pixel for step in spacing]
    if max(np.multiply(data.shape, steps)) < most * THICK * LONG:
        return None
    factors = [
        max(1, min(n // 4, round(BLOCK / x))) for n, x in zip(data.shape, steps, strict=True)
    ]
    coarse = np.multiply(factors, steps)
    sign = 1 if polarity == "bright" else -1
    copies = [sign * _averaged(data, box, factors) for box in _boxes(data.shape)]
    values = np.concatenate([x[np.isfinite(x)] for x in copies])
    if not len(values):
        return None
    ground, top = np.quantile(values, [0.5, 0.999])
    detector, thickest = VesselDetector(radii=RADII, spacing=coarse.tolist()), 0.0
    for copy in copies:
        with torch.no_grad():
            graph = trace(detector(torch.from_numpy(copy)[None, None]))[0]
        points, radius = graph.points.numpy(), graph.radius.numpy()
        voxels = np.rint(points / coarse).astype(int).clip(0, np.array(copy.shape) - 1)
        strong = copy[tuple(voxels.T)] - ground > STRONG * (top - ground)
        for line in (x.numpy() for x in graph.polylines()):
            if len(line) > 4 and (width := float(np.median(radius[line]))) > THICK * most:
                length = np.linalg.norm(np.diff(points[line], axis=0), axis=1).sum()
                if length > LONG * width and strong[line].mean() > 0.5:
                    thickest = max(thickest, width)
    if not thickest:
        return None
    finest = min(least * math.prod(steps) ** (1 / len(steps)), most / 3)
    return float(f"{finest * pixel:.3g}"), float(f"{ROOM * thickest * pixel:.3g}")


def _boxes(shape: Sequence[int]) -> Iterator[blocks.Box]:
    """All of a scan, or the middle of each of its halves along the long axes."""
    edge = max(shape)
    while math.prod(min(n, edge) for n in shape) > MOST_VOXELS / 4 ** (3 - len(shape)):
        edge = edge * 9 // 10
    spans = [
        [slice(n * k // 4 - edge // 4, n * k // 4 + edge // 4) for k in (1, 3)]
        if n > edge
        else [slice(0, n)]
        for n in shape
    ]
    return itertools.product(*spans)


def _averaged(data: Any, box: blocks.Box, factors: Sequence[int]) -> np.ndarray:
    """The means of whole blocks, read in slabs."""
    counts = [n // k for n, k in zip(blocks.size_of(box), factors, strict=True)]
    first, *rest = (
        slice(x.start, x.start + n * k) for x, n, k in zip(box, counts, factors, strict=True)
    )
    rows = factors[0] * max(1, 2**22 // (factors[0] * math.prod(blocks.size_of(tuple(rest)))))
    pool = torch.nn.functional.avg_pool2d if len(box) == 2 else torch.nn.functional.avg_pool3d
    means = []
    for start in range(first.start, first.stop, rows):
        slab = np.asarray(data[(slice(start, min(start + rows, first.stop)), *rest)], np.float32)
        means.append(pool(torch.from_numpy(slab)[None], list(factors))[0].numpy())
    return np.concatenate(means)
