import struct

import imagecodecs
import numpy as np
import pytest
import SimpleITK as sitk
from pydicom import Dataset, dcmread, uid
from pydicom.encaps import encapsulate
from pydicom.fileset import FileSet

from curvnet.errors import FileError
from curvnet.io.pictures import read_picture
from curvnet.io.volumes import read_scan

# Rows run along +y and columns along -z, so the slices' normal is -x.
SAGITTAL = [0, 1, 0, 0, 0, -1]


def dataset(**attributes):
    data = Dataset()
    data.update(attributes)
    return data


def save(path, pixels, series=1, **attributes):
    data = dataset(SOPClassUID=uid.CTImageStorage, SeriesInstanceUID=f"1.2.{series}", Modality="CT")
    data.set_pixel_data(pixels, "MONOCHROME2", 16)
    data.update({"SeriesNumber": series, **attributes})
    data.save_as(path, enforce_file_format=True)


def save_series(folder, volume, prefix="IM", step=(-2, 0, 0), **attributes):
    for z, plane in enumerate(volume):
        save(
            folder / f"{prefix}{3 * z % len(volume)}",
            plane,
            ImagePositionPatient=(np.multiply(step, z) + np.array([10, 20, 30])).tolist(),
            ImageOrientationPatient=SAGITTAL,
            PixelSpacing=[0.75, 0.5],
            **attributes,
        )


def place(geometry, index):
    return geometry.to_world([np.multiply(index, geometry.spacing)])[0]


def test_shuffled_names_without_suffixes(tmp_path, volume):
    save_series(tmp_path, volume, RescaleSlope=2, RescaleIntercept=-1024)
    (tmp_path / "notes.txt").write_text("clutter")
    scan = read_scan(tmp_path)
    np.testing.assert_array_equal(scan.data, 2.0 * volume - 1024)
    assert scan.geometry.describe() == "frame: LPS, unit: mm"
    assert place(scan.geometry, (1, 2, 3)) == pytest.approx([8, 21.5, 28.5])
    image = sitk.ReadImage(sitk.ImageSeriesReader.GetGDCMSeriesFileNames(str(tmp_path)))
    assert image.TransformIndexToPhysicalPoint((3, 2, 1)) == pytest.approx([8, 21.5, 28.5])


def test_a_tilted_gantry_shears_the_grid(tmp_path, volume):
    save_series(tmp_path, volume, step=(-2, 0.5, 0))
    assert place(read_scan(tmp_path).geometry, (4, 0, 0)) == pytest.approx([2, 22, 30])


def test_two_series_in_sub_folders(tmp_path, volume):
    for number in (1, 2):
        (tmp_path / f"s{number}").mkdir()
        save_series(tmp_path / f"s{number}", volume + number, series=number, SeriesDescription="CT")
    with pytest.raises(FileError, match=r"1 = CT, 2 = CT.*--series"):
        read_scan(tmp_path)
    assert (read_scan(tmp_path, series=2).data == volume + 2).all()


def test_a_copy_and_an_overview_picture_are_left_out(tmp_path, volume):
    save_series(tmp_path, volume)
    (tmp_path / "copy").write_bytes((tmp_path / "IM1").read_bytes())
    save(tmp_path / "A", volume[0, :3])
    np.testing.assert_array_equal(read_scan(tmp_path).data, volume)


def test_a_missing_slice_is_reported_or_interpolated(tmp_path, volume):
    save_series(tmp_path, volume)
    (tmp_path / "IM1").unlink()
    with pytest.raises(FileError, match=r"missing.*--spacing 0\.5 0\.75 2"):
        read_scan(tmp_path)
    np.testing.assert_allclose(read_scan(tmp_path, spacing=(0.5, 0.75, 2)).data, volume)


def test_repeated_positions_are_time_points(tmp_path, volume):
    save_series(tmp_path, volume + 1, "A", TemporalPositionIdentifier=2)
    save_series(tmp_path, volume, "B", TemporalPositionIdentifier=1)
    with pytest.raises(FileError, match="--time"):
        read_scan(tmp_path)
    assert (read_scan(tmp_path, time=1).data == volume + 1).all()


