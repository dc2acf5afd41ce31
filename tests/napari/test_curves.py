import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import torch

from curvnet import Graph
from curvnet.io.geometry import Geometry
from curvnet.napari.corrections import corrected, deletion, joining, links_of
from curvnet.napari.curves import SUFFIXES, Curves
from curvnet.napari.drawing import colours_of, nearest_to_ray, segments_of
from curvnet.napari.placing import best_reading
from curvnet.napari.subject import Picked, Plane

PIXELS = 1.0, 1.0


def lines(*ends):
    """Straight curves with points a pixel apart, joined where they share one."""
    rows = [np.linspace(a, b, round(np.linalg.norm(np.subtract(a, b))) + 1) for a, b in ends]
    pairs = np.concatenate([np.stack([x[:-1], x[1:]], 1) for x in rows])
    points, edges = np.unique(pairs.reshape(-1, pairs.shape[-1]), axis=0, return_inverse=True)
    return Graph.from_edges(torch.tensor(points).float(), torch.tensor(edges).view(-1, 2))


def branch_at(graph, *place):
    links, branch = links_of(graph)
    return int(branch[np.linalg.norm(graph.points.numpy()[links].mean(1) - place, axis=1).argmin()])


def test_a_deleted_stretch_stays_deleted_once_it_is_part_of_a_longer_branch():
    ladder = lines([(0, 0), (0, 90)], [(0, 30), (9, 30)], [(0, 50), (9, 50)])
    gone = [deletion(ladder, [branch_at(ladder, 0, 40)], PIXELS)]
    assert corrected(ladder, gone, PIXELS)[0].summary()["length"] == 88
    totals = corrected(lines([(0.4, 0.3), (0.4, 90.3)]), gone, PIXELS)[0].summary()
    assert totals["pieces"] == 2 and totals["length"] == pytest.approx(70, abs=1.5)
    crossing = lines([(-20, 40), (20, 40)])
    assert corrected(crossing, gone, PIXELS)[0].summary()["length"] == 40


def test_a_join_makes_no_loop_where_the_gap_has_closed():
    broken, whole = lines([(0, 0), (0, 20)], [(0, 30), (0, 50)]), lines([(0.5, 0), (0.5, 50)])
    link = [joining(broken, [0, 1], PIXELS)]
    for graph in (broken, whole):
        joined, missed = corrected(graph, link, PIXELS)
        assert (joined.summary()["length"], joined.summary()["branches"], missed) == (50, 1, 0)


def test_branches_that_meet_are_not_joined_again():
    fork = lines([(0, 0), (0, 40)], [(0, 20), (30, 20)])
    with pytest.raises(ValueError, match="meet already"):
        joining(fork, [branch_at(fork, 0, 5), branch_at(fork, 0, 35)], PIXELS)


def test_a_lone_point_is_drawn_and_can_be_deleted():
    graph = Graph.from_edges(torch.tensor([[0.0, 0], [0, 9], [5, 5]]), torch.tensor([[0, 1]]))
    segments = segments_of(Curves(graph, Geometry((10, 10)), "pixel"))
    assert np.linalg.norm(segments.vectors[:, 1], axis=1).sum() == pytest.approx(10)
    dot = segments.branch[nearest_to_ray(segments.vectors, np.array([5.5, 5]), None, 1)]
    assert len(corrected(graph, [deletion(graph, [dot], PIXELS)], PIXELS)[0].points) == 2
    assert nearest_to_ray(segments.vectors, np.array([2.5, 5]), None, 1) is None


def test_colours_run_from_blue_to_yellow_over_the_legend():
    graph = lines([(0, 0), (0, 9)], [(5, 0), (5, 9)])
    graph = replace(graph, radius=1 + graph.points[:, 0], q=1 - graph.points[:, 0] / 5)
    segments = segments_of(curves := Curves(graph, Geometry((9, 9), unit="mm"), "um"))
    top = segments.vectors[:, 0, 0] == 0
    for name, ends, first in (("radius", (1000, 6000), 2), ("probability", (0, 1), 0)):
        colours, legend = colours_of(curves, segments, name)
        assert legend[1:] == ends
        assert [{*colours[x, :3].argmax(1)} for x in (top, ~top)] == [{first}, {2 - first}]


def test_curves_move_to_a_scan_in_another_frame_and_unit_or_are_refused():
    ours = Curves(lines([(1, 2, 3), (1, 2, 8)]), Geometry((1, 1, 1), frame="RAS", unit="mm"), "mm")
    scan = Geometry((9, 9, 30), (500,) * 3, (-10e3, -4e3, 0), frame="LPS", unit="um")
    placed = ours.on(scan, "um")
    assert placed.voxels[[0, -1]].tolist() == [[2, 4, 14], [2, 4, 4]]
    assert placed.graph.radius[0] == 1000
    with pytest.raises(ValueError, match="does not lie in the scan"):
        ours.on(replace(scan, frame="RAS"), "um")
    in_voxels = Curves(ours.graph, Geometry((1, 1, 1)), "pixel")
    assert in_voxels.on(scan, "um").voxels == pytest.approx(ours.graph.points.numpy())
    with pytest.raises(ValueError, match="does not lie in the scan"):
        replace(in_voxels, graph=lines([(9, 2, 3), (9, 2, 8)])).on(Geometry((9, 9)), "pixel")


def test_a_file_without_a_unit_is_read_as_it_best_follows_the_vessels():
    volume = np.zeros((12, 20, 30))
    volume[3, 6, 5:25] = 1
    plane = Plane(Picked(volume, (3.0, 1.0, 1.0)))
    scan = Geometry(volume.shape, (3, 1, 1), frame="LPS", unit="mm")
    for ends, wanted in (
        ([(9, 6, 5), (9, 6, 24)], ""),
        ([(3, 6, 5), (3, 6, 24)], "as voxels"),
        ([(9, -6, -5), (9, -6, -24)], "in RAS"),
    ):
        curves = Curves(lines(ends), Geometry((1, 1, 1), unit="unknown"), "unknown")
        reading, guess = best_reading(curves, scan, plane)
        assert guess == wanted and (reading.on(scan, "mm").voxels[:, :2] == (3, 6)).all()
    with pytest.raises(ValueError, match="does not lie in the scan"):
        best_reading(replace(curves, graph=lines([(900, 0, 0), (900, 0, 5)])), scan, plane)


def test_every_format_is_written_and_swc_says_its_unit(tmp_path):
    curves = Curves(lines([(0, 0), (0, 9)]), Geometry((10, 10), unit="mm"), "mm")
    remarks = {x: curves.write(tmp_path / f"a{x}") for x in SUFFIXES}
    assert [x for x in SUFFIXES if remarks[x]] == [".swc"]
    assert all((tmp_path / f"a{x}").stat().st_size for x in SUFFIXES)
    curves.write_summary(tmp_path / "summary.csv")
    table = np.genfromtxt(tmp_path / "summary.csv", delimiter=",", names=True)
    assert (table["length"], table["searched_volume"]) == (9, 100)


def test_neither_the_command_nor_a_session_loads_napari_or_qt():
    code = "import sys, curvnet.cli, curvnet.napari.session; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, check=True).stdout
    assert b"curvnet.napari.session" in loaded.split()
    assert not {b"napari", b"qtpy", b"PyQt6"} & {*loaded.split()}
