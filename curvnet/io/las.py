"""Laser scans in LAS and LAZ, through laspy."""

import logging
from pathlib import Path

import numpy as np

from curvnet.errors import check_header_size, reading
from curvnet.io.source import library

LAS_SUFFIXES = (".las", ".laz")

_POINTS_AT_ONCE = 2**20

logging.getLogger("laspy").addHandler(logging.NullHandler())


def read_las(path: Path) -> np.ndarray:
    """Every point's x, y and z, with the header's scale and offset, as float64 ``(N, 3)``."""
    with reading(path, "LAS"):
        laspy = library(path, "laspy", "las")
        with laspy.open(path) as file:
            if file.header.are_points_compressed and not laspy.LazBackend.detect_available():
                library(path, "lazrs", "las")
            parts = [np.c_[x.x, x.y, x.z] for x in file.chunk_iterator(_POINTS_AT_ONCE)]
            points = np.concatenate([np.empty((0, 3)), *parts])
            if len(points) < file.header.point_count:
                check_header_size(path, (file.header.point_count, 3), 1, held=0)
    return points
