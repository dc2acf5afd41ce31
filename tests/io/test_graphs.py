import csv
from xml.etree import ElementTree

import networkx
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from curvnet.errors import FileError
from curvnet.graph.graph import Graph
from curvnet.io.geometry import Geometry
from curvnet.io.graphs import GRAPH_SUFFIXES, write_graph
from curvnet.io.swc import read_swc
from curvnet.io.tables import write_table

# A ring of three with sides 3, 4 and 5, a line of two, and a lone point.
POINTS = [[0, 0, 0], [0, 0, 3], [0, 4, 0], [7, 0, 0], [8, 0, 0], [9, 9, 9]]
EDGES = [[0, 1], [1, 2], [2, 0], [3, 4]]
FLIPPED = Geometry((10, 10, 10), (1, 1, 1), (100, 0, 0), np.diag([-1, 1, 1]), "LPS", "mm")
WORLD = [[100, 0, 0], [97, 0, 0], [100, 4, 0], [100, 0, 7], [100, 0, 8], [91, 9, 9]]


def make_graph(points, edges, ndim=3):
    points = torch.tensor(points, dtype=torch.float32).reshape(-1, ndim)
    edges = torch.tensor(edges, dtype=torch.long).reshape(-1, 2)
    along_x = torch.eye(ndim)[-1].expand_as(points)
    radius = torch.arange(1.0, len(points) + 1)
    return Graph(points, edges, radius, along_x, torch.full((len(points),), 0.5))


def read_vtp(path):
    reader = pytest.importorskip("vtkmodules.vtkIOXML").vtkXMLPolyDataReader()
    errors = []
    reader.AddObserver("ErrorEvent", lambda *event: errors.append(event))
    reader.SetFileName(str(path))
    reader.Update()
    assert not errors
    return reader.GetOutput()


def test_swc_drops_the_thinnest_side_of_a_loop_and_starts_at_the_widest_end(tmp_path):
    write_graph(tmp_path / "a.swc", make_graph(POINTS, EDGES), FLIPPED)
    assert (tmp_path / "a.swc").read_text().startswith("# frame: LPS, unit: mm\n")
    rows = np.loadtxt(tmp_path / "a.swc")
    assert rows[:, 2:5].tolist() == [WORLD[i] for i in (5, 4, 3, 2, 1, 0)]
    assert rows[:, 5].tolist() == [6, 5, 4, 3, 2, 1]
    assert rows[:, 6].tolist() == [-1, -1, 2, -1, 4, 5]


def test_vtk_reads_the_vtp(tmp_path):
    write_graph(tmp_path / "a.vtp", make_graph(POINTS, EDGES), FLIPPED)
    mesh = read_vtp(tmp_path / "a.vtp")
    assert [list(mesh.GetPoint(i)) for i in range(6)] == WORLD
    assert sorted(mesh.GetCell(i).GetNumberOfPoints() for i in range(3)) == [1, 2, 4]
    assert mesh.GetPointData().GetArray("radius").GetValue(4) == 5
    assert mesh.GetPointData().GetArray("tangent").GetTuple(0) == (-1, 0, 0)
    assert mesh.GetFieldData().GetAbstractArray("SPACE").GetValue(0) == "LPS"


@pytest.mark.parametrize(
    ("frame", "space", "named", "x"),
    [("LAS", "RAS", "RAS", -100), ("RAS", "RAS", "RAS", 100), ("image", "LPS", "image", 100)],
)
def test_vtp_speaks_as_slicer_and_vmtk_do(tmp_path, frame, space, named, x):
    geometry = Geometry((10, 10, 10), origin=(100, 5, 6), frame=frame)
    write_graph(tmp_path / "a.vtp", make_graph(POINTS, EDGES), geometry)
    mesh = read_vtp(tmp_path / "a.vtp")
    notes, arrays = mesh.GetFieldData(), mesh.GetPointData()
    assert [notes.GetAbstractArray(x).GetValue(0) for x in ("SPACE", "FRAME")] == [space, named]
    assert mesh.GetPoint(0) == (x, 5, 6) and arrays.GetArray("tangent").GetTuple(0)[0] == x / 100
    for name in ("MaximumInscribedSphereRadius", "Radius"):
        assert arrays.GetArray(name).GetValue(4) == 5


def test_networkx_reads_the_graphml(tmp_path):
    write_graph(tmp_path / "a.graphml", make_graph(POINTS, EDGES), FLIPPED)
    network = networkx.read_graphml(tmp_path / "a.graphml")
    assert [[node[axis] for axis in "xyz"] for node in network.nodes.values()] == WORLD
    assert network.size("length") == 13
    assert (network.graph["frame"], network.graph["unit"]) == ("LPS", "mm")


