import csv
from pathlib import Path

import nibabel
import numpy as np
import pytest
from click.testing import CliRunner
from PIL import Image
from scipy import ndimage

import curvnet
from curvnet.cli import main


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(line, code=0):
    result = CliRunner().invoke(main, ["vessels", *line.split()])
    assert result.exit_code == code, result.output
    return result


def rows(path):
    return list(csv.DictReader(Path(path).read_text("utf-8").splitlines()))


def column(path, name):
    return [float(row[name]) for row in rows(path)]


def comb():
    """A trunk of 100 along row 10, with teeth of 30 at column 30 and of 10 at column 70."""
    mask = np.zeros((50, 120), np.uint8)
    mask[10, 10:111] = mask[10:41, 30] = mask[10:21, 70] = 1
    return ndimage.binary_dilation(mask).astype(np.uint8)


def stripes():
    labels = np.zeros((60, 80), np.uint16)
    labels[5:10], labels[10:15], labels[30:35] = 1, 300, 2000
    return labels


@pytest.mark.parametrize(
    ("image", "flags", "said", "branches"),
    [
        (255 * comb(), "", "as a mask", 5),
        (0.7 * comb() - 5, "", "as a mask", 5),
        (1 - comb(), "--polarity dark", "as a mask", 5),
        (comb(), "--tile 16", "as a mask, in 32 tiles", 5),
        (stripes(), "", "label image of 3 objects", 3),
        (stripes().astype("f4"), "--tile 16", "label image of 3 objects", 3),
        (stripes(), "--kind mask", "as a mask", 2),
        (comb(), "--kind labels", "label image of 1 object", 5),
    ],
)
def test_masks_and_labels_are_recognised(image, flags, said, branches):
    np.save("in.npy", image)
    result = run(f"in.npy --branches b.csv -o q.npy --plot p.png {flags}")
    assert said in result.stdout and not result.stderr and len(rows("b.csv")) == branches
    assert np.load("q.npy").max() == 1


def test_colours_are_labels():
    colours = np.array([[0, 0, 0], [255, 0, 0], [0, 0, 255], [9, 9, 9]], np.uint8)
    Image.fromarray(colours[np.searchsorted([0, 1, 300, 2000], stripes())]).save("in.png")
    run("in.png --branches b.csv")
    assert sorted(column("b.csv", "label")) == [9, 0x10000FF, 0x1FF0000]


@pytest.mark.parametrize("name", ["soft", "photons", "cut off", "enlarged", "forced"])
def test_images_on_a_black_ground_are_no_labels(name):
    soft, rng = ndimage.gaussian_filter(255.0 * comb(), 1), np.random.default_rng(0)
    images = {
        "soft": soft,
        "photons": rng.poisson(soft / 40),
        "cut off": soft * (soft > 60),
        "enlarged": np.kron(soft, np.ones((3, 3))),
        "forced": comb(),
    }
    np.save("in.npy", images[name].astype(np.uint8))
    assert "read as" not in run("in.npy -o a.swc" + " --kind image" * (name == "forced")).stdout


def test_a_mask_in_tiles_is_the_whole_mask():
    mask = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(20, 40, 50)), 1.5) > 0.06
    tiled = curvnet.trace_scan(mask, spacing=(1, 1, 2), tile=16)
    assert tiled.summary() == curvnet.trace_mask(mask, (2, 1, 1)).summary()


@pytest.mark.parametrize(
    ("image", "flags", "words"),
    [
        (1 - comb(), "", "--polarity dark"),
        (comb(), "--sensitivity 2", "no use for --sensitivity"),
        (0 * comb(), "--kind mask", "no object"),
        (ndimage.gaussian_filter(255 * comb(), 1), "--kind mask", "many grey levels"),
    ],
)
def test_a_doubtful_mask_draws_a_line(image, flags, words):
    np.save("in.npy", image)
    assert words in run(f"in.npy -o a.swc {flags}").stderr


def test_one_summary_holds_a_batch_and_outlives_a_bad_input():
    np.save("=1+1.npy", comb())
    np.save("labels.npy", stripes())
    Path("bad.npy").write_text("no array")
    run("=1+1.npy bad.npy labels.npy --spacing 0.5 0.5 --summary all.csv", code=1)
    table = rows("all.csv")
    assert [row["input"] for row in table] == ["'=1+1.npy"] + ["labels.npy"] * 4
    assert [row["label"] for row in table] == ["", "", "1", "300", "2000"]
    assert column("all.csv", "length") == pytest.approx([70, 118.5, 39.5, 39.5, 39.5], rel=0.04)
    assert column("all.csv", "pieces") == [1, 3, 1, 1, 1]
    assert float(table[0]["length_per_volume"]) == pytest.approx(70 / (25 * 60), rel=0.03)


def test_density_is_of_the_region_searched():
    np.save("in.npy", stripes())
    np.save("left.npy", np.indices((60, 80))[1] < 40)
    run("in.npy --within left.npy --summary out/")
    assert column("out/summary.csv", "searched_volume")[0] == 2400
    assert column("out/summary.csv", "length_per_volume")[0] == pytest.approx(3 / 60, rel=0.08)


