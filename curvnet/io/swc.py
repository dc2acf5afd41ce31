"""Read and write SWC, the text format for trees in which each row is a point and its parent."""

import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from curvnet.errors import FileError, PathLike, ResultWarning, reading
from curvnet.io.atomic import suffix_of, write_lines
from curvnet.io.geometry import Geometry
from curvnet.io.tables import in_3d, text_rows
from curvnet.io.text import read_table

if TYPE_CHECKING:
    from curvnet.graph.graph import Graph

_SOMA = 1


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


def write_swc(path: PathLike, graph: "Graph", geometry: Geometry) -> None:
    """Write the graph's spanning forest depth first, so parents come first.

    SWC has no column for q, so comments list the points that the image does not support.
    """
    forest, order, parents = _trees(graph)
    types, changed = _types(graph, parents)
    number = np.full(len(parents) + 1, -1)  # The last entry is the parent of the roots.
    number[order] = np.arange(1, len(order) + 1)
    header, unsupported = [f"# {geometry.describe()}"], graph.q.numpy(force=True)[order] < 0.5
    for before, last in np.flatnonzero(np.diff(np.r_[0, unsupported, 0])).reshape(-1, 2):
        header.append(f"# no support in the image: points {before + 1} to {last}")
    header += [f"# point {x} is a soma, of type 0 as it is no root" for x in number[:-1][changed]]
    header.append("# id type x y z radius parent")
    points = in_3d(geometry.to_world(forest.points.numpy(force=True)))
    columns = number, types, *points.T, forest.radius.numpy(force=True), number[parents]
    rows = text_rows(*(column[order] for column in columns))
    write_lines(path, itertools.chain(header, map(" ".join, rows)))


def swc_warnings(path: PathLike, graph: "Graph", unit: str) -> Iterator[ResultWarning]:
    """What had to change for SWC readers, and what they would mistake or refuse in this file."""
    if suffix_of(path) != ".swc":
        return
    # Pixels and unknown units cannot be converted.
    if unit not in ("um", "pixel", "unknown"):
        message = f"is in {unit}, but most SWC readers assume um"
        yield ResultWarning(message, "add --unit um for them", "SWC unit")
    if graph.type is not None and (graph.type == _SOMA).any():
        parents = _trees(graph)[2]
        types, changed = _types(graph, parents)
        if changed.any():
            message = f"gives {changed.sum()} of its somas type 0, as SWC lets only a root be one"
            yield ResultWarning(message, "write .vtp too, which keeps them", "SWC soma")
        if (count := ((types == _SOMA) & (parents < 0)).sum()) > 1:
            message = f"holds {count} somas, but MorphIO and NeuroM open only files with one"
            yield ResultWarning(message, "for them, trace each cell with --within", "SWC somas")


def _trees(graph: "Graph") -> tuple["Graph", np.ndarray, np.ndarray]:
    from curvnet.graph.hierarchy import roots_of

    forest = graph.spanning_forest()
    return forest, *_depth_first(forest.edges.numpy(), roots_of(forest), len(forest.points))


def _types(graph: "Graph", parents: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The types to write, and the somas that lose theirs because they hang on a fibre."""
    types = np.zeros(len(parents), int) if graph.type is None else graph.type.numpy().copy()
    is_soma = types == _SOMA
    while (hangs := (types == _SOMA) & (parents >= 0) & (types[parents] != _SOMA)).any():
        types[hangs] = 0
    return types, is_soma & (types != _SOMA)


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
