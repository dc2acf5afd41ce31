import nibabel
import nrrd
import numpy as np
import pytest
import SimpleITK as sitk
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as hnp
from PIL import Image
from scipy.spatial.transform import Rotation

from curvnet.errors import FileError
from curvnet.io.geometry import Geometry, unit_name
from curvnet.io.pictures import read_picture
from curvnet.io.source import ChannelError
from curvnet.io.volumes import read_scan, write_scan

TILT = Rotation.from_rotvec([0.3, -0.5, 0.8]).as_matrix() * [1, -1, 1]
TILTED = Geometry((5, 6, 7), (2, 0.75, 0.5), (10, -20, 30), TILT, "RAS", "mm")
WORLD_FORMATS = [".nii", ".NII.GZ", ".nrrd", ".mha"]


def place(geometry, index):
    return geometry.to_world([np.multiply(index, geometry.spacing)])[0]


def test_geometry_maps_array_order_to_the_world():
    quarter_turn = Geometry((4, 4), (2, 1), (10, 20), ((0, -1), (1, 0)))
    assert quarter_turn.to_world([[2, 3]]).tolist() == [[8, 23]]
    assert quarter_turn.vectors_to_world([[0, 1]]).tolist() == [[0, 1]]
    np.testing.assert_allclose(quarter_turn.from_world([[8, 23]]), [[2, 3]])


def test_a_tangent_keeps_its_length_under_a_shear():
    sheared = Geometry((4, 4), direction=((1, 0.6), (0, 0.8)))
    assert np.linalg.norm(sheared.vectors_to_world([[0.6, 0.8]])) == pytest.approx(1)


@pytest.mark.parametrize("word", ["µm", "μm", "\\u00B5m", "microns", "Micrometre", "um"])
def test_micrometres_have_one_name(word):
    assert unit_name(word) == "um"


@pytest.mark.parametrize("suffix", WORLD_FORMATS)
def test_itk_finds_a_written_voxel_at_the_same_place(tmp_path, volume, suffix):
    write_scan(tmp_path / f"a{suffix}", volume, TILTED)
    image = sitk.ReadImage((tmp_path / f"a{suffix}").rename(tmp_path / f"b{suffix.lower()}"))
    np.testing.assert_array_equal(sitk.GetArrayFromImage(image), volume)
    ras = TILT @ [3 * 0.5, 2 * 0.75, 1 * 2] + [10, -20, 30]
    assert image.TransformIndexToPhysicalPoint((3, 2, 1)) == pytest.approx(ras * [-1, -1, 1])


@pytest.mark.parametrize(
    ("suffix", "frame"),
    [(".nii.gz", "RAS"), (".nrrd", "LPS"), (".nhdr", "LPS"), (".mha", "LPS"), (".mhd", "LPS")],
)
@pytest.mark.parametrize("compress", [False, True])
def test_a_voxel_that_itk_wrote_is_at_the_same_place(tmp_path, volume, suffix, frame, compress):
    image = sitk.GetImageFromArray(volume)
    image.SetSpacing((0.5, 0.75, 2))
    image.SetOrigin((10, -20, 30))
    image.SetDirection(TILT.ravel())
    sitk.WriteImage(image, tmp_path / f"a{suffix}", compress)
    scan = read_scan(tmp_path / f"a{suffix}")
    np.testing.assert_array_equal(scan.data, volume)
    assert (scan.geometry.frame, scan.geometry.unit) == (frame, "mm")
    expected = image.TransformIndexToPhysicalPoint((3, 2, 1))
    assert place(scan.geometry.in_frame("LPS"), (1, 2, 3)) == pytest.approx(expected)


