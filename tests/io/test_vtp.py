from dataclasses import replace

import pytest
import torch
from vtkmodules.vtkFiltersSources import vtkSphereSource
from vtkmodules.vtkIOXML import vtkXMLPolyDataReader, vtkXMLPolyDataWriter

from curvnet import Graph
from curvnet.errors import FileError
from curvnet.io.geometry import Geometry
from curvnet.io.graphs import write_graph
from curvnet.io.vtp import read_vtp

# A ring with a tail, and a lone point.
POINTS = torch.tensor([[0.0, 0, 0], [0, 4, 0], [3, 4, 1], [5, 9, 2], [7, 7, 7]])
EDGES = torch.tensor([[0, 1], [1, 2], [0, 2], [2, 3]])
GRAPH = replace(
    Graph.from_edges(POINTS, EDGES, torch.arange(1.0, 6)),
    q=torch.full((5,), 0.75),
    label=torch.tensor([4, 4, 4, 4, 9]),
)


@pytest.fixture
def ours(tmp_path):
    geometry = Geometry((9, 10, 9), origin=(100, 0, -3), frame="LPS", unit="mm")
    write_graph(path := tmp_path / "ours.vtp", GRAPH, geometry)
    return path


def assert_is_the_graph(path):
    graph, frame, unit = read_vtp(path)
    assert (frame, unit) == ("LPS", "mm")
    assert graph.points.tolist() == (POINTS + torch.tensor([-3, 0, 100])).tolist()
    assert sorted(graph.edges.sort().values.tolist()) == sorted(EDGES.tolist())
    for name in ("radius", "q", "label"):
        assert getattr(graph, name).tolist() == getattr(GRAPH, name).tolist()


def written_by_vtk(source, path, *settings):
    writer = vtkXMLPolyDataWriter()
    writer.SetInputConnection(source.GetOutputPort())
    writer.SetFileName(str(path))
    for name in settings:
        getattr(writer, name)()
    assert writer.Write()
    return path


def test_our_own_file_gives_the_graph_in_the_world(ours):
    assert_is_the_graph(ours)


@pytest.mark.parametrize("packing", ["None", "ZLib", "LZMA"])
@pytest.mark.parametrize(
    "settings",
    [
        ["SetDataModeToAscii"],
        ["SetDataModeToBinary", "SetByteOrderToBigEndian"],
        ["SetDataModeToAppended", "SetHeaderTypeToUInt64"],
        ["SetDataModeToAppended", "EncodeAppendedDataOff"],
    ],
)
def test_each_of_vtks_encodings_gives_the_same(ours, packing, settings):
    reader = vtkXMLPolyDataReader()
    reader.SetFileName(str(ours))
    path = ours.with_name("theirs.vtp")
    assert_is_the_graph(written_by_vtk(reader, path, f"SetCompressorTypeTo{packing}", *settings))


def test_an_empty_graph_comes_back_empty(tmp_path):
    write_graph(tmp_path / "a.vtp", Graph.from_edges(POINTS[:0], EDGES[:0]), Geometry((2, 2, 2)))
    graph, *place = read_vtp(tmp_path / "a.vtp")
    assert graph.points.shape == (0, 3) and place == ["image", "pixel"]


def test_a_surface_and_a_damaged_file_are_named(ours):
    with pytest.raises(FileError, match="holds a surface"):
        read_vtp(written_by_vtk(vtkSphereSource(), ours.with_name("ball.vtp")))
    ours.write_bytes(ours.read_bytes()[:-200])
    with pytest.raises(FileError, match="cannot be read as VTP"):
        read_vtp(ours)
