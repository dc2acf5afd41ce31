import re
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from curvnet.io.geometry import Geometry
from curvnet.io.swc import read_swc_graph
from curvnet.io.volumes import write_scan


@pytest.fixture(autouse=True)
def files(run, make):
    """A dark line of radius 3 along row 20.3, and a tracing that lies 3 pixels off."""
    line = make.graph(make.polyline((20.3, -9), (20.3, 120)), radius=3)
    np.save("line.npy", 1 - make.image((48, 100), line))
    Path("rough.swc").write_text("1 3 5 23 0 1 -1\n2 3 50 24 0 1 1\n3 3 95 23 0 1 2\n")


def test_a_tracing_gets_the_axis_and_the_radius_whatever_the_polarity(run):
    result = run("refine line.npy rough.swc -o better.swc -o better.vtp --plot changes.png")
    graph = read_swc_graph("better.swc")
    assert (graph.points[:, 1] - 20.3).abs().max() < 0.2 and (graph.type == 3).all()
    assert graph.radius.median() == pytest.approx(3, rel=0.05)
    assert graph.points[graph.root, 2].item() == pytest.approx(5, abs=0.5)
    moved = re.search(r"moved by ([\d.]+) pixels", result.stdout)[1]
    assert float(moved) == pytest.approx(3.2, abs=0.2) and "supports all" in result.stdout
    assert not result.stderr and Image.open("changes.png").width > 500


def test_strokes_will_do_and_tiles_give_the_same(run):
    strokes = np.zeros((48, 100), bool)
    strokes[23:26, 10:90] = True
    Image.fromarray(strokes).save("strokes.png")
    for flags in ("", "--tile 32"):
        run(f"refine line.npy strokes.png -o better.swc {flags}")
        assert (read_swc_graph("better.swc").points[:, 1] - 20.3).abs().max() < 0.2
    assert not list(Path().glob("*.tiles"))


def test_the_file_lists_the_points_that_have_no_support(run):
    with Path("rough.swc").open("a") as file:
        file.write("4 3 50 45 0 1 2\n")
    assert (
        "no support in the image, in 1 stretch" in run("refine line.npy rough.swc -o b.swc").stdout
    )
    ((first, last),) = re.findall(r"no support.* (\d+) to (\d+)", Path("b.swc").read_text())
    y = read_swc_graph("b.swc").points[:, 1].numpy()
    is_listed = (np.arange(1, len(y) + 1) >= int(first)) & (np.arange(1, len(y) + 1) <= int(last))
    assert is_listed[y > 27].all() and not is_listed[y < 21].any()


def test_a_tracing_of_something_else_and_a_short_reach_are_told(run):
    assert "a larger --reach" in run("refine line.npy rough.swc -o b.swc --reach 2.5").stderr
    Path("rough.swc").write_text("1 3 5 40 0 1 -1\n2 3 95 40 0 1 1\n")
    assert "100% of the tracing" in run("refine line.npy rough.swc -o b.swc").stderr


@pytest.mark.parametrize("frame", ["world", "um", "voxels"])
def test_the_result_is_in_the_frame_and_unit_of_the_tracing(run, make, frame):
    spacing, shape = (1.0, 0.5, 0.5), (14, 30, 60)
    tube = make.graph(make.polyline((6.2, 7.4, -5), (6.2, 7.4, 35)), radius=1.5)
    geometry = Geometry(shape, spacing, (5, -7, 30), frame="RAS", unit="mm")
    write_scan("scan.nii.gz", make.image(shape, tube, spacing=spacing), geometry)

    def placed(*points):
        if frame == "voxels":
            return np.divide(points, spacing)[:, ::-1]
        return geometry.to_world(points) * (1000 if frame == "um" else 1)

    start, end = (" ".join(map(str, x)) for x in placed((7, 8.5, 3), (7, 8.5, 26)))
    header = "# frame: RAS, unit: um\n" * (frame == "um")
    Path("rough.swc").write_text(f"{header}1 2 {start} 0 -1\n2 2 {end} 0 1\n")
    run("refine scan.nii.gz rough.swc -o b.swc" + " --swc-in-voxels" * (frame == "voxels"))
    graph, scale = read_swc_graph("b.swc"), {"world": 1, "um": 1000, "voxels": 2}[frame]
    axis = placed((6.2, 7.4, 0))[0, :0:-1]
    assert abs(graph.points[:, :2].numpy() - axis).max() < 0.15 * scale
    assert graph.radius.median() == pytest.approx(1.5 * scale, rel=0.1)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("rough.swc -o rough.swc", "this is an input"),
        ("rough.swc -o ./link.swc", "this is an input"),
        ("rough.swc -o better.nii", "use one of"),
        ("missing.swc -o b.swc", "missing.swc"),
        ("far.swc -o b.swc", "2 of 2 points lie outside"),
        ("dot.swc -o b.swc", "holds no curve"),
        ("small.png -o b.swc", "give both one size"),
    ],
)
def test_a_mistake_is_named_and_nothing_is_overwritten(refused, line, words):
    Path("link.swc").hardlink_to("rough.swc")
    Path("far.swc").write_text("1 3 500 23 0 1 -1\n2 3 900 24 0 1 1\n")
    Path("dot.swc").write_text("1 1 5 23 0 1 -1\n")
    Image.fromarray(np.eye(9, dtype=bool)).save("small.png")
    refused(f"refine line.npy {line}", words)
