"""An image with its label: the one kind of example that tuning and training learn from."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from curvnet.graph.editing import in_pixels
from curvnet.graph.graph import Graph
from curvnet.io.tracings import tracing_from_mask
from curvnet.kernels.blocks import Box
from curvnet.labels.targets import Targets


@dataclass(eq=False)
class Example:
    """A labelled image. Use `dataclasses.replace` to change one, since it caches what it derives.

    Attributes:
        image: Shape ``(C, *S)``, in [0, 1].
        label: A boolean mask of shape ``S``, or a graph at index × spacing.
        ignore: The pixels that do not count, boolean of shape ``S``.
        task: "vessels", or "edges" if a mask marks thin outlines.
    """

    name: str
    image: Tensor
    spacing: tuple[float, ...]
    label: np.ndarray | Graph
    ignore: np.ndarray
    task: str = "vessels"

    @property
    def stretch(self) -> tuple[float, ...]:
        """The spacing divided by its smallest value: (2, 1, 1) for slices twice as thick."""
        return tuple(step / min(self.spacing) for step in self.spacing)

    @cached_property
    def graph(self) -> Graph:
        """The labelled centre-lines, in units of the finest spacing."""
        if isinstance(self.label, Graph):
            return in_pixels(self.label, min(self.spacing))
        return tracing_from_mask(self.label, self.stretch)

    @cached_property
    def targets(self) -> Targets:
        """What the losses want at each pixel."""
        label, spacing, ignore = self.label, self.spacing, self.ignore
        if isinstance(label, Graph):
            targets = Targets.from_graph(label, ignore.shape, spacing=spacing, ignore=ignore)
        elif self.task == "vessels":
            targets = Targets.from_mask(label, spacing=spacing, ignore=ignore)
        else:
            targets = Targets.from_boundaries(label, ignore=ignore)
        # The targets take most of the memory, and float16 still holds an offset to 0.002 voxel.
        return Targets(*(field.half() for field in targets))

    def read(self, box: Box) -> Tensor:
        """A box of the image as a batch of one."""
        return self.image[(slice(None), *box)][None]

    def with_graph(self, graph: Graph) -> "Example":
        """A copy with this label, which counts the finest spacing as `graph` does."""
        return replace(self, label=graph, spacing=self.stretch)

    def crop(self, box: Sequence[slice]) -> "Example":
        """A box of it. Targets that were made already are cut too, and not made again."""
        box, label = tuple(box), self.label
        if isinstance(label, Graph):
            starts = [x.start or 0 for x in box] + [0] * (len(self.spacing) - len(box))
            corner = torch.from_numpy(np.multiply(starts, self.spacing))
            label = replace(label, points=label.points - corner)
        else:
            label = label[box]
        channels_first = (slice(None), *box)
        part = replace(self, image=self.image[channels_first], label=label, ignore=self.ignore[box])
        if "targets" in vars(self):
            part.targets = Targets(*(field[channels_first] for field in self.targets))
        return part


def on_curves(targets: Targets) -> Tensor:
    """The pixels that count and that a true curve passes through, boolean of shape ``S``."""
    return (targets.offset.abs() <= 0.5).all(0) & (targets.weight[0] > 0)
