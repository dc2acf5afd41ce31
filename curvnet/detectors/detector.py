"""The contract of every detector: a front-end, a layer, and what tiling must know of them."""

import hashlib
from collections.abc import Collection
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from curvnet.energy.constants import RANGES
from curvnet.fields import Estimate, Evidence, cropped
from curvnet.frontends.base import FrontEnd, WholeScan
from curvnet.kernels.blocks import Box
from curvnet.kernels.stages import path_on
from curvnet.layer import CurvatureLayer
from curvnet.solver.options import OPTIONS

# What a detector passes on to its front-end.
SETTINGS = ("polarity", "spacing", "radii", "sensitivity", "blur", "mapping")
# What the evidence and the estimate of a voxel take.
FIELD_BYTES = 100


class _Trait:
    """An attribute that is the front-end's, unless the detector has its own."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, detector: Any, owner: type) -> Any:
        front_end = getattr(detector, "front_end", None)
        return getattr(front_end, self.name, getattr(FrontEnd, self.name))


class Detector(nn.Module):
    """A front-end and a layer: an image or a volume, ``(B, C, *S)``, to an `Estimate`.

    It is the base of `EdgeDetector`, `VesselDetector` and the models from `load`.

    Args:
        front_end: A module from an image to `Evidence`. `trace_scan` can run it in tiles if it has
            a `reach`: how many voxels away the image still matters, as a number or one for each
            axis. It must then take nothing from the image as a whole, such as its mean. It may
            also have `dimensions`, `channels`, `stride` and `bytes_per_voxel`.
        layer: A `CurvatureLayer`.

    Example:
        >>> import curvnet
        >>> class Threshold(nn.Module):
        ...     reach = 0
        ...     def forward(self, image):
        ...         return Evidence(3 - 6 * image, torch.cat([0 * image, image], 1))
        >>> picture = torch.zeros(20, 90)
        >>> picture[7] = 1
        >>> detector = Detector(Threshold(), curvnet.CurvatureLayer())
        >>> len(curvnet.trace_scan(picture, detector, tile=32).polylines())
        1
    """

    task: Any = _Trait()
    dimensions: Any = _Trait()
    channels: Any = _Trait()
    polarity: Any = _Trait()
    has_walls: Any = _Trait()
    spacing: Any = _Trait()

    def __init__(self, front_end: nn.Module, layer: nn.Module) -> None:
        super().__init__()
        for name, half in (("front_end", front_end), ("layer", layer)):
            if not isinstance(half, nn.Module):
                raise TypeError(f"{name} is a {type(half).__name__}: pass a torch.nn.Module")
        self.front_end: Any = front_end
        self.layer: Any = layer

    def __getattr__(self, name: str) -> Any:
        is_theirs = name in SETTINGS and name in self._front_end_settings()
        return getattr(self.front_end, name) if is_theirs else super().__getattr__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        """A setting goes to the front-end that acts on it. One that would do nothing is refused."""
        if name in SETTINGS and name in self._front_end_settings():
            return setattr(self.front_end, name, value)
        # A subclass or a front-end of the user's may have its own use for the name.
        if self._front_end_settings() and type(self).__module__.startswith("curvnet."):
            if name in SETTINGS:
                raise AttributeError(f"{name} would do nothing: this front-end has no such setting")
            if name in OPTIONS or name in RANGES:
                raise AttributeError(f"{name} is a setting of the layer: assign layer.{name}")
        return super().__setattr__(name, value)

    def _front_end_settings(self) -> Collection[str]:
        front_end = vars(self).get("_modules", {}).get("front_end")
        return front_end.arguments() if isinstance(front_end, FrontEnd) else ()

    def forward(self, image: Tensor) -> Estimate:
        return self.with_image(self.solve(self.evidence(image)), image)

    def with_image(self, estimate: Estimate, image: Tensor) -> Estimate:
        return replace(estimate, image=self.bright(image)) if self.has_walls else estimate

    def bright(self, image: Tensor) -> Tensor:
        """In grey, and negated if the vessels are dark."""
        grey = image.detach() if image.is_floating_point() else image.float()
        grey = grey if grey.shape[1] == 1 else grey.mean(1, keepdim=True)
        return -grey if self.polarity == "dark" else grey

    def evidence(self, image: Tensor, statistics: Any = None, box: Box | None = None) -> Evidence:
        """For a tile, `statistics` are the whole scan's, and `box` is the part that is wanted."""
        if box is not None and isinstance(self.front_end, FrontEnd):
            return self.front_end.on_box(image, statistics, box)
        evidence = (
            self.front_end(image) if statistics is None else self.front_end(image, statistics)
        )
        if not isinstance(evidence, Evidence):
            kind = type(evidence).__name__
            raise TypeError(
                f"the front-end gave a {kind}: return curvnet.Evidence(unary, direction)"
            )
        return evidence if box is None else cropped(evidence, box)

    def solve(self, evidence: Evidence) -> Estimate:
        return self.layer(evidence)

    @property
    def tracing(self) -> dict[str, float]:
        """The `max_gap` and `min_length` that suit it, where those differ from `trace`'s own."""
        return {}

    @property
    def margin(self) -> int:
        """The voxels of evidence that the layer needs around a tile."""
        return max(getattr(x, "overlap", 0) for x in self.layer.modules())

    @property
    def strides(self) -> tuple[int, int]:
        """The multiples at which a tile of the front-end, and one of the layer, must start."""
        return getattr(self.front_end, "stride", 1), getattr(self.layer, "stride", 1)

    def reach(self, dimensions: int) -> list[int]:
        """How many voxels away the image matters to the evidence, along each axis."""
        reach = getattr(self.front_end, "reach", None)
        if reach is None:
            raise TypeError(
                f"a {type(self.front_end).__name__} cannot be tiled: give it a reach, the number "
                "of voxels from which the image still matters to it"
            )
        voxels = torch.as_tensor(reach(dimensions) if callable(reach) else reach).double().ceil()
        if voxels.numel() not in (1, dimensions) or not (voxels.isfinite() & (voxels >= 0)).all():
            raise ValueError(f"reach is {reach}: give voxels from 0, once or for each axis")
        return voxels.long().flatten().expand(dimensions).tolist()

    def near_reach(self, dimensions: int) -> list[int] | None:
        """What it works on in full around a box. The rest of its `reach` costs little."""
        return (
            self.front_end.near_reach(dimensions) if isinstance(self.front_end, FrontEnd) else None
        )

    def radius_range(self, dimensions: int) -> tuple[float, float] | None:
        """The radii that it looks for, if it has such a range. 0 is no lower limit."""
        own = isinstance(self.front_end, FrontEnd)
        return self.front_end.radius_range(dimensions) if own else None

    @property
    def has_polarity(self) -> bool:
        """Whether it takes any range of values, so that the negated image has the other one."""
        return isinstance(self.front_end, FrontEnd) and self.task == "vessels"

    def bytes_per_voxel(self, dimensions: int, device: torch.device | str = "cpu") -> float:
        """The peak memory of a run. A GPU's kernels may fail, so it gets the tensor path's."""
        layers = [x for x in self.layer.modules() if isinstance(x, CurvatureLayer)]
        # Any voxel may be a site, and a site in a volume has 26 neighbours.
        usual = getattr(self.front_end, "bytes_per_voxel", 1000 if dimensions == 2 else 3000)
        if all(path_on(torch.device(device), x.backend) == "llvm" for x in layers):
            return usual
        own = getattr(self.front_end, "bytes_on_tensors", 0)
        site = max(x.bytes_per_site(dimensions) for x in layers)
        return max(usual, own, FIELD_BYTES + self.site_share * site)

    @property
    def site_share(self) -> float:
        """The share of the voxels that a plan takes to be sites."""
        return 1.0

    def statistics(self, scan: WholeScan) -> Any:
        """What it would have measured on the whole scan, for `solve_tile`."""
        return self.front_end.statistics(scan) if isinstance(self.front_end, FrontEnd) else None

    def is_blank(self, tile: Tensor, statistics: Any, exactly: bool) -> bool:
        """Whether a tile surely has no likely site, or with `exactly`, no q above 0."""
        return isinstance(self.front_end, FrontEnd) and not exactly and span_of(tile) == 0

    def solve_tile(self, tile: Tensor, box: Box, statistics: Any) -> tuple[Estimate, Tensor | None]:
        """The estimate on a box of the tile, and its seeds if it has any.

        With seeds, the sites count only where they are connected to one, in whichever tile.
        """
        return self.solve(self.evidence(tile, statistics, box)), None

    def plain_settings(self) -> dict[str, Any]:
        """All that tells this detector's result from another's, as values that JSON can hold."""
        digest = hashlib.sha256()
        for tensor in self.state_dict().values():
            digest.update(tensor.double().numpy(force=True).tobytes())
        halves = {name: _plain(getattr(self, name)) for name in ("front_end", "layer")}
        return {"task": self.task, **halves, "weights": digest.hexdigest()}