def test_one_file_of_many_frames(tmp_path, volume):
    shared = dataset(
        PlaneOrientationSequence=[dataset(ImageOrientationPatient=SAGITTAL)],
        PixelMeasuresSequence=[dataset(PixelSpacing=[0.75, 0.5])],
    )
    frames = [
        dataset(PlanePositionSequence=[dataset(ImagePositionPatient=[2 + 2 * z, 20, 30])])
        for z in range(5)
    ]
    groups = {
        "SharedFunctionalGroupsSequence": [shared],
        "PerFrameFunctionalGroupsSequence": frames,
    }
    save(tmp_path / "a.dcm", volume[::-1].copy(), **groups)
    scan = read_scan(tmp_path / "a.dcm")
    np.testing.assert_array_equal(scan.data, volume)
    assert place(scan.geometry, (1, 2, 3)) == pytest.approx([8, 21.5, 28.5])


def test_a_radiograph_is_2d_and_shown_as_a_viewer_shows_it(tmp_path, volume):
    save(tmp_path / "a.dcm", volume[0], PhotometricInterpretation="MONOCHROME1")
    np.testing.assert_array_equal(read_scan(tmp_path / "a.dcm").data, 65535 - volume[0])


@pytest.mark.parametrize("lost", [20, 300])
def test_a_cut_slice_is_named(tmp_path, volume, lost):
    save_series(tmp_path, volume)
    (tmp_path / "IM0").write_bytes((tmp_path / "IM0").read_bytes()[:-lost])
    with pytest.raises(FileError, match="IM0"):
        read_scan(tmp_path)


def test_photographs_of_one_series_are_no_volume(tmp_path, volume):
    for z, plane in enumerate(volume):
        kind = uid.OphthalmicPhotography16BitImageStorage
        save(tmp_path / f"{z}.dcm", plane, SOPClassUID=kind, InstanceNumber=z)
    with pytest.raises(FileError, match=r"1\.2 = 1\.dcm.*--series.*--spacing"):
        read_scan(tmp_path)
    for name in ("1.2", "1.dcm"):
        np.testing.assert_array_equal(read_scan(tmp_path, series=name).data, volume[1])
    np.testing.assert_array_equal(read_scan(tmp_path, spacing=(1, 1, 2)).data, volume)


def test_slices_with_a_thickness_need_no_position(tmp_path, volume):
    notes = {"SOPClassUID": uid.SecondaryCaptureImageStorage, "SliceThickness": 2}
    for z, plane in enumerate(volume):
        save(tmp_path / f"{9 - z}.dcm", plane, InstanceNumber=z, PixelSpacing=[1, 1], **notes)
    scan = read_scan(tmp_path)
    assert (scan.data == volume).all() and scan.geometry.spacing == (2, 1, 1)


@pytest.mark.parametrize("steps", [(0.3, 0.15), (0.3, 0.3)])
@pytest.mark.parametrize("notes", [{"FrameTime": 66}, {"Modality": "XA"}])
def test_each_cine_run_is_a_series(tmp_path, volume, steps, notes):
    for run, step in enumerate(steps):
        save(tmp_path / f"{run}.dcm", volume + run, ImagerPixelSpacing=[step] * 2, **notes)
    with pytest.raises(FileError, match="2 series"):
        read_scan(tmp_path, time=7)
    scan = read_scan(tmp_path, series="1.2", time=3)
    assert (scan.data == volume[3] + 1).all() and scan.geometry.spacing == (steps[1],) * 2


def test_slices_with_another_pixel_size_are_another_stack(tmp_path, volume):
    save_series(tmp_path, volume)
    for name in ("IM0", "IM3"):
        data = dcmread(tmp_path / name)
        data.PixelSpacing = [2, 2]
        data.save_as(tmp_path / name)
    with pytest.raises(FileError, match="2 series"):
        read_scan(tmp_path)
    assert read_scan(tmp_path, series="1.1").geometry.spacing == (2, 2, 2)


PLACED = {
    "ImagePositionPatient": [10, 20, 30],
    "ImageOrientationPatient": SAGITTAL,
    "PixelSpacing": [0.75, 0.5],
}