def test_roots_pruning_paths_and_sholl_are_in_the_world():
    affine = np.diag([-0.5, 0.5, 0.5, 1])
    affine[:3, 3] = -100, 20, 7
    nibabel.Nifti1Image(np.pad(comb()[None], ((3, 3), (0, 0), (0, 0))).T, affine).to_filename(
        "a.nii"
    )
    root = "--root -105 25 8.5"
    run(f"a.nii {root} --prune 8 -o a.swc --branches b.csv --sholl s.csv --sholl-step 7")
    assert np.loadtxt("a.swc")[0, 2:5] == pytest.approx([-105, 25, 8.5], abs=0.6)
    found = sorted(
        zip(*(column("b.csv", x) for x in ("length", "generation", "strahler")), strict=True)
    )
    np.testing.assert_allclose(found, [(10, 0, 2), (15, 1, 1), (40, 1, 1)], rtol=0.07)
    assert column("s.csv", "crossings")[:4] == [1, 2, 1, 1]
    run(f"a.nii {root} --to -115 40 8.5 --summary p.csv")
    assert column("p.csv", "length") == pytest.approx([25], abs=1)
    assert "spans x -160 to -100" in run("a.nii --root 10 10 3 -o a.swc", code=1).stderr


def test_an_image_gives_its_intensity_and_its_filled_tubes():
    truth = abs(np.indices((60, 100))[0] - 30) <= 4
    noise = np.random.default_rng(0).normal(0, 5, truth.shape)
    np.save("in.npy", 900 - 400 * ndimage.gaussian_filter(1.0 * truth, 0.6) + noise)
    run("in.npy --polarity dark --spacing 2 2 --branches b.csv --filled f.nrrd")
    assert column("b.csv", "mean_intensity") == pytest.approx([500], abs=5)
    filled = curvnet.io.read_scan("f.nrrd")
    assert filled.geometry.spacing == (2, 2) and (filled.data != truth).sum() < 0.02 * truth.sum()


@pytest.mark.parametrize(
    ("flags", "code", "words"),
    [
        ("--to 1 1", 1, "--root"),
        ("--root 1", 2, "X Y"),
        ("--root 1 2 3", 1, "give X Y for"),
        ("--sholl s.csv", 1, "--root"),
        ("--sholl-step 2", 2, "--sholl"),
        ("--kind mask --mode full", 1, "no detector"),
        ("--summary a.csv --branches a.csv", 1, "two outputs"),
    ],
)
def test_bad_flags_are_named(flags, code, words):
    np.save("in.npy", comb())
    assert words in run(f"in.npy -o a.swc {flags}", code).stderr


def test_fibres_are_measured_whole_and_in_the_world():
    x, y, z = np.mgrid[-50:51, -50:51, -4:5]
    # Two rods with round ends, whose axes are 90 voxels long.
    rods = (x, y), ((x + y) / 2**0.5, (x - y) / 2**0.5)
    cross = np.any([(u - u.clip(-45, 45)) ** 2 + v**2 + z**2 < 2.5**2 for u, v in rods], axis=0)
    # The world's x runs against the array's, which turns 45° into 135°.
    affine = np.diag([-0.5, 0.5, 0.5, 1])
    nibabel.save(nibabel.Nifti1Image(cross.astype(np.uint8), affine), "in.nii")
    run("in.nii --fibres out/ --summary s.csv --plot p.png --colour fibre")
    path = "out/in-fibres.csv"
    assert column(path, "fibre") == [0, 1]
    assert sorted(round(x) % 180 for x in column(path, "orientation")) == [0, 135]
    assert column(path, "length") == pytest.approx([45, 45], rel=0.06)
    assert column(path, "mean_radius") == pytest.approx([1.25, 1.25], rel=0.1)
    assert column(path, "tortuosity") == pytest.approx([1, 1], abs=0.02)
    assert column("s.csv", "orientation") == pytest.approx([157.5], abs=2)
    # Two directions 45° apart hold cos²(22.5°) of the second moment.
    assert column("s.csv", "alignment") == pytest.approx([(3 * 0.854 - 1) / 2], abs=0.03)


def test_each_label_has_its_own_fibre_and_orientation():
    labels = np.zeros((90, 90), np.uint8)
    labels[5:10, 5:45], labels[5:10, 45:85], labels[15:55, 20:25], labels[15:55, 60:65] = 1, 2, 3, 4
    np.save("in.npy", labels)
    run("in.npy --kind labels --fibres f.csv --summary s.csv")
    angles = [round(x) % 180 for x in column("f.csv", "orientation")]
    assert sorted(zip(column("f.csv", "label"), angles, strict=True)) == [
        (1, 0),
        (2, 0),
        (3, 90),
        (4, 90),
    ]
    assert list(rows("s.csv")[0])[-8:-5] == ["unit", "orientation", "alignment"]
    assert column("s.csv", "alignment") == pytest.approx([0, 1, 1, 1, 1], abs=0.03)


def test_an_empty_mask_has_no_fibres_and_no_alignment():
    np.save("in.npy", np.zeros((20, 20), bool))
    run("in.npy --fibres f.csv --summary s.csv --plot p.png --colour fibre")
    assert rows("f.csv") == [] and column("s.csv", "alignment") == [0]
