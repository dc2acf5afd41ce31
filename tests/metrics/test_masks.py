import numpy as np
import pytest

from curvnet import metrics, trace_mask


def test_cl_dice_minds_length_and_not_width():
    truth, thin, half = np.zeros((3, 20, 100), bool)
    truth[6:13], thin[9], half[9, :50] = True, True, True
    assert metrics.cl_dice(thin, truth) == metrics.cl_dice(truth, truth) == 1
    assert metrics.cl_dice(half, truth) == pytest.approx(2 / 3, abs=0.01)
    assert metrics.cl_dice(trace_mask(half, (2, 2)), truth, spacing=(2, 2)) == pytest.approx(
        2 / 3, abs=0.01
    )
    assert metrics.cl_dice(np.roll(thin, 8, 0), truth) == metrics.cl_dice(0 * thin, truth) == 0
    with pytest.raises(ValueError, match="one shape"):
        metrics.cl_dice(thin[1:], truth)
    with pytest.raises(ValueError, match="threshold"):
        metrics.cl_dice(0.4 * thin, truth)


def test_two_cuts_in_a_ring_cost_a_piece_and_a_loop():
    ring = np.pad(np.pad(np.zeros((10, 10), bool), 3, constant_values=True), 2)
    cut = ring.copy()
    cut[10] = False
    assert metrics.topology_errors(cut, ring) == (1, 1)
    assert metrics.topology_errors(trace_mask(ring), ring) == (0, 0)


def test_cl_dice_of_a_batch_is_the_mean_of_its_items():
    found, truth = np.zeros((2, 2, 1, 12, 30), bool)
    truth[..., 3, :] = truth[1, :, 8] = found[..., 3, :] = True
    assert metrics.cl_dice(found, truth) == pytest.approx((1 + 2 / 3) / 2)
