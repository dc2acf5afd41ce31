"""Logits and labels as segmentation networks have them, turned into one map for each class."""

from typing import NamedTuple

import torch
from torch import Tensor

from curvnet.fields import check_floating


class ClassMaps(NamedTuple):
    """For N pairs of an item and a class other than the background, each of shape ``(N, *S)``.

    Attributes:
        odds: The log of the odds for that class, in at least float32. It is 0 where ignored.
    """

    odds: Tensor
    is_class: Tensor
    is_counted: Tensor


def class_maps(logits: Tensor, labels: Tensor, ignore_index: int | None) -> ClassMaps:
    check_floating("logits", logits)
    if logits.ndim not in (4, 5) or 0 in logits.shape[1:]:
        raise ValueError(
            f"logits have shape {tuple(logits.shape)}: pass (B, C, H, W) or (B, C, Z, H, W)"
        )
    if not isinstance(labels, Tensor):
        raise TypeError(f"labels are a {type(labels).__name__}: pass a tensor")
    # MONAI's tensors would carry their metadata through every step.
    logits, labels = logits.as_subclass(Tensor), labels.detach().as_subclass(Tensor)
    classes = max(2, logits.shape[1])
    number = _numbers(labels.to(logits.device), logits.shape, classes, ignore_index)
    is_counted = number >= 0
    logits = logits.to(torch.promote_types(logits.dtype, torch.float32)).where(is_counted, 0.0)
    if logits.shape[1] > 1:
        rest = (torch.cat([logits[:, :k], logits[:, k + 1 :]], 1) for k in range(1, classes))
        logits = logits[:, 1:] - torch.stack([x.logsumexp(1) for x in rest], 1)
    is_class = torch.cat([number == k for k in range(1, classes)], 1)
    return ClassMaps(*(x.flatten(0, 1) for x in (logits, is_class, is_counted.expand_as(logits))))


def _numbers(labels: Tensor, shape: torch.Size, classes: int, ignore_index: int | None) -> Tensor:
    """Each voxel's class, or −1 where it is ignored, shape ``(B, 1, *S)``."""
    batch, _, *sizes = shape
    shapes = (batch, *sizes), (batch, 1, *sizes), (batch, classes, *sizes)
    if labels.shape not in shapes:
        raise ValueError(
            f"labels have shape {tuple(labels.shape)}: pass class numbers as {shapes[0]} or "
            f"{shapes[1]}, or one-hot labels as {shapes[2]}"
        )
    labels = (labels if labels.ndim == len(shape) else labels[:, None]).float()
    if labels.shape[1] > 1:
        is_marked = (labels != 0) & (labels != 1)
        if (labels.where(~is_marked.any(1, keepdim=True), 0).sum(1) > 1).any():
            raise ValueError("one-hot labels give a voxel two classes: pass one class for each")
        marks = labels[is_marked]
        _refuse(marks if ignore_index is None else marks[marks != ignore_index], "0 and 1")
        has_class = labels.any(1, keepdim=True) & ~is_marked.any(1, keepdim=True)
        if ignore_index is None and not has_class.all():
            raise ValueError(
                "one-hot labels give a voxel no class: set ignore_index to skip such voxels"
            )
        number = labels.max(1, keepdim=True).indices.where(has_class, -1)
        return number if ignore_index is None else number.where(number != ignore_index, -1)
    is_wrong = (labels < 0) | (labels >= classes) | (labels != labels.round())
    if ignore_index is not None:
        is_wrong &= labels != ignore_index
        labels = labels.where(labels != ignore_index, -1)
    _refuse(labels[is_wrong], f"the classes 0 to {classes - 1}")
    return labels


def _refuse(values: Tensor, allowed: str) -> None:
    if len(values):
        raise ValueError(
            f"the labels hold {values[0].item():g}, which is no class: pass only {allowed}, "
            "or set ignore_index to the value that marks what to skip"
        )
