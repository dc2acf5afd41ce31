"""Open a file or an array as the image that a detector takes."""

import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from curvnet.detectors.detector import Detector
from curvnet.errors import FileError, PathLike, ResultWarning, Warn, check_choice
from curvnet.frontends.base import channels_last_advice
from curvnet.io.atomic import suffix_of
from curvnet.io.formats.dicom_frames import is_dicom
from curvnet.io.formats.zarr import is_zarr
from curvnet.io.geometry import METRES, Geometry
from curvnet.io.lazy import SCAN_SUFFIXES, LazyArray, open_file
from curvnet.io.pictures import PICTURE_SUFFIXES, TIFF_SUFFIXES, decode_picture
from curvnet.io.source import Stored
from curvnet.kernels.blocks import Box
from curvnet.pipeline.opening.albums import about_folder
from curvnet.pipeline.opening.colours import Luminance, colours_last
from curvnet.pipeline.opening.images import Image, Sliceable
from curvnet.pipeline.opening.regions import open_region, without_gaps
from curvnet.pipeline.tiles.sizing import Tiling


@dataclass(frozen=True, eq=False)
class Scan:
    """An input that is open, and of which nothing has been computed yet.

    Attributes:
        region: The mask of where to search, or None for everywhere.
        unit: The unit of the result's tables and files, if that is not the geometry's.
        has_spacing: Whether the file or the user gave the size of a voxel.
        known: The region less what the file declares to hold no data. A detector searches only
            that, but a mask's file often declares its background so.
    """

    image: Image
    geometry: Geometry
    region: Image | None = None
    name: str = "Centre-lines"
    unit: str | None = None
    has_spacing: bool = True
    known: Image | None = None

    @property
    def searched(self) -> Callable[[Box], np.ndarray] | None:
        """Gives a box of the region as booleans."""
        mask = self.region
        return None if mask is None else lambda box: mask.read(box)[0, 0].numpy() != 0


def open_scan(
    source: PathLike | Sliceable,
    detector: Detector | None,
    tiling: Tiling,
    part: Mapping[str, Any],
    *,
    within: PathLike | Sliceable | None = None,
    unit: str | None = None,
    warn: Warn,
) -> Scan:
    """Open a path or an array, with the channels that the detector takes, or else with one.

    Args:
        part: The arguments of `open_file` that were given: spacing, channel, time and series. With
            ``in_pixels``, the file's spacing and position are ignored.
    """
    image, geometry = _image_and_geometry(source, detector, tiling, **part)
    if unit is not None:
        geometry = _with_unit(geometry, unit, "spacing" in part, warn)
    for warning in about_folder(image):
        warn(warning)
    region = None if within is None else open_region(within, geometry)
    name = Path(source).resolve().name if isinstance(source, str | os.PathLike) else Scan.name
    has_spacing = "spacing" in part or geometry.unit != "pixel"
    return Scan(image, geometry, region, name, unit, has_spacing, without_gaps(region, image))


def _image_and_geometry(
    scan: PathLike | Sliceable,
    detector: Detector | None,
    tiling: Tiling,
    in_pixels: bool = False,
    **part: Any,
) -> tuple[Image, Geometry]:
    if not isinstance(scan, str | os.PathLike):
        image, geometry = _from_array(scan, detector, **part)
    elif detector is not None and detector.task == "edges" and not part:
        image = _picture(Path(scan), detector, tiling)
        geometry = Geometry(image.shape)
    else:
        opened = open_file(scan, **part)
        image, geometry = _planes(opened.data, detector, part), opened.geometry
        geometry = Geometry(image.shape) if in_pixels else geometry
    count, wanted = len(image.shape), getattr(detector, "dimensions", None)
    if wanted not in (None, count):
        other = "give it to curvnet vessels" if image.is_picture else "choose another"
        raise ValueError(
            f"the scan is {count}D, but this detector or model is for {wanted}D; {other}"
        )
    return image, geometry


