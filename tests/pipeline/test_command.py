import errno
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
from click.testing import CliRunner
from PIL import Image

from curvnet.cli import main
from curvnet.io.volumes import read_scan


@pytest.fixture
def run(tmp_path, monkeypatch, picture):
    monkeypatch.chdir(tmp_path)
    np.save("scan.npy", picture)

    def run(line, code=0):
        result = CliRunner().invoke(main, line.split())
        assert result.exit_code == code, result.output
        return result

    return run


def files():
    return {path.name for path in Path().iterdir()}


def test_grids_and_plots_of_a_tiled_volume(run, volume):
    tifffile.imwrite("tree.tif", (1000 + 500 * volume).numpy().astype("u2"), compression="zlib")
    names = [f"q.{x}" for x in ("nii.gz", "nrrd", "mha", "tif", "npy")]
    run("vessels tree.tif --radii 1 4 -o whole.npy")
    result = run(f"vessels tree.tif --radii 1 4 --tile 48 --plot tree.png -o {' -o '.join(names)}")
    assert "in 4 tiles" in result.stdout
    assert files() == {"scan.npy", "tree.tif", "whole.npy", "tree.png", *names}
    whole = np.load("whole.npy")
    for name in names:
        assert np.abs(read_scan(name).data - whole).sum() < 0.02 * whole.sum()


@pytest.mark.parametrize("flags", ["--mask", "--mode ridges"])
def test_masks_in_tiles(run, flags):
    run(f"vessels scan.npy {flags} -o whole.png")
    run(f"vessels scan.npy {flags} -o tiled.png --tile 80")
    whole, tiled = (np.array(Image.open(f"{x}.png")) > 0 for x in ("whole", "tiled"))
    assert (whole != tiled).sum() < 0.01 * whole.sum()


@pytest.mark.parametrize("name", ["photo.png", "photo.tif"])
def test_the_edge_map_of_a_tiled_picture(run, picture, name):
    colour = np.stack([picture, picture.flip(0), 1 - picture], -1)
    colour[:, 100:] = 0.5
    Image.fromarray((255 * colour).astype("u1")).save(name)
    run(f"edges {name} -o whole.png --scale 1.5")
    run(f"edges {name} -o tiled.png --scale 1.5 --tile 64 -o edges.svg --plot plot.png")
    whole, tiled = (np.array(Image.open(f"{x}.png"), int) for x in ("whole", "tiled"))
    assert (np.abs(whole - tiled) > 2).mean() < 1e-3


def test_zarr_is_tiled_when_memory_is_short(run, picture):
    pytest.importorskip("zarr").create_array("scan.zarr", data=picture.numpy(), chunks=(64, 64))
    assert "tiles" in run("vessels scan.zarr -o tree.swc --memory 604MB").stdout
    assert "tiles" in run("edges scan.zarr -o edges.csv").stdout


def test_ctrl_c_leaves_only_tiles_and_the_same_command_resumes(run, solves):
    solves.limit = 3
    run("vessels scan.npy -o tree.swc --tile 75", 130)
    assert files() == {"scan.npy", "tree.swc.tiles"}
    assert "other settings" in run("vessels scan.npy -o tree.swc --sensitivity 2", 1).stderr
    solves.limit = None
    run("vessels scan.npy -o tree.swc --tile 75")
    assert len(solves) == 6 and files() == {"scan.npy", "tree.swc"}


@pytest.mark.parametrize(
    "writer", ["numpy.savez_compressed", "curvnet.io.formats.npy.write_values"]
)
def test_a_full_disk_leaves_nothing_half_written(run, monkeypatch, writer):
    def fail(*arguments, **settings):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(writer, fail)
        assert "No space" in run("vessels scan.npy -o q.npy --tile 110", 1).stderr
    assert files() == {"scan.npy", "q.npy.tiles"} and not list(Path().rglob(".part*"))
    run("vessels scan.npy -o q.npy --tile 110")


@pytest.mark.parametrize("flags", ["--tile 3", "--memory lots", "--memory 0"])
def test_bad_flags(run, flags):
    assert flags.split()[0] in run(f"vessels scan.npy -o tree.swc {flags}", 2).stderr


def test_thick_vessels_need_no_flag(run):
    np.save("thick.npy", np.abs(np.indices((160, 200))[0] - 80) < 18)
    assert not run("vessels thick.npy -o tree.swc").stderr
    assert np.median(np.loadtxt("tree.swc")[:, 5]) == pytest.approx(18, rel=0.25)
    assert "--radii" in run("vessels thick.npy -o tree.swc --radii 1 8").stderr


def test_a_small_input_does_not_import_dask(run):
    code = (
        "import sys; from curvnet.cli import main;"
        "main('vessels scan.npy -o tree.swc'.split(), standalone_mode=False);"
        "assert 'dask' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
