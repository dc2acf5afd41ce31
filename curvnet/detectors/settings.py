"""The settings from which a trainable detector can be built again."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from curvnet.errors import check_choice, check_number
from curvnet.graph.tracing import TUNABLE, TUNED_WEIGHT

MAPPINGS = ("affine", "monotone", "network")
RESNETS = ("resnet18", "resnet34", "resnet50")
FRONT_ENDS = ("unet", *RESNETS, *MAPPINGS)
# What files call the shipped front-end. Training with it always starts from the shipped weights.
GENERAL = "general"
# A pixel that is ruled out has a λ of 20. No shift may be large enough to make it likely again.
MAX_SHIFT = 10
MAX_MAPPINGS = 32


@dataclass(frozen=True)
class Settings:
    """What kind of `Model` to build. A model file stores these beside the weights.

    A model has two halves. Its front-end gives each pixel a cost of being part of a curve, called
    `unary` or λ, which is negative where a curve is likely. Its layer then weighs each pixel
    against its neighbours. Settings cannot be changed once made: use `dataclasses.replace`.
    `PairedFolders.settings` gives those that fit your data.

    Attributes:
        task: "vessels" to find the centre-lines of tubes, or "edges" to find boundaries.
        front_end: What is trained. "unet" is a small U-Net. "resnet18", "resnet34" and "resnet50"
            are larger networks, for edges only. "affine", "monotone" and "network" keep the task's
            classical front-end, and learn only how its response becomes λ, which needs few labels:
            see `frontends.AffineMapping`, `frontends.MonotoneMapping` and
            `frontends.NetworkMapping`. "general" is the network of the shipped models, for vessels
            in one channel.
        dimensions: 2 for images, or 3 for volumes. Edges need 2.
        channels: How many channels a U-Net takes. With 1, it averages whatever channels it gets.
        widths: A U-Net's number of feature channels at each level. Each further level halves the
            resolution, and so sees wider structures.
        polarity: "bright" for vessels that are brighter than their background, or "dark".
        radii: The least and the largest radius to look for, in voxels of the finest spacing. Only
            the classical vessel front-end and the shipped one use them. By default they reach 8
            voxels for the first, and about 60 for the second.
        layer: Arguments of `CurvatureLayer`, such as ``{"iterations": 4}``. Those that are left out
            get values that suit the front-end. By default `sigma`, `gamma` and `beta` are trained.
        shift: A number from -10 to 10 that is added to λ everywhere. Above 0, fewer curves are
            found.
        coarseness: A number from -10 to 10, for the shipped front-end only. Above 0 it favours
            thick curves and those that still show in a shrunk image, and below 0 fine ones.
        tracing: The model's own defaults for the `max_gap` and `min_length` of `trace`, in voxels,
            such as ``{"max_gap": 5}``. The only other key is "join", which `tune` sets: the
            higher it is, the more readily a gap is linked.
        bodies: For "general" only: whether it also gives `Estimate.body`, as the shipped do.
        mappings: With `bodies` only: how many small λ-mappings on the network's features it has,
            up to 32. `tune` fits one, and so does each lesson from deletions in the viewer.

    Example:
        >>> import curvnet.training
        >>> settings = curvnet.training.Settings(dimensions=3, layer={"iterations": 5})
        >>> model = curvnet.training.Model(settings)
        >>> model.task, model.dimensions, model.layer.iterations
        ('vessels', 3, 5)
    """

    task: str = "vessels"
    front_end: str = "unet"
    dimensions: int = 2
    channels: int = 1
    widths: Sequence[int] = (16, 32, 48)
    polarity: str = "bright"
    radii: Sequence[float] | None = None
    layer: dict[str, Any] = field(default_factory=dict)
    shift: float = 0.0
    coarseness: float = 0.0
    tracing: dict[str, float] = field(default_factory=dict)
    bodies: bool = False
    mappings: int = 0

    def __post_init__(self) -> None:
        check_choice("task", self.task, ("vessels", "edges"))
        check_choice("front_end", self.front_end, (*FRONT_ENDS, GENERAL))
        check_choice("polarity", self.polarity, ("bright", "dark"))
        if self.dimensions not in (2, 3) or (self.task, self.dimensions) == ("edges", 3):
            raise ValueError(f"dimensions is {self.dimensions}: pass 2, or 3 for vessels")
        if self.front_end == GENERAL and (self.task, self.channels) != ("vessels", 1):
            raise ValueError(
                f"front_end {GENERAL!r} is only for vessels in one channel: pass 'unet'"
            )
        if self.front_end in RESNETS and self.task != "edges":
            raise ValueError(f"{self.front_end} finds edges: choose 'unet' for vessels")
        for name in ("shift", "coarseness"):
            if not abs(getattr(self, name)) <= MAX_SHIFT:
                limits = f"from -{MAX_SHIFT} to {MAX_SHIFT}"
                raise ValueError(f"{name} is {getattr(self, name)}: pass a number {limits}")
        if self.coarseness and self.front_end != GENERAL:
            raise ValueError(f"coarseness has no effect on {self.front_end!r}: leave it out")
        if self.bodies and self.front_end != GENERAL:
            raise ValueError(f"bodies has no effect on {self.front_end!r}: leave it out")
        if self.mappings not in range(1 + MAX_MAPPINGS * self.bodies):
            raise ValueError(
                f"mappings is {self.mappings}: pass 0, or with bodies up to {MAX_MAPPINGS}"
            )
        for name, value in dict(self.tracing).items():
            check_number(check_choice("a name in tracing", name, (*TUNABLE, TUNED_WEIGHT)), value)
