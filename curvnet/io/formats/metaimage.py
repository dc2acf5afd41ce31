"""MetaImage (``.mha``, ``.mhd``), whose world is LPS.

The header is a few ``key = value`` lines. It is read here because ITK's reader returns damaged
compressed data without an error.
"""

import math
import zlib
from pathlib import Path

import numpy as np

from curvnet.errors import FileError
from curvnet.io.geometry import Geometry, unit_name
from curvnet.io.raw import RawArray
from curvnet.io.source import Choice, Source, Stored, make_affine, slabs, written_type

_TYPES = {
    **{"MET_CHAR": "i1", "MET_UCHAR": "u1", "MET_SHORT": "i2", "MET_USHORT": "u2"},
    **{"MET_LONG": "i4", "MET_ULONG": "u4", "MET_INT": "i4", "MET_UINT": "u4"},
    **{"MET_LONG_LONG": "i8", "MET_ULONG_LONG": "u8", "MET_FLOAT": "f4", "MET_DOUBLE": "f8"},
}
_SYNONYMS = {
    **dict.fromkeys(("Position", "Origin"), "Offset"),
    **dict.fromkeys(("Rotation", "Orientation"), "TransformMatrix"),
    "ElementByteOrderMSB": "BinaryDataByteOrderMSB",
}
_MAX_HEADER_LINES = 10_000


def open_metaimage(path: Path, choice: Choice) -> Source:
    header, header_bytes = _read_header(path)

    def numbers(key: str, default: np.ndarray) -> np.ndarray:
        values = np.array(header[key].split(), float) if key in header else default
        return values.reshape(default.shape)

    shape = tuple(map(int, header["DimSize"].split()))[::-1]
    ndim = len(shape)
    if not 2 <= ndim <= 4:
        raise FileError(f"{path}: has {ndim} axes; save one image or volume")
    spacing = numbers("ElementSpacing", numbers("ElementSize", np.ones(ndim)))
    steps = numbers("TransformMatrix", np.eye(ndim)).T * spacing
    affine = make_affine(steps[:3, :3], numbers("Offset", np.zeros(ndim))[:3])
    shape += (int(header.get("ElementNumberOfChannels", 1)),)
    axes = "TZYX"[-ndim:] + ("S" if shape[-1] == 3 and "UCHAR" in header["ElementType"] else "C")
    frame = header["WorldFrame"] if header.get("WorldFrame") in ("image", "map") else "LPS"
    unit = unit_name(header.get("WorldUnit", header.get("DistanceUnits", "").strip("?") or "mm"))
    array = _array(path, header, header_bytes, shape)
    return Source(array, axes, affine, frame, unit, itk_unit=unit)


def write_metaimage(path: Path, array: Stored, geometry: Geometry) -> None:
    geometry = geometry.in_frame("LPS").as_in_itk()
    width, affine = len(geometry.origin), geometry.affine()
    spacing = np.linalg.norm(affine[:width, :width], axis=0)
    dtype, packer = written_type(array), zlib.compressobj(1)
    header = {
        "ObjectType": "Image",
        "NDims": width,
        "BinaryData": True,
        "BinaryDataByteOrderMSB": False,
        "CompressedData": True,
        "CompressedDataSize": " " * 20,
        "TransformMatrix": (affine[:width, :width] / spacing).T,
        "Offset": affine[:width, 3],
        "ElementSpacing": spacing,
        **({"DistanceUnits": geometry.unit} if geometry.unit in ("um", "cm") else {}),
        "WorldFrame": geometry.frame,  # These two are our own; other readers skip them.
        "WorldUnit": geometry.unit,
        "DimSize": (*array.shape[::-1], 1)[:width],
        "ElementType": {code: name for name, code in _TYPES.items()}[dtype.str[1:]],
        "ElementDataFile": "LOCAL",
    }
    with path.open("wb") as file:
        ends = {}
        for key, value in header.items():
            file.write(f"{key} = {' '.join(map(str, np.ravel(np.array(value))))}\n".encode())
            ends[key] = file.tell()
        size = sum(file.write(packer.compress(slab.data)) for slab in slabs(array, dtype))
        size += file.write(packer.flush())
        file.seek(ends["CompressedDataSize"] - 21)
        file.write(str(size).encode())


def _read_header(path: Path) -> tuple[dict[str, str], int]:
    """The fields, and the number of bytes that they take."""
    header = {}
    with path.open("rb") as file:
        for _ in range(_MAX_HEADER_LINES):
            line = file.readline(2**16).decode("utf-8-sig", "replace")
            key, _equals, value = (part.strip() for part in line.partition("="))
            header[_SYNONYMS.get(key, key)] = value
            if key == "ElementDataFile":
                break
        for key in ("DimSize", "ElementType", "ElementDataFile"):
            if key not in header:
                raise FileError(f"{path}: has no {key}; check that it is complete and is MetaImage")
        return header, file.tell()


def _array(
    path: Path, header: dict[str, str], header_bytes: int, shape: tuple[int, ...]
) -> RawArray:
    def is_set(key: str, default: str = "False") -> bool:
        return header.get(key, default).startswith(("T", "t", "1"))

    name, code = header["ElementDataFile"], _TYPES.get(header["ElementType"].removesuffix("_ARRAY"))
    if name.startswith("LIST") or "%" in name or code is None or not is_set("BinaryData", "True"):
        raise FileError(f"{path}: its data is not one block of binary numbers; save it as .mha")
    dtype = np.dtype((">" if is_set("BinaryDataByteOrderMSB") else "<") + code)
    data, start = (path, header_bytes) if name.upper() == "LOCAL" else (path.parent / name, 0)
    skip = int(header.get("HeaderSize", 0))
    start = skip if skip > 0 else start
    if is_set("CompressedData"):
        return RawArray(data.absolute(), shape, dtype, deflated_at=start)
    if skip == -1:  # The data is the end of the file.
        start = max(start, data.stat().st_size - math.prod(shape) * dtype.itemsize)
    return RawArray(data.absolute(), shape, dtype, start)