def _with_unit(geometry: Geometry, unit: str, has_spacing: bool, warn: Warn) -> Geometry:
    """The geometry with a unit that can be converted to `unit`.

    If the file has no such unit, the spacing that the user gave is taken to be in `unit`.
    """
    check_choice("unit", unit, ("nm", "um", "mm"))
    if geometry.unit in METRES:
        if has_spacing and geometry.unit != unit:
            message = f"--spacing is read in the file's unit, {geometry.unit}, and not in {unit}"
            warn(ResultWarning(message, f"give it in {geometry.unit}", "spacing unit"))
        return geometry
    if not has_spacing:
        raise ValueError(
            f"the scan's unit is {geometry.unit}, which --unit cannot convert; "
            f"give a voxel's size in {unit} with --spacing"
        )
    return replace(geometry, unit=unit)


def _planes(data: LazyArray, detector: Detector | None, part: dict[str, Any]) -> Image:
    """An opened scan, in colour if the detector can use that."""
    if detector is not None and detector.task == "edges":
        return _for_edges(data.searchable().colours(), detector)
    data = data.held_if_small().searchable()
    if detector is None or detector.channels != 3:
        return Image([data])
    if "channel" in part:
        raise ValueError("this --model reads all three colours; leave out --channel")
    if len(data.colours()) != 3:
        raise ValueError("is grey, but the --model needs colour; choose another")
    return Image([*data.colours()])


def _for_edges(planes: Sequence[Stored], detector: Detector) -> Image:
    return Image([*planes] * (detector.channels // len(planes) or 1), is_picture=True)


def _picture(path: Path, detector: Detector, tiling: Tiling) -> Image:
    """Open a file for a detector of edges.

    An ordinary picture is decoded as a viewer would show it. Formats for scans, and TIFF files too
    large for the memory or with gaps, are opened so that they can be read in parts.
    """
    suffix = suffix_of(path)
    is_scan = suffix in {*SCAN_SUFFIXES} - {*PICTURE_SUFFIXES, *TIFF_SUFFIXES}
    if is_scan or path.is_dir() or is_zarr(path) or (path.is_file() and is_dicom(path)):
        return _planes(open_file(path).data, detector, {})
    if suffix in TIFF_SUFFIXES:
        # If this fails, `decode_picture` may still read the file, or else says what is wrong.
        with suppress(FileError):
            image = _planes(data := open_file(path).data, detector, {})
            is_large = not image.in_memory and not tiling.fits(detector, image)
            if len(image.shape) == 2 and (is_large or data.searchable().with_gaps):
                return image
    return _for_edges(list(decode_picture(path).transpose(2, 0, 1)), detector)


def _from_array(
    array: Sliceable,
    detector: Detector | None,
    spacing: Sequence[float] | None = None,
    **part: Any,
) -> tuple[Image, Geometry]:
    if part:
        raise ValueError(f"{next(iter(part))} applies only to files: index the array instead")
    if isinstance(array, Tensor):
        array = (array.float() if array.dtype == torch.bfloat16 else array).numpy(force=True)
    if not hasattr(array, "shape"):
        raise TypeError(f"scan is a {type(array).__name__}: pass a path or an array")
    if len(array.shape) not in (2, 3) or 0 in array.shape:
        raise ValueError(f"scan has shape {tuple(array.shape)}: pass (H, W) or (Z, H, W)")
    dimensions, is_edges = (
        getattr(detector, "dimensions", None),
        getattr(detector, "task", "") == "edges",
    )
    steps = getattr(detector, "spacing", None) if spacing is None else spacing[::-1]
    # A shape like (H, W, 3) is a colour picture, unless a spacing or the detector says otherwise.
    may_be_flat = dimensions != 3 and (steps is None or len(steps) == 2)
    if len(array.shape) == 3 and may_be_flat and channels_last_advice(array.shape):
        planes, takes_colour = (
            colours_last(array),
            is_edges or getattr(detector, "channels", 1) == 3,
        )
        image = Image(planes if takes_colour else [Luminance(Image(planes))], is_picture=is_edges)
    elif len(array.shape) == 3 and dimensions == 2:
        if array.shape[0] > 16:
            raise ValueError(f"scan has shape {tuple(array.shape)}: this detector takes (C, H, W)")
        image = Image(array)
    else:
        image = Image([array])
    if steps is None or (spacing is None and {*steps} == {1}):
        return image, Geometry(image.shape)
    return image, Geometry(image.shape, tuple(steps), unit="unknown")
