"""Units and origins, against ITK where it reads them."""

import nibabel
import nrrd
import numpy as np
import pytest
import SimpleITK as sitk
import tifffile

from curvnet.errors import FileError
from curvnet.io.geometry import Geometry, unit_name
from curvnet.io.labels import pair_files
from curvnet.io.volumes import read_scan, write_scan


def itk_place(path):
    return sitk.ReadImage(path).TransformIndexToPhysicalPoint((3, 2, 1))


@pytest.mark.parametrize("suffix", [".nrrd", ".mha", ".nii"])
@pytest.mark.parametrize(("unit", "millimetres"), [("micron", 1e-3), ("meter", 1e3)])
@pytest.mark.parametrize("oriented", [True, False])
def test_itk_lays_an_output_over_its_nifti(tmp_path, volume, suffix, unit, millimetres, oriented):
    affine = nibabel.affines.from_matvec(np.diag([3.0, 4, 5]), [10, 20, 30])
    image = nibabel.Nifti1Image(volume.T, affine if oriented else None)
    image.header.set_zooms((3, 4, 5))
    image.header.set_xyzt_units(unit)
    image.to_filename(tmp_path / "a.nii")
    scan, out = read_scan(tmp_path / "a.nii"), tmp_path / f"b{suffix}"
    write_scan(out, scan.data, scan.geometry)
    assert itk_place(out) == pytest.approx(itk_place(tmp_path / "a.nii"))
    again = read_scan(out).geometry.in_unit("mm")
    assert again.spacing == pytest.approx(np.multiply((5, 4, 3), millimetres))


@pytest.mark.parametrize("suffix", [".nrrd", ".mha"])
def test_a_nrrd_in_micrometres_keeps_its_numbers(tmp_path, volume, suffix):
    header = {"space": "RAS", "space directions": 2 * np.eye(3), "space units": ["microns"] * 3}
    nrrd.write(str(tmp_path / "a.nrrd"), volume.T, header)
    scan = read_scan(tmp_path / "a.nrrd")
    write_scan(tmp_path / f"b{suffix}", scan.data, scan.geometry)
    assert itk_place(tmp_path / f"b{suffix}") == pytest.approx(itk_place(tmp_path / "a.nrrd"))
    assert read_scan(tmp_path / f"b{suffix}").geometry.unit == "um"


@pytest.mark.parametrize(("word", "unit"), [("um", "um"), ("cm", "cm"), ("?", "mm")])
def test_metaimage_names_its_unit(tmp_path, volume, word, unit):
    header = f"NDims = 3\nDimSize = 7 6 5\nDistanceUnits = {word}\nElementType = MET_USHORT\n"
    header += "ElementSpacing = 1 2 3\nElementDataFile = LOCAL\n"
    (tmp_path / "a.mha").write_bytes(header.encode() + volume.tobytes())
    geometry = read_scan(tmp_path / "a.mha").geometry
    assert (geometry.spacing, geometry.unit) == ((3, 2, 1), unit)


@pytest.mark.parametrize("word", ["\u00c5", "\u212b", "\\u00C5", "Ångström", "angstroms"])
def test_angstroms_have_one_name(word):
    assert unit_name(word) == "angstrom"


def save_ome(path, volume, sizes, units):
    notes = {f"PhysicalSize{axis}": size for axis, size in zip("XYZ", sizes, strict=True)}
    notes |= {f"PhysicalSize{axis}Unit": unit for axis, unit in zip("XYZ", units, strict=True)}
    tifffile.imwrite(path, volume, metadata={"axes": "ZYX", **notes})


