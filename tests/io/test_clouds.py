import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as hnp
from plyfile import PlyData, PlyElement

from curvnet.errors import FileError
from curvnet.io.clouds import CLOUD_SUFFIXES, read_cloud, write_cloud
from curvnet.io.text import read_text

POINTS = [[1.5, -2, 3], [4, 5.25, 6]]


@pytest.mark.parametrize(
    "text",
    [
        "x,y,z\n1.5,-2,3\n4,5.25,6",
        "1.5 -2 3 255 0 0\r\n  4   5.25 6 0 0 0\r\n",
        "1.5, -2, 3\r4, 5.25, 6\r",
        "X\tY\tZ\n1,5\t-2\t3\n4\t5,25\t6\n",
        "sep=;\nScan 3 of 12;;\n\nX (µm);Y (µm);Z (µm)\n1,5;−2;3\n;;\n4;5,25;6\n",
        "1,5 -2 3\n4 5,25 6\n",
        '"x","y","z"\n"1,5","-2","3"\n"4","5,25","6"\n',
        ',name,Z,Y,X\n0,"a, b",3,-2,1.5\n1,c,6,5.25,4\n',
        "//X Y Z\n2\n15e-1 -2 +3\n# remark\n4 5.25 6\n",
        "Size,512,512\nx,y,z\nmm,mm,mm\n1.5,-2,3\n4,5.25,6\n",
        "# id x y z\n1 1.5 -2 3\n2 4 5.25 6\n",
        "id,Position X,Position Y,Position Z\n1,1.5,-2,3\n2,4,5.25,6\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_a_table_is_the_same_however_it_was_saved(tmp_path, text, encoding):
    (tmp_path / "a.CSV").write_bytes(text.encode(encoding))
    assert read_cloud(tmp_path / "a.CSV").tolist() == POINTS


@pytest.mark.parametrize(
    ("above", "row"),
    [
        ("# columns: x y z r g b", "1 2 3 255 128 0"),
        ("columns: x y z r g b", "1 2 3 255 128 0"),
        ("# columns x y z r g b", "1 2 3 255 128 0"),
        ("# Fields = weight z y x", "9 3 2 1"),
        ("% x y z r g b", "1 2 3 255 128 0"),
        ("# gps_time x y z", "9 1 2 3"),
        ("# x y z", "1 2 3 255 128 0"),
        ("# id x y z", "9 1 2 3 255"),
        ("# id, x, y, z", "9 1 2 3"),
        ("# note: x y z", "1 2 3"),
        ("# all points have x y z", "1 2 3 255"),
        ("# z y x in microns", "3 2 1"),
        ("# axis order: z y x.", "3 2 1"),
        ("# x, y, z in microns", "1,2,3"),
        ("# columns: x,y,z,r,g,b", "1,2,3,255,128,0"),
        ("#weight,Points:X,Points:Y,Points:Z", "9,1,2,3"),
        ("# z is up, and x and y are in metres", "1 2 3"),
        ("# x y in mm, z in um", "1 2 3"),
        ("# voxel size z y x: 2 1 1", "1 2 3"),
        ("# size z y x 20 10 10", "1 2 3"),
        ("id z y x\n# x y z are in mm", "9 3 2 1"),
        ("# id x y z\n# all x y z are in mm", "9 1 2 3"),
    ],
)
def test_a_comment_never_shifts_the_columns(tmp_path, above, row):
    (tmp_path / "a.xyz").write_text(f"{above}\n{row}\n{row}\n")
    assert read_cloud(tmp_path / "a.xyz").tolist() == [[1, 2, 3]] * 2


def test_a_legacy_code_page_does_for_numbers_but_not_for_names(tmp_path):
    (tmp_path / "a.csv").write_bytes("x;y\n1;2;\n# µm\n".encode("cp1252"))
    assert read_cloud(tmp_path / "a.csv").tolist() == [[1, 2]]
    with pytest.raises(FileError, match=r"line 3.*UTF-8"):
        read_text(tmp_path / "a.csv")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "empty"),
        ("x,y,z\n", "no points"),
        ("\0\0\1\2", "not text"),
        ("x,y,z\n1,2,3\n4,5\n", "line 3: a value is missing"),
        ("x,y,z\n1,2,3\n4,five,6\n", "line 3: 'five'"),
        ("x,y\n1,n/a\n4,5\n", "line 2: 'n/a'"),
        ("1 2 3\n4 nan 6\n", "line 2: 'nan'"),
        ("1 2\n4 5 6\n", "line 2 has more"),
        ("x,y,z\n1,5,2,5,3,5\n", "line 2 has more"),
        ("x\ty\n1,234\t5\n", "decimals or thousands"),
        ("x;y\n1.234,5;5\n1;2\n", "line 2"),
        ("x,y,z\n#DIV/0!,2,3\n4,5,6\n", "line 2: '#DIV/0!'"),
        ("1,,3\n4,5,6\n", "line 1: a value is missing"),
        ("# exported x y z\n1 2 3 4\n", "cannot tell whether '# exported x y z'"),
        ("# x,y,z\n1,5,2,5,3,5\n", "line 2 has more"),
        ("# id east north up\n1 2 3 4\n", "name them x, y and z"),
        ("id,x,y\n1,2,3\n2,4,5\nTotal,6,8\n", "line 4 is a 'Total' row"),
        ("# the columns are id x y z\n9 1 2 3\n", "cannot tell whether"),
        ("# turned about z y x\n1 2 3\n", "cannot tell whether"),
        ("# note: rounded x y z\n1 2 3 4\n", "cannot tell whether"),
        ("id,east,north,up\n1,2,3,4\n", "name them x, y and z"),
    ],
)
def test_a_bad_table_names_the_cause(tmp_path, text, cause):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(FileError, match=cause):
        read_cloud(tmp_path / "a.csv")


