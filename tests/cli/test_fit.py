import numpy as np
import pytest
from click.testing import CliRunner

from curvnet.cli import main
from curvnet.io.clouds import read_cloud

ORIGIN = np.array([5e5, 4e6, 100.0])


def run(*words):
    return CliRunner().invoke(main, ["fit", *map(str, words)])


@pytest.fixture
def floor(tmp_path):
    """A noisy level square in map coordinates, and last a stray above it."""
    points = np.c_[np.mgrid[:20, :20].reshape(2, -1).T, np.zeros(400)] * 0.01
    points += np.random.default_rng(0).normal(0, 0.002, points.shape)
    np.savetxt(tmp_path / "floor.xyz", np.r_[points, [[0.1, 0.1, 0.1]]] + ORIGIN)
    return tmp_path / "floor.xyz"


def test_a_surface_keeps_its_frame_and_order_and_gains_normals_and_q(floor, tmp_path):
    result = run(floor, "-o", tmp_path / "a.csv", "-o", tmp_path / "a.ply")
    assert "a surface through 400 points, and 1 strays" in result.output
    table = np.genfromtxt(tmp_path / "a.csv", delimiter=",", names=True)
    assert table["z"][:400].std() < 0.001
    assert abs(table["nz"][:400]).mean() > 0.99
    assert table["q"][400] < 0.5
    assert abs(read_cloud(tmp_path / "a.ply") - read_cloud(floor))[:400].max() < 0.01


def test_strays_can_be_dropped(floor, tmp_path):
    run(floor, "-o", tmp_path / "a.xyz", "--drop-strays", "--neighbours", 16, "--smoothness", 2)
    assert len(read_cloud(tmp_path / "a.xyz")) == 400


def test_two_coordinates_give_a_curve_and_cannot_give_a_surface(tmp_path):
    np.savetxt(tmp_path / "line.xyz", np.arange(20)[:, None] * [3, 4])
    assert run(tmp_path / "line.xyz", "-o", tmp_path / "a.csv").exit_code == 0
    table = np.genfromtxt(tmp_path / "a.csv", delimiter=",", names=True)
    assert abs(table["tx"]) == pytest.approx(0.6, abs=1e-3)
    result = run(tmp_path / "line.xyz", "-o", tmp_path / "b.csv", "--structure", "surface")
    assert result.exit_code == 1
    assert "--structure curve" in result.output


def test_an_unreadable_file_is_named_in_one_line_and_earlier_output_stays(tmp_path):
    (tmp_path / "bad.ply").write_text("no cloud")
    (tmp_path / "a.csv").write_text("earlier")
    result = run(tmp_path / "bad.ply", "-o", tmp_path / "a.csv")
    assert result.exit_code == 1
    assert "bad.ply" in result.output
    assert result.output.count("\n") == 1
    assert (tmp_path / "a.csv").read_text() == "earlier"