def test_units_that_differ_between_axes_are_converted_or_refused(tmp_path, volume):
    path = tmp_path / "a.ome.tif"
    save_ome(path, volume, (40, 4000, 30), ("Å", "pm", "nm"))
    scan = read_scan(path)
    assert (scan.geometry.spacing, scan.geometry.unit) == ((300, 40, 40), "angstrom")
    write_scan(tmp_path / "a.nii", scan.data, scan.geometry)
    assert read_scan(tmp_path / "a.nii").geometry.spacing == pytest.approx((0.03, 0.004, 0.004))
    save_ome(path, volume, (1, 1, 30), ("nm", "nm", "pt"))
    with pytest.raises(FileError, match=r"along z.*--spacing"):
        read_scan(path)
    assert read_scan(path, spacing=(1, 1, 2)).geometry == Geometry((5, 6, 7), (2, 1, 1), unit="nm")


def test_a_nifti_keeps_a_place_on_a_map(tmp_path, volume):
    geometry = Geometry((6, 7), (0.02, 0.02), (500_000.01, 4_000_000.11), frame="map", unit="m")
    write_scan(tmp_path / "a.nii", volume[0], geometry)
    assert nibabel.load(tmp_path / "a.nii").affine[:2, 3].tolist() == [500_000.01, 4_000_000.11]


@pytest.mark.parametrize("centre", ["node", "cell", None])
def test_nrrd_axis_mins_are_the_origin(tmp_path, volume, centre):
    header = {"spacings": [1, 2, 3], "axis mins": [10, 20, 30]}
    header |= {"centerings": [centre] * 3} if centre else {}
    nrrd.write(str(tmp_path / "a.nrrd"), volume.T, header)
    origin = (10, 20, 30) if centre == "node" else (10.5, 21, 31.5)
    assert read_scan(tmp_path / "a.nrrd").geometry.origin == origin
    assert sitk.ReadImage(tmp_path / "a.nrrd").GetOrigin() == origin


def test_nrrd_with_both_ends_of_its_axes(tmp_path, volume):
    header = {"axis mins": [0, 0, 0], "axis maxs": [14, 15, 20]}
    nrrd.write(
        str(tmp_path / "a.nrrd"), volume.T, header | {"centerings": ["cell", "node", "node"]}
    )
    assert read_scan(tmp_path / "a.nrrd").geometry == Geometry(
        (5, 6, 7), (5, 3, 2), (1, 0, 0), unit="unknown"
    )


@pytest.mark.parametrize("kind", [nibabel.Nifti1Pair, nibabel.Nifti2Pair, nibabel.AnalyzeImage])
@pytest.mark.parametrize("packing", ["", ".gz"])
def test_a_header_and_its_voxels_in_two_files(tmp_path, volume, kind, packing):
    volume = volume.astype(np.int16)
    volume[0, 0, :2] = np.frombuffer(b"\x1f\x8b\x08\0", np.int16)  # As gzip begins.
    affine = nibabel.affines.from_matvec(np.diag([1.0, 2, 3]), [10, 20, 30])
    kind(volume.T, affine).to_filename(tmp_path / f"a.img{packing}")
    place = ((0, 0, 0), "image") if kind is nibabel.AnalyzeImage else ((10, 20, 30), "RAS")
    for suffix in (".hdr", ".img"):
        scan = read_scan(tmp_path / f"a{suffix}{packing}")
        np.testing.assert_array_equal(scan.data, volume)
        assert scan.geometry.spacing == (3, 2, 1)
        assert (scan.geometry.origin, scan.geometry.frame) == place
    (tmp_path / f"a.img{packing}").unlink()
    with pytest.raises(FileError, match=r"no \.img"):
        read_scan(tmp_path / f"a.hdr{packing}")


def test_a_pair_of_files_is_one_training_image(tmp_path, volume):
    for folder in ("images", "labels"):
        (tmp_path / folder).mkdir()
        nibabel.Nifti1Pair(volume.T, np.eye(4)).to_filename(tmp_path / folder / "a.img")
    pairs = pair_files(tmp_path / "images", tmp_path / "labels")
    assert pairs == [(tmp_path / "images/a.img", tmp_path / "labels/a.img")]
