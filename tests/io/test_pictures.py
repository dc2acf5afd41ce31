import struct
import zlib

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image, ImageOps

from curvnet.errors import FileError
from curvnet.io.pictures import natural_key, read_picture, write_picture

GREY = np.arange(256, dtype=np.uint8).reshape(8, 32)
WIDE = GREY.astype(np.uint16)
COLOUR = np.stack([GREY, GREY[::-1], 255 - GREY], -1)
TWELVE = np.round(GREY / 255 * 4095).astype(np.uint16)


def reversed_palette(path):
    image = Image.fromarray(255 - GREY)
    image.putpalette(np.repeat(np.arange(255, -1, -1), 3).tolist())
    image.save(path)


SAVED_GREY = {
    "8 bits.PNG": lambda p: Image.fromarray(GREY).save(p),
    "血管 ü.bmp": lambda p: Image.fromarray(GREY).save(p),
    "16.png": lambda p: Image.fromarray(WIDE * 257).save(p),
    "16.pgm": lambda p: Image.fromarray(WIDE.astype("i4") * 257).save(p),
    "12.png": lambda p: Image.fromarray(TWELVE).save(p),
    "as rgb.png": lambda p: Image.fromarray(GREY).convert("RGB").save(p),
    "alpha.png": lambda p: Image.fromarray(GREY).convert("LA").save(p),
    "palette.gif": reversed_palette,
    "palette.tif": reversed_palette,
    "misnamed.jpg": lambda p: tifffile.imwrite(p, GREY),
    "lzw.TIF": lambda p: tifffile.imwrite(p, GREY, compression="lzw"),
    "big-endian.tif": lambda p: tifffile.imwrite(p, WIDE * 257, byteorder=">"),
    "float.tif": lambda p: tifffile.imwrite(p, GREY / 255),
    "float counts.tif": lambda p: tifffile.imwrite(p, GREY.astype("f4")),
    "float far.tif": lambda p: tifffile.imwrite(p, GREY * 1e-3 + 1e6),
    "signed.tif": lambda p: tifffile.imwrite(p, GREY.astype("i2") - 1000),
    "white is zero.tif": lambda p: tifffile.imwrite(p, 255 - GREY, photometric="miniswhite"),
}
SAVED_COLOUR = {
    "rgba.png": lambda p: Image.fromarray(COLOUR).convert("RGBA").save(p),
    "cmyk.tif": lambda p: Image.fromarray(COLOUR).convert("CMYK").save(p),
    "12.png": lambda p: p.write_bytes(imagecodecs.png_encode((COLOUR / 255 * 4095).astype("u2"))),
    "planes.tif": lambda p: tifffile.imwrite(
        p, COLOUR.transpose(2, 0, 1), photometric="rgb", planarconfig="separate"
    ),
}


@pytest.mark.parametrize("name", SAVED_GREY)
def test_grey_is_the_same_however_it_was_saved(tmp_path, name):
    SAVED_GREY[name](tmp_path / name)
    picture = read_picture(tmp_path / name)
    assert picture.dtype == np.float32 and picture.shape == (1, 8, 32)
    np.testing.assert_allclose(picture[0], GREY / 255, atol=3e-4)


@pytest.mark.parametrize("name", SAVED_COLOUR)
def test_colour_is_the_same_however_it_was_saved(tmp_path, name):
    SAVED_COLOUR[name](tmp_path / name)
    expected = COLOUR.transpose(2, 0, 1) / 255
    np.testing.assert_allclose(read_picture(tmp_path / name), expected, atol=3e-4)


def test_a_cmyk_jpeg_is_not_a_negative(tmp_path):
    Image.new("RGB", (8, 8), (255, 51, 0)).convert("CMYK").save(tmp_path / "a.jpg", quality=100)
    assert read_picture(tmp_path / "a.jpg")[:, 0, 0] == pytest.approx([1, 0.2, 0], abs=0.02)


@pytest.mark.parametrize("suffix", [".png", ".tif", ".pbm"])
def test_one_bit(tmp_path, suffix):
    Image.fromarray(GREY > 99).save(tmp_path / f"a{suffix}")
    np.testing.assert_array_equal(read_picture(tmp_path / f"a{suffix}")[0], GREY > 99)


@pytest.mark.parametrize("suffix", [".png", ".tif"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_exif_rotation_is_applied(tmp_path, suffix, orientation):
    image = Image.fromarray(GREY)
    image.getexif()[274] = orientation
    image.save(tmp_path / f"a{suffix}", exif=image.getexif())
    expected = np.asarray(ImageOps.exif_transpose(image)) / 255
    np.testing.assert_allclose(read_picture(tmp_path / f"a{suffix}")[0], expected, atol=1e-6)


@pytest.mark.parametrize("ink", [0, 255])
def test_a_drawing_on_a_transparent_page_stays_visible(tmp_path, ink):
    pixels = np.full((4, 4, 4), ink, np.uint8)
    pixels[..., 3] = 255 * np.eye(4)
    Image.fromarray(pixels).save(tmp_path / "a.png")
    assert (read_picture(tmp_path / "a.png")[0] == (np.eye(4) if ink else 1 - np.eye(4))).all()


def test_nan_makes_no_edge(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", np.where(GREY > 99, 0.5, np.nan))
    assert (read_picture(tmp_path / "a.tif") == 0.5).all()


@pytest.mark.parametrize("suffix", [".png", ".jpg", ".tif"])
@pytest.mark.parametrize("part", [0, 0.02, 0.7])
def test_a_cut_file_is_named(tmp_path, suffix, part, capfd):
    path = tmp_path / f"cut{suffix}"
    Image.fromarray(np.random.default_rng(0).integers(0, 255, (64, 64), np.uint8)).save(path)
    path.write_bytes(path.read_bytes()[: int(part * path.stat().st_size)])
    with pytest.raises(FileError, match=f"cut{suffix}"):
        read_picture(path)
    assert not capfd.readouterr().err


@pytest.mark.parametrize(("side", "cause"), [(30_000, "claims"), (100_000, "limit")])
def test_a_huge_claim_is_refused(tmp_path, side, cause):
    write_picture(tmp_path / "a.png", GREY / 255)
    data = bytearray((tmp_path / "a.png").read_bytes())
    data[16:24] = struct.pack(">II", side, side)
    data[29:33] = struct.pack(">I", zlib.crc32(data[12:29]))
    (tmp_path / "a.png").write_bytes(data)
    with pytest.raises(FileError, match=cause):
        read_picture(tmp_path / "a.png")


def test_a_stack_is_not_a_picture(tmp_path, volume):
    tifffile.imwrite(tmp_path / "a.tif", volume)
    with pytest.raises(FileError, match="stack"):
        read_picture(tmp_path / "a.tif")


def test_a_written_picture_has_the_same_levels(tmp_path):
    write_picture(tmp_path / "a.PNG", GREY / 255)
    assert (imagecodecs.png_decode((tmp_path / "a.PNG").read_bytes()) == GREY).all()


def test_natural_order():
    assert sorted(["B1", "a10", "A2", "10", "2"], key=natural_key) == ["2", "10", "A2", "a10", "B1"]


def test_pages_that_were_appended_are_no_one_picture(tmp_path, volume):
    for plane in volume:
        tifffile.imwrite(tmp_path / "a.tif", plane, append=True)
    with pytest.raises(FileError, match=r"stack of shape \(5, 6, 7\)"):
        read_picture(tmp_path / "a.tif")
