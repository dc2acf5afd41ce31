"""The region of a scan to which the search is limited."""

import math
import os
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.ndimage import minimum_filter
from torch import Tensor

from curvnet.errors import PathLike
from curvnet.fields import Estimate, spacing_of
from curvnet.io.geometry import Geometry
from curvnet.io.lazy import LazyArray, open_file
from curvnet.kernels.blocks import Box, widened, within
from curvnet.pipeline.opening.images import Image, Sliceable
from curvnet.pipeline.opening.kinds import parts_of

EMPTY_REGION = "the mask of --within is 0 everywhere; give one that marks where to search"


def open_region(mask: PathLike | Sliceable, scan: Geometry) -> Image:
    """Open the mask of `within`: a path or an array on the scan's grid, not 0 in the region."""
    if isinstance(mask, str | os.PathLike):
        opened = open_file(mask)
        mask, geometry = opened.data, opened.geometry
    else:
        mask = mask.float().numpy(force=True) if isinstance(mask, Tensor) else mask
        if not hasattr(mask, "shape"):
            raise TypeError(f"within is a {type(mask).__name__}: pass a path or an array")
        geometry = None
    if tuple(mask.shape) != scan.shape:
        raise ValueError(
            f"the mask of --within has shape {tuple(mask.shape)}, and the scan {scan.shape}; "
            "give a mask on the scan's grid"
        )
    if geometry is not None and _is_turned(geometry, scan):
        raise ValueError(
            "the axes of the mask of --within point other ways than the scan's; "
            "resample it onto the scan's grid"
        )
    return Image([mask], fill=0.0)


def without_gaps(region: Image | None, image: Image) -> Image | None:
    """The region, less the voxels that the image's file declares to hold no data."""
    first = image.data[0] if isinstance(image.data, list) else None
    if not (isinstance(first, LazyArray) and first.searchable().with_gaps):
        return region
    return Image([_Known(first.searchable(), region)], fill=0.0)


@dataclass(frozen=True)
class _Known:
    data: LazyArray
    region: Image | None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.data.shape

    def __getitem__(self, box: Box) -> np.ndarray:
        # Resampling leaves a rim of voxels that are partly gap.
        wider = widened(box, [1] * len(box), self.shape)
        known = minimum_filter(np.isfinite(self.data[wider]), 3)[within(box, wider)]
        return known if self.region is None else known * self.region.stored(box)[0]


def voxels_in(region: Image | None, shape: tuple[int, ...]) -> int:
    if region is None:
        return math.prod(shape)
    return sum(int(region.read(box).count_nonzero()) for box in parts_of(shape))


def confined(estimate: Estimate, inside: Tensor) -> Estimate:
    """The estimate with q set to 0 where a voxel, or the point fitted to it, is not `inside`."""
    inside, steps = inside.to(estimate.q.device), spacing_of(estimate.spacing, inside.ndim)
    axes = zip(estimate.point[0], steps, inside.shape, strict=True)
    landed = inside[tuple((x / step).round().clamp(0, n - 1).int() for x, step, n in axes)]
    return replace(estimate, q=estimate.q * torch.logical_and(inside, landed))


def _is_turned(mask: Geometry, scan: Geometry) -> bool:
    """Whether their axes point different ways. Only files in a patient's frame can tell."""
    one, other = (x.in_frame("RAS") for x in (mask, scan))
    if {one.frame, other.frame} != {"RAS"}:
        return False
    return not np.allclose(one.direction[:2], other.direction[:2], atol=0.05)
