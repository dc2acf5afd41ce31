"""The TIFF files of ScanImage, Micro-Manager and maps."""

import json
import struct

import numpy as np
import pytest
import tifffile

from curvnet.errors import FileError
from curvnet.io.volumes import read_scan, write_scan

SI = "SI.VERSION_MAJOR = 2020\n"


def save_scanimage(path, pages, notes, first=1, **options):
    with tifffile.TiffWriter(path, **options) as file:
        for page in pages:
            software, more = (notes, "") if notes.startswith("SI.") else (None, notes)
            description = more or f"frameNumbers = {first}"
            file.write(page, software=software, description=description, metadata=None)


@pytest.mark.parametrize(
    "notes",
    [
        SI + "SI.hChannels.channelSave = [1;3]",
        SI + "SI.hChannels.channelSave = [1 2]\nSI.hStackManager.numSlices = 5\n"
        "SI.hStackManager.framesPerSlice = 8\nSI.hScan2D.logAverageFactor = 8",
        "scanimage.SI5.channelsSave = [1;2]\nscanimage.SI5.stackNumSlices = 5",
        "state.acq.numberOfChannelsSave=2\rstate.acq.numberOfZSlices=5\rstate.acq.numberOfFrames=1",
    ],
)
@pytest.mark.parametrize("bigtiff", [False, True])
def test_scanimage_channels_lie_between_its_slices(tmp_path, volume, notes, bigtiff):
    pages = np.stack([volume, volume + 1000], 1).reshape(-1, 6, 7)
    save_scanimage(tmp_path / "a.tif", pages, notes, bigtiff=bigtiff)
    with pytest.raises(FileError, match=r"2 channels.*--channel"):
        read_scan(tmp_path / "a.tif", spacing=(1, 1, 2))
    np.testing.assert_array_equal(read_scan(tmp_path / "a.tif", channel=1).data, volume + 1000)


@pytest.mark.parametrize("lost", [0, 2])
def test_scanimage_volumes_lose_their_flyback_frames(tmp_path, volume, lost):
    notes = SI + "SI.hStackManager.actualNumSlices = 5\nSI.hStackManager.framesPerSlice = 1\n"
    notes += "SI.hStackManager.numFramesPerVolumeWithFlyback = 6"
    pages = [page for t in range(3) for page in (*(volume + 1000 * t), 0 * volume[0])]
    save_scanimage(tmp_path / "a.tif", pages[lost:], notes, first=1 + lost)
    with pytest.raises(FileError, match=f"{2 if lost else 3} time points"):
        read_scan(tmp_path / "a.tif")
    found = read_scan(tmp_path / "a.tif", time=1).data
    np.testing.assert_array_equal(found, volume + (2000 if lost else 1000))


def test_scanimage_repeats_of_a_slice_are_time_points(tmp_path, volume):
    notes = SI + "SI.hStackManager.numSlices = 5\nSI.hStackManager.framesPerSlice = 2\n"
    pages = np.stack([volume, volume + 1000], 1).reshape(-1, 6, 7)
    save_scanimage(tmp_path / "a.tif", pages, notes)
    np.testing.assert_array_equal(read_scan(tmp_path / "a.tif", time=1).data, volume + 1000)
    save_scanimage(tmp_path / "film.tif", pages, notes + "SI.hStackManager.enable = false")
    np.testing.assert_array_equal(read_scan(tmp_path / "film.tif", time=9).data, pages[9])


def save_micromanager(path, planes, summary):
    """A stack as Micro-Manager lays it out. `planes` maps (channel, slice, time, position)."""
    notes = json.dumps({"MicroManagerVersion": "2.0", "Frames": 1, **summary}).encode()
    notes += b" " * (len(notes) % 2)
    start, body, index = 40 + len(notes), b"", b""
    for i, (key, plane) in enumerate(planes.items()):
        at, (height, width) = start + len(body), plane.shape
        numbers = {256: width, 257: height, 258: 16, 259: 1, 262: 1, 273: at + 162, 277: 1}
        numbers |= {278: height, 279: plane.nbytes, 282: 1, 283: 1, 296: 1}
        tags = b"".join(struct.pack("<HHII", tag, 4, 1, x) for tag, x in numbers.items())
        tags += struct.pack("<HHII", 51123, 2, len(notes), 40)
        following = 0 if i == len(planes) - 1 else at + 162 + plane.nbytes
        body += struct.pack("<H", 13) + tags + struct.pack("<I", following) + plane.tobytes()
        index += struct.pack("<5I", *key, at)
    marks = 54773648, start + len(body), 483765892, 0, 99384722, 0, 2355492, len(notes)
    head = struct.pack("<2sHI8I", b"II", 42, start, *marks)
    path.write_bytes(
        head + notes + body + struct.pack("<II", 3453623, len(planes)) + index + bytes(8)
    )


