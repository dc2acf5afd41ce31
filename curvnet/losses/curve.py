"""A loss on a segmentation network's own logits, for the voxels that decide a route."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import softplus

from curvnet.kernels.windows import adjacent_pairs
from curvnet.labels.axes import thinned
from curvnet.losses.classes import ClassMaps, class_maps
from curvnet.losses.sheets import Sheet, grown
from curvnet.losses.sliding import slid

# The terms are sums over the length of the labels' axes, which counts as at least this share of
# the voxels. So a batch with hardly a vessel does not dominate.
LEAST_AXIS_SHARE = 0.005


class CurveWeights(NamedTuple):
    """The weight of each term. Chosen on DRIVE, `coronary` and generated volumes.

    Attributes:
        dips: Each rise and fall of the probability along a label's axis.
        axis: Each voxel of that axis that is missed, by cross-entropy.
        walls: Each voxel found just outside a label, which the first two would widen. It
            decides no route, so its cost stops growing early.
        false_axis: Each voxel of an axis that is found more than two voxels off the labels.
        slid: With `snap`, cross-entropy and Dice on the moved labels. They must outweigh the
            user's own loss, which pulls toward the rough ones.
    """

    dips: float = 4.0
    axis: float = 0.3
    walls: float = 0.2
    false_axis: float = 0.1
    slid: float = 6.0


class CurveLoss(nn.Module):
    """Add this to your usual loss, and your segmentation network's vessels break less often.

    Cross-entropy and Dice hardly notice the few pixels of a gap, or of a false link. This loss
    charges only the pixels that decide a route: where the probability dips along a label's
    centre-line, and where a line is found that the labels lack. Its weight needs no tuning.

    Call it as ``loss(logits, labels)``. It gives one number for the batch, in at least float32.

    - `logits` are floats of shape ``(B, C, H, W)`` or ``(B, C, Z, H, W)``, on any device. One
      channel means a sigmoid. More mean a softmax, in which class 0 is the background and each
      other class counts as a network of its own.
    - `labels` are class numbers, with or without a channel axis of size 1, or are one-hot. They
      are thinned on the CPU, so a GPU is waited for at each call.

    Args:
        ignore_index: The value in the labels that marks what to skip, such as 255. One-hot labels
            may then also be 0 in every channel.
        snap: For rough labels: at each call they first slide onto the predicted vessels, by at most
            this many pixels. Give about twice their usual error. Cross-entropy and Dice on the
            moved labels are then added too, and a step takes about three times as long.

    Raises:
        ValueError: If the shapes do not fit, or a label is no class, as 255, −1 or 0.5 are.

    Example:
        A gap of three pixels costs far more than three pixels that are missing from the wall.

        >>> import torch
        >>> import curvnet
        >>> labels = torch.zeros(1, 1, 20, 40)
        >>> labels[..., 9:12, :] = 1
        >>> broken, dented = 12 * labels - 6, 12 * labels - 6
        >>> broken[..., 9:12, 20] = dented[..., 9, 20:23] = -6
        >>> loss = curvnet.losses.CurveLoss()
        >>> bool(loss(broken, labels) > 50 * loss(dented, labels))
        True
    """

    weights = CurveWeights()

    def __init__(self, ignore_index: int | None = None, snap: float = 0) -> None:
        super().__init__()
        if ignore_index is not None and not isinstance(ignore_index, int | np.integer):
            raise TypeError(f"ignore_index is {ignore_index!r}: pass a whole number, or None")
        if not 0 <= snap < math.inf:
            raise ValueError(f"snap is {snap}: pass a distance in pixels, 0 or more")
        self.ignore_index, self.snap = ignore_index, snap

    def forward(self, logits: Tensor, labels: Tensor) -> Tensor:
        maps = class_maps(logits, labels, self.ignore_index)
        if not maps.odds.numel():
            return maps.odds.sum()
        if not self.snap:
            return _route_loss(maps, self.weights)
        maps = maps._replace(is_class=slid(maps.is_class, maps.odds, self.snap) & maps.is_counted)
        return _route_loss(maps, self.weights) + self.weights.slid * _usual_loss(maps)

    def extra_repr(self) -> str:
        return f"ignore_index={self.ignore_index}, snap={self.snap}"


def _route_loss(maps: ClassMaps, weights: CurveWeights) -> Tensor:
    found, label, counted = (x.numpy(force=True) for x in (maps.odds > 0, *maps[1:]))
    sheet = Sheet(label.shape, 2)

    def odds_in(mask: np.ndarray) -> Tensor:
        return maps.odds.flatten()[torch.from_numpy(np.flatnonzero(mask)).to(maps.odds.device)]

    axis = thinned(sheet.laid(label))
    pairs = torch.from_numpy(adjacent_pairs(np.argwhere(axis))).to(maps.odds.device)
    on_axis = odds_in(sheet.maps(axis))
    dips = on_axis.sigmoid()[pairs].diff().abs().sum()
    walls = grown(label, 1) & ~label & counted
    stray = found & counted & ~grown(label, 2)
    false_axis = sheet.maps(thinned(sheet.laid(stray)))
    # A network that sees nothing has no dips either. So they count only as far as it is right.
    charged = weights.dips * dips + weights.walls * softplus(odds_in(walls).clamp(max=1)).sum()
    charged = charged * _dice(maps).detach() + weights.axis * softplus(-on_axis).sum()
    charged = charged + weights.false_axis * softplus(odds_in(false_axis)).sum()
    length = max(len(on_axis), LEAST_AXIS_SHARE * int(counted.sum()), 1)
    return charged / length


def _dice(maps: ClassMaps) -> Tensor:
    found = maps.odds.sigmoid() * maps.is_counted
    return (2 * (found * maps.is_class).sum() + 1) / (found.sum() + maps.is_class.sum() + 1)


def _usual_loss(maps: ClassMaps) -> Tensor:
    """Cross-entropy with Dice."""
    wrong = softplus(maps.odds.where(~maps.is_class, -maps.odds)) * maps.is_counted
    return wrong.sum() / maps.is_counted.sum().clamp(min=1) + 1 - _dice(maps)