@pytest.mark.parametrize(
    ("notes", "flags"),
    [
        ({"SpacingBetweenSlices": 2}, {}),
        ({"GridFrameOffsetVector": [0, 2, 4, 6, 8]}, {}),
        ({"SliceLocationVector": [5, 7, 9, 11, 13]}, {}),
        ({"SliceThickness": 1}, {"spacing": (0.5, 0.75, 2)}),
    ],
)
def test_many_frames_with_one_position(tmp_path, volume, notes, flags):
    save(tmp_path / "a.dcm", volume, **PLACED, **notes)
    scan = read_scan(tmp_path / "a.dcm", **flags)
    np.testing.assert_array_equal(scan.data, volume)
    assert place(scan.geometry, (1, 2, 3)) == pytest.approx([8, 21.5, 28.5])


@pytest.mark.parametrize("notes", [{}, {"FrameTime": 40, "SpacingBetweenSlices": 2}])
def test_frames_at_one_position_may_be_a_film(tmp_path, volume, notes):
    save(tmp_path / "a.dcm", volume, **PLACED, **notes)
    with pytest.raises(FileError, match=r"--time.*three --spacing"):
        read_scan(tmp_path / "a.dcm")
    np.testing.assert_array_equal(read_scan(tmp_path / "a.dcm", time=3).data, volume[3])


def save_stacks(path, volume, planes):
    frames = [
        dataset(
            FrameContentSequence=[dataset(StackID=name)],
            PlaneOrientationSequence=[dataset(ImageOrientationPatient=turn)],
            PlanePositionSequence=[dataset(ImagePositionPatient=position)],
        )
        for name, turn, position in planes
    ]
    save(path, volume, PerFrameFunctionalGroupsSequence=frames, PixelSpacing=[1, 1])


@pytest.mark.parametrize(
    ("turn", "positions"),
    [([1, 0, 0, 0, 1, 0], [[0, 0, 0], [0, 0, 3]]), (SAGITTAL, [[-20, 0, 0], [-23, 0, 0]])],
)
def test_two_stacks_in_an_enhanced_file(tmp_path, volume, turn, positions):
    planes = [("1", SAGITTAL, [-2 * z, 0, 0]) for z in range(3)]
    save_stacks(tmp_path / "a.dcm", volume, planes + [("2", turn, x) for x in positions])
    with pytest.raises(FileError, match=r"1\.1, 1\.2.*--series"):
        read_scan(tmp_path / "a.dcm")
    np.testing.assert_array_equal(read_scan(tmp_path / "a.dcm", series="1.1").data, volume[:3])
    scan = read_scan(tmp_path / "a.dcm", series="1.2")
    np.testing.assert_array_equal(scan.data, volume[3:])
    assert place(scan.geometry, (1, 0, 0)) == pytest.approx(positions[1])