@pytest.mark.parametrize("files", [1, 2])
@pytest.mark.parametrize("depth", [1, 5])
def test_micromanager_positions_are_series(tmp_path, volume, files, depth):
    summary = {"Prefix": "a", "Positions": 2, "Slices": depth, "PixelSize_um": 0.5, "z-step_um": -2}
    planes = {(0, z, 0, p): volume[z] + 1000 * p for z in range(depth) for p in range(2)}
    for n in range(files):
        own = {key: plane for key, plane in planes.items() if files == 1 or key[3] == n}
        save_micromanager(tmp_path / f"a_MMStack_Pos{n}.tif", own, summary)
    path = tmp_path / "a_MMStack_Pos0.tif"
    with pytest.raises(FileError, match=r"2 series.*--series"):
        read_scan(path, spacing=(1, 1, 1))
    for position in range(2):
        scan = read_scan(path, series=position)
        np.testing.assert_array_equal(scan.data, volume[:depth].squeeze() + 1000 * position)
    assert (scan.geometry.spacing[-2:], scan.geometry.unit) == ((0.5, 0.5), "um")
    assert depth == 1 or scan.geometry.spacing[0] == 2


@pytest.mark.parametrize(("letter", "flag"), [("R", "series"), ("M", "series"), ("E", "channel")])
def test_tiles_and_wavelengths_are_no_slices(tmp_path, volume, letter, flag):
    tifffile.imwrite(tmp_path / "a.tif", volume, metadata={"axes": f"{letter}YX"})
    with pytest.raises(FileError, match=f"--{flag}"):
        read_scan(tmp_path / "a.tif")
    np.testing.assert_array_equal(read_scan(tmp_path / "a.tif", **{flag: 3}).data, volume[3])


def save_map(path, pixels, tags, keys, **options):
    directory = [
        1,
        1,
        0,
        len(keys),
        *(x for key, value in keys.items() for x in (key, 0, 1, value)),
    ]
    extra = [(tag, "d", len(values), values) for tag, values in tags.items()]
    extra.append((34735, "H", len(directory), directory))
    tifffile.imwrite(path, pixels, extratags=extra, metadata=None, **options)


TIED = {33550: (2, 3, 0), 33922: (1, 1, 0, 500_002, 3_999_997, 0)}
TURNED = {34264: (0, 3, 0, 500_000, 2, 0, 0, 4_000_000, 0, 0, 0, 0, 0, 0, 0, 1)}


@pytest.mark.parametrize(
    ("tags", "keys", "place", "unit"),
    [
        (TIED, {1024: 1, 1025: 1, 3076: 9001}, (500_009, 3_999_992.5), "m"),
        (TIED, {1024: 1, 1025: 2, 3076: 9002}, (500_008, 3_999_994), "foot"),
        (TURNED, {1024: 2}, (500_007.5, 4_000_009), "degree"),
        (TIED, {1024: 1}, (500_009, 3_999_992.5), "unknown"),
    ],
)
def test_a_geotiff_lies_on_its_map(tmp_path, volume, tags, keys, place, unit):
    save_map(tmp_path / "a.tif", volume[0], tags, keys)
    scan = read_scan(tmp_path / "a.tif")
    write_scan(tmp_path / "a.mha", scan.data, scan.geometry)
    for geometry in (scan.geometry, read_scan(tmp_path / "a.mha").geometry):
        assert geometry.to_world([np.multiply((2, 4), geometry.spacing)]).tolist() == [list(place)]
        assert (geometry.frame, geometry.unit) == ("map", unit)


def test_the_bands_of_a_geotiff_are_channels(tmp_path, volume):
    options = {"photometric": "minisblack", "planarconfig": "separate"}
    save_map(tmp_path / "a.tif", volume, TIED, {1024: 1}, **options)
    with pytest.raises(FileError, match="5 channels"):
        read_scan(tmp_path / "a.tif")
    np.testing.assert_array_equal(read_scan(tmp_path / "a.tif", channel=4).data, volume[4])
