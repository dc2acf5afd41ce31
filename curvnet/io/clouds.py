"""Point clouds as PLY, XYZ and CSV, and from LAS and LAZ."""

from pathlib import Path

import numpy as np

from curvnet.errors import FileError, PathLike
from curvnet.io.atomic import check_suffix, suffix_of
from curvnet.io.foreign import refuse_foreign
from curvnet.io.las import LAS_SUFFIXES, read_las
from curvnet.io.ply import read_ply, write_ply
from curvnet.io.tables import in_3d, vector_columns, write_table
from curvnet.io.text import Table, read_table

CLOUD_SUFFIXES = (".ply", ".xyz", ".csv")
_TEXT_SUFFIXES = (".xyz", ".csv", ".tsv", ".txt", ".pts", ".asc")


def read_cloud(path: PathLike) -> np.ndarray:
    """The points as float64 ``(N, D)``, in x, y[, z] order.

    A table gives its columns x, y and z, or its first three if it does not name them.
    """
    path = Path(path)
    if suffix_of(path) == ".ply":
        points = read_ply(path)
        # Depth cameras keep a vertex of NaN wherever they saw nothing.
        points = points[np.isfinite(points).all(axis=1)]
    elif suffix_of(path) in LAS_SUFFIXES:
        points = read_las(path)
    elif suffix_of(path) in _TEXT_SUFFIXES:
        points = _read_points(read_table(path))
    else:
        refuse_foreign(path)
        known = ", ".join((".ply", *LAS_SUFFIXES, *_TEXT_SUFFIXES))
        raise FileError(f"{path}: not a known kind of point cloud; use one of {known}")
    if not len(points):
        raise FileError(f"{path}: holds no points; give x, y[, z] for each, one point to a row")
    return points


def write_cloud(
    path: PathLike, points: np.ndarray, vectors: np.ndarray, q: np.ndarray, *, normals: bool
) -> None:
    """Write points and vectors, ``(N, D)`` in x, y[, z] order, and ``q``.

    The vectors are named nx, ny, nz if they are ``normals``, and tx, ty, tz if not. PLY and XYZ
    are 3D formats, so they give a 2D cloud z = 0.
    """
    suffix = check_suffix(path, CLOUD_SUFFIXES)
    points, vectors = np.asarray(points, np.float64), np.asarray(vectors, np.float32)
    if suffix != ".csv":
        points, vectors = in_3d(points), in_3d(vectors)
    columns = vector_columns(points) | vector_columns(vectors, "n" if normals else "t")
    columns["q"] = np.asarray(q, np.float32)
    if suffix == ".ply":
        write_ply(path, columns)
    elif suffix == ".xyz":
        write_table(path, columns, delimiter=" ", header=False)
    else:
        write_table(path, columns)


def _read_points(table: Table) -> np.ndarray:
    if not table.rows:
        return np.empty((0, 3))
    table.check_no_total()
    return table.numbers(_coordinate_columns(table))


def _coordinate_columns(table: Table) -> list[int]:
    if any(table.names.count(axis) > 1 for axis in "xyz"):
        raise FileError(f"{table.path}: two columns name the same coordinate; remove one")
    if table.names:
        return [table.names.index(axis) for axis in "xyz" if axis in table.names]
    if table.has_other_header and len(table.filled) > 3:
        raise FileError(
            f"{table.path}: cannot tell which columns are the coordinates; name them x, y and z"
        )
    return table.filled[:3]
