import pickle
import shutil

import numpy as np
import pytest

from curvnet.errors import FileError
from curvnet.io.geometry import Geometry
from curvnet.io.lazy import open_file
from curvnet.io.volumes import read_scan

zarr = pytest.importorskip("zarr")


def note(group, **notes):
    group.attrs.update({"ome": notes} if group.metadata.zarr_format == 3 else notes)


def fill(group, volume):
    """An image of two levels."""
    levels = []
    for path, step in (("0", 1), ("half/1", 2)):
        level = volume[:, ::step, ::step]
        group.create_array(path, shape=level.shape, dtype=level.dtype)[...] = level
        steps = [{"type": "scale", "scale": [3, step, step]}]
        steps.append({"type": "translation", "translation": [30, 20, 10 + step]})
        levels.append({"path": path, "coordinateTransformations": steps})
    axes = [{"name": name, "type": "space", "unit": "nanometer"} for name in "zyx"]
    note(group, multiscales=[{"axes": axes, "datasets": levels}])


@pytest.mark.parametrize("version", [2, 3])
def test_a_level_that_is_opened_alone_keeps_its_place(tmp_path, volume, version, monkeypatch):
    fill(zarr.open_group(tmp_path / "a.zarr", mode="w", zarr_format=version), volume)
    monkeypatch.chdir(tmp_path / "a.zarr/half")
    scan = read_scan("1")
    np.testing.assert_array_equal(scan.data, volume[:, ::2, ::2])
    assert scan.geometry == Geometry((5, 3, 4), (3, 2, 2), (12, 20, 30), unit="nm")


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("with_folder", [False, True])
def test_a_zipped_store_is_read_in_parts(tmp_path, volume, version, with_folder):
    fill(zarr.open_group(tmp_path / "a.zarr", mode="w", zarr_format=version), volume)
    where = (tmp_path, "a.zarr") if with_folder else (tmp_path / "a.zarr",)
    path = shutil.make_archive(tmp_path / "b.zarr", "zip", *where)
    scan = open_file(path)
    assert scan.geometry == Geometry((5, 6, 7), (3, 1, 1), (11, 20, 30), unit="nm")
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(scan.data))[1:3, 2:], volume[1:3, 2:])
    level = read_scan(path, series="half/1")
    assert level.geometry == Geometry((5, 3, 4), (3, 2, 2), (12, 20, 30), unit="nm")


def test_a_zip_of_something_else_must_be_unpacked(tmp_path, volume):
    np.save(tmp_path / "a.npy", volume)
    with pytest.raises(FileError, match="unpack"):
        read_scan(shutil.make_archive(tmp_path / "b", "zip", tmp_path, "a.npy"))


@pytest.mark.parametrize("version", [2, 3])
def test_a_well_of_a_plate(tmp_path, volume, version):
    plate = zarr.open_group(tmp_path / "a.zarr", mode="w", zarr_format=version)
    fields = {"A/1": ["0"], "A/2": ["0"], "B/1": ["0", "1"]}
    note(plate, plate={"wells": [{"path": well} for well in fields]})
    for number, path in enumerate(f"{well}/{x}" for well, own in fields.items() for x in own):
        fill(plate.require_group(path), volume + number)
    with pytest.raises(FileError, match=r"A/1/0, A/2/0, B/1/0, B/1/1.*--series"):
        read_scan(tmp_path / "a.zarr")
    for name, number in (("A/2", 1), ("A2", 1), ("A/2/0", 1), ("B/1/1", 3)):
        scan = read_scan(tmp_path / "a.zarr", series=name)
        np.testing.assert_array_equal(scan.data, volume + number)
        assert scan.geometry.spacing == (3, 1, 1)
    with pytest.raises(FileError, match=r"\(B/1/0, B/1/1\)"):
        read_scan(tmp_path / "a.zarr", series="B/1")
    with pytest.raises(FileError, match="4 series"):
        read_scan(tmp_path / "a.zarr", series="C/1")
    np.testing.assert_array_equal(read_scan(tmp_path / "a.zarr/B/1", series=1).data, volume + 3)
    np.testing.assert_array_equal(read_scan(tmp_path / "a.zarr/A/2").data, volume + 1)
