"""Labelled images as training sees them: with a target at every pixel."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from curvnet.errors import FileError
from curvnet.graph.graph import Graph
from curvnet.labels.reading import Files, Labelled, Reader
from curvnet.labels.targets import Targets


class Example(NamedTuple):
    """An image ``(C, *S)`` in [0, 1], its targets, and its spacing divided by the finest."""

    name: str
    image: Tensor
    targets: Targets
    spacing: tuple[float, ...]
    label: np.ndarray | Graph | None = None
    """What the targets were made from. A graph is at index × this spacing."""

    def crop(self, box: Sequence[slice]) -> "Example":
        image, *targets = (field[(slice(None), *box)] for field in (self.image, *self.targets))
        label = self.label
        if isinstance(label, Graph):
            starts = [x.start or 0 for x in box] + [0] * (len(self.spacing) - len(box))
            label = replace(
                label, points=label.points - torch.tensor(np.multiply(starts, self.spacing))
            )
        elif label is not None:
            label = label[tuple(box)]
        return self._replace(image=image, targets=Targets(*targets), label=label)


def read_all(reader: Reader, files: Sequence[Files]) -> list[Labelled]:
    """All with the same channels, or one error that names every file at fault."""
    labelled = list(reader.read(files))
    if reader.task == "edges" and any(len(x.image) == 3 for x in labelled):
        return [x._replace(image=x.image.repeat(3 // len(x.image), 0)) for x in labelled]
    if len({len(x.image) for x in labelled}) > 1:
        return read_all(replace(reader, colour=False), files)
    return labelled


def example_of(labelled: Labelled, task: str) -> Example:
    name, image, spacing, label, ignore = labelled
    if isinstance(label, Graph):
        targets = Targets.from_graph(label, ignore.shape, spacing=spacing, ignore=ignore)
    elif task == "vessels":
        targets = Targets.from_mask(label, spacing=spacing, ignore=ignore)
    else:
        targets = Targets.from_boundaries(label, ignore=ignore)
    # The targets take most of the memory, and float16 still holds an offset to 0.002 voxel.
    in_float16 = Targets(*(field.half() for field in targets))
    label = labelled.as_graph().label if isinstance(label, Graph) else label
    return Example(name, torch.from_numpy(image), in_float16, labelled.stretch, label)


def labelled_of(example: Example) -> Labelled:
    name, image, targets, spacing, label = example
    assert label is not None
    return Labelled(name, image.numpy(), spacing, label, targets.weight[0].numpy() == 0)


def check_labelled(examples: Sequence[Example], labels: object) -> None:
    if not any(on_curves(example.targets).any() for example in examples):
        raise FileError(f"{labels}: nothing is labelled in the pixels that count; check them")


def on_curves(targets: Targets) -> Tensor:
    """The pixels that count and that a true curve passes through, boolean of shape ``S``."""
    return (targets.offset.abs() <= 0.5).all(0) & (targets.weight[0] > 0)


def polarity_of(examples: Sequence[Example]) -> str:
    """Whether most of the labelled axes are brighter or darker than their surroundings."""
    votes = 0.0
    for example in examples:
        if (axes := on_curves(example.targets).numpy()).any():
            grey = example.image.mean(0).numpy()
            radius = float(np.quantile(example.targets.radius[0].numpy()[axes], 0.9))
            sizes = [2 * round((3 * radius + 3) / step) + 1 for step in example.spacing]
            votes += np.sign(grey - ndimage.uniform_filter(grey, sizes))[axes].sum()
    return "bright" if votes >= 0 else "dark"