def as_detector(module: Any) -> Detector:
    """A detector, or the one that a pair of a front-end and a layer makes."""
    if isinstance(module, Detector):
        return module
    if isinstance(module, nn.Sequential) and len(module) == 2:
        return Detector(*module)
    if hasattr(module, "front_end") and hasattr(module, "layer"):
        return Detector(module.front_end, module.layer)
    raise TypeError(
        f"a {type(module).__name__} cannot be tiled: pass a model from curvnet.load or another "
        "curvnet.Detector, such as Detector(front_end, layer)"
    )


def span_of(tile: Tensor) -> float:
    """The widest range of values in any channel."""
    low, high = tile.flatten(2).aminmax(dim=2)
    return float((high - low).max())


def _plain(value: Any) -> Any:
    """A module becomes its kind and its arguments, or else its public attributes."""
    if isinstance(value, nn.Module):
        own: Any = getattr(value, "arguments", None)
        named = own() if callable(own) else vars(value) | dict(value.named_children())
        named |= getattr(getattr(value, "constants", None), "_asdict", dict)()
        public = (x for x in named if x[0] != "_" and x not in ("training", "constants"))
        return {"kind": type(value).__name__} | {x: _plain(named[x]) for x in public}
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list | tuple):
        return [_plain(x) for x in value]
    return value if isinstance(value, str | int | float | None) else type(value).__name__