@pytest.mark.parametrize("options", [{"text": True}, {"byte_order": "<"}, {"byte_order": ">"}])
@pytest.mark.parametrize("order", [1, -1])
def test_ply_vertices_among_other_elements(tmp_path, options, order):
    fields = [("red", "u1"), ("z", "f8"), ("y", "f4"), ("x", "f4")]
    vertices = np.array([(9, *point[::-1]) for point in [*POINTS, [np.nan] * 3]], fields)
    faces = np.array([([0, 1, 0],)], [("vertex_indices", "i4", (3,))])
    elements = [PlyElement.describe(vertices, "vertex"), PlyElement.describe(faces, "face")]
    PlyData(elements[::order], comments=["a remark"], **options).write(tmp_path / "a.ply")
    assert read_cloud(tmp_path / "a.ply").tolist() == POINTS


@pytest.mark.parametrize(("normals", "name"), [(True, "nz"), (False, "tz")])
def test_plyfile_reads_the_ply(tmp_path, normals, name):
    write_cloud(tmp_path / "a.ply", POINTS, np.eye(3)[1:], [0.25, 1], normals=normals)
    vertices = PlyData.read(tmp_path / "a.ply")["vertex"]
    assert [vertices[key].tolist() for key in ("x", name, "q")] == [[1.5, 4], [0, 1], [0.25, 1]]


def test_a_ply_that_claims_too_much(tmp_path):
    path = tmp_path / "a.ply"
    write_cloud(path, POINTS, POINTS, [1, 1], normals=True)
    path.write_bytes(path.read_bytes().replace(b"vertex 2", b"vertex 20000000000"))
    with pytest.raises(FileError, match="claims"):
        read_cloud(path)


@settings(derandomize=True, database=None, deadline=None, max_examples=60)
@given(
    hnp.arrays(
        float, st.tuples(st.integers(1, 5), st.integers(2, 3)), elements=st.floats(-1e7, 1e7)
    ),
    st.sampled_from(CLOUD_SUFFIXES),
)
def test_round_trip(scratch, points, suffix):
    write_cloud(scratch / f"a{suffix}", points, points, np.ones(len(points)), normals=False)
    found = read_cloud(scratch / f"a{suffix}")
    assert found.shape[1] == (points.shape[1] if suffix == ".csv" else 3)
    np.testing.assert_allclose(found[:, : points.shape[1]], points, rtol=1e-11)