@pytest.mark.parametrize("suffix", WORLD_FORMATS)
def test_one_tilted_slice_keeps_its_place_in_the_patient(tmp_path, volume, suffix):
    geometry = Geometry((6, 7), (0.75, 0.5), (10, -20, 30), TILT[:, :2], "LPS", "mm")
    write_scan(tmp_path / f"a{suffix}", volume[0], geometry)
    scan = read_scan(tmp_path / f"a{suffix}")
    assert scan.data.shape == (6, 7)
    assert place(scan.geometry.in_frame("LPS"), (2, 3)) == pytest.approx(place(geometry, (2, 3)))


@settings(derandomize=True, database=None, deadline=None, max_examples=120)
@given(
    array=hnp.arrays(
        st.sampled_from(["u1", "<i2", ">u2", "f4"]),
        hnp.array_shapes(min_dims=2, max_dims=3, min_side=2, max_side=5),
    ),
    steps=st.tuples(*[st.floats(0.01, 50)] * 3),
    suffix=st.sampled_from([*WORLD_FORMATS, ".tif", ".NPY"]),
)
def test_round_trip(scratch, array, steps, suffix):
    geometry = Geometry(array.shape, steps[: array.ndim], unit="um")
    write_scan(scratch / f"a{suffix}", array, geometry)
    scan = read_scan(scratch / f"a{suffix}")
    np.testing.assert_array_equal(scan.data, array)
    assert scan.data.dtype == array.dtype.newbyteorder("=")
    assert scan.data.flags.c_contiguous and scan.data.flags.writeable
    if suffix != ".NPY":
        assert scan.geometry.spacing == pytest.approx(geometry.spacing, rel=1e-5)
        assert scan.geometry.describe() == "frame: image, unit: um"


def test_a_mask_is_written_as_bytes(tmp_path, volume):
    write_scan(tmp_path / "a.nii", volume > 99, TILTED)
    assert nibabel.load(tmp_path / "a.nii").get_fdata().sum() == 110
    write_scan(tmp_path / "a.png", volume[0] > 9, Geometry((6, 7)))
    assert np.asarray(Image.open(tmp_path / "a.png")).sum() == 32 * 255
    with pytest.raises(FileError, match="PNG cannot hold a volume"):
        write_scan(tmp_path / "a.png", volume, TILTED)


@pytest.mark.parametrize("kind", [nibabel.Nifti1Image, nibabel.Nifti2Image])
def test_nifti_scaled_with_qform_alone_and_a_fourth_axis(tmp_path, volume, kind):
    image = kind(volume.T[..., None], None, kind.header_class(endianness=">"), dtype="u2")
    image.set_qform(TILTED.affine(), "scanner")
    image.header.set_slope_inter(0.5, -10)
    image.header.set_xyzt_units("micron", "sec")
    image.to_filename(tmp_path / "a.nii")
    scan = read_scan(tmp_path / "a.nii")
    np.testing.assert_array_equal(scan.data, volume / 2 - 10)
    np.testing.assert_allclose(scan.geometry.affine(), TILTED.affine(), atol=1e-5)
    assert scan.geometry.unit == "um"


def test_nifti_without_an_orientation_is_not_mirrored(tmp_path, volume):
    nibabel.Nifti1Image(volume.T, None).to_filename(tmp_path / "a.nii")
    assert read_scan(tmp_path / "a.nii").geometry == Geometry((5, 6, 7))


def test_spacing_overrides_the_steps_and_keeps_the_directions(tmp_path, volume):
    write_scan(tmp_path / "a.nrrd", volume, TILTED)
    geometry = read_scan(tmp_path / "a.nrrd", spacing=(1, 2, 3)).geometry
    assert geometry.spacing == (3, 2, 1)
    np.testing.assert_allclose(geometry.direction, TILT)
    for wrong in [(1, 2), (1, 0, 1), (1, 1, np.nan)]:
        with pytest.raises(FileError, match="--spacing"):
            read_scan(tmp_path / "a.nrrd", spacing=wrong)


