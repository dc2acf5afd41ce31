"""Loaders for the public data sets. Each takes the folder that holds them all, side by side."""

import gzip
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import tifffile
import torch
from PIL import Image
from scipy.io import loadmat
from skimage.draw import line
from skimage.morphology import thin
from torch import Tensor

from curvnet.graph.graph import Graph

VASCUSYNTH = ("tree_100", "tree_200", "tree_1000")
DIADEM = ("OP_1", "OP_3")


class Photograph(NamedTuple):
    name: str
    image: Tensor  # (3, H, W) in [0, 1]
    labels: np.ndarray  # (labellers, H, W), boolean


class Retina(NamedTuple):
    name: str
    image: Tensor  # (3, H, W) in [0, 1]
    labels: np.ndarray  # (1, H, W): the first observer's mask, thinned
    mask: np.ndarray  # (H, W): the first observer's vessels
    field_of_view: np.ndarray  # (H, W)
    second_mask: np.ndarray | None  # (H, W): the second observer's, on the test half


class Volume(NamedTuple):
    name: str
    image: Tensor  # (1, Z, Y, X), from 0 to 255 before noise
    truth: Graph  # index × spacing, in (z, y, x) order
    spacing: tuple[float, float, float]


def cfgd(data: Path, split: str = "all") -> Iterator[Photograph]:
    """Guo and Kimia's photographs: the first ten (``tune``), the other forty (``test``) or all."""
    part = _choose(split, {"tune": slice(10), "test": slice(10, None), "all": slice(None)})
    for path in _files(data, "cfgd/images", "*.jpg")[part]:
        image = _colour(path)
        files = _files(data, "cfgd/labels", f"{path.stem}_s*.cem*")
        yield Photograph(path.stem, image, np.stack([_cem(f, image.shape[1:]) for f in files]))


def bsds500(data: Path, split: str = "test") -> Iterator[Photograph]:
    """BSDS500's ``train``, ``val`` or ``test`` split, without the ten that CFGD tunes on."""
    _choose(split, dict.fromkeys(["train", "val", "test"]))
    tuned_on = {path.stem for path in _files(data, "cfgd/images", "*.jpg")[:10]}
    for path in _files(data, f"bsds500/images/{split}", "*.jpg"):
        if path.stem not in tuned_on:
            labels = bsds_labels(Path(data, "bsds500/groundTruth", split, f"{path.stem}.mat"))
            yield Photograph(path.stem, _colour(path), labels)


def bsds_labels(path: Path) -> np.ndarray:
    """The boundaries in one of BSDS500's MATLAB files, shape ``(labellers, H, W)``."""
    return np.stack([one["Boundaries"][0, 0] > 0 for one in loadmat(path)["groundTruth"][0]])


def drive(data: Path, split: str = "test") -> Iterator[Retina]:
    """DRIVE's ``training`` or ``test`` half."""
    _choose(split, dict.fromkeys(["training", "test"]))
    for path in _files(data, f"drive/{split}/images", "*.tif"):
        folder, name = path.parent.parent, path.stem[:2]
        mask = _mask(folder / f"1st_manual/{name}_manual1.gif")
        view = _mask(folder / f"mask/{path.stem}_mask.gif")
        second = _mask(folder / f"2nd_manual/{name}_manual2.gif") if split == "test" else None
        yield Retina(name, _colour(path), thin(mask)[None], mask, view, second)


def vascusynth(data: Path, name: str, *, noise: float = 0.0, seed: int = 0) -> Volume:
    """A simulated tree with Gaussian noise of the given σ, which is not clipped."""
    image = tifffile.imread(Path(data, "vascusynth", f"{name}.tif")).astype(np.float32)
    image += noise * np.random.default_rng(seed).standard_normal(image.shape, np.float32)
    points, radius, edges = _swc(Path(data, "vascusynth", f"{name}.swc"))
    # A radius belongs to the segment from a node to its parent. Two more points, just inside the
    # segment's ends, hold it there, while the nodes themselves stay shared.
    child, parent = edges.T
    inside = [points[child].lerp(points[parent], t) for t in (1e-3, 1 - 1e-3)]
    near, far = len(points) + torch.arange(2 * len(edges)).view(2, -1)
    links = torch.stack([torch.cat([child, near, far]), torch.cat([near, far, parent])], dim=1)
    radius = torch.cat([radius, radius[child], radius[child]])
    truth = Graph.from_edges(torch.cat([points, *inside]), links, radius)
    return Volume(name, torch.from_numpy(image)[None], truth, (1.0, 1.0, 1.0))


def diadem(data: Path, name: str) -> Volume:
    """A confocal stack of fly axons, with lengths in pixels of a slice."""
    path, spacing = Path(data, "diadem", name), (3.03, 1.0, 1.0)
    if path.is_dir():
        slices = sorted(path.glob("*.tif"), key=lambda file: int(file.stem))
        image = np.stack([np.array(Image.open(file).convert("L")) for file in slices])
    else:
        image = tifffile.imread(path.with_suffix(".tif"))
    points, radius, edges = _swc(path.with_suffix(".swc"))
    truth = Graph.from_edges(points * torch.tensor(spacing), edges, radius)
    return Volume(name, torch.from_numpy(image.astype(np.float32))[None], truth, spacing)


def _choose(split: str, splits: dict) -> slice:
    if split not in splits:
        raise ValueError(f"there is no split {split!r}: choose from {', '.join(splits)}")
    return splits[split]


def _files(data: Path, folder: str, pattern: str) -> list[Path]:
    if files := sorted(Path(data, folder).glob(pattern), key=lambda path: path.stem):
        return files
    raise FileNotFoundError(f"there is no {Path(data, folder, pattern)}: check --data")


def _colour(path: Path) -> Tensor:
    pixels = torch.from_numpy(np.array(Image.open(path).convert("RGB")))
    return pixels.permute(2, 0, 1).contiguous() / 255


def _mask(path: Path) -> np.ndarray:
    return np.array(Image.open(path).convert("L")) > 127


def _swc(path: Path) -> tuple[Tensor, Tensor, Tensor]:
    """Points in (z, y, x) order, radii, and (child, parent) pairs."""
    table = np.loadtxt(path)
    row = {number: k for k, number in enumerate(table[:, 0])}
    edges = [(k, row[parent]) for k, parent in enumerate(table[:, 6]) if parent >= 0]
    values = torch.from_numpy(table).float()
    return values[:, [4, 3, 2]], values[:, 5], torch.tensor(edges)


def _cem(path: Path, shape: tuple[int, ...]) -> np.ndarray:
    """A labeller's contours, drawn one pixel wide."""
    text = (gzip.decompress if path.suffix == ".gz" else bytes)(path.read_bytes()).decode()
    xy = np.array(re.findall(r"^\(([^,]+),([^)]+)\)", text, re.MULTILINE), float)
    # The origin is the first pixel's corner: gradients peak half a pixel up and left of the labels.
    pixels = np.floor(xy[:, ::-1]).astype(int).clip(0, np.array(shape) - 1)
    drawn = np.zeros(shape, bool)
    for contour in re.findall(r"^\[([\d ]+)\]", text, re.MULTILINE):
        curve = pixels[np.array(contour.split(), int)]
        drawn[tuple(curve.T)] = True
        for k in np.flatnonzero(abs(np.diff(curve, axis=0)).max(1) > 1):
            drawn[line(*curve[k], *curve[k + 1])] = True
    return thin(drawn)
