"""The formats that need an extra. No library writes ND2 or LIF: one is mocked, and one is built."""

import json
import pickle
import struct
import sys
from contextlib import nullcontext
from types import SimpleNamespace

import numpy as np
import pytest

from curvnet.errors import FileError, MissingLibraryError
from curvnet.io.clouds import read_cloud
from curvnet.io.geometry import Geometry
from curvnet.io.lazy import open_file
from curvnet.io.pictures import read_picture
from curvnet.io.volumes import read_scan

MICRONS = Geometry((5, 6, 7), (2, 0.25, 0.5), unit="um")


@pytest.fixture
def tczyx(volume):
    return volume + 1000 * np.arange(6, dtype=np.uint16).reshape(3, 2, 1, 1, 1)


def check(path, values, geometry=MICRONS, **flags):
    """The whole and a part are right, also for a worker that is sent the array."""
    scan = open_file(path, **flags)
    lazy = pickle.loads(pickle.dumps(scan.data))
    assert not lazy.in_memory
    np.testing.assert_array_equal(lazy[...], values, strict=True)
    np.testing.assert_array_equal(lazy[1:, ..., 2:5], values[1:, ..., 2:5])
    np.testing.assert_allclose(scan.geometry.affine(), geometry.affine(), rtol=1e-6, atol=1e-9)
    assert scan.geometry.describe() == geometry.describe()


def check_choices(path, tczyx, geometry=MICRONS, **flags):
    for given, missing in (({"time": 0}, "2 channels"), ({"channel": 0}, "3 time points")):
        with pytest.raises(FileError, match=missing):
            read_scan(path, **given, **flags)
    check(path, tczyx[2, 1], geometry, time=2, channel=1, **flags)


def save_czi(path, blocks, steps=(0.5e-6, 0.25e-6, 2e-6)):
    czi = pytest.importorskip("pylibCZIrw.czi")
    with czi.create_czi(str(path)) as file:
        for pixels, options in blocks:
            file.write(np.ascontiguousarray(np.atleast_3d(pixels)), **options)
        file.write_metadata(scale_x=steps[0], scale_y=steps[1], scale_z=steps[2])


def test_czi_scenes_times_and_channels(tmp_path, tczyx):
    blocks = [
        (
            tczyx[t, c, z] + s,
            {"plane": {"T": t, "C": c, "Z": z}, "scene": s, "location": (3 * s, -9)},
        )
        for s, t, c, z in np.ndindex(2, 3, 2, 5)
    ]
    save_czi(tmp_path / "a.czi", blocks)
    with pytest.raises(FileError, match=r"2 series.*--series"):
        read_scan(tmp_path / "a.czi")
    for scene in range(2):
        check_choices(tmp_path / "a.czi", tczyx + scene, series=scene)


def test_czi_tiles_are_joined_and_slices_need_not_start_at_0(tmp_path, volume):
    blocks = [
        (volume[z, :, x : x + 4], {"plane": {"Z": z + 3}, "location": (x - 20, 5)})
        for z in range(5)
        for x in (0, 3)
    ]
    save_czi(tmp_path / "a.czi", blocks)
    check(tmp_path / "a.czi", volume)
    save_czi(tmp_path / "gap.czi", blocks[:2] + blocks[4:])
    with pytest.raises(FileError, match=r"slice 1 .* not recorded"):
        read_scan(tmp_path / "gap.czi")


def test_czi_stores_blue_first(tmp_path):
    save_czi(tmp_path / "a.czi", [(np.full((4, 5, 3), (0, 200, 100), np.uint8), {})], (0, 0, 0))
    scan = read_scan(tmp_path / "a.czi")
    assert scan.data == pytest.approx(np.full((4, 5), 147.3)) and scan.geometry == Geometry((4, 5))
    assert (read_scan(tmp_path / "a.czi", channel=0).data == 100).all()


@pytest.fixture
def mock_nd2(tmp_path, monkeypatch):
    def mock(array, axes, calibrated=True, lost=0):
        sizes = dict(zip(axes, array.shape, strict=True))
        frames = array.reshape(-1, *(n for axis, n in sizes.items() if axis in "CYXS"))
        notes = SimpleNamespace(
            axesCalibrated=[calibrated] * 3, axesInterpretation=["distance"] * 3
        )
        file = SimpleNamespace(
            sizes=sizes,
            dtype=array.dtype,
            is_legacy=False,
            voxel_size=lambda: (0.5, 0.25, 2) if calibrated else (1, 1, 1),
            metadata=SimpleNamespace(channels=[SimpleNamespace(volume=notes)]),
            attributes=SimpleNamespace(
                sequenceCount=len(frames) - lost, channelCount=sizes.get("C", 1)
            ),
            read_frame=frames.__getitem__,
        )
        monkeypatch.setitem(
            sys.modules, "nd2", SimpleNamespace(ND2File=lambda _: nullcontext(file))
        )
        (tmp_path / "a.nd2").write_bytes(b"mock")
        return tmp_path / "a.nd2"

    return mock


