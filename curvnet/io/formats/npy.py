"""NumPy's ``.npy``, and the meaning of a bare array's axes."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from curvnet.io.geometry import Geometry
from curvnet.io.raw import RawArray
from curvnet.io.source import ChannelError, Choice, Source, Stored, write_values, written_type


def open_npy(path: Path, choice: Choice) -> Source:
    with path.open("rb") as file:
        if np.lib.format.read_magic(file) == (1, 0):
            shape, fortran, dtype = np.lib.format.read_array_header_1_0(file)
        else:
            shape, fortran, dtype = np.lib.format.read_array_header_2_0(file)
        offset = file.tell()
    order = -1 if fortran else 1
    array = RawArray(path.absolute(), shape[::order], dtype, offset)
    return Source(array, bare_axes(path, shape, choice)[::order])


def write_npy(path: Path, array: Stored, geometry: Geometry) -> None:
    dtype = written_type(array)
    header = {"descr": dtype.str, "fortran_order": False, "shape": tuple(map(int, array.shape))}
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, header)
        write_values(file, array, dtype)


def named_axes(labels: Sequence[object], shape: tuple[int, ...]) -> str:
    """The letters of axes that are labelled t, c, z, y and x, or "" if they are not."""
    axes = "".join(str(label).upper() for label in labels)
    return axes if len(axes) == len(shape) and set("YX") <= set(axes) <= set("TCZYX") else ""


def bare_axes(path: Path, shape: tuple[int, ...], choice: Choice) -> str:
    """Letters for axes that have no names: z, y, x, with channels first or, if few, last."""
    if len(shape) < 3:
        return "YX"[: len(shape)]
    few_last = shape[-1] <= 4 < min(shape[-3:-1])
    if len(shape) > 3:
        return ("ZYXC" if few_last and shape[0] > 1 else "ZYX").rjust(len(shape), "Q")
    if shape[-1] == 1 or (few_last and choice.channel is not None):
        return "YXC"
    if shape[-1] in (3, 4) and min(shape[:2]) > 16 and len(choice.spacing) != 3:
        raise ChannelError(
            f"{path}: an array of shape {shape} may be a colour picture or a thin volume; "
            "choose a colour with --channel, or give three --spacing values for a volume"
        )
    return "CYX" if choice.channel is not None and shape[0] <= 4 else "ZYX"