def test_stacks_that_go_on_from_each_other_are_one_volume(tmp_path, volume):
    planes = [(str(z // 3), SAGITTAL, [-2 * z, 0, 0]) for z in range(5)]
    save_stacks(tmp_path / "a.dcm", volume, planes)
    np.testing.assert_array_equal(read_scan(tmp_path / "a.dcm").data, volume)


def siemens_notes(**fields):
    """The private header of a picture, in its second form."""
    data = b"SV10\4\3\2\1" + struct.pack("<II", len(fields), 77)
    for name, values in fields.items():
        kind = b"US" if len(values) == 1 else b"FD"
        data += struct.pack("<64si4siii", name.encode(), len(values), kind, 0, len(values), 77)
        data += b"".join(struct.pack("<4i4s", 4, 4, 77, 4, b"%d" % x) for x in values)
    return data


@pytest.mark.parametrize("side", [-1, 1])
def test_a_mosaic_is_cut_into_its_slices(tmp_path, volume, side):
    path, tiles = tmp_path / "a.dcm", np.pad(volume, [(0, 4), (0, 0), (0, 0)])
    mosaic = tiles.reshape(3, 3, 6, 7).swapaxes(1, 2).reshape(18, 21)
    save(path, mosaic, ImageType=["ORIGINAL", "PRIMARY", "M", "MOSAIC"], **PLACED)
    with pytest.raises(FileError, match=r"mosaic.*dcm2niix"):
        read_scan(path)
    data = dcmread(path)
    notes = siemens_notes(NumberOfImagesInMosaic=[5], SliceNormalVector=[side, 0, 0])
    data.private_block(0x29, "SIEMENS CSA HEADER", create=True).add_new(0x10, "OB", notes)
    data.SpacingBetweenSlices = 2
    data.save_as(path)
    scan, first = read_scan(path), 0 if side < 0 else 4
    np.testing.assert_array_equal(scan.data, volume[::-side])
    # The first slice is centred on the mosaic: 7 columns and 6 rows from its corner.
    assert place(scan.geometry, (first, 0, 0)) == pytest.approx([10, 23.5, 25.5])
    assert place(scan.geometry, (2, 0, 0))[0] == pytest.approx(10 + 4 * side)


def test_a_dicomdir_stands_for_the_files_that_it_lists(tmp_path, volume):
    notes = {"PatientID": "1", "StudyID": "1", "StudyInstanceUID": "1.2", "InstanceNumber": 1}
    save_series(tmp_path, volume, StudyDate="20200101", StudyTime="1200", **notes)
    files = FileSet()
    for path in tmp_path.iterdir():
        files.add(path)
    files.write(tmp_path / "disc")
    (tmp_path / "disc/logo.png").write_bytes(b"clutter")
    for path in (tmp_path / "disc", tmp_path / "disc/DICOMDIR"):
        np.testing.assert_array_equal(read_scan(path).data, volume)
    next((tmp_path / "disc").rglob("IM*")).unlink()
    with pytest.raises(FileError, match=r"lists .*IM.*missing"):
        read_scan(tmp_path / "disc/DICOMDIR")


def pack(syntax, plane):
    """JPEG and JPEG-LS know no sign, so they get the bits of a 12-bit number."""
    bits = plane.view(np.uint16) & 0xFFF
    if syntax in (uid.JPEGLossless, uid.JPEGLosslessSV1):
        return imagecodecs.jpeg8_encode(bits, lossless=True, predictor=1, bitspersample=12)
    if syntax == uid.JPEGExtended12Bit:
        return imagecodecs.jpeg8_encode(bits, level=100, bitspersample=12)
    if syntax == uid.JPEGLSLossless:
        return imagecodecs.jpegls_encode(plane.view(np.uint16))
    if not hasattr(imagecodecs, "htj2k_encode"):
        pytest.skip("this imagecodecs cannot write HTJ2K")
    return imagecodecs.htj2k_encode(plane, reversible=True)


def save_packed(path, pixels, syntax, frames):
    save(path, pixels, BitsStored=12, HighBit=11)
    data = dcmread(path)
    data.file_meta.TransferSyntaxUID = syntax
    data.PixelData = encapsulate(frames)
    data["PixelData"].is_undefined_length = True
    data.save_as(path)


@pytest.mark.parametrize(
    ("syntax", "least"),
    [
        (uid.JPEGExtended12Bit, 0),
        *((x, 0) for x in (uid.JPEGLossless, uid.JPEGLSLossless, uid.HTJ2K)),
        *((x, -2000) for x in (uid.JPEGLosslessSV1, uid.JPEGLSLossless, uid.HTJ2KLossless)),
    ],
)
def test_compressed_frames(tmp_path, syntax, least):
    pixels = np.random.default_rng(0).integers(least, least + 4000, (2, 40, 50))
    pixels = pixels.astype("i2" if least else "u2")
    frames = [pack(syntax, plane) for plane in pixels]
    save_packed(tmp_path / "a.dcm", pixels, syntax, frames)
    found = read_scan(tmp_path / "a.dcm").data
    assert found.dtype == pixels.dtype
    # Lossy JPEG rounds its cosine transform.
    assert abs(found - pixels.astype(int)).max() <= 2 * (syntax == uid.JPEGExtended12Bit)
    save_packed(tmp_path / "a.dcm", pixels, syntax, [frames[0], frames[1][:-500]])
    with pytest.raises(FileError, match=r"a\.dcm"):
        read_scan(tmp_path / "a.dcm")


def test_a_video_is_refused_by_name(tmp_path, volume):
    save_packed(tmp_path / "a.dcm", volume[0], uid.MPEG4HP41, [b"film"])
    with pytest.raises(FileError, match=r"MPEG-4.*uncompressed"):
        read_scan(tmp_path / "a.dcm")


def test_a_radiograph_is_a_picture_and_a_volume_is_not(tmp_path, volume):
    save(tmp_path / "IM1", volume[0])
    np.testing.assert_allclose(read_picture(tmp_path / "IM1"), volume[:1] / 255, rtol=1e-6)
    save(tmp_path / "IM2", volume)
    with pytest.raises(FileError, match="5 pictures"):
        read_picture(tmp_path / "IM2")