def test_nd2_positions_times_and_channels(mock_nd2, tczyx):
    path = mock_nd2(np.stack([tczyx, tczyx + 1], 1).swapaxes(2, 3), "TPZCYX")
    with pytest.raises(FileError, match=r"position 1.*--series"):
        read_scan(path)
    check_choices(path, tczyx + 1, series=1)


def test_nd2_that_was_stopped_early_and_never_calibrated(mock_nd2, tczyx):
    path = mock_nd2(tczyx[:, 0], "TZYX", calibrated=False, lost=2)
    check(path, tczyx[1, 0], Geometry((5, 6, 7)), time=1)
    with pytest.raises(FileError, match="stopped after 13 of 15"):
        read_scan(path, time=2)


def test_nd2_stores_blue_first(mock_nd2):
    path = mock_nd2(np.full((4, 5, 3), (0, 200, 100), np.uint8), "YXS")
    assert (read_scan(path, channel=0).data == 100).all()


def save_lif(path, **images):
    """Each image is an array, and a letter for each axis: E is a wavelength, and M a tile."""
    pytest.importorskip("liffile")
    numbers = {"X": 1, "Y": 2, "Z": 3, "T": 4, "E": 5, "M": 10}
    steps = {"X": 0.5e-6, "Y": 0.25e-6, "Z": -2e-6}
    elements, blocks = "", b""
    for name, (array, axes) in images.items():
        array = np.ascontiguousarray(array)
        layout = dict(zip(axes, zip(array.shape, array.strides, strict=True), strict=True))
        count, stride = layout.pop("C", None) or layout.pop("S", (1, 0))
        channels = "".join(
            f'<ChannelDescription DataType="0" ChannelTag="{(3 - c) * ("S" in axes)}" Min="0" '
            f'Resolution="{8 * array.itemsize}" NameOfMeasuredQuantity="" Max="1" Unit="" '
            f'LUTName="" IsLUTInverted="0" BytesInc="{c * stride}" BitInc="0"/>'
            for c in range(count)
        )
        dimensions = "".join(
            f'<DimensionDescription DimID="{numbers[axis]}" NumberOfElements="{n}" Origin="0.001" '
            f'Length="{(n - 1) * steps.get(axis, 1)}" Unit="m" BytesInc="{step}" BitInc="0"/>'
            for axis, (n, step) in layout.items()
        )
        elements += (
            f'<Element Name="{name}"><Data><Image><ImageDescription><Channels>{channels}</Channels>'
            f"<Dimensions>{dimensions}</Dimensions></ImageDescription></Image></Data>"
            f'<Memory Size="{array.nbytes}" MemoryBlockID="{name}"/></Element>'
        )
        blocks += struct.pack("<IIBQBI", 0x70, 14 + 2 * len(name), 42, array.nbytes, 42, len(name))
        blocks += name.encode("utf-16-le") + array.tobytes()
    text = (
        '<LMSDataContainerHeader Version="2"><Element Name="all">'
        f"<Children>{elements}</Children></Element></LMSDataContainerHeader>"
    )
    head = struct.pack("<IIBI", 0x70, 5 + 2 * len(text), 42, len(text))
    path.write_bytes(head + text.encode("utf-16-le") + blocks)


def test_lif_series_tiles_times_and_channels(tmp_path, tczyx):
    path, tiles = tmp_path / "a.lif", tczyx[0]
    save_lif(path, film=(tczyx.swapaxes(1, 2), "TZCYX"), mosaic=(tiles, "MZYX"))
    with pytest.raises(FileError, match=r"0 = film, 1\.0 = mosaic position 0, 1\.1"):
        read_scan(path)
    check_choices(path, tczyx, series="film")
    check(path, tiles[1], series="1.1")
    path.write_bytes(path.read_bytes()[:-50])
    with pytest.raises(FileError, match=r"a\.lif"):
        read_scan(path, series="1.1")


def test_lif_wavelengths_and_detectors_are_counted_through(tmp_path, tczyx):
    save_lif(tmp_path / "a.lif", sweep=(tczyx, "ECZYX"))
    with pytest.raises(FileError, match="6 channels"):
        read_scan(tmp_path / "a.lif")
    check(tmp_path / "a.lif", tczyx[1, 1], channel=3)