def save_five_axes(path, tczyx):
    if path.suffix == ".nii":
        nibabel.Nifti1Image(tczyx.transpose(4, 3, 2, 0, 1), np.eye(4)).to_filename(path)
    elif path.suffix == ".nrrd":
        nrrd.write(str(path), tczyx.T, {"kinds": ["domain"] * 3 + ["list", "time"]})
    elif path.suffix == ".npy":
        np.save(path, tczyx)
    elif path.name == "a.ome.tif":
        tifffile.imwrite(path, tczyx, metadata={"axes": "TCZYX"}, compression="zlib")
    else:
        tifffile.imwrite(path, tczyx.swapaxes(1, 2), imagej=True)


@pytest.mark.parametrize("name", ["a.nii", "a.nrrd", "a.npy", "a.ome.tif", "imagej.tif"])
def test_channels_and_times_must_be_chosen(tmp_path, volume, name):
    tczyx = volume + 1000 * np.arange(6, dtype=np.uint16).reshape(3, 2, 1, 1, 1)
    save_five_axes(tmp_path / name, tczyx)
    assert (read_scan(tmp_path / name, time=2, channel=1).data == volume + 5000).all()
    with pytest.raises(FileError, match=r"2 channels.*--channel"):
        read_scan(tmp_path / name, time=0)
    with pytest.raises(FileError, match=r"3 time points.*--time"):
        read_scan(tmp_path / name, channel=0, time=3)


def test_nrrd_with_spacings_alone(tmp_path, volume):
    nrrd.write(str(tmp_path / "a.nrrd"), volume.T, {"spacings": [1, 2, 3], "units": ["m"] * 3})
    assert read_scan(tmp_path / "a.nrrd").geometry == Geometry((5, 6, 7), (3, 2, 1), unit="m")


def test_ome_spacing_in_mixed_units_or_missing(tmp_path, volume):
    notes = {"axes": "ZYX", "PhysicalSizeX": 0.5, "PhysicalSizeY": 0.25}
    tifffile.imwrite(tmp_path / "a.ome.tif", volume, metadata=notes)
    with pytest.raises(FileError, match=r"along z.*--spacing"):
        read_scan(tmp_path / "a.ome.tif")
    notes |= {"PhysicalSizeZ": 2000, "PhysicalSizeZUnit": "nm"}
    tifffile.imwrite(tmp_path / "a.ome.tif", volume, metadata=notes)
    geometry = read_scan(tmp_path / "a.ome.tif").geometry
    assert geometry.spacing == pytest.approx((2, 0.25, 0.5)) and geometry.unit == "um"


@pytest.mark.parametrize("count", [3, 4])
@pytest.mark.parametrize("options", [{"photometric": "minisblack"}, {"photometric": "rgb"}])
def test_three_slices_are_not_colours(tmp_path, volume, count, options):
    planes = {"planarconfig": "separate"} if options["photometric"] == "rgb" else {}
    tifffile.imwrite(tmp_path / "a.tif", volume[:count], **options, **planes)
    np.testing.assert_array_equal(read_scan(tmp_path / "a.tif").data, volume[:count])


def test_slices_labelled_as_time_points(tmp_path, volume):
    tifffile.imwrite(tmp_path / "a.tif", volume, imagej=True, metadata={"axes": "TYX"})
    with pytest.raises(FileError, match="three --spacing values"):
        read_scan(tmp_path / "a.tif")
    np.testing.assert_array_equal(read_scan(tmp_path / "a.tif", spacing=(1, 1, 2)).data, volume)


def test_slices_appended_one_at_a_time(tmp_path, volume):
    for plane in volume:
        tifffile.imwrite(tmp_path / "a.tif", plane, append=True)
    np.testing.assert_array_equal(read_scan(tmp_path / "a.tif").data, volume)


