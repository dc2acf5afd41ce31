"""A user's tracing or mask, brought onto the grid of the scan that it belongs to."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from curvnet.errors import FileError
from curvnet.graph.graph import Graph
from curvnet.graph.masks.centre_lines import trace_mask
from curvnet.io.geometry import METRES, Geometry, unit_ratio
from curvnet.io.labels import read_mask
from curvnet.io.lazy import open_file
from curvnet.io.swc import read_swc_graph, stated_unit

# A mask that marks more than this share of its image is probably inverted.
MAX_LABELLED_SHARE = 0.6


def swc_on(path: Path, scan: str, geometry: Geometry, in_voxels: bool = False) -> Graph:
    """Read an SWC file as a graph at index × spacing, on the grid of the scan named `scan`.

    The file's positions are in the scan's world frame, or with `in_voxels` are indices from 0.
    """
    read, steps = read_swc_graph(path), np.array(geometry.spacing)
    xyz, radius = read.points.flip(1).numpy(), read.radius
    if in_voxels:
        points, radius = xyz[:, len(steps) - 1 :: -1] * steps, radius * steps.min()
    else:
        units = stated_unit(path), geometry.unit
        factor = unit_ratio(*units) if {*units} <= METRES.keys() else 1.0
        points = geometry.from_world(factor * xyz[:, : len(geometry.origin)])
        radius = factor * radius
    graph = Graph.from_edges(torch.from_numpy(points), read.edges, radius)
    check_on_scan(
        graph, path, scan, geometry, "in that frame, or set swc_in_voxels (--swc-in-voxels)"
    )
    return replace(graph, root=read.root, type=read.type)


def check_on_scan(graph: Graph, name: object, scan: str, geometry: Geometry, remedy: str) -> None:
    """Fail if the graph lies mostly outside the scan, which suggests another frame or unit."""
    shape = np.array(geometry.shape)
    if graph.points.shape[1] != len(shape):
        raise FileError(f"{name}: is a {graph}, but {scan} is {len(shape)}D; give one that fits")
    voxels = graph.points.numpy(force=True) / geometry.spacing
    beyond = (abs(voxels - (shape - 1) / 2) - shape / 2).max(1)
    if (beyond > 0).sum() > len(voxels) / 2 or not (beyond <= 100 * shape.max()).all():
        raise FileError(
            f"{name}: {(~(beyond <= 0)).sum()} of {len(voxels)} points lie outside {scan} "
            f"({geometry.describe()}); give them {remedy}"
        )


def mask_on(path: Path, scan: str, geometry: Geometry) -> np.ndarray:
    """Read a mask as booleans, and fail unless it has the scan's size and position."""
    own = open_file(path).geometry.in_frame("RAS")
    if own.shape != geometry.shape:
        ours, theirs = (" x ".join(map(str, x.shape[::-1])) for x in (own, geometry))
        raise FileError(f"{path}: is {ours}, but {scan} is {theirs}; give both one size")
    other = geometry.in_frame("RAS")
    if own.frame == other.frame == "RAS" and _has_position(own) and _has_position(other):
        own = own.in_unit(other.unit) if {own.unit, other.unit} <= METRES.keys() else own
        turn = abs(_axes(own) - _axes(other)).max()
        shift = np.linalg.norm(own.affine()[:3, 3] - other.affine()[:3, 3])
        if turn > 0.01 or shift > max(other.spacing):
            raise FileError(f"{path}: lies elsewhere than {scan}; resample it onto that grid")
    return read_mask(path)


def tracing_from_mask(mask: np.ndarray, spacing: Sequence[float]) -> Graph:
    """The centre-lines of strokes or filled vessels, without labels, roots or somas."""
    return replace(trace_mask(mask, spacing), label=None, root=None, type=None)


def check_not_inverted(mask: np.ndarray, name: object) -> np.ndarray:
    if mask.mean() > MAX_LABELLED_SHARE:
        raise FileError(f"{name}: {mask.mean():.0%} of it is labelled; draw white on black")
    return mask


def _axes(geometry: Geometry) -> np.ndarray:
    return replace(geometry, spacing=()).affine()[:3, :3]


def _has_position(geometry: Geometry) -> bool:
    """Many tools save a mask with origin 0 and spacing 1. That says nothing of where it lies."""
    return any(geometry.origin) or set(geometry.spacing) != {1}
