"""The mask follows the walls that the image shows, and has the graph's pieces and loops."""

import csv

import nibabel
import numpy as np
import pytest
from click.testing import CliRunner
from scipy import ndimage
from skimage.measure import euler_number

import curvnet
from curvnet.cli import main

ways = pytest.mark.parametrize("way", [{}, {"tile": 48}, {"mode": "full"}], ids=str)


def dice(one, other):
    return 2 * (one & other).sum() / (one.sum() + other.sum())


def pieces_and_loops(mask):
    pieces = ndimage.label(mask, np.ones((3,) * mask.ndim))[1]
    return pieces, pieces - euler_number(mask, mask.ndim)


def ring_and_bar(make, d):
    turn = np.linspace(0, 2 * np.pi, 130)
    ring = np.c_[10.2 + 0 * turn, 32 + 20 * np.sin(turn), 34 + 20 * np.cos(turn)][:, -d:]
    bar, shape = make.polyline((9, 8, 74)[-d:], (11, 58, 86)[-d:]), (21, 66, 100)[-d:]
    return np.maximum(make.tube(shape, ring, 3), make.tube(shape, bar, 4.5))


@ways
@pytest.mark.parametrize("d", [2, 3])
def test_it_is_the_drawn_mask_with_its_pieces_and_loops(make, d, way):
    inside = ring_and_bar(make, d)
    mask = curvnet.process_scan(make.seen(inside), spacing=(1,) * d, **way).segmentation()
    assert mask.dtype == bool and pieces_and_loops(mask) == (2, 1)
    assert dice(mask, inside > 0.5) > 0.92
    assert mask.sum() == pytest.approx(inside.sum(), rel=0.1)


def test_a_wall_need_not_be_round(make):
    z, y, _ = np.indices((24, 36, 60))
    flat = np.hypot((z - 11.7) / 3.5, (y - 17.4) / 6.5) < 1
    result = curvnet.process_scan(make.seen(flat), spacing=(1, 1, 1))
    tubes = result.graph.fill(flat.shape).numpy().reshape(flat.shape)
    assert dice(result.segmentation(), flat) > 0.92 > dice(tubes, flat)


def test_an_opened_loop_is_open_in_the_mask_and_a_region_bounds_it(make):
    image = make.seen(ring_and_bar(make, 2))
    assert pieces_and_loops(curvnet.process_scan(image, trees=True).segmentation()) == (2, 0)
    within = np.indices(image.shape)[0] < 40
    assert not curvnet.process_scan(image, within=within).segmentation()[40:].any()


def test_blocks_leave_no_seam(make, monkeypatch):
    image = make.seen(ring_and_bar(make, 2))
    whole = curvnet.process_scan(image).segmentation()
    result = curvnet.process_scan(image)
    monkeypatch.setitem(curvnet.graph.sampling.BLOCK_SIDE, 2, 17)
    assert pieces_and_loops(result.segmentation()) == (2, 1)
    assert dice(result.segmentation(), whole) > 0.995


@pytest.mark.filterwarnings("ignore:no vessels")
def test_nothing_found_gives_an_empty_mask():
    result = curvnet.process_scan(np.zeros((30, 40)), kind="image")
    assert not result.segmentation().any() and result.summary_table()["wall_area"] == [0]


@pytest.mark.parametrize("spacing", [(1, 1, 1), (0.5, 0.5, 1.0)])
def test_a_slanted_cylinder_has_its_volume_and_wall(spacing):
    z, y, x = np.indices((40, 40, 50)) * np.reshape(spacing[::-1], (3, 1, 1, 1))
    length, slope, radius = 50 * spacing[0], 0.2, 6 * spacing[0]
    stretch = np.hypot(1, slope)
    mask = np.hypot(z - 19.3, (y - 14.2 * spacing[1] - slope * x) / stretch) < radius
    table = curvnet.process_scan(mask, spacing=spacing).summary_table()
    assert table["segmented_volume"] == pytest.approx(np.pi * radius**2 * length * stretch, 0.02)
    assert table["wall_area"] == pytest.approx(2 * np.pi * radius * length * stretch, 0.04)
    assert table["segmented_share"] == pytest.approx(mask.mean())


def test_each_label_has_its_own_area_and_outline():
    y, x = np.indices((60, 90))
    labels = 3 * (np.hypot(y - 30.3, x - 20.2) < 12) + 8 * (abs(y - 0.3 * x - 8) < 3) * (x > 40)
    result = curvnet.process_scan(labels)
    table = result.summary_table()
    assert np.array_equal(result.segmentation(), labels > 0)
    assert table["segmented_volume"].tolist() == [
        (labels > 0).sum(),
        *np.bincount(labels.flat)[3::5],
    ]
    assert table["wall_area"][1] == pytest.approx(2 * np.pi * 12, rel=0.03)


def test_a_path_in_a_mask_leaves_the_rest_out():
    mask = np.zeros((60, 81), bool)
    mask[8:13, :] = mask[8:, 38:43] = True
    part = curvnet.process_scan(mask, root=(0, 10), to=(80, 10)).segmentation()
    assert part[8:13, 3:-3].all() and not part[20:].any()


def test_the_command_keeps_the_geometry_and_counts_what_it_wrote(make, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    affine = np.array([[0, -0.5, 0, 7], [0.5, 0, 0, -3], [0, 0, 0.5, 11], [0, 0, 0, 1]])
    nibabel.save(nibabel.Nifti1Image(make.seen(ring_and_bar(make, 3)).T, affine), "scan.nii")
    words = "vessels scan.nii --segmentation mask.nii.gz --summary all.csv --tile 48"
    assert CliRunner().invoke(main, words.split()).exit_code == 0
    written = nibabel.load("mask.nii.gz")
    assert np.allclose(written.affine, affine) and written.shape == (100, 66, 21)
    with (tmp_path / "all.csv").open() as file:
        (row,) = csv.DictReader(file)
    assert float(row["segmented_volume"]) == pytest.approx(
        written.get_fdata().astype(bool).sum() / 8
    )


def test_a_file_holds_one_mask(tmp_path):
    with pytest.raises(ValueError, match="one mask"):
        curvnet.process_scan(np.eye(20) > 0).write(
            tmp_path / "x.npy", filled=True, segmentation=True
        )
