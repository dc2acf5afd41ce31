"""Images and their labels, read from folders and checked against each other."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from curvnet.errors import FileError, PathLike
from curvnet.graph.graph import Graph
from curvnet.io.atomic import suffix_of
from curvnet.io.geometry import Geometry
from curvnet.io.labels import pair_files, read_mask
from curvnet.io.lazy import open_scan
from curvnet.io.pictures import PICTURE_SUFFIXES, read_picture
from curvnet.io.swc import read_swc
from curvnet.losses.targets import Targets


class Example(NamedTuple):
    """An image, ``(C, *S)`` in [0, 1], with its targets and its spacing over the finest."""

    name: str
    image: Tensor
    targets: Targets
    spacing: tuple[float, ...]

    def crop(self, box: Sequence[slice]) -> "Example":
        image, *targets = (field[(slice(None), *box)] for field in (self.image, *self.targets))
        return self._replace(image=image, targets=Targets(*targets))


@dataclass(frozen=True)
class Reader:
    """Reads images as ``curvnet vessels`` and ``curvnet edges`` will. See `PairedFolders`."""

    task: str
    colour: bool
    channel: int | None
    spacing: Sequence[float] | None
    swc_in_voxels: bool

    def read(
        self, images: PathLike, labels: PathLike, ignore: PathLike | None, within: PathLike | None
    ) -> list[Example]:
        """All the examples, or one error that names every file at fault."""
        faults, partners = [], []
        for folder in (labels, ignore, within):
            try:
                partners.append({} if folder is None else dict(pair_files(images, folder)))
            except FileError as error:
                faults.append(str(error))
        _fail(faults)
        examples = []
        for path, label in partners[0].items():
            try:
                examples.append(self._one(path, label, *(some.get(path) for some in partners[1:])))
            except FileError as error:
                faults.append(str(error))
        flat = [example.name for example in examples if example.image.ndim == 3]
        deep = [example.name for example in examples if example.image.ndim == 4]
        if flat and deep:
            kind, names = ("2D", flat) if len(flat) < len(deep) else ("3D", deep)
            faults.append(f"{', '.join(names)}: {kind}, unlike the others; train on one kind")
        _fail(faults)
        if not any(on_curves(example.targets).any() for example in examples):
            raise FileError(f"{labels}: nothing is labelled in the pixels that count; check them")
        if self.task == "edges" and any(len(example.image) == 3 for example in examples):
            return [x._replace(image=x.image.expand(3, -1, -1)) for x in examples]
        if len({len(example.image) for example in examples}) > 1:
            return replace(self, colour=False).read(images, labels, ignore, within)
        return examples

    def _one(self, path: Path, label: Path, ignore: Path | None, within: Path | None) -> Example:
        image, geometry = self._image(path)
        ignored = np.zeros(geometry.shape, bool)
        if ignore:
            ignored |= _mask(ignore, path, geometry)
        if within:
            ignored |= ~_mask(within, path, geometry)
        known = np.isfinite(image).all(0)
        if not known.any():
            raise FileError(f"{path}: no voxel has a finite value; export the scan again")
        if not known.all():
            image[:, ~known] = np.median(image[:, known])
        if self.task == "vessels":
            image = (image - image.min()) / (np.ptp(image) or 1)
        targets = self._targets(label, path, geometry, ignored | ~known)
        spacing = tuple(step / min(geometry.spacing) for step in geometry.spacing)
        # The targets take most of the memory, and a half holds an offset to 0.002 voxel.
        halves = Targets(*(field.half() for field in targets))
        return Example(path.name, torch.from_numpy(image), halves, spacing)

    def _image(self, path: Path) -> tuple[np.ndarray, Geometry]:
        if self.task == "edges":
            picture = read_picture(path)
            return picture, Geometry(picture.shape[1:])
        scan = open_scan(path, spacing=self.spacing, channel=self.channel)
        is_picture = scan.data.ndim == 2 and suffix_of(path) in PICTURE_SUFFIXES
        if self.colour and self.channel is None and is_picture:
            picture = read_picture(path)
            if picture.shape == (3, *scan.data.shape):
                return picture, scan.geometry
        return scan.data[...].astype(np.float32)[None], scan.geometry

    def _targets(self, label: Path, path: Path, geometry: Geometry, ignore: np.ndarray) -> Targets:
        if suffix_of(label) == ".swc":
            graph = self._tracing(label, path, geometry)
            return Targets.from_graph(
                graph, geometry.shape, spacing=geometry.spacing, ignore=ignore
            )
        mask = _mask(label, path, geometry)
        if mask.mean() > 0.6:
            raise FileError(f"{label}: {mask.mean():.0%} of it is labelled; draw white on black")
        if self.task == "vessels":
            return Targets.from_mask(mask, spacing=geometry.spacing, ignore=ignore)
        if ndimage.binary_erosion(mask, iterations=3).sum() > 0.3 * mask.sum():
            raise FileError(f"{label}: holds filled regions; for edges, give their outlines")
        return Targets.from_boundaries(mask, ignore=ignore)

    def _tracing(self, label: Path, path: Path, geometry: Geometry) -> Graph:
        xyz, edges, radius = read_swc(label)
        steps, shape = np.array(geometry.spacing), np.array(geometry.shape)
        if self.swc_in_voxels:
            points, radius = xyz[:, len(shape) - 1 :: -1] * steps, radius * steps.min()
        else:
            points = geometry.from_world(xyz[:, : len(geometry.origin)])
        beyond = (abs(points / steps - (shape - 1) / 2) - shape / 2).max(1)
        if (beyond > 0).sum() > len(points) / 2 or (beyond > 100 * shape.max()).any():
            raise FileError(
                f"{label}: {(beyond > 0).sum()} of {len(points)} points lie outside {path.name} "
                f"({geometry.describe()}); give them in that frame, or set swc_in_voxels"
            )
        return Graph.from_edges(*map(torch.from_numpy, (points, edges, radius.clip(min=0))))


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


def _mask(path: Path, image: Path, geometry: Geometry) -> np.ndarray:
    """A mask, which must lie on the image's grid."""
    own = open_scan(path).geometry.in_frame("RAS")
    if own.shape != geometry.shape:
        ours, theirs = (" x ".join(map(str, x.shape[::-1])) for x in (own, geometry))
        raise FileError(f"{path}: is {ours}, but {image.name} is {theirs}; give both one size")
    other = geometry.in_frame("RAS")
    if own.frame == other.frame == "RAS" and _is_placed(own) and _is_placed(other):
        turn = abs(_axes(own) - _axes(other)).max()
        shift = np.linalg.norm(own.affine()[:3, 3] - other.affine()[:3, 3])
        if turn > 0.01 or shift > max(other.spacing):
            raise FileError(f"{path}: lies elsewhere than {image.name}; resample it onto that grid")
    return read_mask(path)


def _axes(geometry: Geometry) -> np.ndarray:
    return replace(geometry, spacing=()).affine()[:3, :3]


def _is_placed(geometry: Geometry) -> bool:
    """Many tools save a mask with no place at all, which then says nothing."""
    return any(geometry.origin) or set(geometry.spacing) != {1}


def _fail(faults: Sequence[str]) -> None:
    if faults:
        raise FileError(" | ".join(dict.fromkeys(faults)))