def test_lif_scanned_in_x_and_z(tmp_path, volume):
    save_lif(tmp_path / "a.lif", xzy=(volume.swapaxes(0, 1), "YZX"), xz=(volume[:, 0], "ZX"))
    check(tmp_path / "a.lif", volume, series="xzy")
    upright = Geometry((5, 7), (2, 0.5), (0, 0, 0), ((1, 0), (0, 0), (0, 1)), unit="um")
    check(tmp_path / "a.lif", volume[:, 0], upright, series="xz")


def test_lif_stores_blue_first(tmp_path):
    save_lif(tmp_path / "a.lif", photo=(np.full((2, 4, 5, 3), (0, 200, 100), np.uint8), "ZYXS"))
    assert read_scan(tmp_path / "a.lif").data == pytest.approx(np.full((2, 4, 5), 147.3))


def save_mrc(path, array, **fields):
    mrcfile = pytest.importorskip("mrcfile")
    with mrcfile.new(path, array, "gzip" if path.suffix == ".gz" else None, True) as file:
        file.voxel_size = (0.5, 0.25, 2)
        file.set_extended_header(np.ones(12, "u1"))
        for name, value in fields.items():
            file.header[name] = value


def angstroms(*origin):
    return Geometry((5, 6, 7), (2, 0.25, 0.5), origin, unit="angstrom")


@pytest.mark.parametrize("name", ["a.mrc", "a.map.gz", "a.rec"])
@pytest.mark.parametrize("order", "<>")
def test_mrc_has_an_origin_or_a_first_index(tmp_path, volume, name, order):
    stored = volume.astype(f"{order}u2")
    save_mrc(tmp_path / name, stored, origin=(10, 20, 30), nxstart=5)
    check(tmp_path / name, volume, angstroms(10, 20, 30))
    save_mrc(tmp_path / name, stored, nxstart=-4, nzstart=1)
    check(tmp_path / name, volume, angstroms(-2, 0, 2))


def test_mrc_columns_may_run_along_any_axis(tmp_path, volume):
    fields = {"mapc": 3, "mapr": 1, "maps": 2, "mx": 7, "my": 6, "mz": 5, "cella": (3.5, 1.5, 10)}
    save_mrc(tmp_path / "a.map", volume.transpose(1, 2, 0).copy(), nxstart=1, **fields)
    check(tmp_path / "a.map", volume, angstroms(0, 0, 2))


def test_mrc_of_a_crystal_has_slanted_axes(tmp_path, volume):
    save_mrc(tmp_path / "a.map", volume, cellb=(90, 90, 120))
    steps = read_scan(tmp_path / "a.map").geometry.affine()[:3, :3]
    assert pytest.approx(np.array([[0.5, 0, 0], [-0.125, 3**0.5 / 8, 0], [0, 0, 2]])) == steps.T


@pytest.mark.parametrize(("flags", "dtype", "sign"), [(0, "u1", -1), (5, "i1", 1)])
def test_imod_says_whether_it_follows_the_standard(tmp_path, volume, flags, dtype, sign):
    path, counts = tmp_path / "a.rec", volume.astype(np.uint8)
    save_mrc(path, counts.view(np.int8), origin=(1, 2, 3), ispg=0)
    data = path.read_bytes()
    path.write_bytes(data[:152] + b"IMOD" + struct.pack("<i", flags) + data[160:])
    check(path, counts.view(dtype), angstroms(sign, 2 * sign, 3 * sign))


def test_an_mrc_stack_of_pictures_is_no_volume(tmp_path, volume):
    save_mrc(tmp_path / "a.mrc", volume, ispg=0, mz=1)
    with pytest.raises(FileError, match="--time"):
        read_scan(tmp_path / "a.mrc")
    check(tmp_path / "a.mrc", volume[3], Geometry((6, 7), (0.25, 0.5), unit="angstrom"), time=3)


def test_hdf5_datasets_are_series(tmp_path, volume, tczyx):
    h5py, path = pytest.importorskip("h5py"), tmp_path / "a.h5"
    with h5py.File(path, "w") as file:
        file["times"] = np.arange(3)
        file["fiji/raw"] = volume
        file["fiji/raw"].attrs["element_size_um"] = (2, 0.25, 0.5)
        file["ilastik"] = tczyx.transpose(0, 4, 3, 2, 1)
        file["ilastik"].attrs["axistags"] = json.dumps({"axes": [{"key": x} for x in "txyzc"]})
        file["labelled"] = volume.T
        for axis, label in zip(file["labelled"].dims, "xyz", strict=True):
            axis.label = label
    with pytest.raises(FileError, match=r"\(0 = fiji/raw, 1 = ilastik, 2 = labelled\)"):
        read_scan(path)
    check(path, volume, series="/fiji/raw")
    check_choices(path, tczyx, Geometry((5, 6, 7)), series="ilastik")
    check(path, volume, Geometry((5, 6, 7)), series=2)


