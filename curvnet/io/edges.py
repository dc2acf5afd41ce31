"""Unlinked edge elements: a position, a tangent and a probability each."""

from collections.abc import Sequence

import numpy as np

from curvnet.io.errors import PathLike
from curvnet.io.svg import write_svg
from curvnet.io.tables import vector_columns, write_table


def write_edgels_csv(
    path: PathLike, points: np.ndarray, tangents: np.ndarray, q: np.ndarray
) -> None:
    """Write the columns x, y, tx, ty, q. ``points`` and ``tangents`` are ``(N, 2)``, as (y, x)."""
    points, tangents = _xy(points), _xy(tangents)
    write_table(path, {**vector_columns(points), **vector_columns(tangents, "t"), "q": q})


def write_edgels_svg(
    path: PathLike, points: np.ndarray, tangents: np.ndarray, q: np.ndarray, shape: Sequence[int]
) -> None:
    """Draw each edgel as a stroke one pixel long, as dark as it is likely, on ``shape`` (H, W)."""
    points, half = _xy(points), _xy(tangents) / 2
    line = '<line x1="%.3f" y1="%.3f" x2="%.3f" y2="%.3f" stroke-opacity="%.2f"/>'
    write_svg(
        path,
        (line % tuple(row.tolist()) for row in np.column_stack([points - half, points + half, q])),
        shape=shape,
        box=(-0.5, -0.5, shape[1], shape[0]),
        stroke_width=0.4,
        description="frame: image, unit: pixel",
    )


def _xy(vectors: np.ndarray) -> np.ndarray:
    return np.asarray(vectors)[:, ::-1]
