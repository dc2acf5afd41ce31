import numpy as np
import pytest
import torch
from scipy.ndimage import gaussian_filter
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from skimage.morphology import thin

from curvnet.metrics import EdgeCounts, edge_counts, ods


def rows(*which):
    image = np.zeros((30, 40))
    image[list(which), 5:35] = 1
    return image


def score(*args, **options):
    return ods([edge_counts(*args, **options)])


def test_a_line_counts_within_the_tolerance_and_not_beyond():
    assert score(rows(12), rows(10), tolerance=2).f == 1
    assert score(rows(13), rows(10), tolerance=2).f == 0


def test_the_default_tolerance_follows_the_diagonal():
    label = np.zeros((300, 400))  # 0.0075 × 500 = 3.75
    label[100, 100] = 1
    assert score(np.roll(label, (3, 2), (0, 1)), label).f == 1
    assert score(np.roll(label, 4, 0), label).f == 0


def test_a_thick_line_is_punished_only_by_the_crisp_score():
    assert score(rows(9, 10, 11), rows(10), tolerance=2).precision == 1
    assert score(rows(9, 10, 11), rows(10), tolerance=2, thin=False).precision == 1 / 3


def test_any_labeller_makes_a_pixel_correct_and_all_count_for_recall():
    result = score(torch.tensor(rows(10)), np.stack([rows(10), rows(10, 20)]), tolerance=1)
    assert (result.precision, result.recall) == (1, 2 / 3)


def test_ignored_pixels_count_for_nothing():
    assert score(rows(3, 10), rows(10, 20), tolerance=1, ignore=rows(3, 20)).f == 1


def test_matches_do_not_wrap_around_the_border():
    found, label = np.zeros((2, 5, 5))
    found[2, -1] = label[3, 0] = 1
    assert score(found, label, tolerance=2).f == 0


@pytest.mark.parametrize("seed", range(5))
def test_the_matching_is_as_large_as_an_exact_assignment(seed):
    found, label = np.random.default_rng(seed).random((2, 30, 30)) < 0.2
    near = cdist(np.argwhere(found), np.argwhere(label)) <= 2.5
    largest = near[linear_sum_assignment(near, maximize=True)].sum()
    assert edge_counts(found, label, [0.5], thin=False, tolerance=2.5).recalled == largest


def test_thinning_equals_that_of_scikit_image():
    blobs = gaussian_filter(np.random.default_rng(0).normal(size=(60, 70)), 2) > 0
    assert score(blobs, thin(blobs), [0.5], tolerance=0).f == 1


def test_ods_takes_one_threshold_for_all_images():
    maps = [0.9 * rows(10) + 0.5 * rows(20), 0.3 * rows(10)]
    counts = [edge_counts(one, rows(10), [0.2, 0.7]) for one in maps]
    assert [ods([one]).f for one in counts] == [1, 1]
    assert ods(counts).f == pytest.approx(0.8, abs=0.01)


def test_ods_interpolates_between_thresholds():
    counts = EdgeCounts(*np.array([[0.2, 0.6], [10, 2], [50, 2], [10, 2], [10, 10]]))
    assert ods([counts]) == pytest.approx((0.6, 0.6, 0.6, 0.4))


def test_nothing_found_or_nothing_labelled_scores_zero():
    assert score(rows(), rows(10)).f == score(rows(10), rows()).f == 0


def test_bad_input_is_named():
    with pytest.raises(ValueError, match=r"pass \(H, W\)"):
        edge_counts(rows(1)[None], rows(1))
    with pytest.raises(ValueError, match="different thresholds"):
        ods([edge_counts(rows(1), rows(1), [level]) for level in (0.1, 0.2)])
    with pytest.raises(ValueError, match="at least one image"):
        ods([])
