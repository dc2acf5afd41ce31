import numpy as np
import pytest
from PIL import Image

from curvnet.errors import FileError
from curvnet.io.labels import pair_files, read_mask

MASK = np.eye(16, 24, dtype=np.uint8)


def reversed_palette():
    image = Image.fromarray(1 - MASK)
    image.putpalette([255, 255, 255, 0, 0, 0])
    return image


MASKS = {
    "ones.png": Image.fromarray(MASK),
    "bits.tif": Image.fromarray(MASK > 0),
    "full.bmp": Image.fromarray(MASK * 255),
    "rings.jpg": Image.fromarray(MASK * 255),
    "blue.png": Image.fromarray(MASK[..., None] * np.uint8([0, 0, 128])),
    "palette.gif": reversed_palette(),
    "palette.tif": reversed_palette(),
}


@pytest.mark.parametrize("name", MASKS)
def test_a_mask_is_the_same_however_it_was_saved(tmp_path, name):
    MASKS[name].save(tmp_path / name)
    np.testing.assert_array_equal(read_mask(tmp_path / name), MASK > 0, strict=True)


def test_a_volume_of_classes(tmp_path, volume):
    np.save(tmp_path / "a.npy", volume % 3)
    np.testing.assert_array_equal(read_mask(tmp_path / "a.npy"), volume % 3 > 0)


def pair(folder, images, labels):
    for side, names in (("images", images), ("labels", labels)):
        (folder / side).mkdir()
        for name in [*names, "Thumbs.db"]:
            (folder / side / name).touch()
    return [(a.name, b.name) for a, b in pair_files(folder / "images", folder / "labels")]


@pytest.mark.parametrize(
    ("images", "labels"),
    [
        (["3_training.tif", "21_training.tif"], ["3_manual1.gif", "21_manual1.gif"]),
        (["a.nii.gz", "B.nii.gz"], ["A_seg.nrrd", "b_seg.nrrd"]),
        (["img_1_1.png", "img_1_2.png"], ["mask_01_1.png", "mask_01_2.png"]),
        (["Image_01L.jpg", "Image_01R.jpg"], ["Image_01L_1stHO.png", "Image_01R_1stHO.png"]),
        (["case_001_0000.nii", "case_002_0000.nii"], ["case_001.nii", "case_002.nii"]),
        (["retina1.png", "retina2.png"], ["vessels1.png", "vessels2.png"]),
    ],
)
def test_names_are_paired(tmp_path, images, labels):
    assert pair(tmp_path, images, labels) == list(zip(images, labels, strict=True))


def test_every_unpaired_file_is_named(tmp_path):
    with pytest.raises(FileError, match=r"label for 1_2\.png, 5\.png.*image for 1_3\.png"):
        pair(tmp_path, ["1_2.png", "4.png", "5.png"], ["1_3.png", "4.png"])


def test_two_labels_for_one_image_are_not_guessed_between(tmp_path):
    with pytest.raises(FileError, match=r"1_manual1\.gif, 1_manual2\.gif"):
        pair(tmp_path, ["1_test.tif"], ["1_manual1.gif", "1_manual2.gif"])
