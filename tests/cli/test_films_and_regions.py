import csv
import re
from pathlib import Path

import nibabel
import numpy as np
import pytest
import tifffile
from PIL import Image
from scipy import ndimage

import curvnet
from curvnet.io.geometry import Geometry
from curvnet.plot.frames import world_axes


def rows(path):
    with Path(path).open(newline="") as file:
        return list(csv.DictReader(file))


@pytest.fixture
def film(run):
    """Frame t has t bars."""
    frames = np.zeros((3, 50, 60), np.uint8)
    frames[1:, 8:13], frames[2, 30:35] = 255, 255
    tifffile.imwrite("film.tif", frames, imagej=True, metadata={"axes": "TYX"})


def test_each_frame_is_traced_with_its_time(run, film):
    run(
        "vessels film.tif --kind mask --time all -o t{time}.swc -o out/"
        " --branches b.csv --summary s.csv"
    )
    assert [(x["time"], x["branches"]) for x in rows("s.csv")] == [
        ("0", "0"),
        ("1", "1"),
        ("2", "2"),
    ]
    assert [x["time"] for x in rows("b.csv")] == ["1", "2", "2"]
    assert Path("t2.swc").read_text() == Path("out/film-2.swc").read_text()
    run("vessels film.tif --time 2 -o one{time}.swc")
    assert Path("one2.swc").read_text() == Path("t2.swc").read_text()


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("vessels film.tif --time all -o one.swc", "{time}"),
        ("vessels film.tif --time 0 --time 1 -o one.swc", "--time is given 2 times"),
        ("vessels film.tif --spacing 1 1 --spacing=2 2 -o one.swc", "--spacing is given 2 times"),
        ("edges film.tif --blur 1 --blur 2 -o one.png", "--blur is given 2 times"),
        ("vessels film.tif --profile p.csv", "--profile needs --root and --to"),
    ],
)
def test_what_would_lose_a_value_is_refused(refused, film, line, words):
    refused(line, words, 2)


def test_each_region_has_a_row(run):
    mask, regions = np.zeros((2, 60, 100), np.uint8)
    mask[8:13], mask[30:39, 45:] = 1, 1
    mask[8:30, 70:75] = 1
    regions[:, :30], regions[:, 30:] = 4, 9
    np.save("mask.npy", mask), np.save("regions.npy", regions)
    run(
        "vessels mask.npy --within regions.npy --summary s.csv"
        " --diameters d.csv --diameter-limit 7.5"
    )
    whole, left, right = rows("s.csv")
    assert [x["region"] for x in (whole, left, right)] == ["", "4", "9"]
    assert float(left["length"]) == pytest.approx(28.5, abs=2) and left["ends"] == "1"
    for name in ("length", "junctions", "ends", "searched_volume", "segmented_volume", "wall_area"):
        assert float(left[name]) + float(right[name]) == pytest.approx(float(whole[name]), rel=1e-5)
    assert float(left["segmented_volume"]) == 150
    assert float(right["junctions_per_volume"]) == pytest.approx(2 / 4200)
    wide = {x["region"]: float(x["length"]) for x in rows("d.csv") if x["min_diameter"] == "7.5"}
    assert wide == pytest.approx({"": 50, "4": 0, "9": 50}, abs=6)


def test_the_soft_rim_of_a_mask_makes_no_regions():
    mask = np.zeros((60, 100), bool)
    mask[28:33] = True
    soft = ndimage.gaussian_filter(255.0 * (np.hypot(*np.ogrid[-30:30, -50:50]) < 25), 1).astype(
        "u1"
    )
    assert curvnet.process_scan(mask, within=soft).summary_table()["region"].tolist() == [""]


def test_the_narrowest_place_is_printed_and_profiled(run):
    y, x = np.mgrid[:80, :300]
    radius = 8 * (1 - 0.5 * np.exp(-(((x - 120) / 14) ** 2)))
    image = ndimage.gaussian_filter((radius + 0.5 - abs(y - 40)).clip(0, 1), 0.8)
    np.save("artery.npy", image + np.random.default_rng(0).normal(0, 0.03, image.shape))
    line = "vessels artery.npy --root 20 40 --via 90 40 --via 200 41 --to 280 40"
    said = run(f"{line} --profile p.csv --plot p.svg").stdout
    at, share = re.search(r"narrowest at ([\d.]+) .* (\d+)% of the healthy", said).groups()
    assert float(at) == pytest.approx(100, abs=5) and int(share) == pytest.approx(50, abs=5)
    assert float(rows("p.csv")[-1]["distance"]) == pytest.approx(260, abs=3)
    assert "distance along the path" in Path("p.svg").read_text("utf-8")


def test_a_plot_reads_in_the_patients_frame(run):
    volume = np.zeros((40, 30, 20), np.uint8)
    volume[:, 13:18, 8:13] = 1
    affine = nibabel.affines.from_matvec(np.diag([-1.0, 1, 1]), [720, -310, 5])
    nibabel.save(nibabel.Nifti1Image(volume, affine), "scan.nii")
    run("vessels scan.nii --plot p.svg")
    words = set(re.findall(r"<!-- (\S+) -->", Path("p.svg").read_text("utf-8")))
    assert {"700", "-300", *"RLAPSI"} <= words
    grid = Geometry(
        (20, 30, 40), origin=(720, -310, 5), direction=np.diag([-1.0, 1, 1]), frame="RAS"
    )
    assert [x.sides for x in world_axes(grid)] == ["IS", "PA", "RL"]


@pytest.mark.parametrize(("blur", "warns"), [(0, True), (3, False)])
def test_a_folder_of_unrelated_pictures_is_pointed_out(run, blur, warns):
    stack = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(6, 96, 96)), (blur, 2, 2))
    Path("album").mkdir()
    for k, picture in enumerate(stack):
        Image.fromarray((128 + 25 * picture / picture.std()).astype("u1")).save(
            f"album/IMG_{k}.png"
        )
    assert ("look unrelated" in run("vessels album --spacing 1 1 1 -o tree.swc").stderr) == warns