def test_a_tiff_with_two_series(tmp_path, volume):
    with tifffile.TiffWriter(tmp_path / "a.ome.tif") as tiff:
        for name, array in (("left", volume), ("right", volume + 1)):
            tiff.write(array, metadata={"axes": "ZYX", "Name": name})
    with pytest.raises(FileError, match=r"0 = left, 1 = right.*--series"):
        read_scan(tmp_path / "a.ome.tif")
    assert (read_scan(tmp_path / "a.ome.tif", series="right").data == volume + 1).all()


@pytest.mark.parametrize("suffix", [".png", ".tif"])
def test_colour_gives_its_luminance_or_one_channel(tmp_path, suffix):
    Image.new("RGB", (3, 2), (100, 200, 0)).save(tmp_path / f"a{suffix}")
    assert read_scan(tmp_path / f"a{suffix}").data == pytest.approx(np.full((2, 3), 147.3))
    assert (read_scan(tmp_path / f"a{suffix}", channel=1).data == 200).all()


def test_an_array_that_may_be_a_colour_picture(tmp_path):
    np.save(tmp_path / "a.npy", np.zeros((20, 30, 3)))
    with pytest.raises(FileError, match="--channel"):
        read_scan(tmp_path / "a.npy")
    assert read_scan(tmp_path / "a.npy", channel=1).data.shape == (20, 30)
    assert read_scan(tmp_path / "a.npy", spacing=(1, 1, 1)).data.shape == (20, 30, 3)


def save_slices(folder, planes, names):
    for plane, name in zip(planes, names, strict=True):
        Image.fromarray(plane).save(folder / name)


@pytest.mark.parametrize("suffix", [".TIF", ".png"])
def test_a_folder_is_read_in_natural_order_without_its_clutter(tmp_path, volume, suffix):
    save_slices(tmp_path, volume, [f"{z}{suffix}" for z in range(8, 13)])
    Image.new("RGB", (2, 2)).save(tmp_path / "preview.jpg")
    for name in ("Thumbs.db", "scan.log", "._8.tif"):
        (tmp_path / name).write_text("clutter")
    np.testing.assert_array_equal(read_scan(tmp_path).data, volume)
    (tmp_path / f"10{suffix}").unlink()
    with pytest.raises(FileError, match=r"missing between 9\.\w+ and 11"):
        read_scan(tmp_path)


def test_a_folder_with_two_channels_or_two_stacks(tmp_path, volume):
    for channel in (0, 1):
        save_slices(tmp_path, volume + channel, [f"z{z}_ch{channel}.tif" for z in range(5)])
    with pytest.raises(FileError, match="--channel"):
        read_scan(tmp_path)
    assert (read_scan(tmp_path, channel=1).data == volume + 1).all()
    save_slices(tmp_path, volume + 2, [f"mask{z}.tif" for z in range(5)])
    with pytest.raises(FileError, match="--series"):
        read_scan(tmp_path)
    assert (read_scan(tmp_path, series="mask#.tif").data == volume + 2).all()


def test_a_slice_of_another_size_is_named(tmp_path, volume):
    save_slices(tmp_path, [volume[0], volume[1, :3]], ["1.tif", "2.tif"])
    with pytest.raises(FileError, match=r"2\.tif: differs"):
        read_scan(tmp_path)


@pytest.mark.parametrize("suffix", [*WORLD_FORMATS, ".tif", ".npy"])
@pytest.mark.parametrize("part", [0, 0.01, 0.5, 0.9])
def test_a_cut_file_is_named_in_one_line(tmp_path, suffix, part, capfd):
    path, noise = tmp_path / f"cut{suffix}", np.random.default_rng(0).random((5, 20, 20))
    write_scan(path, noise, Geometry(noise.shape))
    path.write_bytes(path.read_bytes()[: int(part * path.stat().st_size)])
    with pytest.raises(FileError, match=f"cut{suffix}"):
        read_scan(path)
    assert not capfd.readouterr().err


