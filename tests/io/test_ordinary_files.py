"""Files as common programs write them, which are easy to misread."""

import numpy as np
import pytest
import tifffile
import torch
from PIL import Image

import curvnet
from curvnet.io import read_scan, write_graph
from curvnet.io.geometry import Geometry
from curvnet.io.swc import swc_warnings
from curvnet.labels.reading import Reader
from curvnet.pipeline.opening.scan import open_scan
from curvnet.pipeline.run import solve
from curvnet.pipeline.tiles.sizing import Tiling

STACK = np.random.default_rng(0).integers(0, 200, (6, 8, 10)).astype("u2")
Y, X = np.mgrid[:120, :160]
GAPS = (abs(Y - 15 - X / 20) < 3) | (abs(Y - 105) < 2) | (np.hypot(Y - 60, X - 160) < 15)


def road():
    """A line of length 100, on ground that brightens downward."""
    line = np.exp(-((Y - 60) ** 2) / 6) * (abs(X - 70) <= 50)
    return 2000 + 8 * Y + 1000 * line + np.random.default_rng(0).normal(0, 20, Y.shape)


def no_data(value):
    return [(42113, "s", 0, str(value), True)]


@pytest.mark.parametrize("tile", [None, 64])
@pytest.mark.parametrize(
    ("dtype", "value"), [("u2", 65535), ("i2", -9999), ("f4", -3.4e38), ("u2", None)]
)
def test_declared_gaps_are_outside_the_image(tmp_path, dtype, value, tile):
    with tifffile.TiffWriter(path := tmp_path / "map.tif") as file:
        values = np.where(GAPS, value or 9000, road()).astype(dtype)
        file.write(values, extratags=no_data(value) if value else [], metadata=None)
        if value is None:
            file.write(~GAPS, subfiletype=4, photometric="mask", metadata=None)
    table = curvnet.process_scan(path, tile=tile).summary_table()
    assert table["pieces"] == 1 and table["length"] == pytest.approx(100, abs=6)
    assert table["searched_volume"] <= (~GAPS).sum()
    assert np.array_equal(read_scan(path).data, values)


@pytest.mark.parametrize(("dtype", "value"), [("u2", 65535), ("i2", -9999), ("u1", 0)])
def test_the_rim_of_declared_gaps_is_no_edge(tmp_path, dtype, value):
    values = np.where(GAPS, value, 100 + 80 * (Y >= 60)).astype(dtype)
    tifffile.imwrite(tmp_path / "map.tif", values, extratags=no_data(value), metadata=None)
    graph = curvnet.trace_scan(tmp_path / "map.tif", curvnet.EdgeDetector())
    assert (graph.points[:, 0] - 59.5).abs().max() < 1
    assert graph.summary()["length"] == pytest.approx((~GAPS[60]).sum(), abs=8)


@pytest.mark.parametrize(("task", "colours"), [("vessels", 1), ("vessels", 3), ("edges", 1)])
def test_training_ignores_declared_gaps(tmp_path, task, colours):
    values = np.stack([np.where(GAPS, 65535, road()).astype("u2")] * colours, -1).squeeze()
    tifffile.imwrite(tmp_path / "map.tif", values, extratags=no_data(65535), metadata=None)
    np.save(tmp_path / "label.npy", Y == 60)
    (example,) = Reader(task, True).read(
        [(tmp_path / "map.tif", tmp_path / "label.npy", None, None)]
    )
    assert np.array_equal(example.ignore, GAPS) and len(example.image) == colours
    assert example.image.max() == example.image[:, ~GAPS].max() > 0.5


def test_whoever_solves_an_open_scan_leaves_its_gaps_out(tmp_path):
    """The viewer and `refine` do so without the command's own steps."""
    values = np.where(GAPS, 65535, road()).astype("u2")
    tifffile.imwrite(tmp_path / "map.tif", values, extratags=no_data(65535), metadata=None)
    scan = open_scan(tmp_path / "map.tif", None, Tiling(), {}, warn=pytest.fail)
    q = solve(scan, curvnet.load("vessels2d"), Tiling()).q()
    assert not q[GAPS].any() and q[~GAPS].max() > 0.9


def test_a_mask_whose_background_is_no_data_stays_a_mask(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", (abs(Y - 60) < 3).astype("u1"), extratags=no_data(0))
    result = curvnet.process_scan(tmp_path / "a.tif")
    assert "read as a mask" in str(result) and result.summary_table()["searched_volume"] == Y.size


@pytest.mark.parametrize(
    ("dots", "unit", "step"), [(72, "inch", 1), (96 / 2.54, "cm", 1), (600, "inch", 1 / 600)]
)
def test_a_screens_resolution_is_no_spacing(tmp_path, dots, unit, step):
    notes = {"unit": unit}
    tifffile.imwrite(
        tmp_path / "a.tif", STACK[0], imagej=True, resolution=(dots, dots), metadata=notes
    )
    assert read_scan(tmp_path / "a.tif").geometry.spacing == pytest.approx((step, step))


def test_a_slice_that_kept_its_stacks_description_is_read(tmp_path):
    Image.fromarray(STACK[2]).save(
        tmp_path / "a.tif", description="ImageJ=1.54\nimages=6\nslices=6\n"
    )
    assert np.array_equal(read_scan(tmp_path / "a.tif").data, STACK[2])


@pytest.mark.parametrize(
    ("somas", "root", "written", "kinds"),
    [
        ([2], 2, 1, []),
        ([2], 0, 0, ["SWC soma"]),
        ([1, 3], 1, 1, ["SWC soma"]),
        ([2, 5], 2, 2, ["SWC somas"]),
    ],
)
def test_in_swc_only_a_root_is_a_soma(tmp_path, somas, root, written, kinds):
    points = torch.stack([torch.zeros(7), 10 * torch.arange(7.0)], 1)
    graph = curvnet.Graph.from_edges(points, torch.tensor([[0, 1], [1, 2], [2, 3], [3, 4], [5, 6]]))
    fields = {"type": torch.isin(torch.arange(7), torch.tensor(somas)).long()}
    graph = curvnet.Graph(
        **vars(graph) | fields | {"root": torch.isin(torch.arange(7), torch.tensor([root, 5]))}
    )
    write_graph(path := tmp_path / "a.swc", graph, Geometry((1, 70)))
    rows = np.loadtxt(path)
    assert rows[rows[:, 1] == 1, 6].tolist() == [-1] * written and (rows[:, 6] > 0).sum() == 5
    assert [x.kind for x in swc_warnings(path, graph, "um")] == kinds
