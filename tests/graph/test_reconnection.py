import numpy as np
import pytest
import tifffile
import torch
from scipy import ndimage

import curvnet


def pieces(mask):
    return ndimage.label(np.asarray(mask), np.ones((3,) * mask.ndim))[1]


def faded(make, d, radius, level, spacing=None):
    """A bent vessel's mask, and its probabilities, which fall to this level for 14 pixels."""
    x = np.linspace(-3, 103, 400)
    axis = np.c_[0 * x + 15.2, 20.3 + (x - 50) ** 2 / 150, x][:, -d:]
    mask = make.tube((31, 50, 100)[-d:], axis, radius) > 0.5
    probabilities = np.where(mask, 0.97, 1e-4)
    probabilities[..., 43:57] = np.where(mask, level, 1e-4)[..., 43:57]
    every = slice(None, None, spacing[0] if spacing else 1)
    return mask[every], torch.from_numpy(probabilities[every].copy()).float()[None, None]


@pytest.mark.parametrize(
    ("d", "radius", "spacing"),
    [(2, 1, None), (2, 2.5, None), (2, 5, None), (3, 2, None), (3, 3.5, (3, 1, 1))],
)
def test_a_faded_stretch_is_drawn_at_its_width_and_the_rest_stays(make, d, radius, spacing):
    truth, probabilities = faded(make, d, radius, 0.1, spacing)
    mask = curvnet.reconnect(probabilities, spacing)[0, 0].numpy()
    assert pieces(mask) == 1
    assert (mask[..., :33] == truth[..., :33]).all() and (mask[..., 67:] == truth[..., 67:]).all()
    drawn, true = mask[..., 43:57], truth[..., 43:57]
    assert 2 * (drawn & true).sum() / (drawn.sum() + true.sum()) > 0.7


@pytest.mark.parametrize("d", [2, 3])
def test_a_gap_that_the_network_is_sure_of_stays(make, d):
    probabilities = faded(make, d, 2, 1e-4)[1]
    assert curvnet.reconnect(probabilities).equal(probabilities > 0.5)


def test_specks_go_but_blobs_and_lines_stay():
    probabilities = torch.zeros(3, 1, 60, 60)
    probabilities[0, 0, 10:24, 10:24] = probabilities[0, 0, 40, 10:40] = 0.9
    expected = probabilities > 0.5
    probabilities[:2, 0, 5, 50] = probabilities[:2, 0, 50:52, 50:53] = 0.6
    assert curvnet.reconnect(probabilities.bfloat16().requires_grad_()).equal(expected)
    assert curvnet.reconnect(torch.ones(1, 1, 20, 20)).all()
    assert curvnet.reconnect(probabilities[:0]).shape == (0, 1, 60, 60)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (torch.linspace(-4, 4, 64).view(1, 1, 8, 8), "from -4 to 4.*sigmoid"),
        (torch.full((1, 1, 8, 8), torch.nan), "nan"),
        (torch.zeros(1, 2, 8, 8), r"pass \(B, 1, H, W\)"),
    ],
)
def test_what_is_no_probability_is_refused(given, message):
    with pytest.raises(ValueError, match=message):
        curvnet.reconnect(given)


@pytest.mark.parametrize(("dtype", "tile"), [(np.float32, None), (np.uint8, 32), (np.uint16, None)])
def test_a_file_of_probabilities_gives_the_same_mask_and_its_graph(make, tmp_path, dtype, tile):
    probabilities = faded(make, 2, 2.5, 0.1)[1]
    top = 1 if dtype == np.float32 else np.iinfo(dtype).max
    values = (probabilities[0, 0].numpy() * top).astype(dtype)
    tifffile.imwrite(tmp_path / "p.tif", values)
    result = curvnet.process_scan(tmp_path / "p.tif", kind="probability", tile=tile)
    expected = curvnet.reconnect(torch.from_numpy(values / top)[None, None])[0, 0]
    assert (result.segmentation() == expected.numpy()).all()
    assert result.graph.summary()["branches"] == 1 and not result.warnings
    assert result.graph.q.min() == pytest.approx(0.1, abs=0.01)