def test_a_tiff_cut_between_pages_is_not_a_shorter_stack(tmp_path, volume):
    tifffile.imwrite(tmp_path / "a.tif", volume, compression="zlib", metadata=None)
    with tifffile.TiffFile(tmp_path / "a.tif") as tiff:
        cut = tiff.pages[3].offset
    (tmp_path / "a.tif").write_bytes((tmp_path / "a.tif").read_bytes()[:cut])
    with pytest.raises(FileError, match="cut short"):
        read_scan(tmp_path / "a.tif")


@pytest.mark.parametrize(
    ("suffix", "true", "claimed"),
    [
        (".nii", np.array([7, 6, 5], "<i2").tobytes(), np.full(3, 3000, "<i2").tobytes()),
        (".nrrd", b"7 6 5", b"70000 60000 50000"),
        (".mha", b"7 6 5", b"700 600 500"),
        (".npy", b"(5, 6, 7), }    ", b"(5, 6, 70000), }"),
    ],
)
def test_a_header_that_claims_too_much(tmp_path, volume, suffix, true, claimed):
    path = tmp_path / f"a{suffix}"
    write_scan(path, volume, TILTED)
    path.write_bytes(path.read_bytes().replace(true, claimed, 1))
    with pytest.raises(FileError, match=r"claims|limit"):
        read_scan(path)


@pytest.mark.parametrize("suffix", [".mha", ".nii.gz"])
def test_a_wrong_checksum_is_noticed(tmp_path, volume, suffix):
    path = tmp_path / f"a{suffix}"
    write_scan(path, volume, TILTED)
    path.write_bytes(path.read_bytes()[:-4] + b"oops")
    with pytest.raises(FileError):
        read_scan(path)


@pytest.mark.parametrize("array", [np.zeros(5), np.zeros((2, 2), complex), np.zeros((0, 4, 4))])
def test_arrays_that_are_no_images(tmp_path, array):
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(FileError, match=r"a\.npy"):
        read_scan(tmp_path / "a.npy")


@pytest.mark.parametrize("suffix", [".gif", ".png", ".webp"])
def test_the_frames_of_an_animation_are_time_points(tmp_path, volume, suffix):
    path, frames = tmp_path / f"a{suffix}", [Image.fromarray(x) for x in volume.astype(np.uint8)]
    frames[0].save(path, save_all=True, append_images=frames[1:], lossless=True)
    for read in (read_scan, read_picture):
        with pytest.raises(FileError, match=r"5 .*--time"):
            read(path)
    np.testing.assert_array_equal(read_scan(path, time=3).data, volume[3])
    np.testing.assert_array_equal(read_scan(path, spacing=(1, 1, 2)).data, volume)


def test_a_photograph_with_a_preview_is_one_picture(tmp_path):
    photo, preview = Image.new("L", (8, 8), 200), Image.new("L", (4, 4))
    photo.save(tmp_path / "a.jpg", "MPO", save_all=True, append_images=[preview])
    assert (read_scan(tmp_path / "a.jpg").data == 200).all()


def test_only_an_error_that_a_channel_may_solve_is_a_channel_error(tmp_path):
    def error_of(name):
        with pytest.raises(FileError) as caught:
            read_scan(tmp_path / name)
        return caught.type

    planes = np.zeros((2, 20, 20), np.uint8)
    for axes in ("CYX", "TYX"):
        tifffile.imwrite(tmp_path / f"{axes}.tif", planes, imagej=True, metadata={"axes": axes})
    np.save(tmp_path / "colour.npy", np.zeros((20, 20, 3)))
    (tmp_path / "wells").mkdir()
    for well, z in np.ndindex(2, 3):
        tifffile.imwrite(tmp_path / "wells" / f"w{well}_z{z}.tif", planes[0])
    assert {error_of(name) for name in ("CYX.tif", "colour.npy", "wells")} == {ChannelError}
    assert not any(issubclass(error_of(x), ChannelError) for x in ("TYX.tif", "no--channel.tif"))
