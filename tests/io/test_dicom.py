import numpy as np
import pytest
import SimpleITK as sitk
from pydicom import Dataset, uid

from curvnet.errors import FileError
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
