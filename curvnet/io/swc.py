"""Read and write SWC, the text format for trees in which each row is a point and its parent."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from curvnet.errors import FileError, PathLike, ResultWarning, reading
from curvnet.io.atomic import atomic_output, suffix_of
from curvnet.io.tables import ROWS_AT_ONCE, format_numbers
from curvnet.io.text import read_table

if TYPE_CHECKING:
    from curvnet.graph.graph import Graph


def read_swc(path: PathLike) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Points ``(N, 3)`` as x, y, z; edges ``(M, 2)`` as parent and child; radii ``(N,)``.

    The rows may come in any order. The points are returned in the order of their numbers.
    """
    values, edges = _read(path, (2, 3, 4, 5))
    return values[:, :3].copy(), edges, values[:, 3].copy()


def read_swc_graph(path: PathLike) -> "Graph":
    """Read an SWC file as a graph with each point's `type` and `root`. Points are (z, y, x)."""
    import torch

    from curvnet.graph.graph import Graph

    values, edges = map(torch.from_numpy, _read(path, (4, 3, 2, 5, 1)))
    graph = Graph.from_edges(values[:, :3].clone(), edges.long(), values[:, 3].clamp(min=0))
    root = torch.ones(len(values), dtype=torch.bool).index_fill(0, graph.edges[:, 1], False)
    return replace(graph, root=root, type=values[:, 4].long())


def stated_frame(path: PathLike) -> str:
    """The frame in the first line of an SWC file that curvnet wrote, or else "image"."""
    return _stated(path, rb"# frame: (\w+),") or "image"


def stated_unit(path: PathLike) -> str:
    """The unit in the first line of an SWC file that curvnet wrote, or else "unknown"."""
    return _stated(path, rb"# frame: .*, unit: (\w+)\s*$") or "unknown"


def _stated(path: PathLike, pattern: bytes) -> str | None:
    with reading(Path(path), "SWC"), Path(path).open("rb") as file:
        match = re.match(pattern, file.readline(200))
    return match[1].decode() if match else None


def _read(path: PathLike, columns: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
    """The given columns, with the rows sorted by point number, and the (parent, child) edges."""
    table = read_table(path, named=False)
    if table.lines and not table.rows:
        raise FileError(f"{path}: holds no rows of numbers; check that it is SWC")
    first = table.filled[0] if table.rows else 0
    values = table.numbers([first + column for column in (0, *columns, 6)])
    order = np.argsort(values[:, 0], kind="stable")
    values, lines = values[order], np.array(table.lines, int)[order]
    ids, parents = values[:, 0], values[:, -1]
    found = np.searchsorted(ids, parents).clip(max=len(ids) - 1)
    # Some tools count from 1 and give a root the parent 0, or make it its own parent.
    is_root = (parents < 0) | (parents == ids) | ((parents == 0) & (ids[found] != 0))
    for wrong, cause in (
        (ids % 1 != 0, "the point's number is not whole"),
        (np.diff(ids, prepend=np.nan) == 0, "the point's number is used twice"),
        (~is_root & (ids[found] != parents), "the parent is not in the file"),
    ):
        if wrong.any():
            raise FileError(f"{path}: line {lines[wrong][0]}: {cause}; correct or remove it")
    children = np.flatnonzero(~is_root)
    return values[:, 1:-1], np.column_stack([found[children], children])


def write_swc(
    path: PathLike,
    points: np.ndarray,
    edges: np.ndarray,
    radius: np.ndarray,
    comment: str,
    roots: np.ndarray,
    types: np.ndarray,
    unsupported: np.ndarray | None = None,
) -> None:
    """Write a forest depth first, so parents come first. `roots` names a point of each tree.

    SWC has no column for the mask of `unsupported` points, so comments list their numbers.
    """
    order, parents = _depth_first(edges, roots, len(points))
    number = np.full(len(points) + 1, -1)  # The last entry is the parent of the roots.
    number[order] = np.arange(1, len(order) + 1)
    with atomic_output(path) as out, out.open("w", encoding="utf-8", newline="\n") as file:
        file.write(f"# {comment}\n")
        marks = np.zeros(0) if unsupported is None else unsupported[order]
        for before, last in np.flatnonzero(np.diff(np.r_[0, marks, 0])).reshape(-1, 2):
            file.write(f"# no support in the image: points {before + 1} to {last}\n")
        file.write("# id type x y z radius parent\n")
        for at in np.array_split(order, 1 + len(order) // ROWS_AT_ONCE):
            columns = number[at], types[at], *points[at].T, radius[at], number[parents[at]]
            rows = zip(*map(format_numbers, columns), strict=True)
            file.writelines(" ".join(row) + "\n" for row in rows)


def unit_warning(path: PathLike, unit: str) -> ResultWarning | None:
    """A warning if SWC readers would mistake the unit of this file.

    Pixels and unknown units get none, since they cannot be converted.
    """
    if suffix_of(path) != ".swc" or unit in ("um", "pixel", "unknown"):
        return None
    message = f"is in {unit}, but most SWC readers assume um"
    return ResultWarning(message, "add --unit um for them", "SWC unit")


def _depth_first(edges: np.ndarray, roots: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The points in the order of visit, and each point's parent, with -1 for a root."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import depth_first_order

    if not count:
        return np.zeros(0, int), np.zeros(0, int)
    # We join the roots by a chain of extra points, so that a single search visits every tree.
    chain = count + np.arange(len(roots))
    links = np.r_[edges, edges[:, ::-1], np.c_[chain, roots], np.c_[chain[:-1], chain[1:]]]
    shape = (count + len(roots),) * 2
    matrix = csr_array((np.ones(len(links)), tuple(links.T.astype(np.int32))), shape=shape)
    order, parents = depth_first_order(matrix, count)
    return order[order < count], np.where(parents < count, parents, -1)[:count]