def test_csv_lists_each_curve_in_order(tmp_path):
    write_graph(tmp_path / "a.csv", make_graph(POINTS, EDGES), FLIPPED)
    table = np.genfromtxt(tmp_path / "a.csv", delimiter=",", names=True)
    assert table.dtype.names == ("x", "y", "z", "tx", "ty", "tz", "q", "radius", "curve")
    points = np.column_stack([table[axis] for axis in "xyz"])
    steps = [np.diff(points[table["curve"] == curve], axis=0) for curve in range(3)]
    assert sorted(np.linalg.norm(step, axis=1).sum() for step in steps) == [0, 1, 12]


def test_svg_closes_a_ring_and_keeps_text_as_text(tmp_path):
    ring = make_graph([[0, 0], [0, 3], [4, 0]], EDGES[:3], ndim=2)
    write_graph(tmp_path / "a.svg", ring, Geometry((5, 4), unit="<b>&"))
    page = ElementTree.parse(tmp_path / "a.svg")
    assert set(page.find(".//{*}polygon").get("points").split()) == {"0,0", "3,0", "0,4"}
    assert page.findtext("{*}desc") == "frame: image, unit: <b>&"
    with pytest.raises(FileError, match="3D"):
        write_graph(tmp_path / "a.svg", make_graph(POINTS, EDGES), FLIPPED)


def test_an_empty_graph_makes_valid_files(tmp_path):
    for suffix in GRAPH_SUFFIXES:
        write_graph(tmp_path / f"a{suffix}", make_graph([], [], ndim=2), Geometry((4, 4)))
    assert [array.shape for array in read_swc(tmp_path / "a.swc")] == [(0, 3), (0, 2), (0,)]
    assert (tmp_path / "a.csv").read_text() == "x,y,tx,ty,q,radius,curve\n"
    assert not networkx.read_graphml(tmp_path / "a.graphml")
    assert ElementTree.parse(tmp_path / "a.svg").find(".//{*}polyline") is None
    assert read_vtp(tmp_path / "a.vtp").GetNumberOfPoints() == 0


@settings(derandomize=True, database=None, deadline=None, max_examples=40)
@given(st.lists(st.integers(-1, 20), min_size=1, max_size=20))
def test_a_forest_survives_swc(scratch, draws):
    edges = [[parent % child, child] for child, parent in enumerate(draws) if child and parent >= 0]
    points = np.random.default_rng(0).random((len(draws), 3)) * 100
    write_graph(scratch / "a.swc", make_graph(points, edges), FLIPPED)
    world, links, radius = read_swc(scratch / "a.swc")
    original = radius.astype(int) - 1
    np.testing.assert_allclose(FLIPPED.from_world(world), points[original], atol=1e-4)
    assert sorted(np.sort(original[links]).tolist()) == sorted(edges)
    assert (links[:, 0] < links[:, 1]).all()


def test_swc_rows_in_any_order(tmp_path):
    (tmp_path / "a.swc").write_text("30 2 3 0 0 1 7\n2 2 1 0 0 3 -1\n7 2 2 0 0 2 2 # note\n")
    points, edges, radius = read_swc(tmp_path / "a.swc")
    assert points[:, 0].tolist() == [1, 2, 3] and radius.tolist() == [3, 2, 1]
    assert edges.tolist() == [[0, 1], [1, 2]]


@pytest.mark.parametrize("comment", ["x y z in microns", "scale x y z", "a b c d x y z", "x,y"])
def test_an_swc_comment_is_free_text(tmp_path, comment):
    (tmp_path / "a.swc").write_text(f"# {comment}\n1 1 0 0 0 1 -1\n2 3 1 2 3 1 1\n")
    assert read_swc(tmp_path / "a.swc")[0].tolist() == [[0, 0, 0], [1, 2, 3]]


@pytest.mark.parametrize("row", ["2 0 0 0 0 1 9", "1 0 0 0 0 1 -1", "2 0 0 0", "2 0 0 a 0 1 1"])
def test_a_bad_swc_row_is_named(tmp_path, row):
    (tmp_path / "a.swc").write_text(f"# title\n1 0 0 0 0 1 -1\n{row}\n")
    with pytest.raises(FileError, match="line 3"):
        read_swc(tmp_path / "a.swc")


def test_names_in_a_table_stay_text(tmp_path):
    write_table(tmp_path / "a.csv", {"file": ['a,"b".png', "=1+1"], "length": np.array([-1.5, 2])})
    with (tmp_path / "a.csv").open(newline="") as file:
        assert list(csv.reader(file)) == [["file", "length"], ['a,"b".png', "-1.5"], ["'=1+1", "2"]]


def test_a_graph_is_not_written_with_the_geometry_of_other_axes(tmp_path):
    flat = Graph.from_edges(torch.tensor([[0.0, 0], [0, 5]]), torch.tensor([[0, 1]]))
    with pytest.raises(ValueError, match="the geometry is 3D"):
        write_graph(tmp_path / "line.swc", flat, FLIPPED)
    assert not list(tmp_path.iterdir())
