import gzip
import pickle
import tracemalloc

import numpy as np
import pytest
import tifffile
from hypothesis import given, settings
from hypothesis.extra import numpy as hnp

from curvnet.errors import FileError
from curvnet.io import raw
from curvnet.io.geometry import Geometry
from curvnet.io.lazy import open_file
from curvnet.io.volumes import read_scan, write_scan

VOLUME = np.random.default_rng(0).integers(0, 60_000, (6, 40, 50), np.uint16)
NAMES = [
    *("a.npy", "a.nii", "a.nii.gz", "a.mha", "a.nrrd", "a.tif", "fortran.npy"),
    *("strips.tif", "tiles.tif", "pages.tif", "slices", "2.zarr", "3.zarr"),
]


def save(path, volume):
    if path.name == "fortran.npy":
        np.save(path, np.asfortranarray(volume, ">u2"))
    elif path.name == "strips.tif":
        tifffile.imwrite(path, volume, compression="lzw", rowsperstrip=16, predictor=True)
    elif path.name == "tiles.tif":
        tifffile.imwrite(path, volume, compression="zlib", tile=(32, 32), byteorder=">")
    elif path.name == "pages.tif":
        for plane in volume:
            tifffile.imwrite(path, plane, append=True, metadata=None, byteorder=">")
    elif path.name == "slices":
        path.mkdir()
        for z, plane in enumerate(volume):
            tifffile.imwrite(path / f"{z}.tif", plane, compression="zlib" if z % 2 else None)
    elif path.suffix == ".zarr":
        zarr = pytest.importorskip("zarr")
        zarr.create_array(path, data=volume, chunks=(4, 32, 128), zarr_format=int(path.stem))
    else:
        write_scan(path, volume, Geometry(volume.shape))


@pytest.mark.parametrize("name", NAMES)
def test_a_pickled_array_indexes_like_numpy(tmp_path, name):
    save(tmp_path / name, VOLUME)
    pickled = pickle.dumps(open_file(tmp_path / name).data)
    assert len(pickled) < 2000 or name == "a.nrrd"
    lazy = pickle.loads(pickled)
    assert (lazy.shape, lazy.dtype) == (VOLUME.shape, VOLUME.dtype)
    np.testing.assert_array_equal(lazy[1:5, 15:35, 30:], VOLUME[1:5, 15:35, 30:])

    @settings(derandomize=True, database=None, deadline=None, max_examples=25)
    @given(hnp.basic_indices(VOLUME.shape))
    def check(key):
        np.testing.assert_array_equal(lazy[key], VOLUME[key], strict=True)

    check()


@pytest.mark.parametrize("name", ["a.npy", "a.nii", "a.tif", "strips.tif", "slices", "3.zarr"])
def test_a_small_box_takes_little_memory(tmp_path, name):
    volume = np.ones((16, 256, 512), np.uint16)
    save(tmp_path / name, volume)
    open_file(tmp_path / name).data[0, 0]  # Loads the libraries.
    tracemalloc.start()
    try:
        assert open_file(tmp_path / name).data[4:12, 100:120, 100:120].all()
        assert tracemalloc.get_traced_memory()[1] < volume.nbytes / 8
    finally:
        tracemalloc.stop()


def test_a_gzip_stream_is_resumed_and_may_have_several_members(tmp_path, monkeypatch):
    monkeypatch.setattr(raw, "_BOOKMARK_EVERY", 1000)
    save(tmp_path / "a.nii", VOLUME)
    data = (tmp_path / "a.nii").read_bytes()
    (tmp_path / "a.nii.gz").write_bytes(gzip.compress(data[:9000]) + gzip.compress(data[9000:]))
    lazy = open_file(tmp_path / "a.nii.gz").data
    for z in (4, 0, 5, 2, 3):
        np.testing.assert_array_equal(lazy[z, 7:], VOLUME[z, 7:])


@pytest.mark.parametrize("version", ["0.4", "0.5", "0.6"])
def test_ome_zarr_gives_its_finest_level_in_the_world(tmp_path, volume, version):
    zarr = pytest.importorskip("zarr")
    axes = [{"name": "c", "type": "channel"}]
    axes += [{"name": name, "type": "space", "unit": "micrometer"} for name in "zyx"]
    steps = [
        {"type": "scale", "scale": [1, 2, 0.5, 0.25]},
        {"type": "translation", "translation": [0, 30, 20, 10]},
    ]
    image = {"axes": axes}
    if version == "0.6":
        steps = [{"type": "sequence", "transformations": steps, "output": {"name": "physical"}}]
        image = {"coordinateSystems": [{"name": "physical", "axes": axes}]}
    notes = {
        "multiscales": [image | {"datasets": [{"path": "s0", "coordinateTransformations": steps}]}]
    }
    group = zarr.open_group(tmp_path / "a.ome.zarr", mode="w", zarr_format=2 + (version > "0.4"))
    group.attrs.update({"ome": notes} if version > "0.4" else notes)
    both = np.stack([volume, volume + 1])
    group.create_array("s0", shape=both.shape, dtype=both.dtype)[...] = both
    with pytest.raises(FileError, match="--channel"):
        read_scan(tmp_path / "a.ome.zarr")
    scan = read_scan(tmp_path / "a.ome.zarr", channel=1)
    np.testing.assert_array_equal(scan.data, volume + 1)
    assert scan.geometry == Geometry((5, 6, 7), (2, 0.5, 0.25), (10, 20, 30), unit="um")


def test_a_volume_beyond_the_limit_opens_but_is_not_read_whole(tmp_path):
    zarr = pytest.importorskip("zarr")
    zarr.create_array(tmp_path / "a.zarr", shape=(10_000,) * 3, chunks=(64,) * 3, dtype="u2")
    assert open_file(tmp_path / "a.zarr").data[:8, :8, -8:].shape == (8, 8, 8)
    with pytest.raises(FileError, match="--tile"):
        read_scan(tmp_path / "a.zarr")