def test_a_virtual_dataset_without_its_source_is_not_blank(tmp_path, volume):
    h5py = pytest.importorskip("h5py")
    layout = h5py.VirtualLayout(volume.shape, volume.dtype)
    layout[:] = h5py.VirtualSource("part.h5", "raw", volume.shape)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_virtual_dataset("all", layout)
    with pytest.raises(FileError, match=r"needs part\.h5"):
        read_scan(tmp_path / "a.h5")


def test_imaris_is_cut_to_its_size_and_lies_within_its_extents(tmp_path, tczyx):
    h5py, plugin = pytest.importorskip("h5py"), pytest.importorskip("hdf5plugin")

    def note(node, **notes):
        for name, value in notes.items():
            node.attrs[name] = np.frombuffer(str(value).encode("latin-1"), "S1")

    with h5py.File(tmp_path / "a.ims", "w") as file:
        for t, c in np.ndindex(3, 2):
            group = file.create_group(f"DataSet/ResolutionLevel 0/TimePoint {t}/Channel {c}")
            padded = np.pad(tczyx[t, c], [(0, 3), (0, 2), (0, 1)])
            group.create_dataset("Data", data=padded, chunks=(4, 4, 4), **plugin.LZ4())
            note(group, ImageSizeX=7, ImageSizeY=6, ImageSizeZ=5)
        image = file.create_group("DataSetInfo/Image")
        note(image, ExtMin0=10, ExtMin1=20, ExtMin2=30, ExtMax0=13.5, ExtMax1=21.5, ExtMax2=40)
        note(image, Unit="µm")
    placed = Geometry((5, 6, 7), (2, 0.25, 0.5), (10.25, 20.125, 31), unit="um")
    check_choices(tmp_path / "a.ims", tczyx, placed)


@pytest.mark.parametrize("suffix", [".las", ".laz"])
def test_las_points_are_scaled_and_counted(tmp_path, suffix):
    laspy, path = pytest.importorskip("laspy"), tmp_path / f"a{suffix}"
    points = np.random.default_rng(0).random((300, 3)).round(3) + np.array([500_000, 4e6, 100])
    cloud = laspy.create(point_format=6)
    cloud.header.offsets, cloud.header.scales = points.min(0).round(), [0.001] * 3
    cloud.x, cloud.y, cloud.z = points.T
    cloud.write(path)
    np.testing.assert_allclose(read_cloud(path), points, rtol=0, atol=1e-6)
    path.write_bytes(path.read_bytes()[:-300])  # Ten whole records.
    with pytest.raises(FileError, match=f"a{suffix}"):
        read_cloud(path)


LIBRARIES = {
    **{".czi": "pylibCZIrw.czi", ".nd2": "nd2", ".lif": "liffile", ".mrc": "mrcfile"},
    **{".ims": "h5py", ".h5": "h5py", ".laz": "laspy"},
}


@pytest.mark.parametrize("suffix", LIBRARIES)
def test_a_missing_library_or_a_wrong_file_is_one_line(tmp_path, monkeypatch, capfd, suffix):
    path, read = tmp_path / f"a{suffix}", read_cloud if suffix == ".laz" else read_scan
    path.write_bytes(np.random.default_rng(0).bytes(5000))
    with pytest.raises(FileError, match=f"a{suffix}: "):
        read(path)
    assert not capfd.readouterr().err
    monkeypatch.setitem(sys.modules, LIBRARIES[suffix], None)
    with pytest.raises(MissingLibraryError, match=f"a{suffix}: .*pip install"):
        read(path)


@pytest.mark.parametrize(
    ("name", "read", "words"),
    [
        ("a.OIB", read_scan, "bfconvert a.OIB"),
        ("a.mgz", read_scan, "nib-convert"),
        ("a.heic", read_picture, "magick a.heic"),
        ("a.e57", read_cloud, "CloudCompare"),
    ],
)
def test_another_known_format_gets_a_way_to_convert_it(tmp_path, name, read, words):
    (tmp_path / name).write_bytes(bytes(200))
    with pytest.raises(FileError, match=words):
        read(tmp_path / name)
