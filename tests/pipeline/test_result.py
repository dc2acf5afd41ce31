from pathlib import Path

import nibabel
import numpy as np
import pytest
from click.testing import CliRunner
from PIL import Image

from curvnet import EdgeDetector, VesselDetector, process_scan, trace_scan
from curvnet.cli import main


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(line):
    result = CliRunner().invoke(main, line.split())
    assert result.exit_code == 0, result.output
    return result.stdout


@pytest.mark.parametrize("tile", [None, 100])
def test_python_gets_what_the_command_writes_for_a_thick_vessel(tile):
    dark = 200 - 100 * (np.abs(np.indices((160, 200))[0] - 80) < 18)
    affine = nibabel.affines.from_matvec(0.5 * np.eye(3), [10, -70, 0])
    nibabel.save(nibabel.Nifti1Image(dark.T.astype("f4"), affine), "scan.nii")
    flags = "--polarity dark" + f" --tile {tile}" * bool(tile)
    said = run(f"vessels scan.nii -o t.swc -o q.npy --branches b.csv {flags}")
    run(f"vessels scan.nii -o mask.npy --mask {flags}")
    result = process_scan("scan.nii", polarity="dark", tile=tile, keep=["q"])
    result.write("own.swc")
    assert said == f"scan.nii: {result}\n"
    assert Path("own.swc").read_text() == Path("t.swc").read_text()
    assert np.array_equal(result.q(), np.load("q.npy"))
    assert np.array_equal(result.mask(), np.load("mask.npy"))
    written = np.genfromtxt("b.csv", delimiter=",", names=True, ndmin=1)
    for name, column in result.branch_table().items():
        assert column.numpy() == pytest.approx(written[name], rel=1e-4, abs=1e-4)
    assert written["start_y"] == pytest.approx([-70 + 40], abs=0.5)
    assert written["mean_radius"] == pytest.approx([8.75], rel=0.25)
    assert trace_scan("scan.nii", polarity="dark", tile=tile).points.equal(result.graph.points)


@pytest.mark.parametrize("tile", [None, 64])
def test_python_gets_the_commands_edges_of_a_turned_photograph(picture, tile):
    exif = Image.Exif()
    exif[274] = 6
    Image.fromarray((255 * picture).byte().numpy()).save("photo.jpg", exif=exif)
    run("edges photo.jpg -o e.csv -o e.png --scale 2" + f" --tile {tile}" * bool(tile))
    result = process_scan("photo.jpg", EdgeDetector(), keep=["map"], scale=2, tile=tile)
    for suffix in ("csv", "png"):
        result.write(f"own.{suffix}")
        assert Path(f"own.{suffix}").read_bytes() == Path(f"e.{suffix}").read_bytes()
    assert result.geometry.shape == (210, 150)


def test_a_detector_without_the_files_spacing_still_gives_the_world():
    line = np.zeros((40, 60), "f4")
    line[19:22] = 1
    result = process_scan(line, VesselDetector(), spacing=(0.5, 0.5))
    assert result.graph.points[:, 0].numpy() == pytest.approx(20, abs=0.05)
    assert result.world.points[:, 0].numpy() == pytest.approx(10, abs=0.05)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"detector": VesselDetector(), "polarity": "dark"}, "polarity chooses a detector"),
        ({"paper": True, "sensitivity": 2}, "cannot be combined"),
        ({"channel": 1}, "index the array"),
        ({"keep": ["all"]}, "choose one of"),
        ({}, r"pass keep=\['q'\]"),
    ],
)
def test_bad_requests_are_named(picture, settings, words):
    with pytest.raises(ValueError, match=words):
        process_scan(picture, **settings).q()
