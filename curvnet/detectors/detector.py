"""The base of every detector: a front-end, a layer, and what is needed to run them in tiles."""

import hashlib
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor, nn

from curvnet.energy.constants import RANGES
from curvnet.fields import Estimate, Evidence, cropped
from curvnet.frontends.base import FrontEnd, WholeScan
from curvnet.kernels.blocks import Box
from curvnet.kernels.stages import path_on
from curvnet.layer import CurvatureLayer
from curvnet.solver.options import OPTIONS

# Reading or assigning one of these on a detector reads or assigns it on the front-end.
FRONT_END_SETTINGS = ("polarity", "spacing", "radii", "sensitivity", "blur", "mapping")
# The bytes of memory that the evidence and the estimate take for each voxel.
FIELD_BYTES = 100
# A user's network may need sides that divide by one of these.
MULTIPLES = 1, 16, 64

Setting = TypeVar("Setting")


class _FromFrontEnd(Generic[Setting]):
    """An attribute that is the front-end's, unless the detector has its own."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, detector: object, owner: type) -> Setting:
        front_end = getattr(detector, "front_end", None)
        return getattr(front_end, self.name, getattr(FrontEnd, self.name))


class Detector(nn.Module):
    """Find thin structures in two steps: a front-end looks at the image, and a layer joins up.

    The front-end turns the image into `Evidence`: for each pixel, the cost of calling it part of a
    curve, and a guess at the curve's direction. The layer weighs each pixel against its neighbours,
    favours curves that bend little, and gives an `Estimate`. Use this class to put a front-end of
    your own before the layer. It is also the base of `EdgeDetector`, `VesselDetector` and the
    models from `load`.

    Call it with a batch of images or volumes, as `forward` describes. `trace` links the result into
    curves. If your network fails on an image's size, the image is padded for it.

    `trace_scan` can run a detector on a large scan in tiles, if the front-end has an attribute
    `reach`. That is how many voxels away the image still affects a voxel's evidence, as one number
    or one for each axis. The front-end must then use nothing of the image as a whole, such as its
    mean. It may also have these attributes:

    - `dimensions`: 2 or 3, if it takes only images or only volumes.
    - `channels`: how many channels it needs. The default, 1, means that any number will do.
    - `stride`: tiles will start at multiples of this, as a network that pools needs.
    - `bytes_per_voxel`: the peak memory of a run, from which the size of a tile is chosen.

    Args:
        front_end: A `torch.nn.Module` that takes the batch and returns `Evidence`.
        layer: A `CurvatureLayer`. Both are kept as attributes of the same names.

    Example:
        This front-end takes bright pixels for parts of horizontal lines.

        >>> import torch
        >>> import curvnet
        >>> class BrightRows(torch.nn.Module):
        ...     reach = 0  # each pixel's evidence depends on that pixel alone
        ...     def forward(self, image):
        ...         cost = 3 - 6 * image  # negative where the image is bright
        ...         direction = torch.cat([0 * image, image], 1)  # (y, x)
        ...         return curvnet.Evidence(cost, direction)
        >>> detector = curvnet.Detector(BrightRows(), curvnet.CurvatureLayer())
        >>> picture = torch.zeros(20, 90)
        >>> picture[7] = 1
        >>> graph = curvnet.trace_scan(picture, detector, tile=32)
        >>> len(graph.polylines())  # one line, though it crosses three tiles
        1
        >>> round(graph.points[:, 0].mean().item(), 1)  # in row 7
        7.0
    """

    task = _FromFrontEnd[str]()
    dimensions = _FromFrontEnd[int | None]()
    channels = _FromFrontEnd[int]()
    polarity = _FromFrontEnd[str]()
    has_walls = _FromFrontEnd[bool]()
    spacing = _FromFrontEnd[Sequence[float] | None]()

    def __init__(self, front_end: nn.Module, layer: nn.Module) -> None:
        super().__init__()
        for name, half in (("front_end", front_end), ("layer", layer)):
            if not isinstance(half, nn.Module):
                raise TypeError(f"{name} is a {type(half).__name__}: pass a torch.nn.Module")
        self.front_end: Any = front_end
        self.layer: Any = layer

    def __getattr__(self, name: str) -> Any:
        is_passed_on = name in FRONT_END_SETTINGS and name in self._front_end_settings()
        return getattr(self.front_end, name) if is_passed_on else super().__getattr__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        """Pass a setting on to the front-end, and refuse one that would have no effect."""
        if name in FRONT_END_SETTINGS and name in self._front_end_settings():
            return setattr(self.front_end, name, value)
        # A subclass or a front-end of the user's may have its own use for the name.
        if self._front_end_settings() and type(self).__module__.startswith("curvnet."):
            if name in FRONT_END_SETTINGS:
                raise AttributeError(f"{name} would do nothing: this front-end has no such setting")
            if name in OPTIONS or name in RANGES:
                raise AttributeError(f"{name} is a setting of the layer: assign layer.{name}")
        return super().__setattr__(name, value)

    def _front_end_settings(self) -> Collection[str]:
        front_end = vars(self).get("_modules", {}).get("front_end")
        return front_end.arguments() if isinstance(front_end, FrontEnd) else ()

    def forward(self, image: Tensor) -> Estimate:
        """Run the front-end and then the layer. Write ``detector(image)`` to call it.

        Args:
            image: A batch of shape ``(B, C, *S)``: B items of C channels, where S is ``(H, W)`` for
                images and ``(Z, H, W)`` for volumes. The front-end decides which types and ranges
                of values it takes.

        Returns:
            An `Estimate` on the same grid and device. For each pixel it holds the probability `q`
            that it lies on a curve, and that curve's exact position `point` and direction
            `tangent`.

        Raises:
            TypeError: If the front-end returns anything but `Evidence`. The front-end may also
                refuse the image with errors of its own.

        Example:
            >>> import torch
            >>> import curvnet
            >>> front_end = curvnet.frontends.LogitAdapter(kind="line")
            >>> detector = curvnet.Detector(front_end, curvnet.CurvatureLayer())
            >>> logits = torch.full((1, 1, 15, 20), -5.0)
            >>> logits[..., 7, :] = 5  # a line along row 7
            >>> estimate = detector(logits)
            >>> (estimate.q[0, 0, :, 10] > 0.5).nonzero().item()
            7
        """
        return self.with_image(self.solve(self.evidence(image)), image)

    def with_image(self, estimate: Estimate, image: Tensor) -> Estimate:
        """Add the image to the estimate, if `trace` can measure the vessels' walls in it."""
        return replace(estimate, image=self.bright(image)) if self.has_walls else estimate

    def bright(self, image: Tensor) -> Tensor:
        """The image in grey with bright vessels: it is negated if they are dark."""
        grey = image.detach() if image.is_floating_point() else image.float()
        grey = grey if grey.shape[1] == 1 else grey.mean(1, keepdim=True)
        return -grey if self.polarity == "dark" else grey

    def evidence(self, image: Tensor, statistics: Any = None, box: Box | None = None) -> Evidence:
        """Run the front-end on an image, or on a tile of a larger scan.

        Args:
            statistics: For a tile, what `statistics` measured on the whole scan.
            box: The part of the tile whose evidence is wanted. By default, all of it.
        """
        if box is not None and isinstance(self.front_end, FrontEnd):
            return self.front_end.on_box(image, statistics, box)
        given = () if statistics is None else (statistics,)
        if isinstance(self.front_end, FrontEnd):
            evidence = self.front_end(image, *given)
        else:
            evidence = self._at_any_size(image, given)
        if not isinstance(evidence, Evidence):
            kind = type(evidence).__name__
            raise TypeError(
                f"the front-end gave a {kind}: return curvnet.Evidence(unary, direction)"
            )
        return evidence if box is None else cropped(evidence, box)

    def _at_any_size(self, image: Tensor, more: tuple[Any, ...]) -> Any:
        """Run a user's front-end. If it fails, as a network that pools may, try a padded image."""
        shape, failure = image.shape[2:], None
        for multiple in MULTIPLES:
            sizes = [-(-size // multiple) * multiple for size in shape]
            padded = image
            for axis, (size, wanted) in enumerate(zip(shape, sizes, strict=True), 2):
                if wanted > size:
                    index = torch.arange(wanted, device=image.device).clamp(max=size - 1)
                    padded = padded.index_select(axis, index)
            if failure is not None and padded is image:
                continue
            try:
                evidence = self.front_end(padded, *more)
            except torch.OutOfMemoryError:
                raise
            except (RuntimeError, ValueError) as error:
                failure = failure or error
                continue
            is_larger = padded is not image and isinstance(evidence, Evidence)
            return cropped(evidence, [slice(size) for size in shape]) if is_larger else evidence
        assert failure is not None
        raise failure

    def solve(self, evidence: Evidence) -> Estimate:
        return self.layer(evidence)

    @property
    def tracing(self) -> dict[str, float]:
        """This detector's own defaults for the `max_gap` and `min_length` of `trace`, if any."""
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
        """How many voxels around a box the front-end works on at full resolution, if it says.

        The rest of its `reach` is only seen in shrunk copies, which cost little.
        """
        own = isinstance(self.front_end, FrontEnd)
        return self.front_end.near_reach(dimensions) if own else None

    def radius_range(self, dimensions: int) -> tuple[float, float] | None:
        """The radii that it looks for, if it has such a range. 0 is no lower limit."""
        own = isinstance(self.front_end, FrontEnd)
        return self.front_end.radius_range(dimensions) if own else None

    @property
    def has_polarity(self) -> bool:
        """Whether negating the image makes it find dark structures in place of bright ones.

        That holds for curvnet's own vessel front-ends, which take any range of values.
        """
        return isinstance(self.front_end, FrontEnd) and self.task == "vessels"

    def bytes_per_voxel(self, dimensions: int, device: torch.device | str = "cpu") -> float:
        """The peak memory of a run, in bytes for each voxel.

        On a GPU the fused kernels may fail, and plain tensor operations then take over. So the
        figure for a GPU is that of the tensor operations, which is larger.
        """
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
        """The share of the voxels that the layer is expected to solve for, in planning memory."""
        return 1.0

    def statistics(self, scan: WholeScan) -> Any:
        """Measure what the front-end needs of the scan as a whole, such as its range and noise.

        `solve_tile` gets the result, so that all tiles are scaled alike.
        """
        return self.front_end.statistics(scan) if isinstance(self.front_end, FrontEnd) else None

    def is_blank(self, tile: Tensor, statistics: Any, exactly: bool) -> bool:
        """Whether a tile can be skipped, because it surely holds no likely voxel.

        With `exactly`, it may be skipped only if q would be exactly 0 everywhere.
        """
        return isinstance(self.front_end, FrontEnd) and not exactly and span_of(tile) == 0

    @property
    def skips_background(self) -> bool:
        """Whether its evidence may leave out what a higher sensitivity would find."""
        return False

    def solve_whole(
        self, image: Tensor, known: Evidence | None = None
    ) -> tuple[Estimate, Evidence | None]:
        """The estimate, and the front-end's evidence if other sensitivities can use it.

        Given that evidence as `known`, a later call on the same image runs only the layer.
        """
        return self(image), None

    def solve_tile(
        self, tile: Tensor, box: Box, statistics: Any, least_q: float = 0.0
    ) -> tuple[Estimate, Tensor | None]:
        """The estimate on a box of the tile, and a mask of seeds or None.

        Seeds are voxels that surely lie on a curve. If there is such a mask, a curve is kept only
        if it is connected to a seed, which may lie in another tile. Where q is below
        `least_q`, the estimate need not be right.
        """
        return self._solved_above(self.evidence(tile, statistics, box), least_q), None

    def _solved_above(self, evidence: Evidence, least_q: float) -> Estimate:
        return self.solve(evidence)

    def plain_settings(self) -> dict[str, Any]:
        """Every setting that the result depends on, and a hash of the weights, ready for JSON."""
        digest = hashlib.sha256()
        for tensor in self.state_dict().values():
            digest.update(tensor.double().numpy(force=True).tobytes())
        halves = {name: _for_json(getattr(self, name)) for name in ("front_end", "layer")}
        return {"task": self.task, **halves, "weights": digest.hexdigest()}


def as_detector(module: object) -> Detector:
    """The module itself if it is a `Detector`, or else one made of its front-end and layer."""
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
    return max(float(high - low) for low, high in map(torch.aminmax, tile.flatten(0, 1)))


def _for_json(value: Any) -> Any:
    """The value in a form that JSON can hold.

    A module becomes the name of its class with its arguments, or else with its public attributes.
    """
    if isinstance(value, nn.Module):
        own = getattr(value, "arguments", None)
        named = own() if callable(own) else vars(value) | dict(value.named_children())
        named |= getattr(getattr(value, "constants", None), "_asdict", dict)()
        public = (x for x in named if x[0] != "_" and x not in ("training", "constants"))
        return {"kind": type(value).__name__} | {x: _for_json(named[x]) for x in public}
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list | tuple):
        return [_for_json(x) for x in value]
    return value if isinstance(value, str | int | float | None) else type(value).__name__
