"""Centre-lines from VTK's XML files, as curvnet, VMTK and 3D Slicer write them."""

import base64
import lzma
import re
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from xml.etree.ElementTree import Element, fromstring

import numpy as np
import torch

from curvnet.errors import FileError, PathLike, reading
from curvnet.graph.editing import changed
from curvnet.graph.graph import Graph

_RADII = ("radius", "Radius", "MaximumInscribedSphereRadius")
_UNPACKERS: dict[str, Callable[[bytes], bytes]] = {
    "vtkZLibDataCompressor": zlib.decompress,
    "vtkLZMADataCompressor": lzma.decompress,
}


def read_vtp(path: PathLike) -> tuple[Graph, str, str]:
    """The lines as a 3D graph in the file's world with x last, and that world's frame and unit.

    A file that names neither gives "image" and "unknown". Without radii, they are 0.
    """
    path = Path(path)
    with reading(path, "VTP"):
        file = _File.of(path)
        pieces = file.root.findall("PolyData/Piece")
        if len(pieces) != 1 or int(pieces[0].get("NumberOfPolys", 0)):
            raise FileError(f"{path}: holds a surface or several pieces; give a centre-line")
        graph = _graph(file, pieces[0])
        texts = {
            x.get("Name"): file.values(x).tobytes().partition(b"\0")[0].decode()
            for x in file.root.iterfind("PolyData/FieldData/*[@type='String']")
        }
    if not (graph.points.isfinite().all() and graph.radius.isfinite().all()):
        raise FileError(f"{path}: holds NaN or infinity; export it again")
    return graph, texts.get("FRAME") or texts.get("SPACE", "image"), texts.get("UNIT", "unknown")


def _graph(file: "_File", piece: Element) -> Graph:
    def named(group: str) -> dict[str, Element]:
        return {x.get("Name", ""): x for x in piece.iterfind(f"{group}/DataArray")}

    xyz = [file.values(x) for x in named("Points").values()]
    points = torch.from_numpy(np.concatenate([*xyz, []]).reshape(-1, 3)).flip(1)
    edges, lines = np.zeros((0, 2), int), named("Lines")
    if "connectivity" in lines:
        order, stops = (file.values(lines[x]).astype(int) for x in ("connectivity", "offsets"))
        edges = np.c_[order[:-1], order[1:]][~np.isin(np.arange(1, len(order)), stops)]
    graph, fields = Graph.from_edges(points, torch.from_numpy(edges), 0.0), named("PointData")
    wanted = {"radius": next((x for x in _RADII if x in fields), ""), "q": "q", "label": "label"}
    for field, name in wanted.items():
        if name in fields:
            values = file.values(fields[name]).astype(int if field == "label" else float)
            graph = changed(graph, **{field: values})
    return graph


@dataclass(frozen=True)
class _File:
    """A VTP file's XML, and the data appended after it, which may be binary."""

    root: Element
    appended: bytes
    is_raw: bool

    @classmethod
    def of(cls, path: Path) -> "_File":
        content = path.read_bytes()
        if not (tag := re.search(rb"<AppendedData([^>]*)>\s*_", content)):
            return cls(fromstring(content), b"", False)
        root = fromstring(content[: tag.start()] + b"</VTKFile>")
        return cls(root, content[tag.end() :], b"raw" in tag[1])

    def values(self, array: Element) -> np.ndarray:
        kind, form = array.attrib["type"], array.get("format")
        dtype = self._type("UInt8" if kind == "String" else kind)
        if form == "ascii":
            return np.array((array.text or "").split(), float).astype(dtype)
        if form == "appended":
            stored, is_raw = self.appended[int(array.attrib["offset"]) :], self.is_raw
        else:
            stored, is_raw = "".join((array.text or "").split()).encode(), False
        return np.frombuffer(self._unpacked(stored, is_raw), dtype)

    def _type(self, name: str) -> np.dtype:
        is_big = self.root.get("byte_order") == "BigEndian"
        return np.dtype(name.lower()).newbyteorder(">" if is_big else "<")

    def _unpacked(self, stored: bytes, is_raw: bool) -> bytes:
        """An array's bytes, decoded and decompressed.

        Plain data is preceded by its size, and compressed data by the count and sizes of its
        blocks.
        """
        word = self._type(self.root.get("header_type", "UInt32"))
        packing = self.root.get("compressor")

        def length(size: int) -> int:
            return size if is_raw else 4 * -(-size // 3)

        def read(start: int, size: int) -> bytes:
            part = stored[start : start + length(size)]
            if len(data := part if is_raw else base64.b64decode(part)) < size:
                raise ValueError("an array is cut short")
            return data[:size]

        first = int(np.frombuffer(read(0, word.itemsize), word)[0])
        if not packing:
            return read(0, word.itemsize + first)[word.itemsize :]
        if packing not in _UNPACKERS:
            raise ValueError(f"it is packed by {packing}, and not by zlib or LZMA")
        header = (3 + first) * word.itemsize
        sizes = np.frombuffer(read(0, header), word)[3:].astype(int)
        data, stops = read(length(header), int(sizes.sum())), sizes.cumsum()
        blocks = (data[stop - size : stop] for size, stop in zip(sizes, stops, strict=True))
        return b"".join(map(_UNPACKERS[packing], blocks))
